"""Rasters at URLs, which GDAL reads through fsspec and so never sees a credential.

Rasterio lets Python serve GDAL's reads. It would add a filesystem to GDAL for each file that is
opened, which is not safe while other threads use GDAL, so each process adds one for all its files.
"""

import contextvars
import io
import os
import posixpath
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import rasterio
from rasterio.abc import MultiByteRangeResourceContainer

from xwomble.io.remote.location import Remote, each_at_once
from xwomble.io.remote.ranges import Snapshot
from xwomble.tokens import token_of

#: Side files that place or mask a raster, after its name and after its stem. A folder in a bucket
#: can be too long to list, so each is asked for.
_AFTER_NAME, _AFTER_STEM = (".aux.xml", ".msk"), (".tfw", ".j2w", ".wld", ".prj", ".ige")
#: A VRT may name files in folders above its own, so GDAL's name for it has room for that.
_DEPTH = "/_" * 8
_ANCHOR = "anchor.vrt"
_ONE_CELL = b'<VRTDataset rasterXSize="1" rasterYSize="1"><VRTRasterBand band="1"/></VRTDataset>'

_current = threading.local()  # the family that this thread reads, and the faults that it has met
_installing = threading.Lock()
_installed: list[tuple[str, contextvars.Context, Any]] = []


@dataclass
class Family:
    """A raster's file, and those that GDAL has asked for beside it; None for one that is absent."""

    main: Snapshot
    members: dict[str, Snapshot | None] = field(default_factory=dict)

    @classmethod
    def of(cls, main: Snapshot) -> "Family":
        remote = main.remote
        names = [remote.name + end for end in _AFTER_NAME] + [remote.stem + e for e in _AFTER_STEM]
        found = each_at_once(_if_present, map(remote.with_name, names))
        return cls(main, {remote.name: main, **dict(zip(names, found, strict=True))})

    @property
    def token(self) -> str:
        return token_of({name: one for name, one in self.members.items() if one})

    @property
    def gdal_path(self) -> str:
        """Its name for GDAL, which holds in this process only, and only while it is `served`."""
        return f"{_filesystem()[0]}{self._folder}/{self.main.name}"

    @property
    def _folder(self) -> str:
        return self.main.token + _DEPTH  # GDAL remembers some files by name

    def holds(self, gdal_path: str) -> bool:
        """Whether a file that GDAL lists is there, as far as we serve it."""
        before, prefix, path = gdal_path.partition(_filesystem()[0])
        return bool(before) or not prefix or self.member(path) is not None

    def member(self, path: str) -> Snapshot | None:
        if not posixpath.normpath(path).startswith(f"{self.main.token}/"):
            return None
        name = posixpath.relpath(f"/{path}", f"/{self._folder}")
        if name not in self.members:
            is_side_file = name.lower().startswith(f"{self.main.remote.stem.lower()}.")
            if name == "." or (is_side_file and not name.lower().endswith((".tif", ".tiff"))):
                return None
            self.members[name] = _if_present(self.main.remote.with_name(name))
        return self.members[name]

    @contextmanager
    def served(self) -> Iterator[None]:
        """Files must be opened and closed within this. It raises any fault that GDAL has met.

        GDAL passes over some failed reads, as of a side file, so its own errors are not enough.
        """
        faults: list[BaseException] = []
        context = _filesystem()[1]
        before = vars(_current).copy()
        vars(_current).update(family=self, faults=faults)
        # Rasterio keeps its filesystems in context variables, which other threads would lack.
        resets = [(name, name.set(value)) for name, value in context.items()]
        try:
            with rasterio.Env(GDAL_NUM_THREADS=1, VRT_NUM_THREADS=1, VRT_SHARED_SOURCE=0):
                yield
        except Exception:
            if not faults:
                raise
        finally:
            for name, reset in resets:
                name.reset(reset)
            vars(_current).clear()
            vars(_current).update(before)
        if faults:
            raise faults[0]


def _if_present(remote: Remote) -> Snapshot | None:
    try:
        snapshot = Snapshot.of(remote)
    except (FileNotFoundError, PermissionError):  # as for `Remote.is_file`
        return None
    return snapshot if snapshot.size else None


def _filesystem() -> tuple[str, contextvars.Context, Any]:
    """The prefix of ours in GDAL, rasterio's record of it, and the open raster that keeps it."""
    with _installing:
        if not _installed:
            context = contextvars.Context()
            with warnings.catch_warnings(action="ignore"):
                anchor = context.run(rasterio.open, _ANCHOR, opener=_Files())
            _installed.append((anchor.name.removesuffix(_ANCHOR), context, anchor))
        return _installed[0]


@contextmanager
def _recorded() -> Iterator[None]:
    """No exception can pass through GDAL, so it is kept until GDAL has given up."""
    try:
        yield
    except BaseException as fault:
        _current.faults.append(fault)


class _Files(MultiByteRangeResourceContainer):
    """The files of whichever family the calling thread reads."""

    def _found(self, path: str) -> Snapshot | None:
        if hasattr(_current, "family") and not _current.faults:
            with _recorded():
                return _current.family.member(path)
        return None

    def open(self, path: str, mode: str = "r", **_: Any) -> Any:
        if path == _ANCHOR:
            return io.BytesIO(_ONE_CELL)
        if (snapshot := self._found(path)) is None or not mode.startswith("r"):
            raise FileNotFoundError(path)
        return _File(snapshot)

    def isfile(self, path: str) -> bool:
        return path == _ANCHOR or self._found(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        members = _current.family.members.copy() if hasattr(_current, "family") else {_ANCHOR: 1}
        return [name for name, one in members.items() if one and "/" not in name]

    def size(self, path: str) -> int:
        return len(_ONE_CELL) if (snapshot := self._found(path)) is None else snapshot.size

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise FileNotFoundError(path)


class _File:
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._file = snapshot, snapshot.open()

    def __enter__(self) -> "_File":
        return self

    def __exit__(self, *_: Any) -> None:
        self._file.close()

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def flush(self) -> None:
        """There is nothing to write."""

    def read(self, size: int = -1) -> bytes:
        with suppress(AttributeError):  # GDAL may look at a file as the process ends
            if not _current.faults:
                with _recorded():
                    return self._file.read(size)
        return b""

    def get_byte_ranges(self, offsets: list[int], sizes: list[int]) -> list[bytes]:
        """GDAL asks in this way for all the blocks of a window of a GeoTIFF."""
        ranges = [(start, start + size) for start, size in zip(offsets, sizes, strict=True)]
        with _recorded():
            if max(stop for _, stop in ranges) > self._snapshot.size:
                raise ValueError(
                    f"{self._snapshot.name} is damaged: it ends within its cells. Copy or upload "
                    "it again, or make it anew"
                )
            if not _current.faults:
                return each_at_once(lambda ends: self._snapshot.read(*ends), ranges)
        return [bytes(size) for size in sizes]
