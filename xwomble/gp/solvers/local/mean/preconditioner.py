"""A sparse stand-in for the inverse covariance, by Vecchia's approximation.

Observations are taken from the most widely spaced to the closest, in small groups. Each group is
predicted from the nearest of the earlier ones, which by then surround it.
"""

import numpy as np

from xwomble.gp.numerics import simd_cholesky
from xwomble.gp.numerics.box_tree import DEEPEST, BoxTree
from xwomble.gp.numerics.jit import Array, compiled, compiled_sum
from xwomble.gp.numerics.simd_cholesky import WIDTH
from xwomble.gp.process.covariance import covariances, unpacked
from xwomble.gp.process.kernels import Kernel

_OWN = 8  # the most observations in a group
_GIVEN = 40  # the earlier ones that it is predicted from
_MEMBERS = _OWN + _GIVEN
_ABSENT = -1
_FAR = 1e300


class Preconditioner:
    """For flat `sites` (2, n) whose `noise` variances (n,) are positive.

    `innovation` (n,) is the sd of each observation, given those before it.
    """

    def __init__(self, kernel: Kernel, sites: Array, noise: Array) -> None:
        self._members = _groups(sites)
        self._rows = np.empty((len(self._members), _MEMBERS, _OWN), np.float32)
        self.innovation = np.empty(noise.size)
        # The rows are stored for a kernel of unit variance, which keeps them within float32.
        self._variance = kernel.variance
        code, table, sigma2, rates2 = unpacked(kernel)
        form = code, table, sigma2 / self._variance, rates2
        _factorise(*form, sites, noise / self._variance, self._members, self._rows, self.innovation)
        self.innovation *= np.sqrt(self._variance)

    def __call__(self, vector: Array) -> Array:
        return _apply(self._members, self._rows, vector) / self._variance


def _groups(sites: Array) -> Array:
    """Each group's given observations, then its own, shape (groups, `_MEMBERS`)."""
    tree = BoxTree.of(sites)
    # Boxes are half as large at each level. The first point of a box's second half is the first
    # to show detail of that size, so it takes the box's level.
    halved = np.flatnonzero(tree.halves)
    sides = (tree.bounds[halved, 1] - tree.bounds[halved, 0]).max(axis=1)
    box_levels = np.full(tree.halves.size, np.iinfo(np.int16).max, np.int16)
    box_levels[halved] = np.floor(np.log2(sides.max(initial=0) / sides) + 0.25)
    levels = np.full(tree.order.size, box_levels[halved].max(initial=0), np.int16)
    levels[tree.runs[tree.halves[halved] + 1, 0]] = box_levels[halved]
    levels[0] = 0
    boxes, ordered = (tree.runs, tree.halves, tree.bounds, box_levels), sites.T[tree.order]
    groups = []
    for level in np.flatnonzero(np.bincount(levels)):
        own = np.flatnonzero(levels == level)
        counts = (np.append(0, np.cumsum(kept)) for kept in (levels == level, levels < level))
        starts = _group_starts(tree.runs, tree.halves, *counts)
        groups.append(_with_neighbours(*boxes, ordered, levels, own, starts))
    spare = -sum(map(len, groups)) % WIDTH
    places = np.vstack([*groups, np.full((spare, _MEMBERS), _ABSENT, np.int32)])
    return np.append(tree.order, _ABSENT).astype(np.int32)[places]


@compiled
def _group_starts(runs: Array, halves: Array, before: Array, coarser: Array) -> Array:
    """Where groups start and the last ends, among a level's points.

    `before` counts those points up to each place in the tree's order, and `coarser` the points
    of earlier levels. A group that lay among many of these could not be given them all.
    """
    starts, count = np.empty(before[-1] + 1, np.int64), 0
    pending, depth = np.zeros(DEEPEST, np.int32), 1
    while depth:
        depth -= 1
        box = pending[depth]
        first, last = before[runs[box, 0]], before[runs[box, 1]]
        among = coarser[runs[box, 1]] - coarser[runs[box, 0]]
        if last > first and max(last - first, among) > _OWN and halves[box]:
            pending[depth], pending[depth + 1] = halves[box] + 1, halves[box]
            depth += 2
        else:
            for start in range(first, last, _OWN):  # only a crowd at one place makes several
                starts[count] = start
                count += 1
    starts[count] = before[-1]
    return starts[: count + 1]


@compiled
def _with_neighbours(
    runs: Array,
    halves: Array,
    bounds: Array,
    box_levels: Array,
    sites: Array,
    levels: Array,
    own: Array,
    starts: Array,
) -> Array:
    """One level's groups, each after the earlier points that lie nearest to its bounding box."""
    out = np.full((starts.size - 1, _MEMBERS), _ABSENT, np.int32)
    pending, distances = np.empty(DEEPEST, np.int32), np.empty(_GIVEN)
    level = levels[own[0]]
    for group in range(len(out)):
        first, given = own[starts[group]], out[group]
        west = east = sites[first, 0]
        south = north = sites[first, 1]
        for k in range(starts[group], starts[group + 1]):
            x, y = sites[own[k], 0], sites[own[k], 1]
            west, east, south, north = min(west, x), max(east, x), min(south, y), max(north, y)
            given[_GIVEN + k - starts[group]] = own[k]
        distances[:], pending[0], depth = _FAR, 0, 1
        while depth:
            depth -= 1
            box = pending[depth]
            if box_levels[box] <= level:
                dx = max(bounds[box, 0, 0] - east, west - bounds[box, 1, 0], 0.0)
                dy = max(bounds[box, 0, 1] - north, south - bounds[box, 1, 1], 0.0)
                if dx * dx + dy * dy < distances[-1]:
                    # The half nearer the group is searched first, so that more can be skipped.
                    later = first >= runs[halves[box], 1]
                    pending[depth], pending[depth + 1] = (
                        halves[box] + 1 - later,
                        halves[box] + later,
                    )
                    depth += 2
                continue
            # Of a smaller box, only the first point can come before this level's.
            site = runs[box, 0]
            if levels[site] < level or (levels[site] == level and site < first):
                x, y = sites[site, 0], sites[site, 1]
                dx, dy = max(x - east, west - x, 0.0), max(y - north, south - y, 0.0)
                distance, k = dx * dx + dy * dy, _GIVEN - 1
                if distance < distances[k]:
                    while k and distances[k - 1] > distance:
                        distances[k], given[k] = distances[k - 1], given[k - 1]
                        k -= 1
                    distances[k], given[k] = distance, site
    return out


@compiled
def _factorise(
    code: int,
    table: Array,
    sigma2: Array,
    rates2: Array,
    sites: Array,
    noise: Array,
    members: Array,
    rows: Array,
    innovation: Array,
) -> None:
    """Fill in each group's `rows` of its inverse Cholesky factor, `WIDTH` groups at a time."""
    matrix, pivots = np.zeros((_MEMBERS + 3, _MEMBERS, WIDTH)), np.empty((_MEMBERS, WIDTH))
    near, work = np.empty((2, _MEMBERS, WIDTH)), np.empty((3, _MEMBERS * WIDTH + 8))
    flat, solved = matrix.reshape(len(matrix), -1), np.empty((_MEMBERS, _OWN))
    for first in range(0, len(members), WIDTH):
        for i in range(_MEMBERS):
            for lane in range(WIDTH):
                site = max(members[first + lane, i], 0)
                near[0, i, lane], near[1, i, lane] = sites[0, site], sites[1, site]
        for i in range(_MEMBERS):
            size = (i // 4 + 1) * 4 * WIDTH  # whole passes of the vectorised loops
            simd_cholesky.squared_distances(near, i, work[2, :size])
            covariances(code, table, sigma2, rates2, work[2, :size], work, flat[i, :size])
            for lane in range(WIDTH):
                site = members[first + lane, i]
                # A negative pivot leaves an absent member out of the factor.
                matrix[i, i, lane] += -2.0 if site == _ABSENT else noise[site]
        simd_cholesky.factorise(matrix, _MEMBERS, pivots)
        matrix[-3:] = 0.0
        for lane in range(WIDTH):
            solved[:] = 0.0
            for k in range(_OWN):
                site = members[first + lane, _GIVEN + k]
                if site != _ABSENT:
                    pivots[_GIVEN + k, lane] = max(pivots[_GIVEN + k, lane], noise[site])
                    innovation[site] = np.sqrt(pivots[_GIVEN + k, lane])
                    solved[_GIVEN + k, k] = 1.0
            _substitute_back(matrix, pivots, lane, solved, rows[first + lane])


@compiled
def _substitute_back(factors: Array, pivots: Array, lane: int, solved: Array, out: Array) -> None:
    row = np.empty(_OWN)
    for i in range(_MEMBERS - 1, -1, -1):
        scale = 1 / np.sqrt(pivots[i, lane]) if pivots[i, lane] > 0 else 0.0
        for k in range(_OWN):
            row[k] = solved[i, k] * scale
            out[i, k] = row[k]
        if scale > 0:
            for j in range(i):
                entry = factors[i, j, lane]
                for k in range(_OWN):
                    solved[j, k] -= entry * row[k]


@compiled_sum
def _apply(members: Array, rows: Array, vector: Array) -> Array:
    out, whitened = np.zeros(vector.size), np.empty(_OWN)
    for group in range(len(members)):
        own = rows[group].reshape(-1)
        whitened[:] = 0.0
        for i in range(_MEMBERS):
            value = vector[np.uint32(max(members[group, i], 0))]
            for k in range(_OWN):
                whitened[k] += value * own[i * _OWN + k]
        for i in range(_MEMBERS):
            total = 0.0
            for k in range(_OWN):
                total += whitened[k] * own[i * _OWN + k]
            out[np.uint32(max(members[group, i], 0))] += total
    return out
