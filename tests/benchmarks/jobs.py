"""Whole default jobs of the command on real files, on two cores: time, memory and the estimate.

Name jobs to run only those. The first run after an install also compiles, so run it twice.
"""

import lzma
import re
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xwomble as xw
from tests.benchmarks.timing import report, run_measured
from tests.large_fits import SCENES
from tests.samples import DATA

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600}
SRTM_SIDE = 3601


def scene(name, *options):
    return lambda folder: [DATA / "scenes" / name, *options]


def srtm(folder):
    """One degree of lon/lat, from mirrored copies of the ASTER DEM and its voids."""
    cells = SCENES["aster"]().to_numpy()
    cells = np.pad(cells, [(0, SRTM_SIDE - size) for size in cells.shape], "symmetric")
    degrees = np.linspace(0, 1, SRTM_SIDE)
    tile = xr.DataArray(cells, {"lat": -46 - degrees, "lon": -74 + degrees}, ("lat", "lon"))
    tile.rio.write_crs(4326).womble.to_geotiff(folder / "in.tif")
    quantities = "gradient_magnitude,laplacian,eigenvalue_min,eigenvalue_max"
    return [folder / "in.tif", "--quantities", quantities]


def table(name, variable, side=None):
    """A table of lon/lat, mapped to the default grid or to `side` cells a side."""

    def arguments(folder):
        path = folder / "in.csv"
        path.write_bytes(lzma.decompress((DATA / "scenes" / name).read_bytes()))
        options = [path, "--variable", variable, "--crs", "4326"]
        if side is None:
            return options
        points = xw.read(path, crs=4326)
        low, high = (np.array([end(points[axis]) for axis in "xy"]) for end in (np.min, np.max))
        grid = xw.grid((*low, *high), tuple((high - low) / side), crs=4326)
        grid.assign(z=(("y", "x"), np.zeros((side, side), "f4"))).womble.to_geotiff(
            folder / "g.tif"
        )
        return [*options, "--grid", folder / "g.tif"]

    return arguments


#: Each job's arguments, its output's kind, and the most seconds that it should take.
JOBS = {
    "aster": (lambda f: [DATA / "scenes/exploradores_aster.tif", "--plot", f / "a.png"], "tif", 35),
    "lidar": (scene("slovenia_lidar.tif"), "tif", None),
    "blanca": (scene("blanca_magnetic.tif"), "tif", None),
    "bedmap": (scene("bedmap.nc"), "tif", None),
    "modis": (lambda folder: [DATA / "modis/lst.nc", "--fill", "--metric", "planar"], "tif", None),
    "alboran": (scene("alboran_sst.nc", "--variable", "SST"), "nc", None),
    "amsr": (scene("amsr2_swath.nc", "--variable", "sea_surface_temperature"), "nc", None),
    "patagonia": (scene("patagonia_swath.nc", "--variable", "sea_surface_temperature"), "nc", None),
    "baja": (table("baja_soundings.csv.xz", "bathymetry_m"), "tif", None),
    "osborne": (table("osborne_lines.csv.xz", "total_field_anomaly_nt", 1000), "tif", 180),
    "srtm": (srtm, "tif", 300),
}


def children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(name):
    arguments, kind, at_most = JOBS[name]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = ["surfaces", *arguments(folder), "--seed", "0", "-o", folder / f"out.{kind}"]
        with (folder / "said.txt").open("w") as output:
            before = children_seconds()
            elapsed, peak = run_measured("xwomble", *command, output=output)
            used = children_seconds() - before
        number, unit = re.search(r"roughly (\d+) (\w+)", (folder / "said.txt").read_text()).groups()
    report(f"{name}: time, with {used:.0f} s of CPU", elapsed, "s", at_most=at_most)
    report("  peak memory", peak, "GB", at_most=2 if name == "srtm" else None)
    ratio = int(number) * SECONDS[unit] / used
    report(f"  estimate of {number} {unit}, out by", max(ratio, 1 / ratio), "times", at_most=2)


if __name__ == "__main__":
    for job in sys.argv[1:] or JOBS:
        run(job)
