"""Convergence diagnostics of a posterior's chains."""

import warnings

import numpy as np
import xarray as xr

from xwomble.analysis.posterior import Posterior
from xwomble.gp import convergence
from xwomble.gp.compiled import Array

_MAX_RHAT = 1.05
_MIN_ESS = 50


class ConvergenceWarning(UserWarning):
    """The chains disagree, or hold too few effective draws to be trusted."""


def diagnostics(post: xr.Dataset) -> xr.Dataset:
    """Rank-normalised split R-hat and effective sample sizes.

    Returns
    -------
    xarray.Dataset
        ``rhat``, ``ess_bulk`` and ``ess_tail`` on ``parameter``, whose labels are like ``phi``
        and ``beta[intercept]``. Fixed parameters are left out. Chains of fewer than four draws
        give NaN.
    """
    series = parameter_chains(post)
    measures = {
        "rhat": convergence.rhat,
        "ess_bulk": convergence.ess_bulk,
        "ess_tail": convergence.ess_tail,
    }
    return xr.Dataset(
        {name: ("parameter", [f(c) for c in series.values()]) for name, f in measures.items()},
        {"parameter": np.array(list(series), dtype=str)},
    )


def to_arviz(post: xr.Dataset) -> xr.DataTree:
    """The parameter draws in ArviZ's layout.

    Returns
    -------
    xarray.DataTree
        The groups ``posterior``, on ``(chain, draw)``, and ``observed_data``. Chains are cut to
        the length of the shortest.
    """
    observed = post["observed"].rename(post.attrs.get("variable", "observed").replace("/", "_"))
    groups = {
        "posterior": _by_chain(post),
        "observed_data": observed.reset_coords(drop=True).to_dataset(),
    }
    return xr.DataTree.from_dict(groups)


def parameter_chains(post: xr.Dataset) -> dict[str, Array]:
    """Each scalar parameter that is not fixed, as a (chain, draw) array."""
    series = {}
    for name, array in _by_chain(post).items():
        if array.ndim == 2:
            series[str(name)] = array.to_numpy()
        else:
            for i, label in enumerate(array[array.dims[2]].to_numpy()):
                series[f"{name}[{label}]"] = array.to_numpy()[..., i]
    fixed = str(post.attrs.get("fixed", "")).split("\n")
    return {name: chains for name, chains in series.items() if name not in fixed}


def warn_unless_converged(post: xr.Dataset) -> None:
    table = diagnostics(post)
    rhat, ess = table["rhat"].fillna(np.inf), table["ess_bulk"].fillna(0)
    if rhat.max() <= _MAX_RHAT and ess.min() >= _MIN_ESS:
        return
    worst = table.isel(
        parameter=np.argmax(rhat.data) if rhat.max() > _MAX_RHAT else np.argmin(ess.data)
    )
    warnings.warn(
        f"the chains have not converged, or are too short to tell: {worst['parameter'].item()} has "
        f"R-hat {worst['rhat'].item():.3f} and {worst['ess_bulk'].item():.0f} effective draws "
        f"(wanted: at most {_MAX_RHAT} and at least {_MIN_ESS}); ask for more draws, and see "
        "post.womble.diagnostics()",
        ConvergenceWarning,
        stacklevel=4,
    )


def _by_chain(post: xr.Dataset) -> xr.Dataset:
    posterior = Posterior.of(post)
    chain = posterior.draw_coords()["chain"].to_numpy()
    labels, counts = np.unique(chain, return_counts=True)
    rows = np.array([np.flatnonzero(chain == label)[: counts.min()] for label in labels])
    out = xr.Dataset(coords={"chain": labels, "draw": np.arange(counts.min())})
    for name, array in posterior.ds.data_vars.items():
        if "draw" in array.dims and name != "latent":
            array = array.transpose("draw", ...)
            out[name] = ("chain", *array.dims), array.to_numpy()[rows], array.attrs
            out.coords.update({dim: array[dim].to_numpy() for dim in array.dims[1:]})
    return out
