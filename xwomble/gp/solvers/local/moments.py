"""Posterior mean and sd by the local predictor, without sampling the field."""

import math

import numpy as np

from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.metric import Places
from xwomble.gp.solvers.exact.moments import combined_variance, mean_and_spread
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.source import Residual


class LocalMoments:
    """`Moments` at the source's one set of parameters, with the spread of beta's draws."""

    def __init__(self, field: LocalField) -> None:
        # With the intercept last, the triangle's last row is a constant and nothing else.
        beta = np.roll([p.beta for p in field.parameters], -1, axis=1)
        mean, *spread = np.roll(mean_and_spread(beta), 1, axis=1)
        terms = field.trend_terms
        self._level = math.hypot(*(row[0] for row in spread if not row[1:].any()))
        self._mean = Residual(mean, terms)
        self._spread = [Residual(row, terms, data=False) for row in spread if row[1:].any()]
        self._constant = Residual(self._level * np.eye(mean.size)[0], terms, data=False)

    def at(self, field: LocalField, places: Places, combinations: Array, sd: bool) -> Array:
        used = np.flatnonzero(combinations.any(axis=0))
        residuals = [self._mean, *self._spread, self._constant] if sd else [self._mean]
        kriged, covariance = field.krige(residuals, places, used, False, sd)
        for residual, derivatives in zip(residuals, kriged, strict=True):
            field.add_trend(residual, places, used, derivatives)
        mean, *spread = combinations[:, used] @ kriged
        if not sd:
            return np.array([mean, 0 * mean])
        variance = combined_variance(combinations[:, used], covariance)
        return np.array([mean, np.sqrt(variance + np.square(spread).sum(axis=0))])

    def on_grid(
        self,
        field: LocalField,
        x: Array,
        y: Array,
        valid: Array,
        combinations: Array,
        sd: bool,
        out: Array,
    ) -> Array:
        used = np.flatnonzero(combinations.any(axis=0))
        mixed = combinations[:, used]
        lattice, x, y, rest = field.lattice(x, y, valid, used, field.rough)
        if lattice is None or not lattice.weights:
            return rest
        places = field.metric.places(x[None], y[:, None]) if field.trend_terms > 1 else None
        plain = np.array_equal(mixed, np.eye(len(used)))

        def surface(residual: Residual, into: Array) -> Array:
            derivatives = into if plain else np.zeros((len(used), *valid.shape))
            field.add_trend(residual, places, used, derivatives)
            lattice.add_kriged(residual, derivatives)
            if not plain:
                into[...] = np.tensordot(mixed, derivatives, 1)
            return into

        surface(self._mean, out[0])
        if sd:
            tables = [
                np.hypot(
                    np.sqrt(combined_variance(mixed, weights.covariance)),
                    self._level * mixed @ ((used == 0)[:, None] - weights.sums),
                )
                for weights in lattice.weights
            ]
            lattice.add_each(tables, out[1])
            for residual in self._spread:
                out[1] = np.sqrt(out[1] ** 2 + surface(residual, np.zeros(out[1].shape)) ** 2)
        return rest
