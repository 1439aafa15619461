"""From observations to a posterior."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.system
import numpy as np
import xarray as xr

from xwomble.analysis.arguments import check_choice, check_integer
from xwomble.analysis.diagnostics import warn_unless_converged
from xwomble.analysis.posterior import assemble
from xwomble.analysis.preparation import check_identified, set_up
from xwomble.analysis.priors import fixed_names, parse_priors
from xwomble.analysis.progress import counter
from xwomble.gp import streams
from xwomble.gp.likelihood import Coefficients, Data, dense
from xwomble.gp.linalg import serial_blas
from xwomble.gp.model import Likelihood, Mapper, Model, Sample
from xwomble.gp.priors import Scales

MAX_DRAWS = 1_000_000
_COMFORTABLE = 2_500  # observations; beyond this an exact fit takes minutes


def fit(
    ds: xr.Dataset,
    variable: Hashable | None = None,
    *,
    covariates: Sequence[Hashable] = (),
    trend: str = "constant",
    kernel: str = "matern52",
    components: int | str = "auto",
    anisotropy: bool | str = "auto",
    family: str = "gaussian",
    link: str | None = None,
    trials: Any = None,
    exposure: Any = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 400,
    chains: int = 4,
    solver: str = "auto",
    metric: str = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a Gaussian process, ``y = trend + covariates @ beta + Z + noise``.

    Parameters
    ----------
    variable : str, optional
        The variable to fit; needed if there are several. A DataArray needs none.
    covariates : sequence of str
        Variables with a linear effect. Text and categories become dummies, named like
        ``soil[2]``, against their first level. Surfaces leave these effects out.
    trend : {"constant", "linear", "quadratic"}
        A polynomial about the centre of the data. Surfaces include it.
    kernel : {"matern52", "matern32", "gaussian", "matern"}
        A Matérn's argument is ``sqrt(2 nu) phi r``; the Gaussian is ``exp(-phi**2 r**2)``.
        ``"matern"`` takes any smoothness above 1 from ``priors["nu"]``. Curvature exists only
        where ``nu`` is above 2.
    components, anisotropy
        The kernel is one isotropic component, which ``"auto"`` chooses.
    family, link, trials, exposure
        The noise is Gaussian, with the identity link.
    priors : dict, optional
        For ``"sigma2"``, ``"phi"``, ``"tau2"``, ``"nu"`` or ``"beta"``: a frozen
        ``scipy.stats`` distribution, or a number that fixes the parameter. ``phi`` is per metre
        if there is a CRS. ``"beta"`` also takes a list with an entry for each term, or a
        multivariate normal. The defaults follow the data's scale, and are flat for beta.
    draws : int
        The number of draws kept, over all chains.
    chains : int
        The number of chains.
    solver : {"auto", "exact"}
        The exact solver suits up to about 2,000 observations, and takes up to 10,000.
    metric : {"auto", "planar"}
        Lon/lat data are refused unless ``"planar"`` asks for derivatives per degree.
    seed : int, optional
        Makes the fit and every draw repeatable. By default one is picked and recorded.
    progress : bool, optional
        Whether a long fit shows a bar. By default it does at a terminal or in a notebook.

    Returns
    -------
    xarray.Dataset
        ``sigma2``, ``phi`` and ``tau2`` on ``draw``, ``beta`` on ``(draw, term)``, a ``chain``
        coordinate, and the observations as ``observed``.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree, or hold too few effective draws.
    """
    check_choice("components", components, ("auto", 1))
    check_choice("anisotropy", anisotropy, ("auto", False, None))
    check_choice("family", family, ("gaussian",))
    check_choice("link", link, (None, "identity"))
    if trials is not None or exposure is not None:
        raise ValueError("trials and exposure do not apply to the Gaussian family; leave them out")
    draws = check_integer("draws", draws, 1, MAX_DRAWS)
    chains = min(check_integer("chains", chains, 1, 1000), draws)
    setup = set_up(ds, variable, covariates, trend, kernel, solver, metric, seed)
    data, parsed = setup.data, parse_priors(priors, kernel, setup.terms)
    check_identified(setup, parsed)

    length = math.ceil(draws / chains)
    rng = np.random.default_rng(streams.key(setup.settings["seed"], setup.stored.attrs["variable"]))
    with serial_blas(), counter(progress, " evaluations") as bar, _mapper(data, bar) as mapper:

        def stage(name: str, total: int | None) -> None:
            bar.set_description(name, refresh=False)
            bar.total = None if total is None else bar.n + total

        model = Model(Likelihood(data, Scales.of(data), partial(dense, data.sites)), parsed, mapper)
        if model.unknowns and data.values.size > _COMFORTABLE:
            warnings.warn(
                f"an exact fit of {data.values.size:,} observations takes about "
                f"{(data.values.size / 2000) ** 3:.0f} times as long as one of 2,000; to be quick, "
                "thin the data or fix the parameters through priors",
                stacklevel=3,
            )
        sampled = model.draw(chains, length, rng, stage)

    # Where the draws do not divide evenly, the last chains are one shorter.
    kept = np.arange(length) * chains + np.arange(chains)[:, None] < draws
    rows = np.flatnonzero(kept)
    post = assemble(
        setup.stored,
        Sample([sampled.kernels[i] for i in rows], sampled.tau2[rows], sampled.beta[rows]),
        np.nonzero(kept)[0],
        setup.terms,
        setup.metric,
        parsed.beta if isinstance(parsed.beta, Coefficients) else None,
        {**setup.settings, "fixed": "\n".join(fixed_names(parsed, setup.terms))},
    )
    if model.unknowns:
        warn_unless_converged(post)
    return post


@contextmanager
def _mapper(data: Data, bar: Any) -> Iterator[Mapper]:
    """A `map` that counts on the bar, over as many threads as Dask would use."""
    n = data.values.size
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
