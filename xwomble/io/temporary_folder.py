"""A temporary folder where there is none. Matplotlib and older SciPy need one to be imported."""

import tempfile
from pathlib import Path

_SHARED_MEMORY = Path("/dev/shm")  # containers that are read-only still have this


def ensure_temporary_folder(stand_in: Path = _SHARED_MEMORY) -> None:
    """If Python finds no temporary folder, give it the `stand_in`, provided that is writable."""
    if not _is_writable(None) and _is_writable(stand_in):
        tempfile.tempdir = str(stand_in.absolute())


def _is_writable(folder: Path | None) -> bool:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
