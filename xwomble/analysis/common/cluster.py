"""What differs when Dask's work goes to worker processes."""

import ctypes
import os
import sys
from contextlib import suppress
from typing import Any

from dask.base import get_scheduler

#: What Dask puts in the environment of the workers that it starts, unless the user has chosen.
_DASKS_TRIM_THRESHOLD = "65536"
#: The numbers of two of glibc's `mallopt` parameters, and the bytes to set them to.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_WHEN_FREED, _LARGEST_FROM_HEAP = 2**26, 2**25


def active_client() -> Any:
    """The ``distributed.Client`` that Dask would compute on; None if it would use no cluster."""
    distributed = sys.modules.get("distributed")
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def keep_freed_memory() -> None:
    """Undo a setting that makes Dask's workers up to twice as slow at our work.

    Under it glibc hands every freed array back to Linux, which must clear the pages again for the
    next. The new limits are those that glibc reaches by itself in any other process.
    """
    is_dasks = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD
    if sys.platform == "linux" and is_dasks:
        with suppress(OSError, AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_TRIM_THRESHOLD, _KEPT_WHEN_FREED)
            if "MALLOC_MMAP_THRESHOLD_" not in os.environ:
                mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
