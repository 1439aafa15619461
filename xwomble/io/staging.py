"""Writing a file safely: built beside its target, checked, and only then moved into place."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from xwomble.io.scratch import scratch_for
from xwomble.io.side_files import side_files

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


class WriteFault(OSError):
    """A file could not be written, or did not read back as it was written."""


def is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in (".zgroup", ".zmetadata", "zarr.json"))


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
    try:
        with scratch_for(target) as scratch:
            yield scratch.new
            _flush(scratch.new)
            # GDAL looks for side files beside a link, and not beside what it leads to.
            given = Path(path).expanduser()
            names = {target, given.parent.resolve() / given.name}
            scratch.commit({side for name in names for side in side_files(name)})
    except OSError as error:
        if not isinstance(error, WriteFault) and error.errno not in _DISK_FAULTS:
            raise
        failure = OSError(
            f"could not write {path} ({error.strerror or error}); any earlier file is unchanged. "
            "Check the free space on that disk, your quota and the limit on file size (ulimit -f)"
        )
        failure.errno = error.errno
        raise failure from error
    with suppress(OSError):  # not every system can flush a folder
        _sync(target.parent, os.O_RDONLY)


@contextmanager
def write_faults() -> Iterator[None]:
    """For calls that write a file or read it back: each library has its own word for failure.

    A TypeError or ValueError is about the data and not the disk, so it passes as it is.
    """
    try:
        yield
    except (WriteFault, MemoryError, Warning, TypeError, ValueError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _DISK_FAULTS:
            raise
        # HDF5 says "Permission denied" of any file that it cannot begin.
        if isinstance(error, PermissionError):
            raise WriteFault("it could not be created") from error
        raise WriteFault(str(error.__cause__ or error)) from error


def check_written(is_same: object, part: str) -> None:
    if not is_same:
        raise WriteFault(f"{part} did not read back as written")


def write_bytes(content: bytes, path: str | PathLike[str]) -> None:
    """Write a file that was made in memory."""
    with staged(path) as scratch:
        scratch.write_bytes(content)
        check_written(scratch.read_bytes() == content, "the file")


def check_room(size: int, folder: Path) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        unit, name = (1e9, "GB") if size >= 1e9 else (1e6, "MB") if size >= 1e6 else (1e3, "kB")
        raise OSError(
            f"the result is {size / unit:,.1f} {name} before compression, and only "
            f"{free / unit:,.1f} {name} are free there; free some space, check the resolution, or "
            "ask for fewer quantities or for maps()"
        )


def _flush(new: Path) -> None:
    """Network disks report a full quota only now, and a power cut must not leave an empty file."""
    for file in new.rglob("*") if new.is_dir() else [new]:
        if file.is_file():
            _sync(file, os.O_RDWR)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno in _DISK_FAULTS:  # any other means that this disk has no such call
            raise
    finally:
        os.close(descriptor)
