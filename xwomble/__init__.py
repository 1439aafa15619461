"""Bayesian wombling for xarray. Importing this registers ``.womble`` on Dataset and DataArray."""

# ruff: noqa: E402
from importlib.metadata import version

from xwomble.io import temporary_folder as _temporary_folder

_temporary_folder.ensure_temporary_folder()  # before any library asks for one

from xwomble import _moved, tutorial
from xwomble import accessor as _accessor  # noqa: F401
from xwomble.analysis.common import cluster as _cluster
from xwomble.analysis.fitting.minimum_contrast import minimum_contrast
from xwomble.analysis.observations.raster_covariates import sample
from xwomble.analysis.posterior.diagnostics import ConvergenceWarning
from xwomble.geo.curves import bezier, borders
from xwomble.geo.grids import grid
from xwomble.geo.patterns import count_points
from xwomble.geo.points import from_dataframe
from xwomble.io.read import read
from xwomble.io.vector import read_curves

_moved.keep_former_paths()
_cluster.keep_freed_memory()  # a worker imports this package for its first task

__version__ = version("xwomble")

__all__ = [
    "ConvergenceWarning",
    "bezier",
    "borders",
    "count_points",
    "from_dataframe",
    "grid",
    "minimum_contrast",
    "read",
    "read_curves",
    "sample",
    "tutorial",
]
