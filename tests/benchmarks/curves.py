"""The cost of curves, and of a Matérn kernel of any smoothness, on one core."""

from functools import partial

import dask
import numpy as np
from scipy import stats

import xwomble as xw
from tests.benchmarks.timing import best, cholesky_seconds, report
from tests.samples import LINEAR, points, scatter

N = 500


def ring(segments):
    turn = np.linspace(0, 2 * np.pi, segments + 1)
    return 0.5 + 0.35 * np.column_stack([np.cos(turn), np.sin(turn)])


def per_draw(post, segments):
    return best(lambda: post.womble.along(ring(segments)).compute()) / post.sizes["draw"]


def main():
    ds, unit = points(*scatter(N)), cholesky_seconds(N)
    post = ds.womble.fit(seed=0)
    cost = per_draw(post, 200)
    report("200 segments: factorisations per draw", cost / unit, at_most=3)
    report("  per segment and draw", cost / 200 * 1e6, "us")
    for segments in (1000, 10_000, 100_000):
        cost = per_draw(post.isel(draw=slice(20)), segments)
        report(f"{segments:,} segments, per segment and draw", cost / segments * 1e6, "us")

    def costs(**options):
        fit = partial(ds.womble.fit, seed=0, **options)
        few, grid = fit().isel(draw=slice(40)), xw.grid((0, 0, 1, 1), 1 / 200)
        surfaces = best(lambda: few.womble.surfaces(grid, quantities=LINEAR).compute())
        return np.array([best(fit, 2), surfaces, per_draw(few, 200)])

    plain = costs()
    for label, nu in (("2.2", 2.2), ("U(2, 3)", stats.uniform(2, 1))):
        ratios = costs(kernel="matern", priors={"nu": nu}) / plain
        for name, ratio in zip(("fit", "surfaces", "along"), ratios, strict=True):
            report(f"nu = {label} against Matérn 5/2: {name}", ratio, "x", at_most=3)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
