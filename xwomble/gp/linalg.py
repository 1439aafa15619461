"""Dense factorisations that release the GIL, and control of BLAS's own threads."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from threadpoolctl import ThreadpoolController

from xwomble.gp.compiled import Array


def _routine(module: str, name: str, arguments: int) -> Any:
    # SciPy's Python wrappers of these routines hold the GIL; a ctypes call does not.
    address = get_cython_function_address(f"scipy.linalg.{module}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


_potrf = _routine("cython_lapack", "dpotrf", 5)
_trsm = _routine("cython_blas", "dtrsm", 11)


def cholesky_in_place(matrix: Array) -> bool:
    """Overwrite a Fortran-ordered lower triangle with its factor; False if not definite."""
    assert matrix.flags.f_contiguous and matrix.dtype == np.float64
    n, info = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _potrf(b"L", n, matrix.ctypes.data, n, ctypes.byref(info))
    return info.value == 0


def solve_lower(factor: Array, rows: Array, *, transpose: bool = False) -> Array:
    """Apply the inverse of `cholesky_in_place`'s factor along the last axis of `rows`."""
    assert factor.flags.f_contiguous and rows.shape[-1] == len(factor)
    out = np.array(rows, dtype=np.float64, order="C")
    n = ctypes.byref(ctypes.c_int(len(factor)))
    count = ctypes.byref(ctypes.c_int(out.size // len(factor)))
    one = ctypes.byref(ctypes.c_double(1))
    mode = b"T" if transpose else b"N"
    _trsm(b"L", b"L", mode, b"N", n, count, one, factor.ctypes.data, n, out.ctypes.data, n)
    return out


def triangular_root(matrix: Array) -> Array:
    """The upper triangular ``r`` with ``r.T @ r == matrix.T @ matrix``, without squaring."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread, since the caller supplies the parallelism.

    The setting belongs to the process, so the first thread in sets it and the last one out
    restores it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
