"""A user's variable and covariates, checked and cleaned into the form that a posterior stores."""

import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xwomble.geo.crs import with_crs
from xwomble.geo.grids import Grid
from xwomble.geo.layout import Layout, data_names, layout_of
from xwomble.geo.points import numbers, point_coords
from xwomble.gp.compiled import Array

MAX_EXACT = 10_000
_MAX_SCANNED = 20_000_000  # a larger raster is refused without reading it


def gather(ds: xr.Dataset, variable: Hashable | None, covariates: Sequence[Hashable]) -> xr.Dataset:
    """``observed`` and, if any are named, ``covariates``: float64, and NaN where unusable.

    Points without a value are dropped; a raster keeps its shape.
    """
    layout = layout_of(ds)
    variable = _choose(ds, layout, variable)
    layout = layout_of(ds[variable].assign_coords(_needed_coords(ds, layout)))
    response = _on_layout(ds[variable], layout)
    _check_size(response)
    values = _decoded(response).reshape(response.shape)
    columns = [_column(_covariate(ds, name, variable, layout)) for name in covariates]
    usable = ~np.isnan(values.ravel())
    for name, column in zip(covariates, columns, strict=True):
        if usable.any() and not (usable & column.notna().to_numpy()).any():
            raise ValueError(f"the covariate {name!r} is missing wherever there is a value")
    complete = np.logical_and.reduce([usable, *(column.notna().to_numpy() for column in columns)])
    if not layout.is_grid:
        complete &= np.isfinite(layout.x.to_numpy()) & np.isfinite(layout.y.to_numpy())
    if not complete.any():
        raise ValueError(f"{variable!r} has no usable observation: every value is missing (NaN)")
    if dropped := int(np.sum(usable & ~complete if layout.is_grid else ~complete)):
        warnings.warn(
            f"dropped {dropped} of {complete.size} observations that lack a value, a covariate "
            "or a position",
            stacklevel=4,
        )

    attrs = {
        key: str(response.attrs[key]) for key in ("units", "long_name") if key in response.attrs
    }
    terms = [term for column in columns for term in _terms(column, complete)]
    values = np.where(complete.reshape(values.shape), values, np.nan)
    stored = xr.Dataset(
        {"observed": (layout.dims, values, attrs)}, attrs={"variable": str(variable)}
    )
    if terms:
        stack = np.array([term for _, term in terms]).reshape(len(terms), *values.shape)
        stored["covariates"] = ("covariate", *layout.dims), stack
        stored.coords["covariate"] = [name for name, _ in terms]
    return _placed(stored, layout, complete)


def _needed_coords(ds: xr.Dataset, layout: Layout) -> dict[Hashable, Any]:
    """Coordinates and grid mappings that the Dataset may hold as mere variables."""
    scalars = {name: ds.variables[name] for name in ds.data_vars if ds[name].ndim == 0}
    return {layout.x.name: layout.x.variable, layout.y.name: layout.y.variable, **scalars}


def _placed(stored: xr.Dataset, layout: Layout, complete: Array) -> xr.Dataset:
    if layout.is_grid:
        grid = Grid.of(layout)
        return with_crs(stored.assign_coords(grid.template().coords), grid.crs, grid.transform)
    stored = stored.isel({layout.dims[0]: complete})
    if layout.dims[0] != "point":
        stored = stored.rename_dims({layout.dims[0]: "point"})
    x, y = (c.to_numpy()[complete].astype(np.float64) for c in (layout.x, layout.y))
    stored = stored.assign_coords(point_coords(x, y, layout.crs))
    if layout.crs is None and (unit := layout.length_unit()[0]) != "unit":
        stored["x"].attrs["units"] = stored["y"].attrs["units"] = unit
    return with_crs(stored, layout.crs)


def _choose(ds: xr.Dataset, layout: Layout, variable: Hashable | None) -> Hashable:
    names = data_names(ds, layout)
    listed = ", ".join(map(str, names))
    if variable is not None:
        if variable not in names:
            raise ValueError(f"there is no variable {variable!r} to fit; choose from: {listed}")
        return variable
    numeric = [name for name in names if ds[name].dtype.kind in "fiub"]
    if len(names) == 1 or len(numeric) == 1:
        return (numeric or names)[0]
    if not names:
        raise ValueError(
            f"no variable lies on the dimensions {layout.dims}; there is nothing to fit"
        )
    raise ValueError(f"name the variable to fit (variable= or --variable), one of: {listed}")


def _on_layout(array: xr.DataArray, layout: Layout) -> xr.DataArray:
    extra = [dim for dim in array.dims if dim not in layout.dims]
    for dim in extra:
        if array.sizes[dim] != 1:
            raise ValueError(
                f"{array.name!r} has {array.sizes[dim]} slices along {dim!r}, and a fit takes one; "
                f"choose it with ds.isel({dim}=0)"
            )
    return array.squeeze(extra, drop=True).transpose(*layout.dims)


def _covariate(ds: xr.Dataset, name: Hashable, variable: Hashable, layout: Layout) -> xr.DataArray:
    if name == variable:
        raise ValueError(f"{name!r} is the variable being fitted, so it cannot be a covariate")
    if name not in ds.variables:
        listed = ", ".join(str(n) for n in data_names(ds, layout) if n != variable)
        raise ValueError(f"there is no covariate {name!r}; choose from: {listed}")
    array = ds[name]
    absent = {dim: ds.sizes[dim] for dim in layout.dims if dim not in array.dims}
    return _on_layout(array.expand_dims(absent) if absent else array, layout)


def _check_size(response: xr.DataArray) -> None:
    n = response.size
    if MAX_EXACT < n <= _MAX_SCANNED:
        n = int(np.sum(~np.isnan(_decoded(response))))
    if n > MAX_EXACT:
        factor = math.ceil(math.sqrt(n / 2000))
        thin = "ds.isel(point=slice(None, None, " + str(math.ceil(n / 2000)) + "))"
        if response.ndim == 2:
            sizes = ", ".join(f"{dim}={factor}" for dim in response.dims)
            thin = f"ds.coarsen({sizes}, boundary='trim').mean()"
        raise ValueError(
            f"the exact solver takes up to {MAX_EXACT:,} observations, and {n:,} would need "
            f"{8 * n**2 / 1e9:,.1f} GB of memory for each covariance matrix; solver='local' is not "
            f"available in this version, so fit a window or thin the data, as with {thin}"
        )


def _series(array: xr.DataArray) -> pd.Series:
    cells = array.data if isinstance(array.dtype, pd.CategoricalDtype) else array.to_numpy().ravel()
    return pd.Series(cells, name=array.name)


def _decoded(array: xr.DataArray) -> Array:
    """Flat float64 values, with any packing and nodata marks still in the attributes applied."""
    raw = _series(array)
    values = (
        raw.to_numpy(np.float64, copy=True) if raw.dtype.kind in "fiub" else numbers(raw).copy()
    )
    for key in ("_FillValue", "missing_value", "nodata"):
        if array.attrs.get(key) is not None:
            marks = np.asarray(array.attrs[key], dtype=np.float64)
            if raw.dtype == np.float32:  # a mark such as 1e31 has no exact float32
                marks = marks.astype(np.float32)
            values[np.isin(values, marks)] = np.nan
    if infinite := int(np.isinf(values).sum()):
        raise ValueError(
            f"{array.name!r} has {infinite} infinite value(s); correct them, or blank them with "
            "ds.where(np.isfinite(ds))"
        )
    return values * array.attrs.get("scale_factor", 1.0) + array.attrs.get("add_offset", 0.0)


def _column(array: xr.DataArray) -> pd.Series:
    """A covariate as a flat series: numbers, or categories."""
    if isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiubmMc":
        return pd.Series(_decoded(array), name=array.name)
    column = _series(array).astype("category")
    levels = pd.Series(column.cat.categories.astype(object))
    numeric = pd.to_numeric(levels, errors="coerce").notna()
    if numeric.sum() > 20 and not isinstance(array.dtype, pd.CategoricalDtype):
        # So many distinct numbers are measurements that were read as text, not categories.
        return pd.Series(numbers(_series(array)), name=array.name)
    return column


def _terms(column: pd.Series, complete: Array) -> list[tuple[str, Array]]:
    """A number is one term. A category has a dummy for each level present but the first."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return [(str(column.name), column.to_numpy())]
    levels = column[complete].cat.remove_unused_categories().cat.categories
    if len(levels) < 2:
        raise ValueError(f"the covariate {column.name!r} has one level only; leave it out")
    return [(f"{column.name}[{level}]", (column == level).to_numpy(float)) for level in levels[1:]]
