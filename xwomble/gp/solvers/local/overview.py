"""A raster's sums over coarse cells, which show a block the far side of a wide gap."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xwomble.gp.numerics.jit import Array, compiled
from xwomble.gp.solvers.local.boxes import box_sums
from xwomble.gp.solvers.local.source import fingerprint

_CELLS = 2**15


def coarsening(shape: tuple[int, ...], slices: int = 1) -> int:
    """The side of an overview's cells, a power of two. Many slices get coarser ones."""
    most = max(_CELLS // math.isqrt(slices), 2**10)
    factor = 4
    while math.ceil(shape[0] / factor) * math.ceil(shape[1] / factor) > most:
        factor *= 2
    return factor


@dataclass(frozen=True)
class Overview:
    """`sums` (6 + channels, rows, columns) over cells of `factor` a side.

    They are of the `monomials` about the metric's origin, the data and the covariates.
    """

    sums: Array
    factor: int

    @cached_property
    def name(self) -> bytes:
        return fingerprint(self.sums[0])

    @cached_property
    def _table(self) -> Array:
        return np.pad(self.sums.cumsum(axis=1).cumsum(axis=2), ((0, 0), (1, 0), (1, 0)))

    def over(self, boxes: Array) -> Array:
        return box_sums(self._table, boxes)


def coarse_sums(channels: Array, x: Array, y: Array, corner: tuple[int, int], factor: int) -> Array:
    """A chunk's share of `Overview.sums`, from the coarse cell that holds its `corner` on."""
    rows, columns = (
        (start + np.arange(n)) // factor - start // factor
        for start, n in zip(corner, channels.shape[1:], strict=True)
    )
    out = np.zeros((6 + len(channels), rows[-1] + 1, columns[-1] + 1))
    starts = np.searchsorted(columns, np.arange(columns[-1] + 2))
    _accumulate(
        np.ascontiguousarray(channels, float),
        ~np.isnan(channels).any(axis=0),
        x,
        y,
        rows,
        starts,
        out,
    )
    return out


@compiled
def _accumulate(
    channels: Array, present: Array, x: Array, y: Array, rows: Array, starts: Array, out: Array
) -> None:
    for i in range(y.size):
        for k in range(starts.size - 1):
            n = sx = xx = 0.0
            for j in range(starts[k], starts[k + 1]):
                if present[i, j]:
                    n, sx, xx = n + 1, sx + x[j], xx + x[j] * x[j]
            for m, total in enumerate((n, sx, n * y[i], xx, sx * y[i], n * y[i] * y[i])):
                out[m, rows[i], k] += total
            for c in range(len(channels)):
                total = 0.0
                for j in range(starts[k], starts[k + 1]):
                    if present[i, j]:
                        total += channels[c, i, j]
                out[6 + c, rows[i], k] += total
