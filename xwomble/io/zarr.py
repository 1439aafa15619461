"""Results and posteriors to Zarr."""

from os import PathLike
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr

from xwomble.analysis.posterior.dataset import is_posterior
from xwomble.gp.numerics.jit import Array
from xwomble.io import checksums
from xwomble.io.cf import as_cf
from xwomble.io.compare import RAW, check_dataset, is_same
from xwomble.io.scratch import visiting
from xwomble.io.spool import NUMBERS, file_chunks, is_lazy_numbers
from xwomble.io.staging import check_room, check_written, staged, write_faults

_MOST_BYTES = 256 * 2**20  # of a chunk in the store
_MOST_AT_ONCE = 2**22  # bytes of an array in memory; a larger one is left to tasks


def to_zarr(result: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> Path:
    """Write a result or a posterior as a Zarr store; each task writes its own chunk.

    Each quantity becomes a CF variable with its own units. An earlier store of the same name
    stays whole until the new one is complete and has been read back. A posterior gets checksums,
    which `read` checks.

    Parameters
    ----------
    path : str or path
        A folder's name. The workers of a cluster must share the folder that holds it.

    Returns
    -------
    pathlib.Path
    """
    ds = as_cf(result, zarr=True)
    with staged(path, store=True) as scratch:
        check_room(ds.nbytes // 4, scratch.parent)  # floats seldom compress by more
        cells = {}
        for name, variable in ds.variables.items():
            if is_lazy_numbers(variable) or (name not in ds.dims and _is_large(variable)):
                cells[name] = variable.data = _in_even_chunks(variable)
            elif name in ds.coords and variable.dtype.kind == "f":
                variable.encoding["_FillValue"] = None
        with write_faults():
            # Version 2 is the one that GDAL reads, and that has a standard for text labels.
            # This writes all but the `cells`.
            ds.to_zarr(scratch, zarr_format=2, consolidated=True, compute=False)
            for consolidated in (True, False):
                options = {"engine": "zarr", "consolidated": consolidated, **RAW}
                with xr.open_dataset(scratch, **options) as stored:
                    check_dataset(stored, ds, set(ds.variables) - set(cells))
        dask.compute(*(_writing(array, scratch, str(name)) for name, array in cells.items()))
        if is_posterior(ds):
            checksums.add_to_store(scratch)
    return Path(path)


def _is_large(variable: xr.Variable) -> bool:
    return variable.dtype.kind in NUMBERS and variable.nbytes > _MOST_AT_ONCE


def _in_even_chunks(variable: xr.Variable) -> da.Array:
    """A store's chunks are all of one size."""
    if variable.chunks is None:
        return da.from_array(variable.to_numpy(), file_chunks(variable.shape), name=False)
    cells = variable.data.rechunk([max(own) for own in variable.chunks])
    if np.prod(cells.chunksize) * cells.itemsize > _MOST_BYTES:
        return cells.rechunk(file_chunks(variable.shape))
    return cells


def _writing(cells: da.Array, store: Path, name: str) -> da.Array:
    """Tasks that each write a chunk, and read it back while they still hold its values."""
    array = zarr.open_array(store / name, mode="r+", zarr_format=2)
    done = tuple((1,) * count for count in cells.numblocks)
    meta = np.empty((0,) * cells.ndim, bool)
    return cells.map_blocks(_write, array, store.parent, chunks=done, dtype=bool, meta=meta)


def _write(chunk: Array, array: zarr.Array, folder: Path, block_id: Any = ()) -> Array:
    with visiting(folder), write_faults():
        array.blocks[block_id] = chunk
        check_written(is_same(array.blocks[block_id], np.asarray(chunk, array.dtype)), "a chunk")
    return np.ones((1,) * np.ndim(chunk), bool)
