"""Point patterns: counts in clipped cells, and the minimum-contrast estimate."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely

import xwomble as xw
from tests.samples import EAST, NORTH, UTM, simulated


def test_counts_are_a_histogram_with_every_edge_point_once():
    xy = np.vstack([np.random.default_rng(0).random((500, 2)) * [4, 3], [(0, 0), (4, 3), (2, 1)]])
    grid = xw.grid((0, 0, 4, 3), 1)
    expected = np.histogram2d(xy[:, 1], xy[:, 0], [range(4), range(5)])[0]
    for rows in (grid, grid.sortby("y")):
        counts = xw.count_points(xy, rows)
        np.testing.assert_array_equal(counts["count"].sortby("y"), expected)
        assert (counts["area"] == 1).all() and counts["count"].dtype.kind == "i"


def test_cells_are_clipped_to_the_window():
    window = shapely.Point(5, 5).buffer(4.3) - shapely.box(4, 4, 6, 6.5)
    xy = np.random.default_rng(0).random((400, 2)) * 10
    with pytest.warns(UserWarning, match="left out"):
        counts = xw.count_points(xy, xw.grid((0, 0, 10, 10), 0.5), window=window)
    x, y = np.meshgrid(counts["x"], counts["y"])
    area = shapely.area(shapely.box(x - 0.25, y - 0.25, x + 0.25, y + 0.25) & window)
    np.testing.assert_allclose(counts["area"], area, atol=1e-9)
    np.testing.assert_array_equal(counts["count"].isnull(), area == 0)
    assert counts["count"].sum() == shapely.contains_xy(window, *xy.T).sum()


def test_a_point_on_the_windows_edge_is_in_a_surveyed_cell():
    counts = xw.count_points([(2, 2), (2, 0.5)], xw.grid((0, 0, 4, 4), 1), window=(0, 0, 2, 2))
    assert counts["count"].sel(x=1.5, y=[1.5, 0.5]).values.tolist() == [1, 1]


def test_areas_are_square_metres_on_the_ellipsoid_and_across_the_antimeridian():
    window = shapely.Polygon([(-178, 51), (-171, 52), (-175, 68)])
    grid = xw.grid((170, 50, 190, 70), 5, crs=4326)
    counts = xw.count_points([(-174, 56)], grid, window=window)
    truth = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(window.segmentize(0.01))[0]
    assert counts["area"].sum() == pytest.approx(truth, rel=1e-5) and counts["area"].units == "m2"
    assert counts["count"].sel(x=187.5, y=57.5) == 1
    globe = xw.count_points([(0, 0)], xw.grid((-180, -90, 180, 90), 30, crs=4326))
    assert globe["area"].sum() == pytest.approx(5.10065622e14, rel=1e-8)


def test_feet_are_converted_and_points_and_windows_reprojected():
    grid = xw.grid((1e6, 2e5, 1e6 + 200, 2e5 + 100), 100, crs=2263)
    shapes = [shapely.Point(1e6 + 120, 2e5 + 50), shapely.box(1e6 + 50, 1e5, 1e6 + 150, 3e5)]
    shapes = gpd.GeoSeries(shapes, crs=2263).segmentize(100).to_crs(4326)
    counts = xw.count_points(shapes[:1], grid, window=shapes[1:])
    np.testing.assert_allclose(counts["area"], 5000 * (1200 / 3937) ** 2, rtol=1e-4)
    assert counts["count"].values.tolist() == [[0, 1]] and counts.rio.crs.to_epsg() == 2263


@pytest.mark.parametrize(
    ("points", "window", "message"),
    [
        ([(9, 9)], None, "none of the 1 points"),
        ([(1, 1)], (7, 7, 8, 8), "does not overlap"),
        ([(1, 1)], shapely.Point(1, 1), "must be a polygon"),
        ([(1, np.nan)], None, "no finite position"),
        (gpd.GeoSeries([shapely.Point(1, 1)], crs=UTM)[:0], None, "no finite position"),
    ],
)
def test_faults_are_named(points, window, message):
    with pytest.raises(ValueError, match=message):
        xw.count_points(points, xw.grid((0, 0, 4, 4), 1), window=window)


def test_minimum_contrast_recovers_a_cox_process_with_a_nugget_a_covariate_and_a_window():
    field, rng = simulated((300, 300), [0.8], [0.02], 0.3), np.random.default_rng(0)
    east = (field["x"] - EAST) / 1500 + 0 * field["y"]
    area = 100.0 * (np.hypot(field["y"] - NORTH, field["x"] - EAST) > 1000)
    mean = area / 200 * np.exp(field["z"] + east)
    counts = field.assign(count=mean.copy(data=rng.poisson(mean)), area=area, east=east)
    found = xw.minimum_contrast(counts, covariates="east", max_distance=150)
    assert found == pytest.approx({"sigma2": 0.8, "phi": 0.02}, rel=0.15)


def test_minimum_contrast_refuses_a_pattern_without_clusters():
    even = np.reshape(np.meshgrid(np.arange(40), np.arange(40)), (2, -1)).T + 0.5
    counts = xw.count_points(even, xw.grid((0, 0, 40, 40), 1))
    with pytest.raises(ValueError, match="no clustering"):
        xw.minimum_contrast(counts)
    with pytest.raises(ValueError, match="at least two cells"):
        xw.minimum_contrast(counts, max_distance=1)
