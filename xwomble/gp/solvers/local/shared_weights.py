"""The fast path: a raster's own cells, in blocks that share their weights, as matrix products."""

from dataclasses import dataclass

import numpy as np

from xwomble.gp.numerics.jit import Array, compiled
from xwomble.gp.process.metric import Metric, Planar
from xwomble.gp.solvers.exact.moments import gram
from xwomble.gp.solvers.local.boxes import box_sums, summed
from xwomble.gp.solvers.local.choose_terms import BLOCK
from xwomble.gp.solvers.local.raster import Raster
from xwomble.gp.solvers.local.source import SHARED, Residual

_MOST = 24  # sets of weights in memory at once
_SNAP = 2e-3  # of a cell


@dataclass(frozen=True)
class Weights:
    """What takes a shared stencil's terms to the derivatives at its block's cells.

    `matrix` (terms + 1, derivatives * cells) is over each derivative's `scale`. It applies to the
    terms less a common level, and its last row to that level, which keeps float32 precise.
    `sums` is that row, and `covariance` (cells, derivatives, derivatives) the kriging error's.
    """

    boxes: Array
    count: Array
    matrix: Array
    scale: Array
    sums: Array
    covariance: Array

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.covariance.nbytes


def stretching(metric: Metric, y: Array, shift: Array | float) -> Array:
    """Factors (6, n) on derivatives from a stencil made `shift` away in y, on wider cells."""
    ratio = np.ones(y.size)
    if not isinstance(metric, Planar) and (moved := np.broadcast_to(shift, y.shape) != 0).any():
        x = np.full(moved.sum(), metric.origin[0])
        ratio[moved] = metric.steps(x, (y + shift)[moved])[0] / metric.steps(x, y[moved])[0]
    return ratio ** np.array([0, 1, 0, 2, 1, 0])[:, None]


def snapped(raster: Raster, x: Array, y: Array) -> tuple[Array, Array] | None:
    """The raster's rows and columns that a grid's axes are, if they are."""
    rows, columns = raster.y.nearest(y), raster.x.nearest(x)
    for line, index, given in ((raster.y, rows, y), (raster.x, columns, x)):
        if np.abs(line.values[index] - line.own(given)).max() > _SNAP * abs(line.pitch):
            return None
    return rows, columns


class Lattice:
    """The `used` derivatives at some `rows` and `columns`; `covered` marks the cells it serves."""

    def __init__(
        self, raster: Raster, rows: Array, columns: Array, valid: Array, used: Array, single: bool
    ) -> None:
        self._single, self._dtype = single, np.float32 if single else np.float64
        down, at_row = np.unique(rows // BLOCK, return_inverse=True)
        across, at_column = np.unique(columns // BLOCK, return_inverse=True)
        self._window, top, left = raster.around(down, across)
        i, j = (c.ravel() for c in np.meshgrid(down, across, indexing="ij"))
        corners = np.column_stack([i * BLOCK - top, j * BLOCK - left])
        reaches = raster.reaches(i, j, raster.halos)
        served = np.ones(i.size, bool)
        if not self._window.present.all():
            gaps = summed(np.ones(self._window.present.shape), ~self._window.present)
            served = box_sums(gaps, reaches + corners.repeat(2, axis=1)) == 0
        if not valid.all():
            row, column = np.nonzero(valid)
            served &= (
                np.bincount(at_row[row] * across.size + at_column[column], minlength=i.size) > 0
            )
        kinds = np.zeros(i.size, np.int64)
        for part in (raster.delegates[0][i], raster.delegates[1][j], *reaches.T):
            kinds = np.unique(kinds * 2**24 + part + 2**12, return_inverse=True)[1]
        counts = np.bincount(kinds[served], minlength=1)
        self.weights: list[Weights] = []
        self._corners: list[Array] = []
        index, done = np.full(i.size, -1), 0
        # Weights cost more than one block's kriging does, so a lone block does without.
        for kind in np.argsort(-counts, kind="stable")[: min(_MOST, int(np.sum(counts > 1)))]:
            blocks = np.flatnonzero(served & (kinds == kind))
            index[blocks], done = done + np.arange(blocks.size), done + blocks.size
            self.weights.append(
                _weights(raster, int(i[blocks[0]]), int(j[blocks[0]]), used, self._dtype)
            )
            self._corners.append(corners[blocks])
        self._kind = np.repeat(np.arange(len(self._corners)), [len(c) for c in self._corners])
        self._index = index.reshape(down.size, across.size)
        self._cells = at_row, rows % BLOCK, at_column, columns % BLOCK
        self.covered = (self._index >= 0)[at_row][:, at_column]
        shift = raster.shifts(rows // BLOCK, columns // BLOCK)[1]
        self._stretch = np.ascontiguousarray(
            stretching(raster.metric, raster.y.values[rows], shift)[used]
        )

    def add_kriged(self, residual: Residual, out: Array) -> None:
        """Add to the covered cells of `out` (used, rows, columns)."""
        if not self.weights:
            return
        table = self._window.table(residual, self._single)
        product: Array = np.empty((self._kind.size, len(out) * BLOCK**2), self._dtype)
        done = 0
        for weights, corners in zip(self.weights, self._corners, strict=True):
            terms: Array = np.empty((len(corners), len(weights.matrix)), self._dtype)
            _gather(table, corners, weights.boxes, 1 / weights.count, terms)
            np.matmul(terms, weights.matrix, out=product[done : done + len(corners)])
            done += len(corners)
        scale = np.array([weights.scale for weights in self.weights])[self._kind]
        _scatter(product, self._index, *self._cells, scale, self._stretch, out)

    def add_each(self, tables: list[Array], out: Array) -> None:
        """Add the `weights`' tables (n, cells) to their blocks in `out` (n, rows, columns)."""
        if tables:
            index = np.where(self._index >= 0, self._kind[self._index], -1)
            ones = np.ones((len(tables), len(out))), np.ones(out.shape[:2])
            _scatter(np.reshape(tables, (len(tables), -1)), index, *self._cells, *ones, out)


def _weights(raster: Raster, row: int, column: int, used: Array, dtype: type) -> Weights:
    name, stencil = raster.shared(row, column)

    def make() -> Weights:
        x, y = raster.lattice(int(raster.delegates[0][row]), int(raster.delegates[1][column]))
        if raster.metric.period:  # rows beyond a pole are never asked for
            y = np.clip(y, -raster.metric.period / 4, raster.metric.period / 4)
        places = raster.metric.places(x[None], y[:, None])
        whitened = stencil.whitened(stencil.cross(places, used))
        weights = stencil.weights(whitened)
        sums, scale = weights.sum(axis=2), np.abs(weights).max(axis=(1, 2)) + 1e-300
        matrix = (np.dstack([weights, sums]) / scale[:, None, None]).astype(dtype)
        matrix[np.abs(matrix) < 1e-20] = 0  # subnormal products would be very slow
        covariance = stencil.prior(places, used) - gram(whitened)
        boxes = np.ascontiguousarray(stencil.terms.boxes[:, :4])
        return Weights(
            boxes,
            stencil.terms.count,
            matrix.reshape(-1, matrix.shape[2]).T,
            scale,
            sums,
            covariance,
        )

    return SHARED.get((name, used.tobytes(), dtype), make)


@compiled
def _gather(table: Array, corners: Array, boxes: Array, shares: Array, out: Array) -> None:
    width, flat, n = table.shape[1], table.ravel(), len(boxes)
    lags, values = np.empty((n, 4), np.int64), np.empty(n)
    for t in range(n):
        top, bottom, left, right = boxes[t]
        lags[t, 0], lags[t, 1] = bottom * width + right, bottom * width + left
        lags[t, 2], lags[t, 3] = top * width + right, top * width + left
    for b in range(len(corners)):
        base = corners[b, 0] * width + corners[b, 1]
        for t in range(n):
            lower = flat[np.uint64(base + lags[t, 0])] - flat[np.uint64(base + lags[t, 1])]
            upper = flat[np.uint64(base + lags[t, 2])] - flat[np.uint64(base + lags[t, 3])]
            values[t] = (lower - upper) * shares[t]
        level = out[b, n] = values[0]
        for t in range(n):
            out[b, t] = values[t] - level


@compiled
def _scatter(
    values: Array,
    index: Array,
    at_row: Array,
    rows: Array,
    at_column: Array,
    columns: Array,
    scale: Array,
    stretch: Array,
    out: Array,
) -> None:
    # Runs of columns that are consecutive within one block
    starts = [
        j
        for j in range(columns.size)
        if j == 0 or at_column[j] != at_column[j - 1] or columns[j] != columns[j - 1] + 1
    ]
    starts.append(columns.size)
    for d in range(len(out)):
        for i in range(rows.size):
            blocks, target, first = index[at_row[i]], out[d, i], (d * BLOCK + rows[i]) * BLOCK
            for run in range(len(starts) - 1):
                start = starts[run]
                b = blocks[at_column[start]]
                if b >= 0:
                    factor, offset = scale[b, d] * stretch[d, i], first + columns[start] - start
                    for j in range(start, starts[run + 1]):
                        target[np.uint64(j)] += factor * values[np.uint64(b), np.uint64(offset + j)]
