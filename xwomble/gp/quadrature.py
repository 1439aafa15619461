"""Wombling measures of straight segments: integrals of a draw's derivatives across them.

The waves of a draw are integrated in closed form. Its prediction is smooth except at the
observations, so Gauss-Legendre rules on pieces no longer than their distance to one suffice.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xwomble.gp.compiled import Array
from xwomble.gp.field import Field
from xwomble.gp.metric import Metric, Places

MEASURES = ("gradient", "curvature")
MAX_PIECES = 20_000_000

#: The longest piece that may be centred at each of the coordinates x, y.
Resolution = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Pieces:
    """Short parts of segments, by their `ends` (2, 2, n): start and stop, x and y.

    `segment` numbers each one's segment. `short` marks those for which two nodes are enough.
    """

    ends: Array
    segment: Array
    short: Array

    @classmethod
    def of(cls, ends: Array, metric: Metric, resolution: Resolution) -> "Pieces":
        """Cut segments until each piece is within the resolution at its middle."""
        segment, done = np.arange(ends.shape[-1]), []
        total = segment.size
        while segment.size:
            longest = np.minimum(resolution(*ends.mean(axis=0)), metric.straight)
            excess = metric.lengths(ends) / longest
            if metric.period:  # a parallel near a pole is short, but far from straight
                excess = np.maximum(excess, np.abs(ends[1, 0] - ends[0, 0]) * 360 / metric.period)
            # East and north spin round a pole, so pieces shrink until that cannot matter.
            excess = np.maximum(excess, np.minimum(metric.turning(ends), 1e4 * excess))
            fine = excess <= 1
            done.append((ends[..., fine], segment[fine], excess[fine] < 0.25))
            ends, which = divide(ends[..., ~fine], np.full(np.count_nonzero(~fine), 2))
            segment, total = segment[~fine][which], total + which.size // 2
            if total > MAX_PIECES:
                raise ValueError(
                    f"the curves are over {MAX_PIECES:,} times longer than the surface's finest "
                    "detail; check their CRS, or take fewer of them at a time"
                )
        parts = [np.concatenate(part, axis=-1) for part in zip(*done, strict=True)]
        return cls(*parts)[np.argsort(parts[1], kind="stable")]

    def __getitem__(self, index: Array | slice) -> "Pieces":
        return Pieces(self.ends[..., index], self.segment[index], self.short[index])

    def integrals(self, field: Field, indices: range, measures: int) -> Iterator[Array]:
        """For each draw, the total of each measure over each piece, shape (measures, pieces)."""
        count, metric = 3 * measures, field.metric
        middles = metric.places(*self.ends.mean(axis=0))
        start, stop = (metric.positions(*end) for end in self.ends)
        centres, spans = (start + stop) / 2, stop - start
        across = _across(self.ends, metric)[:measures, :count]
        nodes, weights, firsts = self._nodes(metric)
        for waves, predicted in field.predict(indices, nodes, count):
            mean = np.add.reduceat(predicted * weights, firsts, axis=1)
            mean += middles.project(waves.at(centres, spans), count)
            yield np.einsum("mdp,dp->mp", across, mean)

    def _nodes(self, metric: Metric) -> tuple[Places, Array, Array]:
        """The nodes, their weights, and the first node of each piece."""
        counts = np.where(self.short, 2, 4)
        firsts = np.cumsum(counts) - counts
        piece = np.repeat(np.arange(counts.size), counts)
        rules = np.hstack([np.polynomial.legendre.leggauss(n) for n in (2, 4)])
        t, weights = rules[:, np.arange(piece.size) - firsts[piece] + counts[piece] - 2]
        start, stop = self.ends[..., piece]
        return metric.places(*(start + (stop - start) * (t + 1) / 2)), weights / 2, firsts


def divide(ends: Array, parts: Array) -> tuple[Array, Array]:
    """Each segment in so many equal parts, and the segment that each part comes from."""
    which = np.repeat(np.arange(parts.size), parts)
    step = np.arange(which.size) - (np.cumsum(parts) - parts)[which]
    t = np.stack([step, step + 1])[:, None] / parts[which]
    return ends[0][:, which] * (1 - t) + ends[1][:, which] * t, which


def _across(ends: Array, metric: Metric) -> Array:
    """Length times the factors on each derivative of each measure, shape (2, 6, segments)."""
    east, north = metric.extents(ends)
    length = np.hypot(east, north)
    nx, ny = np.stack([north, -east]) / np.where(length > 0, length, 1)  # to the right of travel
    zero = np.zeros_like(nx)
    factors = [[zero, nx, ny, zero, zero, zero], [zero, zero, zero, nx**2, 2 * nx * ny, ny**2]]
    return length * np.array(factors)
