"""Results and posteriors to CF NetCDF."""

from os import PathLike
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xwomble.geo.crs import GRID_MAPPING
from xwomble.geo.layout import layout_of
from xwomble.io.cf import as_cf
from xwomble.io.staging import file_chunks, spooled, staged


def to_netcdf(result: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> Path:
    """Write a result or a posterior as compressed CF NetCDF, a chunk at a time.

    Each quantity becomes a variable with its own units. Values are never packed. An earlier
    file of the same name stays whole until the new one is complete.

    Parameters
    ----------
    path : str or path
        The workers of a cluster must share its folder, which for a while holds an uncompressed
        copy of the result too.

    Returns
    -------
    pathlib.Path
    """
    with staged(path) as scratch:
        ds = as_cf(spooled(result, scratch.parent))
        if _runs_north(ds):
            # GDAL flips such rows, yet 3.12 keeps a stored transform, and so inverts the map.
            del ds[GRID_MAPPING].attrs["GeoTransform"]
        for name, variable in ds.variables.items():
            variable.encoding.update(_encoding(variable, name in ds.coords))
        # Only the copy from the spool is left, and the file has one writer.
        with dask.config.set(scheduler="synchronous"):
            ds.to_netcdf(scratch, engine="netcdf4")
    return Path(path)


def _runs_north(ds: xr.Dataset) -> bool:
    """Whether the rows run north, on a grid whose coordinates alone give its transform."""
    try:
        layout = layout_of(ds)
    except ValueError:  # a result reduced over space
        return False
    if layout.transform is None or not layout.is_grid or layout.is_mesh:
        return False
    return layout.transform[5] > 0 and min(layout.x.size, layout.y.size) > 1


def _encoding(variable: xr.Variable, is_coordinate: bool) -> dict[str, Any]:
    if is_coordinate:
        return {"_FillValue": None} if variable.dtype.kind == "f" else {}
    if variable.dtype.kind not in "fiu" or variable.ndim == 0 or variable.size == 0:
        return {}
    sizes = [c[0] for c in variable.chunks] if variable.chunks else file_chunks(variable.shape)
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": tuple(sizes)}
