"""Reading a GeoTIFF without filling GDAL's cache.

GDAL keeps the blocks of an open file, up to a twentieth of the machine's memory in each process.
Closing the file after each chunk frees them, and leaves the user's GDAL settings alone.
"""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xwomble.gp.numerics.jit import Array


def uncached(opened: xr.DataArray, like: da.Array) -> da.Array:
    """The cells of a raster as rioxarray `opened` it, in the chunks of `like`."""
    meta = np.empty((0,) * like.ndim, like.dtype)
    name = f"uncached-{like.name}"
    return da.from_array(_Closing(opened), like.chunks, name=name, fancy=False, meta=meta)


class _Closing:
    def __init__(self, opened: xr.DataArray) -> None:
        self.shape, self.dtype, self.ndim = opened.shape, opened.dtype, opened.ndim
        # `close` works only once. This closes the calling thread's handle each time.
        self._cells, self._close = opened.variable, opened._close

    def __getitem__(self, key: Any) -> Array:
        try:
            return self._cells[key].to_numpy()
        finally:
            if self._close is not None:
                self._close()
