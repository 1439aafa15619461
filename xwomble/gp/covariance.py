"""Covariances between sites and targets: as matrices, and as weighted sums over the sites.

Positions have shape (2, n), in the metric's units. Results are ordered
(value, dx, dy, dxx, dxy, dyy), with derivatives taken at the target.
"""

import numpy as np

from xwomble.gp.compiled import LANES, Array, compiled, compiled_sum, padded
from xwomble.gp.kernels import Kernel, radial
from xwomble.gp.quantities import DEGREE

_BLOCK = 512  # sites per pass: the work arrays stay in the first-level cache


def covariance_matrix(kernel: Kernel, sites: Array) -> Array:
    """The (n, n) covariance of the sites in Fortran order; only the lower triangle is valid."""
    n = sites.shape[1]
    out = np.zeros((n, n))
    for sigma2, rate in kernel.components():
        scaled = np.zeros((2, n + LANES))
        scaled[:, :n] = rate * sites
        _add_triangle(kernel.family.code, sigma2, scaled, out)
    return out.T


def cross_covariance(kernel: Kernel, sites: Array, targets: Array) -> Array:
    """Covariance of the derivatives at the targets with the sites, shape (6, targets, sites)."""
    out = np.zeros((6, targets.shape[1], sites.shape[1]))
    for sigma2, rate in kernel.components():
        scale = sigma2 * rate**DEGREE
        _add_cross(kernel.family.code, scale, rate * sites, rate * targets, out)
    return out


def weighted_sum(kernel: Kernel, sites: Array, weights: Array, targets: Array) -> Array:
    """``cross_covariance(...) @ weights`` without the matrix, shape (6, targets)."""
    out = np.zeros((6, targets.shape[1]))
    for sigma2, rate in kernel.components():
        x, y = np.ascontiguousarray(rate * targets)
        sx, sy = padded(rate * sites)
        part = sum_over_sites(kernel.family.code, sx, sy, padded(weights), x, y)
        out += (sigma2 * rate**DEGREE)[:, None] * part
    return out


@compiled
def sum_over_sites(code: int, sx: Array, sy: Array, weights: Array, x: Array, y: Array) -> Array:
    """`weighted_sum` for one component of unit variance and unit rate."""
    out = np.zeros((6, x.size))
    work = np.empty((4, _BLOCK + 8))  # the 8 keeps rows from sharing cache sets
    for start in range(0, weights.size, _BLOCK):
        stop = min(start + _BLOCK, weights.size)
        bx, by, w = sx[start:stop], sy[start:stop], weights[start:stop]
        squared, rho, first, second = work[0, : w.size], work[1], work[2], work[3]
        for i in range(x.size):
            _squared_distances(x[i], y[i], bx, by, squared)
            radial(code, squared, rho, first, second)
            sums = _reduce(x[i], y[i], bx, by, w, rho, first, second)
            for k in range(6):
                out[k, i] += sums[k]
    return out


@compiled
def _squared_distances(x: float, y: float, sx: Array, sy: Array, out: Array) -> None:
    for j in range(out.size):
        out[j] = (x - sx[j]) ** 2 + (y - sy[j]) ** 2


@compiled_sum
def _reduce(
    x: float, y: float, sx: Array, sy: Array, w: Array, rho: Array, first: Array, second: Array
) -> tuple[float, ...]:
    value = gx = gy = trace = xx = xy = yy = 0.0
    for j in range(w.size):
        dx, dy = x - sx[j], y - sy[j]
        g, h = w[j] * first[j], w[j] * second[j]
        value += w[j] * rho[j]
        gx += g * dx
        gy += g * dy
        trace += g
        xx += h * dx * dx
        xy += h * dx * dy
        yy += h * dy * dy
    return value, gx, gy, xx + trace, xy, yy + trace


@compiled
def _add_triangle(code: int, sigma2: float, sites: Array, out: Array) -> None:
    n = out.shape[0]
    work = np.empty((4, n + LANES))
    rho = work[1]
    for i in range(n):
        squared = work[0, : (n - i + LANES - 1) // LANES * LANES]
        _squared_distances(sites[0, i], sites[1, i], sites[0, i:], sites[1, i:], squared)
        radial(code, squared, rho, work[2], work[3])
        row = out[i, i:]
        for j in range(row.size):
            row[j] += sigma2 * rho[j]


@compiled
def _add_cross(code: int, scale: Array, sites: Array, targets: Array, out: Array) -> None:
    sx, sy = sites[0].copy(), sites[1].copy()
    work = np.empty((4, sx.size))
    squared, rho, first, second = work[0], work[1], work[2], work[3]
    s0, s1, s2 = scale[0], scale[1], scale[3]
    for i in range(targets.shape[1]):
        x, y = targets[0, i], targets[1, i]
        _squared_distances(x, y, sx, sy, squared)
        radial(code, squared, rho, first, second)
        for j in range(sx.size):
            dx, dy = x - sx[j], y - sy[j]
            out[0, i, j] += s0 * rho[j]
            out[1, i, j] += s1 * first[j] * dx
            out[2, i, j] += s1 * first[j] * dy
            out[3, i, j] += s2 * (first[j] + second[j] * dx * dx)
            out[4, i, j] += s2 * second[j] * dx * dy
            out[5, i, j] += s2 * (first[j] + second[j] * dy * dy)
