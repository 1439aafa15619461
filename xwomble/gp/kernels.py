"""Covariance kernels: a family of correlation functions, summed over components."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xwomble.gp.compiled import Array, compiled, decay

_MATERN32, _MATERN52, _GAUSSIAN = range(3)


@dataclass(frozen=True)
class Family:
    """An isotropic correlation function of the scaled distance ``a = rate * r``.

    Matérn families have ``rate = sqrt(2 nu) phi``; the Gaussian is ``exp(-a**2)`` with
    ``rate = phi``.
    """

    name: str
    code: int
    nu: float

    @property
    def order(self) -> int:
        """The highest derivative that the process has, up to the second."""
        return 2 if self.nu > 2 else 1

    def rate(self, phi: float) -> float:
        return phi if self.code == _GAUSSIAN else math.sqrt(2 * self.nu) * phi

    def at_origin(self) -> tuple[float, float]:
        """The limits at zero distance of `radial`'s ``first`` and ``second``."""
        if self.code == _GAUSSIAN:
            return -2.0, 4.0
        second = 1 / (4 * (self.nu - 1) * (self.nu - 2)) if self.order == 2 else math.inf
        return -1 / (2 * (self.nu - 1)), second

    def hazard(self, frequency: Array) -> Array:
        """Minus the log of the share of variance above a scaled angular frequency, in 2-D."""
        if self.code == _GAUSSIAN:
            return frequency**2 / 4
        return self.nu * np.log1p(frequency**2)

    def frequency(self, hazard: Array) -> Array:
        """The inverse of `hazard`."""
        if self.code == _GAUSSIAN:
            return 2 * np.sqrt(hazard)
        return np.sqrt(np.expm1(hazard / self.nu))


FAMILIES = {
    family.name: family
    for family in (
        Family("matern32", _MATERN32, 1.5),
        Family("matern52", _MATERN52, 2.5),
        Family("gaussian", _GAUSSIAN, math.inf),
    )
}


@dataclass(frozen=True)
class Kernel:
    """A sum of components of one family, each with a variance and an inverse range."""

    family: Family
    sigma2: tuple[float, ...]
    phi: tuple[float, ...]

    @property
    def variance(self) -> float:
        return sum(self.sigma2)

    def components(self) -> Iterator[tuple[float, float]]:
        """The variance and the rate of each component."""
        for sigma2, phi in zip(self.sigma2, self.phi, strict=True):
            yield sigma2, self.family.rate(phi)

    def local_covariance(self) -> Array:
        """Prior covariance of (value, dx, dy, dxx, dxy, dyy) at one point.

        The shape is (6, 6), or (3, 3) for a family without curvature.
        """
        first, second = self.family.at_origin()
        slope = -first * sum(sigma2 * rate**2 for sigma2, rate in self.components())
        if self.family.order == 1:
            return np.diag([self.variance, slope, slope])
        twist = second * sum(sigma2 * rate**4 for sigma2, rate in self.components())
        out = np.diag([self.variance, slope, slope, 3 * twist, twist, 3 * twist])
        out[0, [3, 5]] = out[[3, 5], 0] = -slope
        out[3, 5] = out[5, 3] = twist
        return out


@compiled
def radial(code: int, squared: Array, rho: Array, first: Array, second: Array) -> None:
    """Fill in the correlation and its radial derivatives at squared scaled distances.

    With ``first = rho'(a) / a`` and ``second = first'(a) / a``, the gradient at lag ``d`` is
    ``first * d`` and the Hessian is ``first * I + second * d d^T``.
    """
    if code == _MATERN52:
        for j in range(squared.size):
            a = math.sqrt(squared[j])
            third = decay(a) * (1 / 3)
            rho[j] = (3 + 3 * a + squared[j]) * third
            first[j] = -(1 + a) * third
            second[j] = third
    elif code == _MATERN32:
        for j in range(squared.size):
            a = math.sqrt(squared[j])
            e = decay(a)
            rho[j] = (1 + a) * e
            first[j] = -e
            second[j] = 0.0  # never reported: the process has no curvature
    else:
        for j in range(squared.size):
            e = decay(squared[j])
            rho[j] = e
            first[j] = -2 * e
            second[j] = 4 * e
