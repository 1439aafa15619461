"""Every way of marking, packing and masking a value ends as NaN in what is fitted."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp

import xwomble as xw
from tests.planes import HOLE, assert_is_plane, fitted, heights, plane, write_netcdf, write_tiff
from tests.samples import UTM, nothing_computed, points

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

f4, f8, i1, i2, i4 = np.float32, np.float64, np.int8, np.int16, np.int32
PACKED = {"scale_factor": f4(0.01), "add_offset": f4(100)}


def holed(mark, dtype=f4, scale=1, offset=0):
    stored = (heights() - offset) / scale
    stored = stored if np.dtype(dtype).kind == "f" else np.rint(stored)
    return np.where(HOLE, mark, stored).astype(dtype)


MARKED = {
    "range": (holed(250), {"valid_range": f4([0, 200])}),
    "least": (holed(100.5), {"valid_min": f4(101.5)}),
    "greatest": (holed(141), {"valid_max": f4(140.5)}),
    "whole numbers": (holed(7, i2, 0.5), {"valid_min": i2(100)}),
    "packed range": (holed(4051, i2, 0.01, 100), {**PACKED, "valid_range": i2([150, 4050])}),
    "range as floats": (holed(-5, i2, 0.01, 100), {**PACKED, "valid_range": f4([0, 30000])}),
    "negative scale": (
        holed(5, i2, -0.01, 100),
        {"scale_factor": -0.01, "add_offset": 100.0, "valid_max": i2(0)},
    ),
    "default float": (holed(netCDF4.default_fillvals["f4"]), {}),
    "default double": (holed(netCDF4.default_fillvals["f8"], f8), {}),
    "default short": (holed(-32767, i2, 0.5), {}),
    "default long": (holed(-2147483647, i4, 0.5), {}),
    "default packed": (holed(-32767, i2, 0.01, 100), PACKED),
    "default beside a mark": (holed(-32767, i2, 0.5), {"missing_value": i2(-1)}),
    "several marks": (holed(-2), {"missing_value": f4([-1, -2]), "_FillValue": f4(-3)}),
    "unsigned": (
        holed(254, np.uint8, 0.2, 100).view(i1),
        {
            "_Unsigned": "true",
            "scale_factor": 0.2,
            "add_offset": 100.0,
            "valid_range": i1([0, -6]),
            "_FillValue": i1(-1),
        },
    ),
    "unsigned mark": (
        holed(254, np.uint8).view(i1),
        {"_Unsigned": "true", "missing_value": i1(-2), "_FillValue": i1(-1)},
    ),
    "unsigned fill": (
        holed(65535, np.uint16, 0.0025).view(i2),
        {"_Unsigned": "true", "scale_factor": 0.0025, "_FillValue": i2(-1)},
    ),
}
OPENERS = {
    "read": xw.read,
    "read unchunked": lambda path: xw.read(path, chunks=None),
    "xarray": xr.load_dataset,
    "undecoded": lambda path: xr.load_dataset(path, decode_cf=False),
    "undecoded and lazy": lambda path: xr.open_dataset(path, mask_and_scale=False, chunks=5),
}


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("form", MARKED)
def test_marked_values_are_missing_as_netcdf4_has_them(form, tmp_path):
    path = write_netcdf(tmp_path / "a.nc", *MARKED[form], kind="NETCDF3_CLASSIC")
    with netCDF4.Dataset(path) as file:
        truth = file["z"][:].astype(float).filled(np.nan)
    assert (np.isnan(truth) == HOLE).all()
    for how, opened in OPENERS.items():
        with opened(path) as ds:
            np.testing.assert_allclose(fitted(ds)["observed"], truth, rtol=1e-6, err_msg=how)


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        # As in NCEP's reanalysis.
        (holed(20000, i2, 0.01, 100), {**PACKED, "valid_range": f4([90.5, 150.5])}),
        (holed(-77.7), {"missing_value": f8(-77.7)}),
        (holed(-77), {"missing_value": "-77"}),
        (holed(-7, i2, 0.01), {"scale_factor": "0.01", "missing_value": i2(-7)}),
    ],
)
def test_marks_that_netcdf4_passes_over(stored, attrs, tmp_path):
    path = write_netcdf(tmp_path / "a.nc", stored, {})
    with netCDF4.Dataset(path, "a") as file:
        file["z"].setncatts(attrs)
    truth = np.where(HOLE, np.nan, heights())
    np.testing.assert_allclose(xw.read(path)["z"], truth, rtol=1e-6)
    undecoded = xr.load_dataset(path, decode_cf=False)
    np.testing.assert_allclose(fitted(undecoded)["observed"], truth, rtol=1e-6)


def test_a_range_that_read_has_applied_does_not_outlive_arithmetic(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", *MARKED["range"])
    with nothing_computed():
        z = xw.read(path)["z"]
    assert (z.isnull() == HOLE).all()
    assert_is_plane((z - 120).assign_attrs(z.attrs))
    z.to_netcdf(tmp_path / "b.nc")
    assert (xw.read(tmp_path / "b.nc")["z"].isnull() == HOLE).all()


def test_flags_and_classes_stay_whole_numbers(tmp_path):
    flags = {"valid_range": i2([0, 3]), "flag_masks": i2([1, 2])}
    for name, attrs in (("a.nc", flags), ("b.nc", {})):
        assert xw.read(write_netcdf(tmp_path / name, holed(1, i2), attrs))["z"].dtype == i2


def test_a_range_on_an_array_that_may_have_been_changed():
    z = plane()["z"].assign_attrs(valid_range=[100.0, 200.0])
    with pytest.warns(UserWarning, match="took 9 value.*outside its valid range"):
        assert_is_plane(z.copy(data=holed(5)))
    with pytest.warns(UserWarning, match="kept .* seems to have been changed"):
        assert fitted(z.copy(data=z - 15))["observed"].notnull().all()
    assert_is_plane(z.copy(data=z - 273.15))


def test_a_range_does_not_silently_take_values_that_were_changed_in_place(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", *MARKED["range"])
    ours, theirs = xw.read(path).load(), xr.load_dataset(path)
    for ds in (ours, theirs):
        ds["z"] -= 120
    assert (fitted(ours)["observed"].isnull() == HOLE).all()
    with pytest.warns(UserWarning, match="of 196 values .* if you have changed"):
        fitted(theirs)


def test_a_packed_range_whose_packing_is_lost_takes_nothing_and_says_so(tmp_path):
    front = np.where(plane()["x"] < plane()["x"].mean(), 10, 60) * np.ones((14, 1))
    attrs = {"scale_factor": 0.15, "add_offset": -3.0, "valid_range": i2([1, 254])}
    ds = xr.load_dataset(write_netcdf(tmp_path / "a.nc", front.astype(i2), attrs))
    ds["z"] = ds["z"].where(ds["z"] < 50).assign_attrs(ds["z"].attrs)
    ds.to_netcdf(tmp_path / "b.nc")
    for data in (ds, xw.read(tmp_path / "b.nc")):
        with pytest.warns(UserWarning, match="has lost the packing"):
            np.testing.assert_allclose(fitted(data)["observed"], front * 0.15 - 3)


def test_joined_files_that_are_packed_differently_lose_no_value(tmp_path):
    paths, step = [], 21 / 32_000
    for time, shift in enumerate((0, 10)):
        attrs = {"scale_factor": step, "add_offset": 121.0 + shift}
        attrs |= {"valid_range": i2([-32_700, 32_767]), "_FillValue": i2(-32_767)}
        paths.append(write_netcdf(tmp_path / f"{time}.nc", holed(-32_767, i2, step, 121), attrs))
    for opened in (xw.read, lambda path: xr.load_dataset(path, decode_coords="all")):
        joined = xr.concat([opened(path)["z"] for path in paths], "time")
        assert (fitted(joined)["observed"].isnull() == HOLE).all()


def test_packing_through_rioxarray_and_of_floats(tmp_path):
    truth = np.where(HOLE, np.nan, heights())
    ranged = holed(0, i2, 0.1), {"scale_factor": 0.1, "valid_range": i2([500, 2000])}
    floats = holed(-999, f4, 0.3), {"scale_factor": 0.3, "_FillValue": f4(-999)}
    for name, form in (("a.nc", ranged), ("b.nc", floats)):
        path = write_netcdf(tmp_path / name, *form)
        with netCDF4.Dataset(path, "a") as file:
            file["x"].axis, file["y"].axis = "XY"
        opened = [rioxarray.open_rasterio(path, mask_and_scale=how) for how in (False, True)]
        for data in (*opened, xr.load_dataset(path, decode_cf=False)):
            np.testing.assert_allclose(fitted(data)["observed"].squeeze(), truth, rtol=1e-6)


def test_a_scale_that_cf_does_not_know_is_named():
    z = plane()["z"].copy(data=holed(12_000, i2, 0.01)).assign_attrs(ScaleFactor=0.01)
    with pytest.warns(UserWarning, match="ScaleFactor of 0.01.*not applied"):
        fitted(z)


@pytest.mark.parametrize("opened", ["xarray", "undecoded"])
def test_writers_give_the_values_of_the_users_own_array(opened, tmp_path):
    ds = OPENERS[opened](write_netcdf(tmp_path / "a.nc", *MARKED["packed range"]))
    z, truth = ds.set_coords("crs")["z"], np.where(HOLE, np.nan, heights())
    for method, name in (("to_netcdf", "b.nc"), ("to_zarr", "b.zarr"), ("to_geotiff", "b.tif")):
        back = xw.read(getattr(z.womble, method)(tmp_path / name))
        np.testing.assert_allclose(back["z"], truth, rtol=1e-6, err_msg=method)
    np.testing.assert_allclose(z.womble.to_geopandas()["z"], truth[~HOLE], rtol=1e-6)


def test_writers_leave_out_a_range_that_arithmetic_has_made_untrue(tmp_path):
    z = (plane()["z"] - 120).assign_attrs(valid_range=[0.0, 200.0])
    np.testing.assert_array_equal(xw.read(z.womble.to_netcdf(tmp_path / "a.nc"))["z"], z)


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        (-9999, f4),
        (-32768, i2),
        (32767, i2),
        (-3.4e38, f4),
        (np.finfo(f8).min, f8),
        (65535, np.uint16),
        (1e20, f4),
        (-1e10, f4),
        (-999.9, f4),
    ],
)
def test_codes_without_a_tag_are_missing_and_counted(code, dtype, tmp_path):
    path = write_tiff(tmp_path / "a.tif", holed(code, dtype, 0.5))
    for opened in (xw.read(path), rioxarray.open_rasterio(path)):
        with pytest.warns(UserWarning, match="took 9 value"):
            post = assert_is_plane(opened, units="m-1", expected=[0.2, 0.4])
        assert (post["observed"].squeeze().isnull() == HOLE).all()


def test_codes_in_a_packed_raster_and_beside_a_tag(tmp_path):
    def pack(file):
        file.scales = [0.01]

    packed = write_tiff(tmp_path / "a.tif", holed(-32768, i2, 0.01), pack)
    cells = holed(-9999)
    cells[0, :2] = -32768, -1
    tagged = write_tiff(tmp_path / "b.tif", cells, nodata=-1)
    both = write_tiff(tmp_path / "c.tif", holed(-9999, i2, 0.01), pack, nodata=0)
    for path, count in ((packed, 9), (tagged, 10), (both, 9)):
        with pytest.warns(UserWarning, match=f"took {count} value"):
            assert_is_plane(xw.read(path), units="m-1")


def test_values_that_only_look_like_codes_are_kept(tmp_path):
    trench = plane()
    trench["z"] += -9999 - trench["z"].min()
    vouched = plane()["z"].copy(data=holed(-9999)).assign_attrs(valid_range=[-1e4, 1e4])
    # Packing gives the wettest cell the greatest number, however dry the others are.
    storm = {"scale_factor": 0.01, "_FillValue": i2(-32767)}
    rain = xw.read(write_netcdf(tmp_path / "a.nc", holed(32767, i2), storm))
    for data in (trench, vouched, rain):
        assert fitted(data)["observed"].notnull().all()


def test_codes_in_points_covariates_and_sampled_rasters():
    spoilt = plane()["z"].copy(data=holed(-9999))
    table = spoilt.to_dataframe().reset_index()
    with pytest.warns(match="dropped 9"), pytest.warns(match="took 9 value"):
        assert_is_plane(points(table.x, table.y, table.z, UTM), units="m-1")
    rough = spoilt.where(HOLE, np.sin(spoilt))
    with pytest.warns(match="dropped 9"), pytest.warns(match="took 9 value.*'rough'"):
        assert (
            fitted(plane(), covariates=[rough.rename("rough")])["observed"].isnull() == HOLE
        ).all()
    beside = xw.from_dataframe(pd.DataFrame({"x": [500_048.0], "y": [4_000_085.0]}), crs=UTM)
    for source in (spoilt, spoilt.chunk(5)):
        with pytest.warns(UserWarning, match="as missing"):
            assert xw.sample(source, beside).to_numpy() == pytest.approx(121.5)


def test_a_lazy_sample_keeps_a_real_value_that_looks_like_a_code():
    depths = plane()["z"].copy(data=22.5 - heights())
    row, column = np.argwhere(depths.to_numpy() == -99)[0]
    site = depths.isel(y=xr.Variable("point", [row]), x=xr.Variable("point", [column]))
    assert xw.sample(depths.chunk(5), site, method="nearest").to_numpy() == -99


@pytest.mark.parametrize(("dtype", "bands"), [(f4, 1), (np.uint16, 1), (f4, 2), (np.uint16, 3)])
def test_an_alpha_band_is_the_mask(dtype, bands, tmp_path):
    def label(file):
        file.colorinterp = (
            [ColorInterp.gray] + [ColorInterp.undefined] * (bands - 1) + [ColorInterp.alpha]
        )

    cells = [holed(0, dtype, 0.5)] * bands + [np.where(HOLE, 0, 255).astype(dtype)]
    path = write_tiff(tmp_path / "a.tif", cells, label, photometric="minisblack")
    opened = rioxarray.open_rasterio(path)
    with pytest.warns(UserWarning, match="alpha"):
        theirs = [fitted(opened), fitted(opened.astype(float))]
        assert (xw.sample(opened, plane(), method="nearest").isnull() == HOLE).all()
    for post in (*theirs, fitted(xw.read(path)), fitted(xw.read(path, chunks=None))):
        assert post["observed"].size == bands * HOLE.size
        assert (post["observed"].isnull() == HOLE).all()


def test_a_mask_band_and_a_real_band_of_0_and_255(tmp_path):
    path = write_tiff(tmp_path / "a.tif", holed(0), lambda file: file.write_mask(~HOLE))
    assert (xw.read(path)["band_data"].isnull() == HOLE).all()
    path = write_tiff(tmp_path / "b.tif", [heights(), 255.0 * HOLE])
    for opened in (xw.read, rioxarray.open_rasterio):
        assert fitted(opened(path))["observed"].shape[0] == 2


def test_a_mask_band_beside_a_nodata_value(tmp_path):
    cells, hidden = holed(0), HOLE.copy()
    cells[0, 0], hidden[0, 0] = -1, True
    path = write_tiff(tmp_path / "a.tif", cells, lambda file: file.write_mask(~HOLE), nodata=-1)
    assert (xw.read(path)["band_data"].isnull() == hidden).all()
