"""Axes, signs, units and masks of gridded results."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import xwomble as xw
from tests.samples import EAST, NORTH, UTM, nothing_computed, points, raster, scatter

SMOOTH = {"sigma2": 1e4, "phi": 1e-3, "tau2": 1e-6}
INNER = {"x": slice(3, -3), "y": slice(3, -3)}
ORDERS = {
    "north-up": lambda ds: ds,
    "y ascending": lambda ds: ds.isel(y=slice(None, None, -1)),
    "x descending": lambda ds: ds.isel(x=slice(None, None, -1)),
    "transposed": lambda ds: ds.transpose("x", "y"),
}


def plane(x, y):
    return 0.1 * x + 0.2 * y


def medians(ds, priors=SMOOTH, every=45):
    post = ds.womble.fit(priors=priors, seed=0)
    rates = post.isel(draw=slice(None, None, every)).womble.surfaces()
    return rates.womble.summary().sel(statistic="median").isel(INNER).compute()


@pytest.mark.parametrize("order", ORDERS)
def test_a_plane_whatever_the_order_of_rows(order):
    ds = ORDERS[order](raster(plane, (64, 64)))
    found = medians(ds)
    assert found.dims == ("quantity", "y", "x")
    np.testing.assert_array_equal(found["y"], ds["y"][3:-3])
    for name, truth in (("dx", 0.1), ("dy", 0.2), ("aspect", 206.57)):
        np.testing.assert_allclose(found.sel(quantity=name), truth, rtol=0.01)


@pytest.mark.parametrize("order", ORDERS)
def test_a_saddle_whatever_the_order_of_rows(order):
    ds = ORDERS[order](raster(lambda x, y: x * y))
    found = medians(ds, {"sigma2": 1e10, "phi": 1e-4, "tau2": 1e-6})
    np.testing.assert_allclose(found.sel(quantity="dxy"), 1, rtol=0.01)


def test_a_plane_under_default_priors():
    found = medians(raster(plane, (14, 14)), None)
    np.testing.assert_allclose(found.sel(quantity="dy"), 0.2, rtol=0.01)


def test_the_order_of_rows_does_not_change_a_draw():
    ds = raster(lambda x, y: np.sin(x / 30) * y, (9, 7))
    first, *others = (
        change(ds).womble.fit(priors={**SMOOTH, "tau2": 4}, draws=2, seed=0).womble.surfaces()
        for change in ORDERS.values()
    )
    for other in others:
        xr.testing.assert_allclose(other.reindex_like(first), first, rtol=1e-3)


def test_cells_that_are_not_square():
    found = medians(raster(plane, cell=(10, 1)))
    np.testing.assert_allclose(found.sel(quantity="aspect"), 206.57, rtol=0.01)
    bowl = raster(lambda x, y: x**2 + 3 * y**2, cell=(10, 1))
    found = medians(bowl, None, every=1)
    for name, truth in (("dxx", 2), ("dxy", 0), ("dyy", 6)):
        np.testing.assert_allclose(found.sel(quantity=name), truth, atol=0.01 * max(truth, 2))


def test_units_are_derived_and_other_attributes_are_not_inherited():
    ds = raster(plane, (6, 6))
    ds["z"].attrs = {"units": "K", "standard_name": "air_temperature", "valid_range": [0, 400]}
    rates = ds.womble.fit(priors=SMOOTH, draws=2).womble.surfaces()
    units = rates["units"].to_series()
    assert list(units[["value", "dx", "laplacian", "hessian_determinant", "aspect"]]) == [
        "K",
        "K m-1",
        "K m-2",
        "K2 m-4",
        "degree",
    ]
    assert not {"standard_name", "valid_range", "units"} & set(rates.attrs)
    assert rates.rio.crs.to_epsg() == UTM
    assert rates.rio.transform() == ds.rio.transform()


def test_a_given_grid_keeps_its_names_and_order_and_is_not_masked(post):
    coords = {"northing": NORTH + np.array([-50, 10, 400.0]), "easting": EAST + np.arange(4.0)}
    rates = post.womble.surfaces(xr.Dataset(coords=coords))
    assert rates.dims == ("draw", "quantity", "northing", "easting")
    np.testing.assert_array_equal(rates["northing"], coords["northing"])
    assert rates.rio.crs.to_epsg() == UTM and rates.notnull().all()


def test_the_default_grid_is_blank_outside_the_hull(post):
    value = post.isel(draw=0).womble.surfaces(quantities=["value"]).squeeze()
    assert max(value.shape) == 200
    hull = shapely.multipoints(np.column_stack([post["x"], post["y"]])).convex_hull
    inside = shapely.intersects_xy(hull, value["x"].data, value["y"].data[:, None])
    np.testing.assert_array_equal(value.notnull(), inside)
    assert post.womble.surfaces(resolution=100, mask=None).notnull().all()


def test_nodata_is_blank_or_filled():
    ds = raster(plane, (12, 12))
    ds["z"][4:7, 5:8] = np.nan
    post = ds.womble.fit(priors=SMOOTH, draws=3)
    for method in (post.womble.surfaces, post.womble.moments):
        np.testing.assert_array_equal(method()[0, 1].isnull(), ds["z"].isnull())
        np.testing.assert_allclose(method(mask=None)[0, 1].isel(INNER), 0.1, rtol=0.01)


def test_masks_of_each_kind_agree(post):
    grid = xw.grid((EAST, NORTH, EAST + 1000, NORTH + 1000), 50, crs=UTM)
    box = shapely.box(EAST + 200, NORTH + 100, EAST + 700, NORTH + 400)
    y, x = xr.broadcast(grid["y"], grid["x"])
    keep = y.copy(data=shapely.contains_xy(box, x.data, y.data))
    whole = post.womble.surfaces(grid, quantities=["dx"])
    shapes = gpd.GeoSeries([box], crs=UTM).to_crs(4326)
    for mask in (box, shapes, keep, keep.T.chunk(7), keep.sortby("y")):
        with nothing_computed():
            masked = post.womble.surfaces(grid, quantities=["dx"], mask=mask, chunks={"x": 6})
        np.testing.assert_allclose(masked, whole.where(keep), atol=1e-7)


def test_points_in_any_form(post):
    xy = np.array([[EAST + 300, NORTH + 200], [EAST + 500, NORTH + 800]])
    expected = post.womble.at(xy)
    wells = gpd.GeoSeries(shapely.points(xy), index=["a", "b"], crs=UTM).to_crs(4326)
    forms = [shapely.MultiPoint(xy), list(shapely.points(xy)), pd.DataFrame(xy, columns=["x", "y"])]
    for form in (*forms, wells):
        np.testing.assert_allclose(post.womble.at(form), expected, rtol=1e-5)
    assert list(post.womble.at(wells)["point"]) == ["a", "b"]


def test_matern32_has_no_curvature():
    post = points(*scatter()).womble.fit(kernel="matern32", seed=0)
    names = list(post.womble.surfaces()["quantity"])
    assert names == ["value", "dx", "dy", "gradient_magnitude", "aspect", "divergence"]
    with pytest.raises(ValueError, match="matern52"):
        post.womble.surfaces(quantities=["laplacian"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 1e-4}, "beyond the limits"),
        ({"resolution": -1}, "positive"),
        ({"quantities": ["slope"]}, "gradient_magnitude"),
        ({"quantities": ["directional_gradient"]}, "direction="),
        ({"direction": (0, 0)}, "other than zero"),
        ({"chunks": {"lat": 5}}, "'lat'"),
        ({"mask": shapely.box(0, 0, 1, 1)}, "does not overlap"),
        ({"dtype": "int16"}, "float32"),
    ],
)
def test_bad_requests_name_their_cause(post, options, message):
    with pytest.raises(ValueError, match=message):
        post.womble.surfaces(**options)


def test_moments_are_of_linear_quantities_only(post):
    with pytest.raises(ValueError, match="summary"):
        post.womble.moments(quantities=["aspect"])


def test_observations_are_not_a_posterior():
    with pytest.raises(ValueError, match=r"fit\(\) first"):
        points(*scatter()).womble.surfaces()
