"""A process that can write in one folder only, as in a read-only container.

Root ignores permissions, so the writes are refused by an audit hook.
"""

import errno
import os
import sys
from pathlib import Path

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT


def confine_to(folder):
    """From now on, Python can make files only in `folder`, and has no home."""
    allowed = Path(folder).resolve()
    sys.dont_write_bytecode = True
    for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
        os.environ.pop(name, None)
    os.environ["HOME"] = os.path.join(os.devnull, "home")  # noqa: PTH118

    def refuse(event, arguments):
        writes = event == "os.mkdir" or (event == "open" and arguments[2] & _WRITING)
        if writes and not isinstance(arguments[0], int):
            path = Path(os.fsdecode(arguments[0])).resolve()
            if not path.is_relative_to(allowed) and path != Path(os.devnull):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))

    sys.addaudithook(refuse)
