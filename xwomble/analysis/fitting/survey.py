"""A bounded look at the ground about some observations, from which a whole scene is judged."""

import math

import numpy as np

from xwomble.analysis.fitting.prepare import Setup
from xwomble.analysis.fitting.shared_kernel import informing
from xwomble.analysis.observations.surroundings import Excerpt
from xwomble.analysis.solvers.slices import some_of

_EXCERPTS, _REACH = 100, 12  # over all the slices; cells each way
_SITES = _EXCERPTS * (2 * _REACH + 1) ** 2
_SLICES = 8


def survey(setup: Setup) -> list[tuple[int, Excerpt]]:
    """Excerpts of a few slices, each with its slice's index. Small data are taken whole."""
    surroundings, indices, found = setup.surroundings, informing(setup)[:_SLICES], []
    for index in indices:
        numbers = setup.slices[index].places
        middles = numbers[np.sort(some_of(numbers.size, math.ceil(_EXCERPTS / len(indices))))]
        excerpts = surroundings.all_of(index, middles, _SITES / len(indices))
        excerpts = excerpts or surroundings.excerpts(index, middles, _REACH)
        found += [(index, excerpt) for excerpt in excerpts]
    return found
