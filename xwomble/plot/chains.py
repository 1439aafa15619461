"""Trace plots of a posterior."""

import xarray as xr
from matplotlib.figure import Figure

from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.posterior.diagnostics import diagnostics, parameter_chains
from xwomble.plot.figures import panels, plain


def draw_chains(post: xr.Dataset, shown: bool) -> Figure:
    series, table = parameter_chains(post), diagnostics(post)
    if not series:
        raise ValueError(
            "every parameter is fixed, so there are no chains; plot surfaces() instead"
        )
    figure, axes = panels(len(series), (4.0, 2.4), shown)
    for ax, (name, chains) in zip(axes, series.items(), strict=True):
        row = table.sel(parameter=name)
        ax.plot(chains.T, linewidth=0.6)
        title = f"{name}: R-hat {row['rhat'].item():.3f}, ESS {row['ess_bulk'].item():.0f}"
        ax.set_title(plain(title), fontsize=10)
        ax.set_xlabel("draw")
        if not name.startswith("beta"):
            ax.set_yscale("log")
    figure.suptitle(plain(Posterior.of(post).settings.variable))
    return figure
