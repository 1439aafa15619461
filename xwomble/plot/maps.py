"""Maps of quantities, with significant cells and observations marked."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from xwomble.analysis.common.arguments import one_slice
from xwomble.analysis.summaries.pointwise import summary
from xwomble.geo.grids import Grid, Mesh, grid_of
from xwomble.geo.layout import Layout, layout_of
from xwomble.gp.measures.gradient_ratios import COMPARISONS, WITHOUT_MOMENTS
from xwomble.gp.measures.quantities import QUANTITIES
from xwomble.gp.numerics.jit import Array
from xwomble.io.labels import UNITLESS
from xwomble.plot.figures import panels, plain

MAX_SIDE = 600  # cells drawn along an axis; a panel has no more pixels than this
_INK = "#202020"
_VEIL = "#c8c8c8b0"
_MOST_OUTLINE = 4000  # edges of cells; more would bury the colours, so the rest is veiled instead
_LEAST_WIDTH = 0.015  # of the map; narrower regions would be all outline, so likewise
_HATCHES = {1: "////", -1: "\\\\\\\\"}
_SPREADS = ("sd", "prob_positive", "prob_exceeds")


def draw_maps(
    array: xr.DataArray,
    quantities: Sequence[str] | None,
    statistic: str | None,
    observations: xr.Dataset | xr.DataArray | bool,
    shown: bool,
) -> Figure:
    array, statistic = _prepared(array, quantities, statistic)
    layout = layout_of(array)
    sites = _sites(array, observations) if layout.is_grid else None
    width, height = (float(np.nanmax(c) - np.nanmin(c)) or 1 for c in layout.coordinates())
    shape = np.clip(height * map_aspect(layout.y, layout.in_degrees) / width, 0.4, 1.5)
    figure, axes = panels(array.sizes["quantity"], (4.3, 2.8 * shape + 0.5), shown)
    legend: dict[str, Any] = {}
    for ax, layer in zip(axes, array, strict=True):
        legend.update(_panel(ax, layer, statistic, layout))
        if sites is not None:
            size = min(6.0, 900 / sites[0].size)
            ax.scatter(*sites, s=size, c=_INK, linewidths=0, zorder=3)
            legend["observations"] = Line2D([], [], color=_INK, marker=".", linestyle="")
    words = [array.attrs.get("long_name", array.name), statistic and f"posterior {statistic}"]
    figure.suptitle(plain(": ".join(str(word) for word in words if word)))
    if legend:
        labels = sorted(legend)
        handles = [legend[label] for label in labels]
        figure.legend(
            handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9
        )
    return figure


def _prepared(
    array: xr.DataArray, quantities: Sequence[str] | None, statistic: str | None
) -> tuple[xr.DataArray, str | None]:
    """Computed values on (quantity, [statistic,] space), and the statistic to colour by."""
    layout = layout_of(array)
    array = one_slice(array, ("draw", "statistic", "quantity", *layout.dims), "a map")
    if "quantity" not in array.coords:
        array = array.assign_coords(quantity=str(array.name or ""))
    for dim in ("quantity", "statistic"):
        if dim in array.coords and dim not in array.dims:
            array = array.expand_dims(dim)
    if quantities is not None:
        wanted = [quantities] if isinstance(quantities, str) else list(quantities)
        array = array.sel(quantity=[_label(array, "quantity", name) for name in wanted])
    if layout.is_grid:
        steps = {dim: math.ceil(array.sizes[dim] / MAX_SIDE) for dim in layout.dims}
        array = array.isel({dim: slice(None, None, step) for dim, step in steps.items()})
    if "draw" in array.dims:
        array = summary(array)
    if "statistic" in array.dims:
        have = list(array["statistic"].to_numpy())
        default = next((name for name in ("median", "mean") if name in have), have[0])
        statistic = _label(array, "statistic", statistic or default)
        # The other layers are never drawn, so they need not be read.
        array = array.sel(statistic=[name for name in have if name in (statistic, "significance")])
    elif statistic is not None:
        raise ValueError("this result has no statistics to choose from; leave statistic out")
    return array.transpose("quantity", ..., *layout.dims).compute(), statistic


def _label(array: xr.DataArray, dim: str, label: str) -> str:
    have = [str(name) for name in array[dim].to_numpy()]
    if label not in have:
        raise ValueError(f"this result has no {dim} {label!r}; choose from {', '.join(have)}")
    return str(label)


def _sites(array: xr.DataArray, observations: Any) -> tuple[Array, Array] | None:
    if isinstance(observations, xr.Dataset | xr.DataArray):
        layout = layout_of(observations)
        return None if layout.is_grid else layout.coordinates()
    if observations and "sites_x" in array.attrs:
        return np.ravel(array.attrs["sites_x"]), np.ravel(array.attrs["sites_y"])
    return None


def _panel(ax: Axes, layer: xr.DataArray, statistic: str | None, layout: Layout) -> dict[str, Any]:
    """Draw one quantity, and return the legend's entries for it."""
    name = str(layer["quantity"].item())
    values = (layer.sel(statistic=statistic) if statistic else layer).to_numpy()
    signs = None
    if _is_signed(name) and statistic and "significance" in layer["statistic"]:
        signs = layer.sel(statistic="significance").to_numpy()
    colours, extend = colour_scale(name, statistic, values)
    interval = f"{100 * layer.attrs.get('level', 0.95):g}% interval"
    legend: dict[str, Any] = {}
    if layout.is_grid:
        grid = grid_of(layout)
        corners = corners_of(grid)
        drawn: Any = ax.pcolormesh(*corners, values, rasterized=True, **colours)
        ax.set(xlim=(corners[0].min(), corners[0].max()), ylim=(corners[1].min(), corners[1].max()))
        if signs is not None and _is_too_busy_to_hatch(signs):
            veil = np.ma.masked_where(signs != 0, signs)
            ax.pcolormesh(*corners, veil, cmap=ListedColormap([_VEIL]), rasterized=True)
            legend[f"{interval} holds zero"], signs = Patch(facecolor=_VEIL), None
        for sign, side in ((1, "above"), (-1, "below")):
            if signs is not None and (signs == sign).any():
                _hatch(ax, grid, signs == sign, _HATCHES[sign])
                patch = Patch(facecolor="none", edgecolor=_INK, hatch=_HATCHES[sign], linewidth=0.5)
                legend[f"{interval} {side} zero"] = patch
    else:
        rings = np.zeros(values.size) if signs is None else np.nan_to_num(np.abs(signs))
        outline: dict[str, Any] = {"edgecolors": _INK, "linewidths": 0.15 + rings}
        x, y = layout.coordinates()
        drawn = ax.scatter(x, y, c=values, s=26, **outline, **colours)
        if rings.any():
            ring = Line2D([], [], color=_INK, marker="o", markerfacecolor="none", linestyle="")
            legend[f"{interval} excludes zero"] = ring
    units = layer["units"].item() if "units" in layer.coords else layer.attrs.get("units", "")
    add_colour_bar(ax, drawn, "" if statistic in UNITLESS else str(units), extend)
    ax.set_title(plain(name), fontsize=10)
    dress_map(ax, map_aspect(layout.y, layout.in_degrees))
    return legend


def _is_too_busy_to_hatch(signs: Array) -> bool:
    edges = np.count_nonzero(np.abs(np.diff(signs)) > 0)
    # A region has two edges in each row that it crosses.
    width = 2 * np.count_nonzero(np.abs(signs) > 0) / edges if edges else np.inf
    return bool(edges > _MOST_OUTLINE or width < _LEAST_WIDTH * signs.shape[-1])


def _is_signed(name: str) -> bool:
    if name in COMPARISONS:
        return name != "angular_discrepancy"
    return name in QUANTITIES and QUANTITIES[name].signed


def colour_scale(name: str, statistic: str | None, values: Array) -> tuple[dict[str, Any], str]:
    """Colour arguments for a quantity, and which ends of the scale its values overrun."""
    quantity = QUANTITIES.get(name)
    finite = values[np.isfinite(values)]
    if statistic in UNITLESS:
        return {
            "cmap": "RdBu_r",
            "vmin": -1 if statistic == "significance" else 0,
            "vmax": 1,
        }, "neither"
    if statistic not in _SPREADS and finite.size:
        if name == "angular_discrepancy":
            return {"cmap": "PuOr_r", "vmin": 0, "vmax": 2}, "neither"
        if quantity is not None and quantity.period:
            return {"cmap": "twilight", "vmin": 0, "vmax": quantity.period}, "neither"
        if _is_signed(name):  # spikes, of which a ratio has many, must not wash out the rest
            share = 0.95 if name in WITHOUT_MOMENTS else 0.995
            limit = float(np.quantile(np.abs(finite), share)) or 1.0
            return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}, "both"
    return {"cmap": "viridis"}, "neither"


def add_colour_bar(ax: Axes, drawn: Any, units: str, extend: str) -> None:
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0.08, 0.045, 0.8)), extend=extend)
    bar.set_label("" if units == "1" else plain(units), fontsize=8)
    bar.formatter.set_powerlimits((-3, 5))  # type: ignore[attr-defined]
    bar.ax.tick_params(labelsize=7)
    bar.ax.yaxis.get_offset_text().set(fontsize=7, ha="left")


def dress_map(ax: Axes, aspect: float = 1.0) -> None:
    ax.set_aspect(aspect)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize=7)
    ax.tick_params(axis="y", labelrotation=90)


def map_aspect(y: Any, in_degrees: bool) -> float:
    """The length of a unit of y over that of x, in the middle of the map."""
    middle = float(np.nanmin(y) + np.nanmax(y)) / 2
    return 1 / max(math.cos(math.radians(middle)), 0.2) if in_degrees else 1.0


def corners_of(grid: Grid | Mesh) -> list[Array]:
    if isinstance(grid, Grid):
        return [grid.x.edges(), grid.y.edges()]
    each = (np.pad(_filled(c), 1, "reflect", reflect_type="odd") for c in (grid.x, grid.y))
    return [(c[1:, 1:] + c[1:, :-1] + c[:-1, 1:] + c[:-1, :-1]) / 4 for c in each]


def _filled(coordinate: Array) -> Array:
    """Cells of a mesh that have no position take that of the nearest one that has."""
    nearest = ndimage.distance_transform_edt(
        np.isnan(coordinate), return_distances=False, return_indices=True
    )
    return coordinate[tuple(nearest)]


def _hatch(ax: Axes, grid: Grid | Mesh, chosen: Array, pattern: str) -> None:
    # A rim of zeros closes the outlines, which then run along the cells' edges.
    centres = np.broadcast_arrays(*grid.cells(slice(None), slice(None)))
    x, y = (np.pad(_filled(c), 1, "reflect", reflect_type="odd") for c in centres)
    cells = np.pad(chosen.astype(float), 1)
    regions = ax.contourf(x, y, cells, [0.5, 1.5], colors="none", hatches=[pattern])
    regions.set(edgecolor=(0.1, 0.1, 0.1, 0.55), linewidth=0.4, hatch_linewidth=0.35)
