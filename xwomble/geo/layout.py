"""Where an xarray object's data lie: at scattered points, on a grid, or on a mesh."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from xwomble.geo.coordinate_names import cf_axis, says_degrees, usual_pair
from xwomble.geo.crs import WGS84, crs_of, grid_mapping, is_grid_mapping
from xwomble.geo.units import metres_per


@dataclass(frozen=True)
class Layout:
    """Coordinates `x` and `y`: on one dimension for points, on one each for a rectilinear grid,
    or both on the same two for a mesh, which is a rotated or curvilinear grid.
    """

    x: xr.DataArray
    y: xr.DataArray
    crs: pyproj.CRS | None
    transform: tuple[float, ...] | None

    @property
    def is_grid(self) -> bool:
        return len(self.dims) == 2

    @property
    def is_mesh(self) -> bool:
        return self.x.ndim == 2

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys((*self.y.dims, *self.x.dims)))

    @property
    def period(self) -> float | None:
        """The range of x after which places repeat, if they do."""
        return 360.0 if self.in_degrees else None

    def coordinates(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The x and y, which broadcast to `dims`. Longitudes run on over any seam in the data."""
        if self.is_grid and not self.is_mesh:
            return evened(self.x, self.period)[0][None], evened(self.y, None)[0][:, None]
        x, y = (c.transpose(*self.dims).to_numpy().astype(np.float64) for c in (self.x, self.y))
        if self.period and np.nanmax(x) - np.nanmin(x) > self.period / 2:
            ring = np.sort(x[np.isfinite(x)] % self.period)
            first = ring[np.diff(ring, prepend=ring[-1] - self.period).argmax()]
            moved = x - self.period * np.floor((x - first) / self.period + 1e-12)
            if np.nanmax(moved) - np.nanmin(moved) < np.nanmax(x) - np.nanmin(x) - self.period / 12:
                x = moved - self.period * (np.nanmax(moved) > self.period)
        return x, y

    @property
    def in_degrees(self) -> bool:
        if self.crs is not None:
            return bool(self.crs.is_geographic)
        return looks_geographic(self.x, self.y)

    def length_unit(self) -> tuple[str, float]:
        """The unit of planar distances, and how many of it one step of a coordinate makes."""
        if self.in_degrees:
            return "degree", 1.0
        stated = [str(c.attrs.get("units", "")) for c in (self.x, self.y)]
        factors = [metres_per(units) for units in stated]
        if None not in factors and factors[0] != factors[1]:
            raise ValueError(
                f"{self.x.name} is in {stated[0]} but {self.y.name} is in {stated[1]}; "
                "convert one of them"
            )
        if self.crs is None:
            return stated[0] or "unit", 1.0
        axis = self.crs.axis_info[0]
        if stated[0].lower() in ("rad", "radian", "radians"):
            raise ValueError(
                f"{self.x.name} and {self.y.name} are in radians but the CRS is in "
                f"{axis.unit_name}; multiply a geostationary satellite's scan angles by its "
                "perspective_point_height, and set their units to m"
            )
        if factors[0] is not None and abs(factors[0] / axis.unit_conversion_factor - 1) > 1e-4:
            raise ValueError(
                f"{self.x.name} and {self.y.name} say they are in {stated[0]} but the CRS is in "
                f"{axis.unit_name}; convert the coordinates, or correct their units attribute"
            )
        return "m", axis.unit_conversion_factor


def evened(
    coordinate: xr.DataArray, period: float | None
) -> tuple[NDArray[np.float64], float | None]:
    """A grid's axis as float64 without a jump at the seam, and its signed step if it is even."""
    labels = coordinate.to_numpy()
    values = labels.astype(np.float64)
    if period and not (np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0)):
        values = np.unwrap(values, period=period)
    gaps = np.diff(values)
    if not (values.size and np.isfinite(values).all() and ((gaps > 0).all() or (gaps < 0).all())):
        raise ValueError(
            f"the coordinate {coordinate.name} must be finite and strictly rise or fall; "
            f"try ds.sortby({coordinate.name!r}) and drop repeated values"
        )
    if values.size == 1:
        return values, None
    even, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    # Coordinates once stored as float32 wobble by their rounding, which is no real unevenness.
    single = labels.dtype.kind == "f" and (labels == labels.astype(np.float32)).all()
    rounding = float(np.spacing(np.abs(labels).max().astype(np.float32))) if single else 0.0
    if labels.dtype == np.float64:  # round numbers fit a float32 without ever having been one
        rounding = min(rounding, 0.01 * abs(step))
    regular = np.abs(values - even).max() <= max(2 * rounding, 1e-6 * abs(step))
    return (even, float(step)) if regular else (values, None)


def looks_geographic(x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether coordinates are named as lon/lat, and small enough to be degrees."""
    named = all(says_degrees(c.name, c.attrs) for c in (x, y))
    return named and not any(bool((abs(c) > 720).any()) for c in (x, y))


def layout_of(obj: xr.Dataset | xr.DataArray) -> Layout:
    """Find the horizontal coordinates, by CF attributes or else by their usual names."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    text = grid_mapping(obj).get("GeoTransform")
    transform = tuple(map(float, text.split())) if text else None
    pair = _pair({name: v for name, v in variables.items() if v.ndim == 1})
    planes = {name: v for name, v in variables.items() if v.ndim == 2}
    crs = crs_of(obj)
    rotated = transform is not None and (transform[2] or transform[4])
    if transform is not None and rotated and ("xc" in planes or not _pair(planes)):
        return Layout(*_rotated(obj, planes, transform), crs, transform)
    # Beside two-dimensional lon/lat, x and y count only if something says what they measure.
    if (curved := _pair(planes)) and set(planes[curved[0]].dims) == set(planes[curved[1]].dims):
        units = str(variables[pair[0]].attrs.get("units", "")) if pair else ""
        if rotated or not (pair and ((crs and crs.source_crs) or metres_per(units))):
            pair = curved
            if looks_geographic(obj[pair[0]], obj[pair[1]]) and crs and crs.source_crs:
                crs = crs.source_crs
    if pair is None:
        raise ValueError(
            f"no x and y coordinates among {[str(name) for name in variables]}; rename them with "
            "ds.rename(a='x', b='y'), or pass x= and y= to xw.read"
        )
    x, y = (obj[name].reset_coords(drop=True) for name in pair)
    for coordinate in (x, y):
        if not isinstance(coordinate.dtype, np.dtype) or coordinate.dtype.kind not in "fiu":
            raise ValueError(f"the coordinate {coordinate.name} must hold numbers")
    if crs is None and looks_geographic(x, y):
        if str(x.attrs.get("standard_name", x.name)) in ("grid_longitude", "rlon"):
            raise ValueError(
                f"{x.name} is about a rotated pole, but no grid mapping says where that is; keep "
                "the grid mapping with the variable, as xw.read does"
            )
        crs = WGS84
    return Layout(x, y, crs, transform)


def _rotated(
    obj: xr.Dataset | xr.DataArray,
    planes: dict[Hashable, xr.Variable],
    transform: tuple[float, ...],
) -> tuple[xr.DataArray, xr.DataArray]:
    """The cells of a rotated raster, under the names that rioxarray gives them."""
    if "xc" in planes and "yc" in planes:  # unlike the transform, these follow any slicing
        return obj["xc"].reset_coords(drop=True), obj["yc"].reset_coords(drop=True)
    across, down = usual_pair(obj.dims) or (None, None)
    if across is None:
        raise ValueError("the raster is rotated; name its dimensions x and y with ds.rename")
    row, column = (xr.DataArray(np.arange(obj.sizes[d]) + 0.5, dims=[d]) for d in (down, across))
    x, y = (row * t[2] + column * t[1] + t[0] for t in (transform[:3], transform[3:]))
    return x.rename("xc"), y.rename("yc")


def with_cell_coordinates(ds: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    """A raster that has no coordinates at all, with its rows and columns numbered."""
    arrays = [a for name, a in ds.data_vars.items() if a.ndim >= 2 and variable in (None, name)]
    if not arrays or any(
        _pair({n: v for n, v in ds.variables.items() if v.ndim == k}) for k in (1, 2)
    ):
        return ds
    across, down = usual_pair(arrays[0].dims) or arrays[0].dims[:-3:-1]
    text = grid_mapping(ds).get("GeoTransform")
    t = tuple(map(float, text.split())) if text else (-0.5, 1, 0, -0.5, 0, 1)
    if across in ds.variables or down in ds.variables or t[2] or t[4]:
        return ds
    if not text:
        warnings.warn(
            f"the raster has no coordinates, so distances are in cells: x counts along {across!r} "
            f"and y, taken as north, along {down!r}; for real units, add them with "
            f"ds.assign_coords",
            stacklevel=6,
        )
        ds = ds.drop_vars([name for name, v in ds.variables.items() if is_grid_mapping(v)])
    units = {} if text else {"units": "cell"}
    axes = (across, "X", t[0], t[1]), (down, "Y", t[3], t[5])
    return ds.assign_coords(
        {
            d: (d, edge + step * (np.arange(ds.sizes[d]) + 0.5), {"axis": a, **units})
            for d, a, edge, step in axes
        }
    )


def data_names(ds: xr.Dataset, layout: Layout) -> list[Hashable]:
    """The variables that lie on the layout, without coordinates, bounds or grid mappings."""
    bounds = {v.attrs.get("bounds") for v in ds.variables.values()}
    return [
        name
        for name, array in ds.data_vars.items()
        if set(layout.dims) <= set(array.dims)
        and name not in (layout.x.name, layout.y.name, *bounds)
        and not is_grid_mapping(array.variable)
    ]


def _pair(variables: dict[Hashable, xr.Variable]) -> tuple[Hashable, Hashable] | None:
    for axis_of in (lambda attrs: attrs.get("axis"), cf_axis):
        x, y = ([n for n, v in variables.items() if axis_of(v.attrs) == axis] for axis in "XY")
        if len(x) == len(y) == 1:
            marked = x[0], y[0]
            # Auxiliary lon/lat often ride along with plain x and y, which the CRS describes.
            usual = usual_pair(variables)
            auxiliary = axis_of is cf_axis and usual and not says_degrees(usual[0], {})
            return usual if auxiliary else marked
    return usual_pair(variables)
