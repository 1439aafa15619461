"""Reading, fitting and writing, as the commands do them: with progress and a report."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

import xwomble as xw
from xwomble.analysis.common import progress
from xwomble.analysis.curves.prepared import Curves
from xwomble.analysis.observations.families import SIZES
from xwomble.analysis.observations.timing import TIME_KEY, Timing, checked_labels
from xwomble.analysis.posterior.dataset import LATENT, Posterior, is_posterior
from xwomble.analysis.posterior.response_scale import rise_of
from xwomble.analysis.posterior.settings import Settings
from xwomble.analysis.posterior.smoothing import checked_smoothing
from xwomble.analysis.posterior.times import Times
from xwomble.analysis.surfaces.request import check_rates
from xwomble.analysis.surfaces.work_ahead import Job, work_ahead
from xwomble.cli.options import FIT_OPTIONS, READ_OPTIONS, given
from xwomble.cli.places import (
    NETCDF,
    ZARR,
    Place,
    storage_options,
)
from xwomble.geo.choose_metric import metric_for
from xwomble.geo.crs import Labelled
from xwomble.geo.grids import Grid, grid_of
from xwomble.geo.layout import Layout, data_names, layout_of
from xwomble.geo.settle import settled
from xwomble.geo.values import description
from xwomble.gp.departures.outliers import REJECTED
from xwomble.gp.measures.quantities import QUANTITIES
from xwomble.gp.process.metric import Metric, unwrapped

#: Seconds of work that are worth stating; with few observations, that is a finer grid than usual.
_LONG, _LONG_WITH_DRAWS, _VERY_LONG = 8, 60, 600


def say(quiet: bool, text: str) -> None:
    if not quiet:
        click.echo(text)


def read_input(source: Place, options: dict[str, Any]) -> xr.Dataset:
    own = {name: options[name] for name in READ_OPTIONS}
    ds = xw.read(
        source, **own, source=options.get("moved_source"), storage_options=storage_options()
    )
    for dim, position in options.get("isel", {}).items():
        if not -ds.sizes.get(dim, 0) <= position < ds.sizes.get(dim, 0):
            sizes = ", ".join(f"{name} ({size})" for name, size in ds.sizes.items())
            raise click.UsageError(f"--isel {dim}={position} is not within the dimensions: {sizes}")
        ds = ds.isel({dim: position})
    return ds


def planned_grid(ds: xr.Dataset, variable: str | None, resolution: float | None) -> Layout:
    """The layout that surfaces will have."""
    layout = _placed(ds, variable)[1]
    if resolution is not None or not layout.is_grid:
        return layout_of(Grid.default(layout, resolution).template())
    return layout


def _placed(ds: xr.Dataset, variable: str | None) -> tuple[xr.Dataset, Layout]:
    with warnings.catch_warnings(action="ignore"):  # the fit will say it
        ds = ds if is_posterior(ds) else settled(ds, variable)
        return ds, layout_of(ds)


def check_curves(
    curves: Any, max_segment: float | None, ds: xr.Dataset, options: dict[str, Any]
) -> None:
    """Refuse bad geometry, or too many segments, before the fit."""
    Curves.of(curves, *_planned_metric(ds, options)[:2]).shortened(max_segment)


def check_smoothing(smoothing: float | None, ds: xr.Dataset, options: dict[str, Any]) -> None:
    """Refuse a length that does not suit the data, before the fit."""
    if smoothing is not None:
        checked_smoothing(smoothing, *_planned_metric(ds, options))


def time_name(ds: xr.Dataset, options: dict[str, Any]) -> str | None:
    """What a saved posterior is correlated along, or a fit will be; None without time."""
    return ds.attrs.get(TIME_KEY) if is_posterior(ds) else options["time"]


def check_times(
    times: list[str] | None, quantities: Sequence[str], ds: xr.Dataset, options: dict[str, Any]
) -> None:
    """Refuse times or rates that the fit will not have, before it."""
    name = time_name(ds, options)
    check_rates([one for one in quantities if one in QUANTITIES], name is not None)
    if is_posterior(ds):
        Posterior.of(ds, times=times)
        return
    if times is None or (name is not None and name not in ds.variables):  # the fit will say more
        return
    timing = None
    if name is not None:
        with warnings.catch_warnings(action="ignore"):  # the fit will say it
            timing = Timing.counted(xr.DataArray(checked_labels(ds[name]), name=name))
    Times.asked(timing, times)


def check_heights(wanted_for: str, ds: xr.Dataset, options: dict[str, Any]) -> None:
    """Refuse data that are not heights, before the fit."""
    if (observed := _planned_variable(ds, options)) is not None and not is_posterior(ds):
        unit = description(observed).get("units", "")
        with warnings.catch_warnings(action="ignore"):  # the result will say it
            rise_of(unit, _planned_metric(ds, options)[2], wanted_for)


def count_slices(ds: xr.Dataset, options: dict[str, Any]) -> int:
    """Those that a fit will have, as far as is known before it."""
    if (observed := _planned_variable(ds, options)) is None:
        return 1
    dims = _placed(ds, options["variable"])[1].dims
    return math.prod(size for dim, size in observed.sizes.items() if dim not in dims)


def _planned_variable(ds: xr.Dataset, options: dict[str, Any]) -> xr.DataArray | None:
    """The one that is or will be fitted; None if the fit will have to choose, or to ask."""
    if is_posterior(ds):
        return ds["observed"]
    placed, layout = _placed(ds, options["variable"])
    names = [name for name in data_names(placed, layout) if options["variable"] in (None, name)]
    return placed[names[0]] if len(names) == 1 else None


def _planned_metric(ds: xr.Dataset, options: dict[str, Any]) -> tuple[Layout, Metric, str]:
    """The data's layout, the metric that a fit has or will have, and its unit of length."""
    if is_posterior(ds):
        posterior = Posterior.of(ds)
        return posterior.layout, posterior.metric, posterior.settings.length_unit
    layout = _placed(ds, options["variable"])[1]
    with warnings.catch_warnings(action="ignore"):  # the fit will say it
        return layout, *metric_for(layout, options["metric"])


def announce(ds: xr.Dataset, variable: str | None, target: Layout, job: Job, quiet: bool) -> None:
    """State the work ahead, if it is much."""
    ds, layout = _placed(ds, variable)
    names = [name for name in data_names(ds, layout) if variable in (None, name)]
    names = ["observed"] if is_posterior(ds) else [n for n in names if ds[n].dtype.kind in "fiub"]
    if quiet or not names or (len(names) > 1 and layout.is_grid):  # the fit will ask for one name
        return
    observed = ds[names[0]]
    job = replace(job, on_own_grid=job.on_own_grid and layout.is_grid)
    seconds, draws = work_ahead(observed, layout, job)
    if seconds < (_LONG_WITH_DRAWS if draws else _LONG):
        return
    rows, columns = grid_of(target).shape
    slices = observed.size // math.prod(observed.sizes[dim] for dim in layout.dims)
    slices = slices if job.times is None else job.times
    advice = "; --moments gives the mean and sd far sooner" * (draws > 0)
    advice += "; --workers or --scheduler shares the work out" * (seconds > _VERY_LONG)
    say(
        quiet,
        f"work ahead: {f'{draws:,} draws' if draws else 'maps'} on {columns:,} x {rows:,} cells"
        f"{f' in {slices} slices' * (slices > 1)}, very roughly {_duration(seconds)} of one core"
        f"{advice}",
    )


def count_times(times: list[str] | None, ds: xr.Dataset, options: dict[str, Any]) -> int | None:
    """Those that a result will have; None unless the fit is in time."""
    name = time_name(ds, options)
    if name is None or not (name in ds.variables or name in ds.dims):
        return None
    return len(times) if times else pd.unique(ds[name].to_numpy().ravel()).size


def has_own_noise(ds: xr.Dataset, options: dict[str, Any]) -> bool:
    """Whether observations will differ in their weight, as far as is known before a fit."""
    if is_posterior(ds):
        return bool(set(Posterior.of(ds).settings.departures) - {"roughness"})
    return options["noise"] == "robust" or options["error"] in ds.variables


def _duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


def fitted(ds: xr.Dataset, options: dict[str, Any], quiet: bool) -> xr.Dataset:
    arguments = {name: options[name] for name in FIT_OPTIONS}
    for name in (*SIZES.values(), "error"):
        if arguments[name] is not None and arguments[name] not in ds.variables:
            with suppress(ValueError):  # the fit lists the variables
                arguments[name] = float(arguments[name])
    post = ds.womble.fit(priors={"nu": arguments.pop("nu")}, progress=not quiet, **arguments)
    report(post, quiet)
    return post


def posterior_of(ds: xr.Dataset, options: dict[str, Any], quiet: bool) -> xr.Dataset:
    """A fit of the data; or a saved posterior, which only --draws can still change."""
    if not is_posterior(ds):
        return fitted(ds, options, quiet)
    for name in given(FIT_OPTIONS):
        if name != "draws" and options[name] != ds.attrs.get(TIME_KEY if name == "time" else name):
            raise click.UsageError(f"--{name} cannot change a saved posterior; fit the data again")
    if given(["draws"]):
        wanted, saved = options["draws"], ds.sizes["draw"]
        if not 0 < wanted <= saved:
            raise click.UsageError(f"--draws must be from 1 to the {saved} that were saved")
        ds = ds.isel(draw=[i * saved // wanted for i in range(wanted)])
    return ds


def report(post: xr.Dataset, quiet: bool) -> None:
    table, settings = post.womble.diagnostics(), Posterior.of(post).settings
    say(
        quiet,
        f"fitted {settings.variable} at {settings.observations:,} sites with seed "
        f"{settings.seed}: R-hat {float(table['rhat'].max()):.3f}, "
        f"{float(table['ess_bulk'].min()):.0f} effective draws of {post.sizes['draw']}",
    )
    if settings.is_counted:
        how = f", by a {settings.approximation}" if settings.approximation else ""
        say(quiet, f"  {settings.family} counts, on the {settings.link} scale{how}")
    _report_departures(post, settings, quiet)
    for name in [n for n in settings.parameters if n not in ("beta", *LATENT)]:
        columns = post[name].transpose("draw", ...).to_numpy().reshape(post.sizes["draw"], -1).T
        for i, draws in enumerate(columns):
            if name == "anisotropy_angle":
                draws = unwrapped(draws, draws[0], 180)
            low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
            label = name.removeprefix("anisotropy_") + f"[{i}]" * (len(columns) > 1)
            text = f"  {label:<10}{median:10.4g}  ({low:.4g} to {high:.4g})"
            say(quiet, f"{text}  {post[name].attrs['units']}".removesuffix("  1"))


def _report_departures(post: xr.Dataset, settings: Settings, quiet: bool) -> None:
    if settings.rounding is not None:
        say(quiet, f"  rounded to steps of {settings.rounding:.3g}, which count as known errors")
    if settings.noise == "robust":
        found = post["outlier_probability"]
        # Counting those of a lazy raster would find them all again.
        count = "" if found.chunks else f"{int((found > REJECTED).sum()):,} "
        say(quiet, f"  {count}outliers left out")
    if settings.roughness == "local":
        say(quiet, "  local roughness: each place scales the variances below by its own factor")


def report_curves(result: xr.Dataset, quiet: bool) -> None:
    """The first few curves' averages, from a summary."""
    say(quiet, f"measured {result.sizes['curve']:,} curve(s), {result.sizes['segment']:,} segments")
    average = result["average"].transpose("curve", "measure", "statistic", ...)
    for curve in average[:5] if average.ndim == 3 else []:
        for row in curve:
            median, low, high = row.sel(statistic=["median", "lower", "upper"]).to_numpy()
            name = f"curve {row['curve'].item()}, average {row['measure'].item()}"
            units = row["average_units"].item()
            say(quiet, f"  {name:<30}{median:10.4g}  ({low:.4g} to {high:.4g})  {units}")


def computed(result: Labelled) -> Labelled:
    return progress.computed("computing", result)[0]


def save(
    result: xr.Dataset | xr.DataArray, output: Place, quiet: bool, arguments: Mapping[str, Any] = {}
) -> None:
    """The `arguments` are those of the writer that the output's name calls for."""
    suffix, accessor = output.suffix.lower(), result.womble
    writers = dict.fromkeys(NETCDF, accessor.to_netcdf) | dict.fromkeys(ZARR, accessor.to_zarr)
    writers.get(suffix, accessor.to_geotiff)(output, progress=not quiet, **arguments)


def write(
    result: xr.DataArray, output: Place, quiet: bool, arguments: Mapping[str, Any] = {}
) -> None:
    save(result, output, quiet, arguments)
    rows, columns = result.shape[-2:]
    say(
        quiet,
        f"wrote {output}: {columns:,} x {rows:,} cells, {result.sizes['quantity']} quantities",
    )
