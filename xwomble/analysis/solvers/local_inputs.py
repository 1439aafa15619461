"""What each task of the local solver is given, as a Dask graph.

A window of the mean is a task of its own. So tiles share it on any scheduler, and a part of a
result solves only the windows that it needs.
"""

import uuid
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xwomble.analysis.observations.stored_raster import ChunkReaders
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.linalg import serial_blas
from xwomble.gp.solvers.local.axes import Span
from xwomble.gp.solvers.local.source import Inputs, Reader, Source


def task_inputs(
    source: Source,
    readers: ChunkReaders | None,
    targets: Iterable[tuple[Array, Array]],
    shape: tuple[int, ...],
    with_mean: bool,
) -> da.Array:
    """An array of that shape, whose blocks are the `Inputs` of tasks at each of the `targets`.

    Observations that are in memory have no `readers`. Only tasks `with_mean` get its windows.
    """
    token = uuid.uuid4().hex
    name, window_name = f"inputs-{token}", f"mean-{token}"
    held = dask.delayed(source, name=f"source-{token}", traverse=False)
    graph: dict[Any, Any] = {}
    numbers: dict[Hashable, int] = {}

    def inputs(keys: list[Hashable], cells: Callable[[], Span]) -> tuple[Any, ...]:
        """The task that gives those windows and cells, once the windows' own are in the graph."""
        for key in keys:
            if key not in numbers:
                numbers[key] = number = len(numbers)
                own = inputs(source.windows_of_window(key), partial(source.cells_of_window, key))
                graph[window_name, number] = partial(_solve, key), held.key, own
        solved, reader = (
            [(window_name, numbers[key]) for key in keys],
            readers and readers.task(cells()),
        )
        return (partial(_inputs, keys) if keys else _NO_WINDOWS), reader, solved

    for place, (x, y) in zip(np.ndindex(shape), targets, strict=True):
        keys = source.windows(x, y) if with_mean else []
        graph[name, *place] = inputs(keys, partial(source.cells_for, x, y))
    needed: list[Any] = [held, *([] if readers is None else [readers.cells])]
    layers = HighLevelGraph.from_collections(name, graph, needed)
    chunks, meta = tuple((1,) * n for n in shape), np.empty((0,) * len(shape), object)
    return da.Array(layers, name, chunks, meta=meta)


def _solve(key: Hashable, source: Source, inputs: Inputs) -> Any:
    with serial_blas():
        return source.given(inputs).solve(key)


def _inputs(keys: list[Hashable], reader: Reader | None, solved: list[Any]) -> Inputs:
    return Inputs(reader, dict(zip(keys, solved, strict=True)))


_NO_WINDOWS = partial(_inputs, [])
