"""The local solver beside 3 x 3 stencils: error, and cost per cell on one core."""

import time

import dask
import numpy as np
import xarray as xr
from scipy import ndimage

from tests.benchmarks.timing import best, report
from tests.samples import LINEAR, raster, simulated

PRIORS = {"sigma2": 1.0, "phi": 0.01, "tau2": 0.01}
DRAWS = 4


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


def costs(z, draws, repeats=2):
    """Seconds per cell: of the moments of the gradient, and of one draw of six quantities."""
    post = z.womble.fit(priors=PRIORS, draws=draws, seed=0)
    results = (
        post.womble.moments(quantities=["dx", "dy"], mask=None),
        post.womble.surfaces(quantities=LINEAR, mask=None),
    )
    # Keeping a corner of each block keeps memory out of the timing.
    corners = [
        r.data.map_blocks(lambda b: b[:1, :1, :1, :1].copy(), chunks=(1,) * 4) for r in results
    ]
    moments, every = (best(c.compute, repeats, time.process_time) / z.size for c in corners)
    return moments, every / draws


def speed(side=2048):
    z = tiled(side)
    pair = best(lambda: [ndimage.sobel(z.data, axis) for axis in (0, 1)], 3, time.process_time)
    pair /= z.size
    report("a pair of Sobel passes", pair * 1e9, "ns per cell")
    moments, draw = costs(z, DRAWS)
    report("complete raster: moments of dx and dy", moments / pair, "pairs", at_most=8)
    report("  one draw of six quantities", draw / pair, "pairs", at_most=20)

    degrees = np.arange(side) / 11_000
    lonlat = xr.DataArray(z.data, {"lat": 45 - degrees, "lon": 10 + degrees * 1.4}, ("lat", "lon"))
    curved = costs(lonlat, DRAWS)
    report("lon/lat over planar: moments", curved[0] / moments, "times", at_most=3)
    report("  one draw", curved[1] / draw, "times", at_most=3)

    cloud = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((512, 512)), 20)
    moments, draw = costs(tiled(512).where(cloud < np.quantile(cloud, 0.7)), 40, 1)
    report("30% cloud, filled: moments of dx and dy", moments / pair, "pairs")
    report("  one of 40 draws of six quantities", draw / pair, "pairs")


if __name__ == "__main__":
    for noise in (0.1, 1.0):
        accuracy(noise)
    with dask.config.set(scheduler="sync"):
        speed()
