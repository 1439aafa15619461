"""A posterior that was saved to a file, opened again."""

from pathlib import Path

import xarray as xr

_LARGE = 2**20


def saved_posterior(ds: xr.Dataset, path: Path) -> xr.Dataset:
    """The posterior that was opened lazily from `path`: in memory, but for a large raster."""
    if ds["observed"].size < _LARGE or "halo" not in ds.attrs:
        with ds:
            return ds.load()
    cells = ("observed", "covariates")
    for name, variable in ds.variables.items():
        if name not in cells:
            variable.load()
    return ds
