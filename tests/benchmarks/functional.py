"""Functional wombling on one core: Barratt and Aston's simulation, English cases, and cost.

Name the parts to run, among size, choice, bayes, england and cost; the default is all.
"""

import sys
import time
import warnings

import dask
import numpy as np
import shapely

import xwomble as xw
from tests.benchmarks.timing import report
from tests.functional_samples import (
    CURVES,
    LINES,
    as_cube,
    first_wave,
    noise_free,
    rough_noise,
    simulate,
    smooth_fields,
)
from tests.samples import DATA


def repeated(runs, make, curves=CURVES, **options):
    """How strongly each run marks each curve: minus the p-value, or the score."""
    out = []
    for seed in range(runs):
        ds = make(np.random.default_rng(seed))
        result = ds.womble.functional("z", curves, dim="t", seed=seed, **options)
        out.append(result["score"].data if "score" in result else -result["p_value"].data)
    return np.array(out)


def size():
    """How often p < 0.05 where there is no boundary."""
    g = np.arange(64.0)

    def cube(rng):
        noise = 0.3 * rng.standard_normal((3, g.size, g.size))
        return as_cube(100 + smooth_fields(rng, g, g[:, None], 8, 3) + noise)

    across = [shapely.LineString([(20, 5), (25, 58)]), shapely.Point(45, 30).buffer(9)]
    cases = {
        "mean known": (300, simulate, {"mean": 0}),
        "mean unknown, near 1000": (300, lambda rng: simulate(rng) + 1000, {}),
        "64 x 64 cube, by neighbourhoods": (40, cube, {"curves": across}),
        "no noise": (100, noise_free, {}),
        "rough noise, separable=False": (100, rough_noise, {"separable": False}),
    }
    for name, (runs, make, options) in cases.items():
        rejected = -repeated(runs, make, **options) < 0.05
        each = " and ".join(f"{100 * share:.1f}" for share in rejected.mean(axis=0))
        report(f"{name}, {runs} runs ({each})", 100 * rejected.mean(), "%", at_most=8)
    rejected = -repeated(100, rough_noise) < 0.05
    report("rough noise, taken as separable, 100 runs", 100 * rejected.mean(), "%")


def chosen(runs, kind, line, factor, **options):
    marks = repeated(runs, lambda rng: simulate(rng, factor, line, kind), mean=0, **options)
    true = list(LINES).index(line)
    share = np.mean(np.sign(marks[:, true] - marks[:, 1 - true]) + 1) / 2  # a tie counts half
    error = np.sqrt(share * (1 - share) / runs)
    name = f"{kind}-like, {line}, f = {factor}, {runs} runs {options or ''}"
    report(name, 100 * share, f"% ± {100 * error:.1f}")


def choice():
    """How often the true line has the lesser p-value."""
    for kind in ("mean", "covariance"):
        for line in ("right", "left"):
            for factor in (0.5, 1):
                chosen(200 if (kind, line) == ("mean", "right") else 80, kind, line, factor)
    chosen(200, "mean", "right", 0)


def bayes():
    """How often the true line has the greater score."""
    # Without a boundary the two kinds are one, and show how far the score favours a long line.
    for kind, factor in (("mean", 0), ("mean", 1), ("covariance", 1)):
        chosen(20, kind, "right", factor, method="bayes", basis="fourier", draws=100)


def _england():
    regions = xw.read_curves(DATA / "covid_england/regions.geojson")
    return first_wave(DATA), regions, xw.borders(regions, "region")


def england():
    ds, _, borders = _england()
    for options in ({}, {"terms": 3}, {"method": "bayes"}):
        result = ds.womble.functional(
            "share", borders, dim="time", permutations=9999, seed=1, **options
        )
        table = result.womble.to_geopandas().set_index("name")
        order = table.sort_values("p_value") if "p_value" in table else table.nlargest(4, "score")
        shown = order.filter(regex="^(squared_norm(_median)?$|p_|score)")[:4]
        print(options, shown.to_string(), sep="\n")


def processor_seconds(ds, curves, dim, repeats, **options):
    def once():
        start = time.process_time()
        ds.womble.functional(None, curves, dim=dim, seed=0, **options)
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def cost():
    ds, regions, borders = _england()
    # England's regions have 15 borders; five of their outlines make up the number.
    curves = [*borders.geometry, *regions.geometry[:5].boundary]
    quick = processor_seconds(ds, curves, "time", 3)
    report("315 sites, 20 curves, 999 permutations", quick, "s", at_most=3)
    slow = processor_seconds(ds, curves, "time", 1, method="bayes")
    report("  the Bayesian method, 3 components and 400 draws", slow, "s")
    report("  ratio", slow / quick, "x", at_least=10)
    g = np.arange(1000.0)
    noise = np.random.default_rng(0).standard_normal((24, g.size, g.size), np.float32)
    signal = (np.sin(g / 9) * np.cos(g[:, None] / 7)).astype(np.float32)
    cube = as_cube(signal + noise / 5).chunk(x=250, y=250)
    lines = [shapely.LineString([(x, 300), (x + 20, 600)]) for x in range(50, 1000, 100)]
    taken = processor_seconds(cube, lines, "t", 1, separable=False)
    report("24 x 1000 x 1000 cube, 10 curves of 300 cells", taken, "s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, choice, bayes, england, cost)}
    warnings.simplefilter("ignore")
    with dask.config.set(scheduler="synchronous"):
        for name in sys.argv[1:] or parts:
            print(name)
            parts[name]()
    report("processor time of this run", time.process_time(), "s")
