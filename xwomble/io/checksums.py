"""The checksums that a saved posterior carries.

They are of the stored bytes, so that damage is found before a library meets it: HDF5 can loop for
ever on a few zeroed bytes. They lie in a group of their own, which xarray does not copy. So a
subset that another program saves has no checksum, where an attribute would give it a false one.
"""

import hashlib
import json
import re
from pathlib import Path

import netCDF4
import numpy as np

GROUP = "xwomble_checksum"
#: A NetCDF file's checksum is written before its data, and so lies within this many bytes.
HEAD = 2**16
_VARIABLE = "sha256"
_MARK = b"xwomble sha256 at byte "
_DIGITS, _HEX = 8, 64
_BLANK = _MARK + b"0" * _DIGITS + b" " + b"0" * _HEX
_RECORD = re.compile(_MARK + rb"(\d{%d}) ([0-9a-f]{%d})" % (_DIGITS, _HEX))
_LIST = f"{GROUP}/sha256.json"
_INDEX = ".zmetadata"


def begin_netcdf(path: Path) -> None:
    """Create a NetCDF file that holds only the room for its checksum."""
    with netCDF4.Dataset(path, "w") as file:
        group = file.createGroup(GROUP)
        group.createDimension("characters", len(_BLANK))
        # HDF5 has no checksum of its own on contiguous values, so they can be set afterwards.
        record = group.createVariable(_VARIABLE, "S1", ("characters",), contiguous=True)
        record.long_name = "SHA-256 of the bytes of this file, but for those of this variable"
        record[:] = np.frombuffer(_BLANK, "S1")


def add_to_netcdf(path: Path) -> None:
    """Fill in the checksum of a finished file that `begin_netcdf` created."""
    with path.open("r+b") as file:
        start = file.read(HEAD).index(_BLANK)
        file.seek(start)
        file.write(b"%s%0*d %s" % (_MARK, _DIGITS, start, _digest_around(path, start)))


def netcdf_matches(path: Path, head: bytes) -> bool | None:
    """Whether a file that starts with `head` is as it was saved; None if it has no checksum."""
    for record in _RECORD.finditer(head):
        if int(record[1]) == record.start():  # nccopy and its like move it, and change the bytes
            return record[2] == _digest_around(path, record.start())
    return None


def has_lost_checksum(file: netCDF4.Dataset) -> bool:
    if GROUP not in file.groups:
        return False
    return not _RECORD.fullmatch(np.asarray(file[GROUP][_VARIABLE][:]).tobytes())


def _digest_around(path: Path, start: int) -> bytes:
    with path.open("rb") as file:
        before = hashlib.sha256(file.read(start))
        file.seek(start + len(_BLANK))
        return hashlib.file_digest(file, lambda: before).hexdigest().encode()


def add_to_store(store: Path) -> None:
    """List the checksum of each file of a finished Zarr store."""
    # The index says that there is a list, so that the loss of either one shows.
    index = json.loads((store / _INDEX).read_bytes())
    (store / _INDEX).write_text(json.dumps(index | {GROUP: _LIST}))
    (store / GROUP).mkdir()
    (store / GROUP / ".zgroup").write_text(json.dumps({"zarr_format": 2}))
    names = sorted(p.relative_to(store).as_posix() for p in store.rglob("*") if p.is_file())
    (store / _LIST).write_text(json.dumps({n: _digest_of(store, n) for n in names}, indent=0))


def changed_file(store: Path) -> str | None:
    """The first file of a Zarr store that is not as it was saved, if the store has checksums."""
    index = store / _INDEX
    if not ((store / GROUP).exists() or (index.is_file() and _LIST.encode() in index.read_bytes())):
        return None
    name = _LIST
    try:
        for name, digest in json.loads((store / _LIST).read_bytes()).items():
            if _digest_of(store, name) != digest:
                return name
    except (FileNotFoundError, ValueError, KeyError, AttributeError, TypeError):
        return name
    return None


def _digest_of(store: Path, name: str) -> str:
    if name == _INDEX:  # by its meaning, since zarr.consolidate_metadata may write it anew
        entries = json.loads((store / name).read_bytes())["metadata"]
        kept = {key: entry for key, entry in entries.items() if not key.startswith(f"{GROUP}/")}
        return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()
    with (store / name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
