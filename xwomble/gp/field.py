"""All the draws of a posterior, each conditioned when it is first needed."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from xwomble.gp.compiled import Array
from xwomble.gp.exact import Draw, Parameters, condition
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import Data, factorise


class Memo:
    """Results computed once per process, however many threads ask. It pickles as empty."""

    def __init__(self) -> None:
        self._locks: dict[Hashable, threading.Lock] = {}
        self._results: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def get(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._results:
                self._results[key] = compute()
            return self._results[key]


class Field:
    """The data and the parameter draws: all that a task needs to evaluate any draw.

    Tiles share a draw's Cholesky solve through this object and not through Dask's graph. As
    graph nodes, the solves would make the threaded scheduler finish one block of draws over
    the whole grid before starting the next, so a summary would hold every tile in memory.
    """

    def __init__(self, data: Data, parameters: Sequence[Parameters], spacing: float) -> None:
        self.data = data
        self.parameters = parameters
        self.spacing = spacing
        self._fixed = len({(p.kernel, p.tau2) for p in parameters}) == 1
        self._memo = Memo()

    def draw(self, index: int) -> Draw:
        """The draw at this position, conditioned afresh."""
        parameters = self.parameters[index]
        factor = self._factor(parameters.kernel, parameters.tau2)
        return condition(self.data, parameters, factor, self.spacing)

    def shared_draw(self, index: int) -> Draw:
        """The same, kept for the other tasks that need it."""
        return self._memo.get(index, lambda: self.draw(index))

    def _factor(self, kernel: Kernel, tau2: float) -> Array:
        if self._fixed:
            return self._memo.get("factor", lambda: factorise(kernel, tau2, self.data.sites))
        return factorise(kernel, tau2, self.data.sites)
