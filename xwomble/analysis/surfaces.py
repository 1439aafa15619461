"""Posterior draws and moments of derivatives, on grids and at points."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xwomble.analysis import tiles
from xwomble.analysis.arguments import check_choice
from xwomble.analysis.posterior import Posterior
from xwomble.analysis.request import Request
from xwomble.analysis.targets import target_grid
from xwomble.geo.crs import with_crs
from xwomble.geo.grids import Grid
from xwomble.geo.masks import valid_cells
from xwomble.geo.points import point_coords, target_points
from xwomble.gp.compiled import Array
from xwomble.gp.field import Field
from xwomble.gp.metric import Metric, Places
from xwomble.gp.moments import Moments
from xwomble.gp.quantities import derivatives_needed, derive, linear_map

SCALES = ("link", "response")  # the same under the identity link


def surfaces(
    post: xr.Dataset,
    grid: xr.Dataset | xr.DataArray | None = None,
    *,
    resolution: Any = None,
    quantities: Sequence[str] | None = None,
    direction: Sequence[float] | None = None,
    scale: str = "link",
    mask: Any = "auto",
    chunks: Any = "auto",
    dtype: Any = "float32",
) -> xr.DataArray:
    """Posterior draws of the surface, its gradient and its curvature on a grid.

    Parameters
    ----------
    grid : xarray object, optional
        Anything with x and y coordinates in the fit's CRS; the result keeps its dimension names
        and order of rows. The default is the raster's own grid, or for points 200 cells along
        the longer side.
    resolution : float or (float, float), optional
        The default grid's cell size, in the coordinates' units.
    quantities : sequence of str, optional
        From ``value``, ``dx``, ``dy``, ``dxx``, ``dxy``, ``dyy``, ``gradient_magnitude``,
        ``aspect``, ``eigenvalue_min``, ``eigenvalue_max``, ``principal_direction``,
        ``hessian_determinant``, ``divergence``, ``laplacian``, ``directional_gradient`` and
        ``directional_curvature``. The default is all that the kernel supports.
    direction : (ux, uy), optional
        For the directional quantities. It is scaled to unit length.
    scale : {"link", "response"}
        The two are the same for Gaussian data.
    mask : "auto", None, boolean DataArray or polygon
        Cells outside the polygon, or where the array is False, are NaN. ``"auto"`` blanks a
        raster's nodata cells, or the default grid outside the points' convex hull, and leaves a
        given grid alone. None fills gaps.
    chunks : "auto" or dict
        Sizes by dimension name. By default, all the draws of a tile take about 128 MB.
    dtype : {"float32", "float64"}

    Returns
    -------
    xarray.DataArray
        Lazy, on ``(draw, quantity, y, x)``, with the CRS and a ``units`` coordinate.
    """
    posterior = Posterior.of(post)
    request = Request.of(posterior.family, quantities, direction)
    check_choice("scale", scale, SCALES)
    dtype = np.dtype(dtype)
    check_choice("dtype", dtype.name, ("float32", "float64"))
    target, mask = target_grid(posterior, grid, resolution, mask)
    field = posterior.field()

    count, names = len(field.parameters), len(request.names)
    sizes = {"draw": count, "quantity": names, **dict(zip(target.dims, target.shape, strict=True))}
    chosen = tiles.parse_chunks(chunks, sizes)
    plane = _tiling(target, chosen, tiles.tile_side(count * names * dtype.itemsize))
    cost = plane[0][0] * plane[1][0] * (300 + field.data.values.size / 2)
    blocks = chosen.get("draw") or tiles.split(count, tiles.draws_per_task(count, cost))
    work = _GridDraws(field, request, target.x.values, target.y.values, dtype)
    layout = (blocks, chosen.get("quantity", (names,)), *plane)
    data = tiles.lazy("surfaces", work, layout, dtype, valid_cells(mask, target, plane))
    return _on_grid(data, "draw", posterior.draw_coords(), posterior, request, target)


def moments(
    post: xr.Dataset,
    grid: xr.Dataset | xr.DataArray | None = None,
    *,
    resolution: Any = None,
    quantities: Sequence[str] | None = None,
    direction: Sequence[float] | None = None,
    mask: Any = "auto",
    chunks: Any = "auto",
) -> xr.DataArray:
    """Posterior mean and sd of the linear quantities on a grid, without sampling the field.

    They are exact when the kernel's parameters are fixed. Otherwise the parameter draws are
    gathered into up to 16 groups, and the groups' exact moments are mixed.

    Parameters
    ----------
    grid, resolution, direction, mask, chunks
        As for `surfaces`.
    quantities : sequence of str, optional
        From ``value``, the five derivatives, ``divergence``, ``laplacian`` and the directional
        quantities. The default is all that the kernel supports.

    Returns
    -------
    xarray.DataArray
        Lazy, float64, on ``(statistic, quantity, y, x)``; the statistics are ``mean`` and ``sd``.
    """
    posterior = Posterior.of(post)
    request = Request.of(posterior.family, quantities, direction, linear=True)
    return _moments(posterior, request, grid, resolution, mask, chunks, sd=True)


def mean_surface(post: xr.Dataset, grid: Any, resolution: Any, mask: Any) -> xr.DataArray:
    """The posterior mean of the value, lazy on (y, x), without the cost of its sd."""
    request = Request(("value",), None)
    return _moments(Posterior.of(post), request, grid, resolution, mask, "auto", sd=False)[0, 0]


def _moments(
    posterior: Posterior,
    request: Request,
    grid: Any,
    resolution: Any,
    mask: Any,
    chunks: Any,
    sd: bool,
) -> xr.DataArray:
    target, mask = target_grid(posterior, grid, resolution, mask)
    field = posterior.field()

    names = len(request.names)
    sizes = {"statistic": 2, "quantity": names, **dict(zip(target.dims, target.shape, strict=True))}
    chosen = tiles.parse_chunks(chunks, sizes)
    plane = _tiling(target, chosen, 128 if field.data.values.size < 100 else 64)
    axes = target.x.values, target.y.values
    work = _GridMoments(Moments(field, posterior.beta_prior), field.metric, request, *axes, sd)
    layout = ((2,), (names,), *plane)
    data = tiles.lazy("moments", work, layout, np.float64, valid_cells(mask, target, plane))
    data = data.rechunk({0: chosen.get("statistic", 2), 1: chosen.get("quantity", names)})
    return _on_grid(data, "statistic", {"statistic": ["mean", "sd"]}, posterior, request, target)


def at(
    post: xr.Dataset,
    points: Any,
    *,
    quantities: Sequence[str] | None = None,
    direction: Sequence[float] | None = None,
    scale: str = "link",
) -> xr.DataArray:
    """Posterior draws at points: the same surfaces that `surfaces` gives on a grid.

    Parameters
    ----------
    points : GeoPandas object, shapely points, Dataset of points, or array (n, 2)
        Those with a CRS are moved into the fit's; others are taken to be in it.
    quantities, direction, scale
        As for `surfaces`.

    Returns
    -------
    xarray.DataArray
        Computed, float64, on ``(draw, quantity, point)``, with coordinates ``x`` and ``y``.
    """
    posterior = Posterior.of(post)
    request = Request.of(posterior.family, quantities, direction)
    check_choice("scale", scale, SCALES)
    crs = posterior.layout.crs
    x, y, labels = target_points(points, crs)
    field = posterior.field()

    count, n = len(field.parameters), field.data.values.size
    cost = 2e5 + n**3 / 90 + 2 * x.size * (n + 500)
    layout = (
        tiles.split(count, tiles.draws_per_task(count, cost)),
        (len(request.names),),
        (x.size,),
    )
    work = _PointDraws(field, request, posterior.metric.places(x, y))
    coords = {**posterior.draw_coords(), **request.coords(posterior), **point_coords(x, y, crs)}
    if labels is not None and not isinstance(labels, pd.MultiIndex):
        coords["point"] = labels.to_numpy()
    out = xr.DataArray(
        tiles.lazy("at", work, layout, np.float64).compute(),
        coords,
        ("draw", "quantity", "point"),
        post.attrs["variable"],
        request.attrs(posterior),
    )
    return with_crs(out, crs)


def _tiling(target: Grid, chosen: dict[Hashable, tuple[int, ...]], side: int) -> tiles.Chunks:
    return tuple(
        chosen.get(dim) or tiles.split_evenly(size, side)
        for dim, size in zip(target.dims, target.shape, strict=True)
    )


def _on_grid(
    data: da.Array,
    first: str,
    coords: dict[str, Any],
    posterior: Posterior,
    request: Request,
    target: Grid,
) -> xr.DataArray:
    out = xr.DataArray(
        data,
        {**coords, **request.coords(posterior), **target.template().coords.variables},
        (first, "quantity", *target.dims),
        posterior.ds.attrs["variable"],
        request.attrs(posterior),
    )
    return with_crs(out, target.crs, target.transform)


@dataclass(frozen=True)
class _GridDraws:
    field: Field
    request: Request
    x: Array
    y: Array
    dtype: np.dtype[Any]

    def __call__(
        self, draws: slice, which: slice, rows: slice, columns: slice, valid: Array
    ) -> Array:
        names, x, y = self.request.names[which], self.x[columns], self.y[rows]
        count, single = derivatives_needed(names), self.dtype == np.float32
        indices = range(draws.start, draws.stop)
        out = np.empty((len(indices), len(names), *valid.shape), self.dtype)
        for down, across in tiles.patches(valid.shape):
            keep = np.array(valid[down, across], order="C")
            if keep.any():
                each = self.field.on_grid(indices, x[across], y[down], keep, count, single)
                for block, derivatives in zip(out, each, strict=True):
                    derive(derivatives, names, self.request.direction, block[:, down, across])
        if not valid.all():
            np.copyto(out, np.nan, where=~valid)
        return out


@dataclass(frozen=True)
class _GridMoments:
    moments: Moments
    metric: Metric
    request: Request
    x: Array
    y: Array
    sd: bool

    def __call__(self, _: slice, __: slice, rows: slice, columns: slice, valid: Array) -> Array:
        out = np.full((2, len(self.request.names), *valid.shape), np.nan)
        row, column = np.nonzero(valid)
        if row.size:
            targets = self.metric.places(self.x[columns][column], self.y[rows][row])
            combinations = linear_map(self.request.names, self.request.direction)
            out[:, :, row, column] = self.moments.at(targets, combinations, self.sd)
        return out


@dataclass(frozen=True)
class _PointDraws:
    field: Field
    request: Request
    places: Places

    def __call__(self, draws: slice, *_: slice) -> Array:
        names, indices = self.request.names, range(draws.start, draws.stop)
        out = np.empty((len(indices), len(names), self.places.x.size))
        each = self.field.at(indices, self.places, derivatives_needed(names))
        for block, derivatives in zip(out, each, strict=True):
            derive(derivatives, names, self.request.direction, block)
        return out
