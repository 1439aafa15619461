import itertools

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

import xwomble as xw
from tests.samples import EAST, NORTH, UTM, raster

WRITERS = {"tif": "to_geotiff", "nc": "to_netcdf", "zarr": "to_zarr"}


@pytest.fixture(scope="module")
def summary(post):
    rates = post.womble.surfaces(resolution=(20, 25), quantities=["dx", "laplacian"])
    return rates.chunk(x=13, y=17).womble.summary()


def test_geotiff_bands_are_labelled_and_placed(summary, tmp_path):
    summary.womble.to_geotiff(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.crs.to_epsg() == UTM and np.isnan(file.nodata)
        assert file.transform.almost_equals(summary.rio.transform(recalc=True))
        assert file.descriptions[:2] == ("dx:mean", "dx:sd")
        band = file.descriptions.index("laplacian:median")
        assert file.units[band] == "K m-2" and file.units[-1] == "1"
        expected = summary.sel(quantity="laplacian", statistic="median")
        np.testing.assert_array_equal(file.read(band + 1), expected)


def test_any_order_and_slice_is_written_north_up(summary, tmp_path):
    part = summary.isel(x=slice(30, 4, -2), y=slice(None, None, -1)).transpose("x", ..., "y")
    part.womble.to_geotiff(tmp_path / "a.tif")
    back = xw.read(tmp_path / "a.tif")["band_data"].sel(band="dx:sd")
    expected = part.sel(quantity="dx", statistic="sd").sortby("x").sortby("y", ascending=False)
    np.testing.assert_allclose(back["x"], expected["x"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(back["y"], expected["y"], atol=1e-6, rtol=0)
    np.testing.assert_array_equal(back, expected.T)


def test_netcdf_reopens_in_xarray_and_gdal(summary, tmp_path):
    path = summary.womble.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(path, decode_coords="all") as ds:
        assert list(ds.data_vars) == ["dx", "laplacian"]
        assert ds["dx"].encoding["zlib"] and ds["dx"].attrs["units"] == "K m-1"
        assert ds.rio.crs.to_epsg() == UTM
        assert ds.rio.transform().almost_equals(summary.rio.transform())
        np.testing.assert_array_equal(ds["dx"], summary.sel(quantity="dx"))
    with rasterio.open(f"netcdf:{path}:dx") as file:
        assert file.crs.to_epsg() == UTM
        assert file.transform.almost_equals(summary.rio.transform())
        np.testing.assert_array_equal(file.read(), summary.sel(quantity="dx"))


EITHER_WAY = [slice(None), slice(None, None, -1)]


@pytest.mark.parametrize(
    ("rows", "columns", "crs"),
    [
        *itertools.product([*EITHER_WAY, [2]], [*EITHER_WAY, [3]], [UTM]),
        *itertools.product(EITHER_WAY, EITHER_WAY, [None]),  # a lone row or column needs a CRS
    ],
)
def test_gdal_puts_each_netcdf_cell_in_its_place(rows, columns, crs, tmp_path):
    grid = xw.grid((0, 0, 60, 40), 10, crs=crs)
    ramp = (100 * grid["y"] + grid["x"]).rename("z").isel(y=slice(None, None, -1))
    ramp = ramp.isel(y=rows, x=columns)
    path = ramp.womble.to_netcdf(tmp_path / "a.nc")
    with rasterio.open(f"netcdf:{path}:z") as file:
        x, y = file.xy(0, 0)
        assert file.read(1)[0, 0] == 100 * y + x
    back = xw.read(path)
    np.testing.assert_array_equal(back["z"], ramp)
    # Only newer GDAL trusts a stored transform, so its absence is checked too.
    if min(ramp.shape) > 1 and ramp["y"][1] > ramp["y"][0]:
        assert "GeoTransform" not in back["spatial_ref"].attrs


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_an_outdated_transform_is_not_written(suffix, tmp_path):
    mapping = ((), 0, {"GeoTransform": "0 10 0 0 0 10"})
    coords = {"y": [5.0, 15.0, 45.0], "x": [5.0, 15.0], "crs": mapping}
    ds = xr.Dataset({"z": (("y", "x"), np.arange(6.0).reshape(3, 2))}, coords)
    path = getattr(ds.womble, WRITERS[suffix])(tmp_path / f"a.{suffix}")
    with xr.open_dataset(path) as back:
        np.testing.assert_array_equal(back["z"], ds["z"])
        assert "GeoTransform" not in back["crs"].attrs
    assert "GeoTransform" in ds["crs"].attrs


def test_draws_at_points_go_to_netcdf(post, tmp_path):
    result = post.womble.at([(EAST, NORTH), (EAST + 9, NORTH + 5)])
    with xr.open_dataset(result.womble.to_netcdf(tmp_path / "a.nc")) as ds:
        np.testing.assert_array_equal(ds["aspect"], result.sel(quantity="aspect"))
    with pytest.raises(ValueError, match="NetCDF"):
        result.womble.to_geotiff(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_packing_of_a_source_is_not_inherited(suffix, tmp_path):
    source = raster(lambda x, y: 290 + 2e-5 * x, (8, 8), cell=(5000, 5000))
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32768}
    source.to_netcdf(tmp_path / "in.nc", encoding={"z": packing})
    priors = {"sigma2": 1e-8, "phi": 1e-4, "tau2": 1e-8}
    post = xw.read(tmp_path / "in.nc").womble.fit(trend="linear", priors=priors, draws=4)
    dx = post.womble.surfaces(quantities=["dx"]).mean("draw", keep_attrs=True)
    back = xw.read(getattr(dx.womble, WRITERS[suffix])(tmp_path / f"out.{suffix}"))
    np.testing.assert_allclose(back["dx"], 2e-5, rtol=0.01)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_earlier_file_whole(summary, suffix, fault, tmp_path):
    path = getattr(summary.womble, WRITERS[suffix])(tmp_path / f"a.{suffix}")
    calls = itertools.count()

    def contents():
        return {p: p.is_file() and p.read_bytes() for p in tmp_path.rglob("*")}

    before = contents()

    def fail(block):
        if next(calls) == 3:
            raise fault
        return block

    broken = summary.copy(data=summary.data.map_blocks(fail, meta=summary.data._meta))
    with pytest.raises(fault), dask.config.set(scheduler="synchronous"):
        getattr(broken.womble, WRITERS[suffix])(path)
    assert contents() == before


@pytest.mark.parametrize("suffix", WRITERS)
def test_processes_write_the_same_file(summary, suffix, processes, tmp_path):
    write = getattr(summary.womble, WRITERS[suffix])
    with dask.config.set(scheduler=processes):
        theirs = write(tmp_path / f"theirs.{suffix}")
    xr.testing.assert_equal(xw.read(theirs), xw.read(write(tmp_path / f"ours.{suffix}")))


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_chunk_is_computed_once(suffix, tmp_path):
    seen = []

    def make(block_id=None):
        seen.append(block_id)
        return np.ones((5, 5))

    cells = da.map_blocks(make, chunks=((5, 5), (5, 5)), meta=np.empty((0, 0)))
    grid = xw.grid((0, 0, 10, 10), 1, crs=UTM)
    ds = grid.assign(a=(("y", "x"), cells), b=(("y", "x"), cells + 1))
    getattr(ds.womble, WRITERS[suffix])(tmp_path / f"a.{suffix}")
    assert len(seen) == 4


def test_a_missing_folder_is_named(summary, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        summary.womble.to_geotiff(tmp_path / "nowhere" / "a.tif")


def test_a_folder_that_is_no_store_is_left_alone(summary, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a Zarr store"):
        summary.womble.to_zarr(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_a_cog_from_chunks_has_true_overviews(scheduler, processes, tmp_path):
    ds = raster(lambda x, y: x // 40 + 1000 * (y // 40), (1040, 1200)).astype("f4").chunk(333)
    log = tmp_path / "computed"
    log.mkdir()

    def counted(block, block_id=None):
        (log / str(block_id)).touch(exist_ok=False)
        return block

    ds["z"].data = ds["z"].data.map_blocks(counted, meta=ds["z"].data._meta)
    with dask.config.set(scheduler=processes if scheduler == "processes" else scheduler):
        path = ds.womble.to_geotiff(tmp_path / "a.tif", cog=True)
    assert len(list(log.iterdir())) == 16
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.overviews(1) == [2, 4] and file.descriptions == ("z",)
        whole = file.read(1)
    for level, step in enumerate([2, 4]):
        with rasterio.open(path, overview_level=level) as file:
            np.testing.assert_array_equal(file.read(1), whole[::step, ::step])


def test_too_many_bands_or_bytes_are_refused_before_any_file(tmp_path):
    grid = xw.grid((0, 0, 1000, 1000), 1, crs=UTM)
    for draws, write, message in [(70_000, "tif", "70,000 bands"), (10**9, "nc", "GB are free")]:
        cells = da.zeros((draws, 1000, 1000), chunks=(draws // 10, -1, -1))
        with pytest.raises((ValueError, OSError), match=message):
            result = xr.DataArray(cells, grid.coords, ("draw", "y", "x"))
            getattr(result.womble, WRITERS[write])(tmp_path / f"a.{write}")
    assert not list(tmp_path.iterdir())
