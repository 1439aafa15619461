"""Writing lazily computed arrays safely: staged beside the target, then moved into place.

A GeoTIFF or NetCDF file takes one writer, and its handle cannot travel to other processes. So
each task drops its chunk as a raw file, under any scheduler, and the caller's process then
copies those into the real format a window at a time.
"""

import itertools
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xwomble.gp.numerics.jit import Array

_BLOCK = 512


def is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in (".zgroup", "zarr.json"))


def check_target(path: str | PathLike[str], store: bool = False) -> Path:
    """The absolute path of a file, or of a Zarr store, that can be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {Path(path).parent} does not exist; create it first")
    if (
        store
        and target.exists()
        and not (is_store(target) or (target.is_dir() and not any(target.iterdir())))
    ):
        raise ValueError(
            f"{path} exists and is not a Zarr store, so it is left alone; choose another name"
        )
    if not store and target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write")
    return target


@contextmanager
def staged(path: str | PathLike[str], store: bool = False) -> Iterator[Path]:
    """A path to write in a scratch folder. It replaces `path` only if the block succeeds."""
    target = check_target(path, store)
    with tempfile.TemporaryDirectory(
        prefix=".xwomble-", dir=target.parent, ignore_cleanup_errors=True
    ) as folder:
        scratch = Path(folder) / f"staged{target.suffix}"
        yield scratch
        if not (store and target.exists()):
            scratch.replace(target)
        else:  # a folder cannot be replaced in one step
            earlier = target.replace(Path(folder) / "earlier")
            try:
                scratch.replace(target)
            except BaseException:
                earlier.replace(target)
                raise
        # GDAL's side files describe the old contents, unless they were just written.
        for extension in (".aux.xml", ".ovr"):
            new, old = (p.with_name(p.name + extension) for p in (scratch, target))
            if new.exists():
                new.replace(old)
            else:
                old.unlink(missing_ok=True)


class Spool:
    """A Dask array as files in `folder`, read back by slices once `saving` has been computed."""

    def __init__(self, array: da.Array, folder: Path) -> None:
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self._edges = [np.cumsum((0, *sizes)) for sizes in array.chunks]
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        done = tuple((1,) * count for count in array.numblocks)
        meta = np.empty((0,) * array.ndim, bool)
        self.saving = array.map_blocks(_save, str(self._folder), chunks=done, dtype=bool, meta=meta)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        ranges = [range(*part.indices(size)) for part, size in zip(key, self.shape, strict=True)]
        out = np.empty([len(r) for r in ranges], self.dtype)
        overlaps = [list(_overlaps(r, edges)) for r, edges in zip(ranges, self._edges, strict=True)]
        for combination in itertools.product(*overlaps):
            block, source, target = zip(*combination, strict=True)
            out[target] = np.load(_file(self._folder, block), mmap_mode="r")[source]
        return out


def check_room(size: int, folder: Path) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"the result is {size / 1e9:,.1f} GB before compression, and only {free / 1e9:,.1f} GB "
            "are free there; check the resolution, or ask for fewer quantities or for maps()"
        )


def shared(chunk: Array, folder: str) -> Array:
    """The chunk, once it is sure that this worker sees the scratch folder."""
    if not Path(folder).is_dir():
        raise OSError(
            f"a Dask worker cannot see {folder}; write to a folder that the workers share"
        )
    return chunk


def spool(arrays: Sequence[da.Array], folder: Path) -> list[Spool]:
    """Compute the arrays in one pass, so that work they share is done once."""
    check_room(sum(int(array.nbytes) for array in arrays), folder)
    spools = [Spool(array, folder) for array in arrays]
    dask.compute(*(one.saving for one in spools))
    return spools


def spooled(result: Any, folder: Path) -> Any:
    """An xarray object with its lazy variables computed together, and read back from the spool."""
    arrays = dict(result.items()) if isinstance(result, xr.Dataset) else {None: result}
    lazy = {name: array for name, array in arrays.items() if array.chunks}
    spools = spool([array.data for array in lazy.values()], folder)
    back = {name: _reread(lazy[name], one) for name, one in zip(lazy, spools, strict=True)}
    return result.assign(back) if isinstance(result, xr.Dataset) else back.get(None, result)


def _reread(array: xr.DataArray, source: Spool) -> Any:
    layer = tuple(1 if dim == "quantity" else size for dim, size in array.sizes.items())
    meta = np.empty((0,) * array.ndim, array.dtype)
    chunks = tuple(file_chunks(layer))
    data = da.from_array(source, chunks, name=False, fancy=False, meta=meta, getitem=_take)
    return array.copy(deep=False, data=data)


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


def _save(chunk: Array, folder: str, block_id: Any = None) -> Array:
    np.save(_file(Path(folder), block_id), shared(chunk, folder))
    return np.ones((1,) * chunk.ndim, bool)
