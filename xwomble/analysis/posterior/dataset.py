"""The posterior Dataset: how it is built, and how it is read back into plain arrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xwomble.analysis.observations.stored_points import term_names
from xwomble.geo import units
from xwomble.geo.choose_metric import geodesic
from xwomble.geo.layout import Layout, layout_of
from xwomble.gp.likelihood.gaussian import Coefficients
from xwomble.gp.numerics import streams
from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.kernels import KERNELS, Family, Kernel
from xwomble.gp.process.matern_table import MAX_NU
from xwomble.gp.process.metric import Geodesic, Metric, Planar
from xwomble.gp.sampling.model import Sample
from xwomble.gp.solvers.interface import Parameters

FORMAT = 1
FORMAT_KEY = "xwomble_format"
#: Variables that have a value for each draw at each observation.
LATENT = ("latent", "linear_predictor")


def assemble(
    stored: xr.Dataset,
    sample: Sample,
    chain: Array,
    terms: list[str],
    metric: Metric,
    beta_prior: Coefficients | None,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """The posterior Dataset, from observations and draws; beta is (draws, terms, slices)."""
    data_unit, length = _surface_unit(stored, settings["link"]), settings["length_unit"]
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
    slices = {d: n for d, n in stored["observed"].sizes.items() if d not in layout_of(stored).dims}
    beta = sample.beta.reshape(chain.size, len(terms), *slices.values())
    variables["beta"] = ("draw", "term", *slices), beta, {"long_name": "regression coefficients"}
    coords = {"draw": np.arange(chain.size), "chain": ("draw", chain), "term": terms}
    if sigma2.shape[1] > 1:
        coords["component"] = np.arange(sigma2.shape[1])
    post = xr.Dataset(variables, coords).assign(stored.data_vars)
    post.attrs = {
        FORMAT_KEY: FORMAT,
        **stored.attrs,
        **settings,
        "parameters": " ".join(variables),
        "metric": "geodesic" if isinstance(metric, Geodesic) else "planar",
        "origin": np.array(metric.origin),
        "length_scale": metric.scale,
        "components": sigma2.shape[1],
    }
    if beta_prior is not None:
        post.attrs["beta_prior"] = "normal" if beta_prior.root.size else "flat"
        if beta_prior.root.size:
            post.attrs["beta_prior_mean"] = beta_prior.mean
            post.attrs["beta_prior_root"] = beta_prior.root.ravel()
    return post


def _surface_unit(stored: xr.Dataset, link: str) -> str:
    return stored["observed"].attrs.get("units", "") if link == "identity" else ""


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
        pseudo = ("pseudo_observed", "pseudo_variance") * ("approximation" in ds.attrs)
        for name in (*str(ds.attrs["parameters"]).split(), *pseudo, "observed", "draw"):
            if name not in ds.variables:
                raise ValueError(
                    f"the posterior has lost {name!r}; keep all its variables, and select draws "
                    "with isel or sel"
                )
        if ds.sizes.get("component", 1) != ds.attrs["components"]:
            raise ValueError(
                "the posterior has lost a component, and the rest were not fitted without it; "
                "keep them all, or fit again with fewer components"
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
    def link(self) -> str:
        """The function of the data's mean that the surface is."""
        return str(self.ds.attrs.get("link", "identity"))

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
        """The units of ``(data / length**per_length) ** power``, on the link scale."""
        data = _surface_unit(self.ds, self.link)
        return units.product((data, power), (self.ds.attrs["length_unit"], -per_length * power))

    def draw_coords(self) -> dict[str, xr.Variable]:
        """The labels along ``draw``, for results to carry."""
        size = {"draw": self.ds.sizes["draw"]}
        names = [name for name in ("draw", "chain") if name in self.ds.variables]
        return {
            name: xr.Variable("draw", self.ds[name].variable.set_dims(size).values)
            for name in names
        }

    @cached_property
    def slices(self) -> dict[Hashable, int]:
        """The sizes of the dimensions that are neither draws nor space."""
        return {d: n for d, n in self.ds["observed"].sizes.items() if d not in self.layout.dims}

    def slice_coords(self) -> dict[Hashable, xr.Variable]:
        """The labels of the slices, for results to carry."""
        each = self.ds["observed"].coords.variables.items()
        return {
            n: v
            for n, v in each
            if v.dims and set(v.dims) <= set(self.slices) and n != "slice_number"
        }

    def parameters(self, index: int = 0) -> list[Parameters] | None:
        """The draws for one slice, counted flat; None if it had too few observations to fit."""
        ds, (kernels, tau2, beta, numbers) = self.ds, self._draws
        if np.isnan(beta[..., index]).all():
            return None
        seed, variable = int(ds.attrs["seed"]), ds.attrs["variable"]
        return [
            Parameters(
                kernels[i],
                tau2[i],
                beta[i, :, index],
                streams.key(seed, variable, numbers[index], label),
            )
            for i, label in enumerate(ds["draw"].to_numpy().astype(int).tolist())
        ]

    @cached_property
    def _draws(self) -> tuple[list[Kernel], list[float], Array, list[int]]:
        ds, count = self.ds, self.ds.sizes["draw"]

        def rows(array: xr.DataArray | float | None) -> Array:
            if not isinstance(array, xr.DataArray):
                return np.full((count, 1), array)
            return array.transpose("draw", ...).to_numpy().astype(np.float64).reshape(count, -1)

        sigma2, phi, tau2 = (rows(ds[name]) for name in ("sigma2", "phi", "tau2"))
        terms = term_names(ds, ds.attrs["trend"])
        beta = rows(ds["beta"].sel(term=terms).transpose("draw", "term", *self.slices)).reshape(
            count, len(terms), -1
        )
        nu = rows(ds.get("nu", KERNELS[ds.attrs["kernel"]]))
        angle, ratio = rows(ds.get("anisotropy_angle", 0.0)), rows(ds.get("anisotropy_ratio", 1.0))
        fitted = beta[..., ~np.isnan(beta).all(axis=(0, 1))]
        finite = all(
            np.isfinite(array).all() for array in (sigma2, phi, tau2, fitted, angle, ratio)
        )
        smooth = ((nu > 1) & ((nu <= MAX_NU) | np.isinf(nu))).all()
        if not (finite and smooth) or min(sigma2.min(), phi.min()) <= 0 or tau2.min() < 0:
            raise ValueError(
                "the posterior has missing or impossible parameter values; select draws with "
                "isel or sel, since where() also blanks the observations"
            )
        if not fitted.size:
            raise ValueError("these slices had too few observations to be fitted; select others")
        kernels = [
            Kernel(Family(n.item()), tuple(s.tolist()), tuple(p.tolist()), a.item(), r.item())
            for n, s, p, a, r in zip(nu, sigma2, phi, angle, ratio, strict=True)
        ]
        numbers = ds["slice_number"].transpose(*self.slices) if "slice_number" in ds.coords else 0
        return kernels, tau2[:, 0].tolist(), beta, np.ravel(numbers).astype(int).tolist()
