"""From observations to a posterior."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import dask
import dask.system
import numpy as np
import xarray as xr

from xwomble.analysis.common.arguments import check_integer
from xwomble.analysis.common.progress import counter, dask_progress
from xwomble.analysis.fitting.assumptions import Assumptions
from xwomble.analysis.fitting.counts import APPROXIMATION, CountFit, with_default_nugget
from xwomble.analysis.fitting.kernel_options import Structure
from xwomble.analysis.fitting.normal_fit import NormalFit
from xwomble.analysis.fitting.prepare import Setup, check_identified, set_up
from xwomble.analysis.fitting.priors import fixed_names, parse_priors
from xwomble.analysis.fitting.sizes import MAX_DRAWS
from xwomble.analysis.observations.families import Response
from xwomble.analysis.posterior.diagnostics import warn_unless_converged
from xwomble.gp.likelihood.gaussian import Coefficients
from xwomble.gp.numerics import streams
from xwomble.gp.numerics.linalg import serial_blas
from xwomble.gp.sampling.model import Mapper, Priors

_FORGETFUL = 300  # psi times a step; far less already leaves no correlation


def fit(
    ds: xr.Dataset,
    variable: Hashable | None = None,
    *,
    covariates: Sequence[Hashable] = (),
    trend: str = "constant",
    kernel: str = "matern52",
    components: int | str = "auto",
    anisotropy: bool | str | tuple[float, float] = "auto",
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    exposure: Any = None,
    error: str | float | xr.DataArray | None = None,
    noise: Literal["gaussian", "robust"] = "gaussian",
    roughness: Literal["auto", "constant", "local"] = "auto",
    time: str | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 400,
    chains: int = 4,
    solver: str = "auto",
    metric: str = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a Gaussian process, ``y = trend + covariates @ beta + Z + noise``.

    For counts, that sum is the link of the rate or the proportion, and the noise is overdispersion.

    Parameters
    ----------
    variable : str, optional
        The variable to fit; needed if there are several. A DataArray needs none.
    covariates : sequence of str or xarray.DataArray
        Variables with a linear effect. Text and categories become dummies, named like
        ``soil[2]``, against their first level. Surfaces leave these effects out. A raster is
        interpolated at the observations, as by `xwomble.sample`.
    trend : {"constant", "linear", "quadratic"}
        A polynomial about the centre of the data. Surfaces include it.
    kernel : {"matern52", "matern32", "gaussian", "matern"}
        A Matérn's argument is ``sqrt(2 nu) phi r``; the Gaussian is ``exp(-phi**2 r**2)``.
        ``"matern"`` takes any smoothness above 1 from ``priors["nu"]``. Curvature exists only
        where ``nu`` is above 2.
    components : "auto", 1, 2, 3, or in time 4
        Nested scales, numbered from the broadest. ``"auto"`` is one up to 2,000 observations in a
        slice or when `priors` names ``phi``, and otherwise chooses by BIC.
    anisotropy : "auto", bool or (angle, ratio)
        Whether ranges are longer along one axis, shared by the components. A pair fixes the axis,
        in degrees clockwise from north, and the longest range over the shortest. ``"auto"`` is
        as for `components`, but is isotropic for points on parallel survey lines.
    family : {"gaussian", "poisson", "binomial"}
        The distribution of an observation. Counts must be whole and not negative.
    link : str, optional
        ``"logit"``, the default, or ``"probit"`` for the binomial family. The Poisson's is
        ``"log"``, and the Gaussian's ``"identity"``.
    trials, exposure : str, number or DataArray, optional
        The binomial's number of trials, and what the Poisson's rate is multiplied by, such as an
        area; 1 by default. Where they are zero, nothing is observed.
    error : str, number or DataArray, optional
        Each observation's known sd, in the data's units. Its noise variance is then
        ``error**2 + tau2``. Observations whose error is missing are dropped with a warning.
    noise : {"gaussian", "robust"}
        ``"robust"`` allows for heavy tails: spikes, and stray values at the edges of clouds, are
        found and left out, while scarps and fronts are kept. See `outliers`.
    roughness : {"auto", "constant", "local"}
        Whether the field's variance changes over the scene, so that intervals are narrow on smooth
        ground and wide on rough ground. ``"local"`` takes the local solver. ``"auto"`` is constant
        up to 2,000 observations in a slice or when `priors` names ``sigma2`` or ``phi``, and
        otherwise local where the data call for it; ``attrs["roughness"]`` says which.
    time : str, optional
        The dimension, or for points the column, along which the field is correlated. It may hold
        dates, durations or numbers, at any steps. Each component's correlation is multiplied by
        ``(1 + a) exp(-a)``, with ``a = sqrt(3) psi |dt|``. All the times are then one slice, with
        one ``beta``. Without it, times are independent slices. It is not for counts.
    priors : dict, optional
        For ``"sigma2"``, ``"phi"``, ``"psi"``, ``"tau2"``, ``"nu"`` or ``"beta"``: a frozen
        ``scipy.stats`` distribution, or a number that fixes the parameter. ``phi`` is per metre
        if there is a CRS, and ``psi`` per second for dates. The first three also take a list with
        an entry for each component; ``"beta"`` one for each term, in order or by name in a dict or
        a Series, or a multivariate normal. The defaults follow the data's scale, and are flat for
        beta. For counts, ``{"tau2": 0}`` rules overdispersion out, and is the default where every
        observation is of one trial.
    draws : int
        The number of draws kept, over all chains.
    chains : int
        The number of chains.
    solver : {"auto", "exact", "local"}
        ``"auto"`` is exact up to 2,000 observations in a slice. The local solver takes any number:
        it fits a sample of about 10,000, and predicts from all. For counts the exact solver samples
        the true posterior, and the local one an approximation, named in ``attrs["approximation"]``.
    metric : {"auto", "planar", "geodesic"}
        Geodesic derivatives are per metre along true east and north; ``"auto"`` takes them for
        lon/lat. Planar ones follow the coordinates, and on lon/lat are per degree.
    seed : int, optional
        Makes the fit and every draw repeatable. By default one is picked and recorded.
    progress : bool, optional
        Whether a long fit shows a bar. By default it does at a terminal or in a notebook.

    Returns
    -------
    xarray.Dataset
        ``sigma2``, ``phi`` and ``tau2`` on ``draw``, ``beta`` on ``(draw, term)``, a ``chain``
        coordinate, and the observations as ``observed``, lazy if a large raster was. Several
        components add the dimension ``component``; anisotropy adds ``anisotropy_angle`` and
        ``anisotropy_ratio``. Other dimensions of the data are slices, each with its own ``beta``.
        Counts add their ``trials`` or ``exposure`` and, on the link scale, either draws of the
        ``linear_predictor`` or the local solver's ``pseudo_observed`` and ``pseudo_variance``.
        Known errors, robust noise and local roughness add ``error``, ``outlier_probability`` and
        ``roughness``, in the observations' shape. A fit in time adds ``psi``, shaped like ``phi``.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree, or hold too few effective draws.
    UserWarning
        If a fit with Gaussian noise meets gross outliers.
    """
    in_time = time is not None
    structure = Structure.of(components, anisotropy, priors, in_time)
    response = Response.of(family, link, trials, exposure)
    assumed = Assumptions.of(error, noise, roughness, priors)
    if response.is_counted:
        assumed.refuse_with(f"family={family!r}", "since counts bring their own noise")
    if in_time and not isinstance(time, str):
        raise TypeError(
            f"time must be the name of a dimension or a column, not {type(time).__name__}"
        )
    if in_time and response.is_counted:
        raise ValueError(
            f"time is not supported with family={family!r}; leave it out, and the times are "
            "fitted as independent slices"
        )
    draws = check_integer("draws", draws, 1, MAX_DRAWS)
    chains = min(check_integer("chains", chains, 1, 1000), draws)
    solver = assumed.solver(solver)
    with dask_progress(progress, "reading"):
        setup = set_up(
            ds, variable, covariates, trend, kernel, solver, metric, seed, response, error, time
        )
    structure = structure.for_data(setup)

    def priors_of(parts: int, anisotropic: bool) -> Priors:
        elongation = None if anisotropic else structure.elongation
        return with_default_nugget(
            parse_priors(priors, kernel, setup.terms, parts, elongation, in_time), setup
        )

    first = priors_of(structure.components or 1, False)
    check_identified(setup, first)
    _warn_if_forgetful(setup, first)
    beta_prior = first.beta if isinstance(first.beta, Coefficients) else None
    if (
        setup.slice_count > 1
        and isinstance(first.beta, list)
        and not all(isinstance(b, float) for b in first.beta)
    ):
        raise ValueError(
            "with several slices, the prior of beta must be normal, fixed, or left flat"
        )

    length = math.ceil(draws / chains)
    # Where the draws do not divide evenly, the last chains are one shorter.
    kept = np.arange(length) * chains + np.arange(chains)[:, None] < draws
    rows = np.flatnonzero(kept)
    rng = np.random.default_rng(streams.key(setup.settings.seed, setup.settings.variable))
    with serial_blas(), counter(progress, " evaluations") as bar, _mapper(setup, bar) as mapper:

        def stage(name: str, total: int | None) -> None:
            bar.set_description(name, refresh=False)
            bar.total = None if total is None else bar.n + total

        if response.is_counted:
            counts = CountFit(setup, mapper, stage)
            counts.check_bounded(first)
            _warn_if_slow(setup)
            model, sampled = counts.draw(structure, priors_of, (chains, length), rng)
            sample, at_observations = sampled[rows], counts.variables(rows)
            settings = setup.settings
        else:
            normal = NormalFit(setup, assumed, structure, priors_of, mapper, stage)
            if normal.has_unknowns:
                _warn_if_slow(setup)
            model, sampled = normal.draw((chains, length), rng)
            sample, setup = sampled[rows], normal.setup
            settings, at_observations = normal.departures(sample)

    settings = replace(
        settings.with_beta_prior(beta_prior),
        fixed=tuple(fixed_names(model.priors, setup.terms)),
        likelihood_size=model.likelihood.size,
        approximation=APPROXIMATION if "pseudo_observed" in at_observations else None,
    )
    post = setup.posterior(sample, np.nonzero(kept)[0], at_observations, settings)
    if model.unknowns or "linear_predictor" in post:
        warn_unless_converged(post)
    return post


def _warn_if_forgetful(setup: Setup, priors: Priors) -> None:
    """A psi that was meant per day, on dates, would silently leave the days independent."""
    given = [p if isinstance(p, float) else p.median() for p in priors.psi if p is not None]
    step, unit = setup.settings.time_axis_step, setup.settings.time_axis_unit
    if given and step and min(given) * step > _FORGETFUL:
        warnings.warn(
            f"psi is per {unit}, so {min(given):g} leaves nothing of the surface by the next time, "
            f"{step:g} {unit} later; for dates, divide a psi per day by 86,400",
            stacklevel=4,
        )


def _warn_if_slow(setup: Setup) -> None:
    if warning := setup.solver.slowness(setup.most):
        warnings.warn(warning, stacklevel=4)


@contextmanager
def _mapper(setup: Setup, bar: Any) -> Iterator[Mapper]:
    """A `map` that counts on the bar, over as many threads as Dask would use."""
    n = setup.solver.matrix_side(setup.most)
    threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    # Small factorisations are quicker than handing them over; large ones must fit in memory.
    threads = 1 if serial or n < 250 else max(1, min(threads, 2**28 // n**2))
    with ThreadPoolExecutor(threads) as pool:

        def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
            for result in (pool.map if threads > 1 else map)(function, items):
                bar.update()
                yield result

        try:
            yield mapper
        finally:
            pool.shutdown(cancel_futures=True)
