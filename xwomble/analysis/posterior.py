"""The posterior Dataset: how it is built, and how it is read back into plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xwomble.geo import units
from xwomble.geo.layout import Layout, layout_of
from xwomble.geo.metrics import geodesic
from xwomble.gp import streams
from xwomble.gp.bessel import MAX_NU
from xwomble.gp.compiled import Array
from xwomble.gp.exact import ExactField
from xwomble.gp.field import Parameters
from xwomble.gp.kernels import KERNELS, Family, Kernel
from xwomble.gp.likelihood import Coefficients, Data
from xwomble.gp.metric import Geodesic, Metric, Planar
from xwomble.gp.model import Sample
from xwomble.gp.trend import TRENDS, trend_design

FORMAT = 1
FORMAT_KEY = "xwomble_format"


def coordinates(layout: Layout) -> tuple[Array, Array]:
    """The x and y of every point, or of every cell as (y, x) arrays."""
    x, y = np.broadcast_arrays(*layout.coordinates())
    return x, y


def observed_rows(stored: xr.Dataset) -> tuple[Array, Array]:
    """Where each observation lies among the flattened values, and the number of its place."""
    layout = layout_of(stored)
    x, y = (c.ravel() for c in coordinates(layout))
    values = stored["observed"].transpose(*layout.dims).to_numpy().ravel()
    # Cells are numbered from the south-west, so the order of rows cannot change a draw.
    order = np.lexsort((x, y)) if layout.is_grid else np.arange(values.size)
    places = np.flatnonzero(~np.isnan(values[order]))
    return order[places], places


def flatten(stored: xr.Dataset, trend: str, metric: Metric) -> tuple[Data, list[str]]:
    """Stored observations as plain arrays, and the names of the design's terms."""
    layout = layout_of(stored)
    x, y = (c.ravel() for c in coordinates(layout))
    values = stored["observed"].transpose(*layout.dims).to_numpy().ravel()
    rows, places = observed_rows(stored)
    sites = metric.positions(x[rows], y[rows])
    terms = list(TRENDS[trend])
    design = trend_design(len(terms), sites)
    if "covariates" in stored:
        covariates = stored["covariates"].transpose("covariate", *layout.dims).to_numpy()
        design = np.vstack([design, covariates.reshape(len(covariates), -1)[:, rows]])
        terms += [str(name) for name in stored["covariate"].to_numpy()]
    return Data(
        sites, values[rows], np.ascontiguousarray(design), len(TRENDS[trend]), places
    ), terms


def assemble(
    stored: xr.Dataset,
    sample: Sample,
    chain: Array,
    terms: list[str],
    metric: Metric,
    beta_prior: Coefficients | None,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """The posterior Dataset, from observations and draws stacked on their first axis."""
    data_unit, length = stored["observed"].attrs.get("units", ""), settings["length_unit"]
    variance = units.product((data_unit, 2))
    kernels = sample.kernels
    sigma2, phi = np.array([k.sigma2 for k in kernels]), np.array([k.phi for k in kernels])
    described = {
        "sigma2": (sigma2, "variance of the field", variance),
        "phi": (phi, "inverse range of the field", units.product((length, -1))),
        "tau2": (sample.tau2, "variance of the noise", variance),
    }
    if KERNELS[settings["kernel"]] is None:
        described["nu"] = np.array([k.family.nu for k in kernels]), "smoothness of the field", "1"
    if any(k.ratio != 1 for k in kernels):
        angle, ratio = np.array([(k.angle, k.ratio) for k in kernels]).T
        described["anisotropy_angle"] = angle, "longest axis, clockwise from north", "degree"
        described["anisotropy_ratio"] = ratio, "longest range over shortest", "1"
    variables: dict[str, Any] = {}
    for name, (values, text, unit) in described.items():
        values = values[:, 0] if values.shape[1:] == (1,) else values
        dims = ("draw", "component")[: values.ndim]
        variables[name] = dims, values, {"long_name": text, "units": unit}
    variables["beta"] = ("draw", "term"), sample.beta, {"long_name": "regression coefficients"}
    coords = {"draw": np.arange(chain.size), "chain": ("draw", chain), "term": terms}
    post = xr.Dataset(variables, coords).assign(stored.data_vars)
    post.attrs = {
        FORMAT_KEY: FORMAT,
        **stored.attrs,
        **settings,
        "parameters": " ".join(variables),
        "metric": "geodesic" if isinstance(metric, Geodesic) else "planar",
        "origin": np.array(metric.origin),
        "length_scale": metric.scale,
    }
    if beta_prior is not None:
        post.attrs["beta_prior"] = "normal" if beta_prior.root.size else "flat"
        if beta_prior.root.size:
            post.attrs["beta_prior_mean"] = beta_prior.mean
            post.attrs["beta_prior_root"] = beta_prior.root.ravel()
    return post


def is_posterior(ds: xr.Dataset) -> bool:
    return FORMAT_KEY in ds.attrs


@dataclass(frozen=True)
class Posterior:
    """A checked view of a posterior Dataset."""

    ds: xr.Dataset

    @classmethod
    def of(cls, ds: xr.Dataset) -> "Posterior":
        if not is_posterior(ds):
            raise ValueError(
                "this Dataset is not a posterior; call ds.womble.fit() first and use its result "
                "(an operation that drops attrs also unmakes a posterior)"
            )
        if ds.attrs[FORMAT_KEY] > FORMAT:
            raise ValueError(
                f"this posterior has format {ds.attrs[FORMAT_KEY]}, and this version of xwomble "
                f"reads up to {FORMAT}; upgrade xwomble"
            )
        for name in (*str(ds.attrs["parameters"]).split(), "observed", "draw"):
            if name not in ds.variables:
                raise ValueError(
                    f"the posterior has lost {name!r}; keep all its variables, and select draws "
                    "with isel or sel"
                )
        if "draw" not in ds.dims:
            scalars = {n: ds[n].expand_dims("draw") for n in ds.attrs["parameters"].split()}
            ds = ds.drop_vars([*scalars, "draw"]).assign(scalars)
        if ds.sizes["draw"] == 0:
            raise ValueError("the posterior has no draws left; select at least one")
        return cls(ds)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.ds)

    @property
    def family(self) -> Family:
        """That of the roughest draw, which decides the derivatives that exist."""
        return Family(KERNELS[self.ds.attrs["kernel"]] or float(self.ds["nu"].min()))

    @cached_property
    def metric(self) -> Metric:
        x, y = self.ds.attrs["origin"]
        if self.ds.attrs["metric"] == "geodesic":
            return geodesic(self.layout.crs, (float(x), float(y)))
        return Planar((float(x), float(y)), float(self.ds.attrs["length_scale"]))

    @property
    def beta_prior(self) -> Coefficients | None:
        """The prior under which beta was integrated out, if it was."""
        attrs, terms = self.ds.attrs, self.ds.sizes["term"]
        if attrs.get("beta_prior") == "flat":
            return Coefficients.flat(terms)
        if attrs.get("beta_prior") == "normal":
            root = np.reshape(attrs["beta_prior_root"], (terms, terms))
            return Coefficients(np.atleast_1d(attrs["beta_prior_mean"]), root)
        return None

    def units(self, per_length: int, power: int = 1) -> str:
        """The units of ``(data / length**per_length) ** power``."""
        data = self.ds["observed"].attrs.get("units", "")
        return units.product((data, power), (self.ds.attrs["length_unit"], -per_length * power))

    def draw_coords(self) -> dict[str, xr.Variable]:
        """The labels along ``draw``, for results to carry."""
        size = {"draw": self.ds.sizes["draw"]}
        names = [name for name in ("draw", "chain") if name in self.ds.variables]
        return {
            name: xr.Variable("draw", self.ds[name].variable.set_dims(size).values)
            for name in names
        }

    def parameters(self, terms: list[str]) -> list[Parameters]:
        ds, count = self.ds, self.ds.sizes["draw"]

        def rows(array: xr.DataArray | float | None) -> Array:
            if not isinstance(array, xr.DataArray):
                return np.full((count, 1), array)
            return array.transpose("draw", ...).to_numpy().astype(np.float64).reshape(count, -1)

        sigma2, phi, tau2 = (rows(ds[name]) for name in ("sigma2", "phi", "tau2"))
        beta, nu = rows(ds["beta"].sel(term=terms)), rows(ds.get("nu", KERNELS[ds.attrs["kernel"]]))
        angle, ratio = rows(ds.get("anisotropy_angle", 0.0)), rows(ds.get("anisotropy_ratio", 1.0))
        finite = all(np.isfinite(array).all() for array in (sigma2, phi, tau2, beta, angle, ratio))
        smooth = ((nu > 1) & ((nu <= MAX_NU) | np.isinf(nu))).all()
        if not (finite and smooth) or min(sigma2.min(), phi.min()) <= 0 or tau2.min() < 0:
            raise ValueError(
                "the posterior has missing or impossible parameter values; select draws with "
                "isel or sel, since where() also blanks the observations"
            )
        return [
            Parameters(
                Kernel(
                    Family(nu[i].item()),
                    tuple(sigma2[i].tolist()),
                    tuple(phi[i].tolist()),
                    angle[i].item(),
                    ratio[i].item(),
                ),
                tau2[i].item(),
                beta[i],
                # The 0 numbers the slice, of which there is one.
                streams.key(int(ds.attrs["seed"]), ds.attrs["variable"], 0, int(label)),
            )
            for i, label in enumerate(ds["draw"].to_numpy())
        ]

    def field(self) -> ExactField:
        ds = self.ds
        data, terms = flatten(ds, ds.attrs["trend"], self.metric)
        latent = None
        if "latent" in ds:
            latent = ds["latent"].transpose("draw", *self.layout.dims).to_numpy()
            latent = latent.reshape(len(latent), -1)[:, observed_rows(ds)[0]]
        spacing = float(ds.attrs["spacing"])
        return ExactField(data, self.parameters(terms), self.metric, spacing, latent)
