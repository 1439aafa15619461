"""Scattered points as a source: blocks from halving the plane, terms from a quadtree."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp.numerics.jit import Array, compiled
from xwomble.gp.numerics.memo import Memo
from xwomble.gp.numerics.z_order import morton_codes, morton_order
from xwomble.gp.process.metric import unwrapped
from xwomble.gp.solvers.local.choose_terms import BLOCK, choose
from xwomble.gp.solvers.local.source import SHARED, TOGETHER, Block, Source, Window, fingerprint
from xwomble.gp.solvers.local.stencil import Kriging

_CROWD = 600  # points in and around a block, beyond which it is halved
_NEAR = 64  # points in an average, up to which a draw is simulated at each of them
_LARGE = 1024  # points in a run, from which its shape is remembered
_GROUP = 1024  # targets in a task

Box = tuple[float, float, float, float]


class Cloud(Source):
    """Points at `x`, `y` with `channels` of data and covariates, and `numbers` for their noise.

    They are kept in Morton's order, so each cell of the quadtree is a run of them. Points with
    their own noise `variances`, beyond tau2, are averaged by precision.
    """

    def __init__(
        self,
        kriging: Kriging,
        x: Array,
        y: Array,
        channels: Array,
        numbers: Array,
        variances: Array | None = None,
    ) -> None:
        super().__init__(kriging if variances is None else replace(kriging, tau2=1.0))
        x = unwrapped(x, self.metric.origin[0], self.metric.period)
        sx, sy = self.metric.steps(*np.array(self.metric.origin)[:, None])
        codes = morton_codes(x * np.maximum(sx, sy / 50), y * sy)
        order = np.argsort(codes, kind="stable")
        self.codes, self.x, self.y, self.numbers = codes[order], x[order], y[order], numbers[order]
        self.channels = channels[:, order]
        self.variances = None if variances is None else variances[order]
        self.weights = np.empty(0) if variances is None else 1 / (kriging.tau2 + variances[order])
        self._name = fingerprint(self.x, self.y, self.weights)
        self._memo = Memo()

    def neighbourhoods(self, x: Array, y: Array) -> Iterator[tuple[Window, list[Block]]]:
        found = self._blocks(unwrapped(x, self.metric.origin[0], self.metric.period), y)
        while some := list(islice(found, TOGETHER)):
            stencils = [
                SHARED.get(
                    (self.kriging, self._name, box),
                    lambda box=box: choose(self.kriging, self, *_lattice(box, BLOCK)),
                )
                for box, _ in some
            ]
            near = np.vstack([s.terms.boxes[s.terms.count <= _NEAR] for s in stencils])
            sizes = near[:, 3] - near[:, 2]
            members = np.unique(
                np.repeat(near[:, 3] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
            )
            blocks = []
            for (_, targets), stencil in zip(some, stencils, strict=True):
                far = stencil.terms.count > _NEAR
                boxes, (start, stop) = stencil.terms.boxes[~far], stencil.terms.boxes[far, 2:4].T
                boxes[:, 2:4] = np.searchsorted(members, boxes[:, 2:4])
                totals = self._memo.get("totals", self._totals)
                sums = totals[:, stop] - totals[:, start]
                means = self.channels[:, :1] + sums / stencil.terms.weight[far]
                blocks.append(Block(targets, stencil, boxes, far, means, -(start << 32) - stop))
            row = members[None]
            cells = self.channels[:, row], np.ones(row.shape, bool), self.x[row], self.y[row]
            noise = () if self.variances is None else (self.variances[row], self.weights[row])
            yield Window(*cells, (self.numbers[row], 0), self.metric, *noise), blocks

    def groups(self, x: Array, y: Array) -> list[Array]:
        return np.array_split(morton_order(x, y), math.ceil(x.size / _GROUP))

    def clearance(self, x: Array, y: Array) -> Array:
        return self._tree().query(self.metric.positions(x, y).T)[0]

    def roots(self) -> Array:
        return np.array([[0, 1, 0, self.x.size]])

    def divisible(self, boxes: Array) -> Array:
        return boxes[:, 3] - boxes[:, 2] > 1

    def split(self, boxes: Array) -> Array:
        for _ in range(2):
            start, stop = boxes[:, 2:4].T
            first, last = self.codes[start], self.codes[stop - 1]
            bit = np.maximum(np.frexp((first ^ last).astype(float))[1] - 1, 0)
            cut = np.searchsorted(self.codes, last >> bit << bit)
            halves = np.tile(boxes, (2, 1, 1))
            halves[0, :, 3] = halves[1, :, 2] = np.where(first == last, (start + stop) // 2, cut)
            boxes = halves[halves[..., 3] > halves[..., 2]]
        return boxes

    def shapes(self, boxes: Array) -> Array:
        runs = np.ascontiguousarray(boxes[:, 2:4])
        out, large = np.empty((9, len(runs))), runs[:, 1] - runs[:, 0] >= _LARGE
        shapes = partial(_shapes, self.x, self.y, self.weights)
        out[:, ~large] = shapes(runs[~large])
        for i in np.flatnonzero(large):
            run = runs[i : i + 1]
            out[:, i] = self._memo.get(tuple(run[0].tolist()), lambda run=run: shapes(run)[:, 0])
        return out

    def _totals(self) -> Array:
        centred = self.channels - self.channels[:, :1]
        if self.weights.size:
            centred *= self.weights
        return np.pad(np.cumsum(centred, axis=1), ((0, 0), (1, 0)))

    def _tree(self) -> KDTree:
        return self._memo.get("tree", lambda: KDTree(self.metric.positions(self.x, self.y).T))

    def _blocks(self, x: Array, y: Array) -> Iterator[tuple[Box, Array]]:
        """Each block that holds targets. Those outside all blocks go to the nearest."""
        pending = [(self._memo.get("root", self._root), np.arange(x.size), 0)]
        while pending:
            box, targets, depth = pending.pop()
            axis = self._memo.get(box, lambda box=box: self._cut(box)) if depth < 60 else None
            if axis is None:
                yield box, targets
                continue
            middle = (box[axis] + box[axis + 2]) / 2
            upper = (x, y)[axis][targets] >= middle
            for side, edge in ((upper, axis), (~upper, axis + 2)):
                if side.any():
                    half = tuple(middle if i == edge else value for i, value in enumerate(box))
                    pending.append((half, targets[side], depth + 1))

    def _root(self) -> Box:
        low, high = np.array([[self.x.min(), self.y.min()], [self.x.max(), self.y.max()]])
        margin = 0.1 * (high - low).max()
        low, high = low - margin, high + margin
        if self.metric.period:
            centre, half = (
                np.array([self.metric.origin[0], 0]),
                self.metric.period * np.array([0.5, 0.25]),
            )
            low, high = np.maximum(low, centre - half), np.minimum(high, centre + half)
        return low[0], low[1], high[0], high[1]

    def _cut(self, box: Box) -> int | None:
        """The axis on which a crowded box is halved."""
        x, y = _lattice(box, 3)
        grid = self.metric.positions(x[None], y[:, None]).reshape(-1, 3, 3)
        radius = np.linalg.norm(grid - grid[:, 1:2, 1:2], axis=0).max()
        if self.x.size <= _CROWD:
            return None
        nearest, farthest = self._tree().query(grid[:, 1, 1], [1, _CROWD])[0]
        # A crowd at one place is a single term, however large.
        if farthest > 1.25 * radius or (farthest == nearest and radius < 1e-3 * self._extent()):
            return None
        sides = [np.linalg.norm(np.diff(grid, axis=axis), axis=0).max() for axis in (2, 1)]
        return int(np.argmax(sides))

    def _extent(self) -> float:
        return float(np.linalg.norm(self._tree().maxes - self._tree().mins))


def _lattice(box: Box, side: int) -> tuple[Array, Array]:
    return np.linspace(box[0], box[2], side), np.linspace(box[1], box[3], side)


@compiled
def _shapes(x: Array, y: Array, weights: Array, runs: Array) -> Array:
    out = np.empty((9, len(runs)))
    for i in range(len(runs)):
        start, stop = runs[i]
        n = sx = sy = xx = xy = yy = west = east = south = north = 0.0
        for j in range(start, stop):
            dx, dy = x[j] - x[start], y[j] - y[start]
            w = weights[j] if weights.size else 1.0
            wx, wy = w * dx, w * dy
            n, sx, sy, xx, xy, yy = (
                n + w,
                sx + wx,
                sy + wy,
                xx + wx * dx,
                xy + wx * dy,
                yy + wy * dy,
            )
            west, east, south, north = min(west, dx), max(east, dx), min(south, dy), max(north, dy)
        sx, sy = sx / n, sy / n
        out[0, i], out[1, i], out[2, i] = stop - start, x[start] + sx, y[start] + sy
        out[3, i], out[4, i], out[5, i] = xx / n - sx * sx, xy / n - sx * sy, yy / n - sy * sy
        out[6, i], out[7, i], out[8, i] = max(east - sx, sx - west), max(north - sy, sy - south), n
    return out
