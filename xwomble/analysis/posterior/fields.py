"""A posterior's slices as fields, by the solver that it records, and their work as Dask arrays."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr

from xwomble.analysis.common import tiles
from xwomble.analysis.observations.stored_points import StoredPoints, as_data
from xwomble.analysis.observations.stored_raster import StoredRaster
from xwomble.analysis.posterior.dataset import Posterior, slice_sizes
from xwomble.analysis.posterior.settings import Settings
from xwomble.geo.layout import Layout
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.linalg import serial_blas
from xwomble.gp.process.metric import Metric
from xwomble.gp.process.trend import TRENDS
from xwomble.gp.sampling.model import Sample
from xwomble.gp.solvers.draw_groups import representatives
from xwomble.gp.solvers.exact.field import ExactField
from xwomble.gp.solvers.exact.moments import ExactMoments
from xwomble.gp.solvers.interface import Field, Moments, Parameters
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.moments import LocalMoments
from xwomble.gp.solvers.local.overview import Overview, coarsening
from xwomble.gp.solvers.local.points import Cloud
from xwomble.gp.solvers.local.raster import Raster, halo_needed
from xwomble.gp.solvers.local.source import Source
from xwomble.gp.solvers.local.stencil import Kriging


def is_tiled(settings: Settings, layout: Layout) -> bool:
    """Whether the observations are read a window at a time."""
    local = settings.solver == "local" and not settings.is_counted
    return local and layout.is_grid and not layout.is_mesh


def with_local_settings(
    settings: Settings, sample: Sample, stored: xr.Dataset, layout: Layout, metric: Metric
) -> Settings:
    """Record what the local solver's weights depend on, so that selecting draws cannot move it."""
    if settings.solver != "local":
        return settings
    pairs = zip(sample.kernels, sample.tau2.tolist(), strict=True)
    central = representatives([Parameters(k, t, np.empty(0), 0) for k, t in pairs], 1)[0][1:]
    if not is_tiled(settings, layout):
        return replace(settings, central=central)
    raster = StoredRaster(stored, layout, metric)
    with serial_blas():
        halo = halo_needed(Kriging(*central, metric), raster.x, raster.y)
    slices = math.prod(slice_sizes(stored, layout).values())
    factor = coarsening(raster.shape, slices) if "overview" in stored else None
    return replace(
        settings, central=central, halo=halo, raster_shape=raster.shape, overview_factor=factor
    )


@dataclass(frozen=True)
class Slice:
    """One slice's `field` and `moments`, and the `raster` that it reads, if it reads one."""

    index: int
    field: Field
    moments: Moments[Any]
    raster: StoredRaster | None

    def lazy(
        self,
        name: str,
        work: Callable[..., Array],
        chunks: tiles.Chunks,
        dtype: Any,
        targets: Iterable[tuple[Array, Array]],
        valid: da.Array | None = None,
    ) -> da.Array:
        """An array whose blocks are ``work(field, *slices)``, then any block of `valid`.

        `targets` has coordinates that span those of each tile, or without `valid` of each group.
        """
        readers = None
        if self.raster is not None:
            assert isinstance(self.field, LocalField) and isinstance(self.field.source, Raster)
            needs = [self.field.source.needs(x, y) for x, y in targets]
            shape = tuple(map(len, chunks[-1 if valid is None else -2 :]))
            readers = self.raster.readers(self.index, needs, shape)
        return tiles.lazy(name, self.field, work, chunks, dtype, valid, readers)

    def draw_blocks(self, targets: int) -> tuple[int, ...]:
        count = len(self.field.parameters)
        return tiles.split(count, tiles.draws_per_task(count, self.field.cost(targets)))


def slices_of(posterior: Posterior) -> list[Slice]:
    """The slices that could be fitted."""
    layout = posterior.layout
    tiled = is_tiled(posterior.settings, layout)
    raster = StoredRaster(posterior.ds, layout, posterior.metric) if tiled else None
    points = None if raster else posterior.points
    return [
        Slice(index, *_solved(posterior, index, parameters, points, raster), raster)
        for index, parameters in posterior.fitted_slices()
    ]


def stacked(posterior: Posterior, arrays: Iterable[tuple[int, da.Array]]) -> da.Array:
    """Slices' arrays, by index, as one with their dimensions third. Absent slices are NaN."""
    given = dict(arrays)
    like = next(iter(given.values()))
    blank = da.full(like.shape, np.nan, dtype=like.dtype, chunks=like.chunks)
    each = [given.get(index, blank) for index in range(math.prod(posterior.slices.values()))]
    for size in reversed(posterior.slices.values()):
        each = [da.stack(each[i : i + size], axis=2) for i in range(0, len(each), size)]
    return each[0]


def _solved(
    posterior: Posterior,
    index: int,
    parameters: list[Parameters],
    points: StoredPoints | None,
    raster: StoredRaster | None,
) -> tuple[Field, Moments[Any]]:
    ds, metric, settings = posterior.ds, posterior.metric, posterior.settings
    spacing, trend = settings.spacing, settings.trend
    if settings.solver == "local":
        kriging = Kriging(*posterior.central, metric)
        source: Source
        if raster is not None:
            source = Raster(
                kriging,
                raster.x,
                raster.y,
                cast(int, settings.halo),
                _overview(posterior, index, raster),
            )
        else:
            assert points is not None
            x, y, channels, numbers = points.observations(index)
            variances = None
            if "pseudo_observed" in ds:
                channels[0] = points.values("pseudo_observed", index)
                variances = points.values("pseudo_variance", index)
            source = Cloud(kriging, x, y, channels, numbers, variances)
        local = LocalField(source, parameters, spacing, len(TRENDS[trend]))
        return local, LocalMoments(local)
    assert points is not None
    data = as_data(metric, trend, *points.observations(index))
    if "linear_predictor" in ds:
        means = np.array([p.beta @ data.design for p in parameters])
        residuals = points.values("linear_predictor", index) - means
        exact = ExactField(data, parameters, metric, spacing, residuals, noisy=True)
    else:
        latent = points.values("latent", index) if "latent" in ds else None
        exact = ExactField(data, parameters, metric, spacing, latent)
    return exact, ExactMoments(exact, settings.prior_of_beta(ds.sizes["term"]))


def _overview(posterior: Posterior, index: int, raster: StoredRaster) -> Overview | None:
    ds, settings = posterior.ds, posterior.settings
    if settings.overview_factor is None:
        return None
    if "overview" not in ds or settings.raster_shape != raster.shape:
        raise ValueError(
            "part of this posterior's raster has been cut away; keep it whole, and select the "
            "window from the result, which reads only what the window needs"
        )
    sums = (
        ds["overview"]
        .transpose(*posterior.slices, "overview_sum", "overview_row", "overview_column")
        .data
    )
    sums = np.asarray(sums[np.unravel_index(index, sums.shape[:-3])])
    return (
        None
        if round(sums[0].sum()) == math.prod(raster.shape)
        else Overview(sums, settings.overview_factor)
    )
