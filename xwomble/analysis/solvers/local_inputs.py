"""What each task of the local solver is given, as a Dask graph.

A window of the mean is a task of its own. So tiles share it on any scheduler, and a part of a
result solves only the windows that it needs.
"""

import uuid
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xwomble.analysis.observations.stored_raster import ChunkReaders
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.linalg import serial_blas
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
    for place, (x, y) in zip(np.ndindex(shape), targets, strict=True):
        keys = source.windows(x, y) if with_mean else []
        for key in keys:
            if key not in numbers:
                numbers[key] = len(numbers)
                reader = readers and readers.task(source.cells_of_window(key))
                graph[window_name, numbers[key]] = partial(_solve, key), held.key, reader
        solved = [(window_name, numbers[key]) for key in keys]
        reader = readers and readers.task(source.cells_for(x, y))
        graph[name, *place] = (partial(_inputs, keys) if keys else _NO_WINDOWS), reader, solved
    needed: list[Any] = [held, *([] if readers is None else [readers.cells])]
    layers = HighLevelGraph.from_collections(name, graph, needed)
    chunks, meta = tuple((1,) * n for n in shape), np.empty((0,) * len(shape), object)
    return da.Array(layers, name, chunks, meta=meta)


def _solve(key: Hashable, source: Source, reader: Reader | None) -> Any:
    with serial_blas():
        return source.given(Inputs(reader)).solve(key)


def _inputs(keys: list[Hashable], reader: Reader | None, solved: list[Any]) -> Inputs:
    return Inputs(reader, dict(zip(keys, solved, strict=True)))


_NO_WINDOWS = partial(_inputs, [])
