"""Posterior draws and moments of derivatives, on grids and at points."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xwomble.analysis.common import tiles
from xwomble.analysis.common.arguments import check_choice
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.posterior.fields import Slice, slices_of, stacked
from xwomble.analysis.posterior.response_scale import Scale
from xwomble.analysis.surfaces.request import Request
from xwomble.analysis.surfaces.target_grid import Target, masks, target_grid
from xwomble.analysis.surfaces.tasks import GridDraws, GridMoments, PointDraws
from xwomble.geo.crs import with_crs
from xwomble.geo.points import point_coords, target_points
from xwomble.gp.process.metric import unwrapped
from xwomble.gp.solvers.exact.field import ExactField
from xwomble.gp.solvers.exact.moments import Moments
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.moments import LocalMoments

_WINDOW = 2048  # raster cells a side that one tile may span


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
        Anything with x and y coordinates, in any CRS; the result keeps its dimension names, order
        of rows and CRS, while ``dx`` and ``dy`` follow the fit's axes. The default is the raster's
        own grid, or for points 200 cells along the longer side.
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
        ``"response"`` takes each draw through the inverse link, to a rate or a probability, and
        its derivatives by the chain rule. Covariates count as zero inside the inverse link. The
        two scales are the same for Gaussian data.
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
        Lazy, on ``(draw, quantity, y, x)``, with the CRS and a ``units`` coordinate. Any slices
        come before ``y``.
    """
    posterior = Posterior.of(post)
    request = Request.of(posterior.family, quantities, direction, scale=Scale.of(posterior, scale))
    dtype = np.dtype(dtype)
    check_choice("dtype", dtype.name, ("float32", "float64"))
    target, mask = target_grid(posterior, grid, resolution, mask)
    each = slices_of(posterior)

    count, names = posterior.ds.sizes["draw"], len(request.names)
    chosen = chosen_chunks(chunks, {"draw": count, "quantity": names}, posterior, target)
    side = min(tiles.tile_side(count * names * dtype.itemsize), 512)
    plane = tiling(target, chosen, side, each[0], False)
    blocks = chosen.get("draw") or each[0].draw_blocks(plane[0][0] * plane[1][0])
    work = GridDraws(request, target, dtype)
    layout = (blocks, chosen.get("quantity", (names,)), *plane)
    data = tiled("surfaces", lambda _: work, layout, dtype, posterior, each, target, mask)
    coords = {**posterior.draw_coords(), **request.coords(posterior)}
    attrs = request.attrs(posterior, sites=target.into is None)
    return on_grid(data, "draw", coords, attrs, posterior, target, chosen)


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

    They are exact when the kernel's parameters are fixed. Otherwise the exact solver gathers the
    parameter draws into up to 16 groups and mixes their moments, and the local one takes their
    centre. They are on the link's scale.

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
    return moments_of(posterior, request, grid, resolution, mask, chunks, sd=True)


def mean_surface(post: xr.Dataset, grid: Any, resolution: Any, mask: Any) -> xr.DataArray:
    """The posterior mean of the value, lazy on any slices, y and x, without the cost of its sd."""
    request = Request(("value",), None)
    return moments_of(Posterior.of(post), request, grid, resolution, mask, "auto", sd=False)[0, 0]


def moments_of(
    posterior: Posterior,
    request: Request,
    grid: Any,
    resolution: Any,
    mask: Any,
    chunks: Any,
    sd: bool,
) -> xr.DataArray:
    """`moments` of a checked request; without `sd`, which costs the most, that is zero."""
    target, mask = target_grid(posterior, grid, resolution, mask)
    each = slices_of(posterior)

    names = len(request.names)
    chosen = chosen_chunks(chunks, {"statistic": 2, "quantity": names}, posterior, target)
    plane = tiling(target, chosen, tiles.tile_side(64 * names), each[0], True)

    def work(one: Slice) -> GridMoments:
        if isinstance(one.field, LocalField):
            return GridMoments(LocalMoments(one.field), request, target, sd)
        assert isinstance(one.field, ExactField)
        return GridMoments(Moments(one.field, posterior.beta_prior), request, target, sd)

    data = tiled(
        "moments", work, ((2,), (names,), *plane), np.float64, posterior, each, target, mask
    )
    coords = {"statistic": ["mean", "sd"], **request.coords(posterior)}
    attrs = request.attrs(posterior, sites=target.into is None)
    return on_grid(data, "statistic", coords, attrs, posterior, target, chosen)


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
    request = Request.of(posterior.family, quantities, direction, scale=Scale.of(posterior, scale))
    crs = posterior.layout.crs
    x, y, labels = target_points(points, crs)
    if posterior.layout.in_degrees and np.abs(y).max() > 90:
        raise ValueError(
            f"y reaches {np.abs(y).max():g}, but the fit is in lon/lat; give the points their "
            f"CRS, and x before y"
        )
    own = unwrapped(x, posterior.metric.origin[0], posterior.layout.period)
    each = slices_of(posterior)
    groups = each[0].field.groups(own, y)
    order = np.concatenate(groups)
    work = PointDraws(request, own[order], y[order])
    layout = each[0].draw_blocks(x.size), (len(request.names),), tuple(map(len, groups))
    arrays = [
        (one.index, one.lazy("at", work, layout, np.float64, ((own[g], y[g]) for g in groups)))
        for one in each
    ]
    coords = {**posterior.draw_coords(), **request.coords(posterior), **point_coords(x, y, crs)}
    if labels is not None and not isinstance(labels, pd.MultiIndex):
        coords["point"] = labels.to_numpy()
    out = xr.DataArray(
        np.take(stacked(posterior, arrays).compute(), np.argsort(order), axis=-1),
        {**coords, **posterior.slice_coords()},
        ("draw", "quantity", *posterior.slices, "point"),
        post.attrs["variable"],
        request.attrs(posterior),
    )
    return with_crs(out, crs)


Chosen = dict[Hashable, tuple[int, ...]]


def chosen_chunks(
    chunks: Any, leading: dict[Hashable, int], posterior: Posterior, target: Target
) -> Chosen:
    if clash := set(target.grid.dims) & {*leading, *posterior.slices}:
        raise ValueError(
            f"the result has its own {clash.pop()!r}; rename that dimension of the grid"
        )
    plane = dict(zip(target.grid.dims, target.grid.shape, strict=True))
    return tiles.parse_chunks(chunks, {**leading, **posterior.slices, **plane})


def tiling(target: Target, chosen: Chosen, side: int, one: Slice, solves: bool) -> tiles.Chunks:
    """Tiles of up to that `side`; smaller where each cell is costly, as it is with `solves`."""
    shape, field = target.grid.shape, one.field
    if one.raster is not None:
        step = slice(None, None, max(1, max(shape) // 64))
        x, y = target.outline(step, step)
        spanned = max(
            np.ptp(one.raster.x.nearest(x.ravel())), np.ptp(one.raster.y.nearest(y.ravel()))
        )
        side = min(side, max(1, int(_WINDOW * max(shape) / (spanned + 1))))
    if isinstance(field, LocalField) and not (
        target.is_separable and field.is_quick(*target.cells(slice(None), slice(None)))
    ):
        side = min(side, 64 if max(shape) <= 256 else 128 if max(shape) <= 4096 else 256)
    elif solves and isinstance(field, ExactField):
        side = 128 if field.data.values.size < 100 else 64
    return tuple(
        chosen.get(dim) or tiles.split_evenly(size, side)
        for dim, size in zip(target.grid.dims, shape, strict=True)
    )


def tiled(
    name: str,
    work: Callable[[Slice], Callable[..., Any]],
    chunks: tiles.Chunks,
    dtype: Any,
    posterior: Posterior,
    each: list[Slice],
    target: Target,
    mask: Any,
) -> da.Array:
    valid, windows = (
        masks(posterior, mask, target, chunks[-2:]),
        [tiles.slices(sizes) for sizes in chunks[-2:]],
    )
    arrays = []
    for one in each:
        outlines = itertools.starmap(target.outline, itertools.product(*windows))
        arrays.append(
            (one.index, one.lazy(name, work(one), chunks, dtype, outlines, valid[one.index]))
        )
    return stacked(posterior, arrays)


def on_grid(
    data: da.Array,
    first: str,
    coords: dict[str, Any],
    attrs: dict[str, Any],
    posterior: Posterior,
    target: Target,
    chosen: Chosen,
) -> xr.DataArray:
    grid = target.grid
    dims = (first, "quantity", *posterior.slices, *grid.dims)
    out = xr.DataArray(
        data.rechunk(
            tuple(chosen.get(dim, own) for dim, own in zip(dims, data.chunks, strict=True))
        ),
        {**coords, **posterior.slice_coords(), **grid.template().coords.variables},
        dims,
        posterior.ds.attrs["variable"],
        attrs,
    )
    return with_crs(out, grid.crs, grid.transform)
