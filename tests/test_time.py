"""Draws and moments in space and time, against dense conditioning and against each other."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from tests import kriged, moving
from tests.moving import CLEAN, QUANTITIES, SEA, SLOW
from xwomble.gp.process.kernels import Family, Kernel
from xwomble.gp.process.moving_waves import set_moving
from xwomble.gp.solvers.local import stack
from xwomble.gp.solvers.local.mean import visit_windows

AXIS = np.arange(26.0)
DAYS = [0, 1, 2, 3, 5, 6]
PLACES = np.array([[4.3, 5.1], [12.0, 9.0], [8.8, 13.4]])
GLOBAL = replace(SEA, globe=True, phi=[phi / 20e3 for phi in SEA.phi])


def scattered(count, side=25.0):
    return np.random.default_rng(0).uniform(0, side, (2, count))


def few(model=SEA):
    return moving.stations(model, *scattered(30, 15), DAYS)


def test_the_waves_have_the_kernels_covariance():
    """Given a draw's frequencies, its variances are sums over the waves."""
    kernel, lag = Kernel(Family(2.5), (1.0, 0.3), (0.2, 1.0), psi=(0.1, 2.0)), (0.7, 0.4, 0.5)
    found = np.zeros(3)
    for stream in range(300):
        waves = set_moving(kernel, 1.0, 1.0, stream, 2)
        turns = lag[0] * waves.cycles[0] + lag[1] * waves.cycles[1] + lag[2] * waves.frequency
        factors = 1, np.cos(2 * np.pi * turns), (2 * np.pi * waves.frequency) ** 2
        found += [np.sum(waves.amplitude**2 * factor) / 600 for factor in factors]
    model = moving.Model(list(kernel.sigma2), list(kernel.phi), 0, psi=kernel.psi)
    expected = 1.3, model.between(np.hypot(*lag[:2]), lag[2]), 3 * (0.1**2 + 0.3 * 2.0**2)
    np.testing.assert_allclose(found, expected, rtol=0.03)


def test_exact_draws_match_dense_conditioning():
    ds, times = few(), [2.0, 4.2]
    truth, post = SEA.conditioned(ds), SEA.fit(ds, "exact", draws=1500)
    draws = post.womble.at(PLACES, quantities=QUANTITIES, times=times).to_numpy()
    mean, sd = np.stack([truth.moments(*PLACES.T, time) for time in times], axis=2)
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.1
    np.testing.assert_allclose((draws.std(axis=0) / sd).mean(axis=(1, 2)), 1, atol=0.03)
    change = np.diff(draws[:, 0], axis=1).std(axis=0) / truth.sd_of_change(*PLACES.T, *times)
    assert change.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("model", [replace(SEA, angle=40, ratio=2), GLOBAL], ids=["plane", "globe"])
def test_exact_moments_are_exact(model):
    x, y = scattered(120, 3 if model.globe else 15)
    ds = moving.table(model, x, y, np.random.default_rng(1).uniform(0, 5, 120))
    ds["sd"] = "point", np.linspace(0, 0.3, 120)
    post = model.fit(ds, "exact", error="sd")
    gaps, ratios = moving.errors(
        model.conditioned(ds), post, np.sort(x[:3]), np.sort(y[:3]), [-1, 2]
    )
    assert np.abs(gaps).max() < 1e-3
    np.testing.assert_allclose(ratios, 1, atol=3e-3)


def with_errors(ds):
    return ds.assign(sd=0 * ds["z"] + 0.3 * np.random.default_rng(0).random(ds["z"].shape))


CASES = {
    "clouds": lambda: (SEA, with_errors(moving.stack(SEA, AXIS, AXIS, DAYS, 0.4))),
    "globe": lambda: (GLOBAL, moving.stack(GLOBAL, 177 + AXIS / 4, 50 + AXIS / 5, DAYS, 0.4)),
    "clean": lambda: (CLEAN, moving.stack(CLEAN, AXIS[:12], AXIS[:12], range(22))),
    "stations": lambda: (SLOW, moving.stations(SLOW, *scattered(60), range(-20, 25))),
    "campaign": lambda: (
        SLOW,
        moving.stack(SLOW, AXIS[:9], AXIS[:9], np.r_[-900:-89:90, -5:9, 90:900:90]),
    ),
    "own times": lambda: (
        SLOW,
        moving.table(SLOW, *scattered(2200), np.random.default_rng(1).uniform(0, 6, 2200)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_local_solver_matches_dense_conditioning(name, monkeypatch):
    """The rasters are solved as larger ones would be: on a lattice, or with dense products."""
    monkeypatch.setattr(visit_windows, "_FACTORISED", 1200)
    monkeypatch.setattr(visit_windows, "_DENSE_SITES", 300)
    model, ds = CASES[name]()
    post = model.fit(ds, error="sd" if "sd" in ds else None)
    x, y = (np.linspace(float(ds[c].min()), float(ds[c].max()), 6)[1:] for c in "xy")
    gaps, ratios = moving.errors(model.conditioned(ds), post, x, y, [2.0, 4.4])
    assert kriged.rms(gaps).max() < (0.1 if name == "own times" else 0.03)
    np.testing.assert_allclose(ratios, 1, atol=0.06)


def test_tiles_of_a_stack_join(monkeypatch):
    monkeypatch.setattr(stack, "CELLS", 100)
    monkeypatch.setattr(stack, "OVERLAP", 10)
    ds = moving.stack(SEA, np.arange(70.0), AXIS[:10], DAYS[:4], 0.3, 6)
    post, x = SEA.fit(ds), np.arange(10.0, 60, 2.5)
    gaps, ratios = moving.errors(SEA.conditioned(ds), post, x, AXIS[3:5], [1.0])
    assert np.abs(gaps).max() < 0.1
    np.testing.assert_allclose(ratios, 1, atol=0.06)


def test_local_draws_are_those_of_the_exact_solver():
    ds = moving.stack(SEA, AXIS[:16], AXIS[:16], DAYS, 0.3)
    options = {"quantities": QUANTITIES, "times": [2.0, 4.2]}
    exact, local = (
        SEA.fit(ds, solver, draws=20).womble.at(PLACES, **options) for solver in ("exact", "local")
    )
    assert np.sqrt((((local - exact) / exact.std("draw")) ** 2).mean()) < 0.1


@pytest.fixture(scope="module")
def rough():
    """A fit whose roughness changes in space and in time, with a trend."""
    ds = moving.stack(SEA, AXIS[:18], AXIS[:18], DAYS[:4], 0.15)
    ds["z"] = 3 + (ds["z"] - 3) * xr.where(ds["x"] > 3 + 4 * ds["time"], 4, 1)
    priors = {"sigma2": SEA.sigma2, "phi": SEA.phi, "psi": SEA.psi, "tau2": SEA.tau2}
    options = {"roughness": "local", "trend": "linear", "draws": 240, "seed": 0}
    with warnings.catch_warnings(action="ignore"):  # the change of roughness looks like outliers
        return ds.womble.fit(time="time", priors=priors, **options)


@pytest.mark.parametrize("smoothing", [None, 1.5])
@pytest.mark.parametrize("solver", ["exact", "local"])
def test_a_rate_is_the_difference_of_one_draw(solver, smoothing, rough):
    post = SEA.fit(few(), "exact", draws=2) if solver == "exact" else rough.isel(draw=[0, 1])
    tick = 1e-5
    times = np.add.outer([1.0, 1.4], [-tick, 0, tick]).ravel()
    names = ["value", "dx", "dy", "gradient_magnitude", "dt", "dxt", "dyt", "sharpening"]
    options = {"times": times, "smoothing": smoothing}
    draws = post.womble.at(PLACES, quantities=names, **options).to_numpy()
    line = post.womble.along(PLACES[:2], rates=True, **options)["total"].to_numpy()
    for found, tolerance in ((draws, 1e-3), (line, 0.05)):
        plain, rates = np.split(found, 2, axis=1)
        differences = (plain[:, :, 2::3] - plain[:, :, ::3]) / (2 * tick)
        scale = np.abs(rates).max(axis=(0, 2, 3), keepdims=True)
        np.testing.assert_allclose(differences / scale, rates[:, :, 1::3] / scale, atol=tolerance)


def test_maps_under_changing_roughness_are_those_of_the_draws(rough):
    grid = kriged.grid(np.array([4.2, 9.0, 14.0]), np.array([5.0, 11.5]))
    options = {"quantities": ["value", "dt", "dxt", "sharpening", "front_speed"], "times": [1.4]}
    maps = rough.womble.maps(grid, **options).compute()
    sampled = rough.womble.surfaces(grid, **options).womble.summary().compute()
    sd = maps.sel(statistic="sd")
    assert sd.sel(quantity="front_speed").isnull().all()
    ratios = (sampled.sel(statistic="sd") / sd).mean(["time", "y", "x"])
    np.testing.assert_allclose(ratios[:4], 1, atol=0.08)
    width = maps.sel(statistic="upper") - maps.sel(statistic="lower")
    assert (abs(sampled - maps).sel(statistic="median") / width).max() < 0.1
    factors = rough.womble.roughness(grid, times=[0, 3]).sel(x=9.0).mean("y")
    assert factors[0] > 1.5 * factors[1]


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_a_smoothed_mean_is_the_filtered_mean(solver, monkeypatch):
    monkeypatch.setattr(visit_windows, "_FACTORISED", 500)
    monkeypatch.setattr(visit_windows, "_DENSE_SITES", 200)
    post = SEA.fit(moving.stack(SEA, AXIS[:18], AXIS[:18], DAYS[:3], 0.3), solver, draws=1)
    fine = kriged.grid(*[np.arange(3, 15.1, 0.5)] * 2)
    options = {"quantities": ["value", "dt"], "times": [0.6]}
    plain = post.womble.moments(fine, **options)[0, :, 0]
    smoothed = post.womble.moments(fine.isel(x=[12], y=[12]), smoothing=1.2, **options)[0]
    filtered = ndimage.gaussian_filter(plain, 2.4, axes=(1, 2), truncate=5)[:, 12, 12]
    np.testing.assert_allclose(np.ravel(smoothed), filtered, atol=1e-3)


def test_parameters_are_recovered():
    model = moving.Model([1.0], [0.25], 0.04, psi=[0.3])
    ds = moving.stack(model, AXIS[:24], AXIS[:24], range(0, 30), 0.2)
    post = ds.womble.fit(time="time", components=1, anisotropy=False, draws=120, seed=0)
    assert post.attrs["likelihood_size"] < ds["z"].count() and post["beta"].dims == ("draw", "term")
    found = [post[name].median() for name in ("sigma2", "phi", "psi", "tau2")]
    np.testing.assert_allclose(found, [1.0, 0.25, 0.3, 0.04], rtol=0.25)


def test_a_lasting_pattern_is_told_from_a_passing_one_of_the_same_range():
    model = moving.Model([1.0, 0.5], [0.25, 0.25], 0.01, psi=[0.005, 0.6])
    ds = moving.stack(model, AXIS[:24], AXIS[:24], range(0, 30), 0.2)
    post = ds.womble.fit(time="time", components=2, anisotropy=False, seed=0)
    assert post.womble.diagnostics()["rhat"].max() < 1.05
    lasting, passing = np.sort(post["psi"].median("draw"))
    assert lasting < 0.02 and passing == pytest.approx(0.6, rel=0.2)
    np.testing.assert_allclose(post["phi"].median("draw"), 0.25, rtol=0.25)
    # Neither component's range is held above the other's.
    assert 0 < (post["phi"].diff("component") > 0).mean() < 1


def test_a_day_reads_only_the_days_near_it():
    ds, read = moving.stack(SEA, AXIS[:9], AXIS[:9], range(90), 0.2, 4).chunk(time=1), set()

    def counted(block, block_id=None):
        read.add(block_id[0])
        return block

    ds["z"].data = ds["z"].data.map_blocks(counted, meta=np.empty((0, 0, 0)))
    post = SEA.fit(ds)
    read.clear()
    maps = post.womble.maps(quantities=["value"])
    assert post["observed"].chunks and not read
    assert maps.sel(time=45).notnull().all()
    assert {44, 45, 46} <= read and len(read) <= 32
