"""Rasters and points whose roughness, spikes and scarps are known."""

import numpy as np

from tests.samples import EAST, NORTH, UTM, points, raster, simulated

#: The sd of the fine relief in the east of `plain_and_hills`, over that in the west.
CONTRAST = 8
FIXED = {"sigma2": [4.0, 0.3], "phi": [0.004, 0.05]}


def plain_and_hills(shape=(64, 80), noise=0.0, seed=0):
    """Broad relief everywhere, and fine relief that is rougher in the east. Cells are 10 m."""
    broad = simulated(shape, [4.0], [0.004], noise**2, seed=seed)
    fine = simulated(shape, [1.0], [0.05], 0, seed=seed + 100)["z"]
    eastward = 1 / (1 + np.exp(-(broad["x"] - broad["x"].mean()) / 25))
    return broad.assign(z=broad["z"] + fine * (1 + (CONTRAST - 1) * eastward) / CONTRAST)


def as_points(ds, jitter=0.0):
    """A raster's cells as points, each moved by up to that many metres."""
    table = ds["z"].to_dataframe().reset_index().dropna()
    x, y = table[["x", "y"]].T.to_numpy() + np.random.default_rng(0).uniform(
        -jitter, jitter, (2, len(table))
    )
    return points(x, y, table["z"].to_numpy(), UTM)


def spiked(ds, size, share=0.02, seed=0):
    """The data with spikes of up to twice that size, and where they are."""
    rng, shape = np.random.default_rng(seed), ds["z"].shape
    is_spike = rng.random(shape) < share
    spikes = is_spike * size * rng.choice([-1, 1], shape) * (1 + rng.random(shape))
    return ds.assign(z=ds["z"] + spikes), is_spike


def waves(x, y):
    return 3 * np.sin(x / 70) * np.cos(y / 90)


def noisy(formula, shape, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    return raster(lambda x, y: formula(x, y) + rng.normal(0, noise, x.shape), shape)


def gradient_error(post, shape):
    """The rms error of the posterior mean's gradient, for data made from `waves`."""
    grid = raster(waves, shape)
    x, y = grid["x"] - EAST, grid["y"] - NORTH
    found = post.womble.moments(grid, quantities=["dx", "dy"]).sel(statistic="mean")
    dx, dy = 3 / 70 * np.cos(x / 70) * np.cos(y / 90), -3 / 90 * np.sin(x / 70) * np.sin(y / 90)
    return float(np.sqrt(((found[0] - dx) ** 2 + (found[1] - dy) ** 2).mean()))
