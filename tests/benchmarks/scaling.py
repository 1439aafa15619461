"""Time and memory as a raster grows, up to a billion cells. Name jobs to run only those.

The largest files need about 10 GB of scratch space.
"""

import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import psutil
import rasterio.shutil

import xwomble as xw
from tests.benchmarks.rasters import PRIORS, mirrored, tiled
from tests.benchmarks.timing import report, run_measured, seconds
from tests.large_fits import SCENES
from tests.samples import UTM
from xwomble.io.cf import as_cf
from xwomble.io.waves import batches_of, waves_of

BILLION_SIDE = 31_623
QUANTITIES = ["gradient_magnitude", "laplacian"]


def write_repeated(pattern, side, path):
    """A GeoTIFF of any size, from copies of a pattern."""
    cells = da.from_array(pattern.to_numpy().astype("f4"))
    cells = da.tile(cells, [side // size + 1 for size in cells.shape])[:side, :side]
    step = abs(float(pattern["x"][1] - pattern["x"][0]))
    west, south = 400_000, 4_000_000
    grid = xw.grid((west, south, west + step * side, south + step * side), step, crs=UTM)
    return grid.assign(z=(("y", "x"), cells)).womble.to_geotiff(path)


def aster_pattern():
    """Four mirrored copies of the DEM and its voids, which repeat without a seam."""
    scene = SCENES["aster"]()
    return mirrored(scene, [2 * size for size in scene.shape])


def write_mosaic(pattern, side, path):
    """A VRT that repeats one GeoTIFF, as a mosaic of a continent does its many."""
    rasterio.shutil.copy(pattern.womble.to_geotiff(path.with_suffix(".tif")), path, driver="VRT")
    tree, (rows, columns) = ElementTree.parse(path), pattern.shape
    tree.getroot().attrib.update(rasterXSize=str(side), rasterYSize=str(side))
    band = tree.find("VRTRasterBand")
    band.remove(source := band.find("*[SourceFilename]"))
    for top in range(0, side, rows):
        for left in range(0, side, columns):
            source.find("DstRect").attrib.update(xOff=str(left), yOff=str(top))
            band.append(ElementTree.fromstring(ElementTree.tostring(source)))
    tree.write(path)
    return path


def fixed_moments(source):
    post = xw.read(source).womble.fit(priors=PRIORS, seed=0)
    post.womble.moments(quantities="laplacian").womble.to_geotiff(Path(source).with_name("out.tif"))


def default_maps(source):
    post = xw.read(source).womble.fit(seed=0)
    post.womble.maps(quantities=QUANTITIES).womble.to_geotiff(Path(source).with_name("out.tif"))


def tenfold(pattern, sides, step):
    times, peaks = [], []
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            source = write_repeated(pattern, side, Path(folder) / "in.tif")
            elapsed, peak = run_measured(__spec__.name, "step", step.__name__, source)
        report(f"{side:,} x {side:,} cells, GeoTIFF to GeoTIFF: time", elapsed, "s")
        report("  peak memory", peak, "GB", at_most=2)
        times.append(elapsed)
        peaks.append(peak)
    report("time for ten times the cells", times[1] / times[0], "times", at_most=12)
    report("  memory", peaks[1] / peaks[0], "times", at_most=1.2)


def complete():
    tenfold(tiled(1024), (8192, 25_904), fixed_moments)


def voids():
    tenfold(aster_pattern(), (2560, 8096), default_maps)


def fit_by_reference(source, saved):
    post = xw.read(source).womble.fit(seed=0)
    report("  of which to save", seconds(lambda: post.womble.to_netcdf(saved, reference=True)), "s")


def build_graph(saved):
    maps = xw.read(saved).womble.maps()
    tasks = dict(maps.data.dask)  # Dask would put off making some of them
    report("  tasks for each tile", len(tasks) / np.prod(maps.data.numblocks))
    report("  tiles", np.prod(maps.data.numblocks))


def plan_writing(saved):
    arrays = [layer.data for layer in as_cf(xw.read(saved).womble.maps(), zarr=True).values()]
    next(waves_of(arrays, batches_of(arrays, lambda block: True), size=16))


def one_hundredth(saved):
    middle = slice(BILLION_SIDE // 2, BILLION_SIDE // 2 + BILLION_SIDE // 10)
    part = xw.read(saved).womble.maps().isel(x=middle, y=middle)
    part.womble.to_zarr(Path(saved).with_name("part.zarr"))
    report("  CPU time", sum(psutil.Process().cpu_times()[:2]), "s")


def billion():
    with tempfile.TemporaryDirectory() as folder:
        source = write_mosaic(aster_pattern(), BILLION_SIDE, Path(folder) / "in.vrt")
        saved = Path(folder) / "post.nc"
        for title, step, paths, most_seconds, most_memory in (
            ("a default fit, saved by reference", fit_by_reference, (source, saved), None, None),
            ("the graph of its default maps", build_graph, (saved,), 30, 1),
            ("that, and a writer's plan for all of it", plan_writing, (saved,), None, None),
            ("1% of those, to Zarr", one_hundredth, (saved,), None, None),
        ):
            print(f"a billion cells with voids: {title}", flush=True)
            elapsed, peak = run_measured(__spec__.name, "step", step.__name__, *paths)
            report("  time, with start-up", elapsed, "s", at_most=most_seconds)
            report("  peak memory", peak, "GB", at_most=most_memory)
        report("the saved posterior", saved.stat().st_size / 1e6, "MB")


JOBS = {"complete": complete, "voids": voids, "billion": billion}

if __name__ == "__main__":
    if sys.argv[1:2] == ["step"]:  # in a process of its own, whose memory is measured
        globals()[sys.argv[2]](*sys.argv[3:])
    else:
        for name in sys.argv[1:] or JOBS:
            JOBS[name]()
