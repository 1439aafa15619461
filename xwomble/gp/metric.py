"""How coordinates become positions, so that kernels and predictors never see a CRS."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp.compiled import Array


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


def nearest_distances(sites: Array) -> Array:
    """The distance from each distinct site to its nearest neighbour."""
    distinct = np.unique(sites.T, axis=0)
    return KDTree(distinct).query(distinct, k=2)[0][:, 1]


def diameter(sites: Array) -> float:
    """The diagonal of the sites' bounding box."""
    return float(np.linalg.norm(np.ptp(sites, axis=1)))
