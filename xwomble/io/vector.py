"""Curves from files; and results as tables with geometry."""

import math
import warnings
from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xwomble.analysis.common.arguments import check_choice
from xwomble.analysis.curves.along import ENDS, segment_ends, with_own_segments
from xwomble.analysis.functional.result import DIM_KEY, by_curve, is_functional
from xwomble.analysis.posterior.dataset import is_posterior
from xwomble.analysis.summaries.pointwise import summary
from xwomble.geo.coordinate_columns import check_column_names
from xwomble.geo.coordinate_names import name_words
from xwomble.geo.crs import parse_crs
from xwomble.geo.grid_mappings import crs_of
from xwomble.geo.layout import layout_of
from xwomble.geo.points import declared_crs, from_dataframe
from xwomble.io.file_kinds import at_hand, kind_of
from xwomble.io.labels import layer_dims, layers, stack_quantities
from xwomble.io.raster_files import Virtual
from xwomble.io.read import read_vector
from xwomble.io.remote.location import Remote, located
from xwomble.io.storable import restored
from xwomble.io.tables.read import read_table, refuse_table_options

_GROUPS = {"curve", "line", "id", "name", "group", "part"}
_MAX_CELLS = 10_000_000


def read_curves(
    path: str | PathLike[str] | Remote,
    *,
    layer: str | None = None,
    crs: Any = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    by: str | list[str] | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> gpd.GeoDataFrame:
    """Open a file of lines or polygons.

    Parameters
    ----------
    path : str or path
        A vector format that GDAL reads, or a table of vertices in order. It may be compressed,
        and may be a URL.
    layer : str, optional
        The layer, in a file that has several. The default is all that hold curves.
    crs : optional
        An EPSG code, or anything else that pyproj reads. It labels the coordinates and does not
        move them.
    by : str or list of str, optional
        The columns that tell a table's curves apart; ``[]`` makes one curve. By default, those
        named with the words curve, line, id, name, group or part that repeat their values.
    x, y, decimal, sheet, encoding : optional
        For a table, as in `read`.
    storage_options : dict, optional
        For a URL, as in `read`.

    Returns
    -------
    geopandas.GeoDataFrame
    """
    crs = parse_crs(crs)
    with at_hand(Virtual.of(path) or located(path, storage_options)) as file:
        kind = kind_of(file)
        if kind == "zarr" or (kind != "vector" and not isinstance(file, Path)):
            raise ValueError(f"{file.name} holds no curves; open it with xw.read")
        if kind != "table":
            options = {"decimal": decimal, "sheet": sheet, "encoding": encoding}
            refuse_table_options(file, x=x, y=y, by=by, **options)
            frame = read_vector(file, layer, curves=True)
        elif layer is not None:
            raise ValueError(
                f"{file.name} is a table, which has no layers; a workbook takes sheet="
            )
        else:
            table = cast(Path, file)
            frame = read_table(table, x, y, decimal, sheet, encoding)
            if (
                not isinstance(frame, gpd.GeoDataFrame)
                or (frame.geom_type.dropna() == "Point").all()
            ):
                return _from_vertices(from_dataframe(frame, x=x, y=y, crs=crs), by, table)
    return frame.set_crs(declared_crs(frame.crs, crs), allow_override=True)


def _from_vertices(ds: xr.Dataset, by: str | list[str] | None, path: Path) -> gpd.GeoDataFrame:
    table = ds.reset_coords(drop=True).to_pandas() if ds.data_vars else pd.DataFrame()
    for name, column in table.items():
        if column.dtype == object and not column.map(pd.api.types.is_hashable).all():
            table[name] = column.map(str)  # Parquet may hold lists, which pandas cannot group
    if by is None:
        keys = _curve_columns(table, path)
    else:
        named = list(by) if pd.api.types.is_list_like(by) else [by]
        check_column_names(*named)
        keys = list(dict.fromkeys(map(str, named)))
    if absent := [key for key in keys if key not in table]:
        raise ValueError(f"there is no column {absent[0]!r} for by=; choose among {list(ds)}")
    curve = np.zeros(ds.sizes["point"], int)
    if keys:
        curve = table.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    _, first, count = np.unique(curve, return_index=True, return_counts=True)
    labels = table[keys].reindex(first).reset_index(drop=True)
    if count.min() < 2:
        which = "".join(f" with {k} {v}" for k, v in labels.iloc[count.argmin()].items())
        raise ValueError(
            f"the curve{which} in {path.name} has one vertex; give it two, or name the columns "
            "that tell curves apart with by="
        )
    order = np.argsort(curve, kind="stable")
    lines = shapely.linestrings(ds["x"].data[order], ds["y"].data[order], indices=curve[order])
    labels = labels.rename(columns={"geometry": "geometry_"})
    return gpd.GeoDataFrame(labels, geometry=lines, crs=crs_of(ds))


def _curve_columns(table: Any, path: Path) -> list[str]:
    """The columns whose names and repeated values say that they tell curves apart."""
    keys = [
        name
        for name, column in table.items()
        if set() < set(name_words(name)) - {"no", "nr", "number"} <= _GROUPS
        and column.duplicated().any()
    ]
    for name, column in () if keys else table.items():
        if column.dtype.kind in "iO":
            codes = pd.factorize(column.astype(str))[0]
            if (
                codes[-1] > 0
                and (np.diff(codes, prepend=0) >= 0).all()
                and np.bincount(codes).min() > 1
            ):
                warnings.warn(
                    f"the rows of {path.name} are joined into one curve, though {name!r} may tell "
                    f"several apart; pass by={name!r}, or by=[] for one",
                    stacklevel=4,
                )
                break
    return keys


def to_geopandas(result: xr.Dataset | xr.DataArray, per: str | None = None) -> gpd.GeoDataFrame:
    """A result as a table with geometry. Draws are summarised first.

    Parameters
    ----------
    per : {"curve", "segment", "measure"}, optional
        What a row is; by default a curve. The result of `along` also has segments, and that of
        `functional` a measure for each curve and step of its axis. Other results have a row for
        each run, point or unmasked cell.

    Returns
    -------
    geopandas.GeoDataFrame
        Columns are named like ``gradient_average_median`` or ``laplacian_lower``. Curves have a
        row in each slice.
    """
    if isinstance(result, xr.Dataset) and is_posterior(result):
        raise ValueError("a posterior has no geometry; use the result of at() or along()")
    if isinstance(result, xr.Dataset):  # plain xarray may have opened it
        result = restored(result)
    if is_functional(result):
        return _of_functional(by_curve(result), per)
    if per is not None:
        check_choice("per", per, ("curve", "segment"))
    if "geometry" in result.coords or ENDS[0][0] in result.coords:
        ds = (
            result
            if isinstance(result, xr.Dataset)
            else result.to_dataset(name=result.name or "value")
        )
        return _of_curves(with_own_segments(ds), per)
    if per is not None:
        raise ValueError("per applies only to the result of along(); leave it out")
    # Counted from the sizes alone, before anything as large as the grid is made.
    if (cells := math.prod(result.sizes[dim] for dim in layout_of(result).dims)) > _MAX_CELLS:
        raise ValueError(
            f"{cells:,} cells are too many for a table; use to_geotiff, or select some"
        )
    return _of_points(stack_quantities(result))


def _of_curves(ds: xr.Dataset, per: str | None) -> gpd.GeoDataFrame:
    have = [d for d in ("run", "curve", "segment") if any(d in a.dims for a in ds.values())]
    if per is not None and per not in have:
        raise ValueError(f"this result has no {per}s, only {have[0]}s")
    dim = per or have[0]
    part = ds[[name for name, array in ds.items() if dim in array.dims]]
    part = (summary(part) if "draw" in part.dims else part).compute()
    slices = {d: n for d, n in part.sizes.items() if d not in (dim, "measure", "statistic")}
    rows = {**slices, dim: part.sizes[dim]}

    def column(array: xr.DataArray) -> Any:
        return array.variable.to_base_variable().set_dims(rows).to_numpy().ravel()

    hidden = (dim, "geometry", "segment_part", *ENDS[0], *ENDS[1])
    columns = {str(d): column(part[d]) for d in rows}
    for name, coordinate in part.coords.items():
        if coordinate.dims == (dim,) and name not in hidden:
            columns[_short(name, dim)] = column(coordinate)
    if dim == "segment":
        geometry = shapely.linestrings(segment_ends(part).transpose(2, 0, 1))
        for name, coordinate in ds.coords.items():
            if coordinate.dims == ("curve",) and name not in ("curve", "geometry"):
                columns[str(name)] = coordinate.sel(curve=columns["curve"]).to_numpy()
    else:
        geometry = shapely.from_wkt(part["geometry"].to_numpy())
    geometry = np.tile(geometry, math.prod(slices.values()))
    for name, array in sorted(part.items(), key=lambda item: item[1].ndim):
        others = [d for d in ("measure", "statistic") if d in array.dims]
        array = array.transpose(*others, ...)
        for index in np.ndindex(array.shape[: len(others)]):
            words = {d: str(array[d].data[i]) for d, i in zip(others, index, strict=True)}
            label = filter(None, [words.get("measure"), _short(name, dim), words.get("statistic")])
            columns["_".join(label)] = column(array[index])
    if "measure" in part.dims:
        for name in {"total_units", "average_units"} & set(part.coords):
            each = zip(part["measure"].data, part[name].data, strict=True)
            columns |= {f"{m}_{name}": np.full(len(geometry), str(u), object) for m, u in each}
    units = sorted(name for name in columns if name.endswith("_units"))
    order = [name for name in columns if name not in units] + units
    return gpd.GeoDataFrame(
        {name: columns[name] for name in order}, geometry=geometry, crs=crs_of(ds)
    )


def _of_functional(ds: xr.Dataset, per: str | None) -> gpd.GeoDataFrame:
    dim = ds.attrs[DIM_KEY]
    groups = {
        kind: [n for n, a in ds.items() if "curve" in a.dims and (dim in a.dims) == along]
        for kind, along in (("curve", False), ("measure", True))
    }
    have = [kind for kind, names in groups.items() if names]
    per = per or next(iter(have), "curve")
    check_choice("per", per, have)
    part = ds[groups[per]]
    part = summary(part) if "draw" in part.dims else part
    sizes = {d: part.sizes[d] for d in ("curve", dim) if d in part.dims}

    def flat(array: xr.DataArray) -> Any:
        return array.variable.to_base_variable().set_dims(sizes).to_numpy().ravel()

    columns = {name: flat(part[name]) for name in sizes}
    columns |= {str(n): flat(c) for n, c in part.coords.items() if c.dims == ("curve",)}
    for name, array in part.items():
        if "statistic" not in array.dims:
            columns[str(name)] = flat(array)
        for statistic in array["statistic"].data if "statistic" in array.dims else ():
            # A squared norm is positive whether or not there is a boundary.
            if name != "squared_norm" or statistic not in ("prob_positive", "significance"):
                columns[f"{name}_{statistic}"] = flat(array.sel(statistic=statistic))
    for name in ("measure", "squared_norm"):
        if name in part:
            columns[f"{name}_units"] = part[name].attrs["units"]
    lines = shapely.from_wkt(part["geometry"].to_numpy())  # parsed once, however many steps
    del columns["geometry"]
    return gpd.GeoDataFrame(columns, geometry=np.repeat(lines, sizes.get(dim, 1)), crs=crs_of(ds))


def _short(name: Any, dim: str) -> str:
    return str(name).removeprefix("segment_") if dim == "segment" else str(name)


def _of_points(array: xr.DataArray) -> gpd.GeoDataFrame:
    layout = layout_of(array)
    x, y = (c.transpose(*layout.dims).to_numpy().ravel() for c in xr.broadcast(layout.x, layout.y))
    array = summary(array) if "draw" in array.dims else array
    others = layer_dims(array, layout.dims)
    values = array.transpose(*others, *layout.dims).to_numpy().reshape(-1, x.size)
    names = [label.replace(":", "_") or "value" for label, _ in layers(array, others)]
    table = pd.DataFrame(
        values.T, None if layout.is_grid else array.get_index(layout.dims[0]), names
    )
    frame = gpd.GeoDataFrame(table, geometry=shapely.points(x, y), crs=layout.crs)
    return frame[~np.isnan(values).all(axis=0)] if layout.is_grid else frame
