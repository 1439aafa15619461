"""Surfaces in space and time, kriged by dense algebra that shares no code with xwomble."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from tests import kriged

QUANTITIES = ["value", "dx", "laplacian", "dt", "dxt"]
_TICK = 1e-5  # of the shortest duration, for differences in time


@dataclass(frozen=True)
class Model(kriged.Model):
    """Each component also fades with time, by its `psi`."""

    psi: tuple = ()

    def fit(self, ds, solver="local", **options):
        priors = {"sigma2": self.sigma2, "phi": self.phi, "psi": self.psi, "tau2": self.tau2}
        shape = (self.angle, self.ratio) if self.ratio != 1 else False
        options = {"draws": 4, "seed": 0, "anisotropy": shape, "time": "time", **options}
        return ds.womble.fit("z", solver=solver, priors={**priors, "beta": self.level}, **options)

    def between(self, distances, lags):
        total = 0
        for sigma2, phi, psi in zip(self.sigma2, self.phi, self.psi, strict=True):
            a = np.sqrt(3) * psi * np.abs(lags)
            in_space = replace(self, sigma2=[sigma2], phi=[phi]).at(distances)
            total = total + in_space * (1 + a) * np.exp(-a)
        return total

    def simulate(self, x, y, t, seed=0):
        """Noisy data with about this covariance, as a sum of random waves."""
        x, y, t = np.broadcast_arrays(x, y, t)
        rng, waves, positions = np.random.default_rng(seed), 400, self.positions(x, y)
        out = self.level + np.sqrt(self.tau2) * rng.standard_normal(t.size)
        for sigma2, phi, psi in zip(self.sigma2, self.phi, self.psi, strict=True):
            in_space = phi * rng.standard_normal((positions.shape[1], waves))
            phases = positions @ (in_space * np.sqrt(5 / rng.chisquare(5, waves)))
            phases += np.outer(t, psi * rng.standard_t(3, waves)) + rng.uniform(0, 7, waves)
            out += np.sqrt(2 * sigma2 / waves) * np.cos(phases).sum(axis=1)
        return out.reshape(t.shape)

    def conditioned(self, ds):
        return Conditioned(self, ds)


class Conditioned:
    """A model given the ``z`` of a Dataset, and any ``sd`` of theirs."""

    def __init__(self, model, ds):
        columns = xr.broadcast(ds["z"], ds["x"], ds["y"], ds["time"], ds.get("sd", 0 * ds["x"]))
        z, x, y, self.times, sd = (c.to_numpy()[columns[0].notnull()] for c in columns)
        self.model, self.sites = model, model.positions(x, y)
        covariance = model.between(cdist(self.sites, self.sites), self.times[:, None] - self.times)
        covariance[np.diag_indices(z.size)] += model.tau2 + sd**2
        self.factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True)
        self.white = linalg.solve_triangular(self.factor, z - model.level, lower=True)

    def moments(self, x, y, time):
        """The mean and the sd (quantities, m) at m places."""
        model, arm, tick = self.model, 0.002 / max(self.model.phi), _TICK / max(self.model.psi)
        crosses = model._crosses(x, y, arm)
        in_space = np.array([[1, 0, 0, 0, 0], [0, 0.5, -0.5, 0, 0], [-4, 1, 1, 1, 1]])
        in_space = in_space / arm ** np.c_[:3]
        distances = np.array([cdist(one, self.sites) for one in crosses])

        def cross(when):
            return np.tensordot(in_space, model.between(distances, when - self.times), 1)

        rates = (cross(time + 10 * tick) - cross(time - 10 * tick))[:2] / (20 * tick)
        white = self._whitened(np.vstack([*cross(time), *rates])).reshape(-1, 5, x.size)
        own = cdist(crosses[:, 0], crosses[:, 0])

        def prior(one):
            """The curvature's differences err by the arm's first power, which this takes off."""
            fine, coarse = (np.diag(in_space @ one.at(k * own) @ in_space.T) for k in (1, 2))
            return [*fine[:2], 2 * fine[2] - coarse[2] / 16]

        of_rate = replace(model, sigma2=3 * np.square(model.psi) * model.sigma2)
        priors = [prior(model), prior(of_rate)]
        mean = np.tensordot(self.white, white, 1) + np.c_[[model.level, 0, 0, 0, 0]]
        return mean, np.sqrt(np.concatenate(priors)[:5, None] - (white**2).sum(axis=0))

    def sd_of_change(self, x, y, earlier, later):
        """That of the value's difference between two times, at m places."""
        model, distances = self.model, cdist(self.model.positions(x, y), self.sites)
        before, after = (model.between(distances, t - self.times) for t in (earlier, later))
        prior = 2 * (model.between(0, 0) - model.between(0, later - earlier))
        return np.sqrt(prior - (self._whitened(after - before) ** 2).sum(axis=0))

    def _whitened(self, rows):
        return linalg.solve_triangular(self.factor, rows.T, lower=True)


def errors(truth, post, x, y, times):
    """The mean's errors (quantities, n) in exact sds, and the sds' ratios, on a grid at times."""
    grid = kriged.grid(x, y, truth.model.globe)
    found = post.womble.moments(grid, quantities=QUANTITIES, times=times, mask=None).to_numpy()
    places = np.reshape(np.meshgrid(x, y), (2, -1))
    mean, sd = np.concatenate([truth.moments(*places, time) for time in times], axis=-1)
    found = found.reshape(2, len(QUANTITIES), -1)
    return (found[0] - mean) / sd, found[1] / sd


def clouds(shape, cover, size, seed=0):
    """True under clouds about `size` cells across, which differ from step to step."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    smooth = ndimage.gaussian_filter(noise, (0, size / 3, size / 3))
    return smooth < np.quantile(smooth, cover)


def stack(model, x, y, times, cover=0.0, size=12):
    """Rasters that are simulated from the model, with that share under cloud."""
    times = np.asarray(times, float)
    z = model.simulate(x, y[:, None], times[:, None, None])
    z[clouds(z.shape, cover, size)] = np.nan
    return (
        kriged.grid(x, y, model.globe).assign(z=(("time", "y", "x"), z)).assign_coords(time=times)
    )


def stations(model, x, y, times, missing=0.1):
    times = np.asarray(times, float)
    z = model.simulate(x, y, times[:, None])
    z[np.random.default_rng(1).random(z.shape) < missing] = np.nan
    coords = {"x": ("point", x), "y": ("point", y), "time": times}
    ds = xr.Dataset({"z": (("time", "point"), z)}, coords)
    return ds.rio.write_crs(4326) if model.globe else ds


def table(model, x, y, times):
    """Points that each have their own time."""
    columns = {"z": ("point", model.simulate(x, y, times)), "time": ("point", times)}
    ds = xr.Dataset(columns, {"x": ("point", x), "y": ("point", y)})
    return ds.rio.write_crs(4326) if model.globe else ds


def pattern(x, y, t):
    """The value and the true dx, dy, dt, dxt and dyt of a test surface on the unit square."""
    k, w = 3 * np.pi, np.pi / 7
    x, y, t = np.broadcast_arrays(x, y, t)
    return 10 * np.array(
        [
            np.sin(k * x) + np.cos(k * y) * np.cos(w * t),
            k * np.cos(k * x),
            -k * np.sin(k * y) * np.cos(w * t),
            -w * np.cos(k * y) * np.sin(w * t),
            0 * x,
            k * w * np.sin(k * y) * np.sin(w * t),
        ]
    )


def front(speed, warming=0.0, shape=(40, 60), days=7, cover=0.2):
    """Daily rasters of 1 km cells, with a front of 2 K that moves east at so many km a day."""
    x, y = 500_000 + 1000.0 * np.arange(shape[1]), 4_000_000 + 1000.0 * np.arange(shape[0])
    day = np.arange(days)[:, None, None]
    east = np.arange(shape[1]) - shape[1] / 2 - speed * (day - days // 2)
    z = 15 + np.tanh(east / 4) + warming * day + np.zeros(shape)
    z += 0.03 * np.random.default_rng(0).standard_normal(z.shape)
    z[clouds(z.shape, cover, 10)] = np.nan
    dates = np.datetime64("2024-03-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    ds = xr.Dataset({"z": (("time", "y", "x"), z, {"units": "K"})}, {"time": dates, "y": y, "x": x})
    return ds.rio.write_crs(32630)


#: The Alboran Sea's own parameters, rounded, per cell and per day.
SEA = Model([1.2, 0.077, 0.017], [0.025, 0.21, 1.05], 1e-3, psi=[0.21, 1.3, 4.2])
#: One component that changes slowly, under heavy noise; and one with almost none.
SLOW = Model([1.0], [0.15], 0.3, psi=[0.06])
CLEAN = Model([1.0], [0.12], 1e-4, psi=[0.4])
