"""The quick fit of many observations: against quadrature, long runs, and a surrogate gone wrong."""

import dask
import numpy as np
import pytest
from scipy import special, stats

import xwomble as xw
from tests import oracle
from tests.samples import points, raster, scatter, simulated
from xwomble.gp.likelihood.gaussian import Innovations
from xwomble.gp.likelihood.lattice_lags import lattice_lags
from xwomble.gp.likelihood.survey_lines import lie_on_parallel_lines
from xwomble.gp.likelihood.vecchia import Vecchia
from xwomble.gp.process.kernels import Family, Kernel
from xwomble.gp.sampling import large_model, surrogate_proposal
from xwomble.gp.sampling.proposal import Mixture
from xwomble.gp.sampling.scoring import Factors, climb
from xwomble.gp.sampling.surrogate import Surrogate

# Up to 80 observations Vecchia's likelihood is exact, so quadrature gives the same posterior.
X, Y, Z = scatter(80)
LOG_PRIORS = {"sigma2": stats.norm(0, 1.5), "phi": stats.norm(0.5, 1)}
PRIORS = {name: stats.lognorm(p.std(), scale=np.exp(p.mean())) for name, p in LOG_PRIORS.items()}
PRIORS |= {"tau2": 0.01, "beta": 0.0}


def small_fit(**options):
    return points(X, Y, Z).womble.fit(solver="local", priors=PRIORS, seed=0, **options)


@pytest.fixture(scope="module")
def by_quadrature():
    """The posterior mean and sd of the logarithms of sigma2 and phi."""
    logs = {"sigma2": np.linspace(-3, 5, 60), "phi": np.linspace(-1, 2, 60)}
    heights = np.add.outer(*(LOG_PRIORS[name].logpdf(axis) for name, axis in logs.items()))
    for j, phi in enumerate(np.exp(logs["phi"])):
        values, vectors = np.linalg.eigh(oracle.gram("matern52", 1, phi, 0, np.stack([X, Y])))
        sds = np.sqrt(np.outer(np.exp(logs["sigma2"]), values) + PRIORS["tau2"])
        heights[:, j] += stats.norm.logpdf(Z @ vectors, 0, sds).sum(axis=1)
    mass, moments = special.softmax(heights), {}
    for (name, axis), margin in zip(logs.items(), (mass.sum(1), mass.sum(0)), strict=True):
        mean = margin @ axis
        moments[name] = mean, np.sqrt(margin @ (axis - mean) ** 2)
    return moments


def assert_matches(post, moments):
    for name, (mean, sd) in moments.items():
        logs = np.log(post[name].to_numpy())
        assert abs(logs.mean() - mean) < 0.15 * sd
        assert abs(logs.std() / sd - 1) < 0.1


def distort_surrogate(monkeypatch, distortion):
    class Distorted(Surrogate):
        def __call__(self, points):
            return distortion(super().__call__(points), points)

    monkeypatch.setattr(surrogate_proposal, "Surrogate", Distorted)


def test_draws_match_quadrature(by_quadrature, general_runs):
    assert_matches(small_fit(draws=1200), by_quadrature)
    assert not general_runs


def test_the_chains_correct_a_biased_surrogate(by_quadrature, general_runs, monkeypatch):
    slope = 0.5 / by_quadrature["sigma2"][1]  # which moves its mean by half an sd
    distort_surrogate(monkeypatch, lambda heights, points: heights - slope * points[:, 0])
    assert_matches(small_fit(draws=1200), by_quadrature)
    assert not general_runs


def test_a_bad_surrogate_is_caught_and_replaced(by_quadrature, general_runs, monkeypatch):
    distort_surrogate(monkeypatch, lambda heights, points: heights + 12 * points[:, 0])
    assert_matches(small_fit(draws=1200), by_quadrature)
    assert len(general_runs) == 1


def test_a_bad_proposal_that_passes_its_check_fails_the_diagnostics(monkeypatch):
    def misplaced(factors, mode, rng):
        centre, covariance = mode.centre + 3 * mode.root[:, 0], mode.root @ mode.root.T / 400
        return Mixture(np.ones(1), centre[None], covariance[None]), 1.0

    monkeypatch.setattr(large_model, "learn_proposal", misplaced)
    with pytest.warns(xw.ConvergenceWarning, match="R-hat"):
        post = small_fit()
    assert post.womble.diagnostics()["rhat"].max() > 1.05


def normal_sample_factors(values, mean_of):
    """A normal sample's posterior over (u, log sd), with mean ``mean_of(u)`` and flat priors."""

    def innovations(u, log_sd):
        errors = (values - mean_of(u)) / np.exp(log_sd)
        height = -values.size * log_sd - errors @ errors / 2
        return Innovations(height, np.full(values.size, log_sd), errors)

    return Factors(lambda at: np.zeros(len(at)), lambda at: [innovations(*point) for point in at])


def test_scoring_finds_the_textbook_estimates_and_their_errors():
    values = np.random.default_rng(0).normal(3, 0.2, 5000)
    starts = np.array([[0.0, 1.0], [5.0, -2.0]])
    (mode,) = climb(normal_sample_factors(values, lambda u: u), starts, most=2)
    errors = np.array([values.std(), 0.5**0.5]) / values.size**0.5
    assert (abs(mode.centre - [values.mean(), np.log(values.std())]) < 0.2 * errors).all()
    # The covariance is the one measured before the last step.
    np.testing.assert_allclose(np.linalg.norm(mode.root, axis=1), errors, rtol=0.05)


def test_scoring_keeps_modes_of_equal_height_apart():
    values = np.random.default_rng(0).normal(4, 1, 5000)
    modes = climb(normal_sample_factors(values, np.square), np.array([[1.0, 0], [-4, 1]]), most=2)
    np.testing.assert_allclose(sorted(mode.centre[0] for mode in modes), [-2, 2], atol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "matern", "priors": {"nu": stats.uniform(1.5, 3)}},
        {"kernel": "gaussian", "priors": {"phi": stats.uniform(0.01, 0.1)}},
        {"trend": "linear", "priors": {"beta": stats.t(3)}},
    ],
    ids=["free nu", "bounded phi", "heavy-tailed beta"],
)
def test_other_models_agree_with_the_exact_solver(options):
    ds = simulated((8, 10), [1.0], [0.04], 0.05)
    local, exact = (ds.womble.fit(solver=s, seed=0, **options) for s in ("local", "exact"))
    for name in {"sigma2", "phi", "tau2", "nu", "beta"} & set(exact.data_vars):
        share_below = (local[name] < exact[name].median("draw")).mean("draw")
        np.testing.assert_allclose(share_below, 0.5, atol=0.14)


def test_an_exact_plane_converges(general_runs):
    post = raster(lambda x, y: 0.02 * x + 0.01 * y, (48, 48)).womble.fit(seed=0)
    assert post.attrs["solver"] == "local" and not general_runs
    assert post.womble.diagnostics()["ess_bulk"].min() > 150


def test_threads_do_not_change_the_draws():
    ds, fits = simulated((20, 20), [1.0], [0.04], 0.05), []
    for workers in (1, 2):
        with dask.config.set(scheduler="threads", num_workers=workers):
            fits.append(ds.womble.fit(solver="local", seed=0))
    assert fits[0].identical(fits[1])


@pytest.mark.parametrize("shape", [(30, 40), (1, 200)])
def test_a_lattice_gives_the_same_likelihood_by_its_lags(shape):
    rng = np.random.default_rng(0)
    sites = np.indices(shape).reshape(2, -1) * [[0.7], [1.9]] - 11.3
    sites = sites[:, rng.random(sites.shape[1]) < 0.8]
    nudged = sites + 1e-6 * (sites == sites.max())
    pair = np.arange(2)
    assert lattice_lags(sites, pair, pair) and not lattice_lags(nudged, pair, pair)
    kernel = Kernel(Family(2.5), (2.0, 0.3), (0.1, 0.6), angle=30, ratio=2)
    on_lattice, general = Vecchia(sites), Vecchia(sites)
    general._lags = np.empty((2, 0))
    values = rng.standard_normal((1, sites.shape[1]))
    both = (whitening(kernel, 0.01)(values) for whitening in (on_lattice, general))
    for ours, theirs in zip(*both, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def survey(angle, lines=12, each=200):
    """Positions on parallel lines, 17 times further apart than their points."""
    across, along = np.meshgrid(np.linspace(0, 1, lines), np.linspace(0, 1, each), indexing="ij")
    turned = (along + 1j * across).ravel() * np.exp(1j * np.radians(angle))
    return np.array([turned.real, turned.imag])


def test_parallel_lines_are_told_from_other_layouts():
    assert lie_on_parallel_lines(survey(0)) and lie_on_parallel_lines(survey(50))
    assert lie_on_parallel_lines(np.repeat(survey(90), 20, axis=1))
    assert not lie_on_parallel_lines(np.hstack([survey(angle) + 2 * angle for angle in (0, 90)]))
    assert not lie_on_parallel_lines(survey(0, lines=40, each=80))
    assert not lie_on_parallel_lines(np.random.default_rng(0).random((2, 3000)) * [[10], [1]])


def test_levelling_errors_between_lines_are_not_taken_for_anisotropy():
    (x, y), rng = survey(0), np.random.default_rng(0)
    levels = np.repeat(rng.normal(0, 0.2, 12), 200)
    ds = points(x, y, np.sin(5 * x) * np.cos(5 * y) + levels + rng.normal(0, 0.01, x.size))
    assert "anisotropy_ratio" not in ds.womble.fit(components=1, seed=0)
    assert ds.womble.fit(components=1, anisotropy=True, seed=0)["anisotropy_ratio"].min() > 1.5
