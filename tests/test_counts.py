"""Poisson and binomial counts: the mathematics, the chains, and what a posterior then gives."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import integrate, stats

import xwomble as xw
from tests import counted, oracle
from tests.samples import EAST, LINEAR, NORTH, points, raster
from xwomble.cli import main
from xwomble.gp.counts.likelihood import Counts

FIXED = {"sigma2": 0.8, "phi": 3.0, "tau2": 0.1}
POISSON = counted.options("log")
SLOPES = {"points": counted.TARGETS.T, "quantities": ["dx", "dy"]}
short_chains = pytest.mark.filterwarnings("ignore::xwomble.ConvergenceWarning")


def simulated(link="log", n=30, seed=0, **truth):
    return counted.simulate(link, n, np.random.default_rng(seed), **truth)[0]


@pytest.fixture(scope="module")
def chains():
    ds = simulated(n=40, beta=(0.5, 0.5))
    ds["z"].attrs["units"] = "trees"
    return ds.womble.fit(**POISSON, covariates=["c"], trend="linear", draws=260, chains=2, seed=0)


@pytest.mark.parametrize("link", counted.INVERSE)
@pytest.mark.parametrize(("events", "size"), [(0, 1), (3, 7), (400, 400)])
def test_stand_ins_give_the_moments_of_quadrature(link, events, size):
    def density(eta, power):
        mean = counted.INVERSE[link](eta)
        law = stats.poisson(size * mean) if link == "log" else stats.binom(size, mean)
        return eta**power * law.pmf(events) * stats.norm.pdf(eta, -0.5, 0.8)

    eta = np.linspace(-8, 8, 4001)
    mass, first, second = integrate.trapezoid(density(eta, np.arange(3)[:, None]), eta)
    counts = Counts(link, np.array([events], float), np.array([size], float))
    value, precision = counts.stand_ins(np.array([-0.5]), np.array([0.64]), True)
    variance = 1 / (precision + 1 / 0.64)
    assert variance == pytest.approx(second / mass - (first / mass) ** 2, rel=0.01)
    assert variance * (value * precision - 0.5 / 0.64) == pytest.approx(first / mass, abs=2e-3)


@pytest.mark.parametrize("link", ["log", "probit"])  # the benchmark adds logit and binary data
def test_against_a_plain_sampler(link):
    ds = simulated(link, 12, most=4, beta=(-0.3, 0.5))
    reference = counted.plain_sampler(ds, link, np.random.default_rng(0), 100, 400)
    options = {**counted.options(link), "covariates": ["c"], "priors": counted.PRIORS}
    post = ds.womble.fit(**options, draws=300, chains=2, seed=0)
    error, ratio = counted.agreement(counted.columns(post), reference)
    # Four standard errors, from about 220 and 700 effective draws.
    assert np.abs(error).max() < 0.31 and np.abs(ratio - 1).max() < 0.25


def test_the_chains_are_exact_where_a_gaussian_is_not():
    """With no event, the intercept's posterior is skewed, and one integral gives it."""
    ds = points([0.0, 1, 0], [0.0, 0, 1], [0, 0, 0])
    priors = {"sigma2": 1e-8, "phi": 1.0, "tau2": 0, "beta": stats.norm(0, 3)}
    post = ds.womble.fit(family="poisson", priors=priors, draws=1000, chains=2, seed=0)
    beta = np.linspace(-20, 5, 5001)
    cdf = np.cumsum(stats.norm.pdf(beta, 0, 3) * np.exp(-3 * np.exp(beta)))
    ranks = np.interp(post["beta"][:, 0], beta, cdf / cdf[-1])
    assert stats.kstest(ranks, "uniform").statistic < 0.05
    assert np.mean(ranks > 0.99) < 0.02


def test_moments_are_those_of_dense_conditioning_on_each_draw(chains):
    post, grid = chains.isel(draw=slice(None, None, 5)), xw.grid((0, 0, 1, 1), 0.34)
    sites, beta = np.array([post["x"], post["y"]]), post["beta"].to_numpy()
    targets = np.reshape(np.meshgrid(grid["x"], grid["y"]), (2, -1))
    centre = post.attrs["origin"][:, None]
    design = np.vstack([np.ones(40), sites - centre, post["covariates"]])
    means, variances = [], []
    for i, (sigma2, phi, tau2) in enumerate(np.array([post[name] for name in FIXED]).T):
        cross = sigma2 * oracle.cross("matern52", phi, targets, sites)
        weights = cross @ np.linalg.inv(oracle.gram("matern52", sigma2, phi, tau2, sites))
        mean = weights @ (post["linear_predictor"][i].to_numpy() - beta[i] @ design)
        mean[0] += beta[i, 0] + beta[i, 1:3] @ (targets - centre)
        mean[1:3] += beta[i, 1:3, None]
        prior = sigma2 * np.diag(oracle.local_covariance("matern52", phi)).astype(float)
        means.append(mean)
        variances.append(prior[:, None] - (weights * cross).sum(axis=-1))
    sd = np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))
    moments = post.womble.moments(grid, quantities=LINEAR).to_numpy().reshape(2, 6, -1)
    assert np.abs((moments[0] - np.mean(means, axis=0)) / sd).max() < 1e-5
    np.testing.assert_allclose(moments[1], sd, rtol=0.06)


def test_a_draw_is_one_function_that_survives_saving(chains, tmp_path):
    few, grid = chains.isel(draw=[3, 250]), xw.grid((0, 0, 1, 1), 0.5)
    maps = few.womble.surfaces(grid, quantities=["value", "dx"], dtype="float64")
    assert list(maps["units"].values) == ["1", "unit-1"] and chains["sigma2"].units == "1"
    assert (chains.attrs["family"], chains.attrs["link"]) == ("poisson", "log")
    assert "approximation" not in chains.attrs
    saved = xw.read(chains.womble.to_netcdf(tmp_path / "post.nc")).sel(draw=250)
    at = saved.womble.at([(0.25, 0.75)], quantities=["value", "dx"])
    np.testing.assert_allclose(at[0, :, 0], maps[1, :, 0, 0], rtol=1e-6)
    # The normal of a line that runs north points east.
    total = few.womble.along(shapely.LineString([(0.4, 0.2), (0.4, 0.6)]))["total"]
    nodes, weights = np.polynomial.legendre.leggauss(60)
    dx = few.womble.at(np.column_stack([0.4 + 0 * nodes, 0.4 + 0.2 * nodes]), quantities="dx")
    np.testing.assert_allclose(total[:, 0, 0], 0.2 * dx[:, 0].to_numpy() @ weights, atol=1e-3)
    rate = saved.womble.at([(0.25, 0.75)], quantities="value", scale="response")
    np.testing.assert_allclose(rate[0, 0], np.exp(at[0, 0]))
    assert len(chains.womble.contours(0.5, resolution=0.1))
    assert chains.womble.diagnostics().sizes["parameter"] == 7
    assert "linear_predictor" not in chains.womble.to_arviz()["posterior"]


@short_chains
def test_without_a_nugget_the_surface_is_the_linear_predictor():
    ds = simulated("probit", 25, most=1)
    ds = xr.concat([ds, ds.isel(point=[0])], "point")  # a repeated site is no fault in counts
    post = ds.womble.fit("z", family="binomial", link="probit", draws=8, seed=0)
    assert not post["tau2"].any()
    value = post.womble.at(ds, quantities="value")[:, 0]
    np.testing.assert_allclose(value, post["linear_predictor"], atol=1e-3)


@short_chains
def test_exposure_in_any_form_and_unit():
    ds, options = simulated()[["z", "size"]], {"priors": FIXED, "draws": 4, "seed": 0}

    def level(data, exposure):
        return data.womble.fit(family="poisson", exposure=exposure, **options)["beta"].to_numpy()

    named = level(ds, "size")
    np.testing.assert_allclose(level(ds["z"], ds["size"]), named)
    np.testing.assert_allclose(level(ds, ds["size"] * 1e4), named - np.log(1e4), atol=1e-5)
    np.testing.assert_allclose(level(ds["z"], 2), level(ds["z"], None) - np.log(2), atol=1e-5)


@short_chains
def test_a_raster_with_unobserved_cells_in_either_order_of_rows():
    rng = np.random.default_rng(0)
    ds = raster(lambda x, y: rng.poisson(np.exp(y / 20) * (x > 10)), (6, 6))
    area = xr.ones_like(ds["z"]) * (ds["x"] > EAST + 10) * (1 + (ds["y"] > NORTH + 30))
    options = {"priors": {**FIXED, "phi": 0.02}, "draws": 8, "seed": 0, "exposure": area}
    maps = [
        one.womble.fit(family="poisson", **options).womble.surfaces(quantities="dy").sortby("y")
        for one in (ds, ds.sortby("y"))
    ]
    np.testing.assert_allclose(*maps, rtol=1e-5)
    assert maps[0].isnull().sum() == 8 * 6 and maps[0].mean() > 0


@short_chains
def test_lon_lat_gives_slopes_per_metre():
    x, y = np.random.default_rng(0).random((2, 40))
    ds = points(10 + x, 59.5 + y, np.rint(1e4 * np.exp(2 * x)), crs=4326)
    priors = {"sigma2": 1.0, "phi": 1e-5, "tau2": 0}
    post = ds.womble.fit(family="poisson", priors=priors, draws=20, seed=0)
    dx = post.womble.at([(10.5, 60)], quantities="dx")
    assert dx.mean() == pytest.approx(2 / 55_800, rel=0.03) and dx["units"] == "m-1"


@short_chains
@pytest.mark.parametrize("solver", ["exact", "local"])
def test_each_slice_has_its_own_level_and_surface(solver, monkeypatch):
    monkeypatch.setattr(
        "xwomble.analysis.fitting.shared_kernel._MOST", 2
    )  # so that the third only follows
    ds = simulated(n=25)[["size"]]
    level, slope = (xr.DataArray(v, dims="time") for v in ([5.0, 6, 7], [2.0, -2, 1]))
    ds["z"] = np.rint(ds["size"] * np.exp(level + slope * (ds["x"] - 0.5))).astype(float)
    ds["z"][:5, 1] = np.nan
    priors = {"phi": 0.5, "tau2": 0}
    post = ds.womble.fit(**POISSON, priors=priors, solver=solver, draws=24, chains=2, seed=0)
    found = post.womble.at([(0.5, 0.5)], quantities=["value", "dx"]).mean("draw")[..., 0]
    np.testing.assert_allclose(found, [level, slope], atol=0.15)


@short_chains
@pytest.mark.parametrize("solver", ["exact", "local"])
def test_beta_may_be_fixed_or_have_any_prior(solver):
    priors = {**FIXED, "beta": [0.25, stats.uniform(0.3, 2)]}
    ds = simulated(n=40, most=50, beta=(0.25, 1.0))
    post = ds.womble.fit(**POISSON, covariates="c", priors=priors, solver=solver, draws=40, seed=0)
    assert (post["beta"][:, 0] == 0.25).all() and post["beta"][:, 1].std() > 0.02
    assert post["beta"][:, 1].mean() == pytest.approx(1, abs=0.25)


@short_chains
def test_threads_do_not_change_the_chains():
    ds, fits = simulated(n=250), []
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler, num_workers=2):
            fits.append(ds.womble.fit(**POISSON, priors=FIXED, draws=4, chains=2, seed=0))
    xr.testing.assert_identical(*fits)


@pytest.mark.parametrize("link", ["log", "logit"])
def test_the_local_approximation_against_the_exact_chains(link):
    ds = simulated(link, 330, most=3, beta=(-1.0, 0.5))
    options = {**counted.options(link), "covariates": "c", "priors": FIXED, "seed": 0}
    exact, local = (ds.womble.fit(**options, solver=s, draws=200) for s in ("exact", "local"))
    assert "Laplace" in local.attrs["approximation"]
    each = [
        np.hstack([post["beta"], post.womble.at(**SLOPES).to_numpy().reshape(200, -1)])
        for post in (local, exact)
    ]
    error, ratio = counted.agreement(*each)
    assert np.abs(error).max() < 0.35 and np.abs(ratio - 1).max() < 0.25
    scores = local.womble.validate(0.8).sel(quartile="all")
    assert scores["coverage"] == pytest.approx(0.8, abs=0.06)
    assert scores["crps"] < np.abs(ds["z"] - ds["z"].median()).mean() and scores["rmse"] < 1.2


def test_local_averages_weigh_each_pseudo_observation(tmp_path):
    """Enough cells for averages, with exposures so unlike that plain ones would fail."""
    rng = np.random.default_rng(0)
    ds = raster(lambda x, y: 10 ** rng.uniform(-2, 2, x.shape), (36, 36)).rename(z="size")
    ds["z"] = ds["size"].copy(data=rng.poisson(ds["size"] * np.exp(np.sin(ds["x"] / 60))))
    priors = {"sigma2": 1.0, "phi": 0.005, "tau2": 0.01, "beta": 0.0}
    post = ds.womble.fit(**POISSON, solver="local", priors=priors, draws=150, seed=0)
    post = xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))
    grid = xw.grid((EAST + 1, NORTH + 1, EAST + 121, NORTH + 121), 20)
    sites, targets = (np.reshape(np.meshgrid(g["x"], g["y"]), (2, -1)) for g in (ds, grid))
    noise = 0.01 + post["pseudo_variance"].to_numpy().ravel()
    cross = oracle.cross("matern52", 0.005, targets, sites)
    weights = cross @ np.linalg.inv(oracle.gram("matern52", 1.0, 0.005, noise, sites))
    prior = np.diag(oracle.local_covariance("matern52", 0.005)).astype(float)[:, None]
    mean = weights @ post["pseudo_observed"].to_numpy().ravel()
    sd = np.sqrt(prior - (weights * cross).sum(axis=-1))
    moments = post.womble.moments(grid, quantities=LINEAR).to_numpy().reshape(2, 6, -1)
    assert np.sqrt(np.mean(((moments[0] - mean) / sd) ** 2)) < 0.1
    np.testing.assert_allclose(moments[1], sd, rtol=0.03)
    draws = post.womble.surfaces(grid, quantities=LINEAR).to_numpy().reshape(150, 6, -1)
    np.testing.assert_allclose(np.mean(((draws - mean) / sd) ** 2, axis=(0, 2)), 1, atol=0.2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": -1}, POISSON, "negative at 1 obs"),
        ({"z": 0.5}, POISSON, "fractional.*exposure="),
        ({"z": np.inf}, POISSON, "infinite"),
        ({"z": 99}, counted.options("logit"), "more successes than trials"),
        ({"z": 2}, {"variable": "z", "family": "binomial"}, "give trials="),
        ({"size": 20.5}, counted.options("logit"), "trials must be whole"),
        ({"size": -1}, POISSON, "exposure is negative"),
        ({"size": np.inf}, POISSON, "exposure is negative or infinite"),
        ({"z": 1, "size": 0}, POISSON, "events but zero exposure"),
        ({}, {**POISSON, "exposure": 0}, "positive and finite"),
        ({}, {**POISSON, "exposure": "area"}, "one of: c, size"),
        ({}, {**POISSON, "exposure": "z"}, "not another variable"),
        ({}, {**POISSON, "exposure": xr.DataArray([1, 2], dims="point")}, "2 entries"),
        ({}, {**POISSON, "exposure": simulated(seed=1)["size"]}, "differ in their coordinate"),
        ({}, {**POISSON, "link": "logit"}, "choose from 'log'"),
        ({}, {**POISSON, "trials": 3}, "family='binomial'"),
        ({}, {"variable": "z", "exposure": "size"}, "family='poisson'"),
        ({}, {"variable": "z", "family": "gamma"}, "choose from"),
    ],
)
def test_faults_are_named(change, options, message):
    ds = simulated().astype(float)
    for name, value in change.items():
        ds[name][0] = value
    with pytest.raises(ValueError, match=message):
        ds.womble.fit(**options)


def test_counts_that_leave_a_coefficient_unbounded_are_refused():
    ds = simulated(beta=(1.0, 0.0))
    ds["kind"] = xr.where(ds["c"] > 0.5, "wet", "dry")
    with pytest.raises(ValueError, match=r"coefficient of kind\[wet\]:.*proper prior"):
        ds.assign(z=ds["z"] * (ds["c"] <= 0.5)).womble.fit(**POISSON, covariates="kind")
    with pytest.raises(ValueError, match="coefficient of intercept"):
        ds.assign(z=0 * ds["z"]).womble.fit(**POISSON)
    with pytest.raises(ValueError, match="cannot bound"):
        ds.assign(z=ds["c"] > 0).womble.fit("z", family="binomial", covariates="c")


@short_chains
@pytest.mark.parametrize("trials", ["size", "8"])
def test_the_command_line(trials, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ds = simulated("probit", 20)
    pd.DataFrame({name: ds[name] for name in ("x", "y", "z", "size")}).to_csv("in.csv", index=False)
    flags = f"--variable z --family binomial --link probit --trials {trials}"
    main(f"fit in.csv -o post.nc --draws 4 --chains 1 {flags}".split())
    assert "on the probit scale" in capsys.readouterr().out
    assert (xw.read("post.nc")["trials"] == (8 if trials == "8" else ds["size"].values)).all()
    main(f"surfaces post.nc -o out.nc --resolution 0.3 {flags}".split())
    assert (tmp_path / "out.nc").exists()
