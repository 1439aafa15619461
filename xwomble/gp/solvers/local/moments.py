"""Posterior mean and covariance by the local predictor, without sampling the field."""

import math

import numpy as np

from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.metric import Places
from xwomble.gp.solvers.exact.moments import mean_and_spread, outer
from xwomble.gp.solvers.interface import Moments, Normal
from xwomble.gp.solvers.local.field import LocalField
from xwomble.gp.solvers.local.source import Residual


class LocalMoments(Moments[LocalField]):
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

    def at(self, field: LocalField, places: Places, used: Array, errors: bool) -> Normal:
        residuals = [self._mean, *self._spread, self._constant] if errors else [self._mean]
        kriged, covariance = field.krige(residuals, places, used, False, errors)
        for residual, derivatives in zip(residuals, kriged, strict=True):
            field.add_trend(residual, places, used, derivatives)
        mean, *spread = kriged
        if not errors:
            return mean, None
        return mean, np.moveaxis(covariance, 0, -1) + sum(map(outer, spread))

    def on_grid(
        self, field: LocalField, x: Array, y: Array, valid: Array, used: Array, errors: bool
    ) -> Normal:
        lattice, own_x, own_y, rest = field.lattice(x, y, valid, used, field.rough)
        if lattice is None or not lattice.weights:
            return super().on_grid(field, x, y, valid, used, errors)
        places = field.metric.places(own_x[None], own_y[:, None]) if field.trend_terms > 1 else None

        def surface(residual: Residual) -> Array:
            derivatives = np.zeros((len(used), *valid.shape))
            field.add_trend(residual, places, used, derivatives)
            lattice.add_kriged(residual, derivatives)
            return derivatives

        mean, covariance = surface(self._mean), None
        if errors:
            tables = [
                np.moveaxis(weights.covariance, 0, -1)
                + outer(self._level * ((used == 0)[:, None] - weights.sums))
                for weights in lattice.weights
            ]
            covariance = np.zeros((len(used), *mean.shape))
            lattice.add_each(tables, covariance.reshape(-1, *valid.shape))
            for residual in self._spread:
                covariance += outer(surface(residual))
        self._fill(field, x[None], y[:, None], rest, used, (mean, covariance))
        return mean, covariance
