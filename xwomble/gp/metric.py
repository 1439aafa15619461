"""How coordinates become positions, so that kernels and predictors never see a CRS."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp.compiled import Array


@dataclass(frozen=True)
class Places:
    """Points by their coordinates `x`, `y` (n,) and their `positions` (dimensions, n).

    On a curved surface, `frames` (n, 6, 10) takes partials to the six derivatives along it.
    """

    x: Array
    y: Array
    positions: Array
    frames: Array | None = None

    def __getitem__(self, index: Array | slice) -> "Places":
        frames = None if self.frames is None else self.frames[index]
        return Places(self.x[index], self.y[index], self.positions[:, index], frames)

    def project(self, partials: Array, count: int) -> Array:
        """The first `count` derivatives, (count, n, ...), from partials (partials, n, ...)."""
        if self.frames is None:
            return partials[:count]
        stacked = partials.reshape(*partials.shape[:2], -1).transpose(1, 0, 2)
        out = (self.frames[:, :count] @ stacked).transpose(1, 0, 2)
        return out.reshape(count, *partials.shape[1:])

    def project_covariance(self, covariance: Array, count: int) -> Array:
        """The same for the partials' covariance at any one point; shape (n, count, count)."""
        if self.frames is None:
            return np.broadcast_to(covariance[:count, :count], (self.x.size, count, count))
        return self.frames[:, :count] @ covariance @ self.frames[:, :count].transpose(0, 2, 1)


@dataclass(frozen=True)
class Planar:
    """Euclidean distance about a local origin, with `scale` length units per coordinate unit."""

    origin: tuple[float, float]
    scale: float

    @classmethod
    def around(cls, x: Array, y: Array, scale: float) -> "Planar":
        """The metric centred on these coordinates, which keeps phases and lags precise."""
        return cls((float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2), scale)

    def axes(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Positions along the two axes of a grid."""
        return (x - self.origin[0]) * self.scale, (y - self.origin[1]) * self.scale

    def positions(self, x: Array, y: Array) -> Array:
        """Positions of n points, shape (2, n)."""
        return np.stack(self.axes(x, y))

    def places(self, x: Array, y: Array) -> Places:
        return Places(x, y, self.positions(x, y))

    def steps(self, y: Array) -> tuple[Array, Array]:
        """The length of one unit of x and of y."""
        return np.full_like(y, self.scale), np.full_like(y, self.scale)


Metric = Planar


def nearest_distances(sites: Array) -> Array:
    """The distance from each distinct site to its nearest neighbour."""
    distinct = np.unique(sites.T, axis=0)
    return KDTree(distinct).query(distinct, k=2)[0][:, 1]


def diameter(sites: Array) -> float:
    """The diagonal of the sites' bounding box."""
    return float(np.linalg.norm(np.ptp(sites, axis=1)))
