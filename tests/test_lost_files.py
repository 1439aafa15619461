"""A write that fails or is stopped loses nothing, and one that succeeds leaves nothing stale."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import xwomble as xw

faults = pytest.importorskip("tests.write_faults", reason="needs Unix's limits and signals")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    command = [sys.executable, "-m", "tests.write_faults", tmp_path_factory.mktemp("faults")]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr  # nor does it crash as it exits
    return json.loads(done.stdout)


def test_a_file_that_is_cut_off_is_an_error_and_the_earlier_one_stays(report):
    assert len(report["sizes"]) == len(faults.WRITERS) * len(faults.SHARES)
    for name, share, message, is_as_it_was in report["sizes"]:
        assert "could not write" in message and name in message, (name, share)
        assert is_as_it_was, (name, share)


def test_a_signal_ends_the_process_and_leaves_the_folder_as_it_was(report):
    assert report["signals"] == {
        "tif": [-signal.SIGTERM, True],
        "nc": [-signal.SIGHUP, True],
        "zarr": [-signal.SIGTERM, True],
        "renames": [-signal.SIGTERM, True],
        "own handler": [7, True],
        "nohup": [0, False],
    }


def test_the_limits_of_tables_and_bands_refuse_within_4_gb(report):
    assert report["memory"] == 0


def test_any_thread_may_write_and_the_signals_are_given_back(tmp_path):
    before = signal.getsignal(signal.SIGTERM)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(faults.WRITERS["a.tif"], 0, tmp_path / "a.tif").result()
    faults.WRITERS["a.tif"](0, tmp_path / "b.tif")
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "b.tif").read_bytes()
    assert signal.getsignal(signal.SIGTERM) is before


@pytest.mark.parametrize(
    ("name", "owner", "method", "wrong"),
    [
        ("a.tif", rasterio.io.DatasetWriter, "write", lambda *a, **k: None),
        ("a.zarr", zarr.Array, "set_block_selection", lambda *a, **k: None),
        ("a.nc", xr.Dataset, "dump_to_store", lambda real, ds, *a, **k: real(ds * 2, *a, **k)),
        ("a.gpkg", gpd.GeoDataFrame, "to_file", lambda real, t, *a, **k: real(t[:-1], *a, **k)),
    ],
)
def test_a_library_that_fails_silently_is_caught(name, owner, method, wrong, tmp_path, monkeypatch):
    faults.WRITERS[name](0, tmp_path / name)
    before, real = faults.contents(tmp_path), getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: wrong(real, *a, **k))
    with pytest.raises(OSError, match="did not read back"):
        faults.WRITERS[name](1, tmp_path / name)
    assert faults.contents(tmp_path) == before


def test_an_old_mask_and_old_overviews_do_not_outlive_their_geotiff(tmp_path):
    path = faults.noise(0).womble.to_geotiff(tmp_path / "a.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(np.tri(*file.shape, dtype=bool))
    with rasterio.Env(USE_RRD=True), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    assert {"a.tif.msk", "a.aux"} <= {p.name for p in tmp_path.iterdir()}
    faults.noise(1).womble.to_geotiff(tmp_path / "a.tiff")
    assert (tmp_path / "a.aux").exists()
    faults.noise(1).womble.to_geotiff(path)
    assert {p.name for p in tmp_path.iterdir()} == {"a.tif", "a.tiff"}
    np.testing.assert_array_equal(xw.read(path)["z"], faults.noise(1)["z"])


@pytest.mark.parametrize(
    ("name", "stale", "others"),
    [
        (
            "a.tif",
            "a.tif.MSK a.tif.msk.ovr a.tif.aux.xml a.tif.aux A.TIF.OVR a.TFW a.tifw a.wld a.prj",
            "b.tif.msk a.tif.bak.ovr ab.tfw",
        ),
        ("a.tif", "a.tfw a.tif.ovr.aux.xml", "a.shp a.prj a.qix a.jpg a.jgw a.wld a.aux a.tab"),
        ("a.tif", "a.tifw", "a.tiff a.tfw a.tiff.msk"),
        ("a.png", "a.pgw a.png.aux.xml", "a.tif a.tfw a.prj a.tif.aux.xml"),
        ("a.nc", "a.nc.aux.xml a.nc.ovr", "a.prj"),
        ("a.zarr", "a.zarr.aux.xml", "a.nc.aux.xml"),
        ("a.gpkg", "a.gpkg-wal a.gpkg-shm a.gpkg-journal", "a.prj a.gpkg.zip"),
        ("a.csv", "a.csvt a.prj", "b.csvt"),
    ],
)
def test_side_files_go_and_those_of_other_datasets_stay(name, stale, others, tmp_path):
    faults.WRITERS[name](0, tmp_path / name)
    for side in (*stale.split(), *others.split()):
        (tmp_path / side).write_text("earlier")
    faults.WRITERS[name](1, tmp_path / name)
    assert {p.name for p in tmp_path.iterdir()} == {name, *others.split()}
