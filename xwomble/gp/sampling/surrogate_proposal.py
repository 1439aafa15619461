"""A proposal that follows a surrogate of the posterior, and is checked against the true one."""

import math

import numpy as np
from scipy.special import logsumexp

from xwomble.gp.likelihood.gaussian import Innovations
from xwomble.gp.numerics.jit import Array
from xwomble.gp.sampling.modes import LogDensity, Mode
from xwomble.gp.sampling.proposal import adapt, importance_efficiency
from xwomble.gp.sampling.scoring import Factors
from xwomble.gp.sampling.surrogate import Surrogate, coefficient_count

#: The efficiency at which every step of a chain is worth keeping.
GOOD_EFFICIENCY = 0.65
_MOST_CHECKS = 5
_LEAST_CHECKED = 40  # offers in one check
_FIRST_SPREAD = 0.8  # of the first evaluations, in sds of the normal approximation
_BATCH = 800  # evaluations of the surrogate in each round of adapting a mixture to it
# Limits on the proposal's density over the mixture's. The lower keeps the mixture's heavy tails,
# so that chains still try what the surrogate rules out. The upper bounds the cost of a draw.
_LEAST_RATIO, _MOST_RATIO = 0.05, 60.0


class SurrogateProposal:
    """Draws from a cheap `log_density` near a `mode`, by rejection from a mixture."""

    def __init__(self, log_density: LogDensity, mode: Mode, rng: np.random.Generator) -> None:
        self._surrogate = log_density
        self._mixture, _ = adapt(log_density, [mode], _BATCH, rng)
        points = self._mixture.sample(rng, _BATCH)
        ratios = log_density(points) - self._mixture.log_density(points)
        # A surrogate can be wildly high far from its evaluations, which must not set the level.
        ratios = np.minimum(ratios, np.sort(ratios)[-_BATCH // 100])
        self._log_mean_ratio = float(logsumexp(ratios)) - math.log(_BATCH)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        kept = np.empty((0, self._mixture.centres.shape[1]))
        while len(kept) < n:
            offers = self._mixture.sample(rng, math.ceil(_MOST_RATIO * (n - len(kept) + 8)))
            ratios = self._log_ratio(offers, self._mixture.log_density(offers))
            accepted = _MOST_RATIO * rng.random(len(offers)) < np.exp(ratios)
            kept = np.vstack([kept, offers[accepted]])
        return kept[:n]

    def log_density(self, points: Array) -> Array:
        mixture = self._mixture.log_density(points)
        return mixture + self._log_ratio(points, mixture)

    def walk(self, rng: np.random.Generator, n: int) -> Array:
        return self._mixture.walk(rng, n)

    def _log_ratio(self, points: Array, mixture: Array) -> Array:
        ratios = self._surrogate(points) - mixture - self._log_mean_ratio
        return ratios.clip(math.log(_LEAST_RATIO), math.log(_MOST_RATIO))


def learn_proposal(
    factors: Factors, mode: Mode, rng: np.random.Generator
) -> tuple[SurrogateProposal | None, float]:
    """A proposal for the posterior about its `mode`, and its efficiency from 0 to 1.

    The efficiency is measured by the true posterior at offers that the surrogate has not seen.
    It then learns from those too, and is checked again unless it was good already.
    """
    evaluations, dimensions = _Evaluations(factors), mode.centre.size
    count = coefficient_count(dimensions)
    for _ in range(_MOST_CHECKS):  # again only if many points fall outside the support
        missing = count + dimensions - len(evaluations.heights)
        if missing > 0:
            normal = _FIRST_SPREAD * rng.standard_normal((missing, dimensions))
            evaluations.add(mode.centre + normal @ mode.root.T)
    if len(evaluations.heights) < count:
        return None, 0.0
    proposal = SurrogateProposal(evaluations.surrogate(), mode, rng)
    best = proposal, 0.0
    for _ in range(_MOST_CHECKS):
        offers = proposal.sample(rng, max(count, _LEAST_CHECKED))
        efficiency = importance_efficiency(evaluations.add(offers) - proposal.log_density(offers))
        refitted = SurrogateProposal(evaluations.surrogate(), mode, rng)
        if efficiency >= GOOD_EFFICIENCY:
            # The refit is nearly always better, but is unchecked, so it must agree with the last.
            return (refitted if _agree(refitted, proposal, rng) else proposal), efficiency
        best = max(best, (proposal, efficiency), key=lambda pair: pair[1])
        proposal = refitted
    return best


def _agree(one: SurrogateProposal, other: SurrogateProposal, rng: np.random.Generator) -> bool:
    """Whether two proposals give much the same density to the first one's draws."""
    points = one.sample(rng, _LEAST_CHECKED)
    gaps = one.log_density(points) - other.log_density(points)
    return bool(np.mean(np.abs(gaps) < 1) >= GOOD_EFFICIENCY)


class _Evaluations:
    """The points at which the true posterior is known and is not zero."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors
        self._points: list[Array] = []
        self._innovations: list[Innovations] = []
        self.heights: list[float] = []

    def add(self, points: Array) -> Array:
        """Evaluate the log posterior at these points, and keep what it shows."""
        each = self._factors.likelihood(points)
        heights = self._factors.log_prior(points) + [one.height for one in each]
        for i in np.flatnonzero(np.isfinite(heights)).tolist():
            self._points.append(points[i])
            self._innovations.append(each[i])
            self.heights.append(heights[i])
        return heights

    def surrogate(self) -> LogDensity:
        """The true prior times a surrogate of the likelihood."""
        likelihood = Surrogate(np.array(self._points), self._innovations, np.array(self.heights))

        def log_density(points: Array) -> Array:
            heights = self._factors.log_prior(points)
            possible = np.isfinite(heights)
            heights[possible] += likelihood(points[possible])
            return heights

        return log_density
