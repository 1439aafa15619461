"""The cost of an effective draw of the worst parameter, in Cholesky factorisations."""

import time

import dask
import numpy as np

import xwomble as xw
from tests.benchmarks.timing import cholesky_seconds, report
from tests.samples import points, scatter

N = 500


def main():
    unit = cholesky_seconds(N)
    report(f"one factorisation, N = {N}", unit * 1e3, "ms")
    cases = {
        "smooth surface": points(*scatter(N)),
        "pattern 1": xw.tutorial.pattern(1, N),
        "spot heights": xw.tutorial.spot_heights(N),
    }
    for name, ds in cases.items():
        costs = []
        for seed in range(5):
            start = time.perf_counter()
            with dask.config.set(scheduler="synchronous"):
                post = ds.womble.fit(seed=seed)
            elapsed = time.perf_counter() - start
            costs.append(elapsed / float(post.womble.diagnostics()["ess_bulk"].min()))
        report(f"{name}: effective draws a second", 1 / np.median(costs))
        report("  factorisations for each, median of 5 seeds", np.median(costs) / unit, at_most=12)
        report("  worst of 5 seeds", max(costs) / unit)


if __name__ == "__main__":
    main()
