"""A posterior's slices as fields, by the solver that it records, and their work as Dask arrays."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xwomble.analysis.common import tiles
from xwomble.analysis.observations.stored_points import StoredPoints, as_data
from xwomble.analysis.observations.stored_raster import StoredRaster
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.linalg import serial_blas
from xwomble.gp.process.kernels import Family, Kernel
from xwomble.gp.process.trend import TRENDS
from xwomble.gp.solvers.draw_groups import representatives
from xwomble.gp.solvers.exact.field import ExactField
from xwomble.gp.solvers.exact.moments import ExactMoments
from xwomble.gp.solvers.interface import Field, Moments, Parameters
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.moments import LocalMoments
from xwomble.gp.solvers.local.overview import Overview
from xwomble.gp.solvers.local.points import Cloud
from xwomble.gp.solvers.local.raster import Raster, halo_needed
from xwomble.gp.solvers.local.source import Source
from xwomble.gp.solvers.local.stencil import Kriging


def is_tiled(posterior: Posterior) -> bool:
    """Whether the observations are read a window at a time."""
    layout = posterior.layout
    local = posterior.ds.attrs["solver"] == "local" and "pseudo_observed" not in posterior.ds
    return local and layout.is_grid and not layout.is_mesh


def with_local_settings(post: xr.Dataset) -> xr.Dataset:
    """Record what the local solver's weights depend on, so that selecting draws cannot move it."""
    if post.attrs["solver"] != "local":
        return post
    posterior = Posterior.of(post)
    kernel, tau2 = central(posterior)
    numbers = [tau2, kernel.family.nu, kernel.angle, kernel.ratio, *kernel.sigma2, *kernel.phi]
    post.attrs["central"] = np.array(numbers)
    if is_tiled(posterior):
        raster = StoredRaster(post, posterior.metric)
        with serial_blas():
            post.attrs["halo"] = halo_needed(
                Kriging(kernel, tau2, posterior.metric), raster.x, raster.y
            )
        post.attrs["raster_shape"] = np.array(raster.shape)
    return post


def central(posterior: Posterior) -> tuple[Kernel, float]:
    """The kernel and tau2 that stand for all draws."""
    if "central" in posterior.ds.attrs:
        tau2, nu, angle, ratio, *rest = map(float, posterior.ds.attrs["central"])
        half = len(rest) // 2
        return Kernel(Family(nu), tuple(rest[:half]), tuple(rest[half:]), angle, ratio), tau2
    each = map(posterior.parameters, range(math.prod(posterior.slices.values())))
    return representatives(next(filter(None, each)), 1)[0][1:]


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
    ds = posterior.ds
    raster = StoredRaster(ds, posterior.metric) if is_tiled(posterior) else None
    points = None if raster else StoredPoints(ds)
    return [
        Slice(index, *_solved(posterior, index, parameters, points, raster), raster)
        for index in range(math.prod(posterior.slices.values()))
        if (parameters := posterior.parameters(index))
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
    ds, metric = posterior.ds, posterior.metric
    spacing, trend = float(ds.attrs["spacing"]), ds.attrs["trend"]
    if ds.attrs["solver"] == "local":
        kriging = Kriging(*central(posterior), metric)
        source: Source
        if raster is not None:
            source = Raster(
                kriging,
                raster.x,
                raster.y,
                int(ds.attrs["halo"]),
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
    return exact, ExactMoments(exact, posterior.beta_prior)


def _overview(posterior: Posterior, index: int, raster: StoredRaster) -> Overview | None:
    ds = posterior.ds
    if "overview_factor" not in ds.attrs:
        return None
    if "overview" not in ds or tuple(ds.attrs["raster_shape"]) != raster.shape:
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
        else Overview(sums, int(ds.attrs["overview_factor"]))
    )
