"""A bounded sample of many observations that shows both short and long lags.

It is made of small patches: most of neighbouring observations, the rest ever more thinned.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp.numerics import streams
from xwomble.gp.numerics.jit import Array

_SIDE = 6
_UNTHINNED = 0.4  # the share of patches
_MOST_READ = 4_000_000  # cells, in search of a sparse raster's few observations


def sample_points(sites: Array, design: Array, budget: int) -> Array:
    """About `budget` of the sites, as sorted positions."""
    n = sites.shape[1]
    if n <= 1.2 * budget:
        return np.arange(n)
    order = np.argsort(streams.uniform(1, np.arange(n)))
    levels = _levels(budget // _SIDE**2, n)
    centres = sites[:, (streams.uniform(2, np.arange(levels.size)) * n).astype(int)].T
    chosen = []
    for level in np.unique(levels):
        kept = order[: max(n // 4**level, _SIDE**2)]
        tree = KDTree(sites[:, kept].T, balanced_tree=False)
        chosen.append(kept[tree.query(centres[levels == level], _SIDE**2)[1].ravel()])
    # A rare category must be seen, or its coefficient could not be told from the others.
    for row in design[1:, order]:
        chosen += [order[row == end][:8] for end in (row.min(), row.max())]
    return np.unique(np.concatenate(chosen))


def sample_cells(
    shape: tuple[int, int], sums: Array | None, factor: int, budget: int
) -> tuple[Array, Array]:
    """Rows and columns that hold about `budget` observations, given any `Overview.sums`."""
    counts = np.full((1, 1), math.prod(shape)) if sums is None else np.rint(sums[0])
    corners = np.indices(counts.shape).reshape(2, -1) * factor
    sides = np.minimum(
        factor if sums is not None else max(shape), np.array(shape)[:, None] - corners
    )
    counts = counts.ravel()
    if counts.sum() <= 1.2 * budget and sides.prod(axis=0)[counts > 0].sum() <= _MOST_READ:
        patches = [_patch(corners[:, i], sides[:, i], 1) for i in np.flatnonzero(counts)]
    else:
        levels = _levels(budget // _SIDE**2, max(shape) ** 2)
        random = streams.uniform(3, np.arange(3 * levels.size)).reshape(3, -1)
        # Each level's patches are spread evenly over the observations.
        share = np.concatenate(
            [(np.arange(n) + random[0, i]) / max(n, 1) for i, n in enumerate(np.bincount(levels))]
        )
        homes = np.searchsorted(np.cumsum(counts), share * counts.sum())
        if sums is not None:  # where each covariate is most extreme, as for points
            means = np.where(
                counts > 0, sums[7:].reshape(-1, counts.size) / np.maximum(counts, 1), np.nan
            )
            homes[: 2 * len(means)] = [*np.nanargmin(means, axis=1), *np.nanargmax(means, axis=1)]
        else:
            random[1] = share
        patches = []
        for level, home, within in zip(levels, homes, random[1:].T, strict=True):
            side = min(round(_SIDE / math.sqrt(counts[home] / sides[:, home].prod())), 128)
            size = np.array([min(side * side // min(side, shape[1 - i]), shape[i]) for i in (0, 1)])
            stride = np.clip((np.array(shape) - 1) // np.maximum(size - 1, 1), 1, 2**level)
            span = (size - 1) * stride + 1
            first = corners[:, home] + (within * sides[:, home]).astype(int) - span // 2
            patches.append(_patch(np.clip(first, 0, shape - span), size, stride))
    rows, columns = np.hstack(patches)
    return np.divmod(np.unique(rows * shape[1] + columns), shape[1])


def _levels(patches: int, n: int) -> Array:
    """For each patch, how many times the observations are thinned by four."""
    top, fine = max(1, math.floor(math.log(max(n / _SIDE**2, 1), 4))), round(_UNTHINNED * patches)
    # The widest patches overlap, so few of them are needed.
    weights = np.minimum(1, 0.25 * 2.0 ** np.arange(top)[::-1])
    levels = np.searchsorted(
        np.cumsum(weights) / weights.sum(), (np.arange(patches - fine) + 0.5) / (patches - fine)
    )
    return np.concatenate([np.zeros(fine, int), 1 + levels])


def _patch(first: Array, size: Array, stride: Array | int) -> Array:
    return (first + np.indices(tuple(size)).reshape(2, -1).T * stride).T
