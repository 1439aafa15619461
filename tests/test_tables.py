import datetime
import decimal

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
import shapely
import xarray as xr

import xwomble as xw
from tests.samples import UTM
from xwomble.geo.grid_mappings import crs_of
from xwomble.geo.layout import layout_of
from xwomble.geo.points import target_points

GEOEAS = "Wells, x and y\n3\nEasting   feet\nNorthing  feet\nlead, ppm\n1\t2  3.5\n 4 5\t{}\n\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.dat").write_text(text, encoding="utf-8")
        return xw.read(tmp_path / "a.dat", **options)

    return read


def positions(ds):
    return np.column_stack([ds["x"], ds["y"]]).tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.remove(book.worksheets[0])
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


@pytest.mark.parametrize(
    ("x", "y", "units"),
    [
        ("station_longitude_deg", "station_latitude_deg", "degrees_east"),
        ("decimalLongitude", "decimalLatitude", "degrees_east"),
        ("Longitude (°E)", "Latitude (°N)", "degrees_east"),
        ("LONG_WGS84", "LAT_WGS84", "degrees_east"),
        ("GPSLON", "GPSLAT", "degrees_east"),
        ("pickup.lng", "pickup.lat", "degrees_east"),
        ("X (longitude)", "Y (latitude)", "degrees_east"),
        ("X (m)", "Y (m)", "m"),
        ("Easting_km", "Northing_km", "km"),
        ("E [ft]", "N [ft]", "ft"),
        ("Xlocation in meter", "Ylocation in meter", "m"),
        ("POINT_X", "POINT_Y", None),
        ("utm_e", "utm_n", None),
        ("UTMX", "UTMY", None),
        ("XCoord", "YCoord", None),
        ("x_utm33n", "y_utm33n", None),
    ],
)
def test_decorated_names(x, y, units, read):
    ds = read(f"z,{y},{x}\n9,2,1\n")
    assert positions(ds) == [[1, 2]] and ds["x"].attrs.get("units") == units
    layout = layout_of(xr.Dataset(coords={y: [1.0, 2], x: [1.0, 2]}))
    assert (layout.x.name, layout.y.name) == (x, y)
    assert layout.in_degrees == (units == "degrees_east")


@pytest.mark.parametrize(
    "header",
    [
        "x_error,y_error",
        "lon_sd,lat_sd",
        "sd_lon,sd_lat",
        "long_name,lat",
        "x.1,y.1",
        "velocity_x,velocity_y",
        "wind_east,wind_north",
        "x (m/s),y (m/s)",
        "E,N",
        "start_lon,end_lat",
    ],
)
def test_other_columns_are_not_taken_for_coordinates(header, read):
    with pytest.raises(ValueError, match=r"no pair.*x= and y="):
        read(f"{header}\n1,2\n")


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("lon,lat,x,y", {}),
        ("utm_e,utm_n,lon,lat", {}),
        ("site_lon,site_lat,utm_e,utm_n", {}),
        ("X,z,x,y", {}),
        ("x,y,lon,lat", {"x": "lon"}),
        ("start_lon,start_lat,end_lon,end_lat", {"y": "end_lat"}),
    ],
)
def test_which_pair_wins(header, options, read):
    assert positions(read(f"{header}\n1,2,3,4\n", **options)) == [[3, 4]]


@pytest.mark.filterwarnings("ignore:.*kept as a number")
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("start_lon,start_lat,end_lon,end_lat\n1,2,3,4", {}, "'start_lon'.*'end_lon'.*x= and y="),
        ("1,2,3\n4,5,6", {}, "no header.*x='column_1'"),
        ("lon,lat\n35,139", {}, "no latitude.*swapped"),
        ("lon,lat\n5,52\n6,53\n-999,52", {}, "row 3, which is no longitude"),
        ("lon,lat\n5,52", {"x": "lat", "y": "lon"}, "swapped"),
        ("lon,lat\n52N,5E", {}, "swapped"),
        ("lon,lat\n5°61'E,52N", {}, "no angle"),
        ("lon,lat\n-5W,52N", {}, "no angle"),
        ("lon,lat\n5_30,52N", {}, "no angle"),
        ('x,y,z\n1,2,"a"b\n', {}, "line 2.*quotation"),
        ("lon,lat\n5O,52N", {}, "no angle"),
        ("lon_deg,lon_min,lat_deg,lat_min\n5,30,52,15", {}, "minutes of 'lon_deg'"),
        ("lat,NS,lon,EW\n5.5,N,52.5,W", {}, "hemisphere of 'lon'"),
        ("lon_w,lat\n5,52\n-1,52", {}, "both signs"),
        ("x_km,y_km\n1,2", {"crs": UTM}, "in km.*metre"),
        ("x_m,y_m\n1,2", {"crs": 4326}, "in m.*degree"),
        ("x_m,y_km\n1,2", {}, "different units"),
        ("x,y\n1,2", {"sheet": "a"}, "not a workbook"),
        (GEOEAS.format(""), {}, "line 7.*2 values"),
        (GEOEAS.format(6).replace("\n3\n", "\n4\n"), {}, "4 columns, but 3 names"),
        ("site,x,y\na,1,2\nb,3,5\nTotal,4,7", {}, "'Total' sums up"),
        ("site,x,y\na,1,2\nb,3,5\nMean:,2,3.5", {}, "'Mean:' sums up"),
        ("x;y\n1,5;2\n<0,1;3", {}, "row 2 is '<0,1'"),
        ('x,y,z\n1.234,2,"1,5"', {}, "'1.234'.*decimal="),
        ('x,y,z\n1,2,"a\n3,4,b\n', {}, "line 2.*quotation"),
        ("x,y\n1,2\n3\0,4", {}, "line 3 has a zero byte"),
        ("x,y\n1,2", {"encoding": "Dutch"}, "no encoding"),
        ("x,y,é\n1,2,3", {"encoding": "ascii"}, "not ascii"),
        ("PAR1 and no more", {}, "cannot be read as Parquet"),
        ("PK\x03\x04 and no more", {}, "cannot be read as an Excel workbook"),
    ],
)
def test_faults_are_named(text, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("+5.", 5),
        ("-,5", -0.5),
        ("\u22121,5E2", -150),
        ("1.234.567,5", 1234567.5),
        ("1\u00a0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("9007199254740993", 9007199254740993),
        ("10000000000000000000", 1e19),
    ],
)
def test_numbers_as_people_write_them(cell, value, read):
    assert read(f"x;y;z\n1;2;{cell}\n")["z"].item() == value


def test_other_columns_settle_a_mark_and_thousands_are_reported(read):
    assert positions(read("x;y\n1,234;2,5\n")) == [[1.234, 2.5]]
    with pytest.warns(UserWarning, match="'1.234'.*as 1234.*decimal=','"):
        assert positions(read("x;y\n1.234;2,5\n")) == [[1234, 2.5]]


def test_the_last_row_of_a_long_table_can_settle_the_mark(read):
    ds = read("x;y;z\n" + "1;2;3,125\n" * 50_000 + "4;5;6,5\n")
    assert ds["z"].sum() == 3.125 * 50_000 + 6.5 and ds["x"][-1] == 4


def test_a_row_that_may_be_commented_out_is_reported(read):
    with pytest.warns(UserWarning, match="1 row.*start with #"):
        ds = read("site,x,y\na,1,2\n# lost, then, found\n#b,3,4\n")
    assert positions(ds) == [[1, 2], [3, 4]]


def test_a_site_may_be_called_total(read):
    assert read("site,x,y\na,1,2\nb,3,5\nTotal,9,9").sizes["point"] == 3


def test_a_house_number_is_no_geoeas_count(read):
    ds = read("address,x,y\n2 Main St,1,2\nOak Road North,3,4\nElm Road South,5,6\n")
    assert positions(ds) == [[1, 2], [3, 4], [5, 6]]


def test_code_pages(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("x,y,site\n1,2,Łódź\n".encode("cp1250"))
    assert xw.read(path, encoding="cp1250")["site"] == "Łódź"
    path.write_bytes("x,y,site\n1,2,Łódź\n".encode() + "3,4,Liège\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="encoding="):
        assert list(xw.read(path)["site"]) == ["Łódź", "Liège"]


def test_labels_that_look_alike_are_one_curve(tmp_path):
    names = ["La Lég\u00e8re", "La Lég\u00e8re", "La\u00a0Lége\u0300re", "La Lége\u0300re"]
    rows = "".join(f"{name},{i},0\n" for i, name in enumerate(names))
    (tmp_path / "a.csv").write_text(f"line,x,y\n{rows}", encoding="utf-8")
    curves = xw.read_curves(tmp_path / "a.csv")
    assert list(curves["line"]) == names[:1] and curves.length[0] == 3


def test_curves_keep_odd_labels(tmp_path):
    table = pd.DataFrame({"x": [1, 3], "y": [2, 4], "geometry": "a", "id": [[7], [7]], "0": 5})
    table.to_parquet(path := tmp_path / "a.parquet")
    assert xw.read_curves(path)["id"][0] == "[7]"
    assert xw.read_curves(path, by=["geometry", "geometry"])["geometry_"][0] == "a"
    assert xw.read_curves(path, by=0)["0"][0] == 5


def test_vertices_may_be_points_with_a_gap(tmp_path):
    points = [None, shapely.Point(1, 2), shapely.Point(3, 4)]
    gpd.GeoDataFrame(geometry=points, crs=UTM).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(UserWarning, match="dropped 1 row"):
        assert xw.read_curves(tmp_path / "a.parquet").geometry[0] == shapely.LineString(points[1:])


def test_column_labels_need_not_be_text():
    labels = pd.Index([0, ("a", 1), None, pd.NA], dtype=object, tupleize_cols=False)
    ds = xw.from_dataframe(pd.DataFrame([[1, 2, 3, 4]], columns=labels), x=0, y=("a", 1))
    assert positions(ds) == [[1, 2]] and list(ds) == ["None", "<NA>"]
    with pytest.raises(ValueError, match="more than one column is named '1'"):
        xw.from_dataframe(pd.DataFrame([[1, 2, 3, 4]], columns=["x", "y", 1, "1"]))


def test_values_in_place_of_a_name_are_refused(read):
    with pytest.raises(TypeError, match="names of columns"):
        read("x,y\n1,2", x=np.ones(2))


def test_arrow_text_and_decimals():
    table = pd.DataFrame({"lon": ["5°30'W"], "lat": [5.5], "NS": ["S"]})
    table = table.astype(dict.fromkeys(["lon", "NS"], pd.ArrowDtype(pyarrow.string())))
    with pytest.raises(ValueError, match="hemisphere of 'lat'"):
        xw.from_dataframe(table)
    ds = xw.from_dataframe(table.drop(columns="NS").assign(z=decimal.Decimal("2.5")))
    assert positions(ds) == [[-5.5, 5.5]] and ds["z"].dtype == float and ds["z"] == 2.5


def test_a_parquet_checksum_is_heeded(tmp_path):
    table = pd.DataFrame({"x": [1.0, 2.5, 4.0], "y": 0.0})
    whole = table.to_parquet(compression=None, write_page_checksum=True)
    (tmp_path / "a.parquet").write_bytes(whole.replace(np.float64(2.5).tobytes(), bytes(8)))
    with pytest.raises(ValueError, match="may be damaged"):
        xw.read(tmp_path / "a.parquet")


def test_feet_agree_with_survey_feet(read):
    assert positions(read("x_ft,y_ft\n1,2\n", crs=2263)) == [[1, 2]]


def test_targets_in_the_wrong_unit_are_refused(read):
    with pytest.raises(ValueError, match="in km"):
        target_points(pd.DataFrame({"x_km": [1], "y_km": [2]}), crs_of(read("x,y\n1,2", crs=UTM)))


@pytest.mark.parametrize(
    "text",
    [
        "lon;lat\n0°30'36\"W;52°15'00\"S",
        "lon;lat\nW 0° 30,6';S 52° 15'",
        "lon;lat\n-0:30:36;-52 15 0",
        "lon;lat\n0.51W;52.25 S",
        "x;y\n-0.51°;-52.25°",
        "Longitude (°W);Latitude (°S)\n0.51;52.25",
        "Longitude (°W);Latitude (°S)\n-0.51;-52.25",
    ],
)
def test_angles_as_people_write_them(text, read):
    ds = read(text)
    np.testing.assert_allclose(positions(ds), [[-0.51, -52.25]])
    assert crs_of(ds).to_epsg() == 4326


def test_lon_lat_too_large_for_degrees_are_planar_with_a_warning(read):
    with pytest.warns(UserWarning, match="too large"):
        assert crs_of(read("lon,lat\n500000,4000000\n")) is None


@pytest.mark.parametrize(
    "text",
    [
        "Lead by site, longitude, latitude\nx,y,z\n1,2,3\n",
        "Lead by site, longitude, latitude\nx;y;z\n1;2;3\n",
        "Survey\n2020\nx,y,z\n1,2,3\n",
        "X (m)  Y (m)  z\n1 2 3\n",
    ],
)
def test_the_header_is_told_from_a_title(text, read):
    assert positions(read(text)) == [[1, 2]]


@pytest.mark.parametrize("text", ["1.5,200.5,3\n", "1,5;200,5;3\n", "# lead\n1,5 200,5 3\n"])
def test_columns_without_a_header_are_numbered(text, read):
    ds = read(text, x="column_1", y="column_2")
    assert positions(ds) == [[1.5, 200.5]] and ds["column_3"] == 3


@pytest.mark.parametrize("code", ["1E31", "-1.0e21", "0.1D+32", "NaN"])
def test_geoeas(code, read):
    ds = read(GEOEAS.format(code))
    assert positions(ds) == [[1, 2], [4, 5]] and ds["x"].attrs["units"] == "ft"
    np.testing.assert_array_equal(ds["lead, ppm"], [3.5, np.nan])


def test_nines_are_missing_only_in_geoeas_and_only_far_from_the_data(read):
    with pytest.warns(UserWarning, match="-999 as missing in 1 row"):
        assert np.isnan(read(GEOEAS.format(-999))["lead, ppm"][1])
    assert read(GEOEAS.format(-999).replace("3.5", "-950"))["lead, ppm"][1] == -999
    with pytest.warns(UserWarning, match="kept as a number"):
        assert read("x,y,z\n1,2,3\n4,5,-999\n")["z"][1] == -999


def test_a_workbook_with_a_title_notes_and_numbers_as_text(tmp_path):
    day = datetime.datetime(2020, 1, 2)
    rows = [
        ["Survey", 2020],
        [],
        [None, "X\n(m)", "Y (m)", "z", "day"],
        [None, 0, "2,5", 1.234, day],
        [],
        [None, "3,25", 4, "n/a", day],
        [None, None, None, 9],
    ]
    with pytest.warns(UserWarning, match="dropped 1 row"):
        ds = xw.read(workbook(tmp_path, notes=[["by", "the lab"]], data=rows))
    assert positions(ds) == [[0, 2.5], [3.25, 4]] and list(ds) == ["z", "day"]
    np.testing.assert_array_equal(ds["z"], [1.234, np.nan])
    assert ds["day"][0] == np.datetime64(day)


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path, a=[["x", "y"], [1, 2]], b=[["x", "y"], [3, 4]])
    with pytest.raises(ValueError, match=r"'a', 'b'.*sheet="):
        xw.read(path)
    with pytest.raises(ValueError, match="no sheet 'c'; it has a, b"):
        xw.read(path, sheet="c")
    assert positions(xw.read(path, sheet="b")) == positions(xw.read(path, sheet=1)) == [[3, 4]]


def test_a_formula_without_a_result_is_not_read_as_missing(tmp_path):
    with pytest.raises(ValueError, match=r"row 2.*never calculated"):
        xw.read(workbook(tmp_path, a=[["x", "y", "z"], [1, 2, "=A2+B2"]]))


def test_parquet(tmp_path):
    table = pd.DataFrame({"lon": [1.0], "lat": [2.0], "z": [3]})
    for saved in (table, table.set_index(["lat", "lon"])):
        saved.to_parquet(tmp_path / "a.parquet")
        ds = xw.read(tmp_path / "a.parquet")
        assert positions(ds) == [[1, 2]] and list(ds) == ["z"]


def test_geoparquet_of_points_and_of_lines(tmp_path):
    path, line = tmp_path / "a.parquet", shapely.LineString([(0, 0), (1, 1)])
    gpd.GeoDataFrame({"z": [3]}, geometry=[shapely.Point(1, 2)], crs=UTM).to_parquet(path)
    assert positions(xw.read(path)) == [[1, 2]] and crs_of(xw.read(path)).to_epsg() == UTM
    gpd.GeoDataFrame(geometry=[line], crs=UTM).to_parquet(path)
    curves = xw.read_curves(path)
    assert curves.geometry[0] == line and curves.crs.to_epsg() == UTM


@pytest.mark.parametrize(
    ("name", "count", "first", "epsg"),
    [
        ("wild/no2.csv", 74, (9.685031, 53.524181), 4326),
        ("wild/walker.dat", 470, (11, 8), None),
        ("wild/Localization_AWS.xlsx", 564, (-38.70333333, -17.96305555), 4326),
        ("bei/bei_points.csv", 3604, (11.7, 151.1), None),
        ("boston/boston.csv", 506, (-70.955, 42.255), 4326),
        ("loaloa/loaloa.csv", 197, (8.04186, 5.73675), 4326),
        ("meuse/meuse.csv", 155, (181072, 333611), None),
        ("netemp/netemp.csv", 356, (5921725.46384302, 2834892.00917592), None),
        ("transcriptomics/layer2_counts.csv", 251, (17.907, 4.967), None),
    ],
)
def test_real_tables(name, count, first, epsg, data):
    ds = xw.read(data / name)
    assert ds.sizes["point"] == count and positions(ds)[0] == pytest.approx(first)
    assert (crs_of(ds) and crs_of(ds).to_epsg()) == epsg


@pytest.mark.parametrize(
    ("name", "x", "y"),
    [
        ("scenes/baja_soundings.csv.xz", "longitude", "latitude"),
        ("scenes/pm25.csv", "long", "lat"),
    ],
)
def test_real_tables_agree_with_pandas(name, x, y, data):
    expected = pd.read_csv(data / name)
    ds = xw.read(data / name).rename(x=x, y=y)
    assert crs_of(ds).to_epsg() == 4326
    for column in expected:
        found = pd.Series(ds[column].data, name=column)
        pd.testing.assert_series_equal(found, expected[column], check_dtype=False, rtol=1e-14)


def test_walker_lake_has_its_gaps_and_units(data):
    ds = xw.read(data / "wild/walker.dat")
    post = ds.womble.fit("V", priors={"sigma2": 1e4, "phi": 0.1, "tau2": 1e4}, draws=4)
    assert post.attrs["variable"] == "V variable, concentration in ppm"
    assert ds["U variable, concentration in ppm"].count() == 275 and ds["y"].attrs["units"] == "m"


@pytest.mark.parametrize("name", ["cta.kml", "PB2002_boundaries.shp"])
def test_real_curves(name, data):
    curves = xw.read_curves(data / "wild" / name)
    assert curves.crs.is_geographic and (shapely.get_dimensions(curves.geometry) == 1).all()
