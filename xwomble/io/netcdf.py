"""Results and posteriors to CF NetCDF."""

from os import PathLike
from pathlib import Path
from typing import Any

import dask
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xwomble.analysis.posterior.dataset import is_posterior
from xwomble.geo.crs import GRID_MAPPING
from xwomble.geo.layout import Layout, layout_of
from xwomble.io import checksums
from xwomble.io.cf import as_cf
from xwomble.io.compare import RAW, check_dataset
from xwomble.io.spool import file_chunks, spooled
from xwomble.io.staging import staged, write_faults
from xwomble.io.storable import CHARACTERS


def to_netcdf(result: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> Path:
    """Write a result or a posterior as compressed CF NetCDF, a chunk at a time.

    Each quantity becomes a variable with its own units. Values are never packed. An earlier
    file of the same name stays whole until the new one is complete and has been read back. A
    posterior gets a checksum, which `read` checks.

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
        grid = _grid_layout(ds)
        if grid is not None and _runs_north(grid):
            # GDAL flips such rows, yet 3.12 keeps a stored transform, and so inverts the map.
            del ds[GRID_MAPPING].attrs["GeoTransform"]
        for name, variable in ds.variables.items():
            variable.encoding.update(_encoding(variable, name in ds.coords))
        _spell_out_labels(ds, is_raster=grid is not None and not is_posterior(ds))
        # Only the copy from the spool is left, and the file has one writer.
        with dask.config.set(scheduler="synchronous"), write_faults():
            _write(ds, scratch)
    return Path(path)


def _write(ds: xr.Dataset, path: Path) -> None:
    if is_posterior(ds):
        with NETCDF4_PYTHON_LOCK:
            checksums.begin_netcdf(path)
    ds.to_netcdf(path, mode="a" if is_posterior(ds) else "w", engine="netcdf4")
    with xr.open_dataset(path, engine="netcdf4", **RAW) as stored:
        check_dataset(stored, ds, ds.variables)
    if is_posterior(ds):
        checksums.add_to_netcdf(path)


def _spell_out_labels(ds: xr.Dataset, is_raster: bool) -> None:
    """Store text that labels a dimension as rows of characters.

    In CF a variable whose only dimension has its own name must hold numbers.
    """
    rasters = [array for array in ds.data_vars.values() if array.ndim > 1]
    for dim in ds.dims:
        if dim in ds.coords and ds.sizes[dim] and isinstance(ds[dim].to_numpy().flat[0], str):
            labels = ds.variables[dim]
            labels.encoding.update(dtype="S1", char_dim_name=f"{dim}{CHARACTERS}")
            if is_raster:  # GDAL shows attributes, but cannot label bands by characters
                labels.attrs["labels_as_written"] = ", ".join(labels.to_numpy().flat)
            if is_raster and len(rasters) == 1:  # else GDAL takes them for a second raster
                listed = rasters[0].encoding.get("coordinates", "")
                rasters[0].encoding["coordinates"] = f"{listed} {dim}".lstrip()


def _grid_layout(ds: xr.Dataset) -> Layout | None:
    try:
        layout = layout_of(ds)
    except ValueError:  # a result reduced over space
        return None
    return layout if layout.is_grid else None


def _runs_north(layout: Layout) -> bool:
    """Whether the rows run north, on a grid whose coordinates alone give its transform."""
    if layout.transform is None or layout.is_mesh:
        return False
    return layout.transform[5] > 0 and min(layout.x.size, layout.y.size) > 1


def _encoding(variable: xr.Variable, is_coordinate: bool) -> dict[str, Any]:
    if is_coordinate:
        return {"_FillValue": None} if variable.dtype.kind == "f" else {}
    if variable.dtype.kind not in "fiu" or variable.ndim == 0 or variable.size == 0:
        return {}
    sizes = [c[0] for c in variable.chunks] if variable.chunks else file_chunks(variable.shape)
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": tuple(sizes)}
