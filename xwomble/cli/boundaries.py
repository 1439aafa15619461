"""The command that finds boundaries."""

from pathlib import Path
from typing import Any

import click
import geopandas as gpd

from xwomble.analysis.common.arguments import check_probability
from xwomble.analysis.common.progress import dask_progress
from xwomble.analysis.curves.boundaries import check_threshold
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.cli.options import (
    FILE,
    PICTURES,
    check_output,
    data_options,
    level_option,
    plot_option,
)
from xwomble.cli.steps import planned_grid, posterior_of, read_input, say
from xwomble.geo.grids import checked_resolution
from xwomble.geo.length_text import length_text
from xwomble.io.table_files import write_geopackage
from xwomble.io.temporary_folder import ensure_temporary_folder

_UNITS = (
    "the data's units per metre (per unit of the coordinates if there is no CRS, or with "
    "--metric planar on degrees)"
)


@click.command()
@click.option(
    "--threshold",
    type=float,
    required=True,
    help=f"The gradient to exceed, in {_UNITS}. So 2 K per 100 km is 2e-5, on lon/lat too.",
)
@click.option("--probability", default=0.95, help="How sure each stretch of a line must be.")
@click.option("-o", "--output", type=FILE, required=True, help="The lines, as .gpkg.")
@plot_option
@click.option("--resolution", type=float, help="Cell size to trace on, in the coordinates' units.")
@click.option(
    "--stop-at-gaps", is_flag=True, help="Keep lines off a raster's nodata cells, such as land."
)
@level_option
@data_options
def boundaries(
    source: Path,
    threshold: float,
    probability: float,
    output: Path,
    plot: Path | None,
    resolution: float | None,
    stop_at_gaps: bool,
    level: float,
    quiet: bool,
    **options: Any,
) -> None:
    """Find the lines across which the gradient exceeds a threshold.

    IN is a data file or a saved posterior. Higher values lie on the right of each line.
    """
    check_threshold(threshold, _UNITS)
    check_probability("--probability", probability)
    for path, suffixes in ((output, (".gpkg",)), (plot, PICTURES)):
        if path is not None:
            check_output(path, suffixes, source)
    if resolution is not None:
        checked_resolution(resolution)
    ds = read_input(source, options)
    if resolution is not None:
        planned_grid(ds, options["variable"], resolution)  # refuses too many cells before the fit
    post = posterior_of(ds, options, quiet)
    posterior = Posterior.of(post)
    mask = post["observed"].notnull() if stop_at_gaps and posterior.layout.is_grid else "auto"
    with dask_progress(not quiet, "tracing"):
        lines = post.womble.boundaries(
            threshold, probability=probability, resolution=resolution, mask=mask, level=level
        )
    claim = f"steeper than {threshold:g} {posterior.units(1)} with probability {probability:g}"
    length = length_text(lines["length"].sum(), posterior.settings.length_unit)
    advice = f"{length} in all" if len(lines) else "check the threshold's units, or lower it"
    say(quiet, f"found {len(lines):,} line(s) {claim}; {advice}")
    write_geopackage({"boundaries": _storable(lines, len(posterior.slices))}, output)
    say(quiet, f"wrote {output}")
    if plot is not None:
        _plot_first_slice(lines, posterior, claim, plot)
        several = any(size > 1 for size in posterior.slices.values())
        say(quiet, f"wrote {plot}" + ", of the first slice" * several)


def _storable(lines: gpd.GeoDataFrame, labels: int) -> gpd.GeoDataFrame:
    """With the slices' labels as text where a GeoPackage has no type for them."""
    return lines.astype({n: str for n in lines.columns[:labels] if lines[n].dtype.kind in "Om"})


def _plot_first_slice(
    lines: gpd.GeoDataFrame, posterior: Posterior, claim: str, path: Path
) -> None:
    ensure_temporary_folder(path.parent)
    from xwomble.plot.boundaries import save_boundaries

    for column, dim in zip(lines.columns, posterior.slices, strict=False):
        lines = lines[lines[column] == posterior.ds[dim].to_numpy()[0]]
    first = posterior.ds.isel(dict.fromkeys(posterior.slices, 0))
    save_boundaries(lines, first, f"{Posterior.of(first).settings.variable}: {claim}", path)
