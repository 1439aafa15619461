"""A meandering ridge under noise, and how well lines follow it."""

import numpy as np
import shapely

import xwomble as xw

CELL, HEIGHT, SD, NOISE = 10.0, 30.0, 60.0, 1.0
_WEST, _SOUTH = 500_000, 4_000_000


def scene(columns, rows, height=HEIGHT, seed=0):
    """The raster, and the ridge's true crest within it."""
    width, depth = CELL * columns, CELL * rows
    ds = xw.grid((_WEST, _SOUTH, _WEST + width, _SOUTH + depth), CELL, crs=32633)
    along = np.arange(-300, width + 300, CELL / 2)
    course = shapely.LineString(
        np.c_[_WEST + along, _SOUTH + depth / 2 + 120 * np.sin(along / 200)]
    )
    distance = shapely.distance(course, shapely.points(*np.meshgrid(ds["x"], ds["y"])))
    z = height * np.exp(-((distance / SD) ** 2) / 2)
    z += np.random.default_rng(seed).normal(0, NOISE, z.shape)
    crest = course.intersection(shapely.box(_WEST, _SOUTH, _WEST + width, _SOUTH + depth))
    return ds.assign(z=(("y", "x"), z, {"units": "m"})), crest


def scores(lines, crest):
    """The share of the crest within two cells of a line, and that of the lines on the crest."""
    found = lines.union_all()
    pairs = (crest, found), (found, crest)
    return [one.intersection(other.buffer(2 * CELL)).length / one.length for one, other in pairs]
