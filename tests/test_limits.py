"""Each stated limit refuses before anything is read or allocated; and lengths in messages."""

import tracemalloc
from contextlib import contextmanager

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xwomble as xw
from tests.samples import EAST, NORTH, UTM, nothing_computed, raster, survey
from xwomble.analysis.fitting.sizes import check_shape
from xwomble.cli import main
from xwomble.geo.length_text import length_text

SIDE, TOO_MANY = 100_000, 1_000_001
GRID = xw.grid((EAST, NORTH, EAST + SIDE, NORTH + SIDE), 1, crs=UTM)
HUGE = GRID.assign(z=(("y", "x"), da.ones((SIDE, SIDE), chunks=10_000)))
COVARIATE = raster(lambda x, y: x, (4, 4), (25_000.0, 25_000.0))["z"].rename("w")
STACK = raster(lambda x, y: x).chunk().expand_dims(time=10_001)
DRAWS = {"sigma2": [1.0, 1.0], "phi": 0.003, "tau2": 0.1}
KERNEL = {"kernel": "matern52"}
LINE = shapely.LineString([(EAST, NORTH), (EAST + 1000, NORTH)])
AXIS = np.arange(TOO_MANY, dtype=float)


@contextmanager
def refused_at_once(message):
    tracemalloc.start()
    try:
        with nothing_computed(), pytest.raises(ValueError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HUGE.womble.fit(solver="exact"), "10,000,000,000 cells; use solver='local'"),
        (lambda: HUGE["z"].womble.fit(solver="exact", covariates=[COVARIATE]), "50,000,000"),
        (lambda: HUGE.womble.with_draws(DRAWS, solver="exact", **KERNEL), "50,000,000"),
        (lambda: HUGE.womble.fit(family="poisson", covariates=[COVARIATE]), "counts are held"),
        (lambda: xw.minimum_contrast(HUGE, exposure=1, covariates=[COVARIATE]), "counts are held"),
        (lambda: xw.count_points([(EAST, NORTH)], GRID), "counts are held"),
        (lambda: STACK.womble.fit(), "10,001 slices"),
        (lambda: STACK.womble.with_draws(DRAWS, **KERNEL), "10,001 slices"),
        (lambda: HUGE.womble.fit(draws=TOO_MANY), "1,000,000"),
        (lambda: HUGE.womble.functional("z", LINE, dim="t", draws=TOO_MANY), "1,000,000"),
        (lambda: HUGE.expand_dims(t=3).womble.functional("z", LINE, dim="t"), "200,000,000"),
        (lambda: xw.grid((0, 0, TOO_MANY, 1), 1), "1,000,000 a side"),
        (lambda: xw.grid((0, 0, SIDE, SIDE + 1), 1), "10,000,000,000 in all"),
    ],
)
def test_data(call, message):
    with refused_at_once(message):
        call()


@pytest.mark.parametrize("solver", ["auto", "local"])
def test_other_solvers_take_any_raster(solver):
    check_shape(HUGE, None, solver, is_counted=False)
    with nothing_computed(), pytest.raises(AssertionError, match="something was computed"):
        HUGE.womble.fit(solver=solver)


@pytest.mark.parametrize(
    "draws",
    [
        dict.fromkeys(DRAWS, AXIS),
        pd.DataFrame(dict.fromkeys(DRAWS, AXIS)),
        dict.fromkeys(DRAWS, np.broadcast_to(1.0, (SIDE, SIDE))),
        dict.fromkeys(DRAWS, da.ones(SIDE**2, chunks=-1)),
        xr.Dataset(dict.fromkeys(DRAWS, (("chain", "draw"), da.ones((4, 250_001))))),
    ],
)
def test_another_samplers_draws(draws):
    with refused_at_once("draws, beyond the limit of 1,000,000"):
        HUGE.womble.with_draws(draws, **KERNEL)


@pytest.mark.parametrize("method", ["surfaces", "moments", "maps", "contours", "boundaries"])
def test_target_grids(post, method):
    arguments = [1.0] * (method in ("contours", "boundaries"))
    for where in ({"resolution": 1e-3}, {"grid": xr.Dataset(coords={"x": AXIS, "y": [0, 1]})}):
        with refused_at_once("beyond the limits"):
            getattr(post.womble, method)(*arguments, **where)


def test_segments(post):
    with refused_at_once("10,000,000 segments of curves that are 1 km long"):
        post.womble.along(LINE, max_segment=1e-4)


def test_pieces():
    counts = survey().assign(z=("point", np.arange(60) % 4))
    priors = {"sigma2": 1, "phi": 0.01, "tau2": 0.1}
    post = counts.womble.fit(family="poisson", priors=priors, draws=2, solver="local")
    with refused_at_once("20,000,000 pieces"):
        post.womble.along([(0, 0), (1e9, 0)], scale="response")


def test_more_points_than_memory_holds(post, monkeypatch):
    empty = np.empty

    def capped(shape, *args, **kwargs):
        if np.prod(shape) > 1e6:
            raise MemoryError
        return empty(shape, *args, **kwargs)

    monkeypatch.setattr(np, "empty", capped)
    with refused_at_once("20 draws at 100,000 points would take 0.2 GB"):
        post.womble.at(np.zeros((100_000, 2)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["boundaries", "--threshold", "1", "--resolution", "1e-4"], "beyond the limits"),
        (["along", "line.gpkg", "--max-segment", "1e-4"], "beyond the limit of 5,000,000"),
    ],
)
def test_commands_refuse_before_they_fit(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    raster(lambda x, y: x).to_netcdf("in.nc")
    gpd.GeoSeries([LINE], crs=UTM).to_file("line.gpkg")
    with nothing_computed(), pytest.raises(SystemExit):
        main([arguments[0], "in.nc", *arguments[1:], "-o", "out.gpkg"])
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.01234, "m", "0.0123 m"),
        (999.4, "m", "999 m"),
        (999.6, "m", "1 km"),
        (12_345.6, "m", "12.3 km"),
        (4_321_987, "m", "4,322 km"),
        (12_345.6, "ft", "12,346 ft"),
        (1, "degree", "1 degree"),
        (2.5, "cell", "2.5 cells"),
    ],
)
def test_length_text(value, unit, text):
    assert length_text(value, unit) == text
