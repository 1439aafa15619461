"""Writing lazily computed arrays safely: staged beside the target, then moved into place.

A GeoTIFF or NetCDF file takes one writer, and its handle cannot travel to other processes. So
each task drops its chunk as a raw file, under any scheduler, and the caller's process then
copies those into the real format a window at a time.
"""

import itertools
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from xwomble.gp.compiled import Array


def check_target(path: str | PathLike[str]) -> Path:
    """The absolute path of a file that can be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {Path(path).parent} does not exist; create it first")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write")
    return target


@contextmanager
def staged(path: str | PathLike[str]) -> Iterator[Path]:
    """A path to write in a scratch folder. It replaces `path` only if the block succeeds."""
    target = check_target(path)
    with tempfile.TemporaryDirectory(
        prefix=".xwomble-", dir=target.parent, ignore_cleanup_errors=True
    ) as folder:
        scratch = Path(folder) / f"staged{target.suffix}"
        yield scratch
        scratch.replace(target)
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


def spool(arrays: Sequence[da.Array], folder: Path) -> list[Spool]:
    """Compute the arrays in one pass, so that work they share is done once."""
    spools = [Spool(array, folder) for array in arrays]
    dask.compute(*(one.saving for one in spools))
    return spools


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
    if not Path(folder).is_dir():
        raise OSError(
            f"a Dask worker cannot see {Path(folder).parents[1]}; write to a folder that the "
            "workers share"
        )
    np.save(_file(Path(folder), block_id), chunk)
    return np.ones((1,) * chunk.ndim, bool)
