"""A file at a URL reads as it does on a disk; a failure is an error or is tried again."""

import gzip
import itertools
import logging
import pickle
import sys
import traceback
import warnings
import zipfile
from collections import defaultdict

import dask
import geopandas as gpd
import netCDF4
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
import zarr

import xwomble as xw
from tests.planes import heights, write_tiff
from tests.samples import EAST, NORTH, UTM, raster, survey
from tests.servers import KEY, SECRET, bucket
from xwomble.cli import main

SIGNATURE = "X-Amz-Signature=0a1b2c%2F3d4e5f&X-Amz-Expires=60"


def noise(shape=(60, 70), seed=0):
    ds = raster(lambda x, y: np.random.default_rng(seed).random(x.shape), shape).astype("f4")
    ds["z"][3:9, 4:20] = np.nan
    return ds


def stack():
    days = xr.date_range("2020-01-01", periods=3)
    return xr.concat([noise(seed=i) for i in range(3)], "time", data_vars="all").assign_coords(
        time=days
    )


def classic(kind):
    packing = {"z": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}}
    options = {"format": kind, "engine": "netcdf4", "unlimited_dims": ["time"], "encoding": packing}
    return lambda path: stack().to_netcdf(path, **options)


def swath(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("scan", 5), file.createDimension("pixel", 6)
        lon, lat = np.meshgrid(np.arange(6.0), 50 + np.arange(5.0))
        places = file.createGroup("navigation")
        for name, values in (("longitude", lon), ("latitude", lat)):
            places.createVariable(name, "f4", ("scan", "pixel"))[:] = values
        file.createGroup("ocean").createVariable("sst", ">f8", ("scan", "pixel"), endian="big")[
            :
        ] = lon * lat


def with_side_files(path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        mask = np.tri(14, dtype=bool)
        write_tiff(path, heights(), lambda file: file.write_mask(mask), PROFILE="BASELINE")


def with_world_file(path):
    with warnings.catch_warnings(action="ignore"):  # that it has no place
        rasterio.open(path, "w", "GTiff", 3, 2, 1, dtype="float32").close()
    path.with_suffix(".TIFW").write_text("10\n1\n2\n-9\n500005\n3999995\n")


def write_vrt(path, source):
    path.write_text(
        '<VRTDataset rasterXSize="14" rasterYSize="14"><GeoTransform>0,1,0,60,0,-1</GeoTransform>'
        '<VRTRasterBand dataType="Float32" band="1"><NoDataValue>nan</NoDataValue><ComplexSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "<UseMaskBand>true</UseMaskBand></ComplexSource></VRTRasterBand></VRTDataset>"
    )


def mosaic(path):
    """A VRT of a VRT of a tile whose mask is in a side file."""
    (parts := path.parent / "parts").mkdir()
    with_side_files(parts / "one.tif")
    write_vrt(parts / "one.vrt", "one.tif")
    write_vrt(path, "parts/one.vrt")


def named_as_its_source(path):
    write_tiff(path.with_suffix(".img"), heights(), driver="HFA")
    write_vrt(path, path.with_suffix(".img").name)


def sharded(path):
    layout = {"z": {"chunks": (10, 10), "shards": (30, 70)}}
    noise().to_zarr(path, zarr_format=3, encoding=layout)


def table():
    return survey().reset_coords()[["x", "y", "z"]].to_pandas()


def sites():
    frame = table()
    return gpd.GeoDataFrame(frame[["z"]], geometry=gpd.points_from_xy(frame.x, frame.y), crs=UTM)


LAZY = {
    "cog.tif": lambda path: noise().womble.to_geotiff(path, cog=True),
    "a b%.tif": with_side_files,
    "A.TIF": with_world_file,
    "mosaic.vrt": mosaic,
    "dem.vrt": named_as_its_source,
    "four.nc": lambda path: stack().womble.to_netcdf(path),
    "swath.nc": swath,
    "classic.nc": classic("NETCDF3_CLASSIC"),
    "five.nc": classic("NETCDF3_64BIT_DATA"),
    "two.zarr": lambda path: stack().chunk(x=40).womble.to_zarr(path),
    "three.zarr": lambda path: stack().chunk(x=40).womble.to_zarr(path, zarr_format=3),
    "sharded": sharded,
}
DOWNLOADED = {
    "a.csv": lambda path: table().to_csv(path, index=False),
    "a.csv.xz": lambda path: table().to_csv(path, index=False),
    "a.parquet": lambda path: sites().to_parquet(path),
    "a.shp": lambda path: sites().to_file(path),
    "a.asc": lambda path: write_tiff(path, heights(), driver="AAIGrid"),
    "a.tif.gz": lambda path: path.write_bytes(
        gzip.compress(write_tiff(path, heights()).read_bytes())
    ),
}


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Dataset has no geotransform")
@pytest.mark.parametrize("name", LAZY | DOWNLOADED)
def test_a_url_reads_as_the_file_does(name, web, s3, tmp_path):
    (LAZY | DOWNLOADED)[name](tmp_path / name)
    folder = f"maps/{tmp_path.name}"
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        bucket(s3).pipe_file(f"{folder}/{file.relative_to(tmp_path)}", file.read_bytes())
    expected = xw.read(tmp_path / name).load()
    on_the_web = xw.read(f"{web.url}/{name.replace('%', '%25')}")
    for found in (on_the_web, xw.read(f"s3://{folder}/{name}", storage_options=s3)):
        assert name not in LAZY or all(array.chunks for array in found.values())
        xr.testing.assert_identical(pickle.loads(pickle.dumps(found)).load(), expected)
        part = {dim: slice(None, 0, -2) for dim in found.dims}
        xr.testing.assert_identical(found.isel(part).load(), expected.isel(part))


def test_other_kinds_of_url(web, tmp_path):
    expected = xw.read(noise().womble.to_geotiff(tmp_path / "a.tif")).load()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.tif", "a.tif")
    in_memory = noise().womble.to_geotiff("memory://folder/a.tif")
    for url in (
        in_memory,
        (tmp_path / "a.tif").as_uri(),
        f"zip://a.tif::{(tmp_path / 'a.zip').as_uri()}",
        f"/vsizip/{tmp_path}/a.zip/a.tif",
        f"/vsicurl/{web.url}/a.tif",
    ):
        xr.testing.assert_identical(xw.read(url).load(), expected)
    web.has_ranges = False
    xr.testing.assert_identical(xw.read(f"{web.url}/a.tif").load(), expected)


def test_curves_and_posteriors_come_from_urls(post, web, tmp_path):
    line = gpd.GeoSeries([shapely.LineString([(EAST, NORTH), (EAST + 9, NORTH + 5)])], crs=UTM)
    line.to_file(tmp_path / "line.gpkg")
    assert xw.read_curves(f"{web.url}/line.gpkg").geometry.equals(line)
    for path in (
        post.womble.to_netcdf(tmp_path / "a.nc"),
        post.womble.to_zarr(tmp_path / "a.zarr"),
    ):
        xr.testing.assert_identical(xw.read(f"{web.url}/{path.name}"), xw.read(path))
    (tmp_path / "a.zarr" / "phi" / "0").unlink()
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-1] + b"!")
    for name in ("a.nc", "a.zarr"):
        with pytest.raises(ValueError, match="damaged"):
            xw.read(f"{web.url}/{name}")


LARGE = {
    "a.tif": lambda ds, path: ds.womble.to_geotiff(path, cog=True),
    "a.nc": lambda ds, path: ds.womble.to_netcdf(path),
    "classic.nc": lambda ds, path: ds.to_netcdf(path, format="NETCDF3_64BIT"),
    "a.zarr": lambda ds, path: ds.womble.to_zarr(path),
}


@pytest.fixture(params=LARGE)
def large(request, web, tmp_path):
    """The URL of four chunks in a column, and their values."""
    ds = noise((2048, 512))
    LARGE[request.param](ds, tmp_path / request.param)
    return f"{web.url}/{request.param}", ds["z"].to_numpy()


def is_of_cells(path, start):
    return start > 2**17 or ("/z/" in path and "/.z" not in path)


def test_a_window_fetches_only_its_own_chunk(large, web):
    url, cells = large
    np.testing.assert_array_equal(xw.read(url)["z"][512:1024], cells[512:1024])
    assert web.sent < 1.2 * cells[512:1024].nbytes


def test_a_failed_request_is_tried_again_or_is_an_error(large, web):
    url, cells = large
    kinds = ["drop", 503, "short" if "zarr" not in url else 429, None]
    faults = defaultdict(lambda: itertools.cycle(kinds))
    web.fault = lambda *request: next(faults[request]) if is_of_cells(*request) else None
    with dask.config.set(scheduler="synchronous"):
        lazy = xw.read(url)["z"]
        np.testing.assert_array_equal(lazy[:512], cells[:512])
    for fault, words in [("drop", "in 5 tries"), (403, "refused"), (404, "no file|missing")]:
        web.fault = lambda *request, fault=fault: fault if is_of_cells(*request) else None
        with pytest.raises((OSError, ValueError), match=words):
            lazy[1024:1536].compute()


@pytest.mark.parametrize("name", LARGE)
def test_a_file_that_changes_or_is_cut_short_is_an_error(name, web, tmp_path):
    LARGE[name](noise((600, 300)), path := tmp_path / name)
    lazy = xw.read(f"{web.url}/{name}")["z"]
    LARGE[name](noise((600, 300), seed=1), path)
    with pytest.raises(OSError, match="changed since it was opened"):
        lazy.compute()
    assert xw.read(f"{web.url}/{name}")["z"].data.name != lazy.data.name
    if path.is_dir():
        (path / "z" / "0.0").unlink()
    else:
        path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises((OSError, ValueError), match="damaged"):
        xw.read(f"{web.url}/{name}").compute()


def test_keys_follow_a_tile_within_mosaics_or_an_archive(web, tmp_path):
    mosaic(tmp_path / "a.vrt")
    places = tmp_path / "a.vrt", f"{web.url}/a.vrt", f"zip://one.tif::{web.url}/a.zip"

    def read_all(cells):
        tile = write_tiff(tmp_path / "parts" / "one.tif", cells)
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(tile, tile.name)
        found = [xw.read(place)["band_data"] for place in places]
        for one, place in zip(found, places, strict=True):
            np.testing.assert_allclose(one, cells, rtol=1e-6)
            assert xw.read(place)["band_data"].data.name == one.data.name
        return {one.data.name for one in found}

    assert not read_all(heights()) & read_all(2 * heights())


def test_a_side_file_that_fails_is_not_passed_over(web, tmp_path):
    with_side_files(tmp_path / "a.tif")
    web.fault = lambda path, start: 500 if path.endswith("tif.msk") else None
    with pytest.raises(OSError, match=r"a\.tif\.msk in 5 tries"):
        xw.read(f"{web.url}/a.tif")
    sites().to_file(tmp_path / "a.shp")
    web.fault = lambda path, start: 403 if path in ("/a.tif.msk", "/a.prj") else None
    for name in ("a.tif", "a.shp"):
        with pytest.raises(PermissionError, match=r"a\.(tif\.msk|prj) was refused"):
            xw.read(f"{web.url}/{name}")
    web.fault = lambda path, start: None if (tmp_path / path[1:]).is_file() else 403
    xr.testing.assert_identical(xw.read(f"{web.url}/a.tif"), xw.read(tmp_path / "a.tif"))
    mosaic(tmp_path / "a.vrt")
    (tmp_path / "parts" / "one.tif").unlink()
    with pytest.raises(FileNotFoundError, match=r"one\.tif"):
        xw.read(f"{web.url}/a.vrt")


def test_chunks_that_another_writer_left_out_are_gaps(web, tmp_path):
    noise().where(lambda ds: ds.x > EAST + 350).chunk(x=35).to_zarr(
        tmp_path / "a.zarr", zarr_format=2
    )
    assert zarr.open_array(tmp_path / "a.zarr" / "z").nchunks_initialized == 1
    xr.testing.assert_identical(xw.read(f"{web.url}/a.zarr"), xw.read(tmp_path / "a.zarr"))


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "a.csv"])
def test_what_is_missing_or_refused_is_named(name, web, s3):
    for url, options in [(f"{web.url}/{name}", None), (f"s3://maps/{name}", s3)]:
        with pytest.raises(FileNotFoundError, match=f"there is no file {url}"):
            xw.read(url, storage_options=options)
    web.fault = lambda *_: 403
    refusing = s3 | {"endpoint_url": web.url}
    for url, options in [(f"{web.url}/{name}", None), (f"s3://maps/{name}", refusing)]:
        with pytest.raises(PermissionError, match=f"{url} was refused.*credentials"):
            xw.read(url, storage_options=options)


def test_a_missing_driver_is_named_with_its_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "gs", raising=False)
    with pytest.raises(ImportError, match="pip install gcsfs"):
        noise().womble.to_zarr("gs://maps/a.zarr")
    with pytest.raises(SystemExit):
        main(["fit", "gs://maps/a.tif", "-o", "a.nc"])
    assert "pip install gcsfs" in capsys.readouterr().err
    with pytest.raises(ValueError, match="check the URL"):
        xw.read("nosuch://maps/a.tif")


def test_keys_follow_the_file_and_not_its_signature(web, tmp_path):
    noise().womble.to_geotiff(tmp_path / "a.tif")

    def key(query):
        return xw.read(f"{web.url}/a.tif?{query}")["z"].data.name

    assert key(SIGNATURE) == key("X-Amz-Signature=other") != key("scene=2")
    web.has_tags = False  # then nothing would show a change
    assert key("") != key("")


def test_no_secret_reaches_a_result_a_file_a_message_or_a_log(web, s3, tmp_path, caplog, capsys):
    caplog.set_level(logging.DEBUG)
    noise().womble.to_geotiff("s3://maps/private.tif", storage_options=s3)
    noise().womble.to_geotiff(tmp_path / "a.tif")
    table().to_csv(tmp_path / "a.csv")
    web.query, headers = SIGNATURE, {"headers": {"Authorization": "Bearer made-up-token"}}
    with_password = web.url.replace("//", "//someone:made-up-password@")
    said = [repr(xw.read(f"{web.url}/a.csv?{SIGNATURE}"))]
    for url, options in [
        (f"{web.url}/a.tif?{SIGNATURE}", headers),
        (f"{with_password}/a.tif?{SIGNATURE}", None),
        ("s3://maps/private.tif", s3),
    ]:
        ds = xw.read(url, storage_options=options)
        post = ds.womble.fit(solver="local", priors={"sigma2": 1, "phi": 0.1, "tau2": 1}, draws=2)
        saved = post.womble.to_netcdf(tmp_path / "post.nc", reference=True)
        said += [repr((ds, ds.encoding, ds["z"].encoding, dict(post["observed"].data.dask)))]
        said += [saved.read_bytes().decode("latin-1")]
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.tif", "a.tif")
    web.query = None
    said += [repr(xw.read(f"zip://a.tif::{web.url}/a.zip?{SIGNATURE}").load())]
    with pytest.raises(SystemExit):
        main(["fit", "a.tif", f"{web.url}/a.tif?{SIGNATURE}", "-o", "a.nc"])
    said += [capsys.readouterr().err]
    assert any(sent.get("Authorization") == "Bearer made-up-token" for _, sent in web.requests)
    for fault in (403, 404, 500, "drop"):
        web.fault = lambda *_, fault=fault: fault
        with pytest.raises(OSError) as caught:
            xw.read(f"{with_password}/a.tif?{SIGNATURE}")
        said += ["".join(traceback.format_exception(caught.value, limit=0))]
        assert caught.value.__context__ is None or "Amz" not in str(caught.value.__context__)
    records = [r for r in caplog.records if not r.name.startswith(("moto", "werkzeug"))]
    ours = list(map(logging.Formatter().format, records))
    for secret in ("0a1b2c", "made-up-token", "made-up-password", KEY, SECRET):
        assert not [text for text in (*said, *ours) if secret in text], secret
