"""Functional wombling of data in the shapes people have, and what comes out."""

import shutil
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xwomble as xw
from tests.functional_samples import CURVES, as_cube, first_wave, simulate
from xwomble.cli import main
from xwomble.plot.functional import draw_functional

DATES = pd.to_datetime(["2020-03-01", "2020-03-02", "2020-03-05", "2020-03-15", "2020-04-01"])
LINES = gpd.GeoDataFrame({"name": ["=west $a$", "_east"], "p_value": [7, 8]}, geometry=CURVES)


@pytest.fixture(scope="module")
def ds():
    return (
        simulate(np.random.default_rng(0), 1.0, sites=40).isel(t=range(0, 101, 25)).assign(t=DATES)
    )


def run(ds, variable="z", **options):
    return ds.womble.functional(variable, LINES, **{"dim": "t", "seed": 0, **options})


@pytest.fixture(scope="module")
def result(ds):
    return run(ds)


@pytest.fixture(scope="module")
def drawn(ds):
    with pytest.warns(xw.ConvergenceWarning):
        return run(ds, method="bayes", components=1, draws=20)


def long_table(ds):
    return ds.to_dataframe().reset_index().drop(columns="point")


def wide_table(ds, names):
    return pd.DataFrame(ds["z"].data, columns=names).assign(x=ds.x, y=ds.y, height=1.5)


def same(one, other):
    for name in ("measure", "squared_norm", "p_value"):
        np.testing.assert_allclose(one[name], other[name], rtol=1e-5)


def test_dates_are_integrated_in_days_and_labels_are_summed(ds, result):
    days = [0, 1, 4, 14, 31]
    np.testing.assert_allclose(result["squared_norm"], np.trapezoid(result["measure"] ** 2, days))
    assert result["squared_norm"].attrs["units"] == "unit-2 day"
    noleap = xr.date_range("2020-03-01", periods=32, calendar="noleap")[days]
    for axis in (days, noleap, pd.to_timedelta(days, "D")):
        same(run(ds.assign(t=axis)), result)
    for plain in (ds.assign(t=list("abcde")), ds.drop_vars("t"), ds.isel(t=[0])):
        found = run(plain)
        np.testing.assert_allclose(found["squared_norm"], (found["measure"] ** 2).sum("t"))


def test_standardised_traits_may_be_in_any_units(ds):
    traits, factors = ds.assign(t=list("abcde")), xr.DataArray([1, 1e6, 1, 1e-3, 1], dims="t")
    one, other = run(traits, standardise=True), run(traits * factors, standardise=True)
    same(other.assign(measure=other["measure"] / factors), one)


def test_a_mean_is_matched_by_its_labels(ds):
    mean = xr.DataArray(np.arange(5.0), {"t": DATES})
    same(run(ds + mean, mean=mean[::-1]), run(ds, mean=0))


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y"])
def test_long_tables(ds, result, form):
    table = long_table(ds).sample(frac=1, random_state=0)
    if form:
        table["t"] = table["t"].dt.strftime(form)
    found = run(xw.from_dataframe(table))
    same(found, result)
    assert found.indexes["t"].equals(DATES)


@pytest.mark.parametrize(
    ("names", "variable"),
    [
        (DATES.strftime("%Y-%m-%d"), None),
        (DATES.strftime("X%Y.%m.%d"), "X*"),
        (["day_1", "day_2", "day_5", "day_15", "day_32"], "day_*"),
        (["1", "2", "5", "15", "32"], ["1", "2", "5", "15", "32"]),
    ],
)
def test_wide_tables(ds, result, names, variable):
    same(run(xw.from_dataframe(wide_table(ds, names)), variable), result)


def test_listed_columns_are_traits_even_with_digits_in_their_names(ds):
    names = ["pm1", "pm2", "pm4", "pm10", "pm25"]
    same(run(xw.from_dataframe(wide_table(ds, names)), names), run(ds.drop_vars("t")))


def test_polygons_stand_for_their_centroids(ds, result):
    x, y = ds.x.data, ds.y.data
    squares = shapely.box(x - 0.01, y - 0.02, x + 0.01, y + 0.02)
    table = wide_table(ds, DATES.astype(str)).drop(columns=["x", "y"])
    same(run(xw.from_dataframe(gpd.GeoDataFrame(table, geometry=squares)), None), result)
    split = shapely.MultiPolygon([shapely.box(177, 0, 180, 2), shapely.box(-180, 0, -179, 2)])
    islands = xw.from_dataframe(gpd.GeoDataFrame(geometry=[split], crs=4326))
    assert (islands.x.item(), islands.y.item()) == (179, 1)


def test_missing_values(ds):
    gappy = ds.copy(deep=True)
    gappy["z"][3, 2] = gappy["z"][7, 0] = np.nan
    with pytest.raises(ValueError, match=r"missing for some 't' at 2 of 40 sites.*'interpolate'"):
        run(gappy)
    same(run(gappy, missing="interpolate"), run(gappy.interpolate_na("t").fillna(ds.isel(t=1))))
    same(run(gappy, missing="zero"), run(gappy.fillna(0)))
    with pytest.warns(UserWarning, match="dropped 2 of 40 sites") as caught:
        same(run(gappy, missing="drop"), run(ds.drop_isel(point=[3, 7])))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="dropped 1 value"):
        same(run(ds.where(ds.t != DATES[1])), run(ds.drop_isel(t=1)))
    with pytest.raises(ValueError, match="labels have no order"):
        run(gappy.drop_vars("t"), missing="interpolate")


def test_nodata_marks_and_packing_are_applied():
    cells = np.random.default_rng(0).integers(0, 9, (1, 9, 9)) + 20 * np.arange(9)
    cells = (cells * np.array([1, 2])[:, None, None]).astype("int16")
    cells[:, 2, 2] = -32768
    packed = as_cube(cells, 0.125)
    packed["z"].attrs = {"_FillValue": np.int16(-32768), "scale_factor": 0.5}
    same(run(packed), run(xr.decode_cf(packed)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds, {"dim": "time"}, "no dimension or column 'time'.*among: t"),
        (lambda ds: ds, {"dim": "point"}, "where the sites are"),
        (lambda ds: ds, {"variable": "q"}, "no variable 'q'; choose from: z"),
        (lambda ds: ds, {"method": "mcmc"}, "'blup', 'bayes'"),
        (lambda ds: ds, {"permutations": 0}, "permutations must be"),
        (lambda ds: ds, {"mean": [1, 2]}, "one for each of the 5"),
        (lambda ds: ds, {"mean": np.nan}, "mean must be finite"),
        (lambda ds: ds.rename(t="curve"), {"dim": "curve"}, "its own 'curve'"),
        (lambda ds: ds.expand_dims(depth=2), {}, "also varies along 'depth'"),
        (lambda ds: ds.assign(t=[1, 2, 2, 3, 4]), {}, "repeats 2"),
        (lambda ds: ds.isel(point=range(5)), {}, "only 5 distinct"),
        (lambda ds: ds * 0 + 1, {}, "constant"),
        (lambda ds: ds * np.nan, {}, "every value is missing"),
        (lambda ds: ds * np.inf, {}, "infinite"),
        (lambda ds: ds.drop_vars("t"), {"method": "bayes", "basis": "fourier"}, "basis='pca'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(ds, change, options, message):
    with pytest.raises(ValueError, match=message):
        run(change(ds), **options)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (
            ["01/02/2020", "01/03/2020", "01/04/2020", "02/04/2020", "03/04/2020"],
            "day or its month",
        ),
        (["1", "2", "3", "4", "total"], "'total' in column 't' is no number or date"),
        ([1, 2, 3, 4, 4], "several rows for t = 4"),
        ([1, 2, 3, 4, None], "empty in data row 5"),
    ],
)
def test_doubtful_steps_are_refused(ds, steps, message):
    with pytest.raises(ValueError, match=message):
        run(xw.from_dataframe(long_table(ds).assign(t=steps * 40)))


def test_a_curve_beyond_the_data_draws_a_warning(ds):
    with pytest.warns(UserWarning, match="1 of 1 curves run outside") as caught:
        ds.womble.functional("z", [[5, 0], [5, 1]], dim="t")
    assert caught[0].filename == __file__


def test_tables_of_results(result, drawn):
    table = result.womble.to_geopandas()
    assert list(table.geometry) == CURVES and list(table["p_value_"]) == [7, 8]
    np.testing.assert_array_equal(table["p_value_adjusted"], result["p_value_adjusted"])
    steps = result.womble.to_geopandas("measure")
    assert steps.loc[7, ["name", "t"]].tolist() == ["_east", DATES[2]]
    assert steps["measure"][7] == result["measure"][1, 2] and steps.geometry[7] == CURVES[1]
    assert result.sel(curve=1).womble.to_geopandas()["p_value"].item() == result["p_value"][1]
    assert result["measure"].womble.to_geopandas().equals(steps)
    table = drawn.womble.to_geopandas()
    np.testing.assert_allclose(table["squared_norm_median"], drawn["squared_norm"].median("draw"))
    assert "score" in table and "squared_norm_significance" not in table
    upper = drawn.womble.to_geopandas("measure")["measure_upper"]
    np.testing.assert_allclose(upper, drawn["measure"].quantile(0.975, "draw").data.ravel())


def test_a_saved_result_reopens(result, drawn, tmp_path):
    for original in (result, drawn):
        saved = xr.load_dataset(original.womble.to_netcdf(tmp_path / "saved.nc"))
        xr.testing.assert_equal(saved, original)


def pictured(result):
    """The panels, without the cost of rendering them."""
    return draw_functional(result, None, None, shown=False).axes


def test_pictures_of_draws(drawn):
    chart, measures, basis = pictured(drawn)[:3]
    assert chart.collections[-1].norm.vmax >= 5
    assert measures.get_title().endswith("95% intervals")
    np.testing.assert_array_equal(basis.lines[1].get_ydata(), drawn["basis"][0])
    salinity = drawn["measure"].assign_attrs(units="1e-3 m-1")
    assert pictured(salinity)[0].get_ylabel() == "1e-3 m-1"


def test_pictures_show_the_results_numbers(result, tmp_path):
    saved = xr.load_dataset(result.womble.to_netcdf(tmp_path / "saved.nc"))
    chart, measures, variogram = saved.womble.plot(tmp_path / "a.png").axes[:3]
    legend = [text.get_text() for text in measures.get_legend().get_texts()]
    assert {text.split(",")[0] for text in legend} == {r"=west \$a\$", "_east"}
    np.testing.assert_array_equal(variogram.collections[0].get_offsets()[:, 1], result["variogram"])
    coloured = chart.collections[-1]
    found = {
        line[0, 0]: p for line, p in zip(coloured.get_segments(), coloured.get_array(), strict=True)
    }
    assert found == dict(zip([0.25, 0.75], result["p_value"].data, strict=True))
    strongest = result["measure"][result["p_value"].argmin("curve")]
    np.testing.assert_array_equal(measures.lines[1].get_ydata(), strongest)
    with pytest.raises(ValueError, match="choose among p_value"):
        result.womble.plot(quantities=["score"])


@pytest.fixture(scope="module")
def files(ds, tmp_path_factory):
    path = tmp_path_factory.mktemp("functional")
    long_table(ds).to_csv(path / "long.csv", index=False, sep=";", decimal=",")
    wide_table(ds, DATES.astype(str)).to_csv(path / "wide.csv", index=False)
    ds.to_netcdf(path / "cube.nc")
    xr.concat([-2 * ds, ds], "depth").to_netcdf(path / "deep.nc")
    LINES.get_coordinates().join(LINES["name"]).to_csv(path / "lines.csv", index=False)
    rivers = LINES.rename(columns={"name": "river"})
    with warnings.catch_warnings(action="ignore"):  # that they have no CRS
        rivers.to_file(path / "rivers.gpkg")
    return path


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))


def test_the_command_names_curves_by_a_column(folder, capsys):
    main(["functional", "cube.nc", "rivers.gpkg", "-o", "out.csv", "--name", "river"])
    assert "_east" in capsys.readouterr().out


@pytest.mark.parametrize(
    "source", ["long.csv --dim t", "wide.csv", "cube.nc", "deep.nc --isel depth=1"]
)
def test_the_command_gives_what_the_library_gives(folder, result, source, capsys):
    main(f"functional {source} lines.csv -o out.csv --seed 0".split())
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table["squared_norm"], result["squared_norm"], rtol=1e-5)
    np.testing.assert_allclose(table["p_value"], result["p_value"])
    assert table["name"][0] == "'=west $a$"
    assert "40 sites and 5 steps, 2020-03-01 to 2020-04-01" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("long.csv --variable z", "--dim, one of: t"),
        ("long.csv", "--dim"),
        ("cube.nc --draws 50", "--draws needs --method bayes"),
        ("cube.nc --name region", "--name must be a column of CURVES: name"),
    ],
)
def test_the_command_says_what_is_wrong(folder, arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(f"functional {arguments} lines.csv -o out.csv".split())
    assert message in capsys.readouterr().err


def test_londons_borders_lead_in_the_first_wave(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first_wave(data).to_netcdf("wave.nc")
    options = "--borders --name region -o out.gpkg --seed 1 -q"
    main(["functional", "wave.nc", str(data / "covid_england/regions.geojson"), *options.split()])
    table = gpd.read_file("out.gpkg").sort_values("p_value")
    assert set(table["name"][:2]) == {"East | London", "London | SouthEast"}
    assert table.crs.to_epsg() == 4326 and len(table) == 15
