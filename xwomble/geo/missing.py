"""Values that are missing though no attribute says so for certain. Only the data can tell."""

import warnings
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from xwomble.geo.values import Storage, decoded, each_block, holds_numbers, without_pint
from xwomble.gp.numerics.jit import Array

#: Numbers that programs write for "no data": runs of nines, and the ends of the integer types.
CODES = (
    *(-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99),
    *(-99999, -999999, -9999999, 9999, 99999, 999999, 1e20, -1e20, 1e21, -1e21),
    *(-32768, -32767, 32767, 65535, -(2**31), -(2**31) + 1, 2**31 - 1, 2**32 - 1),
)
#: Nothing on Earth measures this much, and the ends of the float types lie beyond it.
_HUGE = 1e30
#: A code counts as one if all other values stop short of it by this share of its size. Small
#: codes need the wider margin, since real values hit them more often.
_MARGIN, _WIDE_MARGIN, _SMALL_CODE = 0.1, 0.5, 1000


def measured(array: xr.DataArray) -> xr.Variable:
    """The `decoded` values, without codes for "no data". It reads a lazy array, which stays so."""
    array = without_pint(array)
    values = decoded(array)
    if not holds_numbers(array) or not values.size:
        return values
    storage, cells = Storage.of(array), values.data
    if storage.is_limited and not storage.is_as_read:
        cells = _within_limits(cells, storage, array.name)
    return values.copy(deep=False, data=without_codes(cells, storage, array.name))


def without_codes(cells: Any, storage: Storage, name: Any) -> Any:
    """Decoded cells with NaN for each code that stands apart, and a warning that counts them."""
    codes = _stray_codes(cells, storage)
    if codes is None:
        return cells
    is_stray = each_block(partial(is_coded, storage=storage, codes=codes), cells, bool)
    count, example = dask.compute(is_stray.sum(), np.where(is_stray, cells, np.inf).min())
    warnings.warn(
        f"took {int(count):,} value(s) of {name!r}, such as {float(example):g}, as missing: that "
        "is a common code for no data, and far from all other values; if it is real, give the "
        "variable a valid_range attribute that holds it",
        stacklevel=7,
    )
    return np.where(is_stray, cells.dtype.type(np.nan), cells)


def coded_cells(values: Array) -> Array:
    """Where plain floats are codes that stand apart."""
    storage = Storage.of(xr.DataArray(values))
    codes = _stray_codes(values, storage) if values.size else None
    return np.zeros(values.shape, bool) if codes is None else is_coded(values, storage, codes)


def _stray_codes(cells: Any, storage: Storage) -> tuple[float, ...] | None:
    """The codes that lie well beyond all other values; None if no cell holds one, or is huge."""
    # Packing spreads values over a whole type, so its ends are as likely as any other number.
    codes: tuple[float, ...] = () if storage.is_packed and storage.is_marked else CODES
    codes += () if storage.doubtful_mark is None else (storage.doubtful_mark,)
    if np.isfinite(storage.limits).all():  # the file vouches for whatever its range holds
        codes = tuple(code for code in codes if storage.is_outside(_value(code, storage)))
    extremes = np.array(_extremes(cells), cells.dtype)
    if not is_coded(extremes, storage, codes).any():
        return None
    is_suspect = each_block(partial(is_coded, storage=storage, codes=codes), cells, bool)
    others = np.array(_extremes(np.where(is_suspect, np.nan, cells)), float)
    low, high = np.sort((others - storage.offset) / storage.scale)
    strays = tuple(
        code
        for code in codes
        if np.isinf(low)
        or max(low - code, code - high)
        > abs(code) * (_WIDE_MARGIN if abs(code) < _SMALL_CODE else _MARGIN)
    )
    return strays if is_coded(extremes, storage, strays).any() else None


def is_coded(values: Array, storage: Storage, codes: tuple[float, ...]) -> Array:
    """Where the values are one of these codes, or huge."""
    found = np.isfinite(values) & (np.abs(values) >= values.dtype.type(_HUGE * (1 - 1e-6)))
    for code in codes:
        found |= storage.holds(values, code)
    return found


def _value(code: float, storage: Storage) -> Array:
    return np.array(code * storage.scale + storage.offset, float)


def _extremes(cells: Any) -> tuple[float, float]:
    """The least and greatest finite value; infinity and its negative if there is none."""
    finite = np.isfinite(cells)
    return dask.compute(
        np.where(finite, cells, np.inf).min(), np.where(finite, cells, -np.inf).max()
    )


def _within_limits(cells: Any, storage: Storage, name: Any) -> Any:
    """Apply a valid range to an array that may have been changed since the range was true.

    Flagged cells stand apart from the valid ones. After a logarithm or a change of unit the
    values run on across a limit instead, or all lie beyond it.
    """
    is_outside = each_block(storage.is_outside, cells, bool)
    low, high = _extremes(np.where(is_outside, np.nan, cells))
    if np.isinf(low):
        return cells
    gaps = np.where(is_outside, np.maximum(low - cells, cells - high), np.inf)
    count, nearest = dask.compute(is_outside.sum(), gaps.min())
    if not count:
        return cells
    stated = f"its valid range of {storage.limits[0]:g} to {storage.limits[1]:g}"
    if nearest > (high - low) / 2:
        warnings.warn(
            f"took {int(count):,} value(s) of {name!r} as missing, since they are outside {stated}",
            stacklevel=7,
        )
        return np.where(is_outside, cells.dtype.type(np.nan), cells)
    warnings.warn(
        f"kept {int(count):,} value(s) of {name!r} that are outside {stated}, since the variable "
        "seems to have been changed after it was read; blank them with ds.where, or delete its "
        "valid_range, valid_min and valid_max attributes",
        stacklevel=7,
    )
    return cells
