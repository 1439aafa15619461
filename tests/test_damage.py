"""Damaged files are refused, and whole ones are not."""

import json
import shutil
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr

import xwomble as xw
from tests.samples import raster
from xwomble.io.damage import check_whole
from xwomble.io.netcdf import to_netcdf

FILES = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore:Object at sha256.json")


@pytest.fixture(scope="module")
def points():
    return xw.read(FILES / "format1_exact.nc")


def refused(path):
    with pytest.raises(ValueError, match="damaged"):
        xw.read(path)


def zeroed(content, start, length=160):
    return content[:start] + bytes(len(content[start : start + length])) + content[start + length :]


def test_zeroed_bytes_anywhere_in_a_netcdf_posterior(points, tmp_path):
    path = points.womble.to_netcdf(tmp_path / "a.nc")
    whole = path.read_bytes()
    for start in range(0, len(whole), 150):
        if (content := zeroed(whole, start)) != whole:
            (tmp_path / f"{start}.nc").write_bytes(content)
            refused(tmp_path / f"{start}.nc")
    with netCDF4.Dataset(path, "r+") as file:
        file.seed = 2
    refused(path)


def test_any_file_of_a_zarr_posterior_lost_or_altered(points, tmp_path):
    store = points.womble.to_zarr(tmp_path / "a.zarr")
    for file in [p for p in store.rglob("*") if p.is_file()]:
        whole = file.read_bytes()
        file.unlink()
        refused(store)
        file.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
        refused(store)
        file.write_bytes(whole)
    zarr.consolidate_metadata(store)
    xr.testing.assert_equal(xw.read(store), points)
    zarr.open_group(store, mode="r+").attrs["seed"] = 2
    refused(store)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_large_raster_is_checked_and_stays_on_disk(suffix, tmp_path):
    cells = raster(lambda x, y: x + y, (1024, 1024)).rename(z="observed").astype("f4").chunk(512)
    post = xw.read(FILES / "format1_local.nc").drop_dims(["x", "y"]).assign(cells)
    path = getattr(post.womble, {"nc": "to_netcdf", "zarr": "to_zarr"}[suffix])(
        tmp_path / f"a.{suffix}"
    )
    with xw.read(path) as back:
        assert back["observed"].chunks and back["observed"].equals(post["observed"])
    file = path if suffix == "nc" else path / "observed" / "1.1"
    file.write_bytes(zeroed(file.read_bytes(), file.stat().st_size * 3 // 4))
    refused(path)


def test_subsets_and_copies_are_not_taken_for_damage(points, tmp_path):
    netcdf = points.womble.to_netcdf(tmp_path / "a.nc")
    store = points.womble.to_zarr(tmp_path / "a.zarr")
    backwards = {"draw": slice(None, None, -1), "point": slice(None, None, -1)}
    few = {"draw": 0, "point": [1, 2]}
    for opener, source, part, write, name in [
        (xr.load_dataset, netcdf, backwards, xr.Dataset.to_netcdf, "b.nc"),
        (xr.load_dataset, netcdf, {}, partial(xr.Dataset.to_zarr, zarr_format=2), "b.zarr"),
        (xr.load_dataset, store, few, xr.Dataset.to_netcdf, "c.nc"),
        (xr.load_dataset, store, backwards, to_netcdf, "d.nc"),
        (xw.read, netcdf, few, to_netcdf, "e.nc"),
    ]:
        write(opener(source).isel(part), tmp_path / name)
        xr.testing.assert_equal(xw.read(tmp_path / name), points.isel(part))


def test_damage_that_shows_without_a_checksum(points, tmp_path):
    points.drop_encoding().to_zarr(store := tmp_path / "a.zarr", zarr_format=2)
    for name in ("observed/0", "y/0", "phi/0", "beta/0.0", "draw/0", "x/.zattrs", "tau2/.zarray"):
        whole = (store / name).read_bytes()
        (store / name).unlink()
        refused(store)
        (store / name).write_bytes(whole)
    xr.testing.assert_equal(xw.read(store), points)
    attrs = json.loads((store / ".zattrs").read_text())
    (store / ".zattrs").write_text(json.dumps(attrs | {"seed": 2}))
    refused(store)
    for kind in ("exact", "local"):
        whole = (FILES / f"format1_{kind}.nc").read_bytes()
        start = whole.index(xw.read(FILES / f"format1_{kind}.nc")["y"].to_numpy().tobytes())
        (tmp_path / f"{kind}.nc").write_bytes(zeroed(whole, start + 8, 80))
        refused(tmp_path / f"{kind}.nc")
    (tmp_path / "heap.nc").write_bytes(zeroed(whole, whole.index(b"GCOL") + 16))
    refused(tmp_path / "heap.nc")


@pytest.mark.parametrize("records", [0, 1, 2])
@pytest.mark.parametrize("form", ["3_CLASSIC", "3_64BIT_OFFSET", "3_64BIT_DATA", "4"])
def test_a_netcdf_file_cut_short(form, records, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=f"NETCDF{form}") as file:
        file.title, file.numbers = "odd", np.arange(3, dtype="i2")
        for dim, size in (("time", None if records else 3), ("y", 5), ("x", 7)):
            file.createDimension(dim, size)
        file.createVariable("x", "f8", ("x",))[:] = np.arange(7)
        for name in "ab"[: records or 1]:  # 70 bytes in a record, which need padding
            file.createVariable(name, "i2", ("time", "y", "x"))[:] = np.ones((3, 5, 7))
    assert xw.read(path)["a"].sum() == 105
    whole = path.read_bytes()
    for length in (3, 9, 50, len(whole) // 2, len(whole) - 3):
        (tmp_path / "b.nc").write_bytes(whole[:length])
        refused(tmp_path / "b.nc")


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.tif", "GTiff", {}),
        ("a.tif", "GTiff", {"tiled": True, "compress": "deflate", "interleave": "band"}),
        ("a.tif", "COG", {}),
        ("a.img", "ENVI", {}),
        ("a.bil", "EHdr", {}),
        ("a.ers", "ERS", {}),
        ("a.sdat", "SAGA", {}),
        ("a.img", "HFA", {}),
        ("a.grb2", "GRIB", {}),
    ],
)
def test_a_raster_cut_short(name, driver, options, tmp_path):
    source = raster(lambda x, y: np.sin(x * y), (300, 20)).astype("f4")
    path = tmp_path / name
    rasterio.shutil.copy(source.womble.to_geotiff(tmp_path / "in.tif"), path, driver, **options)
    check_whole(path)
    cells = path.with_suffix("") if driver == "ERS" else path
    whole = cells.read_bytes()
    for share in (0.9, 0.6, 0.1):
        cells.write_bytes(whole[: int(share * len(whole))])
        refused(path)


def test_damage_that_only_a_reading_shows_names_the_file(tmp_path):
    source = raster(lambda x, y: np.sin(x * y)).womble.to_geotiff(tmp_path / "in.tif")
    rasterio.shutil.copy(source, path := tmp_path / "a.asc", "AAIGrid")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(OSError, match=r"a\.asc is damaged"):
        xw.read(path).load()


def test_a_store_without_one_variable_is_whole(tmp_path):
    ds = raster(lambda x, y: x + y)
    store = ds.assign(other=ds["z"]).womble.to_zarr(tmp_path / "a.zarr")
    shutil.rmtree(store / "other")
    np.testing.assert_array_equal(xw.read(store)["z"], ds["z"])
