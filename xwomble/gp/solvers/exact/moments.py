"""Posterior mean and sd of linear quantities, without sampling the field.

Given the kernel's parameters, both are exact. But a variance costs n² per target, so the
parameter draws are gathered into a few groups, and the groups' results are mixed.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xwomble.gp.likelihood.gaussian import Coefficients, factorise, marginalise, whiten
from xwomble.gp.numerics.jit import Array
from xwomble.gp.numerics.linalg import solve_lower, triangular_root
from xwomble.gp.numerics.memo import Memo
from xwomble.gp.process.covariance import cross_covariance
from xwomble.gp.process.kernels import Kernel
from xwomble.gp.process.metric import Places
from xwomble.gp.process.trend import trend_at
from xwomble.gp.solvers.draw_groups import representatives
from xwomble.gp.solvers.exact.field import ExactField

_BATCH = 2**17  # targets times sites in one solve


@dataclass(frozen=True)
class _Group:
    """Kriging at one group's parameters.

    The first row of `trends` and of the whitened `residuals` is their mean. The products of the
    other rows sum to their joint covariance.
    """

    weight: float
    kernel: Kernel
    factor: Array
    trends: Array
    residuals: Array


class Moments:
    """Mean and sd at any places. Without a normal `prior`, beta's draws stand for beta."""

    def __init__(self, field: ExactField, prior: Coefficients | None) -> None:
        self._field = field
        self._prior = prior if field.latent is None else None
        self._memo = Memo()

    def at(self, field: ExactField, places: Places, combinations: Array, sd: bool) -> Array:
        """Moments of ``combinations @ derivatives``, shape (2, combinations, places).

        Without `sd`, the second is zero and the first costs far less.
        """
        return (self._of_counts if field.noisy else self._mixed)(places, combinations, sd)

    def _mixed(self, places: Places, combinations: Array, sd: bool) -> Array:
        groups = self._memo.get("groups", self._groups)
        weights = np.array([group.weight for group in groups])
        out = np.empty((2, len(combinations), places.x.size))
        step = max(64, _BATCH // self._field.data.values.size)
        for start in range(0, places.x.size, step):
            batch = slice(start, start + step)
            parts = [self._krige(group, places[batch], combinations, sd) for group in groups]
            means, variances = np.moveaxis(np.array(parts), 1, 0)
            mean = np.tensordot(weights, means, 1)
            variance = np.tensordot(weights, variances + (means - mean) ** 2, 1)
            out[:, :, batch] = mean, sd * np.sqrt(variance)
        return out

    def _of_counts(self, places: Places, combinations: Array, sd: bool) -> Array:
        """Each draw's own mean, and the groups' variance about it.

        A group's kernel cannot krige its members' latent fields: one with a smaller nugget than
        theirs would take their noise for curvature.
        """
        field, (mean, squares) = self._field, np.zeros((2, len(combinations), places.x.size))
        for index in range(len(field.parameters)):
            change = combinations @ field.expected(index, places, combinations.shape[1]) - mean
            mean += change / (index + 1)
            squares += change**2 * index / (index + 1)
        if not sd:
            return np.array([mean, 0 * mean])
        within = self._mixed(places, combinations, sd)[1]
        return np.array([mean, np.sqrt(squares / len(field.parameters) + within**2)])

    def on_grid(
        self,
        field: ExactField,
        x: Array,
        y: Array,
        valid: Array,
        combinations: Array,
        sd: bool,
        out: Array,
    ) -> Array:
        """Fill the zeros `out` (2, combinations, y, x) where there is a quicker way than `at`.

        The result marks the valid cells that are left, which for this solver are all.
        """
        return valid

    def _krige(
        self, group: _Group, places: Places, combinations: Array, sd: bool
    ) -> tuple[Array, Array]:
        sites, count = self._field.data.sites, combinations.shape[1]
        used = np.flatnonzero(combinations.any(axis=0))
        combinations = combinations[:, used]
        cross = places.project(cross_covariance(group.kernel, sites, places.positions), count)[used]
        trends = trend_at(group.trends, places, count)[used]
        if not sd:
            weights = solve_lower(group.factor, group.residuals[0], transpose=True)
            mean = combinations @ (trends[..., 0] + cross @ weights)
            return mean, np.zeros_like(mean)
        cross = solve_lower(group.factor, cross)
        predicted = trends + cross @ group.residuals.T
        prior = places.project_covariance(group.kernel.local_covariance(len(sites)), count)
        covariance = prior[:, used[:, None], used] - gram(cross) + gram(predicted[..., 1:])
        return combinations @ predicted[..., 0], combined_variance(combinations, covariance)

    def _groups(self) -> list[_Group]:
        field, data = self._field, self._field.data
        all_beta = np.array([p.beta for p in field.parameters])
        groups = []
        count = int(np.clip(6400 // data.values.size, 4, 16))
        for members, kernel, tau2 in representatives(field.parameters, count):
            factor = factorise(kernel, field.nugget(kernel, tau2), data.sites)
            if field.noisy:  # only the variance is wanted
                beta, residuals = np.zeros((1, len(data.design))), np.zeros((1, data.values.size))
            elif field.latent is not None:
                rows = mean_and_spread(np.hstack([all_beta[members], field.latent[members]]))
                beta, residuals = np.split(rows, [len(data.design)], axis=1)
            else:
                if self._prior is None:
                    beta = mean_and_spread(all_beta[members])
                else:
                    posterior = marginalise(partial(whiten, factor), data, self._prior)[1]
                    beta = np.vstack([posterior.mean, np.linalg.inv(posterior.root).T])
                residuals = -beta @ data.design
                residuals[0] += data.values
            weight, trends = members.size / len(all_beta), beta[:, : data.trend_terms]
            groups.append(_Group(weight, kernel, factor, trends, solve_lower(factor, residuals)))
        return groups


def mean_and_spread(draws: Array) -> Array:
    """The mean of the rows, then upper triangular rows whose products sum to their covariance."""
    mean = draws.mean(axis=0)
    return np.vstack([mean, triangular_root(draws - mean) / np.sqrt(len(draws))])


def combined_variance(combinations: Array, covariance: Array) -> Array:
    """The variances (combinations, targets), from covariances (targets, a, a)."""
    return np.maximum(np.einsum("qa,tab,qb->qt", combinations, covariance, combinations), 0)


def gram(rows: Array) -> Array:
    """For rows (a, targets, n), each target's (a, a) matrix of inner products."""
    return rows.transpose(1, 0, 2) @ rows.transpose(1, 2, 0)
