"""What a raster and a set of points both provide: blocks with their terms and observations."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xwomble.gp.numerics import streams
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.memo import Memo
from xwomble.gp.process.metric import Metric, Planar
from xwomble.gp.process.trend import add_trend
from xwomble.gp.process.waves import Waves
from xwomble.gp.solvers.local.boxes import summed
from xwomble.gp.solvers.local.stencil import Kriging, Stencil

#: Stencils and weights depend only on where the observations are, so all slices and results of
#: a process share them.
SHARED = Memo(limit=192 * 2**20)
#: Blocks that are kriged together, and whose stencils are in memory at once.
TOGETHER = 16


def fingerprint(*arrays: Array) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


@dataclass(frozen=True)
class Residual:
    """What is kriged: ``data - design @ beta - waves - noise``, where the data may be left out."""

    beta: Array
    trend_terms: int
    data: bool = True
    waves: Waves | None = None
    stream: int = 0
    noise: float = 0.0

    def less_mean(self, channels: Array, positions: Array | None) -> Array:
        """``data - design @ beta``, from the data and covariates stacked on the first axis."""
        out = np.subtract(channels[0] if self.data else 0 * channels[0], self.beta[0], dtype=float)
        for channel, coefficient in zip(channels[1:], self.beta[self.trend_terms :], strict=True):
            out -= coefficient * channel
        if self.trend_terms > 1:
            assert positions is not None
            slopes = np.concatenate([[0], -self.beta[1 : self.trend_terms]])
            add_trend(slopes, positions[0], positions[1], out.reshape(1, -1))
        return out


@dataclass(frozen=True)
class Window:
    """Observations as rows and columns; points make one row.

    `channels` stacks the data and the covariates. `x` and `y` broadcast to a channel's shape, and
    so do the two `numbers`, whose sum keys the simulated noise. Observations may have their own
    noise `variances` beyond tau2, and then have `weights` in averages.
    """

    channels: Array
    present: Array
    x: Array
    y: Array
    numbers: tuple[Array, Array | int]
    metric: Metric
    variances: Array | None = None
    weights: Array | None = None

    @cached_property
    def positions(self) -> Array:
        return self.metric.positions(self.x, self.y)

    def table(self, residual: Residual, single: bool) -> Array:
        """The summed-area table of a residual."""
        cells = residual.less_mean(
            self.channels, self.positions if residual.trend_terms > 1 else None
        )
        if residual.waves is not None and cells.size:
            cells -= self._values(residual.waves, single).reshape(cells.shape)
            own = self.variances
            sd = residual.noise if own is None else np.sqrt(residual.noise**2 + own)
            cells -= sd * streams.normal(residual.stream, np.add(*self.numbers))
        return summed(cells if self.weights is None else cells * self.weights, self.present)

    def _values(self, waves: Waves, single: bool) -> Array:
        if isinstance(self.metric, Planar) and self.y.shape[1] == 1:
            axes = self.metric.axes(self.x[0], self.y[:, 0])
            return waves.on_grid(*axes, 1, np.float32 if single else np.float64)
        if single and not isinstance(self.metric, Planar):
            return waves.roughly(self.positions, 1)
        return waves.values(self.positions)


@dataclass(frozen=True)
class Block:
    """The `targets` that one stencil serves.

    Terms marked `far` come with their `means` (channels, far) and a number each for their noise.
    The others are `boxes` in the window. A stencil that was made elsewhere on the lattice serves
    targets moved by `shift`.
    """

    targets: Array
    stencil: Stencil
    boxes: Array
    far: Array
    means: Array
    numbers: Array
    shift: tuple[float, float] = (0.0, 0.0)

    def far_terms(self, residual: Residual) -> Array:
        """A residual's far averages. Their share of the draw is simulated at their nodes."""
        nodes = self.stencil.terms.nodes[self.far].T.reshape(len(self.stencil.sites), -1)
        values = residual.less_mean(np.tile(self.means, 4), nodes)
        if residual.waves is None:
            return values.reshape(4, -1).mean(axis=0)
        noise = np.sqrt(self.stencil.noise[self.far]) * streams.normal(
            residual.stream, self.numbers
        )
        return (values - residual.waves.values(nodes)).reshape(4, -1).mean(axis=0) - noise


class Source(ABC):
    """Observations that can be found by place."""

    def __init__(self, kriging: Kriging) -> None:
        self.kriging, self.metric = kriging, kriging.metric

    @abstractmethod
    def neighbourhoods(self, x: Array, y: Array) -> Iterator[tuple[Window, list[Block]]]:
        """The blocks that hold these targets, a few at a time, with the observations near them."""

    @abstractmethod
    def groups(self, x: Array, y: Array) -> list[Array]:
        """The targets in groups that make one task each."""

    @abstractmethod
    def clearance(self, x: Array, y: Array) -> Array:
        """A length within which there is no observation, or 0."""
