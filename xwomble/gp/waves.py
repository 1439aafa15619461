"""A prior draw of the process as a sum of random plane waves.

Frequencies are stratified, and each wave carries its stratum's share of the variance. Plain
random Fourier features would miss the spectral tail, where a Matérn's Hessian and nearly all
posterior uncertainty live. Saved posteriors rely on `draw_waves`: a change to it changes their
draws.
"""

import math
from dataclasses import dataclass

import numpy as np

from xwomble.gp import streams
from xwomble.gp.compiled import Array, compiled, compiled_sum, sincos
from xwomble.gp.kernels import Family, Kernel

WAVES = 512  # per component
_GOLDEN = (math.sqrt(5) - 1) / 2
_TAU = 2 * math.pi
_NEGLIGIBLE = 42.0  # a share of variance of exp(-42) is below double precision


@dataclass(frozen=True)
class Waves:
    """The function ``sum(amplitude * cos(2 pi (fx x + fy y + phase)))``."""

    fx: Array
    fy: Array
    phase: Array
    amplitude: Array

    def at(self, targets: Array, count: int) -> Array:
        """The first `count` derivatives at (2, n) positions, shape (count, n)."""
        x, y = np.ascontiguousarray(targets)
        if count == 1:
            return _values(self.fx, self.fy, self.phase, self.amplitude, x, y)[None]
        return _derivatives(self.fx, self.fy, self.phase, self.amplitude, x, y)[:count]

    def on_grid(self, x: Array, y: Array, count: int, dtype: type) -> Array:
        """The first `count` derivatives on a grid, shape (count, y, x), in float64.

        The waves separate in x and y, so this is one matrix product, taken in `dtype`.
        """
        across: Array = np.empty((x.size, 2, self.fx.size), dtype)
        down: Array = np.empty((count, y.size, 2, self.fx.size), dtype)
        scale = _factors(self.fx, self.fy, self.phase, self.amplitude, x, y, across, down)
        product = down.reshape(count * y.size, -1) @ across.reshape(x.size, -1).T
        return product.reshape(count, y.size, x.size) * scale[:count, None, None]


def draw_waves(kernel: Kernel, spacing: float, stream: int) -> Waves:
    """One prior draw, resolved well below the `spacing` of the data."""
    family = kernel.family
    parts = []
    for index, (sigma2, rate) in enumerate(kernel.components()):
        random = streams.uniform(streams.key(stream, index), np.arange(3 * WAVES + 1))
        within, size, phase = random[1:].reshape(3, WAVES)
        edges = family.hazard(_strata(family, math.pi / (spacing * rate)))
        share = -np.expm1(-np.diff(edges))
        mass = np.exp(-edges[:-1]) * share
        frequency = family.frequency(edges[:-1] - np.log1p(-within * share))
        angle = math.pi * (random[0] + _GOLDEN * np.arange(WAVES))
        cycles = rate * frequency / _TAU
        amplitude = np.sqrt(-2 * sigma2 * mass * np.log(size))  # Rayleigh: the wave is Gaussian
        parts.append([cycles * np.cos(angle), cycles * np.sin(angle), phase, amplitude])
    return Waves(*np.concatenate(parts, axis=1))


def _strata(family: Family, nyquist: float) -> Array:
    """Edges of the strata in scaled angular frequency."""
    if math.isinf(family.nu):
        return np.linspace(0, float(family.frequency(np.array(_NEGLIGIBLE))), WAVES + 1)
    # Most waves go where the data leave uncertainty. The tail beyond the knee matters only to
    # the highest derivative at a point, and few waves serve that.
    knee, top = 4 * max(nyquist, 3.0), 300 * max(nyquist, 3.0)
    ends = np.arcsinh([0, knee, top])
    return np.sinh(np.interp(np.arange(WAVES + 1), [0, WAVES * 7 // 8, WAVES], ends))


@compiled_sum
def _values(fx: Array, fy: Array, phase: Array, amplitude: Array, x: Array, y: Array) -> Array:
    out = np.empty(x.size)
    for i in range(x.size):
        total = 0.0
        for k in range(fx.size):
            total += amplitude[k] * sincos(fx[k] * x[i] + fy[k] * y[i] + phase[k])[1]
        out[i] = total
    return out


@compiled_sum
def _derivatives(fx: Array, fy: Array, phase: Array, amplitude: Array, x: Array, y: Array) -> Array:
    out = np.empty((6, x.size))
    for i in range(x.size):
        value = dx = dy = dxx = dxy = dyy = 0.0
        for k in range(fx.size):
            sin, cos = sincos(fx[k] * x[i] + fy[k] * y[i] + phase[k])
            odd, even = amplitude[k] * sin, amplitude[k] * cos
            value += even
            dx += odd * fx[k]
            dy += odd * fy[k]
            dxx += even * fx[k] * fx[k]
            dxy += even * fx[k] * fy[k]
            dyy += even * fy[k] * fy[k]
        out[0, i], out[1, i], out[2, i] = value, -_TAU * dx, -_TAU * dy
        out[3, i], out[4, i], out[5, i] = -(_TAU**2) * dxx, -(_TAU**2) * dxy, -(_TAU**2) * dyy
    return out


@compiled
def _factors(
    fx: Array,
    fy: Array,
    phase: Array,
    amplitude: Array,
    x: Array,
    y: Array,
    across: Array,
    down: Array,
) -> Array:
    """Fill in the two factors of the grid's product, and return each derivative's scale."""
    n = fx.size
    size = np.empty((6, n))
    for k in range(n):
        a, wx, wy = amplitude[k], _TAU * fx[k], _TAU * fy[k]
        size[0, k], size[1, k], size[2, k] = a, -a * wx, -a * wy
        size[3, k], size[4, k], size[5, k] = -a * wx * wx, -a * wx * wy, -a * wy * wy
    # Scaled to order one, whatever the data's units, so that float32 cannot underflow.
    scale = np.full(6, 1e-300)
    for d in range(6):
        for k in range(n):
            scale[d] = max(scale[d], abs(size[d, k]))
        for k in range(n):
            size[d, k] /= scale[d]
    for i in range(x.size):
        for k in range(n):
            across[i, 1, k], across[i, 0, k] = sincos(fx[k] * x[i])
    sin, cos = np.empty(n), np.empty(n)
    for j in range(y.size):
        for k in range(n):
            sin[k], cos[k] = sincos(fy[k] * y[j] + phase[k])
        for d in range(down.shape[0]):
            # First derivatives are sines of the summed angle; the others are cosines.
            with_cos, with_sin, sign = (sin, cos, 1.0) if d in (1, 2) else (cos, sin, -1.0)
            for k in range(n):
                down[d, j, 0, k] = size[d, k] * with_cos[k]
                down[d, j, 1, k] = sign * size[d, k] * with_sin[k]
    return scale
