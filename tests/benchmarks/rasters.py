"""The error of the local solver's gradient, beside that of a 3 x 3 stencil."""

import numpy as np
import xarray as xr
from scipy import ndimage

from tests.benchmarks.timing import report
from tests.samples import raster, simulated

PRIORS = {"sigma2": 1.0, "phi": 0.01, "tau2": 0.01}


def accuracy(noise):
    ds = raster(lambda x, y: 20 * np.sin(x / 300) * np.cos(y / 200 + x / 900), (256, 256))
    y, x = np.meshgrid(np.arange(2555, 0, -10), np.arange(5, 2560, 10), indexing="ij")
    bend = 20 * np.sin(x / 300) * np.sin(y / 200 + x / 900)
    truth = np.array([np.cos(x / 300) * np.cos(y / 200 + x / 900) / 15 - bend / 900, -bend / 200])
    z = ds["z"] + noise * np.random.default_rng(0).standard_normal((256, 256))
    mean, sd = z.womble.fit(seed=0).womble.moments(quantities=["dx", "dy"]).to_numpy()
    horn = np.array([ndimage.sobel(z.data, 1), -ndimage.sobel(z.data, 0)]) / 80
    ours, theirs = (np.linalg.norm((g - truth)[:, 1:-1, 1:-1]) for g in (mean, horn))
    report(f"noise {noise} m: gradient error over Horn's", ours / theirs, at_most=0.5)
    report("  coverage of 95% intervals", np.mean(np.abs(mean - truth) < 1.96 * sd))


def tiled(side):
    """A field of any size, from mirrored copies of one."""
    cells = simulated((512, 512), [1.0], [0.01], 0.01)["z"].to_numpy()
    return raster(lambda x, y: np.pad(cells, (0, side - 512), "symmetric"), (side, side))["z"]


def mirrored(scene, shape):
    """A real scene at any size, from mirrored copies of it and its gaps."""
    padding = [(0, wanted - size) for wanted, size in zip(shape, scene.shape, strict=True)]
    axes = {
        dim: float(scene[dim][0]) + float(scene[dim][1] - scene[dim][0]) * np.arange(size)
        for dim, size in zip(scene.dims, shape, strict=True)
    }
    cells = np.pad(scene.to_numpy(), padding, "symmetric")
    return xr.DataArray(cells, axes, scene.dims, "z").rio.write_crs(scene.rio.crs)


if __name__ == "__main__":
    for noise in (0.1, 1.0):
        accuracy(noise)
