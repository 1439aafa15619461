"""The posterior of a Gaussian model's parameters, and draws from it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xwomble.gp.compiled import Array
from xwomble.gp.kernels import Family, Kernel
from xwomble.gp.likelihood import Coefficients, Data, factorise, log_likelihood, marginalise
from xwomble.gp.priors import Scales, Unknown, default_priors
from xwomble.gp.sampler import Stage, sample

#: Like the built-in ``map``; it may run in parallel.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

KERNEL_PARAMETERS = ("sigma2", "phi", "tau2")
_BOUND = 80.0  # on the unconstrained scale; keeps every parameter representable


@dataclass(frozen=True)
class Priors:
    """Each prior is a frozen scipy distribution, or a number that fixes the parameter.

    `kernel` holds those of `KERNEL_PARAMETERS` that the user gave. A normal or flat `beta` is
    integrated out; otherwise it is a list with one prior for each term.
    """

    kernel: Mapping[str, Any]
    beta: Coefficients | list[Any]


class Model:
    """A log posterior over the unconstrained unknowns.

    A full row of parameters is (sigma2, phi, tau2), followed by beta unless it is integrated out.
    """

    def __init__(self, data: Data, family: Family, priors: Priors, mapper: Mapper = map) -> None:
        self.data, self.family, self.beta, self.mapper = data, family, priors.beta, mapper
        self.scales = scales = Scales.of(data)
        chosen = {**default_priors(scales), **priors.kernel}
        sizes = (scales.variance, 1 / scales.diameter, scales.variance)
        specs = [
            (chosen[name], 0.0, size, 0.0)
            for name, size in zip(KERNEL_PARAMETERS, sizes, strict=True)
        ]
        if isinstance(self.beta, list):
            spread = np.where(np.ptp(data.design, axis=1) > 0, data.design.std(axis=1), 1.0)
            for prior, sd, centre in zip(self.beta, spread, scales.beta, strict=True):
                specs.append((prior, -math.inf, math.sqrt(scales.variance) / sd, centre))
        self.fixed = np.array([p if isinstance(p, float) else np.nan for p, *_ in specs])
        self.free = np.flatnonzero(np.isnan(self.fixed))
        self.unknowns = [
            Unknown(prior, max(floor, prior.support()[0]), prior.support()[1], size, centre)
            for prior, floor, size, centre in (specs[i] for i in self.free)
        ]
        # Data that the trend fits perfectly would drive both variances to zero.
        self.least_noise = 0.0 if 2 not in self.free else 1e-18 * data.values.var()

    def draw(
        self, chains: int, length: int, rng: np.random.Generator, stage: Stage
    ) -> dict[str, Array]:
        """Draws of sigma2, phi, tau2 and beta, each with leading shape (chains, length)."""
        if self.unknowns:
            points, conditionals = sample(
                self.evaluate, self._starts(), self._reported, (chains, length), rng, stage
            )
            rows = self._constrain(points.reshape(chains * length, -1))[0]
        else:
            rows = np.tile(self.fixed, (chains * length, 1))
            conditionals = np.full(chains * length, self._likelihood(self.fixed)[1])
        beta = rows[:, 3:]
        if isinstance(self.beta, Coefficients):
            means = np.array([c.mean for c in conditionals.ravel()])
            roots = np.array([c.root for c in conditionals.ravel()])
            roots *= np.sign(np.diagonal(roots, axis1=1, axis2=2))[..., None]
            beta = means + np.linalg.solve(roots, rng.standard_normal((*means.shape, 1)))[..., 0]
        out = {name: rows[:, i].reshape(chains, length) for i, name in enumerate(KERNEL_PARAMETERS)}
        return {**out, "beta": beta.reshape(chains, length, -1)}

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log posterior at each point, and beta's conditional posterior there."""
        rows, heights = self._constrain(np.clip(points, -_BOUND, _BOUND))
        heights[(np.abs(points) > _BOUND).any(axis=1) | ~np.isfinite(heights)] = -np.inf
        conditionals = np.full(len(points), None)
        possible = np.flatnonzero(np.isfinite(heights))
        for i, result in zip(possible, self.mapper(self._attempt, rows[possible]), strict=True):
            heights[i] += result[0]
            conditionals[i] = result[1]
        return np.where(np.isfinite(heights), heights, -np.inf), conditionals

    def _constrain(self, points: Array) -> tuple[Array, Array]:
        rows = np.tile(self.fixed, (len(points), 1))
        log_prior = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for column, unknown, u in zip(self.free, self.unknowns, points.T, strict=True):
                rows[:, column], density = unknown.constrain(u)
                log_prior += density
        return rows, log_prior

    def _reported(self, points: Array) -> Array:
        return self._constrain(points)[0][:, self.free]

    def _likelihood(self, row: Array) -> tuple[float, Coefficients | None]:
        kernel = Kernel(self.family, (row[0],), (row[1],))
        factor = factorise(kernel, row[2] + self.least_noise, self.data.sites)
        if isinstance(self.beta, Coefficients):
            return marginalise(factor, self.data, self.beta)
        return log_likelihood(factor, self.data, row[3:]), None

    def _attempt(self, row: Array) -> tuple[float, Coefficients | None]:
        try:
            return self._likelihood(row)
        except (FloatingPointError, np.linalg.LinAlgError):
            return -np.inf, None

    def _starts(self) -> Array:
        """Long and short ranges with much and little noise, and the priors' own medians."""
        scales = self.scales
        long, short = 3 / scales.diameter, 0.5 / scales.spacing
        guesses = [(long, 0.5), (math.sqrt(long * short), 0.1), (short, 0.3), (short, 0.003)]
        rows = [
            np.array([(1 - share) * scales.variance, phi, share * scales.variance, *scales.beta])
            for phi, share in guesses
        ]
        starts = [row[self.free] for row in rows]
        starts.append(np.array([unknown.prior.median() for unknown in self.unknowns]))
        points = [
            [unknown.unconstrain(value) for unknown, value in zip(self.unknowns, row, strict=True)]
            for row in starts
        ]
        return np.unique(points, axis=0)
