"""Worker processes against threads, and what a window of a remote raster fetches.

Name jobs to run only those.
"""

import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import rasterio
from distributed import Client

import xwomble as xw
from tests import servers
from tests.benchmarks.rasters import mirrored
from tests.benchmarks.timing import best, report, seconds
from tests.large_fits import SCENES
from tests.samples import points, scatter

CLUSTER = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
COG_SIDE, CORNER, REPEATS = 8192, 3100, 3


def compare(title, results, writer):
    """The `results` differ, so that no memo of one helps the next."""

    def timed(result):
        with tempfile.TemporaryDirectory() as folder:
            return seconds(lambda: getattr(result.womble, writer)(Path(folder) / "out"))

    def quickest():
        timed(results[0].isel(x=slice(300), y=slice(300)))  # this loads the compiled code
        return min(map(timed, results[1:]))

    threads, processes = quickest(), []
    for count in (1, 2):
        with Client(n_workers=count, **CLUSTER):
            processes.append(quickest())
    report(f"{title}: two threads", threads, "s")
    report("  two workers' speed over one's", processes[0] / processes[1], "times", at_least=1.8)
    report("  two workers' time over two threads'", processes[1] / threads, "times", at_most=1.2)


def workers():
    with tempfile.TemporaryDirectory() as folder:
        source = mirrored(SCENES["aster"](), (2048, 2048)).womble.to_geotiff(
            Path(folder) / "in.tif"
        )
        maps = [xw.read(source).womble.fit(seed=seed).womble.maps() for seed in range(REPEATS + 1)]
        compare("default maps of a DEM with voids, to Zarr", maps, "to_zarr")


def draws():
    fits = [points(*scatter(200)).womble.fit(seed=seed) for seed in range(REPEATS + 1)]
    grid = xw.grid((0, 0, 1, 1), 1 / 256)
    summaries = [post.womble.surfaces(grid).womble.summary() for post in fits]
    compare("a summary of draws from 200 points, to GeoTIFF", summaries, "to_geotiff")


def scheduler():
    with Client(n_workers=2, **CLUSTER):
        idle = da.zeros(4000, chunks=1).map_blocks(np.negative)
        report("the scheduler's cost for each task", best(idle.compute) / 4, "ms")


def stored_bytes(path, part):
    """Of the file's blocks that hold these rows and columns, each of which must be read whole."""
    with rasterio.open(path) as file:
        side = file.block_shapes[0][0]
        blocks = range(part.start // side, (part.stop - 1) // side + 1)
        return sum(file.block_size(1, row, column) for row in blocks for column in blocks)


def windows():
    with tempfile.TemporaryDirectory() as scratch, servers.web_server(Path(scratch)) as web:
        for scene in ("lidar", "aster"):
            path = Path(scratch) / f"{scene}.tif"
            mirrored(SCENES[scene](), (COG_SIDE, COG_SIDE)).womble.to_geotiff(path, cog=True)
            report(f"a COG of mirrored copies of {scene}", path.stat().st_size / 1e6, "MB")
            post = xw.read(f"{web.url}/{path.name}").womble.fit(seed=0)
            report("  a default fit fetches", web.sent / path.stat().st_size, "times the file")
            for side in (100, 1000, 3000):
                part = slice(CORNER, CORNER + side)
                needed, web.sent = stored_bytes(path, part), 0
                window = xw.read(f"{web.url}/{path.name}").isel(x=part, y=part).compute()
                report(f"  {side} cells a side, over its blocks", web.sent / needed, at_most=3)
                if side <= 1000:
                    web.sent = 0
                    post.womble.moments(window, quantities="dx").compute()
                    report("    the whole fit's moments there", web.sent / needed)
            web.sent = 0


JOBS = {"workers": workers, "draws": draws, "scheduler": scheduler, "windows": windows}

if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        JOBS[name]()
