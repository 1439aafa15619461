"""Small inputs that several test modules share."""

import os
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

import xwomble as xw

DATA = Path(os.environ.get("XWOMBLE_DATA", Path(__file__).parents[2] / "shared" / "data"))
LINEAR = ["value", "dx", "dy", "dxx", "dxy", "dyy"]
UTM = 32633
EAST, NORTH = 500_000.0, 4_000_000.0


def points(x, y, z, crs=None, **columns):
    return xw.from_dataframe(pd.DataFrame({"x": x, "y": y, "z": z, **columns}), crs=crs)


def scatter(n=60, seed=0, noise=0.1):
    """x, y and z of a smooth surface on the unit square."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, n))
    return x, y, np.sin(5 * x) + np.cos(4 * y) * x + noise * rng.standard_normal(n)


def survey(n=60, seed=0):
    """`scatter` over a square kilometre of UTM, in kelvin."""
    x, y, z = scatter(n, seed)
    ds = points(EAST + 1000 * x, NORTH + 1000 * y, 280 + z, crs=UTM)
    ds["z"].attrs["units"] = "K"
    return ds


def raster(formula, shape=(24, 24), cell=(10.0, 10.0), crs=UTM):
    """A north-up raster of a function of the distances east and north of its corner."""
    width, height = shape[1] * cell[0], shape[0] * cell[1]
    grid = xw.grid((EAST, NORTH, EAST + width, NORTH + height), cell, crs=crs)
    y, x = xr.broadcast(grid["y"] - NORTH, grid["x"] - EAST)
    return grid.assign(z=(("y", "x"), np.asarray(formula(x.to_numpy(), y.to_numpy()))))


def simulated(shape, sigma2, phi, tau2, angle=0.0, ratio=1.0, seed=0):
    """A `raster` from nested Matérn 5/2 components and noise, by circulant embedding."""
    rng = np.random.default_rng(seed)
    sizes = [fft.next_fast_len(min(2 * n + int(1.5 * ratio**0.5 / min(phi)), 1500)) for n in shape]
    south, east = np.meshgrid(*(10 * n * fft.fftfreq(n) for n in sizes), indexing="ij")
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    r = np.hypot((east * sin - south * cos) / ratio**0.5, (east * cos + south * sin) * ratio**0.5)
    a = np.sqrt(5) * np.multiply.outer(r, phi)
    spectrum = fft.fft2((1 + a + a**2 / 3) * np.exp(-a) @ sigma2).real.clip(0)
    field = fft.ifft2(np.sqrt(spectrum) * fft.fft2(rng.standard_normal(sizes))).real
    noise = np.sqrt(tau2) * rng.standard_normal(shape)
    return raster(lambda x, y: field[: shape[0], : shape[1]] + noise, shape)


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield
