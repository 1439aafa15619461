"""A raster as a source: square blocks from its north-west corner, and terms that are boxes."""

import copy
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.memo import Memo
from xwomble.gp.process.metric import Planar
from xwomble.gp.solvers.local.axes import MAX_HALO, Line, aspects, delegates, halos
from xwomble.gp.solvers.local.boxes import box_sums, central, monomials, quartered, summed, tiling
from xwomble.gp.solvers.local.choose_terms import BLOCK, TOLERANCE, choose, probe_variances
from xwomble.gp.solvers.local.overview import Overview
from xwomble.gp.solvers.local.source import SHARED, Block, Source, Window, fingerprint
from xwomble.gp.solvers.local.stencil import Kriging, Stencil

#: Gives the data and the covariates of some rows and columns, NaN where missing.
Reader = Callable[[slice, slice], Array]

_GAP_HALO = 64  # the least halo beside a gap, whose rim a block must see cell by cell
_SIDE = 4  # blocks a side that are kriged together
_OWN = np.arange(BLOCK)


class Raster(Source):
    """Cells whose `x` rise and `y` fall. Only a raster with gaps has an `overview`.

    A block whose `halo` has no gap shares its stencil with all that are cut alike by the edges.
    The cells themselves come from a `Reader` that each task supplies through `reading`.
    """

    def __init__(
        self, kriging: Kriging, x: Line, y: Line, halo: int, overview: Overview | None
    ) -> None:
        super().__init__(kriging)
        self.x, self.y, self.overview = x, y, overview
        self.aspect = aspects(kriging, x, y)
        self.halos = halos(self.aspect, halo)
        self.wide = self.halos if overview is None else halos(self.aspect, max(halo, _GAP_HALO))
        self.delegates = delegates(kriging, x, y)
        self._name = kriging, fingerprint(x.values, y.values)
        self._read: Reader | None = None
        self._memo = Memo()

    def reading(self, read: Reader) -> "Raster":
        out = copy.copy(self)
        out._read = read
        return out

    def needs(self, x: Array, y: Array) -> tuple[slice, list[slice]]:
        """The rows and the runs of columns to read, for targets within the range of these."""
        # Tiles share their rows and columns, and there may be a million tiles.
        x, ends = self.x.own(x), (float(y.min()), float(y.max()))
        rows, widest = self._memo.get(ends, lambda: self._rows(ends))
        key = float(x.min()), float(x.max()), widest
        return rows, self._memo.get(key, lambda: self._columns(key[:2], widest))

    def _rows(self, ends: tuple[float, float]) -> tuple[slice, int]:
        """The rows to read, and the widest halo of columns among them."""
        last, first = self.y.nearest(np.array(ends)) // BLOCK
        top, bottom, *_ = self._span(np.array([first, last]), np.array([0]), self.wide)
        return slice(top, bottom), int(self.wide[1][first : last + 1].max())

    def _columns(self, ends: tuple[float, float], halo: int) -> list[slice]:
        blocks = self.x.nearest(np.array(ends)) // BLOCK
        before, after = self.x.reach(blocks, np.array(halo)) + blocks * BLOCK
        return self.x.runs(int(before[0]), int(after[1]))

    def groups(self, x: Array, y: Array) -> list[Array]:
        labels = self.y.nearest(y) // 256 * 2**24 + self.x.nearest(x) // 256
        return [
            part
            for group in _grouped(labels)
            for part in np.array_split(group, -(-group.size // 4096))
        ]

    def clearance(self, x: Array, y: Array) -> Array:
        nearest = self.x.values[self.x.nearest(x)], self.y.values[self.y.nearest(y)]
        return np.linalg.norm(self.metric.positions(x, y) - self.metric.positions(*nearest), axis=0)

    def neighbourhoods(self, x: Array, y: Array) -> Iterator[tuple[Window, list[Block]]]:
        rows, columns = self.y.nearest(y) // BLOCK, self.x.nearest(x) // BLOCK
        for some in _grouped(rows // _SIDE * 2**24 + columns // _SIDE):
            span = self._span(rows[some], columns[some], self.wide)
            present = self.window(*span).present
            blocks = [
                self._block(
                    int(rows[some[own[0]]]), int(columns[some[own[0]]]), some[own], present, span
                )
                for own in _grouped(rows[some] * 2**24 + columns[some])
            ]
            # Draws are simulated only as far out as the near terms go.
            boxes = np.vstack(
                [block.boxes for block in blocks]
                if any(len(b.boxes) for b in blocks)
                else [[[span[0], span[0] + 1, span[2], span[2] + 1]]]
            )
            top, bottom, left, right = (
                boxes[:, 0].min(),
                boxes[:, 1].max(),
                boxes[:, 2].min(),
                boxes[:, 3].max(),
            )
            corner = np.array([top, top, left, left])
            yield (
                self.window(top, bottom, left, right),
                [replace(b, boxes=b.boxes - corner) for b in blocks],
            )

    def window(self, top: int, bottom: int, left: int, right: int) -> Window:
        assert self._read is not None
        parts = [self._read(slice(top, bottom), run) for run in self.x.runs(left, right)]
        channels = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        present = ~np.isnan(channels[0] if len(channels) == 1 else channels.sum(axis=0))
        if self.overview is None and not present.all():
            raise ValueError(
                "the raster has gaps that it did not have when it was fitted; fit it again"
            )
        rows, columns = np.arange(top, bottom)[:, None], np.arange(left, right)[None]
        if not present.all():
            channels = np.where(present, channels, 0)
        # Cells are numbered from the south-west, as the exact solver numbers them.
        numbers = (self.y.size - 1 - rows) * self.x.values.size, columns % self.x.size
        return Window(channels, present, self.x.at(columns), self.y.at(rows), numbers, self.metric)

    def around(self, rows: Array, columns: Array) -> tuple[Window, int, int]:
        """The window that holds these blocks' halos, and its first row and column."""
        span = self._span(rows, columns, self.halos)
        return self.window(*span), span[0], span[2]

    def reaches(self, rows: Array, columns: Array, halo: tuple[Array, Array]) -> Array:
        """The box that each block's halo makes about its first cell, shape (..., 4)."""
        ranges = *self.y.reach(rows, halo[0][rows]), *self.x.reach(columns, halo[1][rows])
        return np.stack(np.broadcast_arrays(*ranges), axis=-1)

    def shared(self, row: int, column: int) -> tuple[Hashable, Stencil]:
        """The stencil of a block without gaps in its halo, and its name."""
        reach = self.reaches(np.array(row), np.array(column), self.halos).tolist()
        home = int(self.delegates[0][row]), int(self.delegates[1][column])
        key = self._name, *home, *reach
        present = np.ones((reach[1] - reach[0], reach[3] - reach[2]), bool)
        return key, SHARED.get(key, lambda: self._choose(*home, reach, present, None))

    def lattice(self, row: int, column: int) -> tuple[Array, Array]:
        """The x and y of a block's cells."""
        return self.x.at(column * BLOCK + _OWN), self.y.at(row * BLOCK + _OWN)

    def shifts(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """From blocks to where their shared stencils were made."""
        pairs = (self.x, self.delegates[1], columns), (self.y, self.delegates[0], rows)
        x, y = (line.at(home[own] * BLOCK) - line.at(own * BLOCK) for line, home, own in pairs)
        return x, y

    def _span(
        self, rows: Array, columns: Array, halo: tuple[Array, Array]
    ) -> tuple[int, int, int, int]:
        every = np.arange(rows.min(), rows.max() + 1)[:, None]
        ends = np.array([columns.min(), columns.max()])
        boxes = self.reaches(every, ends, halo)
        down, across = (
            boxes[..., :2] + every[..., None] * BLOCK,
            boxes[..., 2:] + ends[:, None] * BLOCK,
        )
        return int(down.min()), int(down.max()), int(across.min()), int(across.max())

    def _block(
        self, row: int, column: int, targets: Array, present: Array, span: tuple[int, ...]
    ) -> Block:
        first = np.array([row, row, column, column]) * BLOCK

        def within(halo: tuple[Array, Array]) -> tuple[list[int], Array]:
            reach = self.reaches(np.array(row), np.array(column), halo)
            top, bottom, left, right = reach + first - np.repeat(span[::2], 2)
            return reach.tolist(), present[top:bottom, left:right]

        shift = 0.0, 0.0
        if within(self.halos)[1].all():
            stencil = self.shared(row, column)[1]
            dx, dy = self.shifts(np.array(row), np.array(column))
            shift = float(dx), float(dy)
        else:
            reach, cells = within(self.wide)
            own = cells[-reach[0] : BLOCK - reach[0], -reach[2] : BLOCK - reach[2]]
            # With data in each quarter of a block, what lies beyond its halo tells it nothing.
            quarters = [own[i : i + 8, j : j + 8] for i in (0, 8) for j in (0, 8)]
            overview = self.overview if any(q.size and not q.any() for q in quarters) else None
            key = self._name, row, column, *reach, fingerprint(cells), overview and overview.name
            stencil = SHARED.get(key, lambda: self._choose(row, column, reach, cells, overview))
        boxes = stencil.terms.boxes
        far, means = boxes[:, 4] == 1, np.empty((0, 0))
        if self.overview is not None and far.any():
            means = self.overview.over(boxes[far])[6:] / stencil.terms.count[far]
        numbers = -1 - boxes[far, :4] @ 2 ** np.arange(0, 64, 16) % 2**62
        return Block(targets, stencil, boxes[~far, :4] + first, far, means, numbers, shift)

    def _choose(
        self, row: int, column: int, reach: list[int], present: Array, overview: Overview | None
    ) -> Stencil:
        around = _Surroundings(
            self.x,
            self.y,
            row,
            column,
            reach,
            present,
            self.aspect[row],
            overview,
            self.metric.origin,
        )
        x, y = self.lattice(row, column)
        # A block cut short by the raster's edge is judged by the cells that it has.
        if reach[1] < BLOCK:
            y = np.linspace(y[0], y[reach[1] - 1] + 1e-3 * self.y.pitch, BLOCK)
        if reach[3] < BLOCK:
            x = np.linspace(x[0], x[reach[3] - 1] + 1e-3 * self.x.pitch, BLOCK)
        return choose(self.kriging, around, x, y)


def halo_needed(kriging: Kriging, x: Line, y: Line) -> int:
    """The halo beyond which more of a complete raster would tell a block nothing."""
    sx, sy = kriging.metric.steps(*np.array(kriging.metric.origin)[:, None])
    flat = replace(kriging, metric=Planar((0.0, 0.0), 1.0))
    cells = np.arange(2 * MAX_HALO + BLOCK) - MAX_HALO
    steps = abs(y.pitch) * sy.item(), abs(x.pitch) * sx.item()
    lines = (
        Line(cells * max(steps[1], steps[0] / 100), max(steps[1], steps[0] / 100)),
        Line(-cells * steps[0], -steps[0]),
    )
    middle, halo, before = MAX_HALO // BLOCK, BLOCK, None
    while halo <= MAX_HALO and halo < 2 * max(x.size, y.size):
        raster = Raster(flat, *lines, halo, None)
        across, down = raster.lattice(middle, middle)
        lattice = flat.metric.places(across[None], down[:, None])
        variance, yardstick = probe_variances(raster.shared(middle, middle)[1], lattice)
        if before is not None and np.mean((before - variance) / yardstick) < TOLERANCE:
            break
        halo, before = 2 * halo, variance
    return max(halo // 2, BLOCK)


def _grouped(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


@dataclass(frozen=True)
class _Surroundings:
    """Boxes about a block's first cell (layer 0), and in the overview beyond them (layer 1)."""

    x: Line
    y: Line
    row: int
    column: int
    reach: list[int]
    present: Array
    aspect: float
    overview: Overview | None
    origin: tuple[float, float]

    def roots(self) -> Array:
        top, bottom, left, right = self.reach
        near = tiling(
            sorted({top, 0, min(BLOCK, bottom), bottom}),
            sorted({left, 0, min(BLOCK, right), right}),
            0,
        )
        if self.overview is None:
            return near
        factor, (_, height, width) = self.overview.factor, self.overview.sums.shape

        def coarse(index: int, size: int, cells: int) -> int:
            return cells if index == size else round(index / factor)

        top, bottom = (coarse(self.row * BLOCK + i, self.y.size, height) for i in (top, bottom))
        runs = self.x.runs(self.column * BLOCK + left, self.column * BLOCK + right)
        spans = [[coarse(i, self.x.size, width) for i in (run.start, run.stop)] for run in runs]
        far = tiling(
            sorted({0, top, bottom, height}), sorted({0, width, *np.ravel(spans).tolist()}), 1
        )
        beside = np.any(
            [(far[:, 2] >= start) & (far[:, 3] <= stop) for start, stop in spans], axis=0
        )
        return np.vstack([near, far[~(beside & (far[:, 0] >= top) & (far[:, 1] <= bottom))]])

    def shapes(self, boxes: Array) -> Array:
        far = boxes[:, 4] == 1
        out = np.empty((8, len(boxes)))
        out[:6, ~far] = central(
            box_sums(self._tables, boxes[~far, :4] - np.repeat(self.reach[::2], 2))
        )
        out[1, ~far] += self._corner[0]
        out[2, ~far] += self._corner[1]
        edges = boxes[:, :4] + BLOCK * np.repeat([self.row, self.column], 2)
        if self.overview is not None and far.any():
            out[:6, far] = central(self.overview.over(boxes[far]))
            out[1:3, far] += np.array(self.origin)[:, None]
            sizes = np.repeat([self.y.size, self.x.size], 2)
            edges[far] = np.minimum(boxes[far, :4] * self.overview.factor, sizes)
        top, bottom, left, right = edges.T
        out[6] = np.maximum(out[1] - self.x.at(left), self.x.at(right - 1) - out[1])
        out[7] = np.maximum(self.y.at(top) - out[2], out[2] - self.y.at(bottom - 1))
        return out

    def divisible(self, boxes: Array) -> Array:
        return (boxes[:, 1] - boxes[:, 0] > 1) | (boxes[:, 3] - boxes[:, 2] > 1)

    def split(self, boxes: Array) -> Array:
        return quartered(boxes, self.aspect)

    @cached_property
    def _corner(self) -> tuple[float, float]:
        return self.x.values[self.column * BLOCK], self.y.values[self.row * BLOCK]

    @cached_property
    def _tables(self) -> Array:
        x = self.x.at(self.column * BLOCK + np.arange(*self.reach[2:])) - self._corner[0]
        y = self.y.at(self.row * BLOCK + np.arange(*self.reach[:2])) - self._corner[1]
        present = np.ascontiguousarray(self.present)
        return np.array([summed(np.array(m), present) for m in monomials(x[None], y[:, None])])
