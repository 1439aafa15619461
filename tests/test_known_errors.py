"""The ``error`` argument: against dense conditioning, and what it refuses."""

import numpy as np
import pytest
import xarray as xr

import xwomble as xw
from tests import kriged
from tests.kriged import Model, grid, rms
from tests.rough_ground import gradient_error, waves
from tests.samples import EAST, LINEAR, NORTH, nothing_computed, points, raster, simulated, survey
from xwomble.gp.solvers.local.mean import gap_filling
from xwomble.gp.solvers.local.source import SHARED

MODEL = Model([4.0, 0.3], [0.01, 0.06], 0.002)
GLOBE = Model([4.0, 0.3], [1e-6, 6e-6], 0.002, globe=True)


def with_errors(model, x, y, is_kept=lambda x, y: True, least=0.02, most=2.0):
    """A raster with errors that differ a hundredfold from cell to cell."""
    ds, rng = kriged.gappy(model, x, y, is_kept), np.random.default_rng(1)
    sd = np.exp(rng.uniform(np.log(least), np.log(most), ds["z"].shape))
    return ds.assign(z=ds["z"] + rng.normal(0, sd), sd=(("y", "x"), sd))


def against_dense(model, ds, post, target):
    x, y = xr.broadcast(ds["x"], ds["y"])
    x, y, z, sd = (one.transpose(*ds["z"].dims).to_numpy() for one in (x, y, ds["z"], ds["sd"]))
    return kriged.errors(model, post, target, x, y, z, sd[~np.isnan(z)] ** 2)


def test_the_exact_solver_is_dense_conditioning():
    ds = with_errors(MODEL, np.arange(20) * 10.0, np.arange(18) * 10.0, lambda x, y: x + y > 40)
    post, target = MODEL.fit(ds, "exact", error="sd"), grid([13.0, 50, 171], [0.0, 88])
    gaps, ratios = against_dense(MODEL, ds, post, target)
    # The truth's derivatives are differences, so only its value is exact to rounding.
    assert np.abs(gaps[0]).max() < 1e-6 and np.abs(ratios[0] - 1).max() < 1e-6
    assert np.abs(gaps).max() < 0.005 and np.abs(ratios - 1).max() < 0.01


AXIS = np.arange(52) * 10.0
LOCAL = {
    "complete": (MODEL, AXIS, AXIS[:44], {}),
    "with a hole": (
        MODEL,
        AXIS,
        AXIS[:44],
        {"is_kept": lambda x, y: np.hypot(x - 250, y - 200) > 90},
    ),
    "some errors of zero": (MODEL, AXIS, AXIS[:44], {"least": 1e-9}),
    "some huge errors": (MODEL, AXIS, AXIS[:44], {"most": 1e3}),
    "uneven": (MODEL, AXIS * (1 + AXIS / 2000), AXIS[:44], {}),
    "lon/lat": (GLOBE, 10 + AXIS / 10, 10 + AXIS[:44] / 10, {}),
}


@pytest.mark.parametrize("case", [*LOCAL, "points", "several windows"])
def test_the_local_solver_is_close_to_dense_conditioning(case, monkeypatch):
    model, x, y, options = LOCAL.get(case, LOCAL["complete"])
    ds = with_errors(model, x, y, **options)
    data = ds
    if case == "points":
        table = ds.to_dataframe().reset_index()
        data = points(table["x"], table["y"], table["z"], sd=table["sd"])
    if case == "several windows":
        monkeypatch.setattr(gap_filling, "CORE", 16)
        monkeypatch.setattr(gap_filling, "OVERLAP", 16)
        x = np.arange(130) * 10.0
        data = ds = with_errors(model, x, y := AXIS[:18])
    post = model.fit(data, error="sd")
    for target in (
        grid(x[::3], y[::3], model.globe),
        grid(x[1::4] + 0.3, y[1::4] + 0.4, model.globe),
    ):
        gaps, ratios = against_dense(model, ds, post, target)
        gap, excess = np.abs(gaps).max(), np.abs(ratios - 1).max()
        print(f"{case}: {rms(gaps).max():.3f} sd rms, {gap:.3f} at worst; sd off by {excess:.1%}")
        assert gap < 0.15 and excess < 0.04
    SHARED.clear()


def test_both_solvers_draw_the_same_function():
    ds = with_errors(MODEL, AXIS[:40], AXIS[:36])
    exact, local = (MODEL.fit(ds, solver, error="sd", draws=40) for solver in ("exact", "local"))
    draws = [post.womble.surfaces(quantities=LINEAR).compute() for post in (exact, local)]
    mean, sd = exact.womble.moments(quantities=LINEAR).compute()
    assert np.sqrt((((draws[0] - draws[1]) / sd) ** 2).mean()) < 0.08
    spread = np.sqrt((((draws[0] - mean) / sd) ** 2).mean(["draw", "y", "x"]))
    np.testing.assert_allclose(spread, 1, atol=0.05)


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_one_error_for_all_adds_to_tau2(solver):
    ds = kriged.gappy(MODEL, AXIS[:24], AXIS[:24], lambda x, y: x + y > 40)
    added = Model(MODEL.sigma2, MODEL.phi, MODEL.tau2 + 0.3**2).fit(ds, solver)
    found = MODEL.fit(ds, solver, error=0.3)
    assert (found["tau2"] == MODEL.tau2).all()
    for post in (found, MODEL.fit(ds, solver, error=xr.full_like(ds["z"], 0.3).fillna(0))):
        expected, drawn = (one.womble.surfaces(quantities=LINEAR) for one in (added, post))
        gaps = (drawn - expected) / added.womble.moments(quantities=LINEAR)[1]
        assert np.sqrt((gaps**2).mean()) < (1e-5 if post is found else 0.06)


@pytest.mark.parametrize("shape", [(20, 20), (50, 50)])
def test_a_fit_finds_only_the_noise_that_is_not_known(shape):
    ds, rng = raster(waves, shape), np.random.default_rng(0)
    sd = rng.choice([0.05, 1.0], shape)
    ds = ds.assign(z=ds["z"] + rng.normal(0, np.hypot(sd, 0.1)), sd=(("y", "x"), sd))
    known, unknown = ds.womble.fit(error="sd", seed=0), ds.womble.fit("z", seed=0)
    assert float(known["tau2"].median()) == pytest.approx(0.01, rel=0.35)
    assert gradient_error(known, shape) < 0.6 * gradient_error(unknown, shape)
    scores = known.womble.validate().sel(quartile="all")
    assert 0.92 < scores["coverage"] < 0.98
    assert scores["crps"] < 0.9 * unknown.womble.validate()["crps"][0]


def test_lazy_errors_and_slices_in_any_order():
    ds = simulated((40, 36), MODEL.sigma2, MODEL.phi, 0.01)
    sd = xr.ones_like(ds["z"]) * (0.05 + (ds["x"] - EAST) / 500)
    expected = MODEL.fit(ds, error=sd).womble.moments(quantities="dx").compute()
    stack = ds.expand_dims(time=2).chunk(x=16, y=25)
    post = MODEL.fit(stack, error=sd.isel(y=0, x=slice(None, None, -1), drop=True).chunk(x=7))
    assert post["error"].chunks
    with nothing_computed():
        found = post.womble.moments(quantities="dx")
    np.testing.assert_allclose(found.isel(time=1), expected, rtol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("bad", [-0.1, np.inf, -np.inf])
def test_an_impossible_error_is_refused(bad, lazy):
    ds = raster(waves, (8, 8))
    ds["sd"] = xr.full_like(ds["z"], 0.1)
    ds["sd"][2, 3:5] = bad
    with pytest.raises(ValueError, match="error is negative or infinite at 2 observation"):
        MODEL.fit(ds.chunk() if lazy else ds, error="sd")
    ds["z"][2, 3:5] = np.nan
    assert MODEL.fit(ds, error="sd").attrs["observations"] == 62


@pytest.mark.parametrize("kind", ["raster", "points"])
def test_an_observation_without_an_error_is_dropped_and_counted(kind):
    ds = raster(waves, (8, 8)) if kind == "raster" else survey(64)
    ds["sd"] = xr.full_like(ds["z"], 0.1).where(ds["z"] != ds["z"].max())
    with pytest.warns(UserWarning, match="dropped 1 of 64 observations that lack .* an error"):
        post = MODEL.fit(ds, "auto", error="sd")
    assert post["observed"].count() == 63
    with pytest.raises(ValueError, match="error is missing wherever"):
        MODEL.fit(ds, "auto", error=ds["sd"] * np.nan)


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (-1, ValueError, "finite and not negative"),
        (np.nan, ValueError, "finite and not negative"),
        (True, ValueError, "finite and not negative"),
        ("sigma", ValueError, "'sigma' is not another variable"),
        ("z", ValueError, "'z' is not another variable"),
        (np.ones(60), TypeError, "add an array to the Dataset"),
        (xr.DataArray(np.ones(5), dims="point"), ValueError, "5 entries along 'point'"),
        (xr.DataArray(["a"] * 60, dims="point"), ValueError, "must hold sds"),
    ],
)
def test_bad_errors(error, kind, message):
    with pytest.raises(kind, match=message):
        survey().womble.fit("z", error=error)


@pytest.mark.parametrize(
    ("data", "own", "factor"),
    [("m", "cm", 0.01), ("degree Celsius", "K", 1), ("K", "degF", 5 / 9), ("mg m-3", "g/m^3", 1e3)],
)
def test_errors_are_converted_to_the_units_of_the_data(data, own, factor):
    ds = survey()
    ds["z"].attrs["units"] = data
    ds["sd"] = xr.full_like(ds["z"], 2).assign_attrs(units=own)
    np.testing.assert_allclose(MODEL.fit(ds, "exact", error="sd")["error"], 2 * factor)


def test_errors_in_other_kinds_of_unit():
    def fit(unit):
        return MODEL.fit(
            survey(), "exact", error=xr.DataArray([1.0] * 60, dims="point", attrs={"units": unit})
        )

    with pytest.raises(ValueError, match="is in per cent; pass"):
        fit("%")
    with pytest.raises(ValueError, match="take the root of a variance"):
        fit("K2")
    with pytest.warns(UserWarning, match="cannot be compared"):
        fit("instrument counts")


def test_repeated_sites_need_no_nugget_if_they_have_errors():
    ds = points([0.0, 0, 1, 2], [0.0, 0, 1, 0], [1.0, 2, 3, 4], sd=[1.0, 2, 0, 0])
    priors = {"sigma2": 1e6, "phi": 50.0, "tau2": 0}
    mean = ds.womble.fit(error="sd", priors=priors).womble.moments(grid([0.0, 1], [0.0, 1]))
    assert mean[0, 0, 0, 0] == pytest.approx((1 + 2 / 4) / (1 + 1 / 4), abs=1e-4)
    with pytest.raises(ValueError, match="duplicate"):
        ds.womble.fit("z", error=0, priors=priors)


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ({"error": 0.1}, "error"),
        ({"noise": "robust"}, "noise='robust'"),
        ({"roughness": "local"}, "roughness='local'"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(option, named):
    ds = points(EAST + np.arange(9.0), NORTH + np.arange(9.0) ** 2, np.arange(9))
    with pytest.raises(ValueError, match=f"{named} is not supported with family='poisson'"):
        ds.womble.fit(family="poisson", **option)
    draws = {"sigma2": [1.0], "phi": [1.0], "tau2": [1.0]}
    with pytest.raises(ValueError, match=f"{named} is not supported with with_draws"):
        ds.womble.with_draws(draws, kernel="matern52", **option)


def test_a_saved_posterior_keeps_its_errors(tmp_path):
    post = MODEL.fit(with_errors(MODEL, AXIS[:20], AXIS[:20]), error="sd")
    back = xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))
    xr.testing.assert_equal(back.womble.surfaces(), post.womble.surfaces())
    with pytest.raises(ValueError, match="lost 'error'"):
        post.drop_vars("error").womble.surfaces()


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_slices_along_a_dimension_named_error(solver):
    ds = raster(waves, (12, 12))
    stacks = [ds.expand_dims({name: [0.3, 0.4]}) for name in ("error", "run")]
    found, expected = (MODEL.fit(one, solver).womble.moments() for one in stacks)
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="not supported with a coordinate named 'error'"):
        MODEL.fit(stacks[0], solver, noise="robust")


def test_a_smooth_surface_under_two_kinds_of_error():
    model = Model([4.0], [0.005], 1e-4)
    ds = kriged.gappy(model, AXIS[:44], AXIS[:40], lambda x, y: True)
    for sds in ([0.15, 1.5], [0.4, 0.6]):
        ds["sd"] = ("y", "x"), np.random.default_rng(0).choice(sds, ds["z"].shape)
        post = model.fit(ds, error="sd")
        gaps, ratios = against_dense(model, ds, post, grid(AXIS[:44:2], AXIS[:40:3]))
        assert np.abs(gaps).max() < 0.15 and np.abs(ratios - 1).max() < 0.04
