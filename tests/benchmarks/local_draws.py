"""How far a local draw lies from the exact solver's, with the same seed and fixed parameters.

Gaps are in exact posterior sds, over the value and its five derivatives, in eight draws.
"""

import numpy as np

from tests.benchmarks.timing import report
from tests.kriged import Model, gappy, grid, rms
from tests.samples import LINEAR, points

AXIS = 10.0 * np.arange(56)
PLAIN, NOISY = Model([1.0], [0.01], 0.01), Model([1.0], [0.004], 9.0)
SMOOTH = Model([1.0], [0.005], 1e-6)
NESTED = Model([1.0, 0.05, 0.04], [0.0005, 0.02, 0.07], 1e-4, angle=60, ratio=2.3)
TERRAIN = Model([1.0, 0.01, 0.0005], [0.001, 0.0065, 0.032], 2e-5)
ELONGATED = Model([1.0], [0.01], 0.01, angle=40, ratio=8)


def complete(model):
    return gappy(model, AXIS, AXIS, lambda x, y: True)


def holed(model):
    return gappy(model, AXIS, AXIS, lambda x, y: np.hypot(x - 210, y - 250) > 140)


def clustered(model):
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, AXIS[-1], (2, 10))[:, rng.integers(10, size=2500)]
    x, y = centres + rng.normal(size=(2, 2500)) * rng.choice([4, 25], 2500)
    return points(x, y, model.simulate(x, y))


CASES = {
    "complete raster": (PLAIN, complete),
    "complete, noise 9 times the signal": (NOISY, complete),
    "complete, three components": (NESTED, complete),
    "raster with a hole": (PLAIN, holed),
    "hole, three components": (NESTED, holed),
    "hole, like a DEM": (TERRAIN, holed),
    "hole, almost no noise": (SMOOTH, holed),
    "hole, ranges in a ratio of 8": (ELONGATED, holed),
    "clustered points": (PLAIN, clustered),
    "clustered, three components": (NESTED, clustered),
}


def against_exact(model, make):
    """The gaps between the two solvers' draws, and the ratios of their sds."""
    options = {"grid": grid(AXIS[::3], AXIS[::3]), "quantities": LINEAR, "mask": None}
    fits = [model.fit(make(model), solver, draws=8) for solver in ("local", "exact")]
    local, exact = (post.womble.surfaces(**options).to_numpy() for post in fits)
    local_sd, sd = (post.womble.moments(**options)[1].to_numpy() for post in fits)
    return ((local - exact) / sd).ravel(), local_sd / sd


def main():
    for name, case in CASES.items():
        gaps, ratios = against_exact(*case)
        report(f"{name}: rms gap", rms(gaps), "sd", at_most=0.06)
        report("  worst gap", np.abs(gaps).max(), "sd")
        report("  worst error of the sd", 100 * np.abs(ratios - 1).max(), "%")


if __name__ == "__main__":
    main()
