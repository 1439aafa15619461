"""Posterior draws as functions, by pathwise conditioning on every observation.

draw = trend + prior draw + kriging of (data - X beta - prior draw - simulated noise)
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp import streams
from xwomble.gp.compiled import Array
from xwomble.gp.covariance import weighted_sum
from xwomble.gp.farfield import grid_sum
from xwomble.gp.field import Field, Parameters
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import Data, factorise, noise_variance
from xwomble.gp.linalg import solve_lower
from xwomble.gp.memo import Memo
from xwomble.gp.metric import Metric, Places, Planar
from xwomble.gp.trend import add_trend
from xwomble.gp.waves import Waves

# A latent field has no noise, but other samplers add about this share to their covariances.
_LATENT_JITTER = 1e-10
_KEPT = 4000


@dataclass(frozen=True)
class _Draw:
    waves: Waves
    weights: Array


class ExactField(Field):
    """Draws conditioned on all the `data`, or on each draw's own `latent` field at the sites.

    Tiles share a draw's Cholesky solve through this object and not through Dask's graph. As
    graph nodes, the solves would make the threaded scheduler finish one block of draws over
    the whole grid before starting the next, so a summary would hold every tile in memory.
    """

    def __init__(
        self,
        data: Data,
        parameters: Sequence[Parameters],
        metric: Metric,
        spacing: float,
        latent: Array | None = None,
    ) -> None:
        super().__init__(parameters, metric, spacing, data.trend_terms)
        self.data, self.latent = data, latent
        self._fixed = len({(p.kernel, p.tau2) for p in parameters}) == 1
        self._memo = Memo()

    def nugget(self, kernel: Kernel, tau2: float) -> float:
        """The variance of the noise on what is conditioned on."""
        return tau2 if self.latent is None else _LATENT_JITTER * kernel.variance

    def clearance(self, x: Array, y: Array) -> Array:
        tree = self._memo.get("tree", lambda: KDTree(self.data.sites.T))
        return tree.query(self.metric.positions(x, y).T)[0]

    def cost(self, targets: int) -> float:
        n = self.data.values.size
        return 2e5 + n**3 / 900 + targets * (300 + n)

    def predict(self, indices: range, places: Places, count: int) -> Iterator[tuple[Waves, Array]]:
        for index in indices:
            draw, parameters = self._draw(index), self.parameters[index]
            out = weighted_sum(parameters.kernel, self.data.sites, draw.weights, places.positions)
            add_trend(self.trend(index), places.positions[0], places.positions[1], out)
            yield draw.waves, places.project(out, count)

    def on_grid(
        self, indices: range, x: Array, y: Array, valid: Array, count: int, single: bool
    ) -> Iterator[Array]:
        if not isinstance(self.metric, Planar):
            yield from self.on_cells(indices, x[None], y[:, None], valid, count)
            return
        x, y = self.metric.axes(x, y)
        for index in indices:
            draw = self._draw(index)
            kernel, tau2 = self.parameters[index].kernel, self.parameters[index].tau2
            # Nearly noise-free data leave a posterior sd that float32 rounding could rival.
            rough = (
                single and self.nugget(kernel, tau2) > 1e-8 * draw.weights.size * kernel.variance
            )
            out = draw.waves.on_grid(x, y, count, np.float32 if rough else np.float64)
            out += grid_sum(kernel, self.data.sites, draw.weights, x, y, valid, not rough)[:count]
            add_trend(self.trend(index), x, y[:, None], out)
            yield out

    def _draw(self, index: int) -> _Draw:
        # Each takes some 60 kB, so a very long run keeps only its first draws.
        return (
            self._memo.get(index, lambda: self._condition(index))
            if index < _KEPT
            else self._condition(index)
        )

    def _condition(self, index: int) -> _Draw:
        data, parameters, waves = self.data, self.parameters[index], self.waves(index)
        kernel, nugget = parameters.kernel, self.nugget(parameters.kernel, parameters.tau2)
        if self._fixed:
            factor = self._memo.get("factor", lambda: factorise(kernel, nugget, data.sites))
        else:
            factor = factorise(kernel, nugget, data.sites)
        noise = streams.normal(parameters.noise_stream, data.places)
        noise *= math.sqrt(noise_variance(kernel, nugget, data.values.size))
        if self.latent is None:
            residual = data.values - parameters.beta @ data.design
        else:
            residual = self.latent[index]
        whitened = solve_lower(factor, residual - waves.values(data.sites) - noise)
        return _Draw(waves, solve_lower(factor, whitened, transpose=True))
