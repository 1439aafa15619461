"""Where an xarray object's data lie: at scattered points, or on a grid."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from xwomble.geo.crs import crs_of, grid_mapping, is_grid_mapping
from xwomble.geo.names import cf_axis, says_degrees, usual_pair
from xwomble.geo.units import metres_per


@dataclass(frozen=True)
class Layout:
    """One-dimensional coordinates `x` and `y`, which share their dimension for points."""

    x: xr.DataArray
    y: xr.DataArray
    crs: pyproj.CRS | None
    transform: tuple[float, ...] | None

    @property
    def is_grid(self) -> bool:
        return self.x.dims != self.y.dims

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (*self.y.dims, *self.x.dims) if self.is_grid else self.x.dims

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
        if factors[0] is not None and abs(factors[0] / axis.unit_conversion_factor - 1) > 1e-4:
            raise ValueError(
                f"{self.x.name} and {self.y.name} say they are in {stated[0]} but the CRS is in "
                f"{axis.unit_name}; convert the coordinates, or correct their units attribute"
            )
        return "m", axis.unit_conversion_factor


def looks_geographic(x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether coordinates are named as lon/lat, and small enough to be degrees."""
    named = all(says_degrees(c.name, c.attrs) for c in (x, y))
    return named and not any(bool((abs(c) > 720).any()) for c in (x, y))


def layout_of(obj: xr.Dataset | xr.DataArray) -> Layout:
    """Find the horizontal coordinates, by CF attributes or else by their usual names."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    text = grid_mapping(obj).get("GeoTransform")
    transform = tuple(map(float, text.split())) if text else None
    if transform is not None and (transform[2] or transform[4]):
        raise ValueError(
            "the raster is rotated, which is not supported; make it north-up with "
            "ds.rio.reproject(ds.rio.crs)"
        )
    pair = _pair({name: v for name, v in variables.items() if v.ndim == 1})
    curved = _pair({name: v for name, v in variables.items() if v.ndim == 2})
    crs = crs_of(obj)
    # Beside two-dimensional lon/lat, bare x and y are only row and column numbers.
    if curved and not (pair and (crs or "units" in variables[pair[0]].attrs)):
        raise ValueError(
            f"{curved[0]} and {curved[1]} are two-dimensional, and curvilinear grids are not "
            "supported; pass the cells as points with xw.from_dataframe"
        )
    if pair is None:
        raise ValueError(
            f"no x and y coordinates among {[str(name) for name in variables]}; rename them with "
            "ds.rename(a='x', b='y'), or pass x= and y= to xw.read"
        )
    x, y = (obj[name].reset_coords(drop=True) for name in pair)
    for coordinate in (x, y):
        if not isinstance(coordinate.dtype, np.dtype) or coordinate.dtype.kind not in "fiu":
            raise ValueError(f"the coordinate {coordinate.name} must hold numbers")
    return Layout(x, y, crs, transform)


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
