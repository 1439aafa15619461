"""Choosing a block's terms: by distance first, then by what splitting an average would gain."""

from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.metric import Places
from xwomble.gp.solvers.local.stencil import MAX_TERMS, Kriging, Stencil, Terms

#: The side of a raster's blocks in cells, and of the lattice that stands for any block.
BLOCK = 16
#: The variance left unexplained for want of finer terms, as a share of `yardstick`.
TOLERANCE = 0.002
_OPENING = 0.36  # radius over distance; on a raster it keeps two rings of single cells
_ROUNDS = 7
_RIM = (0, 4, 8, 11, 15)
_PROBES = np.array(
    sorted(
        {BLOCK * i + j for i in _RIM for j in _RIM if {i, j} & {0, 15}}
        | {BLOCK * i + j for i in (2, 7, 13) for j in (2, 8, 13)}
    )
)


class Surroundings(Protocol):
    """The observations about a block, as boxes that can be split."""

    def roots(self) -> Array:
        """Boxes that hold each observation once."""

    def shapes(self, boxes: Array) -> Array:
        """What `Terms.of` takes."""

    def divisible(self, boxes: Array) -> Array: ...

    def split(self, boxes: Array) -> Array:
        """Up to four parts of each."""


def choose(kriging: Kriging, around: Surroundings, x: Array, y: Array) -> Stencil:
    """The stencil of the block that the lattice `x`, `y` of `BLOCK` by `BLOCK` points fills."""
    lattice = kriging.metric.places(x[None], y[:, None])

    def described(boxes: Array) -> Terms:
        return Terms.of(boxes, around.shapes(boxes), kriging.metric)

    def refined(terms: Terms, chosen: Array) -> tuple[Terms, Terms]:
        kept = np.ones(terms.count.size, bool)
        kept[chosen] = False
        return terms[kept], described(around.split(terms.boxes[chosen]))

    pitch = np.sqrt(
        np.prod([np.linalg.norm(np.diff(lattice.positions[:, [120, i]])) for i in (121, 136)])
    )

    def closeness(terms: Terms) -> Array:
        out = np.zeros(terms.count.size)
        loose = (terms.radius > 0) & around.divisible(terms.boxes)
        if loose.any():
            distance = cdist(terms.nodes[loose].mean(axis=1), lattice.positions.T).min(axis=1)
            out[loose] = terms.radius[loose] / np.maximum(distance - 0.71 * pitch, 1e-3 * pitch)
        return out / _OPENING

    terms = described(around.roots())
    excess = closeness(terms)
    while (chosen := _largest(excess, 1.0, (MAX_TERMS * 4 // 5 - excess.size) // 3)).size:
        kept, parts = refined(terms, chosen)
        terms, excess = kept + parts, np.concatenate([np.delete(excess, chosen), closeness(parts)])

    stencil, covariance = Stencil.of(kriging, terms)
    for _ in range(_ROUNDS):
        terms, room = stencil.terms, (MAX_TERMS - stencil.noise.size) // 3
        if room < 8 or stencil.singles == stencil.noise.size:
            break
        gains = _gains(kriging, stencil, covariance, lattice[_PROBES]) * around.divisible(
            terms.boxes
        )
        if gains.sum() < TOLERANCE:
            break
        # Leave whole the averages that together matter little, and keep room for their parts.
        ordered = np.sort(gains)
        least = ordered[np.cumsum(ordered) < max(TOLERANCE / 3, gains.sum() / 50)].max(initial=0)
        kept, parts = refined(terms, _largest(gains, least, max(room * 2 // 3, min(room, 24))))
        stencil, covariance = Stencil.of(kriging, kept + parts)
    return stencil


def probe_variances(stencil: Stencil, lattice: Places) -> tuple[Array, Array]:
    """The posterior variances at a block's probes, and their `yardstick`."""
    probes, used = lattice[_PROBES], np.arange(3 * stencil.kernel.family.order)
    return _variances(stencil, probes, used, stencil.whitened(stencil.cross(probes, used)))


def _variances(
    stencil: Stencil, probes: Places, used: Array, whitened: Array
) -> tuple[Array, Array]:
    prior = np.diagonal(stencil.prior(probes, used), axis1=1, axis2=2).T
    explained = np.einsum("dpt,dpt->dp", whitened, whitened)
    left = np.maximum(prior - explained, 1e-13 * prior)
    # Where the data explain little the mean is faint, and a smaller error would show as a seam.
    return left, left * np.clip(explained / prior, 0.1, 1)


def _gains(kriging: Kriging, stencil: Stencil, covariance: Array, probes: Places) -> Array:
    """The share of the probes' variance that knowing each average's parts would explain."""
    used, singles = np.arange(3 * stencil.kernel.family.order), stencil.singles
    at_sites = stencil.at_sites(probes, used)
    whitened = stencil.whitened(stencil.averaged(at_sites))
    yardstick = _variances(stencil, probes, used, whitened)[1].reshape(-1, 1)
    weights = stencil.weights(whitened).reshape(len(yardstick), -1)
    # How the error at the probes varies with the field at each node
    linked = at_sites[..., singles:].reshape(len(yardstick), -1) - weights @ covariance.T
    contrast = np.mean(linked.reshape(len(yardstick), 4, -1).var(axis=1) / yardstick, axis=0)
    unknown = stencil.noise[singles:] + kriging.detail(stencil.terms.radius[singles:])
    return np.concatenate([np.zeros(singles), np.minimum(contrast / unknown, 1)])


def _largest(values: Array, above: float, most: int) -> Array:
    # Rounding keeps ties tied, so that the last bits of a sum do not decide among equals.
    order = np.argsort(-values.astype(np.float32), kind="stable")[: max(most, 0)]
    return order[values[order] > above]
