"""Slices that share a kernel: which of them inform it, and each one's coefficients."""

from dataclasses import replace
from functools import partial

import numpy as np

from xwomble.analysis.preparation import SAMPLE, Setup
from xwomble.gp import streams
from xwomble.gp.compiled import Array
from xwomble.gp.field import Parameters
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import Coefficients, Data, Whitening, draw_coefficients, marginalise
from xwomble.gp.model import Likelihood, Mapper, Sample
from xwomble.gp.priors import Scales
from xwomble.gp.representatives import representatives

_MOST = 24  # slices in the likelihood
_FACTORISED = 1200**3  # the cube of the size that all their exact factorisations may add up to


def likelihood_of(setup: Setup) -> Likelihood:
    """That of as many slices, spread over them all, as a bounded cost allows."""
    varied = [data for data in setup.slices.values() if not data.is_constant] or [setup.data]
    fullest = max(data.values.size for data in varied)
    # Well filled slices come first; golden steps spread any number of them evenly.
    order = sorted(
        range(len(varied)),
        key=lambda i: (varied[i].values.size < fullest / 4, i * 0.6180339887 % 1),
    )
    exact = setup.settings["solver"] == "exact"
    whitenings: dict[bytes, Whitening] = {}
    used: list[tuple[Data, Whitening]] = []
    spent = 0.0
    for data in (varied[i] for i in order[:_MOST]):
        n, sites = data.values.size, data.sites.tobytes()
        spent += (
            (n**3 * (sites not in whitenings) + 30 * n**2) / _FACTORISED
            if exact
            else n / (1.2 * SAMPLE)
        )
        if used and spent > 1 and (not exact or sites not in whitenings or len(used) >= 8):
            break
        if sites not in whitenings:
            whitenings[sites] = setup.whitening(data.sites)
        used.append((data, whitenings[sites]))
    each = [Scales.of(data, thinned=fullest < setup.most) for data, _ in used]
    scales = replace(each[0], variance=float(np.mean([one.variance for one in each])))
    return Likelihood(used[0][0], scales, used[0][1], used[1:])


def coefficients(setup: Setup, sample: Sample, prior: Coefficients | None, mapper: Mapper) -> Array:
    """Each slice's beta (draws, terms, slices), given a few kernels that stand for the draws'."""
    out = np.full((*sample.beta.shape, setup.slice_count), np.nan)
    if prior is None:  # it is fixed
        out[..., list(setup.slices)] = sample.beta[..., None]
        return out
    draws = [
        Parameters(k, t, np.empty(0), 0)
        for k, t in zip(sample.kernels, sample.tau2.tolist(), strict=True)
    ]
    groups = representatives(draws, 16 if len(setup.slices) <= 50 else 4)
    key = partial(streams.key, setup.settings["seed"], setup.stored.attrs["variable"], "beta")

    def fill(index: int) -> None:
        data, rng = setup.slices[index], np.random.default_rng(key(index))
        whitening = setup.whitening(data.sites)
        for members, kernel, tau2 in groups:
            conditional = conditional_beta(whitening, data, prior, kernel, tau2)
            out[members, :, index] = draw_coefficients([conditional] * members.size, rng)

    list(mapper(fill, setup.slices))
    return out


def conditional_beta(
    whitening: Whitening, data: Data, prior: Coefficients, kernel: Kernel, tau2: float
) -> Coefficients:
    return marginalise(whitening(kernel, tau2), data, prior)[1]
