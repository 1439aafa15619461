"""A kernel as a short-range part, summed over pairs, and a smooth part that a lattice can carry.

A Matérn is a mixture of Gaussian kernels of every width. The narrow ones make the short-range
part and the wide ones the smooth part, so each is a covariance in its own right.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from xwomble.gp.numerics.jit import Array, compiled, inlined
from xwomble.gp.process.covariance import covariance_at
from xwomble.gp.process.kernels import Kernel

_WIDTH = 1.25  # lattice steps; the sd of the widest Gaussian in the short-range part
#: The distance, in lattice steps, at which the short-range part has been brought to zero.
REACH = 5 * _WIDTH
_SMOOTH_END = 6  # the derivatives that vanish there
_INTERVALS = 1024  # of the table
_PANELS = np.array([-40.0, -25, -15, -9, -6, -4, -3, -2, -1.5, -1, -0.5, 0])


@dataclass(frozen=True)
class SplitKernel:
    """The short-range part's `table` (3, intervals + 2), at even distances up to its `reach`.

    The rows are the part and its two radial derivatives, as `radial` defines them.
    """

    kernel: Kernel
    reach: float
    table: Array

    @classmethod
    def of(cls, kernel: Kernel, step: float) -> "SplitKernel":
        """For a lattice with that `step`, which for a Gaussian kernel must carry all of it."""
        table = np.zeros((3, _INTERVALS + 2))
        if kernel.family.is_gaussian:
            return cls(kernel, 0.0, table)
        variances, decays = _narrow_gaussians(kernel, _WIDTH * step)
        reach = REACH * step
        squared = np.linspace(0, reach, _INTERVALS + 1) ** 2
        bells = np.exp(-np.minimum(np.outer(squared, decays), 700))
        # Taking off each Gaussian's Taylor series about the reach makes it end there smoothly.
        at_reach = variances * np.exp(-np.minimum(decays * reach**2, 700))
        for order, row in enumerate(table):
            factors = (-2 * decays) ** order
            row[:-1] = bells @ (variances * factors)
            for power in range(_SMOOTH_END - order):
                term = (at_reach * factors) @ (decays * reach**2) ** power / math.factorial(power)
                row[:-1] -= term * (1 - squared / reach**2) ** power
        table[kernel.family.order + 1 :] = 0  # never reported, and infinite at the origin
        return cls(kernel, reach, table)

    def short(self, squared: Array) -> Array:
        """The short-range part at squared distances."""
        if not self.reach:
            return np.zeros(squared.shape)
        return _short(self.table, self.reach / _INTERVALS, squared.ravel()).reshape(squared.shape)

    def smooth(self, squared: Array) -> Array:
        return covariance_at(self.kernel, squared) - self.short(squared)

    def add_short(self, lags: Array, weights: Array, targets: Array, out: Array) -> None:
        """Add to the six derivatives `out` (6, n) at `targets`, from sites at `lags` (pairs, 2)."""
        _add_short(self.table, self.reach / _INTERVALS, lags, weights, targets, out)


def _narrow_gaussians(kernel: Kernel, widest: float) -> tuple[Array, Array]:
    """Variances v and decays b, whose ``v exp(-b r**2)`` sum to the short-range part.

    The Matérn correlation is the mean of ``exp(-(rate r)**2 / (4 t))`` over t ~ Gamma(nu).
    """
    nu, (nodes, weights) = kernel.family.nu, legendre.leggauss(12)
    half = np.diff(_PANELS)[:, None] / 2
    offsets, weights = (_PANELS[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    variances, decays = [], []
    for sigma2, rate in kernel.components():
        exhausted = nu + 40 + 9 * math.sqrt(nu)  # the Gamma distribution has nothing beyond
        t = min((rate * widest) ** 2 / 2, exhausted) * np.exp(offsets)
        variances.append(sigma2 * weights * np.exp(nu * np.log(t) - t - math.lgamma(nu)))
        decays.append(rate**2 / (4 * t))
    return np.concatenate(variances), np.concatenate(decays)


@inlined
def _interval(squared: float, pitch: float) -> tuple[int, float]:
    place = min(math.sqrt(squared) / pitch, _INTERVALS)
    return int(place), place - int(place)


@inlined
def _hermite(table: Array, pitch: float, i: int, t: float) -> float:
    """The part itself, by a cubic: the covariances of very close sites differ only slightly."""
    rise = table[0, i + 1] - table[0, i]
    before, after = table[1, i] * i * pitch**2, table[1, i + 1] * (i + 1) * pitch**2
    bend, twist = 3 * rise - 2 * before - after, before + after - 2 * rise
    return table[0, i] + t * (before + t * (bend + t * twist))


@compiled
def _short(table: Array, pitch: float, squared: Array) -> Array:
    out = np.empty(squared.size)
    for j in range(squared.size):
        i, t = _interval(squared[j], pitch)
        out[j] = _hermite(table, pitch, i, t)
    return out


@compiled
def _add_short(
    table: Array, pitch: float, lags: Array, weights: Array, targets: Array, out: Array
) -> None:
    for j in range(targets.size):
        dx, dy, target = lags[j, 0], lags[j, 1], targets[j]
        i, t = _interval(dx * dx + dy * dy, pitch)
        slope = weights[j] * (table[1, i] + t * (table[1, i + 1] - table[1, i]))
        bend = weights[j] * (table[2, i] + t * (table[2, i + 1] - table[2, i]))
        out[0, target] += weights[j] * _hermite(table, pitch, i, t)
        out[1, target] += slope * dx
        out[2, target] += slope * dy
        out[3, target] += slope + bend * dx * dx
        out[4, target] += bend * dx * dy
        out[5, target] += slope + bend * dy * dy
