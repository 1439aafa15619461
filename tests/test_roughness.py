"""Local roughness: what is learnt, and that a draw stays one smooth function."""

import numpy as np
import pytest
import shapely
import sympy as sp
import xarray as xr
from scipy import integrate

import xwomble as xw
from tests.rough_ground import CONTRAST, FIXED, as_points, plain_and_hills
from tests.samples import EAST, LINEAR, NORTH, nothing_computed, simulated, survey
from xwomble.analysis.observations import surroundings
from xwomble.gp.departures import amplitude
from xwomble.gp.departures.held_out import held_out
from xwomble.gp.departures.patches import ABSENT, OWN
from xwomble.gp.departures.sheets import CellSheet, PointSheet
from xwomble.gp.process.kernels import Family, Kernel

KINDS = ["raster", "noisy raster", "lon/lat", "points"]
QUICK = {"roughness": "local", "draws": 200, "seed": 0}


def on_globe(ds):
    """The same cells at 60 degrees north, where they are about 10 m a side too."""
    x, y = (ds["x"] - EAST) / 55_800 + 179.995, (ds["y"] - NORTH) / 111_400 + 60
    return xr.Dataset({"z": (("y", "x"), ds["z"].data)}, {"x": x.data, "y": y.data}).rio.write_crs(
        4326
    )


@pytest.fixture(scope="module", params=KINDS)
def scene(request):
    """A posterior with a hole in its plain, and the grid of its cells."""
    noise = 0.1 if request.param == "noisy raster" else 0.003
    ds = plain_and_hills((48, 64), noise)
    ds["z"][18:30, 8:20] = np.nan
    ds = on_globe(ds) if request.param == "lon/lat" else ds
    data = as_points(ds, 1e-3) if request.param == "points" else ds
    priors = FIXED | ({"tau2": noise**2} if request.param == "noisy raster" else {})
    return data.womble.fit(priors=priors, **QUICK), ds


def test_the_plain_is_smoother_than_the_hills(scene):
    post, cells = scene
    with nothing_computed():
        lazy = post.womble.roughness(cells)
    found = lazy.compute()
    assert (found.dims, found.attrs["units"], found.rio.crs) == (("y", "x"), "1", cells.rio.crs)
    plain, hills = found[:14, :20].median(), found[:, -20:].median()
    # Noise hides how smooth the plain is.
    least = 3 if "typical_roughness" in post else 0.7 * CONTRAST
    assert least < hills / plain < 1.3 * CONTRAST
    if "typical_roughness" in post:  # elsewhere a fitted nugget has taken some of the relief
        assert float(hills) == pytest.approx(np.sqrt(1 / FIXED["sigma2"][1]), rel=0.1)
    assert found[24, 14] > 1.3 * plain


def test_far_from_the_data_the_roughness_is_the_scenes(scene):
    post, cells = scene
    far = cells.assign_coords(x=cells["x"] - 10 * np.ptp(cells["x"].data))
    np.testing.assert_allclose(post.womble.roughness(far), 1, atol=1e-6)


def test_moments_and_maps_agree_with_the_draws(scene):
    post, cells = scene
    grid, names = cells.isel(x=slice(0, None, 3), y=slice(0, None, 3)), [*LINEAR, "laplacian"]
    draws = post.womble.surfaces(grid, quantities=names).compute()
    mean, sd = moments = post.womble.moments(grid, quantities=names).compute()
    scores = (draws - mean) / sd
    assert np.sqrt((scores.mean("draw") ** 2).mean()) < 1.3 / np.sqrt(QUICK["draws"])
    for part in (scores[..., :7], scores[..., 8:13], scores[..., 14:], scores[..., 6:10, 3:7]):
        np.testing.assert_allclose(np.sqrt((part**2).mean(["draw", "y", "x"])), 1, atol=0.07)
    for name in ("dy", "laplacian"):  # the product rule needs derivatives that were not asked for
        alone = post.womble.maps(grid, quantities=name, dtype="float64")[:2, 0]
        np.testing.assert_allclose(alone, moments.sel(quantity=name), rtol=1e-6, atol=1e-9)


def test_a_draw_is_one_function_with_these_derivatives(scene):
    post, cells = scene
    post, on_globe = post.isel(draw=slice(3)), cells.rio.crs.is_geographic
    grid = cells.isel(x=[0, 11, 30, 33, 63], y=[0, 21, 36, 47])
    x, y = (c.ravel() for c in np.meshgrid(grid["x"], grid["y"]))
    sd = post.womble.moments(grid, quantities=LINEAR)[1].to_numpy().reshape(6, -1)

    def at(east, north):
        per_metre = (1 / 55_800, 1 / 111_412) if on_globe else (1, 1)
        places = np.column_stack([x + east * per_metre[0], y + north * per_metre[1]])
        return post.womble.at(places, quantities=LINEAR).to_numpy()

    drawn = post.womble.surfaces(grid, quantities=LINEAR, dtype="float64").to_numpy()
    assert np.abs((drawn.reshape(3, 6, -1) - at(0, 0)) / sd).max() < 0.05
    step = 1e-4
    here, east, north = at(1, 1), at(1 + step, 1), at(1, 1 + step)
    differences = np.hstack(
        [(east - here)[:, :1], (north - here)[:, :1], (east - here)[:, 1:3], (north - here)[:, 2:3]]
    )
    assert np.abs((differences / step - here[:, 1:]) / sd[1:]).max() < 0.05


def test_along_integrates_the_same_function(scene):
    post, cells = scene
    post, (x, y) = post.isel(draw=slice(20)), (cells["x"].data, cells["y"].data)
    ends = np.array([[x[33] + (x[1] - x[0]) / 5, y[40]], [x[33] + (x[1] - x[0]) / 5, y[34]]])
    for shift in (0, x[33] - x[19]):  # across the change of roughness, and beside the hole
        line = ends - [shift, 0] if not shift else ends - [shift, y[34] - y[26]]
        found = (
            post.womble.along(shapely.LineString(line))["average"]
            .squeeze()
            .transpose("draw", "measure")
        )
        dense = post.womble.at(np.linspace(*line, 3001), quantities=["dx", "dxx"]).to_numpy()
        expected = integrate.trapezoid(dense, dx=1 / 3000)
        gap = float(np.abs((found - expected) / expected.std(axis=0)).max())
        print(f"along is off by {gap:.3f} sd at worst")
        assert gap < 0.08


def test_the_product_rule_against_symbolic_derivatives():
    x, y = sp.symbols("x y")
    u, f = sp.sin(x * y) + x, sp.cos(2 * x - y) * y
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]

    def six(expression):
        return np.array(
            [[float(sp.diff(expression, x, i, y, j).subs({x: 0.3, y: 0.8}))] for i, j in orders]
        )

    factor = amplitude.exponential(six(u))
    for count in (1, 3, 6):
        np.testing.assert_allclose(
            amplitude.multiplied(factor, six(f)[:count]), six(sp.exp(u) * f)[:count]
        )
    covariance, product = six(f)[:, None] * six(f), six(sp.exp(u) * f)
    amplitude.multiply_covariance(factor, covariance)
    np.testing.assert_allclose(covariance, product[:, None] * product)


@pytest.mark.parametrize("kind", ["cells", "points"])
def test_held_out_errors_against_dense_algebra(kind):
    rng, shape = np.random.default_rng(0), (46, 47)
    sites = np.indices(shape).reshape(2, -1) * 1.0
    values = np.where(
        rng.random(sites.shape[1]) < 0.003, np.nan, rng.standard_normal(sites.shape[1])
    )
    known = np.full(values.size, 0.2) if kind == "cells" else rng.random(values.size)
    sheet = CellSheet(sites, shape, np.zeros(shape[0])) if kind == "cells" else PointSheet(sites)
    own = sheet.members[:, :OWN]
    assert sorted(own[own != ABSENT]) == list(range(values.size))
    factors, nuggets = np.array([1.0, 0.1, 3, 0, 2]), np.array([0.01, 0.5, 0, 1, 2])
    kernel = Kernel(Family(2.5), (2.0,), (0.3,))
    errors, log_variances = held_out(sheet, kernel, values, known, factors, nuggets)
    for p, members in list(enumerate(sheet.observed(values)))[::5]:
        held, members = members[:OWN] != ABSENT, members[members != ABSENT]
        a = np.sqrt(5) * 0.3 * np.hypot(*(sites[:, members, None] - sites[:, None, members]))
        for k in range(factors.size):
            noise = np.diag(known[members] * factors[k] + nuggets[k])
            precision = np.linalg.inv(2 * (1 + a + a * a / 3) * np.exp(-a) + noise)[: held.sum()]
            expected = precision @ values[members] / np.sqrt(precision.diagonal())
            np.testing.assert_allclose(errors[p, k, held], expected, atol=1e-5)
            np.testing.assert_allclose(
                log_variances[p, k, held], -np.log(precision.diagonal()), atol=1e-5
            )


def test_auto_is_local_only_for_large_data_that_call_for_it():
    ds = plain_and_hills(noise=0.01)
    found, constant = (ds.womble.fit(roughness=choice, seed=0) for choice in ("auto", "constant"))
    assert [post.attrs["roughness"] for post in (found, constant)] == ["local", "constant"]
    assert [post.attrs["xwomble_format"] for post in (found, constant)] == [2, 1]
    xr.testing.assert_equal(found[["sigma2", "phi", "tau2"]], constant[["sigma2", "phi", "tau2"]])
    assert (constant.womble.roughness() == 1).all()
    for patch in (None, 50):
        before, after = (post.womble.validate(patch=patch) for post in (constant, found))
        assert before["coverage"][1] > 0.99 and before["coverage"][4] < 0.9
        assert after["coverage"].min() > 0.9
        assert after["crps"][0] < 0.95 * before["crps"][0]
    for priors in ({"phi": 0.03}, {"sigma2": 4.0}):
        assert ds.womble.fit(priors=priors, seed=0).attrs["roughness"] == "constant"
    assert ds.isel(y=slice(8)).womble.fit(seed=0).attrs["roughness"] == "constant"


@pytest.mark.parametrize("tau2", [1e-6, 0.01, 1.0])
def test_a_stationary_field_stays_constant_and_loses_little_by_local(tau2):
    truth = simulated((70, 70), [4.0, 0.2], [0.005, 0.03], 0, seed=3)
    ds = truth + np.random.default_rng(0).normal(0, np.sqrt(tau2), (70, 70))
    auto, local = (ds.womble.fit(roughness=choice, seed=0) for choice in ("auto", "local"))
    assert (auto.attrs["roughness"], local.attrs["roughness"]) == ("constant", "local")
    errors = []
    for post in (auto, local):
        missed = post.womble.moments(quantities="value")[0, 0].compute() - truth["z"]
        errors.append(float(np.sqrt((missed.diff("x") ** 2).mean())))
    assert errors[1] < 1.05 * errors[0]
    assert float(local.womble.roughness().compute().median()) == pytest.approx(1, abs=0.25)


def test_tiles_and_chunks_do_not_change_it(monkeypatch):
    ds = plain_and_hills((40, 300), 0.01)
    ds["z"][10:30, 100:180] = np.nan
    options = {"priors": FIXED | {"tau2": 1e-4}, "roughness": "local", "draws": 2, "seed": 0}
    expected = ds.womble.fit(**options)
    monkeypatch.setattr(surroundings, "_TILE", 64)
    monkeypatch.setattr(surroundings, "_AT_ONCE", 0)
    turned = ds.isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose("x", "y")
    post = turned.chunk(x=70, y=25).womble.fit(**options)
    assert post["roughness"].chunks
    found = post["roughness"].reindex_like(expected["roughness"])
    np.testing.assert_allclose(found.transpose("y", "x"), expected["roughness"], rtol=2e-3)


def test_round_the_globe_and_at_the_poles():
    x, y = np.arange(-180, 181, 4.0), np.arange(90, -91, -4.0)
    rough = np.random.default_rng(0).standard_normal((y.size, x.size)) * (np.abs(x) > 120)
    z = np.sin(np.radians(y))[:, None] + 0.1 * rough * np.cos(np.radians(y))[:, None]
    z[:, -1] = z[:, 0]
    ds = xr.Dataset({"z": (("y", "x"), z)}, {"x": x, "y": y}).rio.write_crs(4326)
    post = ds.womble.fit(priors={"sigma2": 0.01, "phi": 1e-6, "tau2": 1e-6}, **QUICK)
    seam = xr.Dataset(coords={"x": [-180, -179.999, 0, 179.999], "y": [0.0, 90]}).rio.write_crs(
        4326
    )
    found = post.womble.roughness(seam).to_numpy()
    np.testing.assert_allclose(found[0, [1, 3]], found[0, 0], rtol=1e-3)
    assert found[0, 0] > 10 * found[0, 2]
    np.testing.assert_allclose(found[1], 1, atol=0.01)
    assert np.isfinite(post.womble.moments(seam)).all()


def test_each_slice_has_its_own():
    ds = plain_and_hills((40, 56), 0.01)
    both = xr.concat([ds, ds.copy(data={"z": ds["z"].data[:, ::-1]}), ds * np.nan], "day")
    with pytest.warns(UserWarning, match="too few observations"):
        post = both.womble.fit(priors=FIXED, **QUICK)
    found = post.womble.roughness().compute()
    assert found.dims == ("day", "y", "x") and found[2].isnull().all()
    np.testing.assert_allclose(found[0], found[1, :, ::-1], rtol=0.02)
    np.testing.assert_array_equal(post.isel(day=1).womble.roughness(), found[1])


def test_few_points_can_have_it_but_not_in_the_exact_solver():
    post = survey(150).womble.fit(roughness="local", seed=0)
    assert (post.attrs["solver"], post.attrs["roughness"]) == ("local", "local")
    assert post.womble.validate()["coverage"][0] > 0.88
    with pytest.raises(ValueError, match="roughness='local' is not supported with solver='exact'"):
        survey().womble.fit(roughness="local", solver="exact")
    with pytest.raises(ValueError, match="roughness='varying' is not supported"):
        survey().womble.fit(roughness="varying")


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_saved_posterior_keeps_it(scene, suffix, tmp_path):
    post, cells = scene[0].isel(draw=slice(2)), scene[1].isel(x=slice(20, 30), y=slice(8))
    path = tmp_path / f"post.{suffix}"
    back = xw.read((post.womble.to_netcdf if suffix == "nc" else post.womble.to_zarr)(path))
    xr.testing.assert_equal(back.womble.surfaces(cells), post.womble.surfaces(cells))
    with pytest.raises(ValueError, match="lost 'roughness'"):
        post.drop_vars("roughness").womble.maps()


@pytest.mark.parametrize(
    ("patch", "message"),
    [
        (-1, "positive length"),
        ("big", "positive length"),
        (3, "less than the data's spacing"),
        (1e5, "smaller patch"),
    ],
)
def test_patches_of_a_wrong_size(post, patch, message):
    with pytest.raises(ValueError, match=message):
        post.womble.validate(patch=patch)
