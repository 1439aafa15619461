"""Real scenes for large fits, and the figures by which two fits of one are compared."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import xwomble as xw
from tests.samples import DATA
from xwomble.analysis.posterior.diagnostics import parameter_chains

#: Written by ``python -m tests.benchmarks.large_fit --record``.
LONG_RUNS = Path(__file__).parent / "data" / "long_runs.json"
RECORDED = ("aster", "modis", "alboran")


def _first(path):
    return next(iter(xw.read(DATA / path).data_vars.values()))


def _last_column(path):
    table = pd.read_csv(DATA / path)
    return xw.from_dataframe(table, crs=4326)[table.columns[-1]]


SCENES = {
    "aster": lambda: _first("scenes/exploradores_aster.tif"),
    "lidar": lambda: _first("scenes/slovenia_lidar.tif"),
    "lidar corner": lambda: _first("scenes/slovenia_lidar.tif")[:200, :200],
    "blanca": lambda: _first("scenes/blanca_magnetic.tif"),
    "bedmap": lambda: _first("scenes/bedmap.nc"),
    "modis": lambda: _first("modis/lst.nc"),
    "alboran": lambda: xw.read(DATA / "scenes/alboran_sst.nc")["SST"].isel(time=0),
    "alboran stack": lambda: xw.read(DATA / "scenes/alboran_sst.nc")["SST"],
    "osborne": lambda: _last_column("scenes/osborne_lines.csv.xz"),
    "baja": lambda: _last_column("scenes/baja_soundings.csv.xz"),
    "amsr": lambda: xw.read(DATA / "scenes/amsr2_swath.nc")["sea_surface_temperature"].squeeze(),
    "hauraki": lambda: _first("scenes/hauraki_chl.nc"),
    "channel": lambda: _first("wild/TerrainWithChannel.ChannelOnly.tif"),
}


def figures(post):
    """Each parameter's median and sd, and the held-out scores.

    Variances and rates are taken as logarithms. The broadest variance has so long a tail that its
    own sd would be that of the few largest draws, even in a long run.
    """
    chains = {
        name: np.log(draws) if name.startswith(("sigma2", "phi", "tau2")) else draws
        for name, draws in parameter_chains(post).items()
    }
    scores = post.womble.validate().sel(quartile="all")
    return {
        "median": {name: float(np.median(draws)) for name, draws in chains.items()},
        "sd": {name: float(draws.std()) for name, draws in chains.items()},
        "scores": {name: float(scores[name]) for name in ("rmse", "crps")},
    }


def against_long_run(scene, post):
    """The medians' gaps in sds, and the ratios of the sds and of the scores, to the long run's."""
    own, long = (
        {kind: pd.Series(values) for kind, values in run.items()}
        for run in (figures(post), json.loads(LONG_RUNS.read_text())[scene])
    )
    gaps = (own["median"] - long["median"]) / long["sd"]
    return gaps, own["sd"] / long["sd"], own["scores"] / long["scores"]
