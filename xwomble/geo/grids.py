"""Rectilinear target grids."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from xwomble.geo.crs import axis_attrs, parse_crs, with_crs
from xwomble.geo.layout import Layout

MAX_SIDE = 1_000_000
MAX_CELLS = 10**10
_DEFAULT_SIDE = 200

Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class Axis:
    """Cell centres: as `labels` in the user's own type, and as float64 `values`.

    `step` is signed. It is None for uneven cells, and for a lone cell of unknown size.
    """

    dim: Hashable
    name: Hashable
    labels: NDArray[Any]
    values: NDArray[np.float64]
    step: float | None
    units: str | None = None

    @classmethod
    def of(cls, coordinate: xr.DataArray, lone_step: float | None) -> "Axis":
        labels = coordinate.to_numpy()
        values = labels.astype(np.float64)
        gaps = np.diff(values)
        if not (
            values.size and np.isfinite(values).all() and ((gaps > 0).all() or (gaps < 0).all())
        ):
            raise ValueError(
                f"the coordinate {coordinate.name} must be finite and strictly rise or fall; "
                f"try ds.sortby({coordinate.name!r}) and drop repeated values"
            )
        step = lone_step
        if values.size > 1:
            even, step = np.linspace(values[0], values[-1], values.size, retstep=True)
            # Coordinates stored as float32 wobble by their rounding, which is no real unevenness.
            rounding = np.spacing(np.abs(labels).max()) if labels.dtype.kind == "f" else 0
            regular = np.abs(values - even).max() <= max(2 * rounding, 1e-6 * abs(step))
            values, step = (even, float(step)) if regular else (values, None)
        units = coordinate.attrs.get("units")
        return cls(coordinate.dims[0], coordinate.name, labels, values, step, units)

    def edges(self) -> NDArray[np.float64]:
        """The n + 1 cell edges, in the axis's own order."""
        v = self.values
        if v.size == 1:
            return v + np.array([-0.5, 0.5]) * (self.step or 0.0)
        return np.concatenate(
            [[1.5 * v[0] - v[1] / 2], (v[:-1] + v[1:]) / 2, [1.5 * v[-1] - v[-2] / 2]]
        )

    def locate(self, values: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The index of the cell nearest each value, and whether the value lies within it."""
        edges = self.edges()
        inside = (values >= edges.min()) & (values <= edges.max())
        return np.clip(np.digitize(values, edges) - 1, 0, self.values.size - 1), inside


@dataclass(frozen=True)
class Grid:
    """Two axes and a CRS."""

    x: Axis
    y: Axis
    crs: pyproj.CRS | None

    @classmethod
    def of(cls, layout: Layout) -> "Grid":
        if not layout.is_grid:
            raise ValueError(
                f"{layout.x.name} and {layout.y.name} share one dimension, so these are points, "
                "not a grid; use post.womble.at(points), or make a grid with xw.grid"
            )
        steps = (None, None) if layout.transform is None else layout.transform[1::4]
        return cls(Axis.of(layout.x, steps[0]), Axis.of(layout.y, steps[1]), layout.crs)

    @classmethod
    def covering(cls, bounds: Sequence[float], resolution: Any, crs: pyproj.CRS | None) -> "Grid":
        """North-up cells from the north-west corner of `bounds`, enough to cover them."""
        west, south, east, north = _checked_bounds(bounds)
        dx, dy = checked_resolution(resolution)
        nx, ny = (east - west) / dx, (north - south) / dy
        if max(nx, ny) > MAX_SIDE or nx * ny > MAX_CELLS:
            raise ValueError(
                f"a resolution of {resolution} makes {nx:,.0f} x {ny:,.0f} cells, beyond the "
                f"limits of {MAX_SIDE:,} a side and {MAX_CELLS:,} in all; it is in the "
                "coordinates' units"
            )
        x = west + dx * (np.arange(max(1, math.ceil(nx - 1e-6))) + 0.5)
        y = north - dy * (np.arange(max(1, math.ceil(ny - 1e-6))) + 0.5)
        return cls(Axis("x", "x", x, x, dx), Axis("y", "y", y, y, -dy), crs)

    @classmethod
    def default(cls, layout: Layout, resolution: Any) -> "Grid":
        """A raster's own grid or its extent, or a grid centred over scattered points."""
        if layout.is_grid:
            own = cls.of(layout)
            return own if resolution is None else cls.covering(own.bounds, resolution, own.crs)
        low = np.array([layout.x.min(), layout.y.min()], dtype=float)
        high = np.array([layout.x.max(), layout.y.max()], dtype=float)
        if resolution is None:
            resolution = (high - low).max() / _DEFAULT_SIDE
        cell = np.array(checked_resolution(resolution))
        half = np.maximum(np.ceil((high - low) / cell - 1e-6), 1) * cell / 2
        centre = (low + high) / 2
        return cls.covering([*(centre - half), *(centre + half)], resolution, layout.crs)

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.values.size, self.x.values.size

    @property
    def dims(self) -> tuple[Hashable, Hashable]:
        return self.y.dim, self.x.dim

    @property
    def bounds(self) -> Bounds:
        x, y = self.x.edges(), self.y.edges()
        return x.min(), y.min(), x.max(), y.max()

    @property
    def transform(self) -> tuple[float, ...] | None:
        """GDAL's geotransform, where the cells are even."""
        if self.x.step is None or self.y.step is None:
            return None
        west, top = self.x.values[0] - self.x.step / 2, self.y.values[0] - self.y.step / 2
        return west, self.x.step, 0.0, top, 0.0, self.y.step

    def template(self) -> xr.Dataset:
        """A Dataset of nothing but the grid's coordinates and CRS."""
        coords = {}
        for axis, letter in ((self.y, "Y"), (self.x, "X")):
            attrs = {"units": axis.units} if axis.units else {}
            coords[axis.name] = (axis.dim, axis.labels, {**attrs, **axis_attrs(self.crs, letter)})
        return with_crs(xr.Dataset(coords=coords), self.crs, self.transform)


def grid(bounds: Sequence[float], resolution: Any, *, crs: Any = None) -> xr.Dataset:
    """Make an empty north-up grid, to pass to ``surfaces`` or ``moments``.

    Parameters
    ----------
    bounds : (west, south, east, north)
        The outer edges, in the coordinates' units. If the cells do not fit exactly, the grid
        runs over to the east and south.
    resolution : float or (float, float)
        The size of a cell, or its width and height, in the coordinates' units.
    crs : optional
        An EPSG code, or anything else that pyproj reads.

    Returns
    -------
    xarray.Dataset
        Cell centres ``x`` (rising) and ``y`` (falling), and no variables.
    """
    return Grid.covering(bounds, resolution, parse_crs(crs)).template()


def _checked_bounds(bounds: Sequence[float]) -> Bounds:
    b = np.asarray(bounds, dtype=float)
    if b.shape != (4,) or not np.isfinite(b).all() or b[0] >= b[2] or b[1] >= b[3]:
        raise ValueError(
            f"bounds must be (west, south, east, north) with west < east and south < north, "
            f"not {b.tolist()}"
        )
    return b[0], b[1], b[2], b[3]


def checked_resolution(resolution: Any) -> tuple[float, float]:
    r = np.asarray(resolution, dtype=float).ravel()
    if r.size not in (1, 2) or not (np.isfinite(r) & (r > 0)).all():
        raise ValueError(f"resolution must be a positive number or two, not {resolution!r}")
    return float(r[0]), float(r[-1])
