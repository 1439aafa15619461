"""Other dimensions as slices: one kernel, and their own gaps and coefficients."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import xwomble as xw
from tests.samples import EAST, NORTH, nothing_computed, points, scatter, simulated

FIXED = {"sigma2": 1.0, "phi": 0.02, "tau2": 0.01}
LINE = [[EAST + 20, NORTH + 30], [EAST + 100, NORTH + 90]]


def cube(shape=(12, 14)):
    """Three days at two levels, each with its own mean and gaps."""
    each = [simulated(shape, [1.0], [0.02], 0.01, seed=i)["z"] + 100 * i for i in range(6)]
    each = [
        z.where(np.random.default_rng(i).random(shape) > 0.1 * (i % 3)) for i, z in enumerate(each)
    ]
    z = xr.concat([xr.concat(each[i : i + 2], "level") for i in (0, 2, 4)], "time")
    ds = z.assign_coords(time=pd.date_range("2020-01-01", periods=3), level=[850, 500]).to_dataset()
    ds["time_bounds"] = ("time", "nv"), np.zeros((3, 2))
    ds["time"].attrs["bounds"] = "time_bounds"
    return ds.transpose("y", "time", "level", "x", "nv")


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_each_slice_is_as_if_fitted_alone(solver):
    ds = cube()
    post = ds.chunk(time=1).womble.fit(priors=FIXED, solver=solver, draws=200, seed=0)
    assert post["beta"].dims == ("draw", "term", "time", "level")
    with nothing_computed():
        moments, rates = post.womble.moments(), post.isel(draw=[1, 7]).womble.surfaces()
    assert rates.dims == ("draw", "quantity", "time", "level", "y", "x")
    assert (rates[0, 0].isnull() == ds["z"].isnull()).all()
    alone = ds.isel(time=2, level=0).womble.fit(priors=FIXED, seed=0).womble.moments().compute()
    assert float(abs((moments[0, :, 2, 0] - alone[0]) / alone[1]).max()) < 0.05

    later = post.isel(draw=[1, 7], time=2)
    np.testing.assert_allclose(later.womble.surfaces(), rates.isel(time=2), rtol=1e-5)
    at = post.womble.at(LINE, quantities="dx")
    assert at.dims == ("draw", "quantity", "time", "level", "point")
    assert abs(np.corrcoef(at[:, 0, 0, 0, 0], at[:, 0, 1, 1, 0])[0, 1]) < 0.25
    along = post.womble.along(LINE)
    np.testing.assert_allclose(along["total"][[1, 7], :, 2], later.womble.along(LINE)["total"])


def test_slices_share_their_evidence_on_the_kernel():
    ds = cube()
    post, one = ds.womble.fit(seed=0), ds.isel(time=0, level=0).womble.fit(seed=0)
    assert np.log(post["tau2"]).std() < 0.6 * np.log(one["tau2"]).std()
    assert abs(post["phi"].median() / 0.02 - 1) < 0.2
    np.testing.assert_allclose(post["beta"].mean("draw").data.ravel(), 100 * np.arange(6), atol=2)
    assert "beta[intercept, 2020-01-02T00:00:00.000000, 500]"[:26] in str(
        list(post.womble.diagnostics()["parameter"].data)
    )


def test_slices_reach_the_files(tmp_path):
    post = cube().womble.fit(priors=FIXED, draws=8, seed=0)
    result = xw.read(post.womble.to_netcdf(tmp_path / "post.nc")).womble.moments(
        quantities=["dx", "dy"]
    )
    with rasterio.open(result.womble.to_geotiff(tmp_path / "a.tif")) as file:
        assert file.count == 24
        assert file.descriptions[15] == "dy:time=2020-01-01:level=500:sd"
        np.testing.assert_allclose(file.read(16), result[1, 1, 0, 1])
    for path in (
        result.womble.to_netcdf(tmp_path / "a.nc"),
        result.womble.to_zarr(tmp_path / "a.zarr"),
    ):
        back = xw.read(path)["dy"]
        np.testing.assert_allclose(back, result.sel(quantity="dy"))
        np.testing.assert_array_equal(back["time"], result["time"])
    with pytest.raises(ValueError, match=r"isel\(time=0\)"):
        result.womble.plot(tmp_path / "a.png")


def test_an_empty_slice_is_nan_and_named():
    x, y, z = scatter()
    ds = points(x, y, z)
    ds["z"] = ("day", "point"), [z, z * np.nan, np.where(x > 0.5, z, np.nan)]
    with pytest.warns(UserWarning, match="1 of 3 slices, from number 1"):
        post = ds.womble.fit(priors=FIXED | {"phi": 2}, draws=8, seed=0)
    assert post.womble.at([[0.5, 0.5]]).isnull().all(
        ["draw", "quantity", "point"]
    ).data.tolist() == [False, True, False]
    with pytest.raises(ValueError, match="select others"):
        post.isel(day=1).womble.surfaces()


def test_curves_have_a_row_and_runs_in_each_slice(tmp_path):
    post = cube().womble.fit(priors=FIXED, draws=40, seed=0)
    result = post.womble.along(LINE, max_segment=10)
    alone = result.isel(time=2, level=0)
    for table in (
        lambda r: r.womble.to_geopandas(),
        lambda r: r.womble.to_geopandas("segment"),
        lambda r: r.womble.runs().womble.to_geopandas(),
    ):
        every, expected = table(result), table(alone).drop(columns="run", errors="ignore")
        found = every[(every["time"] == "2020-01-03") & (every["level"] == 850)]
        assert len(expected) > 0
        pd.testing.assert_frame_equal(found[expected.columns].reset_index(drop=True), expected)
    with pytest.raises(ValueError, match=r"isel\(time=0\)"):
        result.womble.plot(tmp_path / "a.png")
    alone.womble.plot(tmp_path / "a.png", surface=post.isel(time=2, level=0))
