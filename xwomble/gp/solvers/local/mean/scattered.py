"""The kriged field of scattered flat sites.

The kernel's smooth part is carried by B-splines on a lattice, where it is a convolution. Its
short-range part is summed over the pairs of sites that are near each other.
"""

import math

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from xwomble.gp.numerics import streams
from xwomble.gp.numerics.jit import Array, compiled, compiled_sum
from xwomble.gp.process.kernels import Kernel
from xwomble.gp.solvers.local.mean.conjugate_gradients import kriging_weights
from xwomble.gp.solvers.local.mean.lattice import Convolution
from xwomble.gp.solvers.local.mean.split_kernel import REACH, SplitKernel

#: How often each of the six derivatives is taken along x and along y.
ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))

_TAPS = 8  # lattice nodes a side that a site is spread over
_SPLINE = BSpline.basis_element(np.arange(_TAPS + 1))
#: Takes the powers of a site's offset from its node to its weights, from the first node on.
_POLYNOMIALS = np.array(
    [_SPLINE(np.arange(_TAPS)[::-1], power) / math.factorial(power) for power in range(_TAPS)]
)
_RINGING = 48  # nodes over which undoing the splines' blur spreads an error
_MOST_NODES = 1000**2
_MOST_PAIRS = 16_000_000
_NODE_COST = 15  # the time of a lattice node, in that of a pair
_SAMPLED = 3000  # sites whose pairs are counted
_BATCH = 2**13  # targets whose pairs are listed at once


def lattice_step(kernel: Kernel, sites: Array, extent: Array) -> float | None:
    """The quickest step for `sites` (2, n) within an `extent` (2, 2) of least and greatest x, y.

    None if they are so clustered that every lattice, or its list of pairs, would be too large.
    """
    n, sides = sites.shape[1], extent[1] - extent[0]
    steps = sides.max() / 8 * 2 ** (-np.arange(48) / 4)
    nodes = np.prod(sides[:, None] / steps + _TAPS + _RINGING, axis=0)
    steps, nodes = steps[nodes <= _MOST_NODES], nodes[nodes <= _MOST_NODES]
    if kernel.family.is_gaussian:  # no pairs, but eight steps to the range
        fine = steps[steps * max(kernel.rates) < 1 / 8]
        return float(fine[0]) if fine.size else None
    some = KDTree(sites[:, np.argsort(streams.uniform(0, np.arange(n)))[:_SAMPLED]].T)
    pairs = (some.count_neighbors(some, REACH * steps) - some.n) / 2 * (n / some.n) ** 2
    cost = np.where(pairs <= _MOST_PAIRS, pairs + _NODE_COST * nodes, np.inf)
    return float(steps[cost.argmin()]) if np.isfinite(cost).any() else None


class ScatteredMean:
    """From `values` and `noise` variances (n,) at `sites` (2, n), anywhere within the `extent`."""

    def __init__(
        self, kernel: Kernel, sites: Array, noise: Array, values: Array, extent: Array, step: float
    ) -> None:
        self._split, self._step = SplitKernel.of(kernel, step), step
        self._corner, self._finder = extent[0], KDTree(sites.T, balanced_tree=False)
        shape = tuple(((extent[1] - extent[0]) / step).astype(int) + _TAPS + 1)
        convolve = Convolution(shape, step * np.eye(2), self._split.smooth, _RINGING)
        down, across = (_blur(fft.fftfreq(size)) for size in convolve.padded)
        convolve.spectrum /= np.outer(down, across[: convolve.spectrum.shape[1]]) ** 2
        firsts, offsets = self._nodes(sites)
        taps = _taps(offsets, 0)
        pairs, links = self._pairs()
        own = self._split.table[0, 0]

        def on_lattice(weights: Array) -> Array:
            return np.ascontiguousarray(convolve(_spread(firsts, *taps, weights, np.zeros(shape))))

        def product(weights: Array) -> Array:
            out = _gather(firsts, *taps, on_lattice(weights)) + own * weights
            _add_pairs(pairs, links, weights, out)
            return out

        self._weights = kriging_weights(kernel, sites, noise, values, product, at_sites=True)
        self._coefficients = on_lattice(self._weights)

    @property
    def nbytes(self) -> int:
        return self._coefficients.nbytes + 5 * self._weights.nbytes

    def at(self, targets: Array) -> Array:
        """The six derivatives (6, n) at flat `targets` (2, n) within the extent."""
        firsts, offsets = self._nodes(targets)
        taps = [_taps(offsets, order) / self._step**order for order in range(3)]
        out = np.array(
            [_gather(firsts, taps[i][0], taps[j][1], self._coefficients) for i, j in ORDERS]
        )
        for start in range(0, targets.shape[1] if self._split.reach else 0, _BATCH):
            batch = KDTree(targets[:, start : start + _BATCH].T)
            pairs = batch.sparse_distance_matrix(
                self._finder, self._split.reach, output_type="ndarray"
            )
            lags = batch.data.take(pairs["i"], 0) - self._finder.data.take(pairs["j"], 0)
            self._split.add_short(lags, self._weights[pairs["j"]], start + pairs["i"], out)
        return out

    def _nodes(self, positions: Array) -> tuple[Array, Array]:
        """The first node that each position is spread over, and its offset (2, n) in steps."""
        firsts, offsets = np.divmod(np.maximum(positions.T - self._corner, 0) / self._step, 1)
        return np.ascontiguousarray(firsts, np.int32), offsets.T

    def _pairs(self) -> tuple[Array, Array]:
        """The pairs of sites (pairs, 2) within reach, and their short-range covariances."""
        pairs = self._finder.query_pairs(self._split.reach, output_type="ndarray").astype(np.int32)
        return pairs, self._split.short(_squared_distances(self._finder.data, pairs))


def _blur(frequencies: Array) -> Array:
    """The factor by which sampling a spline at the nodes multiplies each frequency."""
    lags = np.arange(_TAPS) - _TAPS // 2
    return np.cos(2 * math.pi * np.outer(frequencies, lags)) @ _SPLINE(np.arange(_TAPS))


def _taps(offsets: Array, order: int) -> Array:
    """The splines' weights (2, n, taps) along both axes, differentiated `order` times."""
    coefficients = np.polynomial.polynomial.polyder(_POLYNOMIALS, order)
    return np.array([np.vander(t, len(coefficients), True) @ coefficients for t in offsets])


@compiled
def _squared_distances(sites: Array, pairs: Array) -> Array:
    out = np.empty(len(pairs))
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        out[k] = (sites[i, 0] - sites[j, 0]) ** 2 + (sites[i, 1] - sites[j, 1]) ** 2
    return out


@compiled
def _add_pairs(pairs: Array, links: Array, weights: Array, out: Array) -> None:
    for k in range(links.size):
        i, j = np.uint32(pairs[k, 0]), np.uint32(pairs[k, 1])
        out[i] += links[k] * weights[j]
        out[j] += links[k] * weights[i]


@compiled
def _spread(firsts: Array, down: Array, across: Array, weights: Array, nodes: Array) -> Array:
    for site in range(weights.size):
        top, left = np.uint64(firsts[site, 0]), np.uint64(firsts[site, 1])
        for i in range(_TAPS):
            share, row = weights[site] * down[site, i], top + np.uint64(i)
            for j in range(_TAPS):
                nodes[row, left + np.uint64(j)] += share * across[site, j]
    return nodes


@compiled_sum
def _gather(firsts: Array, down: Array, across: Array, nodes: Array) -> Array:
    out = np.empty(len(firsts))
    for site in range(out.size):
        top, left, total = np.uint64(firsts[site, 0]), np.uint64(firsts[site, 1]), 0.0
        for i in range(_TAPS):
            inner, row = 0.0, top + np.uint64(i)
            for j in range(_TAPS):
                inner += across[site, j] * nodes[row, left + np.uint64(j)]
            total += down[site, i] * inner
        out[site] = total
    return out
