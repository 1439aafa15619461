"""The ``xwomble`` command."""

import math
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr
from click.core import ParameterSource

import xwomble as xw
from xwomble.analysis.posterior import is_posterior
from xwomble.analysis.progress import dask_progress
from xwomble.analysis.request import Request
from xwomble.geo.grids import checked_resolution
from xwomble.gp.kernels import FAMILIES
from xwomble.gp.trend import TRENDS
from xwomble.io.staging import check_target

_GEOTIFF, _NETCDF = (".tif", ".tiff"), (".nc",)
_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_PLOTTED = ("value", "dx", "dy", "gradient_magnitude", "aspect", "laplacian")
_PLOT_CELLS = 400**2

_FILE = click.Path(dir_okay=False, path_type=Path)


def _names(context: Any, parameter: Any, values: Sequence[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


_READ_OPTIONS = {
    "x": {"metavar": "NAME", "help": "Column or variable that holds x."},
    "y": {"metavar": "NAME", "help": "Column or variable that holds y."},
    "crs": {"metavar": "CRS", "help": "The coordinates' CRS, such as 28992."},
    "decimal": {"type": click.Choice([".", ","]), "help": "A table's decimal mark."},
}
_FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "variable": {"metavar": "NAME", "help": "What to fit, if there are several variables."},
    "covariates": {"metavar": "A,B", "multiple": True, "callback": _names, "help": "Covariates."},
    "trend": {"type": click.Choice(list(TRENDS)), "default": "constant"},
    "kernel": {"type": click.Choice(list(FAMILIES)), "default": "matern52"},
    "metric": {
        "type": click.Choice(["auto", "planar"]),
        "default": "auto",
        "help": "With planar, lon/lat gives derivatives per degree.",
    },
    "draws": {"type": int, "default": 400, "help": "Posterior draws, over all chains."},
    "chains": {"type": int, "default": 4},
    "seed": {"type": int, "help": "Makes the result repeatable."},
}


def _data_options(command: Callable[..., None]) -> Callable[..., None]:
    """The input file, how to read and fit it, and --quiet."""
    command = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")(
        command
    )
    for name, settings in reversed({**_READ_OPTIONS, **_FIT_OPTIONS}.items()):
        command = click.option(f"--{name}", **settings)(command)  # type: ignore[arg-type]
    return click.argument("source", metavar="IN", type=_FILE)(command)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(xw.__version__, prog_name="xwomble")
def commands() -> None:
    """Where does a surface change fast, and how sure can you be?"""


@commands.command()
@click.option("-o", "--output", type=_FILE, required=True, help="The posterior, as .nc.")
@_data_options
def fit(source: Path, output: Path, quiet: bool, **options: Any) -> None:
    """Fit a model to a table or raster, and save the posterior."""
    _check_output(output, _NETCDF, source)
    post = _fit(_read(source, options), options, quiet)
    post.womble.to_netcdf(output)
    _say(quiet, f"wrote {output}")


@commands.command()
@click.option("-o", "--output", type=_FILE, required=True, help="The result, as .tif or .nc.")
@click.option("--plot", type=_FILE, help="Also draw maps, as .png, .jpg, .pdf or .svg.")
@click.option("--resolution", type=float, help="Cell size, in the coordinates' units.")
@click.option("--quantities", metavar="A,B", multiple=True, callback=_names, help="[default: all]")
@click.option(
    "--direction", type=(float, float), metavar="UX UY", help="For directional quantities."
)
@click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    help="Probability within intervals.",
)
@click.option("--threshold", type=float, help="Add the probability of exceeding this.")
@click.option("--moments", is_flag=True, help="Only mean and sd, without sampling the field.")
@click.option("--fill", is_flag=True, help="Fill gaps, and cells outside the points' hull.")
@_data_options
def surfaces(
    source: Path,
    output: Path,
    plot: Path | None,
    resolution: float | None,
    quantities: list[str],
    direction: tuple[float, float] | None,
    level: float,
    threshold: float | None,
    moments: bool,
    fill: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Map gradient and curvature, with intervals.

    IN is a data file or a saved posterior. GeoTIFF bands are named like laplacian:median.
    """
    # Whatever can be refused is refused before the fit.
    _check_output(output, _GEOTIFF + _NETCDF, source)
    if plot is not None:
        _check_output(plot, _PICTURES, source)
    if resolution is not None:
        checked_resolution(resolution)
    if moments and (given := _given(["level", "threshold"])):
        raise click.UsageError(f"--{given[0]} needs draws, so it cannot go with --moments")
    ds = _read(source, options)
    kernel = ds.attrs["kernel"] if is_posterior(ds) else options["kernel"]
    Request.of(FAMILIES[kernel], quantities or None, direction, linear=moments)
    post = _posterior(ds, options, quiet)

    def evaluate(grid: xr.DataArray | None = None, **arguments: Any) -> xr.DataArray:
        arguments |= {"direction": direction, "mask": None if fill else "auto"}
        if moments:
            return post.womble.moments(grid, **arguments)
        return post.womble.surfaces(grid, **arguments).womble.summary(level, threshold=threshold)

    result = evaluate(resolution=resolution, quantities=quantities or None)
    panels = quantities or [
        q for q in result["quantity"].to_numpy() if q in _PLOTTED or "directional" in q
    ]
    picture = result
    if plot is not None:
        rows, columns = result.shape[-2:]
        if rows * columns <= _PLOT_CELLS:
            result = picture = _computed(result, quiet)
        else:  # the same surfaces on fewer cells, so that a picture costs little
            step = math.sqrt(rows * columns / _PLOT_CELLS)
            axes = [result[dim].to_numpy() for dim in reversed(result.dims[-2:])]
            cell = [step * abs(float(a[-1] - a[0])) / max(a.size - 1, 1) for a in axes]
            picture = evaluate(resolution=[c or max(cell) for c in cell], quantities=panels)
    _write(result, output, quiet)
    if plot is not None:
        _computed(picture, quiet).womble.plot(plot, quantities=panels)
        _say(quiet, f"wrote {plot}")


@commands.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="xwomble-demo",
    metavar="FOLDER",
)
def demo(output: Path) -> None:
    """Map the slope and curvature of real terrain from 800 spot heights."""
    output.mkdir(parents=True, exist_ok=True)
    _say(False, "800 spot heights near the Jacksboro fault, Tennessee")
    post = xw.tutorial.spot_heights().womble.fit(seed=1, progress=True)
    _report(post, False)
    result = _computed(post.womble.surfaces(quantities=_PLOTTED).womble.summary(), False)
    _write(result, output / "terrain.tif", False)
    result.womble.plot(output / "terrain.png")
    _say(False, f"wrote {output / 'terrain.png'}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Each warning and error is one line on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            commands.main(arguments, "xwomble", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(2)
        except click.ClickException as error:
            _complain("error", error.format_message())
            sys.exit(error.exit_code)
        except click.Abort:
            _complain("error", "interrupted; no file was left half written")
            sys.exit(130)
        except MemoryError:
            _complain("error", "out of memory; use fewer draws, quantities or observations")
            sys.exit(1)
        except (ValueError, OSError, FloatingPointError) as error:
            _complain("error", error)
            sys.exit(1)


def _complain(kind: str, message: object) -> None:
    click.echo(f"xwomble: {kind}: {' '.join(str(message).split())}", err=True)


def _say(quiet: bool, text: str) -> None:
    if not quiet:
        click.echo(text)


def _given(names: Collection[str]) -> list[str]:
    context = click.get_current_context()
    return [n for n in names if context.get_parameter_source(n) is ParameterSource.COMMANDLINE]


def _check_output(path: Path, suffixes: Sequence[str], *inputs: Path) -> None:
    if path.suffix.lower() not in suffixes:
        raise click.UsageError(
            f"cannot write {path.name}; end its name with {' or '.join(suffixes)}"
        )
    target = check_target(path)
    if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
        raise click.UsageError(f"{path} is an input; choose another name for the output")


def _read(source: Path, options: dict[str, Any]) -> xr.Dataset:
    return xw.read(source, **{name: options[name] for name in _READ_OPTIONS})


def _fit(ds: xr.Dataset, options: dict[str, Any], quiet: bool) -> xr.Dataset:
    post = ds.womble.fit(**{name: options[name] for name in _FIT_OPTIONS}, progress=not quiet)
    _report(post, quiet)
    return post


def _posterior(ds: xr.Dataset, options: dict[str, Any], quiet: bool) -> xr.Dataset:
    """A fit of the data; or a saved posterior, which only --draws can still change."""
    if not is_posterior(ds):
        return _fit(ds, options, quiet)
    for name in _given(_FIT_OPTIONS):
        if name != "draws" and options[name] != ds.attrs.get(name):
            raise click.UsageError(f"--{name} cannot change a saved posterior; fit the data again")
    if _given(["draws"]):
        wanted, saved = options["draws"], ds.sizes["draw"]
        if not 0 < wanted <= saved:
            raise click.UsageError(f"--draws must be from 1 to the {saved} that were saved")
        ds = ds.isel(draw=[i * saved // wanted for i in range(wanted)])
    return ds


def _report(post: xr.Dataset, quiet: bool) -> None:
    table = post.womble.diagnostics()
    _say(
        quiet,
        f"fitted {post.attrs['variable']} at {int(post['observed'].count()):,} sites with seed "
        f"{post.attrs['seed']}: R-hat {float(table['rhat'].max()):.3f}, "
        f"{float(table['ess_bulk'].min()):.0f} effective draws of {post.sizes['draw']}",
    )
    for name in ("sigma2", "phi", "tau2"):
        low, median, high = post[name].quantile([0.025, 0.5, 0.975]).to_numpy()
        units = post[name].attrs["units"]
        _say(
            quiet,
            f"  {name:<7}{median:10.4g}  ({low:.4g} to {high:.4g})  {units}".removesuffix("  1"),
        )


def _computed(result: xr.DataArray, quiet: bool) -> xr.DataArray:
    with dask_progress(not quiet, "surfaces"):
        return result.compute()


def _write(result: xr.DataArray, output: Path, quiet: bool) -> None:
    write = (
        result.womble.to_netcdf if output.suffix.lower() in _NETCDF else result.womble.to_geotiff
    )
    with dask_progress(not quiet, f"writing {output.name}"):
        write(output)
    rows, columns = result.shape[-2:]
    _say(
        quiet,
        f"wrote {output}: {columns:,} x {rows:,} cells, {result.sizes['quantity']} quantities",
    )
