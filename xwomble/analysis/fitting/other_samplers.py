"""Other samplers' draws, found under their own names and put in this package's terms."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.kernels import KERNELS, Family, Kernel
from xwomble.gp.process.matern_table import MAX_NU

CONVENTIONS = ("xwomble", "nimblewomble", "spWombling", "spBayes", "pymc")

# Spellings are compared in lower case, without punctuation or spWombling's "post_".
_SPELLINGS = {
    "sigma2": ("sigma2", "sigmasq", "sig2"),
    "tau2": ("tau2", "tausq"),
    "phi": ("phi", "phis"),
    "nu": ("nu",),
    "beta": ("beta", "b", "pbetarecoversamples", "pbetasamples"),
    "latent": ("latent", "z", "w", "pwrecoversamples"),
    "eta": ("eta", "η", "amplitude"),
    "ls": ("ls", "ell", "l", "\u2113", "lengthscale"),
    "sigma": ("sigma", "\u03c3", "noise"),
}
_INDEXED = re.compile(r"(.+?)(?:\[(.+)\]|[._]?(\d+))")


@dataclass(frozen=True)
class Draws:
    """Arrays by their own names, with draws on the first axis; and each draw's chain."""

    arrays: dict[str, Array]
    chain: Array
    names: Mapping[str, str]

    @classmethod
    def of(cls, source: Any, names: Mapping[str, str] | None) -> "Draws":
        arrays, chain = _unpacked(source)
        for ours, theirs in (names or {}).items():
            if ours not in _SPELLINGS:
                raise ValueError(f"names has {ours!r}; its keys may be {', '.join(_SPELLINGS)}")
            if not any(key == theirs or key.startswith(theirs) for key in arrays):
                raise ValueError(f"the draws have no {theirs!r}; they have {_listed(arrays)}")
        if not chain.size:
            raise ValueError("there are no draws")
        return cls(arrays, chain, names or {})

    def kernels(self, kernel: str, convention: str, unit: float) -> tuple[list[Kernel], Array]:
        """Each draw's kernel and tau2; the sampler's unit of distance is `unit` of ours."""
        nu = self._smoothness(kernel)
        if convention == "pymc":
            sigma2, tau2 = self._variance("eta", "sigma2"), self._variance("sigma", "tau2")
            phi = 1 / self._positive("ls") / (math.sqrt(2) if kernel == "gaussian" else 1)
        else:
            sigma2, phi, tau2 = (self._positive(name) for name in ("sigma2", "phi", "tau2"))
        if convention == "spWombling" and kernel == "gaussian":
            phi = np.sqrt(phi)
        if convention == "spBayes" and kernel != "gaussian":
            phi = phi / np.sqrt(2 * nu[:, None])
        if sigma2.shape != phi.shape or tau2.shape[1] > 1:
            raise ValueError(
                f"each draw has {sigma2.shape[1]} variance(s), {phi.shape[1]} range(s) and "
                f"{tau2.shape[1]} noise variance(s); a kernel takes one range for each variance, "
                "and one noise variance"
            )
        angle = self.arrays.get("anisotropy_angle", np.zeros(nu.size))
        ratio = self.arrays.get("anisotropy_ratio", np.ones(nu.size))
        rows = zip(*(a.tolist() for a in (nu, sigma2, phi / unit, angle, ratio)), strict=True)
        return [Kernel(Family(n), tuple(s), tuple(p), *rest) for n, s, p, *rest in rows], tau2[:, 0]

    def beta(self, terms: list[str]) -> Array | None:
        """The coefficients (draws, terms), by their terms' names or else in order."""
        plain = {_plain(key): key for key in self.arrays}
        keys = [plain.get(_plain(f"beta[{term}]"), plain.get(_plain(term))) for term in terms]
        if None not in keys and "beta" not in self.names:
            return np.column_stack([self._numbers(str(key)) for key in keys])
        beta = self.find("beta")
        if beta is None and any(keys):
            raise ValueError(f"the draws have no coefficient for {terms[keys.index(None)]!r}")
        if beta is not None and beta.shape[1] != len(terms):
            raise ValueError(
                f"the draws have {beta.shape[1]} coefficient(s), but the model has {len(terms)}: "
                f"{', '.join(terms)}; name the sampler's covariates with covariates="
            )
        return beta

    def latent(self, terms: list[str]) -> Array | None:
        """The field at the observations, which a covariate's coefficient must not be taken for."""
        arrays = {k: a for k, a in self.arrays.items() if k not in terms or a.ndim > 1}
        return replace(self, arrays=arrays).find("latent")

    def find(self, name: str) -> Array | None:
        """A variable as (draws, entries), whether it is one array or a column for each entry."""
        wanted = [_plain(self.names[name])] if name in self.names else _SPELLINGS[name]
        for spelling in wanted:
            for key in self.arrays:
                if _plain(key) == spelling:
                    return self._numbers(key)
            entries = {}
            for key in self.arrays:
                match = _INDEXED.fullmatch(key)
                # Without brackets, only vectors are numbered: sigma2 is no entry of sigma.
                numbered = match and (match[2] or name in ("beta", "latent"))
                if match and numbered and _plain(match[1]) == spelling:
                    entries[key] = match[2] or match[3]
            if entries:
                ordered = all(index.isdigit() for index in entries.values())
                keys = sorted(entries, key=lambda k: int(entries[k])) if ordered else entries
                return np.hstack([self._numbers(key) for key in keys])
        return None

    def _numbers(self, key: str) -> Array:
        array, count = self.arrays[key], self.chain.size
        if _plain(key) == "pwrecoversamples":  # spBayes puts draws in its columns
            array = array.T
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise ValueError(
                f"the draws of {key} must be finite numbers; drop the rows that are not"
            )
        if array.ndim and len(array) != count:
            raise ValueError(f"{key} has {len(array)} draws, but other parameters have {count}")
        return np.broadcast_to(array, (count, *array.shape[1:])).reshape(count, -1).astype(float)

    def _positive(self, name: str) -> Array:
        values = self.find(name)
        if values is None:
            raise ValueError(
                f"the draws have no {name} among {_listed(self.arrays)}; check convention=, or "
                f"say which it is with names={{{name!r}: ...}}"
            )
        if (values < 0).any() or (name not in ("tau2", "sigma") and (values == 0).any()):
            raise ValueError(f"{name} must be positive, but a draw is {values.min():g}")
        return values

    def _variance(self, sd: str, variance: str) -> Array:
        given = variance in self.names or (
            self.find(sd) is None and self.find(variance) is not None
        )
        return self._positive(variance) if given else self._positive(sd) ** 2

    def _smoothness(self, kernel: str) -> Array:
        own, found = KERNELS[kernel], self.find("nu")
        if own is not None:
            if found is not None and not np.allclose(found, own):
                raise ValueError(
                    f"the draws have their own nu, and {kernel} does not; use kernel='matern'"
                )
            return np.full(self.chain.size, own)
        nu = self._positive("nu")[:, 0]
        if not 1 < nu.min() <= nu.max() <= MAX_NU:
            raise ValueError(
                f"nu runs from {nu.min():g} to {nu.max():g}; it must be above 1, or the surface "
                f"has no gradient, and at most {MAX_NU:g}"
            )
        return nu


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower().removeprefix("post_"))


def _listed(arrays: Mapping[str, Array]) -> str:
    return ", ".join(list(arrays)[:12]) + ", ..." * (len(arrays) > 12)


def _unpacked(source: Any) -> tuple[dict[str, Array], Array]:
    if not isinstance(source, xr.Dataset | pd.DataFrame) and hasattr(source, "posterior"):
        source = source.posterior
    if isinstance(source, xr.DataTree):
        source = source.to_dataset()
    if isinstance(source, xr.Dataset):
        return _of_dataset(source)
    if not isinstance(source, Mapping | pd.DataFrame):
        raise TypeError(
            f"draws must be a DataFrame, a dict or an ArviZ object, not {type(source).__name__}"
        )
    arrays = dict(_leaves(source))
    scalars = [
        a for key, a in arrays.items() if _plain(key) in _SPELLINGS["tau2"] + _SPELLINGS["sigma"]
    ]
    scalars += [
        a for key, a in arrays.items() if _plain(key) in _SPELLINGS["phi"] + _SPELLINGS["ls"]
    ]
    shape = next((a.shape for a in [*scalars, *arrays.values()] if a.ndim), (1,))
    if len(shape) == 2 and shape[1] > 1:  # (chain, draw)
        arrays = {
            key: a.reshape(-1, *a.shape[2:]) if a.shape[:2] == shape else a
            for key, a in arrays.items()
        }
        return arrays, np.repeat(np.arange(shape[0]), shape[1])
    labels = next((a for key, a in arrays.items() if _plain(key) == "chain"), np.zeros(shape[0]))
    return arrays, pd.factorize(labels)[0]


def _leaves(source: Any) -> Iterator[tuple[str, Array]]:
    """The arrays within nested dicts and tables, as R's lists become."""
    for key, value in source.items():
        whole = _plain(str(key)) in _SPELLINGS["latent"] + ("beta",)
        if isinstance(value, Mapping) or (isinstance(value, pd.DataFrame) and not whole):
            yield from _leaves(value)
        else:
            yield str(key), np.asarray(value)


def _of_dataset(ds: xr.Dataset) -> tuple[dict[str, Array], Array]:
    dims = [dim for dim in ("chain", "draw", "sample") if dim in ds.dims]
    if not dims:
        raise ValueError(f"the draws need a dimension 'draw', but have {tuple(ds.dims)}")
    sizes = {dim: ds.sizes[dim] for dim in dims}
    count = math.prod(sizes.values())
    arrays: dict[str, Array] = {}
    for name, array in ds.data_vars.items():
        if set(dims) <= set(array.dims):
            values = array.transpose(*dims, ...).to_numpy()
            values = values.reshape(count, *values.shape[len(dims) :])
            if "term" in array.dims and "term" in ds.coords:
                arrays |= {f"{name}[{t}]": values[:, i] for i, t in enumerate(ds["term"].data)}
            else:
                arrays[str(name)] = values
    if "chain" not in (*ds.dims, *ds.coords):
        return arrays, np.zeros(count, int)
    return arrays, pd.factorize(ds["chain"].variable.set_dims(sizes).values.ravel())[0]
