"""The grid and the mask that a posterior is evaluated on."""

from dataclasses import replace
from typing import Any

import xarray as xr

from xwomble.analysis.posterior import Posterior
from xwomble.geo.crs import same_crs
from xwomble.geo.grids import Grid
from xwomble.geo.layout import layout_of
from xwomble.geo.masks import convex_hull
from xwomble.geo.units import metres_per


def target_grid(posterior: Posterior, grid: Any, resolution: Any, mask: Any) -> tuple[Grid, Any]:
    """The grid, and the mask with ``"auto"`` resolved."""
    automatic = isinstance(mask, str) and mask == "auto"
    if grid is not None:
        if resolution is not None:
            raise ValueError("give either a grid or a resolution, not both")
        return _given(posterior, grid), None if automatic else mask
    target = Grid.default(posterior.layout, resolution)
    if automatic and posterior.layout.is_grid:
        observed = posterior.ds["observed"].compute().notnull()
        mask = None if observed.all() else observed
    elif automatic:
        mask = convex_hull(posterior.layout, target)
    return target, mask


def _given(posterior: Posterior, grid: Any) -> Grid:
    if not isinstance(grid, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"grid must be an xarray object with x and y coordinates, not {type(grid).__name__}; "
            "make one with xw.grid(bounds, resolution), or pass resolution="
        )
    layout, fitted = layout_of(grid), posterior.layout
    differs = layout.crs and fitted.crs and not same_crs(layout.crs, fitted.crs)
    if differs or (layout.in_degrees and not fitted.in_degrees):
        names = [one.crs.name if one.crs else "no CRS" for one in (layout, fitted)]
        raise ValueError(
            f"the grid ({'lon/lat' if layout.in_degrees else names[0]}) and the fit ({names[1]}) "
            "have different coordinate systems; make the grid in the fit's, with xw.grid"
        )
    layout = replace(layout, crs=layout.crs or fitted.crs)
    (unit, scale), own = layout.length_unit(), posterior.ds.attrs["length_unit"]
    metres, own_metres = metres_per(unit), metres_per(own)
    if (
        metres
        and own_metres
        and abs(metres * scale / (own_metres * posterior.metric.scale) - 1) > 1e-4
    ):
        raise ValueError(
            f"the grid's coordinates are not in the same unit as the data's ({own}); convert them"
        )
    return Grid.of(layout)
