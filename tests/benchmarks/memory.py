"""Peak memory of a summary of 400 draws, written to GeoTIFF, as the grid grows."""

import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

from distributed import Client

import xwomble as xw
from tests.benchmarks.timing import report, run_measured
from tests.samples import points, scatter


def job(side, scheduler):
    post = points(*scatter(200)).womble.fit(seed=0)
    summary = post.womble.surfaces(xw.grid((0, 0, 1, 1), 1 / side)).womble.summary()
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    workers = Client(n_workers=2, **options) if scheduler == "processes" else nullcontext()
    with workers, tempfile.TemporaryDirectory() as folder:
        summary.womble.to_geotiff(Path(folder) / "summary.tif")


def main():
    for side, scheduler in [(512, "threads"), (1024, "threads"), (1024, "processes")]:
        elapsed, peak = run_measured(__spec__.name, side, scheduler)
        report(f"{side} x {side} cells, 14 quantities, {scheduler}: time", elapsed, "s")
        report("  peak memory", peak, "GB", at_most=2)


if __name__ == "__main__":
    job(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
