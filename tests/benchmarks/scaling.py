"""Time and memory from file to file as a raster grows; worker processes.

The largest raster needs about 25 GB of scratch space.
"""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
from distributed import Client

import xwomble as xw
from tests.benchmarks.rasters import PRIORS, tiled
from tests.benchmarks.timing import best, report, run_measured
from tests.samples import UTM, points, scatter

CLUSTER = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


def write_raster(path, side):
    cells = da.from_array(tiled(1024).to_numpy().astype("f4"))
    cells = da.tile(cells, (side // 1024 + 1,) * 2)[:side, :side]
    grid = xw.grid((400_000, 4_000_000, 400_000 + 10 * side, 4_000_000 + 10 * side), 10, crs=UTM)
    grid.assign(z=(("y", "x"), cells)).womble.to_geotiff(path)


def convert(source):
    post = xw.read(source).womble.fit(priors=PRIORS, seed=0)
    post.womble.moments(quantities="laplacian").womble.to_geotiff(Path(source).with_name("out.tif"))


def files():
    times, peaks = [], []
    for side in (8192, 25_904):
        with tempfile.TemporaryDirectory() as folder:
            write_raster(Path(folder) / "in.tif", side)
            elapsed, peak = run_measured(__spec__.name, "convert", Path(folder) / "in.tif")
        report(f"{side:,} x {side:,} cells, GeoTIFF to GeoTIFF: time", elapsed, "s")
        report("  peak memory", peak, "GB", at_most=2)
        times.append(elapsed)
        peaks.append(peak)
    report("time for ten times the cells", times[1] / times[0], "times", at_most=12)
    report("  memory", peaks[1] / peaks[0], "times", at_most=1.2)


def workers():
    post = tiled(768).chunk(256).womble.fit(priors=PRIORS, draws=40, seed=0)
    rates = post.womble.surfaces(quantities=["dx", "dy", "laplacian"], chunks={"x": 192, "y": 192})
    summary = rates.womble.summary()
    times = []
    for count in (1, 2):
        with Client(n_workers=count, **CLUSTER), tempfile.TemporaryDirectory() as folder:
            times.append(best(lambda: summary.womble.to_geotiff(Path(folder) / "a.tif"), 5))
    report("two worker processes over one", times[0] / times[1], "times", at_least=1.7)
    tiles = np.prod(summary.data.numblocks)
    report("  one worker, for each tile", times[0] / tiles, "s")
    for side in (1024, 2048, 4096):
        post = tiled(side).chunk(512).womble.fit(priors=PRIORS, draws=100, seed=0)
        lazy = post.womble.surfaces(quantities=["dx", "dy", "laplacian"]).womble.summary().data
        report(
            f"{side} x {side} cells: tasks for each tile", len(lazy.dask) / np.prod(lazy.numblocks)
        )
    with Client(n_workers=2, **CLUSTER):
        idle = da.zeros(4000, chunks=1).map_blocks(np.negative)
        report("the scheduler's cost for each task", best(idle.compute) / 4, "ms")


def allocator():
    post = points(*scatter(200)).womble.fit(seed=0)
    summary = post.womble.surfaces(xw.grid((0, 0, 1, 1), 1 / 192)).womble.summary()
    threads = best(summary.compute)
    kept = {"MALLOC_TRIM_THRESHOLD_": "268435456", "MALLOC_MMAP_THRESHOLD_": "33554432"}
    for name, variables in {"as Dask sets them": {}, "keeping freed memory": kept}.items():
        with mock.patch.dict(os.environ, variables), Client(n_workers=2, **CLUSTER):
            report(f"two workers, {name}: time over threads", best(summary.compute) / threads)


JOBS = {"files": files, "workers": workers, "allocator": allocator}

if __name__ == "__main__":
    if sys.argv[1:2] == ["convert"]:
        convert(sys.argv[2])
    else:
        for name in sys.argv[1:] or JOBS:
            JOBS[name]()
