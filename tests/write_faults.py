"""Writes under limits and signals, which need a process of their own.

``python -m tests.write_faults FOLDER`` prints what happened in each trial, as JSON.
"""

import json
import os
import resource
import signal
import sys
from pathlib import Path

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from matplotlib.figure import Figure

import xwomble as xw
from tests.samples import UTM, raster
from xwomble.io.table_files import write_csv, write_geopackage
from xwomble.plot.figures import save

POSTERIOR = Path(__file__).parent / "data" / "format1_local.nc"
SHARES = (0, 0.1, 0.7, 0.9999)  # of a file's size, at which it is cut off


def noise(seed, shape=(40, 50)):
    return raster(lambda x, y: np.random.default_rng(seed).random(x.shape), shape)


def table(seed):
    x, y, z = np.random.default_rng(seed).random((3, 300))
    return gpd.GeoDataFrame({"z": z, "name": "a"}, geometry=shapely.points(x, y), crs=UTM)


def picture(seed):
    figure = Figure(figsize=(1, 1))
    figure.figimage(noise(seed)["z"])
    return figure


def posterior(seed):
    return xw.read(POSTERIOR).assign_attrs(seed=seed)


WRITERS = {
    "a.tif": lambda seed, path: noise(seed).womble.to_geotiff(path),
    "lazy.tif": lambda seed, path: noise(seed).chunk().womble.to_geotiff(path),
    "cog.tif": lambda seed, path: noise(seed, (8, 1100)).womble.to_geotiff(path, cog=True),
    "a.nc": lambda seed, path: noise(seed).womble.to_netcdf(path),
    "post.nc": lambda seed, path: posterior(seed).womble.to_netcdf(path),
    "a.zarr": lambda seed, path: noise(seed).chunk(y=20).womble.to_zarr(path),
    "a.gpkg": lambda seed, path: write_geopackage({"a": table(seed), "b": table(seed)}, path),
    "a.csv": lambda seed, path: write_csv(table(seed), path),
    "a.png": lambda seed, path: save(picture(seed), path),
}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def under_size_limits(folder):
    """For each writer and limit: the error, and whether the folder is as it was."""
    usual, found = resource.getrlimit(resource.RLIMIT_FSIZE), []
    for name, write in WRITERS.items():
        path = folder / name / name
        path.parent.mkdir()
        write(0, path)
        before = contents(path.parent)
        size = max(len(content or b"") for content in before.values())
        for share in SHARES:
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * size), usual[1]))
            try:
                message = str(write(0, path))
            except OSError as error:
                message = str(error)
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
            found.append((name, share, message, contents(path.parent) == before))
    return found


def in_child(action, *arguments):
    """The exit code of a fork that does this, or minus the signal that it died of."""
    if not (child := os.fork()):
        try:
            signal.alarm(60)
            dask.config.set(scheduler="synchronous")
            action(*arguments)
            os._exit(0)
        except SystemExit as ending:
            os._exit(ending.code)
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def signalled(path, number, handler):
    def send(block, block_id=None):
        if block_id == (1, 0):
            os.kill(os.getpid(), number)
        return block

    signal.signal(number, handler)
    ds = noise(1).chunk(y=10)
    ds["z"].data = ds["z"].data.map_blocks(send, meta=ds["z"].data._meta)
    method = {".tif": "to_geotiff", ".nc": "to_netcdf", ".zarr": "to_zarr"}[path.suffix]
    getattr(ds.womble, method)(path)
    assert signal.getsignal(number) is handler


def signalled_between_renames(path):
    rename = Path.replace

    def rename_and_signal(self, target):
        rename(self, target)
        Path.replace = rename
        signal.raise_signal(signal.SIGTERM)

    Path.replace = rename_and_signal
    noise(1).womble.to_zarr(path)


def under_signals(folder):
    """For each trial: how the process ended, and whether the folder is as it was."""
    term = signal.SIGTERM
    trials = {
        "tif": ("a.tif", signalled, term, signal.SIG_DFL),
        "nc": ("a.nc", signalled, signal.SIGHUP, signal.SIG_DFL),
        "zarr": ("a.zarr", signalled, term, signal.SIG_DFL),
        "renames": ("a.zarr", signalled_between_renames),
        "own handler": ("a.tif", signalled, term, lambda *_: sys.exit(7)),
        "nohup": ("a.tif", signalled, signal.SIGHUP, signal.SIG_IGN),
    }
    found = {}
    for trial, (name, action, *arguments) in trials.items():
        path = folder / trial / name
        path.parent.mkdir()
        if path.suffix == ".zarr":
            path.mkdir()
        (path / ".zgroup" if path.is_dir() else path).write_text("earlier")
        before = contents(path.parent)
        found[trial] = in_child(action, path, *arguments), contents(path.parent) == before
    return found


def beyond_limits(folder):
    """The errors for 4e8 lazy cells, and for 70,000 bands of them, in 4 GB of address space."""
    grid = xw.grid((0, 0, 20_000, 20_000), 1, crs=UTM)
    cells = da.zeros((70_000, 20_000, 20_000), chunks=(7000, 2000, 2000))
    result = xr.DataArray(cells, grid.coords, ("draw", "y", "x"), "z")
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
    for one in (result, result.to_dataset()):
        for call, words in (
            (one.womble.to_geopandas, "400,000,000 cells"),
            (lambda one=one: one.womble.to_geotiff(folder / "a.tif"), "70,000 bands"),
        ):
            try:
                call()
            except ValueError as error:
                assert words in str(error)
            else:
                raise AssertionError(words)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    # The forks come first, while there are no threads.
    report = {"memory": in_child(beyond_limits, folder), "signals": under_signals(folder)}
    print(json.dumps(report | {"sizes": under_size_limits(folder)}))
