"""The graph of some Dask arrays, cut into waves that each finish a patch of neighbouring chunks.

Given a whole graph, Dask holds rows of chunks across the raster, and a cluster runs ahead of
whoever takes its results. A wave is small whatever the raster's size. What it makes for later waves
is carried over to them, so nothing is computed twice.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.core import get_dependencies, istask
from dask.highlevelgraph import HighLevelGraph

from xwomble.io.chunk_shapes import Region

#: Chunks are taken by bands of so many rows, and within a band by squares of so many cells a side.
_BAND, _SQUARE = 2048, 512
#: Begins the key of a task through which a cluster shuffles; the shuffle needs its whole graph.
_BARRIER = "shuffle-barrier-"


class Block(NamedTuple):
    """The chunk at a `position` in one of the arrays, by its `number`."""

    number: int
    position: tuple[int, ...]
    region: Region

    @property
    def cells(self) -> int:
        return math.prod(part.stop - part.start for part in self.region)


#: The chunks that begin at one place in their arrays. They are often parts of one tile.
Batch = list[Block]


@dataclass(frozen=True)
class Wave:
    """The `tasks` that some batches need, and that no earlier wave has."""

    tasks: dict[Hashable, Any]
    #: Each batch by its place among all, with what gives its chunks: keys, or tasks of its own.
    batches: dict[int, list[Any]]
    #: Keys of earlier waves that it needs, its own that later ones need, and those that none will.
    needed: set[Hashable]
    carried: list[Hashable]
    spent: list[Hashable]


def batches_of(arrays: Sequence[da.Array], is_wanted: Callable[[Block], bool]) -> list[Batch]:
    """In the order in which to compute them."""
    found: dict[tuple[int, ...], Batch] = {}
    for number, array in enumerate(arrays):
        parts = [
            list(itertools.starmap(slice, itertools.pairwise(np.cumsum((0, *sizes)).tolist())))
            for sizes in array.chunks
        ]
        for position in np.ndindex(array.numblocks):
            block = Block(number, position, tuple(map(list.__getitem__, parts, position)))
            if block.cells and is_wanted(block):
                *leading, top, left = (0, 0, *(part.start for part in block.region))
                place = top // _BAND, left // _SQUARE, top // _SQUARE, top, left, *leading
                found.setdefault(place, []).append(block)
    return [found[place] for place in sorted(found)]


def waves_of(arrays: Sequence[da.Array], batches: Sequence[Batch], size: int) -> Iterator[Wave]:
    """Waves of `size` batches each."""
    keys = [[(arrays[block.number].name, *block.position) for block in own] for own in batches]
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    outputs = list(itertools.chain(*keys))
    graph = dict(da.Array.__dask_optimize__(merged, outputs))
    graph |= {key: merged[key] for key in outputs if key not in graph}  # a cluster holds these
    if any(isinstance(key, str) and key.startswith(_BARRIER) for key in graph):
        size = len(batches)
    members, last, uses = _assigned(graph, keys, size)
    ending: dict[int, list[Hashable]] = {}
    for number, own in enumerate(members):
        needs = {key: _dependencies(graph, key) for key in own}
        tasks = {key: graph[key] for key in own}
        carried = [key for key in own if last[key] > number]
        for key in carried:
            ending.setdefault(last[key], []).append(key)
        sources, needed = {}, set().union(*needs.values())
        for place in range(number * size, min((number + 1) * size, len(batches))):
            sources[place] = list(keys[place])
            needed.update(keys[place])
            # Slices of one tile are cut in the task that takes them, which spares the scheduler.
            is_private = all(uses[key] == 1 and istask(graph[key]) for key in keys[place])
            if is_private and len({frozenset(needs[key]) for key in keys[place]}) == 1:
                sources[place] = [tasks.pop(key) for key in keys[place]]
        yield Wave(tasks, sources, needed - needs.keys(), carried, ending.pop(number, []))


def _assigned(
    graph: dict[Hashable, Any], keys: list[list[Any]], size: int
) -> tuple[list[list[Hashable]], dict[Hashable, int], dict[Hashable, int]]:
    """The keys that each wave is the first to need; the last wave that uses each; and its uses."""
    members: list[list[Hashable]] = []
    last: dict[Hashable, int] = {}
    uses: dict[Hashable, int] = {}
    for number, start in enumerate(range(0, len(keys), size)):
        members.append([])
        pending = list(itertools.chain(*keys[start : start + size]))
        while pending:
            key = pending.pop()
            if key not in last:
                members[-1].append(key)
                pending.extend(_dependencies(graph, key))
            last[key], uses[key] = number, uses.get(key, 0) + 1
    return members, last, uses


def _dependencies(graph: dict[Any, Any], key: Any) -> set[Hashable]:
    """A result that a cluster already holds is not in the graph, or stands for itself there."""
    return {other for other in get_dependencies(graph, key) if other in graph and other != key}
