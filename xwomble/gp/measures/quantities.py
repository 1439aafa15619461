"""Quantities derived from the value, gradient and Hessian of a surface."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.links import to_response

#: The order in which derivatives are stacked everywhere.
DERIVATIVES = ("value", "dx", "dy", "dxx", "dxy", "dyy")

Direction = tuple[float, float] | None
#: The first 3 or all 6 of `DERIVATIVES`, stacked or in a list.
Derivatives = Array | Sequence[Array]


class _Local:
    """The derivatives at some places, with the terms that several quantities share."""

    def __init__(self, derivatives: Derivatives, direction: Direction) -> None:
        rows: list[Array] = list(derivatives)
        self.value, self.dx, self.dy = rows[:3]
        if len(rows) == 6:
            self.dxx, self.dxy, self.dyy = rows[3:]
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


class Arrow(NamedTuple):
    """An angle as a vector, which a negative `side` reverses. Each is linear in the derivatives.

    The angle is half its period when the vector points along `north`, and grows towards `east`.
    """

    east: Array
    north: Array
    side: Array | None = None

    def stacked(self) -> Array:
        """The two components, then `side` if there is one."""
        return np.array([part for part in self if part is not None])

    def angle(self, period: float) -> Array:
        east, north = self.east, self.north
        if self.side is not None:
            sign = np.copysign(1.0, self.side)
            east, north = sign * east, sign * north
        return np.arctan2(east, north) * (period / 2 / np.pi) + period / 2


def _principal_direction(d: _Local) -> Arrow:
    # The vector turns twice as fast as the Hessian's axes, so reversing it picks the other axis.
    # The eigenvalue largest in size has the sign of the trace.
    return Arrow(d.dxy, d.skew, side=-d.centre)


@dataclass(frozen=True)
class Quantity:
    """A function of the derivatives.

    `order` is the highest derivative it needs. Its units are the data's per length to that
    order, raised to `power`; or degrees, for an angle with a `period`, whose formula gives an
    `Arrow`. An entry in `QUANTITIES` is all that a new quantity needs.
    """

    long_name: str
    order: int
    formula: Callable[[_Local], Array | Arrow]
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
    "aspect": Quantity(
        "downhill direction", 1, lambda d: Arrow(d.dx, d.dy), period=360, signed=False
    ),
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


def derivatives_used(names: Sequence[str], direction: Direction, link: str = "identity") -> Array:
    """The positions in `DERIVATIVES` of those that the quantities depend on, through the link."""
    # Each column lacks one derivative, which spoils every quantity that depends on it.
    probes = np.where(np.eye(len(DERIVATIVES), dtype=bool), np.nan, 1.0)
    spoilt = np.zeros(len(DERIVATIVES), bool)
    for result in evaluate(to_response(link, probes), names, direction):
        spoilt |= np.isnan(result.stacked() if isinstance(result, Arrow) else [result]).any(axis=0)
    return np.flatnonzero(spoilt)


def evaluate(
    derivatives: Derivatives, names: Sequence[str], direction: Direction
) -> Iterator[Array | Arrow]:
    """The result of each quantity's formula, in turn."""
    local = _Local(derivatives, direction)
    return (QUANTITIES[name].formula(local) for name in names)


def derive(derivatives: Array, names: Sequence[str], direction: Direction, out: Array) -> None:
    """Fill ``out[i]`` with quantity ``names[i]`` of derivatives stacked on the first axis."""
    for target, name, result in zip(
        out, names, evaluate(derivatives, names, direction), strict=True
    ):
        if isinstance(result, Arrow):
            period = QUANTITIES[name].period or 360
            target[...] = result.angle(period)
            target[target >= period] = 0  # after rounding to the output's precision
        else:
            target[...] = result


def linear_map(names: Sequence[str], direction: Direction) -> Array:
    """The matrix that takes the derivatives to these linear quantities, shape (names, 3 or 6)."""
    count = derivatives_needed(names)
    out = np.empty((len(names), count))
    derive(np.eye(count), names, direction, out)
    return out
