"""The local solver, which fits a sample of the observations and predicts block by block."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from xwomble.analysis.observations.stored_points import as_data
from xwomble.analysis.observations.stored_raster import ChunkReaders, StoredRaster
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.posterior.settings import Settings, lost_attribute
from xwomble.analysis.solvers.interface import Observations, Solver
from xwomble.analysis.solvers.local_inputs import task_inputs
from xwomble.analysis.solvers.slices import HELD, REACH, Cells, Slice, some_of
from xwomble.geo.layout import Layout
from xwomble.gp.likelihood.gaussian import Data, Whitening
from xwomble.gp.likelihood.subsample import sample_cells, sample_points
from xwomble.gp.likelihood.vecchia import Vecchia
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.linalg import serial_blas
from xwomble.gp.process.trend import TRENDS
from xwomble.gp.sampling.large_model import LargeModel
from xwomble.gp.sampling.model import Sample
from xwomble.gp.solvers.draw_groups import kernel_groups
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.kriging import Kriging
from xwomble.gp.solvers.local.moments import LocalMoments
from xwomble.gp.solvers.local.overview import Overview, coarsening
from xwomble.gp.solvers.local.points import Cloud
from xwomble.gp.solvers.local.raster import Raster
from xwomble.gp.solvers.local.regular import halo_needed
from xwomble.gp.solvers.local.source import Regression

#: Observations in the likelihood, over all slices and at least for each.
SAMPLE, _LEAST_SAMPLE = 10_000, 2_000
_WINDOW = 2048  # raster cells a side that one tile may span
_CANDIDATES = 60_000  # cells among which the middles of neighbourhoods are picked


class LocalSolver(Solver):
    """Vecchia's likelihood of a sample, and kriging at the centre of the parameters' draws."""

    name = "local"
    holds_latent_field = False
    shares_factors = False
    model = LargeModel

    def prepare(self, given: Observations, trend: str) -> tuple[xr.Dataset, dict[int, Data]]:
        budget = max(SAMPLE // given.counts.size, _LEAST_SAMPLE)
        if _is_tiled(given.layout, given.is_counted):
            return _sampled_raster(given, trend, budget)
        stored, slices = given.read_whole(trend)
        return stored, {
            index: data[sample_points(data.sites, data.design, budget)]
            for index, data in slices.items()
        }

    def whitening(self, sites: Array) -> Whitening:
        return Vecchia(sites)

    def likelihood_share(self, size: int, new_sites: bool) -> float:
        return size / (1.2 * SAMPLE)

    def matrix_side(self, most: int) -> int:
        return min(most, 1000)

    def record(self, settings: Settings, sample: Sample, given: Observations) -> Settings:
        """Record what the weights depend on, so that selecting draws cannot move them."""
        kernel = kernel_groups(sample.kernels, sample.tau2, 1)[0][1]
        # The draws' variance is linear in tau2, which data with little noise leave very uncertain.
        tau2 = float(sample.tau2[0] + np.mean(sample.tau2 - sample.tau2[0]))
        beta = tuple(sample.beta.mean(axis=0).ravel().tolist())
        settings = replace(settings, central=(kernel, tau2), central_beta=beta)
        if not _is_tiled(given.layout, given.is_counted):
            return settings
        raster = StoredRaster(given.stored, given.layout, given.metric)
        with serial_blas():
            halo = halo_needed(Kriging(kernel, tau2, given.metric), raster.x, raster.y)
        factor = coarsening(raster.shape, given.counts.size) if "overview" in given.stored else None
        return replace(settings, halo=halo, raster_shape=raster.shape, overview_factor=factor)

    def is_complete(self, posterior: Posterior) -> bool:
        tiled = _is_tiled(posterior.layout, posterior.settings.is_counted)
        return tiled and "overview" not in posterior.ds

    def slices(self, posterior: Posterior) -> list[Slice]:
        kriging = Kriging(*posterior.central, posterior.metric)
        if _is_tiled(posterior.layout, posterior.settings.is_counted):
            return list(_raster_slices(posterior, kriging))
        return list(_point_slices(posterior, kriging))


def _is_tiled(layout: Layout, is_counted: bool) -> bool:
    """Whether the observations are read a window at a time."""
    return layout.is_grid and not layout.is_mesh and not is_counted


def _sampled_raster(
    given: Observations, trend: str, budget: int
) -> tuple[xr.Dataset, dict[int, Data]]:
    """The stored raster, with an overview if it has gaps, and a sample of each slice."""
    stored, counts = given.stored, given.counts
    raster, observed = StoredRaster(stored, given.layout, given.metric), stored["observed"]
    sums, factor = None, 1
    gaps = counts.sum() < observed.size
    if gaps or "covariates" in stored:
        sums, factor = raster.overviews(counts.size)
    if gaps and sums is not None:
        dims = (*observed.dims[:-2], "overview_sum", "overview_row", "overview_column")
        stored = stored.assign(overview=(dims, sums.reshape(*observed.shape[:-2], *sums.shape[1:])))
    wanted = {
        i: sample_cells(raster.shape, None if sums is None else sums[i], factor, budget)
        for i in np.flatnonzero(counts).tolist()
    }
    slices = {}
    for i, channels in raster.picked(wanted).items():
        kept = ~np.isnan(channels).any(axis=0)
        rows, columns = (index[kept] for index in wanted[i])
        x, y = raster.x.values[columns], raster.y.values[rows]
        numbers = rows * raster.shape[1] + columns
        slices[i] = as_data(given.metric, trend, x, y, channels[:, kept], numbers)
    return stored, slices


@dataclass(frozen=True)
class _LocalSlice(Slice):
    field: LocalField

    def tile_side(self, grid: Cells, side: int, for_moments: bool) -> int:
        # Blocks have solves of their own, so small tiles are work enough.
        return min(side, 256 if for_moments and max(grid.shape) > 512 else 128)

    def readers(self, targets: Iterable[tuple[Array, Array]], shape: tuple[int, ...]) -> da.Array:
        return task_inputs(self.field.source, None, targets, shape)


@dataclass(frozen=True)
class _RasterSlice(_LocalSlice):
    """A slice whose `source` is read from the `raster` a window at a time."""

    source: Raster
    raster: StoredRaster

    def tile_side(self, grid: Cells, side: int, for_moments: bool) -> int:
        step = slice(None, None, max(1, max(grid.shape) // 64))
        x, y = grid.outline(step, step)
        columns, rows = self.raster.x.nearest(x.ravel()), self.raster.y.nearest(y.ravel())
        spanned = max(np.ptp(columns), np.ptp(rows)) + 1
        side = min(side, max(1, int(_WINDOW * max(grid.shape) / spanned)))
        is_shared = grid.is_separable and self.source.is_shared(
            *grid.cells(slice(None), slice(None))
        )
        return side if is_shared else super().tile_side(grid, side, for_moments)

    def readers(self, targets: Iterable[tuple[Array, Array]], shape: tuple[int, ...]) -> da.Array:
        readers = ChunkReaders(self.raster.cells(self.index), self.raster.x)
        return task_inputs(self.source, readers, targets, shape)

    def neighbourhoods(self, count: int) -> Iterator[tuple[Data, Array]]:
        raster, overview = self.raster, self.source.overview
        metric, trend = self.posterior.metric, self.posterior.settings.trend
        sums, factor = (None, 1) if overview is None else (overview.sums, overview.factor)
        middles = np.array(sample_cells(raster.shape, sums, factor, _CANDIDATES))
        lags = np.indices((2 * REACH + 1,) * 2).reshape(2, 1, -1) - REACH
        lags = lags[..., np.argsort((lags**2).sum(axis=(0, 1)), kind="stable")]
        rows, columns = middles[:, some_of(middles.shape[1], count), None] + lags
        height, width = raster.shape
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        picked = raster.picked({self.index: (rows[inside], columns[inside])})[self.index]
        channels = np.full((len(picked), *rows.shape), np.nan)
        channels[:, inside] = picked
        for i, present in enumerate(~np.isnan(channels.sum(axis=0))):
            if present[:HELD].any():
                x, y = raster.x.values[columns[i, present]], raster.y.values[rows[i, present]]
                numbers = np.flatnonzero(present)
                data = as_data(metric, trend, x, y, channels[:, i, present], numbers)
                yield data, np.arange(present[:HELD].sum())


def _point_slices(posterior: Posterior, kriging: Kriging) -> Iterator[Slice]:
    points = posterior.points
    for index, parameters in posterior.fitted_slices():
        x, y, channels, numbers = points.observations(index)
        variances = None
        if "pseudo_observed" in posterior.ds:
            channels[0] = points.values("pseudo_observed", index)
            variances = points.values("pseudo_variance", index)
        cloud = Cloud(kriging, _regression(posterior, index), x, y, channels, numbers, variances)
        field = LocalField(cloud, parameters, posterior.settings.spacing)
        yield _LocalSlice(posterior, index, field, LocalMoments(field))


def _raster_slices(posterior: Posterior, kriging: Kriging) -> Iterator[Slice]:
    raster = StoredRaster(posterior.ds, posterior.layout, posterior.metric)
    if (halo := posterior.settings.halo) is None:
        raise lost_attribute("halo")
    for index, parameters in posterior.fitted_slices():
        regression, overview = _regression(posterior, index), _overview(posterior, index, raster)
        source = Raster(kriging, regression, raster.x, raster.y, halo, overview)
        field = LocalField(source, parameters, posterior.settings.spacing)
        yield _RasterSlice(posterior, index, field, LocalMoments(field), source, raster)


def _regression(posterior: Posterior, index: int) -> Regression:
    return Regression(posterior.central_beta(index), len(TRENDS[posterior.settings.trend]))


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
        else Overview(sums, settings.overview_factor, raster.shape)
    )
