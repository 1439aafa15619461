"""Lines across which the surface is steep, found for the user and measured."""

import math
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr
from scipy import stats

from xwomble.analysis.common.arguments import check_probability
from xwomble.analysis.curves.along import along
from xwomble.analysis.curves.ridge_lines import Ridge, ridges
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.surfaces.target_grid import target_grid
from xwomble.geo.grids import Grid, Mesh
from xwomble.gp.measures.line_integrals import MEASURES
from xwomble.gp.measures.ridge_tracing import stretches
from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.metric import unwrapped
from xwomble.gp.statistics.intervals import STATISTICS, summarise

_REPORTED = STATISTICS[:5]
_FLOOR = 0.8  # of the threshold, since the steepness between cells is only estimated
_BATCH = 2**23  # segments times draws that are measured at once
_TRIAL_DRAWS = 48
_UNLUCKY = 1e-7  # the chance that the trial drops a segment which is only just probable enough
_BAND = 256  # rows of cells whose lines are measured together, and so share their data


def boundaries(
    post: xr.Dataset,
    threshold: float,
    *,
    probability: float = 0.95,
    grid: xr.Dataset | xr.DataArray | None = None,
    resolution: Any = None,
    mask: Any = "auto",
    chunks: Any = "auto",
    level: float = 0.95,
) -> gpd.GeoDataFrame:
    """Lines across which the gradient exceeds a threshold, with higher values on the right.

    The ridges of the posterior mean's gradient magnitude are traced between the cells of a grid,
    and cut into segments about one cell long. A segment is kept if the gradient across it exceeds
    the threshold in enough draws. Runs of three or more make the lines.

    Parameters
    ----------
    threshold : float
        In the units of ``dx``: the data's units per metre wherever there is a CRS, lon/lat
        included, so that 2 K per 100 km is ``2e-5``. Without a CRS, or with ``metric="planar"``
        on degrees, it is per unit of the coordinates.
    probability : float
        The least posterior probability of that, for each segment of a line.
    grid, resolution, chunks
        The cells between which the lines are traced, as for `surfaces`.
    mask : "auto", None, boolean DataArray or polygon
        As for `surfaces`, except that under ``"auto"`` a line crosses a raster's gap of up to 32
        cells if it is probable all the way. To keep lines off land, pass the sea as the mask.
    level : float
        The probability within each line's intervals.

    Returns
    -------
    geopandas.GeoDataFrame
        One row for each line, in the grid's CRS; slice by slice, the longest first. The columns
        are any slices' labels; ``length``; ``probability``, that the average gradient exceeds the
        threshold; ``probability_throughout``, that all segments do at once; the ``mean``, ``sd``,
        ``median``, ``lower`` and ``upper`` of the averages that `along` gives, named like
        ``gradient_average_median``; and their units. Longitudes run on over the antimeridian.
    """
    posterior = Posterior.of(post)
    check_threshold(threshold, posterior.units(1))
    check_probability("probability", probability)
    check_probability("level", level)
    if (draws := posterior.ds.sizes["draw"]) < (needed := round(1 / (1 - probability))):
        warnings.warn(
            f"{draws} draws cannot establish a probability of {probability:g}, so the lines are "
            f"less sure than that; use at least {needed:,}",
            stacklevel=3,
        )
    cells = target_grid(posterior, grid, resolution, mask)[0].grid
    # What holds in most draws holds nearly so in their mean, which is far cheaper.
    floor = _FLOOR * threshold if probability >= 0.5 else 0.0

    rows: list[tuple[int, Any, Array]] = []
    for number, index in enumerate(np.ndindex(*posterior.slices.values())):
        if posterior.parameters(number) is None:
            continue
        at = dict(zip(posterior.slices, index, strict=True))
        one, own = posterior.ds.isel(at), _mask_of_slice(mask, posterior, at)
        lines = _hopeful(
            one, ridges(one, floor, grid, resolution, own, chunks), cells, threshold, probability
        )
        found = [
            (number, _geometry(line, cells), _described(averages, lengths, threshold, level))
            for batch in _batches(lines, cells, draws)
            for line, averages, lengths in _probable(one, batch, cells.crs, threshold, probability)
        ]
        rows += sorted(found, key=lambda row: -row[2][0])
    frame = _table(posterior, rows, cells.crs)
    return frame[frame["probability"] >= probability].reset_index(drop=True)


def check_threshold(threshold: Any, units: str) -> None:
    number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if not (number and 0 <= threshold < math.inf):
        raise ValueError(
            f"threshold must be one finite gradient of zero or more, in {units}, not "
            f"{threshold!r}; lines run so that the gradient across them is positive"
        )


def _mask_of_slice(mask: Any, posterior: Posterior, at: dict[Any, int]) -> Any:
    if not isinstance(mask, xr.DataArray):
        return mask
    for dim in set(at) & set(mask.dims):
        if mask.sizes[dim] != posterior.slices[dim]:
            raise ValueError(f"the mask and the fit differ along {dim!r}; select the same slices")
    return mask.isel(at, missing_dims="ignore")


def _batches(lines: list[Ridge], cells: Grid | Mesh, draws: int) -> Iterator[list[Ridge]]:
    """Neighbouring lines, few enough for all their draws to be held."""
    if not lines:
        return
    _, south, _, north = cells.bounds
    x, y = np.array([line.vertices.mean(axis=0) for line in lines]).T
    order = np.lexsort((x, (y - south) / (north - south) * cells.shape[0] // _BAND))
    batch = np.cumsum([lines[i].observed.size for i in order]) * draws // _BATCH
    for some in np.split(order, np.flatnonzero(np.diff(batch)) + 1):
        yield [lines[i] for i in some]


def _hopeful(
    post: xr.Dataset, lines: list[Ridge], cells: Grid | Mesh, threshold: float, probability: float
) -> list[Ridge]:
    """The stretches that are not plainly improbable on a trial with a few of the draws."""
    draws = post.sizes["draw"]
    failures = stats.binom.isf(_UNLUCKY, _TRIAL_DRAWS, 1 - probability)
    if draws < 4 * _TRIAL_DRAWS or failures > _TRIAL_DRAWS / 2:  # it would save little
        return lines
    trial = post.isel(draw=np.arange(_TRIAL_DRAWS) * draws // _TRIAL_DRAWS)
    return [
        line
        for batch in _batches(lines, cells, _TRIAL_DRAWS)
        for line, *_ in _probable(
            trial, batch, cells.crs, threshold, 1 - (failures + 0.5) / _TRIAL_DRAWS
        )
    ]


def _probable(
    post: xr.Dataset,
    lines: list[Ridge],
    crs: pyproj.CRS | None,
    threshold: float,
    probability: float,
) -> Iterator[tuple[Ridge, Array, Array]]:
    """Each stretch that passes, with its segments' averages (draw, measure, n) and lengths."""
    curves = gpd.GeoSeries([shapely.LineString(line.vertices) for line in lines], crs=crs)
    with warnings.catch_warnings():  # far from the data, a line fails for want of probability
        warnings.filterwarnings("ignore", ".*curves run outside the data")
        result = along(post, curves)
    averages, lengths = result["segment_average"].to_numpy(), result["segment_length"].to_numpy()
    passed = np.mean(averages[:, 0] > threshold, axis=0) >= probability
    starts = np.searchsorted(result["segment_curve"].to_numpy(), np.arange(len(lines)))
    for line, start in zip(lines, starts, strict=True):
        own = passed[start : start + line.observed.size]
        for segments in stretches(own, line.observed, line.closed):
            yield line.part(segments), averages[..., start + segments], lengths[start + segments]


def _described(averages: Array, lengths: Array, threshold: float, level: float) -> Array:
    """One line's numbers, in the order of the table's columns."""
    whole = averages @ lengths / lengths.sum()
    exceeds = [whole[:, 0] > threshold, (averages[:, 0] > threshold).all(axis=1)]
    statistics = summarise(whole, level, "equal", None, None)[: len(_REPORTED)]
    return np.r_[lengths.sum(), np.mean(exceeds, axis=1), statistics.T.ravel()]


def _geometry(line: Ridge, cells: Grid | Mesh) -> shapely.LineString:
    """In lon/lat, moved by whole turns to lie over the grid as far as it can."""
    if cells.crs is None or not cells.crs.is_geographic:
        return shapely.LineString(line.vertices)
    middle = line.vertices[:, 0].mean()
    turns = unwrapped(middle, sum(cells.bounds[::2]) / 2, 360) - middle
    return shapely.LineString(line.vertices + np.array([turns, 0]))


def _table(
    posterior: Posterior, rows: list[tuple[int, Any, Array]], crs: pyproj.CRS | None
) -> gpd.GeoDataFrame:
    measures = MEASURES[: posterior.family.order]
    names = ["length", "probability", "probability_throughout"]
    names += [f"{measure}_average_{statistic}" for measure in measures for statistic in _REPORTED]
    numbers = np.reshape([row[2] for row in rows], (len(rows), len(names)))
    columns = dict(zip(names, numbers.T, strict=True))
    units = {f"{m}_average_units": posterior.units(i + 1) for i, m in enumerate(measures)}
    for name, unit in {"length_units": posterior.settings.length_unit, **units}.items():
        columns[name] = np.full(len(rows), unit)
    labels: dict[str, Array] = {}
    flat = np.array([row[0] for row in rows], int)
    for dim, size in reversed(posterior.slices.items()):
        name = str(dim) + "_" * (dim in (*columns, "geometry"))
        labels = {name: posterior.ds[dim].to_numpy()[flat % size], **labels}
        flat //= size
    geometry = gpd.GeoSeries([row[1] for row in rows], crs=crs)
    return gpd.GeoDataFrame({**labels, **columns}, geometry=geometry)
