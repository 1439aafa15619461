"""Fits of large data: parameters, nested components, anisotropy, and held-out scores."""

import numpy as np
import pytest
from scipy import integrate, stats

from tests import oracle
from tests.samples import EAST, points, scatter, simulated
from xwomble.gp.statistics.holdout_scores import crps


def assert_recovered(draws, truth, rtol):
    assert abs(float(draws.median()) / truth - 1) < rtol
    assert abs(float(draws.mean()) - truth) < 3.5 * float(draws.std())


def test_parameters_of_a_512_field_are_recovered():
    post = simulated((512, 512), [4.0], [0.01], 0.09).chunk(200).womble.fit(seed=0)
    assert post.attrs["solver"] == "local"
    assert post.attrs["likelihood_size"] < 12_000
    assert "component" not in post.dims and "anisotropy_ratio" not in post
    print({name: float(post[name].median()) for name in ("sigma2", "phi", "tau2")})
    assert_recovered(post["sigma2"], 4.0, 0.12)
    assert_recovered(post["phi"], 0.01, 0.05)
    assert_recovered(post["tau2"], 0.09, 0.06)
    scores = post.womble.validate()
    np.testing.assert_allclose(scores["coverage"], 0.95, atol=0.025)
    assert scores["count"][0] == scores["count"][1:].sum() > 3000


def test_bic_finds_two_scales_and_their_axis():
    ds = simulated((56, 56), [9.0, 0.5], [0.004, 0.04], 0.01, angle=175, ratio=2.0)
    post = ds.womble.fit(seed=0, draws=200)
    assert post.sizes["component"] == 2
    assert_recovered(post["phi"].sel(component=1), 0.04, 0.15)
    assert_recovered(post["anisotropy_ratio"], 2.0, 0.1)
    with pytest.raises(ValueError, match="lost a component"):
        post.isel(component=0).womble.surfaces()
    angle = post["anisotropy_angle"].womble.summary().sel(statistic="median")
    assert abs((angle - 175 + 90) % 180 - 90) < 4


def test_the_exact_solver_estimates_anisotropy():
    ds = simulated((18, 18), [1.0], [0.02], 0.01, angle=60, ratio=3.0)
    post = ds.womble.fit(anisotropy=True, seed=0, draws=200)
    assert post.attrs["solver"] == "exact"
    assert_recovered(post["anisotropy_angle"], 60, 0.1)
    assert_recovered(post["anisotropy_ratio"], 3.0, 0.3)


def test_naming_phi_keeps_one_isotropic_component():
    ds = simulated((48, 48), [9.0, 0.5], [0.004, 0.04], 0.01, angle=20, ratio=2.0)
    post = ds.womble.fit(priors={"phi": 0.03, "tau2": 0.01}, seed=0, draws=200)
    assert post["sigma2"].dims == ("draw",) and "anisotropy_ratio" not in post


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 4}, "choose from"),
        ({"components": 2, "priors": {"phi": 1.0}}, "a phi for each"),
        ({"components": 3, "priors": {"phi": [1.0, 2.0]}}, "2 entries"),
        ({"anisotropy": (30, 0.5)}, "ratio"),
        ({"anisotropy": "yes"}, "choose from"),
    ],
)
def test_impossible_structures(options, message):
    with pytest.raises(ValueError, match=message):
        points(*scatter()).womble.fit(**options)


def test_scores_are_those_of_leaving_each_out():
    x, y, z = scatter(40)
    post = points(x, y, z).womble.fit(
        priors={"sigma2": 1, "phi": 3, "tau2": 0.01, "beta": 0.2}, draws=4
    )
    gram, errors = oracle.gram("matern52", 1, 3, 0.01, np.stack([x, y])), []
    for i in range(40):
        rest = np.arange(40) != i
        errors.append(
            z[i] - 0.2 - gram[i, rest] @ np.linalg.solve(gram[rest][:, rest], z[rest] - 0.2)
        )
    np.testing.assert_allclose(
        post.womble.validate()["rmse"].sel(quartile="all"),
        np.sqrt(np.mean(np.square(errors))),
        rtol=1e-6,
    )
    normal = stats.norm(0, 2)
    parts = (
        integrate.quad(lambda t: normal.cdf(t) ** 2, -30, 1.3),
        integrate.quad(lambda t: normal.sf(t) ** 2, 1.3, 30),
    )
    np.testing.assert_allclose(crps(1.3, 2.0), parts[0][0] + parts[1][0])


def test_validate_shows_a_scene_that_is_not_stationary():
    ds = simulated((100, 100), [1.0], [0.05], 0.001)
    ds["z"] = ds["z"] * (0.3 + 1.4 * (ds["x"] > EAST + 600))
    post = ds.womble.fit(priors={"sigma2": 1.2, "phi": 0.05, "tau2": 0.001}, draws=4, seed=0)
    coverage = post.womble.validate()["coverage"]
    assert coverage.sel(quartile="q1") > 0.99 and coverage.sel(quartile="q4") < 0.85
