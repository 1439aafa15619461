"""Masks: which cells of a target grid get a result."""

from typing import Any

import dask.array as da
import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from xwomble.geo.crs import same_crs
from xwomble.geo.grids import Grid
from xwomble.geo.layout import Layout, layout_of

Chunks = tuple[tuple[int, ...], ...]


def convex_hull(layout: Layout, grid: Grid) -> shapely.Geometry:
    """The points' hull; for points along one line, a strip a cell to each side."""
    hull = shapely.multipoints(np.column_stack([layout.x, layout.y])).convex_hull
    cell = max(abs(grid.x.step or 0), abs(grid.y.step or 0))
    return hull if hull.area > 1e-3 * cell * hull.length else hull.buffer(cell)


def footprint(layout: Layout, x: NDArray[Any], y: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether points lie among the data: in a raster's extent, or about the points' hull."""
    if layout.is_grid:
        grid = Grid.of(layout)
        return grid.x.locate(x)[1] & grid.y.locate(y)[1]
    hull = convex_hull(layout, Grid.default(layout, None))
    # A survey reaches about one spacing beyond its outermost points.
    area = hull.buffer(max(np.sqrt(hull.area / layout.x.size), hull.length / 200))
    shapely.prepare(area)
    return shapely.intersects_xy(area, x, y)


def valid_cells(mask: Any, grid: Grid, chunks: Chunks) -> da.Array:
    """A lazy boolean (y, x) array, True where the mask keeps a cell."""
    if mask is None:
        return da.ones(grid.shape, dtype=bool, chunks=chunks)
    if isinstance(mask, xr.DataArray):
        return _from_raster(mask, grid, chunks)
    y, x = (da.from_array(a.values, (c,)) for a, c in zip((grid.y, grid.x), chunks, strict=True))
    area = da.from_array(np.array(_polygon(mask, grid), dtype=object), chunks=(), name=False)
    meta = np.empty((0, 0), bool)
    return da.blockwise(_inside, "yx", area, "", y, "y", x, "x", dtype=bool, meta=meta)


def _from_raster(mask: xr.DataArray, grid: Grid, chunks: Chunks) -> da.Array:
    if mask.dtype != bool or mask.ndim != 2:
        raise ValueError(
            f"a mask must be a two-dimensional boolean DataArray, True where results are wanted, "
            f"not {mask.dtype} on {mask.dims}; make one with a comparison such as depth > 0"
        )
    if not any(dim in mask.coords for dim in mask.dims) and mask.sizes == dict(
        zip(grid.dims, grid.shape, strict=True)
    ):
        return da.asarray(mask.transpose(*grid.dims).data).rechunk(chunks)
    source = Grid.of(layout_of(mask))
    if source.crs and grid.crs and not same_crs(source.crs, grid.crs):
        raise ValueError(
            f"the mask is in {source.crs.name} but the grid is in {grid.crs.name}; move it with "
            "mask.astype('uint8').rio.reproject_match(grid) == 1"
        )
    rows, in_y = source.y.locate(grid.y.values)
    columns, in_x = source.x.locate(grid.x.values)
    if not (in_y.any() and in_x.any()):
        raise ValueError("the mask does not overlap the grid; check its coordinates and CRS")
    cells = mask.transpose(*source.dims).data
    y, x = da.from_array(rows, (chunks[0],)), da.from_array(columns, (chunks[1],))
    if isinstance(cells, da.Array):
        valid = cells[rows][:, columns].rechunk(chunks)
    else:
        whole = da.from_array(cells, chunks=-1)
        meta = np.empty((0, 0), bool)
        valid = da.blockwise(
            _take, "yx", whole, "ij", y, "y", x, "x", concatenate=True, dtype=bool, meta=meta
        )
    if in_y.all() and in_x.all():
        return valid
    return valid & da.from_array(in_y, (chunks[0],))[:, None] & da.from_array(in_x, (chunks[1],))


def _take(cells: NDArray[np.bool_], rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[np.bool_]:
    return cells[np.ix_(rows, columns)]


def _polygon(mask: Any, grid: Grid) -> shapely.Geometry:
    if isinstance(mask, gpd.GeoDataFrame | gpd.GeoSeries):
        shapes = mask.geometry.to_crs(grid.crs) if mask.crs and grid.crs else mask.geometry
        mask = shapes.make_valid().union_all()
    if not isinstance(mask, shapely.Geometry) or mask.area == 0:
        kind = mask.geom_type if isinstance(mask, shapely.Geometry) else type(mask).__name__
        raise ValueError(
            f'mask must be "auto", None, a boolean DataArray or a polygon, not this {kind}'
        )
    if not shapely.box(*grid.bounds).intersects(mask.envelope):
        raise ValueError("the mask does not overlap the grid; check its coordinates and CRS")
    return mask


def _inside(area: NDArray[Any], y: NDArray[Any], x: NDArray[Any]) -> NDArray[np.bool_]:
    # Clipping makes this task's own copy: a prepared geometry is not safe to share among threads.
    margin = max(np.ptp(x), np.ptp(y)) / 16 or 1.0
    box = x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin
    part = shapely.clip_by_rect(np.asarray(area).item(), *box)
    shapely.prepare(part)
    return shapely.intersects_xy(part, x, y[:, None])
