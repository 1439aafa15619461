"""Bayesian wombling for xarray. Importing this registers ``.womble`` on Dataset and DataArray."""

from importlib.metadata import version

from xwomble import accessor as _accessor  # noqa: F401
from xwomble import tutorial
from xwomble.analysis.contrast import minimum_contrast
from xwomble.analysis.covariates import sample
from xwomble.analysis.diagnostics import ConvergenceWarning
from xwomble.geo.curves import bezier, borders
from xwomble.geo.grids import grid
from xwomble.geo.patterns import count_points
from xwomble.geo.points import from_dataframe
from xwomble.io.read import read
from xwomble.io.vector import read_curves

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
