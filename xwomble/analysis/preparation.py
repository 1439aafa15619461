"""Observations made ready for a model, and the checks that the model can be fitted."""

import secrets
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xwomble.analysis.arguments import check_choice, check_integer
from xwomble.analysis.observations import gather
from xwomble.analysis.posterior import coordinates, flatten, is_posterior, observed_rows
from xwomble.geo.layout import layout_of
from xwomble.geo.metrics import METRICS, metric_for
from xwomble.gp.kernels import KERNELS
from xwomble.gp.likelihood import Data
from xwomble.gp.linalg import triangular_root
from xwomble.gp.metric import Metric, nearest_distances
from xwomble.gp.model import Priors
from xwomble.gp.trend import TRENDS


@dataclass(frozen=True)
class Setup:
    """Checked observations, as a posterior stores them and as plain arrays."""

    stored: xr.Dataset
    data: Data
    terms: list[str]
    metric: Metric
    settings: dict[str, Any]


def set_up(
    ds: xr.Dataset,
    variable: Hashable | None,
    covariates: Sequence[Hashable],
    trend: str,
    kernel: str,
    solver: str,
    metric: str,
    seed: int | None,
) -> Setup:
    """Check the data and the choices that every posterior records."""
    if is_posterior(ds):
        raise ValueError(
            "this Dataset is already a posterior; call surfaces() on it, or fit the data"
        )
    check_choice("trend", trend, TRENDS)
    check_choice("kernel", kernel, KERNELS)
    check_choice("solver", solver, ("auto", "exact"))
    check_choice("metric", metric, METRICS)
    seed = secrets.randbits(31) if seed is None else check_integer("seed", seed, 0, 2**63 - 1)
    stored = gather(ds, variable, [covariates] if isinstance(covariates, str) else list(covariates))
    layout = layout_of(stored)
    planar, unit = metric_for(layout, metric)
    data, terms = flatten(stored, trend, planar)
    if (distinct := np.unique(data.sites, axis=1).shape[1]) < 2:
        raise ValueError(
            f"{stored.attrs['variable']!r} is observed at only {distinct} point; a surface needs "
            "several distinct points"
        )
    if repeated := {term for term in terms if terms.count(term) > 1}:
        raise ValueError(
            f"the term {repeated.pop()!r} appears twice; rename or drop that covariate"
        )
    # Draws must resolve the surface where the data are closest, not only on average.
    spacing = float(np.quantile(nearest_distances(data.sites), 0.1))
    settings = {"kernel": kernel, "trend": trend, "family": "gaussian", "solver": "exact"}
    return Setup(
        stored,
        data,
        terms,
        planar,
        {**settings, "seed": seed, "length_unit": unit, "spacing": spacing},
    )


def check_duplicates(setup: Setup) -> None:
    """Refuse repeated sites, which only a model with noise can hold."""
    _, first, counts = np.unique(setup.data.sites, axis=1, return_index=True, return_counts=True)
    if (counts > 1).any():
        rows = observed_rows(setup.stored)[0][first[counts > 1]]
        repeated = np.reshape(coordinates(layout_of(setup.stored)), (2, -1)).T[rows]
        listed = ", ".join(f"({x:.10g}, {y:.10g})" for x, y in repeated[:5])
        raise ValueError(
            f"tau2 is 0, but {len(repeated)} site(s) have duplicate observations: {listed}; "
            "average the duplicates, or let tau2 be estimated"
        )


def check_identified(setup: Setup, priors: Priors) -> None:
    data, name = setup.data, setup.stored.attrs["variable"]
    check_design(setup)
    flat = np.ptp(data.values) <= 4 * np.spacing(np.abs(data.values).max())
    if flat and None in (*priors.sigma2, priors.tau2):
        raise ValueError(
            f"{name!r} is constant ({data.values[0]:g} everywhere), so its gradient is zero and "
            "there is nothing to fit"
        )
    if priors.tau2 == 0:
        check_duplicates(setup)


def check_design(setup: Setup) -> None:
    """Refuse terms whose coefficients the data cannot tell apart."""
    data = setup.data
    if data.values.size <= len(setup.terms):
        raise ValueError(
            f"{data.values.size} observations are too few for {len(setup.terms)} terms; use a "
            "simpler trend or fewer covariates"
        )
    size = np.linalg.norm(data.design, axis=1)
    r = triangular_root((data.design / np.where(size > 0, size, 1)[:, None]).T)
    for i in np.flatnonzero(np.abs(r.diagonal()) < 1e-9):
        share = np.abs(np.linalg.solve(r[:i, :i], r[:i, i]))
        others = ", ".join(setup.terms[j] for j in np.flatnonzero(share > 1e-6)) or "intercept"
        mend = "use a simpler trend" if i < data.trend_terms else "leave it out"
        raise ValueError(f"the term {setup.terms[i]!r} is collinear with {others}; {mend}")
