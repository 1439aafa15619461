"""Counts: agreement with a plain sampler, coverage, the local approximation, and real data.

Name the studies to run, or none for all. ``real`` draws its pictures in the current folder.
"""

import sys
import time
import warnings

import dask
import numpy as np
import xarray as xr

import xwomble as xw
from tests import counted
from tests.benchmarks.timing import report
from tests.samples import DATA, simulated

#: Each link with its largest size and its intercept: sparse counts, proportions, binary data.
CASES = {
    "poisson": ("log", 4, -0.5),
    "logit": ("logit", 10, -0.5),
    "probit": ("probit", 10, -0.5),
    "binary": ("logit", 1, 0.0),
}


def samplers():
    for name, (link, most, level) in CASES.items():
        rng = np.random.default_rng(0)
        ds, _ = counted.simulate(link, 20, rng, most, beta=(level, 0.5))
        reference = counted.plain_sampler(ds, link, rng, 200, 4000)
        options = {**counted.options(link), "covariates": ["c"], "priors": counted.PRIORS}
        post = ds.womble.fit(**options, draws=6000, seed=0)
        error, ratio = counted.agreement(counted.columns(post), reference)
        report(f"{name}: worst of 13 means, in sds", np.abs(error).max(), at_most=0.06)
        report("  worst of 13 sds, relative error", np.abs(ratio - 1).max(), at_most=0.05)


def coverage(n=60, replicates=25):
    """With default priors, at one true set of parameters; eight gradients in each replicate."""
    for name, (link, most, level) in CASES.items():
        covered, unconverged = [], 0
        for seed in range(replicates):
            rng = np.random.default_rng(seed)
            ds, truth = counted.simulate(link, n, rng, most, 1.0, 3.0, 0.1 * (most > 1), (level, 0))
            with warnings.catch_warnings(record=True, action="always") as caught:
                post = ds.womble.fit(**counted.options(link), draws=200, chains=2, seed=seed)
            unconverged += any(w.category is xw.ConvergenceWarning for w in caught)
            draws = post.womble.at(counted.TARGETS.T, quantities=["dx", "dy"])
            low, high = np.quantile(draws, [0.025, 0.975], axis=0)
            covered.append(np.mean((low <= truth) & (truth <= high)))
        label = f"{name}, {n} sites: 95% intervals cover"
        report(label, np.mean(covered), at_least=0.9)
        report("  the same", np.mean(covered), at_most=0.99)
        report("  standard error", np.std(covered) / np.sqrt(replicates))
        report(f"  fits of {replicates} that warned", unconverged)


def local_coverage():
    """On 80 x 80 cells of sparse counts; the true gradient is the field's own difference."""
    covered, medians = [], []
    for seed in range(3):
        field, rng = (
            simulated((80, 80), [1.0], [0.012], 0, seed=seed),
            np.random.default_rng(seed),
        )
        mean = np.exp(field["z"] - 1.5)
        ds = field.assign(z=mean.copy(data=rng.poisson(mean)), size=1 + 0 * mean)
        options = {**counted.options("log"), "components": 1, "anisotropy": False}
        post = ds.womble.fit(**options, draws=200, seed=seed)
        some = dict.fromkeys("xy", slice(2, -2, 5))
        truth = np.array([field["z"].differentiate(axis).isel(some) for axis in "xy"])
        draws = post.womble.surfaces(field.isel(some), quantities=["dx", "dy"]).to_numpy()
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        covered.append(np.mean((low <= truth) & (truth <= high)))
        medians.append([post["sigma2"].median(), post["phi"].median() / 0.012])
    report("poisson, local: 95% intervals cover", np.mean(covered), at_least=0.9)
    for name, ratio in zip(("sigma2", "phi"), np.mean(medians, axis=0), strict=True):
        report(f"  median {name} over the true one", ratio)


def trees(cell):
    grid = xw.grid((0, 0, 1000, 500), cell)
    counts = xw.count_points(xw.read(DATA / "bei/bei_points.csv"), grid)
    elevation = xw.read(DATA / "bei/bei_elev.nc")["elev"].compute().interp_like(grid)
    return counts.assign(elev=elevation - elevation.mean())


def real_cases():
    forest = {"family": "poisson", "exposure": "area", "covariates": ["elev"]}
    loa = xw.read(DATA / "loaloa/loaloa.csv")
    spots = xw.read(DATA / "transcriptomics/layer2_counts.csv")
    return {
        "loaloa": (loa, "NO_INF", {"family": "binomial", "trials": "NO_EXAM"}),
        "COL1A1": (spots, "COL1A1", {"family": "poisson", "exposure": "total_counts"}),
        "bei-25m": (trees(25), "count", forest),
        "bei-10m": (trees(10), "count", forest),
    }


def real():
    for name, (ds, variable, options) in real_cases().items():
        start = time.process_time()
        post = ds.womble.fit(variable, **options, seed=1)
        seconds, table = time.process_time() - start, post.womble.diagnostics()
        report(f"{name}: {post.attrs['observations']} sites, {post.attrs['solver']}", seconds, "s")
        report("  R-hat", float(table["rhat"].max()), at_most=1.05)
        report("  effective draws a second", float(table["ess_bulk"].min()) / seconds)
        size = None if "area" in ds else np.ptp(ds["x"].to_numpy()) / 100
        maps = post.womble.surfaces(resolution=size, quantities=["value", "gradient_magnitude"])
        maps.womble.summary().womble.plot(f"{name}.png")


def local():
    """The approximation against the exact chains, at the observations."""
    for name, (ds, variable, options) in list(real_cases().items())[:3]:
        fits = [ds.womble.fit(variable, **options, solver=s, seed=1) for s in ("local", "exact")]
        sites = np.reshape(xr.broadcast(ds["x"], ds["y"]), (2, -1))
        slopes = [post.womble.at(sites.T, quantities=["dx", "dy"]).to_numpy() for post in fits]
        error, ratio = counted.agreement(*slopes)
        report(f"{name}: rms error of the mean gradient, in sds", np.sqrt(np.mean(error**2)))
        report("  mean ratio of the gradient's sds", ratio.mean())
        logs = [np.log([post[n] for n in ("sigma2", "phi", "tau2")]).T for post in fits]
        error, ratio = counted.agreement(*logs)
        report("  worst mean of log sigma2, phi and tau2, in sds", np.abs(error).max())
        report("  least ratio of their sds", ratio.min())


STUDIES = {f.__name__: f for f in (samplers, coverage, local_coverage, local, real)}

if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        for study in sys.argv[1:] or STUDIES:
            STUDIES[study]()
