"""Compressed files and archives give what the plain dataset gives."""

import bz2
import gzip
import io
import lzma
import multiprocessing
import os
import random
import shutil
import signal
import tarfile
import time
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow
import pytest
import rasterio
import shapely
import xarray as xr

import xwomble as xw
from tests.samples import UTM
from xwomble.cli import main
from xwomble.geo.grid_mappings import crs_of
from xwomble.io import compressed
from xwomble.io.compressed import unpacked

TABLE = b"x,y,z\n1,2,3.5\n4,5,6.5\n"
HEIGHTS = np.arange(12, dtype="float32").reshape(3, 4)
LINE = shapely.LineString([(1, 2), (4, 5)])
CLUTTER = {
    "README.txt": b"Surveyed 1 May, 2020 2021",
    "notes.txt": b"Ask the lab.",
    "report.pdf": b"%PDF",
    "preview.png": b"",
    "style.json": b"{}",
    ".DS_Store": b"",
    "__MACOSX/._survey.csv": b"\0\5",
}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return buffer.getvalue()


def tarred(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, contents in members.items():
            entry = tarfile.TarInfo(name)
            if isinstance(contents, Path):
                entry.type, entry.linkname, contents = tarfile.SYMTYPE, str(contents), b""
            entry.size = len(contents)
            archive.addfile(entry, io.BytesIO(contents))
    return buffer.getvalue()


STREAMS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda plain: lzma.compress(plain, preset=0),
    "zst": lambda plain: pyarrow.compress(plain, "zstd", asbytes=True),
}
PACKERS = STREAMS | {
    "zip": lambda plain: zipped({"survey.csv": plain}),
    "tar.gz": lambda plain: gzip.compress(tarred({"./survey.csv": plain})),
    "gz.zip": lambda plain: zipped({"survey.csv.gz": gzip.compress(plain)}),
}


@pytest.fixture
def saved(tmp_path):
    def saved(name, contents):
        (tmp_path / name).write_bytes(contents)
        return tmp_path / name

    return saved


@pytest.fixture
def plain(tmp_path):
    (tmp_path / "plain").mkdir()
    return tmp_path / "plain"


def files_in(folder, prefix=""):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def raster(path, heights=HEIGHTS, **options):
    rows, columns = heights.shape
    place = {"crs": f"EPSG:{UTM}", "transform": rasterio.Affine(10, 0, 500, 0, -10, 900)}
    shape = {"height": rows, "width": columns, "count": 1, "dtype": heights.dtype}
    with rasterio.open(path, "w", **shape, **place, **options) as file:
        file.write(heights, 1)
    return path


def assert_heights(ds):
    np.testing.assert_array_equal(ds["band_data"], HEIGHTS)
    assert (ds["x"][0], ds["y"][0], crs_of(ds).to_epsg()) == (505, 895, UTM)


@pytest.mark.parametrize("name", ["survey.csv.{}", "survey.csv", "download"])
@pytest.mark.parametrize("packing", PACKERS)
def test_tables_are_unpacked_whatever_their_name(packing, name, saved):
    path = saved(name.format(packing), PACKERS[packing](TABLE))
    assert xw.read(path).identical(xw.read(saved("plain.csv", TABLE)))
    assert list(xw.read_curves(path).geometry) == [LINE]


@pytest.mark.parametrize("packing", STREAMS)
def test_streams_joined_end_to_end_are_all_read_and_all_checked(packing, saved):
    first, second = STREAMS[packing](TABLE), STREAMS[packing](b"7,8,9.5\n")
    assert list(xw.read(saved("a.csv", first + second))["z"]) == [3.5, 6.5, 9.5]
    with pytest.raises(ValueError, match=r"a\.csv is damaged"):
        xw.read(saved("a.csv", first + b"??" + second[2:]))


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz"])
def test_padded_streams_of_many_pieces_come_out_whole(packing, saved, monkeypatch):
    monkeypatch.setattr(compressed, "_PIECE", 64)
    contents = random.Random(0).randbytes(999) + bytes(3000)
    path = saved("a", 2 * (STREAMS[packing](contents) + bytes(100)))
    assert unpacked(path).read_bytes() == 2 * contents


def test_plain_files_and_workbooks_are_left_alone(saved, tmp_path):
    pd.DataFrame({"x": [1], "y": [2]}).to_excel(tmp_path / "a.xlsx", index=False)
    for path in (saved("a.csv.gz", TABLE), saved("b", b"BZh9,x,y\n"), tmp_path / "a.xlsx"):
        assert unpacked(path) == path
    path = saved("a.zip", zipped({"a.xlsx": (tmp_path / "a.xlsx").read_bytes()}))
    assert xw.read(path)["y"] == 2


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dem.tif", {}),
        ("dem.tif", {"profile": "BASELINE", "tfw": "YES"}),
        ("dem.asc", {}),
        ("dem.bil", {"driver": "EHdr"}),
    ],
)
def test_rasters_keep_their_side_files(name, options, pack, plain, saved):
    raster(plain / name, **options)
    path = saved("a.zip", pack(files_in(plain, "tiles/") | CLUTTER))
    expected = xw.read(plain / name)
    assert xw.read(path).identical(expected) and expected["x"][0] == 505 and crs_of(expected)


@pytest.mark.parametrize("side", ["dem.prj", "dem.prj.gz"])
def test_side_files_beside_a_compressed_raster_count(side, plain, saved):
    path = saved("dem.asc.gz", gzip.compress(raster(plain / "dem.asc").read_bytes()))
    assert crs_of(xw.read(path)) is None
    crs = (plain / "dem.prj").read_bytes()
    saved(side, gzip.compress(crs) if side.endswith("gz") else crs)
    assert_heights(xw.read(path))


def test_an_srtm_tile_is_placed_by_its_inner_name(saved):
    tile = np.full((1201, 1201), 7, ">i2").tobytes()
    for path in (
        saved("N45E006.SRTMGL3.hgt.zip", zipped({"N45E006.hgt": tile})),
        saved("N45E006.hgt.gz", gzip.compress(tile)),
    ):
        corner = xw.read(path)["band_data"][0, 0].compute()
        assert [float(c) for c in (corner["x"], corner["y"], corner)] == pytest.approx([6, 46, 7])


def test_netcdf_and_zarr(plain, saved):
    ds = xr.Dataset({"z": (("y", "x"), HEIGHTS)}, {"y": [3.0, 2, 1], "x": [1.0, 2, 3, 4]})
    netcdf = plain.parent / "a.nc"
    ds.to_netcdf(netcdf)
    ds.to_zarr(plain, consolidated=False)
    for name, contents in {
        "a.nc.bz2": bz2.compress(netcdf.read_bytes()),
        "a.zip": zipped({"a.nc": netcdf.read_bytes()}),
        "a.zarr.zip": zipped(files_in(plain)),
        "b.zip": zipped(files_in(plain, "run/a.zarr/") | CLUTTER),
    }.items():
        assert xw.read(saved(name, contents)).equals(ds)


@pytest.mark.parametrize(
    ("inner", "outer", "prefix"),
    [
        ("a.geojson", "a.zip", ""),
        ("a.json", "a.zip", "folder/"),
        ("a.gpkg", "a.gpkg.zip", ""),
        ("a.shp", "a.zip", ""),
        ("a.shp", "download", "folder/"),
        ("a.gdb", "a.gdb.zip", ""),
        ("a.tab", "a.zip", ""),
        ("doc.kml", "a.kmz", ""),
    ],
)
def test_zipped_vector_files(inner, outer, prefix, plain, saved):
    driver = {"a.gdb": "OpenFileGDB", "doc.kml": "KML", "a.json": "GeoJSON"}.get(inner)
    gpd.GeoDataFrame({"z": [1.5]}, geometry=[LINE], crs=4326).to_file(plain / inner, driver=driver)
    curves = xw.read_curves(saved(outer, zipped(files_in(plain, prefix))))
    np.testing.assert_allclose(shapely.get_coordinates(curves.geometry), LINE.coords, atol=1e-5)
    assert curves.crs.is_geographic


def test_zipped_shapefiles_are_layers(plain, saved):
    gpd.GeoDataFrame(geometry=[LINE], crs=UTM).to_file(plain / "faults.shp")
    gpd.GeoDataFrame({"z": [3]}, geometry=[shapely.Point(1, 2)], crs=UTM).to_file(plain / "w.shp")
    path = saved("a.zip", zipped(files_in(plain) | CLUTTER))
    assert xw.read(path)["z"] == 3 and xw.read_curves(path, layer="faults").geometry[0] == LINE
    with pytest.warns(UserWarning, match=r"unpack it to read b\.csv"):
        assert xw.read(saved("b.zip", zipped(files_in(plain) | {"b.csv": TABLE})))["z"] == 3


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (
            zipped({"a.csv": TABLE, "b/c.txt": TABLE} | CLUTTER),
            "several datasets: a.csv, b/c.txt;",
        ),
        (tarred({f"{i:02}.tif": b"" for i in range(25)}), r"19\.tif and 5 more"),
        (zipped({"a.pdf": b""}), r"holds no table, raster or vector file, only a\.pdf"),
        (zipped({}), "is an empty archive"),
        (zipped({"mimetype": b"", "content.xml": b""}), "OpenDocument"),
        (zipped({"a.csv": TABLE, "./a.csv": TABLE}), "two of its files"),
        (zipped({"a.csv": TABLE}).replace(b"\x14\0\0\0\x08", b"\x14\0\1\0\x08"), "password"),
        (tarred({"a.csv": TABLE, "b.csv": TABLE})[:1024], "damaged"),
        (b"7z\xbc\xaf\x27\x1c", "packed with 7-Zip; unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_archives_without_one_dataset_are_refused(contents, message, saved):
    with pytest.raises(ValueError, match=rf"^parcel\.zip .*{message}"):
        xw.read(saved("parcel.zip", contents))


def test_packing_without_end_is_refused(saved):
    contents = TABLE
    for _ in range(9):
        contents = gzip.compress(contents)
    with pytest.raises(ValueError, match="archives within archives"):
        xw.read(saved("a.gz", contents))


def test_faults_of_the_dataset_name_it(saved):
    with pytest.raises(ValueError, match=r"^wells\.csv is empty"):
        xw.read(saved("wells.csv.gz", gzip.compress(b"")))
    with pytest.raises(ValueError, match=r"line 2 of wells\.csv"):
        xw.read(saved("wells.csv.gz", gzip.compress(b"x,y\n1,2,3\n")))


@pytest.mark.parametrize("packing", PACKERS)
def test_a_file_cut_short_is_damaged(packing, saved):
    whole = PACKERS[packing](TABLE * 50)
    for length in np.linspace(10, len(whole) - 1, 8, dtype=int):
        with pytest.raises(ValueError, match=rf"^a\.{packing} is damaged"):
            xw.read(saved(f"a.{packing}", whole[:length]))


@pytest.mark.parametrize("packing", sorted(set(PACKERS) - {"zst"}))  # its checksum is optional
def test_a_changed_byte_never_changes_the_data(packing, saved):
    rng, whole = random.Random(packing), PACKERS[packing](TABLE)
    for at in rng.sample(range(10, len(whole)), 25):
        changed = whole[:at] + bytes([whole[at] ^ rng.randrange(1, 256)]) + whole[at + 1 :]
        try:
            assert unpacked(saved(f"a.{packing}", changed)).read_bytes() == TABLE
        except ValueError as error:
            assert str(error).startswith(f"a.{packing} ")


@pytest.mark.parametrize("packing", PACKERS)
def test_what_would_not_fit_is_refused_and_leaves_nothing(packing, saved, monkeypatch):
    scratch = unpacked(saved("small.gz", gzip.compress(TABLE))).parents[3]
    usage = shutil.disk_usage(scratch)._replace(free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match=r"too large to unpack.*TMPDIR"):
        xw.read(saved("large.csv", PACKERS[packing](TABLE * 1000)))
    assert not [path for path in scratch.rglob("large.csv") if path.is_file()]


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_members_stay_in_the_scratch_folder(pack, saved, tmp_path):
    outside = tmp_path / "outside.csv"
    for name in (str(outside), "../" * 20 + str(outside), "..\\..\\outside.csv"):
        copy = unpacked(saved("a.zip", pack({name: TABLE})))
        assert copy.read_bytes() == TABLE and not outside.exists()
        assert copy.resolve() == copy and "contents" in copy.parts


def test_links_are_not_followed(saved, tmp_path):
    members = {"a.csv": saved("own.csv", b"x,y\n0,0\n"), "up": tmp_path, "up/b.csv": TABLE}
    assert list(xw.read(saved("a.tar", tarred(members)))["x"]) == [1, 4]
    assert not (tmp_path / "b.csv").exists()


def test_a_rewritten_archive_gives_its_new_cells_and_the_old_stay(plain, saved):
    def archive(heights):
        raster(plain / "dem.tif", heights)
        path = saved("dem.zip", zipped(files_in(plain), zipfile.ZIP_STORED))
        os.utime(path, (0, 0))
        return path

    old, new = xw.read(archive(HEIGHTS)), xw.read(path := archive(-HEIGHTS))
    assert unpacked(path) == unpacked(path)
    path.unlink()
    np.testing.assert_array_equal(old["band_data"] - new["band_data"], 2 * HEIGHTS)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a fresh process would take seconds to start")
@pytest.mark.parametrize("killed", [False, True])
def test_a_copy_serves_other_processes_and_ends_with_its_own(killed, saved, tmp_path):
    path = saved("a.csv.gz", gzip.compress(TABLE))
    ours, note = unpacked(path), tmp_path / "note"

    def work():
        assert ours.read_bytes() == unpacked(path).read_bytes() == TABLE
        note.write_text(str(unpacked(path)))
        if killed:
            signal.raise_signal(signal.SIGTERM)

    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start()
    worker.join(60)
    theirs, deadline = Path(note.read_text()).parents[3], time.monotonic() + 60
    while killed and theirs.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    assert ours.read_bytes() == TABLE and not theirs.exists()


def test_the_command_line_unpacks_too(saved, tmp_path, capsys):
    path = saved("a.csv.xz", STREAMS["xz"](TABLE))
    with pytest.raises(SystemExit):
        main(["fit", str(path), "-o", str(tmp_path / "post.nc"), "--isel", "day=0"])
    assert "point (2)" in capsys.readouterr().err
