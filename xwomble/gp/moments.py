"""Posterior mean and sd of linear quantities, without sampling the field.

Given the kernel's parameters, both are exact. But a variance costs n² per target, so the
parameter draws are gathered into a few groups, and the groups' results are mixed.
"""

from dataclasses import dataclass

import numpy as np

from xwomble.gp.compiled import Array
from xwomble.gp.covariance import cross_covariance
from xwomble.gp.field import Field, Memo
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import Coefficients, factorise, marginalise
from xwomble.gp.linalg import solve_lower, triangular_root
from xwomble.gp.trend import trend_basis

_BATCH = 2**17  # targets times sites in one solve


@dataclass(frozen=True)
class _Group:
    """Kriging at one group's parameters; `design` and `residual` are whitened."""

    weight: float
    kernel: Kernel
    factor: Array
    beta: Array
    beta_spread: Array  # its covariance is beta_spread @ beta_spread.T
    design: Array
    residual: Array


class Moments:
    """Mean and sd at any positions. Without a normal `prior`, beta's draws stand for beta."""

    def __init__(self, field: Field, prior: Coefficients | None) -> None:
        self._field = field
        self._prior = prior
        self._memo = Memo()

    def at(self, targets: Array, combinations: Array) -> Array:
        """Moments of ``combinations @ derivatives``, shape (2, combinations, targets)."""
        groups = self._memo.get("groups", self._groups)
        weights = np.array([group.weight for group in groups])
        out = np.empty((2, len(combinations), targets.shape[1]))
        step = max(64, _BATCH // self._field.data.values.size)
        for start in range(0, targets.shape[1], step):
            batch = slice(start, start + step)
            parts = [self._krige(group, targets[:, batch], combinations) for group in groups]
            means, variances = np.moveaxis(np.array(parts), 1, 0)
            mean = np.tensordot(weights, means, 1)
            variance = np.tensordot(weights, variances + (means - mean) ** 2, 1)
            out[:, :, batch] = mean, np.sqrt(variance)
        return out

    def _krige(self, group: _Group, targets: Array, combinations: Array) -> tuple[Array, Array]:
        data = self._field.data
        used = np.flatnonzero(combinations.any(axis=0))
        combinations = combinations[:, used]
        cross = solve_lower(group.factor, cross_covariance(group.kernel, data.sites, targets)[used])
        basis = np.zeros((used.size, targets.shape[1], len(data.design)))
        basis[..., : data.trend_terms] = trend_basis(data.trend_terms, targets, 6)[used]
        mean = basis @ group.beta + cross @ group.residual
        from_beta = (basis - cross @ group.design.T) @ group.beta_spread
        prior = group.kernel.local_covariance()[np.ix_(used, used)]
        covariance = prior - _gram(cross) + _gram(from_beta)
        variance = np.einsum("qa,tab,qb->qt", combinations, covariance, combinations)
        return combinations @ mean, np.maximum(variance, 0)

    def _groups(self) -> list[_Group]:
        data, parameters = self._field.data, self._field.parameters
        family, parts = parameters[0].kernel.family, len(parameters[0].kernel.phi)
        theta = np.array([[*p.kernel.sigma2, *p.kernel.phi, p.tau2] for p in parameters])
        beta = np.array([p.beta for p in parameters])
        groups = []
        count = int(np.clip(6400 // data.values.size, 4, 16))
        for members, centre in _representatives(theta, count):
            kernel = Kernel(family, tuple(centre[:parts]), tuple(centre[parts:-1]))
            factor = factorise(kernel, centre[-1], data.sites)
            if self._prior is None:
                mean = beta[members].mean(axis=0)
                spread = triangular_root(beta[members] - mean).T / np.sqrt(members.size)
            else:
                posterior = marginalise(factor, data, self._prior)[1]
                mean, spread = posterior.mean, np.linalg.inv(posterior.root)
            design = solve_lower(factor, data.design)
            residual = solve_lower(factor, data.values - mean @ data.design)
            weight = members.size / len(parameters)
            groups.append(_Group(weight, kernel, factor, mean, spread, design, residual))
        return groups


def _gram(rows: Array) -> Array:
    """For rows (a, targets, n), each target's (a, a) matrix of inner products."""
    return rows.transpose(1, 0, 2) @ rows.transpose(1, 2, 0)


def _representatives(theta: Array, count: int) -> list[tuple[Array, Array]]:
    """Up to `count` groups of rows of positive parameters, and a row to stand for each.

    Variances are power laws of the parameters, so the work is on the log scale. Group means are
    less scattered than the draws, which would understate the sd, so they are moved apart until
    their covariance is the draws'.
    """
    logs = np.log(np.maximum(theta, 1e-300))
    u, size, axes = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
    varying = size > 1e-9 * np.sqrt(len(theta))
    if not varying.any():
        return [(np.arange(len(theta)), theta[0])]
    scores = u[:, varying]  # whitened
    groups = _halved(scores, count)
    centres = np.array([scores[g].mean(axis=0) for g in groups])
    kept, turn = np.linalg.eigh(centres.T * [g.size for g in groups] @ centres)
    centres = centres @ (turn / np.sqrt(np.maximum(kept, 0.25))) @ turn.T
    rows = np.exp(logs.mean(axis=0) + centres * size[varying] @ axes[varying])
    return list(zip(groups, rows, strict=True))


def _halved(scores: Array, count: int) -> list[Array]:
    """Up to `count` groups of rows, by repeatedly halving the most scattered group."""
    groups = [np.arange(len(scores))]
    while len(groups) < count:
        widest = int(np.argmax([scores[g].var(axis=0).sum() * g.size for g in groups]))
        centred = scores[groups[widest]] - scores[groups[widest]].mean(axis=0)
        # Whitened draws have no longest axis, so the first cut takes the one they had before.
        axis = np.linalg.svd(centred, full_matrices=False)[2][0]
        side = (centred @ axis if len(groups) > 1 else centred[:, 0]) > 0
        if side.all() or not side.any():
            break
        groups[widest : widest + 1] = groups[widest][side], groups[widest][~side]
    return groups
