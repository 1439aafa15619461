"""Reading, fitting and writing, as the commands do them: with progress and a report."""

from pathlib import Path
from typing import Any

import click
import xarray as xr

import xwomble as xw
from xwomble.analysis.posterior import is_posterior
from xwomble.analysis.progress import dask_progress
from xwomble.cli.options import FIT_OPTIONS, NETCDF, READ_OPTIONS, given
from xwomble.geo.crs import Labelled


def say(quiet: bool, text: str) -> None:
    if not quiet:
        click.echo(text)


def read_input(source: Path, options: dict[str, Any]) -> xr.Dataset:
    return xw.read(source, **{name: options[name] for name in READ_OPTIONS})


def fitted(ds: xr.Dataset, options: dict[str, Any], quiet: bool) -> xr.Dataset:
    arguments = {name: options[name] for name in FIT_OPTIONS}
    post = ds.womble.fit(priors={"nu": arguments.pop("nu")}, progress=not quiet, **arguments)
    report(post, quiet)
    return post


def posterior_of(ds: xr.Dataset, options: dict[str, Any], quiet: bool) -> xr.Dataset:
    """A fit of the data; or a saved posterior, which only --draws can still change."""
    if not is_posterior(ds):
        return fitted(ds, options, quiet)
    for name in given(FIT_OPTIONS):
        if name != "draws" and options[name] != ds.attrs.get(name):
            raise click.UsageError(f"--{name} cannot change a saved posterior; fit the data again")
    if given(["draws"]):
        wanted, saved = options["draws"], ds.sizes["draw"]
        if not 0 < wanted <= saved:
            raise click.UsageError(f"--draws must be from 1 to the {saved} that were saved")
        ds = ds.isel(draw=[i * saved // wanted for i in range(wanted)])
    return ds


def report(post: xr.Dataset, quiet: bool) -> None:
    table = post.womble.diagnostics()
    say(
        quiet,
        f"fitted {post.attrs['variable']} at {int(post['observed'].count()):,} sites with seed "
        f"{post.attrs['seed']}: R-hat {float(table['rhat'].max()):.3f}, "
        f"{float(table['ess_bulk'].min()):.0f} effective draws of {post.sizes['draw']}",
    )
    for name in [n for n in ("sigma2", "phi", "tau2", "nu") if n in post]:
        low, median, high = post[name].quantile([0.025, 0.5, 0.975]).to_numpy()
        units = post[name].attrs["units"]
        say(
            quiet,
            f"  {name:<7}{median:10.4g}  ({low:.4g} to {high:.4g})  {units}".removesuffix("  1"),
        )


def report_curves(result: xr.Dataset, quiet: bool) -> None:
    """The first few curves' averages, from a summary."""
    say(quiet, f"measured {result.sizes['curve']:,} curve(s), {result.sizes['segment']:,} segments")
    for curve in result["average"].transpose("curve", "measure", ...)[:5]:
        for row in curve:
            median, low, high = row.sel(statistic=["median", "lower", "upper"]).to_numpy()
            name = f"curve {row['curve'].item()}, average {row['measure'].item()}"
            units = row["average_units"].item()
            say(quiet, f"  {name:<30}{median:10.4g}  ({low:.4g} to {high:.4g})  {units}")


def computed(result: Labelled, quiet: bool) -> Labelled:
    with dask_progress(not quiet, "computing"):
        return result.compute()


def write(result: xr.DataArray, output: Path, quiet: bool) -> None:
    write = result.womble.to_netcdf if output.suffix.lower() in NETCDF else result.womble.to_geotiff
    with dask_progress(not quiet, f"writing {output.name}"):
        write(output)
    rows, columns = result.shape[-2:]
    say(
        quiet,
        f"wrote {output}: {columns:,} x {rows:,} cells, {result.sizes['quantity']} quantities",
    )
