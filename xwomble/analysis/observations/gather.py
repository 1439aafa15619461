"""A user's variable and covariates, checked and cleaned into the form that a posterior stores."""

import math
import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xwomble.analysis.observations.families import Response
from xwomble.geo.coordinate_columns import numbers
from xwomble.geo.crs import with_crs
from xwomble.geo.grids import grid_of
from xwomble.geo.layout import Layout, data_names, layout_of, with_cell_coordinates
from xwomble.geo.points import point_coords
from xwomble.gp.numerics.jit import Array

MAX_SLICES = 10_000
MAX_LOADED = 50_000_000  # cells, observed or not
_RESERVED = (
    "draw",
    "chain",
    "quantity",
    "statistic",
    "measure",
    "curve",
    "segment",
    "term",
    "component",
    "covariate",
    "units",
)


def gather(
    ds: xr.Dataset, variable: Hashable | None, covariates: Sequence[Hashable], kind: Response
) -> tuple[xr.Dataset, Array]:
    """``observed`` and any ``covariates``, NaN where unusable; and each slice's count of them.

    Points without a value are dropped. A raster keeps its shape, and a lazy one stays lazy.
    Counts are read whole, and come with their ``trials`` or ``exposure``.
    """
    ds = with_cell_coordinates(ds, variable)
    layout = layout_of(ds)
    variable = _choose(ds, layout, variable, kind.size_name)
    layout = layout_of(ds[variable].assign_coords(_needed_coords(ds, layout)))
    response = ds[variable].transpose(..., *layout.dims)
    slices = _slice_dims(response, layout)
    rectilinear = layout.is_grid and not layout.is_mesh
    lazy = rectilinear and not kind.is_counted
    if kind.is_counted and response.size > MAX_LOADED:
        raise ValueError(
            f"counts are held in memory, up to {MAX_LOADED:,} cells, and {variable!r} has "
            f"{response.size:,}; add them up in larger cells, as with ds.coarsen(...).sum()"
        )
    values = decoded(response if lazy else response.compute())
    columns = {name: _covariate(ds, name, response, layout, lazy) for name in covariates}
    if len(columns) < len(covariates):
        raise ValueError("a covariate is named twice; name each once")
    if kind.is_counted:
        given = kind.sizes(ds, response, layout)
        sizes = decoded(given.compute()).set_dims(dict(response.sizes)).transpose(*response.dims)
        values = kind.checked(variable, values, sizes)
    usable = complete = values.notnull()
    if kind.is_counted:
        complete = complete & sizes.notnull()
        if usable.any() and not complete.any():
            raise ValueError(f"{kind.role} is missing wherever {variable!r} has a value")
    for column in columns.values():
        complete = complete & column.notnull()
    if not rectilinear:
        complete = complete & xr.Variable(layout.dims, np.isfinite(np.add(*layout.coordinates())))
    numeric = {variable: values} | {n: c for n, c in columns.items() if c.dtype.kind == "f"}
    counts, total, shared, infinite = dask.compute(
        complete.sum(layout.dims).data,
        usable.sum().data,
        {name: (usable & column.notnull()).any().data for name, column in columns.items()},
        {name: np.isinf(array.data).sum() for name, array in numeric.items()},
    )
    for name, count in infinite.items():
        if count:
            raise ValueError(
                f"{name!r} has {count} infinite value(s); correct them, or blank them with "
                "ds.where(np.isfinite(ds))"
            )
    for name, overlaps in shared.items():
        if total and not overlaps:
            raise ValueError(f"the covariate {name!r} is missing wherever there is a value")
    if not counts.any():
        raise ValueError(f"{variable!r} has no usable observation: every value is missing (NaN)")
    if dropped := int((total if layout.is_grid or slices else values.size) - counts.sum()):
        warnings.warn(
            f"dropped {dropped} of {values.size} observations that lack a value, a covariate"
            f"{f', {kind.role}' if kind.is_counted else ''} or a position",
            stacklevel=5,
        )
        values = values.where(complete)

    values.attrs = {
        k: str(response.attrs[k]) for k in ("units", "long_name") if k in response.attrs
    }
    labels = {
        n: c.variable.compute()
        for n, c in response.coords.items()
        if c.dims and set(c.dims) <= set(slices)
    }
    for label in labels.values():  # their bounds are left behind
        label.attrs, label.encoding = {k: v for k, v in label.attrs.items() if k != "bounds"}, {}
    stored = xr.Dataset({"observed": values}, labels, {"variable": str(variable)})
    if kind.is_counted:
        unit = {"units": str(given.attrs["units"])} if "units" in given.attrs else {}
        stored[kind.role] = sizes.dims, sizes.where(complete).data, unit
    if slices:  # it keys a slice's draws, whatever is selected later
        stored.coords["slice_number"] = slices, np.arange(counts.size).reshape(counts.shape)
    if terms := [
        term for name, column in columns.items() for term in _terms(name, column, complete)
    ]:
        stored["covariates"] = xr.Variable.concat([term for _, term in terms], "covariate")
        stored.coords["covariate"] = [name for name, _ in terms]
    return _placed(stored, layout, complete, slices), np.ravel(counts)


def _needed_coords(ds: xr.Dataset, layout: Layout) -> dict[Hashable, Any]:
    """Coordinates and grid mappings that the Dataset may hold as mere variables."""
    scalars = {name: ds.variables[name] for name in ds.data_vars if ds[name].ndim == 0}
    return {layout.x.name: layout.x.variable, layout.y.name: layout.y.variable, **scalars}


def _placed(
    stored: xr.Dataset, layout: Layout, usable: xr.Variable, slices: list[Hashable]
) -> xr.Dataset:
    if layout.is_grid:
        grid = grid_of(layout)
        return with_crs(stored.assign_coords(grid.template().coords), grid.crs, grid.transform)
    complete = usable.any(slices).to_numpy() if slices else usable.to_numpy()
    stored = stored.isel({layout.dims[0]: complete})
    if layout.dims[0] != "point":
        stored = stored.rename_dims({layout.dims[0]: "point"})
    x, y = (c.to_numpy()[complete].astype(np.float64) for c in (layout.x, layout.y))
    stored = stored.assign_coords(point_coords(x, y, layout.crs))
    unit = layout.length_unit()[0]  # refuses coordinates whose units contradict the CRS
    if layout.crs is None and unit != "unit":
        stored["x"].attrs["units"] = stored["y"].attrs["units"] = unit
    return with_crs(stored, layout.crs)


def _choose(
    ds: xr.Dataset, layout: Layout, variable: Hashable | None, sizes: Hashable | None
) -> Hashable:
    names = data_names(ds, layout)
    if variable is None and len(names) > 1:
        names = [name for name in names if name != sizes]
    listed = ", ".join(map(str, names))
    if variable is not None:
        # Headers often run on past the name, as in "V variable, in ppm".
        begun = [name for name in names if str(name).startswith(f"{variable} ")]
        if variable not in names and len(begun) != 1:
            raise ValueError(f"there is no variable {variable!r} to fit; choose from: {listed}")
        return variable if variable in names else begun[0]
    numeric = [name for name in names if ds[name].dtype.kind in "fiub"]
    if len(names) == 1 or len(numeric) == 1:
        return (numeric or names)[0]
    if not names:
        raise ValueError(
            f"no variable lies on the dimensions {layout.dims}; there is nothing to fit"
        )
    raise ValueError(f"name the variable to fit (variable= or --variable), one of: {listed}")


def _slice_dims(response: xr.DataArray, layout: Layout) -> list[Hashable]:
    slices = [dim for dim in response.dims if dim not in layout.dims]
    for dim in slices:
        if dim in _RESERVED or (dim == "point" and not layout.is_grid):
            raise ValueError(
                f"results have their own {dim!r}; rename that dimension with ds.rename"
            )
    if (count := math.prod(response.sizes[dim] for dim in slices)) > MAX_SLICES:
        raise ValueError(
            f"{response.name!r} has {count:,} slices along {', '.join(map(str, slices))}, beyond "
            f"the "
            f"limit of {MAX_SLICES:,}; choose some with ds.isel, or average them"
        )
    return slices


def _covariate(
    ds: xr.Dataset, name: Hashable, response: xr.DataArray, layout: Layout, lazy: bool
) -> xr.Variable:
    """Numbers or categories, on the dimensions of the response."""
    if name == response.name:
        raise ValueError(f"{name!r} is the variable being fitted, so it cannot be a covariate")
    if name not in ds.variables:
        listed = ", ".join(str(n) for n in data_names(ds, layout) if n != response.name)
        raise ValueError(f"there is no covariate {name!r}; choose from: {listed}")
    array = ds[name].squeeze(
        [d for d, n in ds[name].sizes.items() if n == 1 and d not in response.dims]
    )
    if extra := [dim for dim in array.dims if dim not in response.dims]:
        raise ValueError(
            f"the covariate {name!r} varies along {extra[0]!r}, which {response.name!r} does not "
            f"have; choose one with ds.isel({extra[0]}=0)"
        )
    if isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiubmMc":
        column = decoded(array if lazy else array.compute())
    else:
        column = _categories(array)
    return column.set_dims(dict(response.sizes)).transpose(*response.dims)


def _series(array: xr.DataArray) -> pd.Series:
    cells = array.data if isinstance(array.dtype, pd.CategoricalDtype) else array.to_numpy().ravel()
    return pd.Series(cells, name=array.name)


def decoded(array: xr.DataArray) -> xr.Variable:
    """Floats, with any packing and nodata marks still in the attributes applied."""
    if not (isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiub"):
        return xr.Variable(array.dims, numbers(_series(array)).reshape(array.shape))
    given = [array.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
    marks = [np.asarray(mark, np.float64).ravel() for mark in given if mark is not None]
    packing = array.attrs.get("scale_factor", 1.0), array.attrs.get("add_offset", 0.0)
    # Float32 holds narrow types exactly, and halves a large raster.
    dtype = np.result_type(array.dtype, np.float32) if packing == (1, 0) else np.dtype(float)
    decode = partial(_decode, marks=marks, packing=packing, into=dtype)
    cells = array.data
    if not array.chunks:
        return xr.Variable(array.dims, decode(np.asarray(cells)))
    plain = dtype == array.dtype and packing == (1, 0) and not marks
    return xr.Variable(array.dims, cells if plain else cells.map_blocks(decode, dtype=dtype))


def _decode(raw: Array, marks: list[Array], packing: tuple[float, float], into: Any) -> Array:
    values = raw.astype(into)
    for mark in marks:
        with np.errstate(over="ignore"):  # a mark such as 1e31 has no exact float32
            values[np.isin(raw, mark.astype(raw.dtype) if raw.dtype.kind == "f" else mark)] = np.nan
    # Arithmetic keeps attributes, so numbers that were unpacked by hand still carry them.
    if packing != (1, 0) and raw.dtype.kind == "f" and (values % 1 > 0).any():
        raise ValueError(
            "the values have a scale_factor or add_offset attribute, but are not whole numbers; "
            "if they are unpacked already, delete those attributes, and if not, use xr.decode_cf"
        )
    return values if packing == (1, 0) else values * float(packing[0]) + float(packing[1])


def _categories(array: xr.DataArray) -> xr.Variable:
    """Numbers for the levels, whose names are in the attributes."""
    column = _series(array).astype("category")
    levels = pd.Series(column.cat.categories.astype(object))
    numeric = pd.to_numeric(levels, errors="coerce").notna()
    if numeric.sum() > 20 and not isinstance(array.dtype, pd.CategoricalDtype):
        # So many distinct numbers are measurements that were read as text, not categories.
        return decoded(array)
    codes = np.where(column.isna(), np.nan, column.cat.codes).reshape(array.shape)
    return xr.Variable(array.dims, codes, {"levels": list(levels)})


def _terms(
    name: Hashable, column: xr.Variable, complete: xr.Variable
) -> list[tuple[str, xr.Variable]]:
    """A number is one term. A category has a dummy for each level present but the first."""
    if "levels" not in column.attrs:
        return [(str(name), column)]
    codes = column.to_numpy()
    present = np.unique(codes[complete.to_numpy()]).astype(int)
    if len(present) < 2:
        raise ValueError(f"the covariate {name!r} has one level only; leave it out")
    levels = column.attrs["levels"]
    return [
        (f"{name}[{levels[i]}]", xr.Variable(column.dims, 1.0 * (codes == i))) for i in present[1:]
    ]
