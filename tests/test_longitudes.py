"""Curves, points, grids and masks whose longitudes count from another meridian than the data's."""

from functools import cache

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

import xwomble as xw

PRIORS = {"planar": {"phi": 0.02}, "geodesic": {"phi": 2e-7}}
MERCATOR = 3832  # about 150 degrees east, so that it has no seam in the Pacific
#: The middle of the data, and the same meridian as the curves count it.
MERIDIANS = [(305, -55), (-55, 305), (180, -180), (0, 360)]


def wrapped(lon, start=-180):
    return (np.asarray(lon) - start) % 360 + start


def cells(lon, lat):
    return xr.Dataset(coords={"lon": np.array(lon, float), "lat": np.array(lat, float)})


@cache
def slope(middle, metric="planar", solver="exact"):
    """A fit of a surface that rises by 1 for each degree east and 2 for each degree north."""
    ds = cells(middle + np.arange(-5, 6), np.arange(-4, 5))
    z = (2 * ds["lat"] + ds["lon"] - middle).rename("z")
    priors = {"sigma2": 1e3, "tau2": 1e-6, **PRIORS[metric]}
    return z.womble.fit(metric=metric, solver=solver, priors=priors, draws=2, seed=0)


def degree(metric):
    """Its length eastwards and northwards at the equator."""
    return (1, 1) if metric == "planar" else (111_319.5, 110_574.3)


@pytest.mark.parametrize("metric", PRIORS)
@pytest.mark.parametrize(("middle", "other"), MERIDIANS)
def test_curves_and_points(middle, other, metric):
    post, (east, north) = slope(middle, metric), degree(metric)
    west_end, east_end = wrapped([other - 2, other + 2], 0 if other > 0 else -180)
    ring = shapely.Polygon([(west_end, -1), (east_end, -1), (east_end, 1), (west_end, 1)])
    lines = [[(other, -1), (other, 1)], [(east_end, 0), (west_end, 0)]]
    found = post.womble.along([*map(shapely.LineString, lines), ring])
    lengths = [2 * north, 4 * east, 8 * east + 4 * north]
    np.testing.assert_allclose(found["length"], lengths, rtol=1e-3)
    averages = found["average"].sel(measure="gradient").mean("draw") * [east, north, east]
    np.testing.assert_allclose(averages, [1, 2, 0], atol=0.02)
    values = post.womble.at([(west_end, 0), (east_end, 0)], quantities=["value"])
    np.testing.assert_allclose(values.mean("draw")[0], [-2, 2], atol=0.01)


def test_a_line_over_the_edge_of_a_planar_globe_is_measured_on_both_sides():
    ds = cells(np.arange(5, 360, 10), [-20, -10, 0, 10, 20])
    z = (ds["lat"] * (1 + ds["lon"] / 180)).rename("z")
    priors = {"sigma2": 1e4, "phi": 0.005, "tau2": 1e-6}
    post = z.womble.fit(metric="planar", priors=priors, draws=2, seed=0)
    whole = post.womble.along([(20, 0), (-10, 0)])
    assert whole.sizes["segment"] == 1 and whole["length"] == 30
    # The integral of the northward slope from 0 to 20, and from 350 to 360.
    truth = 20 * (1 + 10 / 180) + 10 * (1 + 355 / 180)
    np.testing.assert_allclose(whole["total"].sel(measure="gradient"), truth, rtol=0.01)


@pytest.mark.parametrize(
    ("method", "metric", "middle", "other"),
    [
        *(("blup", metric, *pair) for metric in PRIORS for pair in MERIDIANS[:3]),
        ("bayes", "planar", 305, -55),
    ],
)
def test_functional(method, metric, middle, other):
    ds = cells(middle + np.arange(-5, 6, 1.25), np.arange(-3, 4)).assign_coords(t=np.arange(4.0))
    noise = np.random.default_rng(0).normal(0, 0.02, (9, 7, 4))
    ds["z"] = np.sin(ds["lon"] - middle) * np.cos(ds["lat"] / 2) * (1 + ds["t"]) + noise
    own = [(middle - 1, -2), (middle + 1, 2)]
    foreign = np.column_stack([wrapped([other - 1, other + 1], 0 if other > 0 else -180), [-2, 2]])
    options = {"dim": "t", "method": method, "metric": metric, "seed": 0, "components": 1}
    found = ds.womble.functional("z", [np.array(own), foreign], **options)
    for name in ("measure", "length", "p_value" if method == "blup" else "score"):
        np.testing.assert_allclose(*found[name].transpose("curve", ...), rtol=1e-5)
    measure = found["measure"].isel(curve=1, t=0).mean() * degree(metric)[0]
    t = np.linspace(-1, 1, 201)  # the line is (t, 2t), and its normal (2, -1) over root five
    across = (2 * np.cos(t) ** 2 + np.sin(t) ** 2 / 2) / 5**0.5
    assert float(measure) == pytest.approx(across.mean(), rel=0.1)


@pytest.mark.parametrize(
    ("metric", "solver"), [("planar", "exact"), ("planar", "local"), ("geodesic", "exact")]
)
@pytest.mark.parametrize(("middle", "start"), [(305, -180), (-55, 0), (180, -180), (0, 0)])
def test_a_global_grid(middle, start, metric, solver):
    grid = cells(start + np.arange(1, 360, 2), [0, 1])
    mean = slope(middle, metric, solver).womble.moments(grid, quantities=["value"])[0, 0, 0]
    east = wrapped(grid["lon"] - middle)
    np.testing.assert_allclose(mean[abs(east) < 5], east[abs(east) < 5], atol=0.02)


@pytest.mark.parametrize("middle", [305, 180])
def test_a_projected_grid_on_a_planar_fit(middle):
    to_map = pyproj.Transformer.from_crs(4326, MERCATOR, always_xy=True)
    west, east = to_map.transform([middle - 3, middle + 3], [0, 0])[0]
    grid = xw.grid((west, -1, east, 1), ((east - west) / 3, 2), crs=MERCATOR)
    mean = slope(middle).womble.moments(grid, quantities=["value"])[0, 0, 0]
    np.testing.assert_allclose(mean, [-2, 0, 2], atol=0.02)


def boxes(middle):
    """Many ways to draw the box within 2.5 degrees of a meridian and 1.5 of the equator."""
    west, east = wrapped([middle - 2.5, middle + 2.5])
    plain = shapely.box(middle - 2.5, -1.5, middle + 2.5, 1.5)
    return [
        plain,
        shapely.box(west - 360, -1.5, west - 355, 1.5),
        shapely.box(west, -1.5, west + 2.5, 1.5) | shapely.box(east - 2.5, -1.5, east, 1.5),
        shapely.Polygon([(west, -1.5), (east, -1.5), (east, 1.5), (west, 1.5)]),
        gpd.GeoSeries([plain], crs=4326).to_crs(MERCATOR),
    ]


@pytest.mark.parametrize("middle", [305, -55, 180])
def test_masks_and_windows(middle):
    post = slope(middle)
    inside = (abs(post["lat"]) < 1.5) & (abs(post["lon"] - middle) < 2.5)
    raster = inside.drop_vars("spatial_ref").drop_attrs().rename(lon="x", lat="y")
    for mask in (*boxes(middle), raster.assign_coords(x=raster["x"] - 360)):
        kept = post.womble.moments(quantities=["value"], mask=mask)[0, 0].notnull()
        np.testing.assert_array_equal(kept, inside)
    west, east = wrapped([middle - 2.5, middle + 2.5])
    for window in (*boxes(middle), (west, -1.5, east, 1.5)):
        counts = xw.count_points([(west + 0.5, 0), (east - 0.5, 0)], post, window=window)
        np.testing.assert_allclose(counts["area"] / np.prod(degree("geodesic")), inside, atol=1e-3)
        assert counts["count"].sel(lat=0, lon=[middle - 2, middle + 2]).sum() == 2


def test_a_wide_mask_is_taken_as_drawn_and_a_polar_one_holds_its_pole():
    grid = cells(np.arange(-175, 180, 10), [0, 50, 80])
    cap = gpd.GeoSeries([shapely.Point(0, 0).buffer(2e6)], crs=3413)
    for mask, inside in [
        (shapely.box(-170, -60, 170, 60), (grid["lat"] < 60) & (abs(grid["lon"]) < 170)),
        (cap, (grid["lat"] > 70) & grid["lon"].notnull()),
    ]:
        mean = slope(0, "geodesic").womble.moments(grid, quantities=["value"], mask=mask)
        np.testing.assert_array_equal(mean[0, 0].notnull(), inside)


@pytest.mark.parametrize(("middle", "other"), MERIDIANS)
def test_sample(middle, other):
    east = np.array([-1.5, 1.5])
    sites = xr.Dataset(coords={"lon": ("point", wrapped(other + east)), "lat": ("point", [0, 0])})
    np.testing.assert_allclose(xw.sample(slope(middle)["observed"], sites), east)


@pytest.mark.parametrize(
    ("polygons", "rise"),
    [
        ([(177, -2, 180, 2), (-180, -2, -177, 2)], 1),
        ([(-179, -2, -177, 2), (177, -2, 181, 2)], -1),
        ([(178, -2, -178, 0), (178, 0, -178, 2)], 2),
    ],
)
def test_borders_at_the_antimeridian(polygons, rise):
    border = xw.borders(gpd.GeoSeries([shapely.box(*one) for one in polygons], crs=4326))
    found = slope(180).womble.along(border)
    np.testing.assert_allclose(found["length"], [4])
    np.testing.assert_allclose(found["average"].sel(measure="gradient"), rise, atol=0.03)


def test_a_bezier_curve_over_the_antimeridian():
    controls = gpd.GeoSeries(gpd.points_from_xy([178, -180, -178], [0, 2, 0]), crs=4326)
    assert xw.bezier(controls).bounds == pytest.approx((178, 0, 182, 1))
