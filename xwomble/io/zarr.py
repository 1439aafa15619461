"""Results and posteriors to Zarr."""

from os import PathLike
from pathlib import Path

import xarray as xr

from xwomble.io.cf import as_cf
from xwomble.io.staging import check_room, file_chunks, shared, staged

_MOST_BYTES = 256 * 2**20  # of a chunk in the store


def to_zarr(result: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> Path:
    """Write a result or a posterior as a Zarr store; each task writes its own chunk.

    Each quantity becomes a CF variable with its own units. An earlier store of the same name
    stays whole until the new one is complete.

    Parameters
    ----------
    path : str or path
        A folder's name. The workers of a cluster must share the folder that holds it.

    Returns
    -------
    pathlib.Path
    """
    ds = as_cf(result)
    with staged(path, store=True) as scratch:
        check_room(ds.nbytes // 4, scratch.parent)  # floats seldom compress by more
        for name, variable in ds.variables.items():
            if variable.chunks:
                # A store's chunks are all of one size.
                sizes = [max(own) for own in variable.chunks]
                cells = variable.data.rechunk(sizes)
                if cells.blocks[(0,) * cells.ndim].nbytes > _MOST_BYTES:
                    cells = cells.rechunk(file_chunks(variable.shape))
                variable.data = cells.map_blocks(shared, str(scratch.parent), meta=cells._meta)
            elif name in ds.coords and variable.dtype.kind == "f":
                variable.encoding["_FillValue"] = None
        # Version 2 is the one that GDAL reads, and that has a standard for text labels.
        ds.to_zarr(scratch, zarr_format=2, consolidated=True)
    return Path(path)
