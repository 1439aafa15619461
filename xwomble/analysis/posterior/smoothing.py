"""The check of a user's ``smoothing``."""

import math
from numbers import Real
from typing import Any

import numpy as np

from xwomble.geo.layout import Layout
from xwomble.geo.length_text import length_text
from xwomble.gp.process.metric import Geodesic, Metric, diameter

_OUTLINE = 64  # rows and columns that stand for a grid
#: The most that a length may be, in radii of the globe. Its Gaussian then ends before the far side.
_MOST_ON_GLOBE = 0.157
#: A length below this share of the data's extent is lost in the rounding of their coordinates.
_LEAST = 1e-12


def checked_length(smoothing: Any) -> float:
    """What can be checked without the data. None is 0."""
    if smoothing is None:
        return 0.0
    is_number = isinstance(smoothing, Real) and not isinstance(smoothing, bool)
    if not (is_number and 0 <= smoothing < math.inf):
        raise ValueError(
            f"smoothing must be one finite length of zero or more, not {smoothing!r}; it is the sd "
            "of a Gaussian, in metres wherever there is a CRS"
        )
    return float(smoothing)


def checked_smoothing(smoothing: Any, layout: Layout, metric: Metric, unit: str) -> float:
    """The length, in the metric's `unit`, if data with that layout can be smoothed over it."""
    if not (length := checked_length(smoothing)):
        return length
    extent = _extent(layout, metric)
    asked = f"smoothing={length:g} is {length_text(length, unit)}"
    if not _LEAST * extent <= length <= extent:
        raise ValueError(
            f"{asked}, {'beyond' if length > extent else 'nothing beside'} the data's extent of "
            f"{length_text(extent, unit)}; give the size of the features that you want, in metres "
            "wherever there is a CRS"
        )
    if isinstance(metric, Geodesic) and length > (most := _MOST_ON_GLOBE * metric.radius):
        raise ValueError(
            f"{asked}, and on the globe it can be at most {length_text(most, unit)}; give less"
        )
    return length


def _extent(layout: Layout, metric: Metric) -> float:
    x, y = layout.coordinates()
    if layout.is_grid and not layout.is_mesh:
        x, y = (np.ravel(c)[np.linspace(0, c.size - 1, _OUTLINE).astype(int)] for c in (x, y))
        x, y = np.meshgrid(x, y)
    placed = np.isfinite(x + y)
    return diameter(metric.positions(x[placed], y[placed]))
