"""Kriging by dense algebra that shares no code with xwomble, on the plane and on the globe.

Derivatives are differences over a small cross about each target.
"""

from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr
from scipy import linalg
from scipy.spatial.distance import cdist

QUANTITIES = ["value", "dx", "laplacian"]
_ARM = 0.005  # of the cross, as a share of the shortest range
_CROSS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
_DIFFERENCES = np.array([[1, 0, 0, 0, 0], [0, 0.5, -0.5, 0, 0], [-4, 1, 1, 1, 1]])


@dataclass(frozen=True)
class Model:
    """Nested Matérn 5/2 components about a known `level`. On the `globe`, x and y are degrees."""

    sigma2: list
    phi: list
    tau2: float
    level: float = 3.0
    angle: float = 0.0
    ratio: float = 1.0
    globe: bool = False

    def fit(self, ds, solver="local", **options):
        """xwomble's posterior, with every parameter fixed at this model's."""
        priors = {"sigma2": self.sigma2, "phi": self.phi, "tau2": self.tau2, "beta": self.level}
        shape = (self.angle, self.ratio) if self.ratio != 1 else False
        options = {"draws": 4, "seed": 0, "anisotropy": shape, **options}
        return ds.womble.fit("z", solver=solver, priors=priors, **options)

    def positions(self, x, y):
        """Where the kernel is isotropic, shape (n, dimensions)."""
        x, y = (np.ravel(c) for c in np.broadcast_arrays(x, y))
        if self.globe:
            return np.transpose(pyproj.Transformer.from_crs(4979, 4978).transform(y, x, 0 * x))
        sin, cos, root = (
            np.sin(np.radians(self.angle)),
            np.cos(np.radians(self.angle)),
            self.ratio**0.5,
        )
        return np.column_stack([(x * sin + y * cos) / root, (x * cos - y * sin) * root])

    def at(self, distance):
        total = 0
        for sigma2, phi in zip(self.sigma2, self.phi, strict=True):
            a = np.sqrt(5) * phi * distance
            total = total + sigma2 * (1 + a + a * a / 3) * np.exp(-a)
        return total

    def simulate(self, x, y):
        """Noisy data with about this covariance, as a sum of random waves."""
        rng, waves, positions = np.random.default_rng(0), 300, self.positions(x, y)
        out = self.level + np.sqrt(self.tau2) * rng.standard_normal(len(positions))
        for sigma2, phi in zip(self.sigma2, self.phi, strict=True):
            frequencies = phi * rng.standard_normal((positions.shape[1], waves))
            phases = positions @ (frequencies * np.sqrt(5 / rng.chisquare(5, waves)))
            out += np.sqrt(2 * sigma2 / waves) * np.cos(phases + rng.uniform(0, 7, waves)).sum(
                axis=1
            )
        return out.reshape(np.broadcast(x, y).shape)

    def krige(self, x, y, z, targets, variances=0.0):
        """The mean and the sd (quantities, m) at `targets` (2, m), from the z that are not NaN."""
        kept = ~np.isnan(np.ravel(z))
        sites, values = self.positions(x, y)[kept], np.ravel(z)[kept] - self.level
        covariance = self.at(cdist(sites, sites))
        covariance[np.diag_indices(len(sites))] += self.tau2 + variances
        factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True)
        arm = _ARM / max(self.phi)
        crosses, differences = self._crosses(*targets, arm), _DIFFERENCES / arm ** np.c_[:3]
        cross = np.tensordot(differences, [self.at(cdist(one, sites)) for one in crosses], 1)
        right = np.vstack([values, *cross]).T
        white = linalg.solve_triangular(factor, right, lower=True, overwrite_b=True)
        mean = (white[:, 0] @ white[:, 1:]).reshape(3, -1) + np.c_[[self.level, 0, 0]]
        own = self.at(cdist(crosses[:, 0], crosses[:, 0]))
        prior = np.diag(differences @ own @ differences.T)[:, None]
        return mean, np.sqrt(prior - (white[:, 1:] ** 2).sum(axis=0).reshape(3, -1))

    def _crosses(self, x, y, arm):
        """The positions (5, m, dimensions) of each target, and an arm's length from it."""
        if not self.globe:
            return np.array([self.positions(x + arm * i, y + arm * j) for i, j in _CROSS.T])
        geod, one = pyproj.Geod(ellps="WGS84"), np.ones(x.size)
        ends = [geod.fwd(x, y, bearing * one, arm * one)[:2] for bearing in (90, 270, 0, 180)]
        return np.array([self.positions(*end) for end in [(x, y), *ends]])


def grid(x, y, globe=False):
    """A target with these axes."""
    out = xr.Dataset(coords={"x": x, "y": y})
    return out.rio.write_crs(4326) if globe else out


def gappy(model, x, y, is_kept):
    """A raster simulated from the model, with data where ``is_kept(x, y)``."""
    z = np.where(is_kept(x, y[:, None]), model.simulate(x, y[:, None]), np.nan)
    return grid(x, y, model.globe).assign(z=(("y", "x"), z))


def errors(model, post, target, x, y, z, variances=0.0):
    """The posterior mean's errors (quantities, m) on a grid in exact sds, and the sds' ratios."""
    found = post.womble.moments(target, quantities=QUANTITIES, mask=None)
    found_mean, found_sd = found.to_numpy().reshape(2, len(QUANTITIES), -1)
    targets = np.reshape(np.meshgrid(target["x"], target["y"]), (2, -1))
    mean, sd = model.krige(x, y, z, targets, variances)
    return (found_mean - mean) / sd, found_sd / sd


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=-1))


#: The MODIS scene's own parameters, rounded.
MODIS = Model([35.8, 1.66, 1.36], [4.65e-6, 1.8e-4, 7e-4], 1.2e-3, 44.5, 58.8, 2.27)
