"""Exact kriging of the whole MODIS scene, which writes what `test_gaps` compares the cloud with.

The mean is solved from all 105,569 observations by plain conjugate gradients. The sd is by dense
kriging from the nearest observations and a sample of the others, since far ones hardly change it.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from tests.benchmarks.timing import report
from tests.kriged import MODIS, QUANTITIES, rms
from tests.samples import DATA

CELLS, NEAREST, SAMPLED = 300, 600, 600
ARM = 5.0  # metres, over which the mean is differenced


def weights(x, y, z):
    """The kriging weights at the observed cells, with their misfit checked."""
    known, padded = ~np.isnan(z), [2 * n for n in z.shape]
    down, across = (
        fft.fftfreq(n) * n * (axis[-1] - axis[0]) / (axis.size - 1)
        for n, axis in zip(padded, (y, x), strict=True)
    )
    lags = np.linalg.norm(MODIS.positions(across, down[:, None]), axis=1).reshape(padded)

    def convolution(spectrum):
        def apply(vector):
            cells = np.zeros(z.shape)
            cells[known] = vector
            return fft.irfft2(fft.rfft2(cells, padded) * spectrum)[: y.size, : x.size][known]

        return LinearOperator((known.sum(),) * 2, apply, dtype=float)

    covariance = convolution(fft.rfft2(MODIS.at(lags)).real + MODIS.tau2)
    # A taper keeps the spectrum positive, as a preconditioner's must be.
    taper = np.outer(*(1 - 2 * np.abs(fft.fftfreq(n)) for n in padded))
    inverse = convolution(1 / (fft.rfft2(MODIS.at(lags) * taper).real + MODIS.tau2))
    values = z[known] - MODIS.level
    found, _ = cg(covariance, values, rtol=1e-7, maxiter=5000, M=inverse)
    misfit = np.abs(covariance @ found - values).max() / np.sqrt(MODIS.tau2)
    report("worst misfit of the solve", misfit, "noise sd", at_most=0.01)
    assert misfit < 0.01
    return found


def main():
    scene = xr.load_dataset(DATA / "modis" / "lst.nc")["temperature"]
    x, y, z = scene["x"].to_numpy(), scene["y"].to_numpy(), scene.to_numpy().astype(float)
    known, rng = ~np.isnan(z), np.random.default_rng(0)
    east, north = (c[known] for c in np.meshgrid(x, y))
    sites, solved, rows = MODIS.positions(east, north), weights(x, y, z), []
    for i, j in rng.choice(np.argwhere(~known), CELLS, replace=False):
        cross = MODIS.positions(
            x[j] + ARM * np.array([0, 1, -1, 0, 0]), y[i] + ARM * np.array([0, 0, 0, 1, -1])
        )
        distances = np.linalg.norm(sites - cross[:, None], axis=-1)
        here, *around = MODIS.at(distances) @ solved + MODIS.level
        mean = here, (around[0] - around[1]) / (2 * ARM), (sum(around) - 4 * here) / ARM**2
        near, far = np.split(np.argsort(distances[0]), [NEAREST])
        chance = distances[0, far] ** -3
        used = np.append(near, rng.choice(far, SAMPLED, replace=False, p=chance / chance.sum()))
        _, sd = MODIS.krige(east[used], north[used], z[known][used], np.c_[[x[j], y[i]]])
        rows.append([i, j, *mean, *sd[:, 0]])
    report("rms sd in the cloud", rms(np.array(rows)[:, 5]), "K")
    names = [f"{moment}_{name}" for moment in ("mean", "sd") for name in QUANTITIES]
    path = Path(__file__).parents[1] / "data" / "modis_exact.txt"
    np.savetxt(path, rows, fmt="%.6g", header=" ".join(["row", "column", *names]))


if __name__ == "__main__":
    main()
