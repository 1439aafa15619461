"""Default work on real scenes, on one core, in pairs of Sobel passes and beside xdem.

It needs the ``benchmarks`` extra. Every timing includes the solver's set-up.
"""

import time
import warnings

import dask
import xdem
from threadpoolctl import threadpool_limits

from tests.benchmarks.timing import best, report, sobel_seconds
from tests.large_fits import SCENES
from xwomble.gp.solvers.local.source import SHARED

XDEM_ATTRIBUTES = [
    "slope",
    "aspect",
    "profile_curvature",
    "tangential_curvature",
    "planform_curvature",
    "max_curvature",
]
GRADIENT = {"quantities": ["dx", "dy"]}
FRONT = 5e-5  # K per metre


def in_units(work, repeats=2):
    """The CPU seconds of some work from a fresh start, and the same in S."""

    def afresh():
        SHARED.clear()
        work()

    before, elapsed = sobel_seconds(), best(afresh, repeats, time.process_time)
    return elapsed, elapsed / min(before, sobel_seconds())


def per_cell(name, work, cells, at_most=None):
    elapsed, units = in_units(work)
    label = f"{name}, {elapsed / cells * 1e6:.2f} us a cell"
    report(label, units / cells * 1e6, "pairs", at_most=at_most)


def main():
    report("a pair of Sobel passes", sobel_seconds() * 1e3, "ns per cell")
    names = ("lidar", "aster", "blanca", "bedmap", "modis", "alboran")
    scenes = {name: SCENES[name]().load() for name in names}
    fits = {name: scene.womble.fit(seed=0) for name, scene in scenes.items()}
    lidar = scenes["lidar"].to_numpy()
    per_cell(
        "xdem on the lidar",
        lambda: xdem.terrain.get_terrain_attribute(lidar, XDEM_ATTRIBUTES, resolution=1.0),
        lidar.size,
    )
    fits["half the lidar"] = scenes["lidar"][:707, :707].womble.fit(seed=0)
    rows = [
        ("maps", "lidar", {}, 400),
        *(("maps", name, {}, 1200) for name in ("aster", "blanca", "bedmap", "alboran")),
        *(("moments", name, GRADIENT, 30) for name in ("lidar", "half the lidar")),
        *(("moments", name, GRADIENT, 500) for name in ("blanca", "bedmap", "alboran")),
        ("moments", "aster", GRADIENT, None),
        ("moments", "modis", GRADIENT | {"mask": None}, 600),
    ]
    for method, name, options, target in rows:
        lazy, cells = getattr(fits[name].womble, method), fits[name]["observed"].size
        per_cell(f"{method}, {name}", lambda: lazy(**options).compute(), cells, target)  # noqa: B023
    for name in ("lidar", "modis"):
        some = fits[name].isel(draw=slice(20))
        draws = some.womble.surfaces(**GRADIENT, mask=None)
        per_cell(f"one of 20 draws, {name}", draws.compute, 20 * some["observed"].size)

    fits["alboran"].isel(draw=slice(20)).womble.boundaries(4 * FRONT)  # loads the compiled loops
    elapsed, units = in_units(
        lambda: scenes["alboran"].womble.fit(seed=0).womble.boundaries(FRONT), 1
    )
    report(f"fit and boundaries, alboran, {elapsed:.1f} s", units, "S", at_most=2500)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the projection .* distorts")
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        main()
