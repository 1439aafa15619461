"""Default fits of real scenes on one core: their cost, convergence and agreement with long runs.

Name scenes to fit only those. ``--record`` makes the long runs again, in about five minutes.
"""

import json
import sys
import time
from unittest import mock

import dask
import numpy as np

from tests.benchmarks.timing import report, sobel_seconds
from tests.large_fits import LONG_RUNS, RECORDED, SCENES, against_long_run, figures
from tests.samples import raster
from xwomble.analysis.solvers.local import LocalSolver
from xwomble.gp.sampling.model import Model

LONG_DRAWS = 2000
NOISE_FREE = {"exact plane": lambda: raster(lambda x, y: 0.02 * x + 0.01 * y, (150, 200))["z"]}


def measure(scene, observed):
    before, start = sobel_seconds(), time.process_time()
    post = observed.womble.fit(seed=0)
    elapsed, unit = time.process_time() - start, (before + sobel_seconds()) / 2
    report(f"{scene}: fit, {elapsed:.1f} CPU seconds", elapsed / unit, "S", at_most=800)
    table = post.womble.diagnostics()
    report("  largest R-hat", float(table["rhat"].max()), at_most=1.05)
    report("  least effective draws", float(table["ess_bulk"].min()), at_least=50)
    if scene in RECORDED:
        gaps, spreads, scores = against_long_run(scene, post)
        report("  worst median against the long run's", gaps.abs().max(), "sd", at_most=0.3)
        report("  worst sd against the long run's", 100 * abs(spreads - 1).max(), "%", at_most=30)
        report("  held-out CRPS over the long run's", scores["crps"])


def record():
    """Long runs of the general sampler, which uses neither scoring nor a surrogate."""
    with mock.patch.object(LocalSolver, "model", Model):
        runs = {
            scene: figures(SCENES[scene]().womble.fit(draws=LONG_DRAWS, seed=1))
            for scene in RECORDED
        }
    LONG_RUNS.write_text(json.dumps(runs, indent=1) + "\n")


def main(arguments):
    if arguments == ["--record"]:
        record()
        return
    # The first fit loads the compiled loops.
    raster(lambda x, y: np.sin(x / 50) + np.cos(x * y))["z"].womble.fit(solver="local", seed=0)
    scenes = SCENES | NOISE_FREE
    for scene in arguments or scenes:
        measure(scene, scenes[scene]().load())


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main(sys.argv[1:])
