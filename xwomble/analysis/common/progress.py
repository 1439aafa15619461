"""Progress bars, which appear only once work has taken a few seconds."""

import sys
from typing import Any

from tqdm.auto import tqdm
from tqdm.dask import TqdmCallback


def _options(show: bool | None) -> dict[str, Any]:
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if show is None:
        show = terminal or "ipykernel" in sys.modules
    # A log file cannot redraw a line, so it hears less often.
    return {"disable": not show, "delay": 2, "leave": False, "mininterval": 0.2 if terminal else 5}


def counter(show: bool | None, unit: str) -> Any:
    """A bar to update by hand. With `show` None it appears at a terminal or in a notebook."""
    return tqdm(unit=unit, **_options(show))


def dask_progress(show: bool | None, description: str) -> Any:
    """A context in which Dask's local schedulers show a bar."""
    return TqdmCallback(desc=description, unit=" tasks", **_options(show))
