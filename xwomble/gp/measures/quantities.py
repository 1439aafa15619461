"""Quantities derived from the value, gradient and Hessian of a surface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xwomble.gp.numerics.jit import Array

#: The order in which derivatives are stacked everywhere.
DERIVATIVES = ("value", "dx", "dy", "dxx", "dxy", "dyy")

Direction = tuple[float, float] | None


class _Local:
    """The derivatives at some places, with the terms that several quantities share."""

    def __init__(self, derivatives: Array, direction: Direction) -> None:
        self.value, self.dx, self.dy = derivatives[:3]
        if len(derivatives) == 6:
            self.dxx, self.dxy, self.dyy = derivatives[3:]
        if direction is not None:
            self.ux, self.uy = direction

    @cached_property
    def centre(self) -> Array:
        """The mean of the Hessian's eigenvalues."""
        return (self.dxx + self.dyy) / 2

    @cached_property
    def skew(self) -> Array:
        return (self.dyy - self.dxx) / 2

    @cached_property
    def radius(self) -> Array:
        """Half the gap between the Hessian's eigenvalues."""
        return np.sqrt(self.skew**2 + self.dxy**2)


def _aspect(d: _Local) -> Array:
    return np.arctan2(d.dx, d.dy) * (180 / np.pi) + 180


def _principal_direction(d: _Local) -> Array:
    # The eigenvalue largest in size has the sign of the trace. The opposite sign turns the
    # axis by a right angle, which adding 90 degrees undoes, leaving the angle in [0, 180].
    sign = np.copysign(1.0, -d.centre)
    return np.arctan2(sign * d.dxy, sign * d.skew) * (90 / np.pi) + 90


@dataclass(frozen=True)
class Quantity:
    """A function of the derivatives.

    `order` is the highest derivative it needs. Its units are the data's per length to that
    order, raised to `power`; or degrees, for an angle with a `period`.
    """

    long_name: str
    order: int
    formula: Callable[[_Local], Array]
    linear: bool = False
    directional: bool = False
    power: int = 1
    period: float | None = None
    signed: bool = True


QUANTITIES = {
    "value": Quantity("surface", 0, lambda d: d.value, linear=True, signed=False),
    "dx": Quantity("gradient along x", 1, lambda d: d.dx, linear=True),
    "dy": Quantity("gradient along y", 1, lambda d: d.dy, linear=True),
    "dxx": Quantity("curvature along x", 2, lambda d: d.dxx, linear=True),
    "dxy": Quantity("mixed curvature", 2, lambda d: d.dxy, linear=True),
    "dyy": Quantity("curvature along y", 2, lambda d: d.dyy, linear=True),
    "gradient_magnitude": Quantity(
        "gradient magnitude", 1, lambda d: np.sqrt(d.dx**2 + d.dy**2), signed=False
    ),
    "aspect": Quantity("downhill direction", 1, _aspect, period=360, signed=False),
    "eigenvalue_min": Quantity("least Hessian eigenvalue", 2, lambda d: d.centre - d.radius),
    "eigenvalue_max": Quantity("greatest Hessian eigenvalue", 2, lambda d: d.centre + d.radius),
    "principal_direction": Quantity(
        "axis of strongest curvature", 2, _principal_direction, period=180, signed=False
    ),
    "hessian_determinant": Quantity(
        "Hessian determinant", 2, lambda d: d.dxx * d.dyy - d.dxy**2, power=2
    ),
    "divergence": Quantity("divergence (dx + dy)", 1, lambda d: d.dx + d.dy, linear=True),
    "laplacian": Quantity("Laplacian", 2, lambda d: d.dxx + d.dyy, linear=True),
    "directional_gradient": Quantity(
        "directional gradient",
        1,
        lambda d: d.ux * d.dx + d.uy * d.dy,
        linear=True,
        directional=True,
    ),
    "directional_curvature": Quantity(
        "directional curvature",
        2,
        lambda d: d.ux**2 * d.dxx + 2 * d.ux * d.uy * d.dxy + d.uy**2 * d.dyy,
        linear=True,
        directional=True,
    ),
}


def derivatives_needed(names: Sequence[str]) -> int:
    """How many of `DERIVATIVES` the quantities need: 3 or 6."""
    return 6 if any(QUANTITIES[name].order == 2 for name in names) else 3


def derive(derivatives: Array, names: Sequence[str], direction: Direction, out: Array) -> None:
    """Fill ``out[i]`` with quantity ``names[i]`` of derivatives stacked on the first axis."""
    local = _Local(derivatives, direction)
    for target, name in zip(out, names, strict=True):
        quantity = QUANTITIES[name]
        target[...] = quantity.formula(local)
        if quantity.period is not None:  # after rounding to the output's precision
            target[target >= quantity.period] = 0


def linear_map(names: Sequence[str], direction: Direction) -> Array:
    """The matrix that takes the derivatives to these linear quantities, shape (names, 3 or 6)."""
    count = derivatives_needed(names)
    out = np.empty((len(names), count))
    derive(np.eye(count), names, direction, out)
    return out
