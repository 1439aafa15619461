"""Saved posteriors open whole, and give the draws that they gave when they were saved."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xwomble as xw
from tests.samples import EAST, LINEAR, NORTH, raster
from xwomble.analysis.posterior.settings import DEPARTURES

FILES = Path(__file__).parent / "data"
PLACES = [(EAST + 20, NORTH + 30), (EAST + 700, NORTH + 450)]


@pytest.mark.parametrize("kind", ["points", "raster"])
def test_a_saved_posterior_gives_the_same_draws(post, kind, tmp_path):
    if kind == "raster":
        ds = raster(lambda x, y: np.sin(x / 30) + (y > 40), (7, 9))
        ds["z"][2, 3] = np.nan
        ds["cover"] = xr.where(ds["y"] > NORTH + 40, "forêt", "field")
        post = ds.womble.fit("z", covariates=["cover"], priors={"tau2": 0.1}, seed=0)
        post = post.isel(draw=slice(5))
    expected = post.womble.surfaces(resolution=20).compute()
    post.to_netcdf(tmp_path / "plain.nc")
    for path in (tmp_path / "plain.nc", post.womble.to_netcdf(tmp_path / "ours.nc")):
        for back in (xw.read(path), xr.load_dataset(path), xr.open_dataset(path, chunks={})):
            found = back.womble.surfaces(resolution=20).compute()
            xr.testing.assert_equal(found, expected)
            assert found.rio.crs == expected.rio.crs
            xr.testing.assert_equal(back.womble.diagnostics(), post.womble.diagnostics())


@pytest.mark.parametrize(("kind", "rtol"), [("exact", 1e-7), ("counts", 1e-5)])
def test_format_1(kind, rtol):
    post = xw.read(FILES / f"format1_{kind}.nc")
    assert post.attrs["xwomble_format"] == 1
    expected = np.loadtxt(FILES / f"format1_{kind}.txt")
    found = post.womble.at(PLACES, quantities=LINEAR)
    np.testing.assert_allclose(found.to_numpy().reshape(expected.shape), expected, rtol=rtol)


def test_format_1_of_the_local_solver():
    """It only approximates a draw, so it may move by its stated error."""
    post = xw.read(FILES / "format1_local.nc")
    assert post.attrs["xwomble_format"] == 1
    found = post.womble.at(PLACES, quantities=LINEAR).to_numpy()
    expected = np.loadtxt(FILES / "format1_local.txt").reshape(found.shape)
    x, y = np.transpose(PLACES)
    sd = post.womble.moments(xr.Dataset(coords={"x": x, "y": y}), quantities=LINEAR)[1]
    assert np.abs((found - expected) / np.diagonal(sd, axis1=1, axis2=2)).max() < 0.1


@pytest.mark.parametrize(("kind", "side"), [("slices", 480), ("points", 1000)])
def test_format_1_with_gaps_and_of_many_points(kind, side):
    """Two slices of a raster with a cloud each, and 2,400 points, both of the local solver."""
    post = xw.read(FILES / f"format1_{kind}.nc")
    assert (post.attrs["xwomble_format"], post.attrs["solver"]) == (1, "local")
    x, y = np.c_[[EAST, NORTH]] + side * np.array([[0.05, 0.45, 0.62, 0.9], [0.08, 0.5, 0.4, 0.75]])
    found = post.womble.at(np.column_stack([x, y]), quantities=LINEAR).to_numpy()
    expected = np.loadtxt(FILES / f"format1_{kind}.txt").reshape(found.shape)
    grid = xr.Dataset(coords={"x": x, "y": np.sort(y)})
    sd = post.womble.moments(grid, quantities=LINEAR, mask=None)[1].sel(y=y)
    gaps = (found - expected) / np.diagonal(sd, axis1=-2, axis2=-1)
    print(
        f"draws moved by {np.sqrt(np.mean(gaps**2)):.3f} sd rms, {np.abs(gaps).max():.3f} at most"
    )
    assert np.sqrt(np.mean(gaps**2)) < 0.1
    assert np.abs(gaps).max() < 0.5


def test_a_later_format_is_refused(post):
    with pytest.raises(ValueError, match="upgrade"):
        post.assign_attrs(xwomble_format=99).womble.surfaces()


@pytest.mark.parametrize("kind", ["raster", "points"])
def test_format_2(kind):
    """Known errors, outliers and local roughness together, with a gap."""
    post = xw.read(FILES / f"format2_{kind}.nc")
    assert post.attrs["xwomble_format"] == 2
    assert set(DEPARTURES) <= set(post.data_vars)
    x, y = np.c_[[EAST, NORTH]] + np.array([[-40.0, 55, 140, 222], [8, 95, 130, 190]])
    found = post.womble.at(np.column_stack([x, y]), quantities=LINEAR).to_numpy()
    expected = np.loadtxt(FILES / f"format2_{kind}.txt")
    grid = xr.Dataset(coords={"x": x, "y": y})
    np.testing.assert_allclose(np.diagonal(post.womble.roughness(grid)), expected[0], rtol=1e-5)
    sd = np.diagonal(post.womble.moments(grid, quantities=LINEAR)[1], axis1=1, axis2=2)
    assert np.sqrt(np.mean(((found - expected[1:].reshape(found.shape)) / sd) ** 2)) < 0.1
