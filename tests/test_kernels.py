import numba
import numpy as np
import pytest
from scipy import integrate, special, stats

from tests import oracle
from xwomble.gp import streams
from xwomble.gp.compiled import decay, sincos
from xwomble.gp.covariance import covariance_matrix, cross_covariance, weighted_sum
from xwomble.gp.farfield import grid_sum
from xwomble.gp.kernels import FAMILIES, Kernel

NAMES = ["matern32", "matern52", "gaussian"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("phi", [1e-3, 0.7, 9.0])
def test_derivatives_match_sympy(name, phi):
    rng = np.random.default_rng(1)
    sites, targets = rng.normal(size=(2, 37)) / phi, rng.normal(size=(2, 11)) / phi
    found = cross_covariance(Kernel(FAMILIES[name], (2.5,), (phi,)), sites, targets)
    for got, expected in zip(found, 2.5 * oracle.cross(name, phi, targets, sites), strict=False):
        np.testing.assert_allclose(got, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("name", NAMES)
def test_covariance_at_one_point_matches_sympy(name):
    kernel = Kernel(FAMILIES[name], (2.0, 0.5), (0.7, 3.0))
    expected = 2 * oracle.local_covariance(name, 0.7) + 0.5 * oracle.local_covariance(name, 3.0)
    np.testing.assert_allclose(kernel.local_covariance(), expected, rtol=1e-12)
    here = np.ones((2, 1))
    on_site = cross_covariance(kernel, here, here)[: len(expected), 0, 0]
    np.testing.assert_allclose(on_site, expected[0], rtol=1e-12)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [2, 33, 700])
def test_matrices_and_sums_add_over_components(name, n):
    rng = np.random.default_rng(n)
    sites, targets, weights = rng.random((2, n)), rng.random((2, 5)), rng.normal(size=n)
    kernel = Kernel(FAMILIES[name], (2.0, 0.5), (1.0, 6.0))
    dense = oracle.gram(name, 2, 1, 0, sites) + oracle.gram(name, 0.5, 6, 0, sites)
    np.testing.assert_allclose(np.tril(covariance_matrix(kernel, sites)), np.tril(dense))
    cross = 2 * oracle.cross(name, 1, targets, sites) + oracle.cross(name, 6, targets, sites) / 2
    found = weighted_sum(kernel, sites, weights, targets)[: len(cross)]
    np.testing.assert_allclose(found, cross @ weights, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("phi", [0.5, 8.0, 100.0])
def test_far_field_is_as_good_as_float32(name, phi):
    rng = np.random.default_rng(2)
    sites, weights = rng.random((2, 400)), rng.normal(size=400)
    x, y = np.linspace(0, 1, 150), np.linspace(0.9, 0.1, 131)
    kernel = Kernel(FAMILIES[name], (1.0,), (phi,))
    found = grid_sum(kernel, sites, weights, x, y, np.ones((131, 150), bool), False)
    direct = weighted_sum(kernel, sites, weights, np.reshape(np.meshgrid(x, y), (2, -1)))
    for got, expected in zip(found[: oracle.count(name)], direct, strict=False):
        assert np.abs(got.ravel() - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.parametrize("name", NAMES)
def test_spectrum_is_the_hankel_transform_of_the_kernel(name):
    family = FAMILIES[name]
    for r in (0.3, 1.2):
        found = integrate.quad(
            lambda h, r=r: np.exp(-h) * special.j0(family.rate(1) * family.frequency(h) * r),
            0,
            16,
            limit=500,
        )[0]
        assert found == pytest.approx(oracle.derivative(name, 0, 0)(r, 0, 1), abs=1e-5)
    np.testing.assert_allclose(family.frequency(family.hazard(np.array([0.1, 7]))), [0.1, 7])


def test_inlined_elementary_functions():
    exp, trig = numba.njit(lambda a: decay(a)), numba.njit(lambda t: sincos(t))
    a = np.random.default_rng(0).uniform(0, 79, 2000)
    np.testing.assert_allclose([exp(v) for v in a], np.exp(-a), rtol=2e-14)
    assert exp(0.0) == pytest.approx(1, abs=1e-15) and exp(1e300) == 0
    expected = np.column_stack([np.sin(2 * np.pi * (a % 1)), np.cos(2 * np.pi * (a % 1))])
    np.testing.assert_allclose([trig(v) for v in a], expected, atol=1e-14)


def test_streams_are_addressed_by_key_and_position():
    one, other = (streams.normal(streams.key(7, k), np.arange(20_000)) for k in (0, 1))
    assert stats.kstest(one, "norm").pvalue > 0.01
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.03
    assert abs(np.corrcoef(one[1:], one[:-1])[0, 1]) < 0.03
    np.testing.assert_array_equal(streams.normal(streams.key(7, 0), np.array([9, 2])), one[[9, 2]])
