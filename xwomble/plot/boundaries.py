"""Boundaries over the posterior mean, coloured by their steepness."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from matplotlib.collections import LineCollection

from xwomble.geo.grids import grid_of
from xwomble.geo.layout import layout_of
from xwomble.plot.curves import background_of, draw_background
from xwomble.plot.figures import panels, plain, save
from xwomble.plot.maps import dress_map, map_aspect

_GAPS = "#cfe0ee"  # white would pass for the lowest values


def save_boundaries(lines: gpd.GeoDataFrame, post: xr.Dataset, title: str, path: Path) -> None:
    """Draw the lines of one slice, which are in the fit's CRS."""
    layout = layout_of(post)
    surface, aspect = background_of(post), map_aspect(layout.y, layout.in_degrees)
    assert surface is not None
    west, south, east, north = grid_of(layout_of(surface)).bounds
    shape = np.clip((north - south) * aspect / (east - west), 0.4, 1.3)
    figure, (ax,) = panels(1, (8.0, 6.6 * shape + 0.5), False)
    ax.set_facecolor(_GAPS)
    draw_background(ax, surface, {})
    if len(lines):
        paths = [shapely.get_coordinates(line) for line in lines.geometry]
        # A line that leaves a global map at one side comes back at the other.
        turns = (-layout.period, 0, layout.period) if layout.period else (0,)
        paths = [path + np.array([turn, 0]) for turn in turns for path in paths]
        steepness = np.tile(lines["gradient_average_median"], len(turns))
        ax.add_collection(LineCollection(paths, colors="#202020", linewidths=2.2))
        drawn = LineCollection(paths, array=steepness, cmap="autumn_r", linewidths=1.4)
        bar = figure.colorbar(ax.add_collection(drawn), location="bottom", shrink=0.5, pad=0.02)
        units = lines["gradient_average_units"].iloc[0]
        bar.set_label(plain(f"average gradient across the line, {units}"), fontsize=8)
        bar.ax.tick_params(labelsize=7)
        bar.ax.xaxis.get_offset_text().set_fontsize(7)
    dress_map(ax, aspect)
    ax.set(xlim=(west, east), ylim=(south, north))
    ax.set_title(plain(title), fontsize=10)
    save(figure, path, bbox_inches="tight")
