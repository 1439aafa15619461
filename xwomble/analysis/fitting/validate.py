"""How well a posterior predicts observations that are held out."""

import math

import numpy as np
import xarray as xr
from scipy import special

from xwomble.analysis.common.arguments import check_probability
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.solvers.choose import slices_of
from xwomble.gp.counts.pseudo_observations import Pseudo
from xwomble.gp.statistics.holdout_scores import count_scores, crps, leave_one_out

_NEIGHBOURHOODS = 480  # over all the slices that are scored
_SLICES = 8  # the most that are scored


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
        for data, held in one.neighbourhoods(_NEIGHBOURHOODS // len(each)):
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
