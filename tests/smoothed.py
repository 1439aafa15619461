"""The posterior of a smoothed surface by dense algebra, with no code of xwomble's.

The smoothing is a plain sum over a fine lattice about each target, in steps along the ground.
"""

import numpy as np
import pyproj
from scipy import linalg, signal
from scipy.spatial.distance import cdist

DERIVATIVES = ["value", "dx", "dy", "dxx", "dxy", "dyy"]
_REACH = 5.5  # sds


def filters(length, step):
    """Offsets (2, n, n) east and north, and the weights (6, n, n) of each smoothed derivative."""
    half = int(np.ceil(_REACH * length / step))
    u, v = np.meshgrid(*[np.arange(-half, half + 1) * step / length] * 2)
    bell = np.exp(-(u * u + v * v) / 2)
    hermite = np.array([u**0, u, v, u * u - 1, u * v, v * v - 1])
    weights = hermite * bell / bell.sum()
    weights[3::2] -= weights[3::2].sum(axis=(1, 2), keepdims=True) * weights[0]
    scales = length ** np.array([0.0, 1, 1, 2, 2, 2])[:, None, None]
    return length * np.array([u, v]), weights / scales


def moved(x, y, offsets, globe):
    """The coordinates at these offsets from one place."""
    if not globe:
        return x + offsets[0], y + offsets[1]
    bearing, distance = np.degrees(np.arctan2(*offsets)), np.hypot(*offsets)
    return pyproj.Geod(ellps="WGS84").fwd(x + 0 * bearing, y + 0 * bearing, bearing, distance)[:2]


def filtered_draws(post, targets, length, step, globe=False):
    """Each unsmoothed draw, filtered about `targets` (m, 2); shape (draws, 6, m)."""
    offsets, weights = filters(length, step)
    points = np.hstack([np.reshape(moved(*t, offsets, globe), (2, -1)) for t in targets]).T
    values = post.womble.at(points, quantities=["value"]).to_numpy()
    values = values.reshape(len(values), len(targets), -1)
    return np.einsum("dmn,qn->dqm", values, weights.reshape(6, -1))


def posterior(model, x, y, z, targets, length, step, variances=0.0):
    """The mean and the sd (6, m) of the smoothed derivatives, under a `kriged.Model`."""
    kept = ~np.isnan(np.ravel(z))
    sites, values = model.positions(x, y)[kept], np.ravel(z)[kept] - model.level
    covariance = model.at(cdist(sites, sites))
    covariance[np.diag_indices(len(sites))] += model.tau2 + variances
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True)
    offsets, weights = filters(length, step)
    lags = np.reshape(
        np.meshgrid(*[np.arange(1 - offsets.shape[1], offsets.shape[1]) * step] * 2), (2, -1)
    )
    distances = np.hypot(*lags) if model.globe else np.hypot(*model.positions(*lags).T)
    prior = [signal.fftconvolve(w, w[::-1, ::-1]).ravel() @ model.at(distances) for w in weights]
    cross = []
    for target in targets:
        nodes = model.positions(*moved(*target, offsets, model.globe))
        cross.append(weights.reshape(6, -1) @ model.at(cdist(nodes, sites)))
    white = linalg.solve_triangular(factor, np.vstack([values, *cross]).T, lower=True)
    mean = (white[:, 0] @ white[:, 1:]).reshape(-1, 6).T + model.level * np.eye(6, 1)
    return mean, np.sqrt(np.c_[prior] - np.square(white[:, 1:]).sum(axis=0).reshape(-1, 6).T)


def raster_posterior(model, z, cells, lengths, variances=0.0):
    """`posterior` for each of the `lengths`, on a planar raster of unit cells whose y rises.

    The targets are `cells` (m, 2), as x and y. Filtering the kernel once serves them all.
    """
    y, x = np.nonzero(~np.isnan(z))
    sites, fine = model.positions(x, y), 4
    covariance = model.at(cdist(sites, sites))
    covariance[np.diag_indices(len(sites))] += model.tau2 + variances
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True)
    values = linalg.solve_triangular(factor, z[y, x] - model.level, lower=True)
    for length in lengths:
        weights = filters(length, 1 / fine)[1]
        half = weights.shape[1] // 2
        middle = max(fine * max(z.shape), half)
        lags = np.arange(-middle - half, middle + half + 1) / fine
        kernel = model.at(np.hypot(*model.positions(lags, lags[:, None]).T)).reshape(lags.size, -1)
        smoothed = np.array([signal.fftconvolve(kernel, w[::-1, ::-1], "valid") for w in weights])
        own = slice(middle - half, middle + half + 1)
        prior = (smoothed[:, own, own] * weights[:, ::-1, ::-1]).sum(axis=(1, 2))
        across, down = middle + fine * (cells.T[..., None].astype(int) - np.array([x, y])[:, None])
        white = linalg.solve_triangular(
            factor, smoothed[:, down, across].reshape(-1, x.size).T, lower=True
        )
        mean = (values @ white).reshape(6, -1) + model.level * np.eye(6, 1)
        yield mean, np.sqrt(prior[:, None] - np.square(white).sum(axis=0).reshape(6, -1))
