"""Whatever a result holds is saved, reads back the same, and follows the CF conventions."""

import datetime
import warnings
from pathlib import Path

import geopandas as gpd
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import xwomble as xw
from tests.planes import fitted, gradient, lonlat, plane
from tests.samples import EAST, NORTH, UTM, raster

FILES = Path(__file__).parent / "data"
NAMES = [
    *("% forest", "#", "%", "name ", " name", "name", "Name", "a\\b", "a_b", "", ".zattrs", ".."),
    *("zarr.json", "land use", "a", "ref", "two\nlines", "e\u0301", "\u00e9", "long" * 80),
]
OBJECTS = [
    [1, 2],
    {"a": {1: (2, None)}, "$set": []},
    {"red", "nir"},
    None,
    True,
    "text",
    "12",
    [1, "a", [2.5]],
    datetime.date(2020, 1, 2),
    2**70,
]
FIRST_PANELS = {"summary": "gradient across the curve", "moments": "dy", "functional": "p-value"}
LINES = [
    shapely.LineString([(EAST + 300, NORTH + 300), (EAST + 700, NORTH + north)])
    for north in (400, 700)
]


@pytest.fixture(params=["nc", "zarr"])
def write(request, tmp_path):
    method = {"nc": "to_netcdf", "zarr": "to_zarr"}[request.param]
    return lambda result: getattr(result.womble, method)(tmp_path / f"a.{request.param}")


@pytest.fixture(scope="module")
def results(post):
    curves = gpd.GeoDataFrame({"name": ["Rhône", "b"]}, geometry=LINES, crs=UTM)
    along, rng = post.womble.along(curves).compute(), np.random.default_rng(0)
    ground = raster(lambda x, y: np.sin(x / 300) + y / 900, (6, 6), (170, 170))["z"]
    days = pd.Index(pd.date_range("2020", periods=4), name="time")
    stack = xr.concat([i * ground + rng.normal(0, 0.1, (6, 6)) for i in range(4)], days)
    return {
        "summary": along.womble.summary(),
        "runs": along.womble.runs(),
        "at": post.womble.at([(EAST, NORTH), (EAST + 90, NORTH)], quantities=["dy"]).compute(),
        "moments": post.womble.moments(resolution=250, quantities=["dy", "dx"]).compute(),
        "functional": stack.to_dataset().womble.functional("z", curves, dim="time", permutations=9),
    }


def test_any_column_of_the_curves_is_kept(post, write):
    columns = {name: [i, i + 1] for i, name in enumerate([*NAMES, "c/d"])}
    result = post.womble.along(gpd.GeoDataFrame(columns, geometry=LINES, crs=UTM)).compute()
    back = xw.read(write(result))
    xr.testing.assert_equal(back, result)
    assert back["c_d"].attrs["long_name"] == "c/d"


def test_any_name_of_a_variable_or_dimension_is_kept(write):
    grid = raster(lambda x, y: x + y, (2, 3))
    ds = grid.assign({name: (("a/b", "? "), [[i]]) for i, name in enumerate(["a b", "Z", 7, "/"])})
    ds = ds.assign_coords({"a/b": ["label"]}).assign_attrs({"c/d": 1, "": 2, "NAME": 3})
    path = write(ds)
    assert "a b" in xr.load_dataset(path)
    back = xw.read(write(xr.load_dataset(path, decode_coords="all")))
    xr.testing.assert_equal(back, ds)
    assert ds.attrs.items() <= back.attrs.items()


def test_any_object_in_labels_or_attributes_is_kept(write):
    post = xw.read(FILES / "format1_exact.nc").isel(point=slice(len(OBJECTS)))
    scalar = np.empty((), object)
    scalar[()] = {10, 20}
    attrs = {f"a{i}": value for i, value in enumerate(OBJECTS)} | {"units": None}
    labels = {"mixed": ("point", np.fromiter(OBJECTS, object), attrs), "gsd": scalar, "no": False}
    back = xw.read(write(post.assign_coords(labels).assign_attrs(attrs)))
    assert back["mixed"].to_numpy().tolist() == OBJECTS
    assert back["gsd"].item() == {10, 20} and back["no"].item() is False
    for found in (back.attrs, back["mixed"].attrs):
        assert list(found["a0"]) == OBJECTS[0]
        assert [found[name] for name in attrs][1:] == [*OBJECTS[1:], None]


def test_objects_do_not_hinder_a_geotiff(tmp_path):
    stack = raster(lambda x, y: x + y, (2, 3))["z"].expand_dims(time=len(OBJECTS))
    stack = stack.assign_coords(mixed=("time", np.fromiter(OBJECTS, object)))
    path = stack.assign_attrs(spec={"a": {1}}).womble.to_geotiff(tmp_path / "a.tif")
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(), stack)


def test_a_lazy_result_reduced_to_one_number_is_written(write):
    mean = raster(lambda x, y: x + y, (2, 2)).chunk(1).mean()
    assert xw.read(write(mean))["z"] == 20


def test_results_read_back_give_the_same_tables_and_pictures(results, write):
    for kind, result in results.items():
        back = xw.read(path := write(result))
        pd.testing.assert_frame_equal(
            back.womble.to_geopandas(), result.womble.to_geopandas(), check_dtype=False
        )
        if kind in FIRST_PANELS and path.suffix == ".zarr":
            titles = [ax.get_title() for ax in back.womble.plot().axes]
            assert FIRST_PANELS[kind] == titles[0]


def test_gdal_opens_a_lone_quantity_as_bands(results, tmp_path):
    one = results["moments"].sel(quantity=["dx"])
    with rasterio.open(one.womble.to_netcdf(tmp_path / "a.nc")) as file:
        np.testing.assert_array_equal(file.read(), one.squeeze("quantity"))
        assert file.tags()["statistic#labels_as_written"] == "mean, sd"


def cf_faults(file):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The ioos_sos checker")
        suite.load_all_available_checkers()
    checks, crashes = suite.run_all(file, ["cf:1.10"], skip_checks=[])["cf:1.10"]
    return [*crashes, *(check.msgs for check in checks if check.value[0] < check.value[1])]


def test_netcdf_passes_a_cf_checker(results, tmp_path):
    for kind, result in (results | {"posterior": xw.read(FILES / "format1_slices.nc")}).items():
        with netCDF4.Dataset(result.womble.to_netcdf(tmp_path / f"{kind}.nc")) as file:
            assert file.Conventions == "CF-1.10" and file.title and "/" not in file.history
            assert all(variable.long_name for variable in file.variables.values())
            assert not cf_faults(file), kind


@pytest.mark.parametrize("code", [3413, 3031, 3857, 3395])
def test_cf_parameters_alone_place_polar_and_mercator_grids(code, tmp_path):
    result = gradient(fitted(plane(code), metric="planar"))
    with netCDF4.Dataset(result.womble.to_netcdf(tmp_path / "a.nc")) as file:
        mapping = {k: v for k, v in vars(file["spatial_ref"]).items() if "[" not in str(v)}
        # The checker takes each letter of Mercator's one required parameter for a parameter.
        assert mapping["grid_mapping_name"] == "mercator" or not cf_faults(file)
    np.testing.assert_allclose(lonlat(crs=pyproj.CRS.from_cf(mapping)), lonlat(crs=code), atol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_projection_that_cf_cannot_describe_is_kept_whole(write):
    swiss = gradient(fitted(plane(2056), metric="planar"))
    assert pyproj.CRS(xw.read(write(swiss))["spatial_ref"].attrs["crs_wkt"]).to_epsg() == 2056
