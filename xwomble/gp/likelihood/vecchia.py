"""Vecchia's likelihood: each group of observations given some earlier ones near it."""

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp.likelihood.gaussian import Whiten, noise_variance
from xwomble.gp.likelihood.lattice_lags import lattice_lags
from xwomble.gp.numerics import simd_cholesky, streams
from xwomble.gp.numerics.jit import Array, compiled
from xwomble.gp.numerics.simd_cholesky import WIDTH
from xwomble.gp.process.covariance import covariance_at, stretched
from xwomble.gp.process.kernel_table import read_table, value_table
from xwomble.gp.process.kernels import Kernel

_GROUP, _GIVEN = 32, 48
_MOST = _GROUP + _GIVEN
# Rounding adds up over all the groups, and would stall the chains on noise-free data. So the least
# nugget is that of this many sites, not of one group.
_FLOOR = 10_000
_SEARCHED = 32  # neighbours of each member, among which the given ones are found
_TRIANGLE = np.tril_indices(_MOST)
_NO_TABLE = 0, np.zeros((0, 0))
_NO_LAGS: tuple[Array, Array] = np.empty((2, 0)), np.empty((0, 0), np.uint32)


class Vecchia:
    """Whitening for `sites` (dimensions, n), at a cost linear in n.

    Sites are taken in a random order, in bands that double in size. So the early bands carry the
    long lags, and each later group is surrounded by what it is conditioned on.
    """

    def __init__(self, sites: Array) -> None:
        n = sites.shape[1]
        order = np.argsort(streams.uniform(0, np.arange(n)))
        done = min(n, _MOST)
        rank = np.full(n, n)
        rank[order[:done]] = 0
        members, given = [order[:done]], [0]
        while done < n:
            stop = n if n < 3 * done else 2 * done
            distance, index = KDTree(sites[:, order[:stop]].T).query(
                sites[:, order[done:stop]].T, _SEARCHED
            )
            for group in compact(sites[:, order[done:stop]], np.arange(stop - done), _GROUP):
                # Every member's nearest come before anyone's next nearest.
                near = order[index[group]]
                earlier = rank[near] < n
                turn = earlier.cumsum(axis=1)[earlier] + distance[group][earlier] / (
                    2 * distance.max() or 1
                )
                near = near[earlier][np.argsort(turn, kind="stable")]
                near = near[np.sort(np.unique(near, return_index=True)[1])][:_GIVEN]
                rank[order[done + group]] = len(members)
                members.append(np.concatenate([near, order[done + group]]))
                given.append(near.size)
            done = stop
        # Groups are padded at the end, where a site affects no other, and dealt into lanes.
        count = -(-len(members) // WIDTH) * WIDTH
        index, own = np.zeros((count, _MOST), np.intp), np.zeros((count, _MOST), bool)
        for g, (group, first) in enumerate(zip(members, given, strict=True)):
            index[g, : group.size], own[g, first : group.size] = group, True
        self._members, self._own = (
            np.ascontiguousarray(a.reshape(-1, WIDTH, _MOST).transpose(0, 2, 1))
            for a in (index, own)
        )
        self._sites = sites
        # On a lattice, each entry of the groups' lower triangles is looked up by its lag.
        pairs = (self._members[:, end].reshape(len(self._members), -1) for end in _TRIANGLE)
        self._lags, self._lag_of = lattice_lags(sites, *pairs) or _NO_LAGS

    def __call__(self, kernel: Kernel, tau2: float | Array) -> Whiten:
        noise = np.full(self._sites.shape[1], noise_variance(kernel, tau2, _FLOOR))
        by_lag = covariance_at(kernel, np.square(stretched(kernel, self._lags)).sum(axis=0))
        table = _NO_TABLE if by_lag.size else value_table(kernel)
        fixed = *table, noise, stretched(kernel, self._sites), self._members, self._own

        def whiten(rows: Array) -> tuple[Array, Array]:
            out, pivots = np.empty(rows.shape), np.empty(noise.size)
            _whiten(*fixed, by_lag, self._lag_of, np.ascontiguousarray(rows, float), out, pivots)
            if not pivots.min() > 0:
                raise FloatingPointError("the covariance is not positive definite")
            return np.log(pivots) / 2, out

        return whiten


def compact(sites: Array, index: Array, size: int) -> list[Array]:
    """Groups of up to `size`, by cutting across the widest axis."""
    parts = -(-index.size // size)
    if parts == 1:
        return [index]
    own = sites[:, index]
    index = index[np.argsort(own[np.ptp(own, axis=1).argmax()], kind="stable")]
    cut = index.size * (parts // 2) // parts
    return compact(sites, index[:cut], size) + compact(sites, index[cut:], size)


@compiled
def _whiten(
    start: int,
    table: Array,
    noise: Array,
    sites: Array,
    members: Array,
    own: Array,
    by_lag: Array,
    lag_of: Array,
    rows: Array,
    out: Array,
    pivots: Array,
) -> None:
    matrix, diagonal = np.zeros((_MOST + len(rows) + 3, _MOST, WIDTH)), np.empty((_MOST, WIDTH))
    near, squared = np.empty((len(sites), _MOST, WIDTH)), np.empty(_MOST * WIDTH)
    flat, done = matrix.reshape(len(matrix), -1), 0
    for b in range(len(members)):
        for i in range(_MOST):
            for lane in range(WIDTH):
                for axis in range(len(sites)):
                    near[axis, i, lane] = sites[axis, members[b, i, lane]]
                for k in range(len(rows)):
                    matrix[_MOST + k, i, lane] = rows[k, members[b, i, lane]]
        for i in range(_MOST):
            row, size = flat[i], (i + 1) * WIDTH
            if by_lag.size:
                lags = lag_of[b, i * (i + 1) // 2 * WIDTH :]
                for j in range(size):
                    row[j] = by_lag[lags[j]]
            else:
                simd_cholesky.squared_distances(near, i, squared[:size])
                read_table(start, table, squared[:size], row)
            # The factorisation also runs over the entry past the diagonal, and stale values there
            # would grow from group to group.
            row[size : size + 3 * WIDTH] = 0.0
            for lane in range(WIDTH):
                matrix[i, i, lane] += noise[members[b, i, lane]]
        simd_cholesky.factorise(matrix, _MOST + len(rows), diagonal)
        matrix[-3:] = 0.0
        for i in range(_MOST):
            for lane in range(WIDTH):
                if own[b, i, lane]:
                    pivots[done] = diagonal[i, lane]
                    for k in range(len(rows)):
                        out[k, done] = matrix[_MOST + k, i, lane]
                    done += 1
