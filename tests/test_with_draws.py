"""Other samplers' draws. Each truth is the covariance as that package writes it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import xwomble as xw
from tests import oracle
from tests.samples import LINEAR, points, scatter, survey

X, Y, Z = scatter(30)
GRID = xw.grid((0, 0, 1, 1), 0.5)
ONES = np.ones(4)


def five_halves(a):
    return (1 + a + a**2 / 3) * np.exp(-a)


@pytest.mark.parametrize(
    ("convention", "kernel", "draws", "correlation"),
    [
        (
            "nimblewomble",
            "matern52",
            {"sigma2": 4, "phi": 3, "tau2": 0.25},
            lambda r: five_halves(5**0.5 * 3 * r),
        ),
        (
            "nimblewomble",
            "gaussian",
            {"sigma2": 4, "phi": 3, "tau2": 0.25},
            lambda r: np.exp(-9 * r**2),
        ),
        (
            "spWombling",
            "gaussian",
            {"post_sigma2": 4, "post_phis": 3, "post_tau2": 0.25},
            lambda r: np.exp(-3 * r**2),
        ),
        (
            "spWombling",
            "matern32",
            {"sigma2": 4, "phi": 3, "tau2": 0.25},
            lambda r: (1 + 27**0.5 * r) * np.exp(-(27**0.5) * r),
        ),
        (
            "spBayes",
            "gaussian",
            {"sigma.sq": 4, "phi": 3, "tau.sq": 0.25},
            lambda r: np.exp(-9 * r**2),
        ),
        (
            "spBayes",
            "matern52",
            {"sigma.sq": 4, "phi": 3, "tau.sq": 0.25},
            lambda r: five_halves(3 * r),
        ),
        (
            "spBayes",
            "matern",
            {"sigma.sq": 4, "phi": 3, "tau.sq": 0.25, "nu": 2},
            lambda r: (3 * r) ** 2 * special.kv(2, 3 * r) / 2,
        ),
        (
            "pymc",
            "matern52",
            {"eta": 2, "ls": 0.3, "sigma": 0.5},
            lambda r: five_halves(5**0.5 * r / 0.3),
        ),
        (
            "PyMC",
            "gaussian",
            {"eta": 2, "ell": 0.3, "sigma": 0.5},
            lambda r: np.exp(-(r**2) / 0.18),
        ),
    ],
)
def test_conventions(convention, kernel, draws, correlation):
    table = pd.DataFrame(draws, index=range(4))
    post = points(X, Y, Z).womble.with_draws(table, kernel=kernel, convention=convention)
    x, y = np.reshape(np.meshgrid(GRID["x"], GRID["y"]), (2, -1, 1))
    among = 4 * correlation(np.hypot(X[:, None] - X, Y[:, None] - Y) + 1e-9) + 0.25 * np.eye(30)
    cross = 4 * correlation(np.hypot(x - X, y - Y))[:, None]
    mean, variance = oracle.condition(among, np.ones((30, 1)), Z, cross, np.ones((1, 1)), 4)
    found = post.womble.moments(GRID, quantities=["value"]).to_numpy().reshape(2, -1)
    np.testing.assert_allclose(found, [mean.ravel(), np.sqrt(variance.ravel())], atol=1e-7)


def test_our_own_draws_come_back_in_any_container():
    ds = points(X, Y, Z + X**2, w=X**2)
    post = ds.womble.fit("z", covariates=["w"], seed=4)
    named = {name: post[name].to_numpy() for name in ("sigma2", "phi", "tau2", "beta")}
    table = pd.DataFrame({n: v for n, v in named.items() if v.ndim == 1})
    table[["w", "(Intercept)"]] = named["beta"][:, ::-1]
    by_chain = {n: v.reshape(4, 100, *v.shape[1:]) for n, v in named.items()}
    expected = post.isel(draw=[0, 399]).womble.at([(0.3, 0.4)])
    for draws in (
        named,
        table.assign(chain=post["chain"] + 1),
        by_chain,
        post.womble.to_arviz(),
        post,
    ):
        back = ds.womble.with_draws(draws, "z", kernel="matern52", covariates=["w"], seed=4)
        np.testing.assert_allclose(back.isel(draw=[0, 399]).womble.at([(0.3, 0.4)]), expected)
        if draws is not named:
            xr.testing.assert_allclose(back.womble.diagnostics(), post.womble.diagnostics())


def test_absent_coefficients_are_drawn_from_their_posterior():
    draws = {"sigma2": np.full(4000, 1.5), "phi": 3, "tau2": 0.1}
    beta = points(X, Y, Z)["z"].womble.with_draws(draws, kernel="matern52", seed=0)["beta"]
    weights = np.linalg.solve(oracle.gram("matern52", 1.5, 3, 0.1, np.stack([X, Y])), X**0)
    assert beta.mean() == pytest.approx(weights @ Z / weights.sum(), abs=0.03)
    assert beta.std() == pytest.approx(weights.sum() ** -0.5, rel=0.04)


def test_a_surface_passes_through_its_latent_field(tmp_path):
    count, sites = 1500, np.stack([X, Y])
    prior = oracle.gram("matern52", 1.5, 3, 0, sites)
    gain = np.linalg.solve(prior + 0.1 * np.eye(30), prior).T
    latent = np.random.default_rng(0).multivariate_normal(
        gain @ (Z - 2), prior - gain @ prior, count
    )
    table = pd.DataFrame(latent, columns=[f"z{i + 1}" for i in range(30)]).sort_index(axis=1)
    table = table.assign(phi=3, sigma2=1.5, tau2=0.1, b0=2)
    ds = points(X, Y, Z)
    post = ds.womble.with_draws(table, kernel="matern52", convention="nimblewomble", seed=0)
    post = xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))
    through = post.isel(draw=5).womble.at(ds, quantities=["value"])
    np.testing.assert_allclose(through[0, 0], latent[5] + 2, atol=1e-3)

    priors = {"sigma2": 1.5, "phi": 3, "tau2": 0.1, "beta": 2}
    mean, sd = ds.womble.fit(priors=priors, draws=2).womble.moments(GRID, quantities=LINEAR)
    draws = post.womble.surfaces(GRID, quantities=LINEAR).womble.summary()
    for found in (post.womble.moments(GRID, quantities=LINEAR), draws[:2]):
        assert (abs(found[0] - mean) / sd).max() < 0.1 and abs(found[1] / sd - 1).max() < 0.07


def test_distances_are_in_the_samplers_unit():
    draws = {"sigma2": ONES, "phi": 3 * ONES, "tau2": ONES}
    options = {"kernel": "matern52", "convention": "nimblewomble"}
    post = survey().womble.with_draws(draws, distance_unit=1000, **options)
    np.testing.assert_allclose(post["phi"], 0.003)
    feet = points(990_000 + X, 200_000 + Y, Z, crs=2263).womble.with_draws(draws, **options)
    np.testing.assert_allclose(feet["phi"], 3 / 0.3048006, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi": None}, "no phi among"),
        ({"phi": -ONES}, "phi must be positive"),
        ({"phi": np.nan * ONES}, "finite"),
        ({"sigma2": np.ones(3)}, "3 draws"),
        ({"beta": np.ones((4, 2))}, "covariates="),
        ({"z": np.ones((4, 7))}, "7 entries"),
        ({"nu": 2 * ONES}, "kernel='matern'"),
    ],
)
def test_bad_draws_name_their_cause(change, message):
    draws = {"sigma2": ONES, "phi": ONES, "tau2": ONES, **change}
    with pytest.raises(ValueError, match=message):
        points(X, Y, Z).womble.with_draws(
            {k: v for k, v in draws.items() if v is not None}, kernel="matern52"
        )
