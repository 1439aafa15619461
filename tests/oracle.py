"""Truths reached another way: symbolic derivatives and dense Gaussian conditioning."""

import itertools
from functools import cache

import numpy as np
import sympy as sp

ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
_X, _Y, _R, _PHI = sp.symbols("x y r phi", positive=True)


def _correlation(name):
    three, five = sp.sqrt(3) * _PHI * _R, sp.sqrt(5) * _PHI * _R
    return {
        "matern32": (1 + three) * sp.exp(-three),
        "matern52": (1 + five + five**2 / 3) * sp.exp(-five),
        "gaussian": sp.exp(-((_PHI * _R) ** 2)),
    }[name]


@cache
def derivative(name, i, j):
    """The correlation differentiated i times in x and j times in y, as f(x, y, phi)."""
    expression = _correlation(name).subs(_R, sp.sqrt(_X**2 + _Y**2))
    return sp.lambdify((_X, _Y, _PHI), sp.diff(expression, _X, i, _Y, j), cse=True)


def count(name):
    return 3 if name == "matern32" else 6


def local_covariance(name, phi):
    """Covariance of the derivatives at one point, from the even terms of the Taylor series."""
    return _local_covariance(name)(phi)


@cache
def _local_covariance(name):
    series = sp.series(_correlation(name), _R, 0, 5).removeO()
    even = sum(series.coeff(_R, 2 * k) * (_X**2 + _Y**2) ** k for k in range(3))
    orders = ORDERS[: count(name)]
    rows = [
        [(-1) ** (k + m) * sp.diff(even, _X, i + k, _Y, j + m) for k, m in orders]
        for i, j in orders
    ]
    return sp.lambdify(_PHI, sp.Matrix(rows).subs({_X: 0, _Y: 0}))


def cross(name, phi, targets, sites):
    """Correlation of the derivatives at (2, m) targets with (2, n) sites: (derivative, m, n)."""
    x, y = targets[:, :, None] - sites[:, None, :]
    return np.array([derivative(name, i, j)(x, y, phi) for i, j in ORDERS[: count(name)]])


def gram(name, sigma2, phi, tau2, sites):
    x, y = sites[:, :, None] - sites[:, None, :]
    return sigma2 * derivative(name, 0, 0)(x, y, phi) + tau2 * np.eye(len(x))


def condition(covariance, design, values, cross, basis, prior):
    """Mean and covariance of functionals under a flat prior on the coefficients.

    The functionals have covariance `cross` (..., k, n) with the data, `prior` (..., k, k) among
    themselves, and the mean ``basis @ beta``. This solves the bordered kriging system.
    """
    terms = design.shape[1]
    bordered = np.block([[covariance, design], [design.T, np.zeros((terms, terms))]])
    right = np.concatenate([cross, np.broadcast_to(basis, (*cross.shape[:-1], terms))], axis=-1)
    weights = np.linalg.solve(bordered, right.reshape(-1, right.shape[-1]).T).T.reshape(right.shape)
    return weights[..., : len(values)] @ values, prior - weights @ np.swapaxes(right, -1, -2)


def posterior(name, sigma2, phi, tau2, sites, values, targets):
    """Mean (m, k) and covariance (m, k, k) of the derivatives, with an unknown constant mean."""
    return condition(
        gram(name, sigma2, phi, tau2, sites),
        np.ones((len(values), 1)),
        values,
        sigma2 * cross(name, phi, targets, sites).transpose(1, 0, 2),
        np.eye(count(name), 1),
        sigma2 * local_covariance(name, phi),
    )


def curve_posterior(name, sigma2, phi, tau2, sites, values, segments, nodes=60):
    """Mean and covariance of (segment, measure) totals, by double quadrature of the kernel."""
    t, w = np.polynomial.legendre.leggauss(nodes)
    start, stop = np.moveaxis(np.asarray(segments, float), 1, 0)
    places = (start[:, None] + (stop - start)[:, None] * (t[:, None] + 1) / 2).reshape(-1, 2).T
    length = np.hypot(*(stop - start).T)
    nx, ny = (stop - start).T[::-1] * [[1], [-1]] / length
    k, zero = count(name), 0 * nx
    across = [[zero, nx, ny, zero, zero, zero], [zero, zero, zero, nx**2, 2 * nx * ny, ny**2]]
    across = np.array(across)[: k // 3, :k] * length
    sums = np.einsum("mas,st,q->smatq", across, np.eye(len(nx)), w / 2)
    sums = sums.reshape(-1, k, places.shape[1])

    x, y = places[:, :, None] - places[:, None]
    here, local = np.hypot(x, y) == 0, local_covariance(name, phi)
    prior = 0
    for (a, (i, j)), (b, (m, n)) in itertools.product(enumerate(ORDERS[:k]), repeat=2):
        if a and b:
            block = (-1) ** (m + n) * derivative(name, i + m, j + n)(x + here, y, phi)
            prior = prior + sums[:, a] @ np.where(here, local[a, b], block) @ sums[:, b].T
    return condition(
        gram(name, sigma2, phi, tau2, sites),
        np.ones((len(values), 1)),
        values,
        sigma2 * np.tensordot(sums, cross(name, phi, places, sites), 2),
        np.zeros((len(sums), 1)),
        sigma2 * prior,
    )
