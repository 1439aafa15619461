"""The parts of the local solver's mean, each against a truth reached another way."""

import numpy as np
import pytest
from scipy import special

from tests import oracle
from xwomble.gp.numerics.box_tree import BoxTree
from xwomble.gp.process.kernels import Family, Kernel
from xwomble.gp.process.metric import Planar
from xwomble.gp.solvers.local.averages import Averages
from xwomble.gp.solvers.local.axes import Line
from xwomble.gp.solvers.local.kriging import Kriging
from xwomble.gp.solvers.local.mean import gap_filling, point_windows
from xwomble.gp.solvers.local.mean.scattered import ScatteredMean, lattice_step
from xwomble.gp.solvers.local.mean.split_kernel import SplitKernel
from xwomble.gp.solvers.local.source import Regression

KRIGING = Kriging(Kernel(Family(2.5), (1.0,), (5.0,), 30.0, 2.0), 0.01, Planar((0.0, 0.0), 1.0))


def clustered(rng, dimensions, n):
    """Positions about a few centres, at distances of every order of magnitude."""
    centres = rng.random((dimensions, 5))[:, rng.integers(5, size=n)]
    return centres + rng.standard_normal((dimensions, n)) * 10 ** rng.uniform(-6, -1, n)


@pytest.mark.parametrize("seed", range(6))
def test_a_box_tree_holds_each_point_once_within_tight_bounds(seed):
    rng = np.random.default_rng(seed)
    positions = clustered(rng, 2 + seed % 2, 200)[:, rng.integers(200, size=300)]
    tree = BoxTree.of(positions, rng.uniform(0.1, 10, len(positions)))
    assert sorted(tree.order) == list(range(300))
    for (start, stop), half, bounds in zip(tree.runs, tree.halves, tree.bounds, strict=True):
        own = positions[:, tree.order[start:stop]]
        np.testing.assert_array_equal(bounds, [own.min(axis=1), own.max(axis=1)])
        if half:
            (first, middle), (again, last) = tree.runs[half : half + 2]
            assert start == first < middle == again < last == stop
            assert (tree.bounds[half, 1] < tree.bounds[half + 1, 0]).any()
    assert tree.leaves().size == np.unique(positions, axis=1).shape[1]


def matern(kernel, r):
    nu, a = kernel.family.nu, np.outer(r, kernel.rates)
    return 2 ** (1 - nu) / special.gamma(nu) * a**nu * special.kv(nu, a) @ kernel.sigma2


@pytest.mark.parametrize("nu", [1.2, 1.5, 2.1, 2.5, 4.0, 9.0])
def test_a_matern_far_shorter_than_the_step_is_all_in_the_short_part(nu):
    kernel, r = Kernel(Family(nu), (1.0, 0.3), (0.2, 30.0)), np.geomspace(1e-4, 100, 500)
    short = SplitKernel.of(kernel, 1e4).short(r**2)
    np.testing.assert_allclose(short, matern(kernel, r), rtol=0, atol=1e-9)


@pytest.mark.parametrize("nu", [1.2, 1.5, 2.1, 2.5, 4.0, 9.0])
@pytest.mark.parametrize("step", [0.002, 0.2, 5.0, 1000.0])
def test_a_split_matern_leaves_nothing_too_fine_for_its_lattice(nu, step):
    kernel = Kernel(Family(nu), (1.0, 0.3), (0.2, 3.0))
    split, r = SplitKernel.of(kernel, step), step * np.arange(1, 161) / 8
    short = split.short(r**2)
    np.testing.assert_allclose(short + split.smooth(r**2), matern(kernel, r), atol=1e-9)
    assert np.abs(short[r >= split.reach]).max() < 1e-14
    # High differences at half steps pick out the wavelengths that the lattice cannot carry.
    left = np.append(kernel.variance - split.short(np.zeros(1)), matern(kernel, r) - short)
    highest = np.abs(np.diff(np.append(left[:0:-1], left)[::4], 20)).max() / 2**20
    assert highest < 1e-4 * split.short(np.zeros(1))[0] + 1e-10


@pytest.mark.parametrize(
    ("name", "nu", "tau2"),
    [
        ("matern32", 1.5, 1e-4),
        ("matern52", 2.5, 1e-6),
        ("matern52", 2.5, 1),
        ("gaussian", np.inf, 1e-3),
    ],
)
def test_the_scattered_means_derivatives_are_those_of_dense_kriging(name, nu, tau2):
    rng, kernel = np.random.default_rng(0), Kernel(Family(nu), (1.0,), (6.0,))
    sites, extent = np.c_[rng.random((2, 400)), clustered(rng, 2, 200)], np.c_[[-1, 2], [-1, 2]]
    targets, noise = (
        np.c_[rng.random((2, 60)), sites[:, -20:] + 1e-4],
        tau2 * rng.uniform(1, 9, 600),
    )
    gram = oracle.gram(name, 1.0, 6.0, noise, sites)
    values = np.linalg.cholesky(gram) @ rng.standard_normal(600)
    cross = oracle.cross(name, 6.0, targets, sites)
    weights = np.linalg.solve(gram, cross.reshape(-1, 600).T).T.reshape(cross.shape)
    prior = np.diag(oracle.local_covariance(name, 6.0)).astype(float)[:, None]
    sd = np.sqrt(prior - (weights * cross).sum(axis=-1))
    step = lattice_step(kernel, sites, extent)
    found = ScatteredMean(kernel, sites, noise, values, extent, step).at(targets)[: len(sd)]
    assert np.abs((found - weights @ values) / sd).max() < 0.1


@pytest.mark.parametrize(
    ("rows", "columns", "period"), [(97, 211, None), (150, 120, 360), (9, 66, 360)]
)
def test_the_says_of_a_rasters_windows_sum_to_one(rows, columns, period, monkeypatch):
    monkeypatch.setattr(gap_filling, "CORE", 24)
    monkeypatch.setattr(gap_filling, "OVERLAP", 16)
    step = 360 / columns
    x, y = Line(step * np.arange(columns), step, period), Line(-1.0 * np.arange(rows), -1.0)
    filling = gap_filling.GapFilling(KRIGING, Regression(np.zeros(1), 1), x, y, 8, None)
    for side in (filling._across, filling._down):
        total = np.zeros(side.line.size)
        for window in range(len(side.edges) - 1):
            total[np.arange(*side.range(window, 0.5)) % total.size] += side.weights(window)
        np.testing.assert_allclose(total, 1, atol=1e-12)
    assert len(filling._across.edges) > 2


def test_windows_of_points_that_agree_blend_to_what_they_agree_on(monkeypatch):
    class Plane:
        def at(self, positions):
            return np.tile(3 * positions[0] - positions[1], (6, 1))

    monkeypatch.setattr(point_windows, "MOST_SITES", 1500)
    rng = np.random.default_rng(0)
    sites, targets = (
        clustered(rng, 2, 9000),
        np.c_[clustered(rng, 2, 500), rng.normal(size=(2, 500))],
    )
    averages = Averages(KRIGING, sites, np.full(9000, 0.01), np.zeros((1, 9000)))
    windows = point_windows.PointWindows(averages)
    assert len(windows.windows) > 10
    np.testing.assert_allclose(windows.at(targets, lambda number: Plane()), Plane().at(targets))
