"""Rasters sampled at other data's sites, against formulas and SciPy."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import xwomble as xw
from tests import samples
from tests.samples import EAST, NORTH, UTM
from xwomble.analysis.observations import raster_covariates as covariates

TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
OPTIONS = {"priors": {"sigma2": 1.0, "phi": 0.004, "tau2": 0.01}, "draws": 4, "seed": 0}


def saddle(x, y):
    """Bilinear interpolation reproduces it exactly."""
    return 5 + 0.02 * x - 0.01 * y + 1e-4 * x * y


def rough():
    raster = samples.raster(lambda x, y: np.sin(x * y), (20, 30), (40.0, 60.0))["z"].rename("h")
    return raster.assign_coords(x=raster["x"] - 100, y=raster["y"] - 100).assign_attrs(units="m")


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("form", ["plain", "turned", "lazy"])
def test_points_match_scipy(method, form, monkeypatch):
    monkeypatch.setattr(covariates, "_WINDOW", 8)
    raster, ds = rough(), samples.survey()
    oracle = RegularGridInterpolator((raster["y"], raster["x"]), raster.to_numpy(), method)
    given = {"plain": raster, "turned": raster[::-1, ::-1].T, "lazy": raster.chunk(7)}[form]
    with samples.nothing_computed():
        found = xw.sample(given, ds, method=method)
    assert (found.name, found.units, found.dims) == ("h", "m", ("point",))
    np.testing.assert_allclose(found, oracle(np.c_[ds["y"], ds["x"]]), atol=1e-9)


@pytest.mark.parametrize("crs", [UTM, 4326])
def test_cells_in_any_crs(crs, monkeypatch):
    monkeypatch.setattr(covariates, "_TILE", 4)
    raster = samples.raster(saddle, (30, 30)).chunk(11)
    corners = np.array([[EAST + 30, EAST + 250], [NORTH + 40, NORTH + 260]])
    (west, east), (south, north) = corners if crs == UTM else TO_DEGREES.transform(*corners)
    grid = xw.grid((west, south, east, north), (east - west) / 9, crs=crs)
    with samples.nothing_computed():
        found = xw.sample(raster, grid)
    x, y = np.meshgrid(grid["x"], grid["y"])
    x, y = (x, y) if crs == UTM else TO_DEGREES.transform(x, y, direction="inverse")
    np.testing.assert_allclose(found, saddle(x - EAST, y - NORTH), atol=1e-7)
    assert found.rio.crs == crs


def test_nodata_edges_and_the_outside():
    cells = np.array([[10, 20, -99], [30, 40, 50]], np.int16)
    raster = xr.DataArray(cells, {"y": [1, 0], "x": [0, 1, 2]}, attrs={"_FillValue": -99})
    x, y = np.array([(1.9, 0.9), (1.4, 1), (-0.4, 0.25), (-0.6, 0), (0.5, 0.5)]).T
    found = xw.sample(raster, samples.points(x, y, x))
    np.testing.assert_allclose(found, [np.nan, 20, 25, np.nan, 25])


def test_a_global_raster_is_read_over_its_seam():
    lon = np.arange(5.0, 360, 10)
    raster = xr.DataArray(np.tile(lon, (2, 1)), {"lat": [-5.0, 5.0], "lon": lon})
    found = xw.sample(raster, samples.points([-20.0, -2.5, 2.5, 180], 0.0, 0.0, crs=4326))
    np.testing.assert_allclose(found, [340, 0.75 * 355 + 0.25 * 5, 0.25 * 355 + 0.75 * 5, 180])


def test_fit_takes_a_raster_as_it_takes_a_column():
    ds, raster = samples.survey(), rough()
    column = ds.assign(h=xw.sample(raster, ds))
    expected = column.womble.fit("z", covariates=["h"], **OPTIONS)
    for post in (
        ds.womble.fit(covariates=[raster.chunk(9)], **OPTIONS),
        ds.womble.fit(covariates=raster.expand_dims(band=[1]).to_dataset(), **OPTIONS),
        ds["z"].womble.fit(covariates=raster, **OPTIONS),
        ds.womble.fit(covariates=[column["h"]], **OPTIONS),
        column.womble.fit("z", covariates=[column["h"]], **OPTIONS),
    ):
        xr.testing.assert_allclose(post, expected)


def test_a_raster_response_with_slices_matched_by_label():
    ds = samples.raster(lambda x, y: np.cos(x * y), (5, 6), (30.0, 30.0))
    ds["z"] = ds["z"] * xr.DataArray([1, 2], {"time": [1, 2]})
    raster = samples.raster(saddle)["z"] * xr.DataArray([3, 2, 1], {"time": [3, 2, 1]})
    post = ds.womble.fit(covariates=[raster.rename("h")], **OPTIONS)
    truth = saddle(ds["x"] - EAST, ds["y"] - NORTH) * ds["time"]
    assert abs(post["covariates"] - truth).max() < 1e-9


def test_errors():
    ds, raster = samples.survey(), rough()
    for given, message in [
        (raster.rename(None), "has no name"),
        (raster.rename("z"), "already have a variable 'z'"),
        (raster.assign_coords(x=raster["x"] + 1e5), "missing wherever there is a value"),
        (xr.Dataset({"a": raster, "b": raster}), "pick one"),
        (samples.survey(seed=1)["z"].rename("h"), "must be a raster"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.womble.fit(covariates=[given], **OPTIONS)
    in_km = raster.drop_vars("spatial_ref").assign_coords(
        {c: (c, raster[c].to_numpy() / 1000, {"units": "km"}) for c in "xy"}
    )
    with pytest.raises(ValueError, match="different units"):
        xw.sample(in_km, ds)
    with pytest.raises(ValueError, match="has no CRS"):
        xw.sample(raster.drop_vars("spatial_ref"), samples.points([1.0], [2.0], [3.0], crs=4326))
