"""Slopes and Laplacians of a thinned and noisy lidar DEM, against the cells that were left out."""

import numpy as np
import pandas as pd
from scipy import ndimage, stats

THINNING = 4
DRAWS = 100
_EDGE = 6  # observed cells that are not scored
_ROUGHNESS_SIDE = 5  # observed cells


def thinned(lidar, noise):
    """Every fourth cell of a north-up DEM of 1 m cells, with noise of that sd."""
    kept = lidar[::THINNING, ::THINNING].astype(float)
    return kept + np.random.default_rng(0).normal(0, noise, kept.shape)


def _measures(cells):
    """At the observed cells, from those (..., y, x) of the odd rows and columns, which none is.

    The first two weigh them as derivatives of a Gaussian of sd 2 m would. The third is the plain
    slope between two cells 6 m apart.
    """
    lags = np.arange(-9, 10, 2.0)
    bell = np.exp(-(lags**2) / 8) / np.exp(-(lags**2) / 8).sum()
    slope, bend = lags * bell / (lags**2 @ bell), (lags**2 - lags**2 @ bell) * bell
    bend *= 2 / (lags**2 @ bend)

    def weighed(down, across):
        rows = ndimage.correlate1d(cells, down, -2)[..., ::2, :]
        return ndimage.correlate1d(rows, across, -1)[..., ::2]

    return {
        "dx": weighed(bell, slope),
        "laplacian": weighed(bell, bend) + weighed(bend, bell),
        "slope over 6 m": weighed(1.0 * (lags == 1), np.sign(lags) * (np.abs(lags) == 3) / 6),
    }


def study(lidar, post):
    """Coverage of 95% intervals, and the error of dx over Horn's, by quarter of roughness."""
    unobserved, inner = lidar[1::2, 1::2], np.s_[..., _EDGE:-_EDGE, _EDGE:-_EDGE]
    some = post.isel(draw=slice(None, None, post.sizes["draw"] // DRAWS))
    values = some.womble.surfaces(unobserved, quantities="value", dtype="float64")[:, 0]
    mean = post.womble.moments(unobserved, quantities="value")[0, 0]
    drawn, centres, truths = (
        _measures(one.to_numpy().astype(float)) for one in (values, mean, unobserved)
    )
    roughness = ndimage.uniform_filter(truths["laplacian"] ** 2, _ROUGHNESS_SIDE)[inner].ravel()
    order = np.argsort(roughness)
    groups = dict(
        zip(("all", "q1", "q2", "q3", "q4"), (order, *np.array_split(order, 4)), strict=True)
    )

    def means(values):
        return {name: values[inner].ravel()[cells].mean() for name, cells in groups.items()}

    table = {}
    for name, truth in truths.items():
        sd = np.sqrt(np.mean((drawn[name] - centres[name]) ** 2, axis=0))
        table[f"coverage of {name}"] = means(
            np.abs(centres[name] - truth) < stats.t(DRAWS).ppf(0.975) * sd
        )
    horn = ndimage.sobel(post["observed"].to_numpy(), axis=1) / (8 * THINNING)
    ours, theirs = (pd.Series(means((dx - truths["dx"]) ** 2)) for dx in (centres["dx"], horn))
    return pd.DataFrame(table).assign(**{"error of dx over Horn's": np.sqrt(ours / theirs)}).T
