"""Lazily computed arrays, kept as raw files until one process can write them.

A GeoTIFF or NetCDF file takes one writer, and its handle cannot travel to other processes. So
each task drops its chunk as a raw file, under any scheduler, and the caller's process then
copies those into the real format a window at a time, and compares the copy with them.
"""

import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xwomble.gp.numerics.jit import Array
from xwomble.io.scratch import visiting
from xwomble.io.staging import check_room, write_faults

#: The kinds of dtype that files hold as they are.
NUMBERS = "fiucb"
_BLOCK = 512


class Spool:
    """A Dask array as files in `folder`, read back by slices once `saving` has been computed."""

    def __init__(self, array: da.Array, folder: Path) -> None:
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self._edges = [np.cumsum((0, *sizes)) for sizes in array.chunks]
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        done = tuple((1,) * count for count in array.numblocks)
        meta = np.empty((0,) * array.ndim, bool)
        self.saving = array.map_blocks(
            _save, folder, self._folder, chunks=done, dtype=bool, meta=meta
        )

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        ranges = [range(*part.indices(size)) for part, size in zip(key, self.shape, strict=True)]
        out = np.empty([len(r) for r in ranges], self.dtype)
        overlaps = [list(_overlaps(r, edges)) for r, edges in zip(ranges, self._edges, strict=True)]
        for combination in itertools.product(*overlaps):
            block, source, target = zip(*combination, strict=True) if combination else ((), (), ())
            out[target] = np.load(_file(self._folder, block), mmap_mode="r")[source]
        return out


def spool(arrays: Sequence[da.Array], folder: Path) -> list[Spool]:
    """Compute the arrays in one pass, so that work they share is done once."""
    check_room(sum(int(array.nbytes) for array in arrays), folder)
    spools = [Spool(array, folder) for array in arrays]
    dask.compute(*(one.saving for one in spools))
    return spools


def spooled(result: xr.Dataset | xr.DataArray, folder: Path) -> xr.Dataset | xr.DataArray:
    """An xarray object with its lazy numbers computed together, and read back from the spool."""
    each = {name: c.variable for name, c in result.coords.items()}
    if isinstance(result, xr.Dataset):
        each |= {name: array.variable for name, array in result.items()}
    lazy = [name for name, variable in each.items() if is_lazy_numbers(variable)]
    arrays = [each[name].data for name in lazy]
    if isinstance(result, xr.DataArray) and is_lazy_numbers(result.variable):
        arrays.append(result.data)
    spools = spool(arrays, folder)
    back = {name: _reread(each[name], one) for name, one in zip(lazy, spools, strict=False)}
    result = result.assign_coords({name: back[name] for name in lazy if name in result.coords})
    if isinstance(result, xr.Dataset):
        return result.assign({name: back[name] for name in lazy if name not in result.coords})
    if len(spools) > len(lazy):
        return result.copy(deep=False, data=_reread(result.variable, spools[-1]).data)
    return result


def is_lazy_numbers(variable: xr.Variable) -> bool:
    return variable.chunks is not None and variable.dtype.kind in NUMBERS and variable.size > 0


def _reread(variable: xr.Variable, source: Spool) -> xr.Variable:
    if variable.ndim == 0:
        return variable.copy(deep=False, data=source[()])
    layer = tuple(1 if dim == "quantity" else size for dim, size in variable.sizes.items())
    meta = np.empty((0,) * variable.ndim, variable.dtype)
    chunks = tuple(file_chunks(layer))
    data = da.from_array(source, chunks, name=False, fancy=False, meta=meta, getitem=_take)
    return variable.copy(deep=False, data=data)


def _take(source: Spool, key: tuple[slice, ...], *_: Any, **__: Any) -> Any:
    return source[key]


def file_chunks(shape: tuple[int, ...]) -> list[int]:
    """Blocks of about `_BLOCK` squared numbers, filled from the last dimension backwards."""
    chunks: list[int] = []
    room = _BLOCK**2
    for size in reversed(shape):
        most = max(1, min(size, room, _BLOCK if len(chunks) < 2 else room))
        # A file pads its last block to full size, and compresses the padding too.
        chunks.insert(0, math.ceil(size / math.ceil(size / most)) if size else 1)
        room //= chunks[0]
    return chunks


def _overlaps(wanted: range, edges: Array) -> Iterator[tuple[int, slice, slice]]:
    """Each block that a range touches, with their overlap as a slice of the one and the other."""
    for block in range(np.searchsorted(edges, wanted.start, "right") - 1, len(edges) - 1):
        low, high = max(wanted.start, edges[block]), min(wanted.stop, edges[block + 1])
        if edges[block] >= wanted.stop:
            return
        inside = slice(low - edges[block], high - edges[block])
        yield block, inside, slice(low - wanted.start, high - wanted.start)


def _file(folder: Path, block: tuple[int, ...]) -> Path:
    return folder / f"{'_'.join(map(str, block))}.npy"


def _save(chunk: Array, scratch: Path, folder: Path, block_id: Any = ()) -> Array:
    with visiting(scratch), write_faults(), _file(folder, block_id).open("wb") as file:
        # NumPy's own writing to a file misses a fault in the last bytes; Python's does not.
        np.lib.format.write_array(SimpleNamespace(write=file.write), np.asarray(chunk))
    return np.ones((1,) * np.ndim(chunk), bool)
