"""Times of every kind, their labels and units in results, saved fits, and what is refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xwomble as xw
from tests import moving

FILES = Path(__file__).parent / "data"
DAY = 86_400
DAYS = np.array([0, 1, 2, 4])
DATES = np.datetime64("2024-02-27", "ns") + DAYS * np.timedelta64(1, "D")
MODEL = moving.Model([1.0], [0.3], 0.01, psi=[0.4])
PLACES = [(2.2, 1.1), (3.0, 2.5)]


def stack():
    ds = moving.stack(MODEL, np.arange(6.0), np.arange(5.0), DAYS, 0.2, 3)
    ds["z"].attrs["units"] = "K"
    return ds


def fitted(ds, per=1, time="time", **options):
    priors = {"sigma2": 1, "phi": 0.3, "tau2": 0.01, "psi": 0.4 / per}
    return ds.womble.fit("z", time=time, priors=priors, draws=3, seed=0, **options)


def rates(post, **options):
    return post.womble.at(PLACES, quantities=["dt", "dxt", "front_speed"], **options)


@pytest.fixture(scope="module")
def expected():
    return rates(fitted(stack()), times=[4, 1.5])


NO_LEAP = xr.date_range("2023-02-27", periods=5, calendar="noleap", use_cftime=True)
KINDS = {
    "dates": (DATES, ["2024-03-02", "2024-02-28T12:00"]),
    "text": (
        DATES.astype("M8[D]").astype(str),
        pd.to_datetime(["2024-03-02 0:00", "2024-02-28 12:00"]),
    ),
    "noleap": (NO_LEAP[DAYS], ["2023-03-03", "2023-02-28T12:00"]),
    "durations": (DATES - DATES[0], ["4 days", "36h"]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_rates_of_dates_are_per_second(kind, expected, tmp_path):
    labels, times = KINDS[kind]
    post = fitted(stack().assign_coords(time=labels), DAY)
    assert post["psi"].attrs["units"] == "s-1"
    for one in (post, xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))):
        found = rates(one, times=times)
        np.testing.assert_allclose(found * DAY, expected, rtol=1e-6)
    assert found.dims == ("draw", "quantity", "time", "point")
    assert list(found["units"].values) == ["K s-1", "K unit-1 s-1", "unit s-1"]


def test_numbers_keep_their_unit_when_a_file_decodes_them(expected, tmp_path):
    post = fitted(stack().assign_coords(time=("time", DAYS, {"units": "days since 2024-02-27"})))
    back = xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))
    found = rates(back, times=KINDS["dates"][1])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert found["units"][0] == "K day-1"


def test_dates_that_a_table_reads_as_numbers(expected):
    ds = stack().assign_coords(time=[20240227, 20240228, 20240229, 20240302])
    with pytest.warns(UserWarning, match="taken as dates"):
        found = rates(fitted(ds, DAY), times=["20240302"])
    np.testing.assert_allclose(found * DAY, expected[:, :, :1], rtol=1e-6)


def test_the_order_of_times_and_their_dimension_do_not_matter():
    ds = stack()
    sd = xr.DataArray([0.0, 0.5, 0.1, 0.2], dims="time")
    shuffled = ds.isel(time=[2, 0, 3, 1]).swap_dims(time="step").transpose("y", "step", "x")
    errors = sd[[2, 0, 3, 1]].rename(time="step")
    xr.testing.assert_allclose(rates(fitted(shuffled, error=errors)), rates(fitted(ds, error=sd)))


def test_a_long_table_is_its_stations():
    ds = moving.stations(MODEL, *np.random.default_rng(0).uniform(0, 5, (2, 12)), DAYS)
    table = xw.from_dataframe(ds.to_dataframe().dropna().reset_index()[["x", "y", "time", "z"]])
    options = {"resolution": 1, "quantities": ["value", "dt"], "mask": None}
    wide, long = (fitted(one).womble.moments(**options) for one in (ds, table))
    np.testing.assert_allclose(long, wide, rtol=1e-7)
    np.testing.assert_array_equal(long["time"], DAYS)


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_levels_stay_apart_and_clouds_are_filled(solver):
    ds = stack()
    ds["z"][:, 0, 0] = ds["z"][1] = np.nan
    cube = xr.concat([ds, ds + 5], xr.DataArray([10, 20], dims="level"))
    post = fitted(cube.transpose("time", ...), solver=solver)
    mean = post.womble.moments(quantities=["value"])[0, 0].compute()
    assert mean.dims == ("level", "time", "y", "x")
    np.testing.assert_array_equal(
        mean.notnull().all(["level", "time"]), ds["z"].notnull().any("time")
    )
    assert abs(mean.diff("level") - 5).max() < 0.5
    masked = post.womble.moments(quantities=["value"], times=[4, 0], mask=ds["z"].notnull())
    np.testing.assert_array_equal(masked[0, 0, 0].notnull(), ds["z"][[3, 0]].notnull())


def test_format_4():
    """A stack with clouds and local roughness, and points with their own times."""
    for kind, tolerance in (("points", 1e-7), ("stack", 0.1)):
        post = xw.read(FILES / f"format4_{kind}.nc")
        assert post.attrs["xwomble_format"] == 4
        options = {"quantities": moving.QUANTITIES, "times": ["2024-02-28", "2024-02-29T09:00"]}
        found = post.womble.at(PLACES, **options).to_numpy()
        recorded = np.loadtxt(FILES / f"format4_{kind}.txt").reshape(found.shape)
        sd = post.womble.moments(xr.Dataset(coords={"x": [2.2], "y": [1.1]}), **options)[1, ..., 0]
        assert np.sqrt(np.mean(((found - recorded) / sd.to_numpy()) ** 2)) < tolerance


def test_a_stack_can_be_saved_by_reference(tmp_path):
    stack().rio.write_crs(32630).to_netcdf(tmp_path / "stack.nc")
    post = fitted(xw.read(tmp_path / "stack.nc"), solver="local", roughness="local")
    back = xw.read(post.womble.to_netcdf(tmp_path / "post.nc", reference=True))
    xr.testing.assert_equal(rates(back), rates(post))


def with_times(labels):
    return lambda: fitted(stack().assign_coords(time=labels))


REFUSED = {
    "repeated value.*first 1": with_times([0, 1, 1, 2]),
    "missing at 1 of its 4": with_times([0, 1, np.nan, 2]),
    "missing at 1 .* position 1": with_times(np.where(DAYS == 1, np.datetime64("NaT"), DATES)),
    "year first": with_times(["01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024"]),
    "choose from: time": lambda: fitted(stack(), time="day"),
    "only 1 time": lambda: fitted(stack().isel(time=[0])),
    "single time": lambda: fitted(stack().isel(time=0)),
    "not supported with family": lambda: stack().womble.fit(time="time", family="poisson"),
    "only a fit in time has": lambda: fitted(stack(), time=None),
    "none can be selected": lambda: fitted(stack()).isel(time=0).womble.maps(),
    "keep it whole": lambda: fitted(stack()).isel(time=slice(2)).womble.maps(),
    "must be numbers": lambda: rates(fitted(stack()), times=["2024-01-01"]),
    "must be dates": lambda: rates(fitted(stack().assign_coords(time=DATES), DAY), times=[1]),
    "must be durations": lambda: rates(
        fitted(stack().assign_coords(time=DATES - DATES[0]), DAY), times=["1"]
    ),
    "more than once": lambda: rates(fitted(stack()), times=[1, 1]),
    "mask has no time 1.5": lambda: fitted(stack()).womble.maps(times=[1.5], mask=stack()["z"] > 0),
    "mask has no labels": lambda: fitted(stack()).womble.maps(
        mask=stack()["z"].drop_vars("time") > 0
    ),
    "validate.. is not supported": lambda: fitted(stack()).womble.validate(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_fit_without_time_has_no_rates(post):
    for options in ({"quantities": ["dt"]}, {"times": [1]}):
        with pytest.raises(ValueError, match="needs a fit in time"):
            post.womble.maps(**options)
    with pytest.raises(ValueError, match="needs a fit in time"):
        post.womble.along([(0, 0), (1, 1)], rates=True)


def test_a_psi_per_day_on_dates_draws_a_warning():
    with pytest.warns(UserWarning, match="psi is per s"):
        fitted(stack().assign_coords(time=DATES))
