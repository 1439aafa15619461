"""What one task does: a block of draws or moments, on a tile or at a group of points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xwomble.analysis.common import tiles
from xwomble.analysis.surfaces.request import Request
from xwomble.analysis.surfaces.target_grid import Target
from xwomble.gp.measures.quantities import derivatives_needed, derive, linear_map
from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.links import to_response
from xwomble.gp.solvers.exact.moments import Moments
from xwomble.gp.solvers.interface import Field
from xwomble.gp.solvers.local.moments import LocalMoments


def _within(tile: slice, part: slice) -> slice:
    return slice(tile.start + part.start, tile.start + part.stop)


@dataclass(frozen=True)
class GridDraws:
    request: Request
    target: Target
    dtype: np.dtype[Any]

    def __call__(
        self, field: Field, draws: slice, which: slice, rows: slice, columns: slice, valid: Array
    ) -> Array:
        names, indices = self.request.names[which], range(draws.start, draws.stop)
        count, single = derivatives_needed(names), self.dtype == np.float32
        link = self.request.through
        out = np.empty((len(indices), len(names), *valid.shape), self.dtype)
        for down, across in tiles.patches(valid.shape, 256):
            x, y = self.target.cells(_within(rows, down), _within(columns, across))
            keep, part = (
                valid[down, across] & np.isfinite(x) & np.isfinite(y),
                out[..., down, across],
            )
            if keep.any():
                if self.target.is_separable:
                    each = field.on_grid(indices, x[0], y[:, 0], keep, count, single)
                else:
                    each = field.on_cells(indices, x, y, keep, count)
                for block, derivatives in zip(part, each, strict=True):
                    if link != "identity":  # what lies in masked cells could overflow
                        derivatives = to_response(link, np.where(keep, derivatives, 0.0))
                    derive(derivatives, names, self.request.direction, block)
            if not keep.all():
                np.copyto(part, np.nan, where=~keep)
        return out


@dataclass(frozen=True)
class GridMoments:
    moments: Moments | LocalMoments
    request: Request
    target: Target
    sd: bool

    def __call__(
        self, field: Any, _: slice, __: slice, rows: slice, columns: slice, valid: Array
    ) -> Array:
        out = np.zeros((2, len(self.request.names), *valid.shape))
        combinations = linear_map(self.request.names, self.request.direction)
        for down, across in tiles.patches(valid.shape, 512):
            x, y = self.target.cells(_within(rows, down), _within(columns, across))
            rest = keep = valid[down, across] & np.isfinite(x) & np.isfinite(y)
            part = out[..., down, across]
            if self.target.is_separable and keep.any():
                rest = self.moments.on_grid(field, x[0], y[:, 0], keep, combinations, self.sd, part)
            if rest.any():
                places = field.metric.places(
                    *(np.broadcast_to(c, rest.shape)[rest] for c in (x, y))
                )
                part[:, :, rest] = self.moments.at(field, places, combinations, self.sd)
            if not keep.all():
                np.copyto(part, np.nan, where=~keep)
        return out


@dataclass(frozen=True)
class PointDraws:
    request: Request
    x: Array
    y: Array

    def __call__(self, field: Field, draws: slice, _: slice, points: slice) -> Array:
        names, indices = self.request.names, range(draws.start, draws.stop)
        places = field.metric.places(self.x[points], self.y[points])
        out = np.empty((len(indices), len(names), places.x.size))
        each = field.at(indices, places, derivatives_needed(names))
        for block, derivatives in zip(out, each, strict=True):
            derivatives = to_response(self.request.through, derivatives)
            derive(derivatives, names, self.request.direction, block)
        return out
