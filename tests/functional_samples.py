"""Functions over space, for the tests and the study of functional wombling."""

import numpy as np
import shapely
import xarray as xr
from scipy import special

#: The x and the half length of the two lines in Barratt and Aston's simulation.
LINES = {"left": (0.25, 0.1), "right": (0.75, 0.25)}
CURVES = [shapely.LineString([(x, 0.5 - half), (x, 0.5 + half)]) for x, half in LINES.values()]
TIMES = np.linspace(0, 1, 101)


def at_points(x, y, values, t=None):
    coords = {"x": ("point", x), "y": ("point", y), **({} if t is None else {"t": t})}
    return xr.Dataset({"z": (("point", "t"), values)}, coords)


def jump(x, y, line):
    """From -1 to 1 across one of the lines, and fading away from it."""
    centre, half = LINES[line]
    near = (np.abs(x - centre) < 0.25) & (np.abs(y - 0.5) < half)
    across = np.sign(x - centre) * np.cos(2 * np.pi * (x - centre)) ** 2
    return near * across * np.tanh(5 * np.cos(np.pi * (y - 0.5) / (2 * half)) ** 2)


def simulate(rng, factor=0.0, line="right", kind="mean", sites=100):
    """Barratt and Aston's section 4.1, on orthonormal Legendre polynomials."""
    x, y = rng.random((2, sites))
    step = factor * jump(x, y, line)
    places = np.stack([x, y, step * (kind == "covariance")])
    squared = np.sum((places[:, :, None] - places[:, None]) ** 2, axis=0)
    values = np.zeros((sites, TIMES.size))
    for degree in range(10):
        nugget, sill, reach = rng.uniform([0.05, 0.8, 0.4], [0.15, 1.2, 0.6])
        root = np.linalg.cholesky(nugget * np.eye(sites) + sill * np.exp(-squared / reach**2))
        loading = root @ rng.standard_normal(sites) / (degree + 1) + step * (kind == "mean")
        polynomial = np.sqrt(2 * degree + 1) * special.eval_sh_legendre(degree, TIMES)
        values += np.outer(loading, polynomial)
    return at_points(x, y, values, TIMES)


def smooth_fields(rng, x, y, reach, count):
    """Independent fields (count, ...) of unit variance and correlation exp(-(r / reach)**2)."""
    out = np.zeros((count, *np.broadcast(x, y).shape))
    for field in out:
        waves = np.sqrt(2) / reach * rng.standard_normal((200, 2))
        for (u, v), phase in zip(waves, rng.uniform(0, 2 * np.pi, 200), strict=True):
            field += np.cos(u * x + v * y + phase) / 10
    return out


def rough_noise(rng, factor=0.0, sites=100):
    """One smooth component under noise that is independent at each of 50 times."""
    x, y = rng.random((2, sites))
    t = np.linspace(0, 1, 50)
    loading = smooth_fields(rng, x, y, 0.4, 1)[0] + factor * jump(x, y, "right")
    noise = 0.3 * rng.standard_normal((sites, t.size))
    return at_points(x, y, np.outer(loading, np.sin(np.pi * t)) + noise, t)


def noise_free(rng, sites=150):
    """Three smooth traits, as a simulation model would give them."""
    x, y = rng.random((2, sites))
    return at_points(x, y, smooth_fields(rng, x, y, 0.4, 3).T)


def as_cube(values, cell=1.0):
    """Values (t, y, x) on a grid whose first cell is at the origin."""
    steps, rows, columns = map(np.arange, values.shape)
    return xr.Dataset(
        {"z": (("t", "y", "x"), values)}, {"t": steps, "y": cell * rows, "x": cell * columns}
    )


def first_wave(data):
    """Each English authority's cases up to each day, as a share of its March to June of 2020."""
    cases = xr.load_dataset(data / "covid_england/daily_cases.nc")["cases"]
    total = cases.sel(time=slice("2020-03-01", "2020-06-30")).cumsum("time")
    return (total / total.isel(time=-1, drop=True)).to_dataset(name="share")
