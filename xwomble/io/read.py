"""Any supported file to a Dataset."""

import warnings
from collections.abc import Hashable
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr

from xwomble.analysis.posterior.dataset import is_posterior
from xwomble.geo.crs import parse_crs, with_crs
from xwomble.geo.find_coordinates import coordinate_pairs
from xwomble.geo.grid_mappings import crs_of, geotransform, grid_mapping, mapping_names
from xwomble.geo.layout import coordinate, looks_geographic
from xwomble.geo.points import declared_crs, from_dataframe
from xwomble.geo.reprojection import shapes_in
from xwomble.io import classic_netcdf
from xwomble.io.compressed import unpacked
from xwomble.io.damage import check_whole
from xwomble.io.datasets import read_dataset
from xwomble.io.rasters import holds_raster, read_raster
from xwomble.io.saved import saved_posterior
from xwomble.io.staging import is_store
from xwomble.io.storable import restored
from xwomble.io.tables.read import read_table, refuse_table_options

_TABLES = {".csv", ".tsv", ".tab", ".txt", ".xyz", ".xlsx", ".xlsm", ".parquet", ".geoparquet"}
_VECTORS = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml", ".gpx", ".zip"}
_RASTERS = {".tif", ".tiff", ".vrt", ".asc", ".img", ".jp2"}
_NETCDF = {".nc", ".nc4", ".cdf", ".netcdf"}
_NETCDF_SIGNATURES = (*classic_netcdf.SIGNATURES, b"\x89HDF")
_ASCII_GRID = b"ncols"


def read(
    path: str | PathLike[str],
    *,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: Any = None,
    chunks: Any = "auto",
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    group: str | None = None,
) -> xr.Dataset:
    """Open a table, a file of points, a raster, a NetCDF file or a saved posterior.

    Parameters
    ----------
    path : str or path
        Delimited or GeoEAS text, xlsx, Parquet, NetCDF, Zarr, or a vector or raster format that
        GDAL reads. It may be compressed, or the one dataset in an archive.
    x, y : str, optional
        The coordinate columns or variables, where they lack the usual names.
    crs : optional
        An EPSG code, or anything else that pyproj reads. It labels the coordinates and does not
        move them.
    chunks : optional
        Dask chunks of a raster, as for ``xarray.open_dataset``.
    decimal : {".", ","}, optional
        A table's decimal mark, where its numbers do not show it.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0, where several have coordinates.
    encoding : str, optional
        A text table's code page, such as ``"cp1250"``. Unicode is recognised; other text is read
        as Windows-1252, with a warning.
    group : str, optional
        A group of a NetCDF file or a Zarr store, or one of a GeoPackage's rasters, where several
        hold data. Positions in another group are found without it.

    Returns
    -------
    xarray.Dataset
        Points lie on the dimension ``point``, with coordinates ``x`` and ``y``. Rasters are
        lazy, unpacked, and NaN where they have no data; one band is one variable on ``(y, x)``.
    """
    path, crs = unpacked(Path(path).expanduser()), parse_crs(crs)
    kind = "zarr" if is_store(path) else _kind(existing_file(path), group)
    if group is not None and kind in ("table", "vector"):
        raise ValueError(f"{path.name} has no groups; leave group= out")
    if kind == "table":
        return from_dataframe(read_table(path, x, y, decimal, sheet, encoding), x=x, y=y, crs=crs)
    refuse_table_options(path, decimal=decimal, sheet=sheet, encoding=encoding)
    if kind == "vector":
        return from_dataframe(read_vector(path), x=x, y=y, crs=crs)
    check_whole(path)
    ds = restored(_gridded(path, kind, chunks, group))
    if is_posterior(ds):
        if any(argument is not None for argument in (x, y, crs)):
            raise ValueError(f"{path.name} is a posterior, whose x, y and crs are already fixed")
        return saved_posterior(ds, path)
    for name, axis in ((x, "X"), (y, "Y")):
        if name is not None:
            ds = _with_axis(ds, name, axis)
    return ds if crs is None else _relabelled(ds, crs)


def existing_file(path: str | PathLike[str]) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if path.stat().st_size == 0:
        raise ValueError(f"{path.name} is empty")
    return path


def read_vector(path: Path, layer: str | None = None, curves: bool = False) -> gpd.GeoDataFrame:
    """One layer; or by default all that hold `curves`, or else points, in the CRS of the first."""
    try:
        names = list(gpd.list_layers(path).dropna()["name"])
        if layer is not None and layer not in names:
            raise ValueError(f"{path.name} has no layer {layer!r}; it has {', '.join(names)}")
        frames = {n: gpd.read_file(path, layer=n) for n in (names if layer is None else [layer])}
    except RuntimeError as error:  # the base of pyogrio's errors
        raise ValueError(f"{path.name} cannot be read as a vector file: {error}") from None
    if not frames:
        raise ValueError(f"{path.name} holds no geometry")
    kept = {
        name: frame
        for name, frame in frames.items()
        if ((shapely.get_dimensions(frame.geometry.to_numpy()) > 0) == curves).any()
    }
    first, *others = (kept or frames).values()
    if not (kept and others):
        return first
    if not curves:
        warnings.warn(f"{path.name} has several layers; read {next(iter(kept))!r}", stacklevel=3)
        return first
    moved = [shapes_in(first.crs, frame, f"curves of layer {n!r}") for n, frame in kept.items()]
    return pd.concat(
        [f.assign(layer=n) for n, f in zip(kept, moved, strict=True)], ignore_index=True
    )


def is_table(path: Path) -> bool:
    return _kind(path) == "table"


def _kind(path: Path, group: str | None = None) -> str:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(64)
    if start[:4] in _NETCDF_SIGNATURES or suffix in _NETCDF:
        return "netcdf"
    if suffix == ".gpkg" and holds_raster(path) and (group or not _has_geometry(path)):
        return "raster"
    if start.lower().split()[:1] == [_ASCII_GRID] and holds_raster(path):
        return "raster"
    for kind, suffixes in (("table", _TABLES), ("vector", _VECTORS), ("raster", _RASTERS)):
        if suffix in suffixes:
            return kind
    return "raster" if holds_raster(path) else "table"


def _has_geometry(path: Path) -> bool:
    try:
        return not gpd.list_layers(path).dropna().empty
    except RuntimeError:  # the base of pyogrio's errors
        return False


def _gridded(path: Path, kind: str, chunks: Any, group: str | None) -> xr.Dataset:
    if kind == "raster":
        return read_raster(path, chunks, group)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        ds = read_dataset(path, kind == "zarr", chunks, group)
    # GDAL before 3.11 wrote a draft of Zarr 3, in which other readers find no array.
    is_gdals = kind == "zarr" and not ds.variables and holds_raster(path)
    return read_raster(path, chunks, group) if is_gdals else ds


def _with_axis(ds: xr.Dataset, name: Hashable, axis: str) -> xr.Dataset:
    """With this variable marked as the x or the y, and without an axis that would outrank it."""
    if name not in ds.variables:
        listed = ", ".join(map(str, ds.variables))
        raise ValueError(f"there is no coordinate {name!r}; the file has {listed}")
    if ds[name].ndim > 1 and (axes := coordinate_pairs(ds).axes):
        ds = ds.drop_vars(axes)
    for variable in ds.variables.values():
        if variable.attrs.get("axis") == axis:
            del variable.attrs["axis"]
    ds.variables[name].attrs["axis"] = axis
    return ds


def _relabelled(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    try:
        own = crs_of(ds)
    except ValueError:  # an unreadable grid mapping is one reason to pass a CRS
        own = None
    # A mesh's longitudes and latitudes may well follow a projection, but a grid's axes cannot.
    axes = coordinate_pairs(ds).axes
    if crs.is_projected and axes and looks_geographic(*(coordinate(ds, name) for name in axes)):
        raise ValueError(
            f"{axes[0]} and {axes[1]} look like degrees, but {crs.name} is projected; crs labels "
            "the coordinates and does not move them, so leave it out"
        )
    transform = geotransform(grid_mapping(ds))
    return with_crs(ds.drop_vars(mapping_names(ds)), declared_crs(own, crs), transform)
