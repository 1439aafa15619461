"""The dotted paths that the first release's reference printed still give the same objects."""

import importlib
import warnings

import pytest

import xwomble as xw
from xwomble.accessor import DatasetAccessor

RELEASED = [
    "xwomble.io.read.read",
    "xwomble.geo.points.from_dataframe",
    "xwomble.io.vector.read_curves",
    "xwomble.geo.grids.grid",
    "xwomble.analysis.covariates.sample",
    "xwomble.geo.patterns.count_points",
    "xwomble.analysis.contrast.minimum_contrast",
    "xwomble.geo.curves.bezier",
    "xwomble.geo.curves.borders",
    "xwomble.tutorial.dem",
    "xwomble.tutorial.spot_heights",
    "xwomble.tutorial.pattern",
    "xwomble.tutorial.pattern_truth",
    "xwomble.analysis.fit.fit",
    "xwomble.analysis.with_draws.with_draws",
    "xwomble.analysis.functional.functional",
    "xwomble.analysis.surfaces.surfaces",
    "xwomble.analysis.surfaces.at",
    "xwomble.analysis.surfaces.moments",
    "xwomble.analysis.along.along",
    "xwomble.analysis.contours.contours",
    "xwomble.analysis.boundaries.boundaries",
    "xwomble.analysis.sensitivity.sensitivity",
    "xwomble.analysis.validation.validate",
    "xwomble.analysis.diagnostics.diagnostics",
    "xwomble.analysis.diagnostics.to_arviz",
    "xwomble.analysis.summary.summary",
    "xwomble.analysis.error_control.significance",
    "xwomble.analysis.error_control.credible_band",
    "xwomble.analysis.runs.runs",
    "xwomble.plot.plot",
    "xwomble.io.geotiff.to_geotiff",
    "xwomble.io.netcdf.to_netcdf",
    "xwomble.io.zarr.to_zarr",
    "xwomble.io.vector.to_geopandas",
    "xwomble.analysis.diagnostics.ConvergenceWarning",
]


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_path_imports(path):
    module, name = path.rsplit(".", 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = getattr(importlib.import_module(module), name)
    public = getattr(DatasetAccessor, name, None)
    if public is None:
        assert found is getattr(xw.tutorial if "tutorial" in module else xw, name)
    else:
        assert found is public.__wrapped__
    has_moved = found.__module__ != module
    assert [warning.category for warning in caught] == [DeprecationWarning] * has_moved


def test_other_names_are_not_made_up():
    with pytest.raises(ImportError):
        from xwomble.analysis.fit import surfaces  # noqa: F401
