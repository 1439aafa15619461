"""Terrain quantities, landforms, and the lines of ridges and valleys."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import sympy as sp
import xarray as xr

import xwomble as xw
from tests import meander
from xwomble.cli import main
from xwomble.gp.measures.quantities import QUANTITIES, derive

TERRAIN = [name for name, quantity in QUANTITIES.items() if quantity.terrain]
X, Y = sp.symbols("x y", real=True)
HILLS = 30 * sp.sin(X / 70) * sp.cos(Y / 90) + X / 5
WEST, SOUTH = 500_000, 4_000_000


def geometry_of(z):
    """Each quantity from the surface's fundamental forms, and from the fields of its normals."""
    gradient = sp.Matrix([z.diff(X), z.diff(Y)])
    steepness, hessian = sp.sqrt(gradient.dot(gradient)), sp.hessian(z, (X, Y))
    first, second = sp.eye(2) + gradient * gradient.T, -hessian / sp.sqrt(1 + steepness**2)
    shape, level = first.inv() * second, sp.Matrix([-gradient[1], gradient[0]])

    def normal_curvature(u):
        return (u.T * second * u)[0] / (u.T * first * u)[0]

    uphill, spread = gradient / steepness, sp.sqrt(shape.trace() ** 2 / 4 - shape.det())
    return {
        "slope": sp.atan(steepness) * 180 / sp.pi,
        "profile_curvature": normal_curvature(gradient),
        "tangential_curvature": normal_curvature(level),
        "plan_curvature": -(uphill[0].diff(X) + uphill[1].diff(Y)),
        "mean_curvature": shape.trace() / 2,
        "gaussian_curvature": shape.det(),
        "maximal_curvature": shape.trace() / 2 + spread,
        "minimal_curvature": shape.trace() / 2 - spread,
        "front_parameter": -uphill.dot(sp.Matrix([steepness.diff(X), steepness.diff(Y)])),
    }


def raster(function, units="m", cells=24, step=10):
    ds = xw.grid((WEST, SOUTH, WEST + cells * step, SOUTH + cells * step), step, crs=32633)
    x, y = np.meshgrid(ds["x"] - WEST, ds["y"] - SOUTH)
    return ds.assign(z=(("y", "x"), function(x, y), {"units": units} if units else {}))


def fitted(ds, sigma2=900.0, phi=0.004, tau2=1e-6, **options):
    priors = {"sigma2": sigma2, "phi": phi, "tau2": tau2}
    return ds.womble.fit(**{"priors": priors, "draws": 40, "seed": 0, **options})


@pytest.fixture(scope="module")
def hills():
    return fitted(raster(sp.lambdify((X, Y), HILLS)))


def test_the_formulas_are_those_of_differential_geometry():
    x, y = np.random.default_rng(0).uniform(0, 400, (2, 50))
    truths = geometry_of(HILLS)
    orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
    derivatives = np.array([sp.lambdify((X, Y), HILLS.diff(X, i, Y, j))(x, y) for i, j in orders])
    found = np.empty((len(truths), x.size))
    derive(derivatives, list(truths), None, found)
    np.testing.assert_allclose(found, sp.lambdify((X, Y), list(truths.values()), cse=True)(x, y))


def test_a_level_summit_has_its_principal_curvatures():
    found = np.empty((3, 1))
    names = ["maximal_curvature", "minimal_curvature", "slope"]
    derive(np.c_[[0, 0, 0, -0.3, 0, -0.1]], names, None, found)
    np.testing.assert_allclose(found[:, 0], [0.3, 0.1, 0])


def test_maps_give_them_only_by_name_with_their_units(hills):
    assert hills.womble.maps().sizes["quantity"] == 14
    names = [*TERRAIN, "front_parameter"]
    result = hills.womble.maps(quantities=names).compute()
    assert list(result["units"]) == ["degree", *["m-1"] * 4, "m-2", "m-1", "m-1", "m m-2"]
    cell = result.isel(x=8, y=19)
    place = {X: cell["x"].item() - WEST, Y: cell["y"].item() - SOUTH}
    truths = [float(geometry_of(HILLS)[name].subs(place)) for name in names]
    np.testing.assert_allclose(cell.sel(statistic="median"), truths, rtol=0.03)
    sampled = hills.womble.surfaces(quantities="plan_curvature").womble.summary()
    for one in (result, sampled):
        plan = one.sel(quantity="plan_curvature")
        assert plan.sel(statistic=["mean", "sd"]).isnull().all()
        assert plan.sel(statistic="median").notnull().all()


@pytest.mark.parametrize(("units", "metres"), [("ft", 0.3048), ("km", 1000), (None, 1)])
def test_heights_are_converted_by_their_units(hills, units, metres):
    ds = raster(sp.lambdify((X, Y), HILLS / metres), units)
    post = fitted(ds, 900 / metres**2, tau2=1e-6 / metres**2)
    for method in ("maps", "surfaces"):
        found, truth = (getattr(p.womble, method)(quantities=TERRAIN[:3])[2] for p in (post, hills))
        np.testing.assert_allclose(found, truth, rtol=1e-3, atol=1e-6)
    np.testing.assert_array_equal(
        post.womble.landforms().category, hills.womble.landforms().category
    )


def test_what_is_no_height_is_refused_and_unknown_distances_are_warned_of():
    post = fitted(raster(np.hypot, "K", cells=6))
    with pytest.raises(ValueError, match="'K', are no length"):
        post.womble.maps(quantities=["slope"])
    with pytest.raises(ValueError, match="landforms is for heights"):
        post.womble.landforms()
    assert post.womble.maps(quantities=["front_parameter"])["units"].item() == "K m-2"
    bare = xr.DataArray(np.arange(36.0).reshape(6, 6) ** 1.5, {"y": range(6), "x": range(6)})
    with pytest.warns(UserWarning, match="coordinates have no unit"):
        fitted(bare.assign_attrs(units="m")).womble.maps(quantities=["slope"])


@pytest.mark.parametrize(
    ("landform", "function"),
    [
        ("peak", lambda u, v: -u * u - v * v),
        ("pit", lambda u, v: u * u + v * v),
        ("saddle", lambda u, v: u * u - v * v),
        ("ridge", lambda u, v: -((u + v) ** 2)),
        ("valley", lambda u, v: u * u + 200 * v),
        ("slope", lambda u, v: 200 * v + v * v),
        ("flat", lambda u, v: 3 * u),
    ],
)
def test_each_landform_is_recognised(landform, function):
    ds = raster(lambda x, y: function(x - 55, y - 55) / 1000, cells=11)
    forms = fitted(ds, 1e-6, tau2=1e-6, trend="quadratic").womble.landforms(smoothing=10).compute()
    middle = forms.isel(x=5, y=5)
    assert middle["probability"].sel(landform=landform) > 0.99
    assert forms["category"].attrs["flag_meanings"].split()[middle["category"].item()] == landform
    np.testing.assert_allclose(forms["probability"].sum("landform"), 1, rtol=1e-6)


def test_landform_probabilities_are_the_shares_of_the_draws():
    ds = raster(sp.lambdify((X, Y), HILLS / 20), cells=9, step=40)
    post, options = (
        fitted(ds, 1.0, 0.01, 0.02, draws=1000),
        {"smoothing": 20, "slope_tolerance": 0.8},
    )
    normal = post.womble.landforms(**options)["probability"].compute()
    post["tau2"][0] *= 1.001  # parameters that vary take the route of the draws
    shares = post.womble.landforms(**options)["probability"]
    assert normal.max("landform").min() < 0.5
    assert 0 < np.abs(normal - shares).max() < 0.08
    with pytest.raises(ValueError, match="slope_tolerance must be an angle"):
        post.womble.landforms(slope_tolerance=90)


def test_landforms_are_written_in_colour_and_drawn(hills, tmp_path):
    forms = hills.womble.landforms(smoothing=20, mask=hills["observed"] > 0).compute()
    for cog in (False, True):
        with rasterio.open(forms.womble.to_geotiff(tmp_path / "forms.tif", cog=cog)) as file:
            np.testing.assert_array_equal(file.read(1), forms["category"])
            assert (file.nodata, file.crs.to_epsg(), file.tags()["smoothing"]) == (0, 32633, "20.0")
            assert file.colormap(1)[4] == (0x3B, 0x7F, 0xC4, 255)
    np.testing.assert_array_equal(forms["category"] == 0, hills["observed"] <= 0)
    with rasterio.open(forms["probability"].womble.to_geotiff(tmp_path / "chances.tif")) as file:
        assert file.descriptions[3] == "probability:landform=valley"
    with xr.open_dataset(forms.womble.to_netcdf(tmp_path / "forms.nc")) as stored:
        np.testing.assert_array_equal(stored["probability"], forms["probability"])
    figure = forms.womble.plot(tmp_path / "forms.png", surface=hills, hillshade=True)
    assert len(figure.legends[0].get_texts()) == 7
    assert len(figure.axes[0].collections) == 2


@pytest.fixture(scope="module")
def ridge():
    ds, crest = meander.scene(90, 64)
    return fitted(ds, 150.0, 0.006, 1.0, anisotropy=False), crest


def test_a_meandering_ridge_is_found_and_measured(ridge):
    post, crest = ridge
    lines = post.womble.boundaries(measure="ridge")
    found, true = meander.scores(lines, crest)
    assert found > 0.9 and true > 0.95
    line = lines.iloc[0]
    assert line["curvature_average_median"] == pytest.approx(-30 / 60**2, rel=0.1)
    assert line["step_median"] == pytest.approx(30, rel=0.05)
    assert line["width_median"] == pytest.approx(2.355 * 60, rel=0.1)
    assert line["step_lower"] < line["step_median"] < line["step_upper"]
    mean = post.womble.moments(quantities=["dxx", "dxy", "dyy"])[0].to_numpy()
    convexity = -np.linalg.eigvalsh(mean[[[0, 1], [1, 2]],].T)[..., 0]
    assert (
        lines.attrs["threshold"] == line["threshold"] == pytest.approx(np.quantile(convexity, 0.9))
    )
    tiled = post.womble.boundaries(measure="ridge", chunks={"x": 23, "y": 17})
    assert shapely.equals_exact(tiled.geometry, lines.geometry, 1e-3).all()


def test_a_valley_is_a_ridge_upside_down_and_noise_has_neither(ridge):
    post, crest = ridge
    assert post.womble.boundaries(0.004, measure="valley", min_length=100).empty
    upturned = fitted(-post["observed"], 150.0, 0.006, 1.0, anisotropy=False)
    lines = upturned.womble.boundaries(0.004, measure="valley", smoothing=30)
    assert min(meander.scores(lines, crest)) > 0.95
    widened = np.hypot(60, 30)
    assert lines["step_median"][0] == pytest.approx(30 * 60 / widened, rel=0.05)
    assert lines["width_median"][0] == pytest.approx(2.355 * widened, rel=0.1)
    noise = fitted(meander.scene(40, 40, height=0)[0], 0.01, 0.02, 1.0)
    assert noise.womble.boundaries(measure="ridge").empty


def test_a_straight_valley_along_a_row_of_cells_runs_downhill():
    ds = raster(lambda x, y: 0.05 * x - 20 * np.exp(-(((y - 105) / 40) ** 2) / 2), cells=21)
    (line,) = fitted(ds).womble.boundaries(0.005, measure="valley").geometry
    x, y = shapely.get_coordinates(line).T
    np.testing.assert_allclose(y - SOUTH, 105, atol=0.1)
    assert x[0] - x[-1] > 180


def test_a_front_has_its_step_its_width_and_its_gradient_per_km():
    ds = raster(lambda x, y: 290 + np.tanh((x - 20_300) / 3000), "K", cells=40, step=1000)
    post = fitted(ds, 1.0, 1e-4, 1e-4)
    lines = post.womble.boundaries()
    (line,) = lines.itertuples()
    assert (line.step_median, line.step_units) == (pytest.approx(2, rel=0.04), "K")
    assert line.width_median == pytest.approx(6000, rel=0.05)
    assert line.gradient_per_km_median == pytest.approx(1 / 3, rel=0.03)
    assert (line.gradient_per_km_units, lines.attrs["quantile"]) == ("K km-1", 0.9)
    assert post.womble.boundaries(min_length=50_000).empty
    pd.testing.assert_frame_equal(post.womble.boundaries(lines.attrs["threshold"]), lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1, "quantile": 0.5}, "not both"),
        ({"quantile": 90}, "quantile must lie"),
        ({"min_length": -1}, "min_length must be"),
        ({"measure": "crest"}, "choose from 'gradient', 'ridge', 'valley'"),
        ({"measure": "ridge", "threshold": -1}, "size of the curvature"),
    ],
)
def test_bad_requests_for_lines(hills, options, message):
    with pytest.raises(ValueError, match=message):
        hills.womble.boundaries(**options)


def test_pictures_show_widths_relief_and_only_where_there_are_data(hills, tmp_path):
    path, result = tmp_path / "map.png", hills.womble.maps(quantities=["value", "slope"]).compute()
    figure = result.womble.plot(path, quantities=["slope"], interval_width=True, hillshade=True)
    colours, shade = figure.axes[0].collections
    slope = result.sel(quantity="slope")
    width = slope.sel(statistic="upper") - slope.sel(statistic="lower")
    np.testing.assert_allclose(figure.axes[1].collections[0].get_array(), width)
    # The light comes from the north-west, so ground that rises to the south-east is lit.
    dx, dy = hills.womble.moments(quantities=["dx", "dy"])[0].to_numpy()
    assert np.corrcoef(shade.get_array().ravel(), (dx - dy).ravel())[0, 1] > 0.8
    np.testing.assert_allclose(colours.get_array(), slope.sel(statistic="median"))
    with pytest.raises(ValueError, match="a hillshade needs heights"):
        slope.womble.plot(path, hillshade=True)
    with pytest.raises(ValueError, match="interval_width needs intervals"):
        hills.womble.moments(quantities="dx").womble.plot(path, interval_width=True)

    half = fitted(hills["observed"].where(hills["x"] < WEST + 120))
    ax = half.womble.plot(path, lines=half.womble.contours(10).to_crs(4326)).axes[0]
    assert WEST + 110 < ax.get_xlim()[1] < WEST + 125


def test_the_commands(hills, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hills.womble.to_netcdf("post.nc")

    def run(words):
        main([*words.split()[:1], "post.nc", *words.split()[1:]])

    run("boundaries -o lines.gpkg --measure ridge --quantile 0.5 --smoothing 10 --plot a.png")
    truth = hills.womble.boundaries(measure="ridge", quantile=0.5, smoothing=10)
    assert len(truth)
    np.testing.assert_allclose(gpd.read_file("lines.gpkg")["step_median"], truth["step_median"])
    run("boundaries -o steep.gpkg")
    assert "steeper than" in capsys.readouterr().out
    run("landforms -o forms.tif --smoothing 20 --slope-tolerance 5 --plot b.png --hillshade")
    with rasterio.open("forms.tif") as file:
        forms = hills.womble.landforms(smoothing=20, slope_tolerance=5)
        np.testing.assert_array_equal(file.read(1), forms["category"])
    run(
        "surfaces -o s.nc --quantities slope --smoothing 20 --plot c.png --hillshade "
        "--interval-width"
    )
    with xr.open_dataset("s.nc") as stored:
        slope = hills.womble.maps(quantities="slope", smoothing=20)[:, 0]
        np.testing.assert_allclose(stored["slope"], slope)
    with pytest.raises(SystemExit):
        run("surfaces -o s.nc --smoothing 5000")
    assert "beyond the data's extent" in capsys.readouterr().err
