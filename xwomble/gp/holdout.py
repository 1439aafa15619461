"""Predictions of observations from the others, and their scores."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from xwomble.gp.compiled import Array
from xwomble.gp.kernels import Kernel
from xwomble.gp.likelihood import factorise
from xwomble.gp.linalg import solve_lower

_SKIPPED, _AROUND = 12, 60


def leave_one_out(
    kernel: Kernel, tau2: float, sites: Array, residuals: Array, held: Array
) -> Array:
    """The error, the predictive sd and the local roughness of each `held` site; shape (3, held).

    Roughness is the rms error of a site's 13th to 60th nearest neighbours. Nearer ones share its
    own error, so sorting by them would make any model look miscalibrated.
    """
    n = residuals.size
    root = solve_lower(factorise(kernel, tau2, sites), np.eye(n))
    precision = np.einsum("ij,ij->i", root, root)
    errors = root @ (residuals @ root) / precision
    ranks = np.arange(min(_SKIPPED + 1, n // 3), min(_AROUND + 1, n)) + 1
    around = KDTree(sites.T).query(sites.T[held], ranks)[1]
    return np.array(
        [errors[held], precision[held] ** -0.5, np.sqrt(np.mean(errors[around] ** 2, axis=1))]
    )


def crps(error: Array, sd: Array) -> Array:
    """The continuous ranked probability score of normal predictions."""
    z = error / sd
    return sd * (
        z * special.erf(z / np.sqrt(2)) + (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)
    )
