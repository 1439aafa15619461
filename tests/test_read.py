import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import pytest
import rioxarray  # noqa: F401
import shapely

import xwomble as xw
from tests.samples import UTM, nothing_computed, raster

PLAIN = "x,y,zinc,site\n1000.5,20,1.25,Liège\n2000,40.75,-3,B\n"
SAVED = {
    "plain": PLAIN.encode(),
    "mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "blanks": PLAIN.replace(",", "   ").encode(),
    "title and empty rows": ("Survey of x, 2020\n\n" + PLAIN + ",,,\n\n").encode(),
    "commented header": ("# from the lab\n# " + PLAIN).encode(),
    "other names": PLAIN.replace("x,y", "Easting, NORTHING ").encode(),
    "grouped thousands": PLAIN.replace("1000.5", '"1,000.5"').encode(),
}


def assert_plain(ds):
    assert ds["zinc"].dims == ("point",)
    assert (ds["x"].data.tolist(), ds["y"].data.tolist()) == ([1000.5, 2000], [20, 40.75])
    assert ds["zinc"].data.tolist() == [1.25, -3] and list(ds["site"]) == ["Liège", "B"]


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(form, tmp_path):
    (tmp_path / "a.csv").write_bytes(SAVED[form])
    ds = xw.read(tmp_path / "a.csv", crs=UTM)
    assert_plain(ds)
    assert ds.rio.crs.to_epsg() == UTM


def test_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.csv").write_bytes(PLAIN.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_plain(xw.read(tmp_path / "a.csv"))


def test_an_ambiguous_number_names_the_argument_that_settles_it(tmp_path):
    (tmp_path / "a.csv").write_text("x;y;z\n1;2;1,234\n")
    with pytest.raises(ValueError, match="decimal="):
        xw.read(tmp_path / "a.csv")
    assert xw.read(tmp_path / "a.csv", decimal=",")["z"] == 1.234
    assert xw.read(tmp_path / "a.csv", decimal=".")["z"] == 1234


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("x,y,z\n", {}, "no rows"),
        ("a,b,z\n1,2,3\n", {}, "a, b, z.*x= and y="),
        ("x,y,z\n1,2,3\n", {"x": "east"}, "no column 'east'"),
        ("x,y,z\n1,2,3,4\n", {}, "line 2"),
        ("x,y,z\n1,2,3\nfive,2,3\n", {}, "row 2 is 'five'"),
        ("x,y,z\n1,2,3\n", {"crs": "Dutch"}, "EPSG"),
        ("lon,lat,z\n5,52,3\n", {"crs": 28992}, "look like degrees"),
    ],
)
def test_faults_in_a_table_are_named(text, options, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        xw.read(tmp_path / "a.csv", **options)


def test_a_value_below_detection_is_not_silently_dropped(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n2,5,<0.1\n3,1,4\n")
    with pytest.raises(ValueError, match=r"row 2 is '<0\.1'"):
        xw.read(tmp_path / "a.csv").womble.fit()


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_vector_files(suffix, tmp_path):
    places = shapely.points([(1000.5, 20), (2000, 40.75)])
    table = gpd.GeoDataFrame({"zinc": [1.25, -3], "site": ["Liège", "B"]}, geometry=places, crs=UTM)
    table.to_file(tmp_path / f"a.{suffix}")
    for ds in (xw.read(tmp_path / f"a.{suffix}"), xw.from_dataframe(table)):
        assert_plain(ds)
        assert ds.rio.crs.to_epsg() == UTM


def test_rows_without_a_position_are_counted():
    with pytest.warns(UserWarning, match="dropped 1 row"):
        ds = xw.from_dataframe(pd.DataFrame({"x": [1, None, 3], "y": [1, 2, 3], "z": [7, 8, 9]}))
    assert list(ds["z"]) == [7, 9]


def test_a_raster_opens_lazily_with_its_gaps(tmp_path):
    heights = raster(lambda x, y: x + y, (4, 5))["z"].astype("int16")
    heights[1, 2] = -32768
    heights.rio.write_nodata(-32768).rio.to_raster(tmp_path / "a.tif")
    with nothing_computed():
        ds = xw.read(tmp_path / "a.tif")
    (back,) = ds.data_vars.values()
    assert back.chunks and back.dims == ("y", "x") and ds.rio.crs.to_epsg() == UTM
    np.testing.assert_array_equal(back, heights.where(heights > 0))


def test_a_geotiff_is_closed_after_each_chunk_and_found_from_any_folder(tmp_path, monkeypatch):
    heights = raster(lambda x, y: x + 2 * y, (6, 8))["z"]
    heights.rio.to_raster(tmp_path / "a.tif")
    monkeypatch.chdir(tmp_path)
    (back,) = xw.read("a.tif", chunks={"x": 3}).data_vars.values()
    monkeypatch.chdir(tmp_path.parent)
    for _ in range(2):
        np.testing.assert_array_equal(back.compute(scheduler="sync"), heights)
        assert not [f for f in psutil.Process().open_files() if f.path.startswith(str(tmp_path))]


def test_grid_is_north_up_and_covers_its_bounds():
    grid = xw.grid((0, 0, 25, 20), 10, crs=UTM)
    assert (list(grid["x"]), list(grid["y"])) == ([5, 15, 25], [15, 5])
    assert grid.rio.crs.to_epsg() == UTM


def test_tutorial_data():
    dem, spots = xw.tutorial.dem(), xw.tutorial.spot_heights()
    assert dem["elevation"].shape == (344, 403) and dem["y"][0] > dem["y"][-1]
    moved = gpd.GeoSeries.from_xy(spots["x"], spots["y"], crs=spots.rio.crs).to_crs(4326)
    found = dem["elevation"].sel(x=moved.x.to_xarray(), y=moved.y.to_xarray(), method="nearest")
    np.testing.assert_array_equal(found, spots["elevation"])
