"""Blocks among irregular observations, each with terms and a stencil of its own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from xwomble.gp.numerics import streams
from xwomble.gp.numerics.box_tree import members
from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.waves import Waves
from xwomble.gp.solvers.local.averages import Averages, Budget
from xwomble.gp.solvers.local.source import Block, Simulation
from xwomble.gp.solvers.local.stencil import Stencil

#: Blocks in a neighbourhood. They share most of their terms, whose draws are in memory at once.
TOGETHER = 64
_PITCH = 0.125  # of a block's side
_FEW = 400  # sites that are all taken as they are, since there are then few blocks
_SUMMED = 256  # observations in an average, up to which its noise is the mean of theirs


@dataclass(frozen=True)
class Sites:
    """Observations as `averages`, whose channels are the data and then the covariates.

    `numbers` (n,) key their simulated noise, and `noise` (n,) is its variance at the central
    parameters. A negative number marks a coarse average, whose noise is the same in every draw.
    """

    averages: Averages
    numbers: Array
    noise: Array


class IrregularBlocks:
    """A `Neighbourhood` of blocks with these `bounds` (2, dimensions), `targets` and `budgets`.

    An average is simulated as the field at its centroid plus the mean of its observations' noise,
    which is the very model that the stencils solve. The data themselves are never kriged so.
    """

    def __init__(
        self,
        sites: Sites,
        bounds: Iterable[Array],
        targets: Sequence[Array],
        budgets: Iterable[Budget],
    ) -> None:
        self._sites, self._targets, averages = sites, targets, sites.averages
        if averages.sites[0] <= _FEW:
            budgets = repeat(Budget(_FEW))
        self._chosen = [
            averages.singled(averages.about(box, _PITCH * (averages.side(box) or 1.0), budget), box)
            for box, budget in zip(bounds, budgets, strict=False)
        ]
        self._boxes, places = np.unique(np.concatenate(self._chosen), return_inverse=True)
        self._places = np.split(places, np.cumsum([len(own) for own in self._chosen])[:-1])

    def blocks(self) -> Iterator[Block]:
        averages = self._sites.averages
        for targets, boxes, places in zip(self._targets, self._chosen, self._places, strict=True):
            yield Block(targets, Stencil.of(averages.kriging, averages.at_centroids(boxes)), places)

    def simulated(self, simulations: Sequence[Simulation], single: bool) -> Array:
        averages, boxes = self._sites.averages, self._boxes
        centroids, covariates = averages.centres[boxes].T.copy(), averages.means[boxes, 1:].T
        out = np.empty((len(simulations), boxes.size))
        for row, simulation in zip(out, simulations, strict=True):
            row[:] = simulation.regression.at(covariates, lambda: centroids)
            if simulation.waves is not None:
                row += wave_values(simulation.waves, centroids, single) + self._noise.of(simulation)
        return out

    @cached_property
    def _noise(self) -> "_Noise":
        return _Noise(self._sites, self._boxes)


def wave_values(waves: Waves, positions: Array, single: bool) -> Array:
    """The waves at (dimensions, n) positions; with `single`, to the precision of float32."""
    return waves.roughly(positions, 1)[0] if single else waves.values(positions)


class _Noise:
    """The simulated noise of some boxes' averages."""

    def __init__(self, sites: Sites, boxes: Array) -> None:
        averages = sites.averages
        runs, self._weights = (
            averages.tree.runs[boxes].astype(np.int64),
            averages.box_weights[boxes],
        )
        self._large = runs[:, 1] - runs[:, 0] > _SUMMED
        self._keys = -(runs[self._large, 0] << 32) - runs[self._large, 1] - 2**31
        places = np.unique(members(runs[~self._large]))
        self._runs = np.searchsorted(places, runs[~self._large])
        rows = averages.tree.order[places]
        self._numbers, self._variances = sites.numbers[rows], sites.noise[rows]
        self._nugget = averages.kriging.nugget

    def of(self, simulation: Simulation) -> Array:
        change = (simulation.nugget - self._nugget) * (self._numbers >= 0)
        sd = np.sqrt(np.maximum(self._variances + change, 0))
        weighted = streams.normal(simulation.stream, self._numbers) * sd / self._variances
        totals, out = np.append(0, np.cumsum(weighted)), np.empty(self._weights.size)
        out[~self._large] = totals[self._runs[:, 1]] - totals[self._runs[:, 0]]
        out[self._large] = streams.normal(simulation.stream, self._keys)
        out[self._large] *= np.sqrt(self._weights[self._large])
        return out / self._weights
