"""Vecchia's likelihood: each group of observations given some earlier ones near it."""

import numpy as np
from scipy.spatial import KDTree

from xwomble.gp import streams
from xwomble.gp.compiled import Array, compiled, compiled_sum
from xwomble.gp.covariance import covariances, squared_distances, stretched, unpacked
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import Whiten, noise_variance

_GROUP, _GIVEN = 32, 48
_SEARCHED = 32  # neighbours of each member, among which the given ones are found


class Vecchia:
    """Whitening for `sites` (dimensions, n), at a cost linear in n.

    Sites are taken in a random order, in bands that double in size. So the early bands carry the
    long lags, and each later group is surrounded by what it is conditioned on.
    """

    def __init__(self, sites: Array) -> None:
        n = sites.shape[1]
        order = np.argsort(streams.uniform(0, np.arange(n)))
        done = min(n, _GROUP + _GIVEN)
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
        self._members, self._given = np.concatenate(members), np.array(given)
        self._starts = np.cumsum([0, *map(len, members)])
        self._sites = sites[:, self._members]

    def __call__(self, kernel: Kernel, tau2: float | Array) -> Whiten:
        noise = noise_variance(kernel, tau2, _GROUP + _GIVEN)
        noise = noise[self._members] if np.ndim(noise) else np.full(self._members.size, noise)
        fixed = *unpacked(kernel), noise, stretched(kernel, self._sites), self._starts, self._given

        def whiten(rows: Array) -> tuple[float, Array]:
            out = np.empty(rows.shape)
            return _whiten(*fixed, np.take(rows, self._members, axis=1), out), out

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
    code: int,
    table: Array,
    sigma2: Array,
    rates2: Array,
    noise: Array,
    sites: Array,
    starts: Array,
    given: Array,
    rows: Array,
    out: Array,
) -> float:
    most = _GROUP + _GIVEN
    work = np.empty((4, most * (most + 1) // 2 + 8))
    half_log_determinant, done, solid = 0.0, 0, len(sites) == 3
    for g in range(given.size):
        first, m = starts[g], starts[g + 1] - starts[g]
        sx, sy, sz = sites[0, first:], sites[1, first:], sites[-1, first:]
        packed = 0
        for i in range(m):
            squared_distances(
                solid, sx[i], sy[i], sz[i], sx, sy, sz, work[2, packed : packed + i + 1]
            )
            packed += i + 1
        covariances(code, table, sigma2, rates2, work[2, :packed], work, work[3, :packed])
        matrix, packed = np.zeros((m, m)), 0
        for i in range(m):
            for j in range(i + 1):
                matrix[i, j] = work[3, packed + j]
            matrix[i, i] += noise[first + i]
            packed += i + 1
        factor = np.linalg.cholesky(matrix)
        for k in range(len(rows)):
            solved = _forward(factor, rows[k, first : first + m], work[0])
            for i in range(given[g], m):
                out[k, done + i - given[g]] = solved[i]
        for i in range(given[g], m):
            half_log_determinant += np.log(factor[i, i])
        done += m - given[g]
    return half_log_determinant


@compiled_sum
def _forward(factor: Array, values: Array, out: Array) -> Array:
    for i in range(values.size):
        total, row = 0.0, factor[i]
        for j in range(i):
            total += row[j] * out[j]
        out[i] = (values[i] - total) / row[i]
    return out
