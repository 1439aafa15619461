"""Sums over boxes of cells, from summed-area tables.

A box is a row ``(top, bottom, left, right, ...)`` of half-open ranges. A run of sorted points is
a box in a table of one row.
"""

import itertools

import numpy as np

from xwomble.gp.numerics.jit import Array, compiled


@compiled
def summed(values: Array, present: Array) -> Array:
    """The table (rows + 1, columns + 1) of the values that are present."""
    table = np.empty((values.shape[0] + 1, values.shape[1] + 1))
    table[0], table[:, 0] = 0.0, 0.0
    for i in range(values.shape[0]):
        above, here, total = table[i], table[i + 1], 0.0
        for j in range(values.shape[1]):
            total += values[i, j] if present[i, j] else 0.0
            here[j + 1] = above[j + 1] + total
    return table


def box_sums(table: Array, boxes: Array) -> Array:
    """Sums over each box, for tables (..., rows + 1, columns + 1); shape (..., boxes)."""
    top, bottom, left, right = boxes[:, :4].T
    lower = table[..., bottom, right] - table[..., bottom, left]
    return lower - (table[..., top, right] - table[..., top, left])


def monomials(x: Array, y: Array) -> list[Array]:
    """The functions whose sums give a set's count, centroid and scatter."""
    return np.broadcast_arrays(1.0, x, y, x * x, x * y, y * y)  # type: ignore[return-value]


def central(sums: Array) -> Array:
    """Count, mean x, mean y and the covariances xx, xy, yy, from sums of the `monomials`."""
    count = np.rint(sums[0])
    x, y, xx, xy, yy = sums[1:6] / np.maximum(count, 1)
    scatter = np.array([xx - x * x, xy - x * y, yy - y * y]) * (count > 1)
    return np.vstack([count, x, y, scatter])


def quartered(boxes: Array, aspect: float) -> Array:
    """Each box halved both ways, or only across its length if it is long.

    `aspect` is a cell's width over its height. Some of the parts have no cells.
    """
    top, bottom, left, right = boxes[:, :4].T
    rows, columns = bottom - top, right - left
    middle = np.where(
        (rows * 1.5 > columns * aspect) | (columns == 1), top + (rows + 1) // 2, bottom
    )
    centre = np.where(
        (columns * aspect * 1.5 > rows) | (rows == 1), left + (columns + 1) // 2, right
    )
    parts = np.tile(boxes, (4, 1, 1))
    parts[:2, :, 1], parts[2:, :, 0] = middle, middle
    parts[::2, :, 3], parts[1::2, :, 2] = centre, centre
    return parts.reshape(-1, boxes.shape[1])


def tiling(rows: list[int], columns: list[int], layer: int) -> Array:
    """The boxes between consecutive edges."""
    boxes = [
        (top, bottom, left, right, layer)
        for top, bottom in itertools.pairwise(rows)
        for left, right in itertools.pairwise(columns)
    ]
    return np.array(boxes, dtype=np.int64).reshape(-1, 5)
