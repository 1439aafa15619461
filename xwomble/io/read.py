"""Any supported file to a Dataset."""

import warnings
from collections.abc import Hashable
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import rasterio
import rioxarray
import shapely
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning

from xwomble.analysis.posterior.dataset import is_posterior
from xwomble.geo.crs import crs_of, grid_mapping, is_grid_mapping, parse_crs, with_crs
from xwomble.geo.points import declared_crs, from_dataframe
from xwomble.geo.reprojection import shapes_in
from xwomble.io.damage import check_whole
from xwomble.io.geotiff_chunks import uncached
from xwomble.io.saved import saved_posterior
from xwomble.io.staging import is_store
from xwomble.io.storable import restored
from xwomble.io.tables.read import read_table, refuse_table_options

_TABLES = {".csv", ".tsv", ".tab", ".txt", ".xyz", ".xlsx", ".xlsm", ".parquet", ".geoparquet"}
_VECTORS = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml", ".gpx", ".zip"}
_TIFF = {".tif", ".tiff"}
_RASTERS = _TIFF | {".vrt", ".asc", ".img", ".jp2"}
_NETCDF = {".nc", ".nc4", ".cdf", ".netcdf"}
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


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
) -> xr.Dataset:
    """Open a table, a file of points, a raster, a NetCDF file or a saved posterior.

    Parameters
    ----------
    path : str or path
        Delimited or GeoEAS text, xlsx, Parquet, NetCDF, Zarr, or a vector or raster format that
        GDAL reads.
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

    Returns
    -------
    xarray.Dataset
        Points lie on the dimension ``point``, with coordinates ``x`` and ``y``. Rasters are
        lazy, unpacked, and NaN where they have no data; one band is one variable on ``(y, x)``.
    """
    path, crs = Path(path).expanduser(), parse_crs(crs)
    kind = "zarr" if is_store(path) else _kind(existing_file(path))
    if kind == "table":
        return from_dataframe(read_table(path, x, y, decimal, sheet, encoding), x=x, y=y, crs=crs)
    refuse_table_options(path, decimal=decimal, sheet=sheet, encoding=encoding)
    if kind == "vector":
        return from_dataframe(read_vector(path), x=x, y=y, crs=crs)
    check_whole(path)
    ds = _read_raster(path, chunks) if kind == "raster" else _read_dataset(path, kind, chunks)
    ds = restored(ds)
    if is_posterior(ds):
        if any(argument is not None for argument in (x, y, crs)):
            raise ValueError(f"{path.name} is a posterior, whose x, y and crs are already fixed")
        return saved_posterior(ds, path)
    for name, axis in ((x, "X"), (y, "Y")):
        if name is not None:
            _mark_axis(ds, name, axis)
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


def _kind(path: Path) -> str:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        if file.read(4) in _NETCDF_SIGNATURES or suffix in _NETCDF:
            return "netcdf"
    for kind, suffixes in (("table", _TABLES), ("vector", _VECTORS), ("raster", _RASTERS)):
        if suffix in suffixes:
            return kind
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as raster:
            return "table" if raster.driver == "XYZ" else "raster"
    except rasterio.RasterioIOError:
        return "table"


def _read_dataset(path: Path, kind: str, chunks: Any) -> xr.Dataset:
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if kind == "zarr" else {"engine": "netcdf4"}
    )
    try:
        ds = xr.open_dataset(
            path,
            chunks=None if chunks == "auto" else chunks,
            cache=False,
            decode_coords="all",
            **options,
        )
    except OSError as error:
        raise ValueError(
            f"{path.name} cannot be read as NetCDF or Zarr: {error.strerror}"
        ) from None
    if chunks == "auto":
        for name, array in list(ds.data_vars.items()):
            if array.ndim and array.size and array.dtype.kind != "O":
                ds[name] = array.variable.chunk(_file_chunks(array))
    return ds


def _read_raster(path: Path, chunks: Any) -> xr.Dataset:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            array = rioxarray.open_rasterio(
                path.absolute(), mask_and_scale=True, cache=False, lock=False
            )
    except rasterio.RasterioIOError as error:
        raise ValueError(f"{path.name} cannot be read as a raster: {error}") from None
    if not isinstance(array, xr.DataArray):
        raise ValueError(f"{path.name} holds several rasters; save the one you want as a GeoTIFF")
    if array.rio.crs is None and array.rio.transform().is_identity:  # GDAL's word for none
        array = array.drop_vars(["x", "y", "spatial_ref"], errors="ignore")
        array.encoding.pop("grid_mapping", None)
    if chunks is not None:
        lazy = array.chunk(_file_chunks(array) if chunks == "auto" else chunks)
        array = lazy.copy(data=uncached(array, lazy.data)) if path.suffix.lower() in _TIFF else lazy
    descriptions = array.attrs.get("long_name")
    name = "band_data"
    if array.sizes["band"] == 1:
        array = array.squeeze("band", drop=True)
        name = descriptions if isinstance(descriptions, str) else name
    elif isinstance(descriptions, tuple) and all(descriptions):
        array = array.assign_coords(band=list(descriptions))
    if not isinstance(descriptions, str):
        array.attrs["long_name"] = path.stem
    if isinstance(array.attrs.get("units"), tuple):  # one for each band
        array = array.assign_coords(units=("band", [u or "" for u in array.attrs.pop("units")]))
    return array.to_dataset(name=name)


def _file_chunks(array: xr.DataArray) -> dict[Hashable, int]:
    """Whole blocks of the file, about a million cells at a time, so that windows read little."""
    stored, chunks, room = array.encoding.get("preferred_chunks", {}), {}, 2**20
    for i, dim in enumerate(reversed(array.dims)):
        block = stored.get(dim, 1)
        wanted = 1024 if i == 0 and array.ndim > 1 else 1 if dim == "band" else room
        chunks[dim] = min(block * max(1, wanted // block), array.sizes[dim])
        room //= chunks[dim]
    return chunks


def _mark_axis(ds: xr.Dataset, name: Hashable, axis: str) -> None:
    if name not in ds.variables:
        listed = ", ".join(map(str, ds.variables))
        raise ValueError(f"there is no coordinate {name!r}; the file has {listed}")
    for variable in ds.variables.values():
        if variable.attrs.get("axis") == axis:
            del variable.attrs["axis"]
    ds.variables[name].attrs["axis"] = axis


def _relabelled(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    try:
        own = crs_of(ds)
    except ValueError:  # an unreadable grid mapping is one reason to pass a CRS
        own = None
    text = grid_mapping(ds).get("GeoTransform")
    ds = ds.drop_vars([name for name, v in ds.variables.items() if is_grid_mapping(v)])
    return with_crs(ds, declared_crs(own, crs), tuple(map(float, text.split())) if text else None)
