"""The speed and the track of found lines, their pictures, and the command line in time."""

import geopandas as gpd
import numpy as np
import pytest

import xwomble as xw
from tests import moving
from xwomble.cli import main
from xwomble.gp.measures.tracking import Sighting, tracks

KM_PER_DAY = 1000 / 86_400
PRIORS = {"sigma2": 1, "phi": 1e-4, "psi": 0.15 / 86_400, "tau2": 1e-3}
MIDDLE = ["2024-03-02", "2024-03-03", "2024-03-04"]


def fitted(ds):
    return ds.womble.fit(time="time", priors=PRIORS, solver="exact", draws=100, seed=0)


@pytest.fixture(scope="module")
def post():
    return fitted(moving.front(1.2, shape=(7, 26), days=5, cover=0.1))


@pytest.fixture(scope="module")
def lines(post):
    return post.womble.boundaries(1.5e-4, times=MIDDLE)


def test_a_front_has_its_speed_and_one_track(post, lines):
    assert lines["time"].astype(str).tolist() == MIDDLE
    assert set(lines["track_id"]) == {0} and set(lines["speed_units"]) == {"m s-1"}
    np.testing.assert_allclose(lines["speed_median"], 1.2 * KM_PER_DAY, rtol=0.1)
    assert (lines["speed_lower"] < 1.2 * KM_PER_DAY).all()
    assert (lines["speed_upper"] > 1.2 * KM_PER_DAY).all()
    at_front = post.womble.maps(quantities=["front_speed"], times=MIDDLE[1]).isel(x=13)
    assert at_front.sel(statistic="median").mean() == pytest.approx(1.2 * KM_PER_DAY, rel=0.1)


def test_warming_is_no_movement_and_rows_may_run_south():
    ds = moving.front(-1.0, warming=0.2, shape=(7, 26), days=5).isel(y=slice(None, None, -1))
    (speed,) = fitted(ds).womble.boundaries(1.5e-4, times=MIDDLE[1])["speed_median"]
    assert speed == pytest.approx(-KM_PER_DAY, rel=0.1)


def test_tracks_follow_moving_lines_across_a_gap():
    def line(time, x, speed, side=1.0, rows=range(20)):
        middles = np.array([np.full(len(rows), float(x)), rows])
        return Sighting(time, middles, np.outer([side, 0], np.ones(len(rows))), speed, 0.1, 1.0)

    seen = [
        *(line(0, 0, 5), line(0, 5, 0), line(0, 30, 0)),
        # The first has moved to where the second was, and the third now faces the other way.
        *(
            line(1, 30, 0, side=-1.0),
            line(1, 5, 5, rows=range(5)),
            line(1, 5, 5, rows=range(6, 20)),
        ),
        line(2, 30, 0),
    ]
    assert tracks(seen, [0, 1, 2], has_sides=True).tolist() == [0, 1, 2, 3, 4, 0, 2]


def test_small_multiples(post, lines, tmp_path):
    figure = post.womble.maps(quantities=["value", "dt"]).womble.plot(tmp_path / "maps.png")
    maps = [ax for ax in figure.axes if ax.get_title()]
    assert [ax.get_title() for ax in maps] == [f"2024-03-0{day}" for day in range(1, 6)] * 2
    assert len({ax.collections[0].get_clim() for ax in maps}) == 2
    figure = post.womble.plot(tmp_path / "lines.png", lines=lines)
    assert [ax.get_title() for ax in figure.axes if ax.get_title()] == MIDDLE


def test_the_commands(post, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = post["observed"][:3, ::3, ::3].to_dataframe("z").dropna().reset_index()
    table[["time", "x", "y", "z"]].to_csv("in.csv", index=False)
    main(["fit", "in.csv", "--time", "time", "--crs", "32630", "--seed", "1", "-o", "own.nc"])
    assert "psi" in capsys.readouterr().out and xw.read("own.nc").attrs["time_axis"] == "time"

    post.womble.to_netcdf("post.nc")
    times = f"--times {','.join(MIDDLE[:2])}"
    main(f"surfaces post.nc {times} --quantities dt -o dt.tif --plot dt.png".split())
    band = xw.read("dt.tif")["band_data"].sel(band=f"dt:time={MIDDLE[1]}:mean")
    expected = post.womble.moments(quantities=["dt"], times=MIDDLE[1])[0, 0, 0]
    np.testing.assert_allclose(band.sortby("y"), expected, rtol=1e-4)
    main(f"boundaries post.nc {times} --threshold 1.5e-4 -o lines.gpkg --plot lines.png".split())
    assert gpd.read_file("lines.gpkg")["track_id"].tolist() == [0, 0]
    main(f"along post.nc lines.gpkg {times} --rates -o along.gpkg --plot along.png".split())
    assert "gradient_rate_average_median" in gpd.read_file("along.gpkg", layer="curves")

    for arguments in ("--quantities dt", "--times 1", "--time time --times noon"):
        with pytest.raises(SystemExit):
            main(f"surfaces in.csv --variable z {arguments} -o no.tif".split())
        assert "fitted" not in capsys.readouterr().out
