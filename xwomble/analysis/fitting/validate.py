"""How well a posterior predicts observations that are held out."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial import KDTree

from xwomble.analysis.common.arguments import check_probability
from xwomble.analysis.fitting.prepare import SMALL
from xwomble.analysis.observations.stored_points import as_data
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.posterior.fields import Slice, slices_of
from xwomble.gp.counts.pseudo_observations import Pseudo
from xwomble.gp.likelihood.gaussian import Data
from xwomble.gp.likelihood.subsample import sample_cells
from xwomble.gp.numerics import streams
from xwomble.gp.numerics.jit import Array
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.raster import Raster
from xwomble.gp.statistics.holdout_scores import count_scores, crps, leave_one_out

_PATCHES, _REACH, _HELD, _SLICES = 480, 6, 9, 8


def validate(post: xr.Dataset, level: float = 0.95) -> xr.Dataset:
    """Score predictions of held-out observations, overall and by local roughness.

    Each observation is predicted from the others at the central parameters, which are not fitted
    again. Of more than 2,000, some 4,000 are held out in turn, each with its 168 neighbours. If
    coverage falls from the smoothest quartile to the roughest, one stationary model does not suit
    the scene: intervals are too wide in some places and too narrow in others.

    Counts are scored as counts, by 400 simulations of each, and ties with an interval's limit are
    broken at random.

    Parameters
    ----------
    level : float
        The probability within the intervals whose coverage is measured.

    Returns
    -------
    xarray.Dataset
        ``rmse``, ``crps`` and the median ``roughness``, in the data's units, ``coverage`` and
        ``count``, on ``quartile``: ``all``, then ``q1`` (smoothest) to ``q4``.
    """
    check_probability("level", level)
    posterior = Posterior.of(post)
    (kernel, tau2), each = posterior.central, slices_of(posterior)
    each, found = each[:: math.ceil(len(each) / _SLICES)], []
    points = None if posterior.link == "identity" else posterior.points
    rng = np.random.default_rng(posterior.settings.seed)
    for one in each:
        beta = np.mean([p.beta for p in one.field.parameters], axis=0)
        for data, held in _patches(posterior, one, _PATCHES // len(each)):
            if points is None:
                residuals = data.values - beta @ data.design
                error, sd, roughness = leave_one_out(kernel, tau2, data.sites, residuals, held)
                found.append(
                    np.array([error, crps(error, sd), special.ndtr(error / sd), roughness])
                )
            else:
                pseudo = Pseudo(data, points.counts(posterior.link, one.index, data), None, False)
                found.append(count_scores(pseudo, kernel, tau2, beta, held, rng))
    error, score, rank, roughness = np.hstack(found)
    if error.size < 4:
        raise ValueError(f"{error.size} observations are too few to sort into quartiles")
    groups = [np.arange(error.size), *np.array_split(np.argsort(roughness), 4)]
    covered = np.abs(2 * rank - 1) <= float(level)
    units = {"units": posterior.units(0)}
    scores = {
        "rmse": ([np.sqrt(np.mean(error[g] ** 2)) for g in groups], units),
        "crps": ([score[g].mean() for g in groups], units),
        "coverage": ([covered[g].mean() for g in groups], {"level": level}),
        "roughness": ([np.median(roughness[g]) for g in groups], units),
        "count": ([g.size for g in groups], {}),
    }
    variables = {name: ("quartile", *entry) for name, entry in scores.items()}
    return xr.Dataset(variables, {"quartile": ["all", "q1", "q2", "q3", "q4"]})


def _patches(posterior: Posterior, one: Slice, count: int) -> Iterator[tuple[Data, Array]]:
    """Neighbourhoods of observations, and the ones in each to hold out."""
    metric, trend = posterior.metric, posterior.settings.trend

    def some(n: int) -> Array:
        return np.argsort(streams.uniform(4, np.arange(n)))[:count]

    if one.raster is None:
        data = as_data(metric, trend, *posterior.points.observations(one.index))
        if data.values.size <= SMALL:
            yield data, np.arange(data.values.size)
            return
        centres = data.sites.T[some(data.values.size)]
        for near in KDTree(data.sites.T).query(centres, (2 * _REACH + 1) ** 2)[1]:
            yield data[near], np.arange(_HELD)
        return
    assert isinstance(one.field, LocalField) and isinstance(one.field.source, Raster)
    raster, overview = one.raster, one.field.source.overview
    sums, factor = (None, 1) if overview is None else (overview.sums, overview.factor)
    middles = np.array(sample_cells(raster.shape, sums, factor, 60_000))
    lags = np.indices((2 * _REACH + 1,) * 2).reshape(2, 1, -1) - _REACH
    lags = lags[..., np.argsort((lags**2).sum(axis=(0, 1)), kind="stable")]
    rows, columns = middles[:, some(middles.shape[1]), None] + lags
    inside = (rows >= 0) & (rows < raster.shape[0]) & (columns >= 0) & (columns < raster.shape[1])
    picked = raster.picked({one.index: (rows[inside], columns[inside])})[one.index]
    channels = np.full((len(picked), *rows.shape), np.nan)
    channels[:, inside] = picked
    for i, present in enumerate(~np.isnan(channels.sum(axis=0))):
        if present[:_HELD].any():
            x, y = raster.x.values[columns[i, present]], raster.y.values[rows[i, present]]
            data = as_data(metric, trend, x, y, channels[:, i, present], np.flatnonzero(present))
            yield data, np.arange(present[:_HELD].sum())
