"""Posterior draws as functions, by pathwise conditioning on every observation.

draw = trend + prior draw + kriging of (data - X beta - prior draw - simulated noise)
"""

import math
from dataclasses import dataclass

import numpy as np

from xwomble.gp import streams
from xwomble.gp.compiled import Array
from xwomble.gp.covariance import weighted_sum
from xwomble.gp.farfield import grid_sum
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import Data, noise_variance
from xwomble.gp.linalg import solve_lower
from xwomble.gp.trend import add_trend
from xwomble.gp.waves import Waves, draw_waves


@dataclass(frozen=True)
class Parameters:
    """One draw of the model's parameters, and the key of its random streams."""

    kernel: Kernel
    tau2: float
    beta: Array
    stream: int


@dataclass(frozen=True)
class Draw:
    """One posterior surface. Its methods give the first `count` of the six derivatives."""

    kernel: Kernel
    tau2: float
    trend: Array
    waves: Waves
    sites: Array
    weights: Array

    def at(self, targets: Array, count: int) -> Array:
        """The derivatives at (2, n) positions, shape (count, n)."""
        out = self.waves.at(targets, count)
        out += weighted_sum(self.kernel, self.sites, self.weights, targets)[:count]
        add_trend(self.trend, targets[0], targets[1], out)
        return out

    def on_grid(self, x: Array, y: Array, valid: Array, count: int, single: bool) -> Array:
        """The derivatives on a grid, shape (count, y, x); meaningless where not `valid`.

        With `single`, errors the size of float32 rounding are allowed for the sake of speed.
        """
        # Nearly noise-free data leave a posterior sd that such errors could rival.
        single = single and self.tau2 > 1e-8 * self.weights.size * self.kernel.variance
        out = self.waves.on_grid(x, y, count, np.float32 if single else np.float64)
        out += grid_sum(self.kernel, self.sites, self.weights, x, y, valid, not single)[:count]
        add_trend(self.trend, x, y[:, None], out)
        return out


def condition(data: Data, parameters: Parameters, factor: Array, spacing: float) -> Draw:
    """The posterior draw for these parameters, given the factor of their covariance."""
    kernel, tau2, beta = parameters.kernel, parameters.tau2, parameters.beta
    waves = draw_waves(kernel, spacing, streams.key(parameters.stream, "waves"))
    noise = streams.normal(streams.key(parameters.stream, "noise"), data.places)
    noise *= math.sqrt(noise_variance(kernel, tau2, data.values.size))
    residual = data.values - beta @ data.design - waves.at(data.sites, 1)[0] - noise
    weights = solve_lower(factor, solve_lower(factor, residual), transpose=True)
    return Draw(kernel, tau2, beta[: data.trend_terms], waves, data.sites, weights)
