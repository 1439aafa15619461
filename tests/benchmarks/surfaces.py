"""Draws on a grid against the papers' Algorithm 1, and what threads and masks do to the time."""

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import xwomble as xw
from tests.benchmarks.timing import best, report
from tests.samples import LINEAR, points, scatter
from xwomble.gp.process.kernels import KERNELS, Family, Kernel

N, SIDE, DRAWS = 1000, 512, 16


def algorithm_1(sites, latent, sigma2, phi, cells, rng):
    """One draw of the five derivatives at each cell, given the latent field at the sites.

    This is Halder, Banerjee & Dey's sampler for Matérn 5/2, batched over cells. The factor of the
    sites' covariance is made before the clock starts.
    """
    rate = np.sqrt(5) * phi
    a = rate * np.hypot(*(sites[:, :, None] - sites[:, None]))
    covariance = sigma2 * ((1 + a + a**2 / 3) * np.exp(-a) + 1e-9 * np.eye(len(a)))
    factor = np.asfortranarray(np.linalg.cholesky(covariance))
    whitened = scipy.linalg.solve_triangular(factor, latent, lower=True)
    prior = Kernel(Family(KERNELS["matern52"]), (sigma2,), (phi,)).local_covariance()[1:, 1:]

    def run():
        for batch in np.array_split(cells, cells.shape[1] // 128, axis=1):
            dx, dy = batch[:, :, None] - sites[:, None]
            a = rate * np.sqrt(dx**2 + dy**2)
            decay = sigma2 * rate**2 / 3 * np.exp(-a)
            first, second = -(1 + a) * decay, rate**2 * decay
            hessian = [first + second * dx**2, second * dx * dy, first + second * dy**2]
            cross = np.stack([first * dx, first * dy, *hessian], axis=1)
            solved = scipy.linalg.solve_triangular(
                factor, cross.reshape(-1, N).T, lower=True, check_finite=False, overwrite_b=True
            ).T.reshape(cross.shape)
            root = np.linalg.cholesky(prior - solved @ solved.transpose(0, 2, 1))
            yield solved @ whitened + (root @ rng.standard_normal((len(root), 5, 1)))[..., 0]

    return lambda: list(run())


def main():
    rng = np.random.default_rng(0)
    x, y, z = scatter(N)
    post = points(x, y, z).womble.fit(seed=0).isel(draw=slice(DRAWS))
    grid = xw.grid((0, 0, 1, 1), 1 / SIDE)

    def cost(threads=1, summary=False, **options):
        def run():
            rates = post.womble.surfaces(grid, **{"quantities": LINEAR, **options})
            (rates.womble.summary() if summary else rates).compute(num_workers=threads)

        return best(run) / (DRAWS * SIDE**2) * 1e6

    cells = rng.random((2, 4096))
    theta = float(post["sigma2"].median()), float(post["phi"].median())
    with threadpool_limits(1):
        baseline = best(algorithm_1(np.stack([x, y]), z, *theta, cells, rng)) / 4096 * 1e6
    one = cost()
    report("Algorithm 1 in NumPy, per cell and draw", baseline, "us")
    report("xwomble, six linear quantities, per cell and draw", one, "us")
    report("speed-up on one core", baseline / one, "x", at_least=100)
    report("  all 14 quantities", baseline / cost(quantities=None), "x", at_least=100)
    report("  float64", baseline / cost(dtype="float64"), "x")
    report("  in tiles of 72 cells, as for 400 draws", baseline / cost(chunks={"x": 72, "y": 72}))
    report("two threads against one", one / cost(2), "x", at_least=1.7)
    report("four threads against one", one / cost(4), "x", at_least=1)
    land = np.hypot(grid["y"] - 0.4, grid["x"] - 0.3) > 0.3
    masked = cost(summary=True, mask=land) / cost(summary=True)
    report("time of a summary with a mask against without", masked, "x", at_most=1.1)


if __name__ == "__main__":
    main()
