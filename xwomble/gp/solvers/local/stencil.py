"""The terms that a block is kriged from, and their covariances.

An average stands in the algebra as four nodes with its observations' centroid and scatter. What
the nodes miss of it counts as noise.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from xwomble.gp.likelihood.gaussian import noise_variance
from xwomble.gp.numerics.jit import Array, compiled
from xwomble.gp.numerics.linalg import cholesky_in_place, solve_lower
from xwomble.gp.process.covariance import (
    covariances,
    cross_covariance,
    squared_distances,
    stretched,
    unpacked,
)
from xwomble.gp.process.kernels import Kernel
from xwomble.gp.process.metric import Metric, Places

MAX_TERMS = 1000
_CORNERS = np.array([[-1.0, 1, -1, 1], [-1, -1, 1, 1]])[:, :, None]
_BATCH = 32  # targets at a time, which keeps their covariances with the nodes in cache


@dataclass(frozen=True)
class Kriging:
    """The one set of parameters whose weights serve all draws.

    `tau2` is the noise variance of an observation whose weight is 1.
    """

    kernel: Kernel
    tau2: float
    metric: Metric

    def misfit(self, radius: Array) -> Array:
        """The variance of an average less that of its nodes; third order in their `radius`."""
        return self._tail(radius * 0.26, 6, 0.1)

    def detail(self, radius: Array) -> Array:
        """The variance within a `radius` that is no mere slope, which averages do not show."""
        return self._tail(radius * 0.5, 4, 0.5)

    def _tail(self, length: Array, power: int, most: float) -> Array:
        """The spectrum's integral against ``min((frequency * length)**power, most)``."""
        frequency, below, above = self._spectrum[power]
        cut = np.log(most ** (1 / power) / np.maximum(length, 1e-30 / max(self.kernel.rates)))
        low, high = (np.exp(np.interp(cut, frequency, side)) for side in (below, above))
        return low * (length * min(self.kernel.rates)) ** power + most * high * (length > 0)

    @cached_property
    def _spectrum(self) -> dict[int, tuple[Array, Array, Array]]:
        rates = self.kernel.rates
        level = np.arange(math.log(min(rates)) - 8, math.log(max(rates)) + 24, 0.05)
        mass = self.kernel.density(np.exp(level), 2) * np.exp(level) * 0.05
        above = np.log(np.cumsum(mass[::-1])[::-1] + 1e-300)
        scaled = np.exp(level) / min(rates)
        return {p: (level, np.log(np.cumsum(mass * scaled**p) + 1e-300), above) for p in (4, 6)}


@dataclass(frozen=True)
class Terms:
    """Averages of `count` observations in `boxes`, with `nodes` (n, 4, dimensions).

    `radius` is their rms distance from the centroid, or more where a few lie far out. `weight`
    is the sum of theirs: the count, unless their noise differs.
    """

    boxes: Array
    count: Array
    nodes: Array
    radius: Array
    weight: Array

    @classmethod
    def of(cls, boxes: Array, shapes: Array, metric: Metric) -> "Terms":
        """From `shapes` (8, n): the `central` moments, then how far in x and in y they may lie
        from their centroid.

        Weighted moments have their weight as a ninth row.
        """
        boxes, (count, x, y, xx, xy, yy, across, down, *weight) = (
            boxes[shapes[0] > 0],
            shapes[:, shapes[0] > 0],
        )
        sx, sy = (np.maximum(step, 1e-9) for step in metric.steps(x, y))
        xx, xy, yy = np.maximum(xx, 0) * sx * sx, xy * sx * sy, np.maximum(yy, 0) * sy * sy
        # The scatter's symmetric square root, which puts the nodes of a 2 x 2 box on its cells.
        det = np.sqrt(np.maximum(xx * yy - xy * xy, 0))
        norm = np.sqrt(xx + yy + 2 * det) + 1e-300
        east = ((xx + det) * _CORNERS[0] + xy * _CORNERS[1]) / norm
        north = (xy * _CORNERS[0] + (yy + det) * _CORNERS[1]) / norm
        nodes = metric.positions(x + east / sx, y + north / sy).reshape(-1, 4, x.size).T
        # Otherwise a few observations beside a block could hide among many across a gap.
        radius = np.maximum(np.sqrt(xx + yy), np.hypot(across * sx, down * sy) / 2)
        return cls(boxes, count, nodes, radius * (count > 1), weight[0] if weight else count)

    def __getitem__(self, index: Array) -> "Terms":
        return Terms(*(getattr(self, f.name)[index] for f in fields(self)))

    def __add__(self, other: "Terms") -> "Terms":
        names = [f.name for f in fields(self)]
        return Terms(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


@dataclass(frozen=True)
class Stencil:
    """Terms, the first `singles` of which are at one place each, and their Cholesky `factor`.

    `sites` (dimensions, nodes) has the singles, then the first node of each average, and so on.
    """

    kernel: Kernel
    terms: Terms
    singles: int
    sites: Array
    noise: Array
    factor: Array

    @classmethod
    def of(cls, kriging: Kriging, terms: Terms) -> tuple["Stencil", Array]:
        """The stencil, and the covariance (nodes of averages, terms) that it was built from."""
        kernel = kriging.kernel
        terms = terms[np.argsort(terms.radius > 0, kind="stable")]
        singles, n = int(np.sum(terms.radius == 0)), terms.radius.size
        sites = np.hstack(
            [terms.nodes[:singles, 0].T, terms.nodes[singles:].T.reshape(len(terms.nodes.T), -1)]
        )
        rows = _node_covariances(*unpacked(kernel), stretched(kernel, sites), singles)
        noise = kriging.tau2 / terms.weight + kriging.misfit(terms.radius * math.sqrt(kernel.ratio))
        floor = noise_variance(kernel, 0.0, MAX_TERMS)
        while True:
            matrix = np.empty((n, n))
            matrix[:singles] = rows[:singles]
            rows[singles:].reshape(4, n - singles, n).mean(axis=0, out=matrix[singles:])
            matrix.reshape(-1)[:: n + 1] += noise + floor
            # Singles' rows are filled only up to the diagonal, so the transpose is copied.
            factor = np.asfortranarray(matrix)
            if n == 0 or cholesky_in_place(factor):
                return cls(kernel, terms, singles, sites, noise + floor, factor), rows[singles:]
            if floor > kernel.variance:
                raise FloatingPointError("the covariance of a block's observations is not finite")
            floor *= 100

    @property
    def nbytes(self) -> int:
        return self.factor.nbytes + 4 * self.sites.nbytes

    def averaged(self, at_sites: Array) -> Array:
        """From values at the `sites`, on the last axis, to the terms'."""
        *leading, n = at_sites.shape
        nodes = at_sites[..., self.singles :].reshape(*leading, 4, (n - self.singles) // 4)
        return np.concatenate([at_sites[..., : self.singles], nodes.mean(axis=-2)], axis=-1)

    def at_sites(self, places: Places, used: Array) -> Array:
        """Covariance of the `used` derivatives with the sites, shape (used, places, sites)."""
        partials = cross_covariance(self.kernel, self.sites, places.positions)
        derivatives = places.project(partials, int(used[-1]) + 1)
        return derivatives if len(used) == len(derivatives) else derivatives[used]

    def cross(self, places: Places, used: Array) -> Array:
        """The same with the terms."""
        out = np.empty((len(used), places.x.size, self.noise.size))
        for start in range(0, places.x.size, _BATCH):
            batch = slice(start, start + _BATCH)
            out[:, batch] = self.averaged(self.at_sites(places[batch], used))
        return out

    def whitened(self, rows: Array) -> Array:
        return solve_lower(self.factor, rows) if self.noise.size else rows

    def weights(self, whitened: Array) -> Array:
        """The second half of a solve."""
        return solve_lower(self.factor, whitened, transpose=True) if self.noise.size else whitened

    def prior(self, places: Places, used: Array) -> Array:
        """The prior covariance of the `used` derivatives, shape (places, used, used)."""
        local = self.kernel.local_covariance(len(places.positions))
        return places.project_covariance(local, int(used[-1]) + 1)[:, used[:, None], used]


@compiled
def _node_covariances(
    code: int, table: Array, sigma2: Array, rates2: Array, sites: Array, singles: int
) -> Array:
    """Each site's covariance with the terms; a single's only with the singles up to itself."""
    m, solid = sites.shape[1], len(sites) == 3
    k = (m - singles) // 4
    out, work = np.zeros((m, singles + k)), np.empty((4, m + 8))
    sx, sy, sz = sites[0], sites[1], sites[-1]
    for i in range(m):
        size = i + 1 if i < singles else m
        squared, row, target = work[2, :size], work[3, :size], out[i]
        squared_distances(solid, sx[i], sy[i], sz[i], sx, sy, sz, squared)
        covariances(code, table, sigma2, rates2, squared, work, row)
        for j in range(min(size, singles)):
            target[j] = row[j]
        if i >= singles:
            a, b = row[singles:], row[singles + k :]
            c, d, averages = row[singles + 2 * k :], row[singles + 3 * k :], target[singles:]
            for j in range(k):
                averages[j] = (a[j] + b[j] + c[j] + d[j]) * 0.25
    return out
