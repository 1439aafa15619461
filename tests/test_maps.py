"""`maps` against summaries of draws, and its statistics against known distributions."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xwomble as xw
from tests import counted
from tests.samples import EAST, NORTH, UTM, nothing_computed, simulated, survey
from xwomble.gp.measures import quantities
from xwomble.gp.measures.quantities import QUANTITIES, Quantity, derive
from xwomble.gp.numerics.simd import WIDTH
from xwomble.gp.numerics.simd_sort import network, sort_columns
from xwomble.gp.process.links import to_response
from xwomble.gp.statistics.from_moments import NormalSummary
from xwomble.gp.statistics.intervals import Summary, summarise

DIRECTION = (0.6, 0.8)
USUAL = Summary(0.95, "equal", None)
NAMED = [name for name, one in QUANTITIES.items() if one.only_if_named and not one.per_time]
COMMON = [name for name, one in QUANTITIES.items() if not one.only_if_named]
#: The most rms error, in sds for the first five.
LIMITS = {"mean": 0.06, "sd": 0.06, "median": 0.06, "lower": 0.2, "upper": 0.2}
LIMITS |= {"prob_positive": 0.03, "prob_exceeds": 0.03}


def assert_close(found, expected, name, statistics):
    """Arrays (statistic, cells) of one quantity agree."""
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    found, expected = (
        dict(zip(statistics, a[:, ~np.isnan(a[0])].astype(float), strict=True))
        for a in (found, expected)
    )
    period = QUANTITIES[name].period
    for statistic in LIMITS.keys() & found.keys():
        error = found[statistic] - expected[statistic]
        if not statistic.startswith("prob"):
            error = (error + period / 2) % period - period / 2 if period else error
            error /= expected["sd"]
        assert np.sqrt(np.mean(error**2)) < LIMITS[statistic], (name, statistic)
    # The two may differ only where a limit is close to zero.
    nearest = np.minimum(abs(expected["lower"]), abs(expected["upper"])) / expected["sd"]
    assert (found["significance"] == expected["significance"])[nearest > 0.4].all(), name


def assert_matches_draws(post, grid=None, asked=None, **where):
    found = post.womble.maps(grid, **where, **asked or {})
    expected = post.womble.surfaces(grid, **where).womble.summary(**asked or {})
    assert post.sizes["draw"] == 3000 and found.dtype == expected.dtype
    with nothing_computed():
        xr.testing.assert_identical(*(a.copy(data=np.zeros(a.shape)) for a in (found, expected)))
    assert found.encoding == expected.encoding
    found, expected = found.compute(), expected.compute()
    statistics = list(found["statistic"].to_numpy())
    for name in found["quantity"].to_numpy():
        pair = (a.sel(quantity=name).to_numpy().reshape(len(a), -1) for a in (found, expected))
        assert_close(*pair, name, statistics)


def many_draws(post):
    """3,000 surfaces, since each has the random numbers of its label."""
    return post.isel(draw=np.arange(3000) % post.sizes["draw"]).assign_coords(draw=range(3000))


def moments(signal, cells=96, seed=0):
    """Means (6, cells) and covariances (6, 6, cells), none of them round."""
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((6, 12, cells)) / np.sqrt(12)
    return signal * rng.standard_normal((6, cells)), np.einsum("ian,jan->ijn", roots, roots)


def statistics_of(mean, covariance, names, summary=USUAL, link="identity"):
    """(statistic, quantity, cells)."""
    normal = NormalSummary(names, DIRECTION, link, summary)
    used, out = normal.used, np.empty((len(summary.statistics), len(names), 1, mean.shape[1]))
    chosen = covariance[used[:, None], used, None]
    normal.fill(mean[used, None], chosen, np.ones(out.shape[2:], bool), out)
    return out[:, :, 0]


def normal_draws(mean, covariance, names, link="identity"):
    """(quantity, draw, cells)."""
    scores = np.random.default_rng(1).standard_normal((6, 20_000))
    roots = np.linalg.cholesky(covariance.transpose(2, 0, 1))
    derivatives = (roots @ scores).transpose(1, 2, 0) + mean[:, None]
    draws = np.empty((len(names), *derivatives.shape[1:]))
    derive(to_response(link, derivatives), names, DIRECTION, draws)
    return draws


def assert_matches_normal_draws(mean, covariance, names, summary=USUAL, link="identity"):
    draws = normal_draws(mean, covariance, names, link)
    found = statistics_of(mean, covariance, names, summary, link)
    for i, name in enumerate(names):
        options = summary.level, summary.interval, summary.threshold, QUANTITIES[name].period
        assert_close(found[:, i], summarise(draws[i], *options), name, summary.statistics)


@pytest.mark.parametrize("rows", [4, 8, 128, 256, 2048])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_network_sorts(rows, dtype):
    columns = np.random.default_rng(0).standard_normal((rows, WIDTH)).astype(dtype)
    expected = np.sort(columns, axis=0)
    sort_columns(columns, network(rows))
    np.testing.assert_array_equal(columns, expected)


@pytest.mark.parametrize(
    ("signal", "summary"),
    [
        (0.5, Summary(0.95, "equal", 1.0)),
        (2, Summary(0.95, "equal", 100.0)),
        (2, Summary(0.9, "hpd", -1.0)),
        (1e4, Summary(0.5, "equal", 400.0)),
        (1e8, USUAL),
    ],
)
def test_statistics_match_normal_draws(signal, summary):
    assert_matches_normal_draws(*moments(signal), COMMON, summary)


@pytest.mark.parametrize("level", [0.95, 0.99, 0.999])
def test_intervals_hold_their_share_of_normal_draws(level):
    """This is fair also to an angle's limit that could lie on either of two peaks."""
    (mean, covariance), names = moments(2, cells=32), COMMON[6:12]
    draws = normal_draws(mean, covariance, names)
    found = statistics_of(mean, covariance, names, Summary(level, "equal", None))
    for name, values, lower, upper in zip(names, draws, *found[3:5], strict=True):
        beyond, width = values - lower, upper - lower
        if period := QUANTITIES[name].period:
            beyond, width = beyond % period, width % period
        outside = np.mean((beyond < 0) | (beyond > width))
        assert outside == pytest.approx(1 - level, rel=0.2), name


@pytest.mark.parametrize("noise", [2, 0.5, 1e-4])
def test_terrain_limits_cut_off_their_shares_of_normal_draws(noise):
    """Curvatures are ratios, whose long tails would make an sd an unfair yardstick."""
    mean, covariance = moments(1, cells=32)
    covariance *= noise**2
    draws, found = normal_draws(mean, covariance, NAMED), statistics_of(mean, covariance, NAMED)
    for row, share, most in (2, 0.5, LIMITS["prob_positive"]), (3, 0.025, 0.006), (4, 0.975, 0.006):
        below = np.mean(draws < found[row][:, None], axis=1)
        assert np.sqrt(np.mean((below - share) ** 2, axis=1)).max() < most


@pytest.mark.parametrize("link", ["log", "logit", "probit"])
def test_statistics_on_the_response_scale(link):
    mean, covariance = moments(2, cells=32)
    assert_matches_normal_draws(0.4 * mean, 0.16 * covariance, COMMON, link=link)


def test_a_new_quantity_needs_only_its_formula(monkeypatch):
    def bend(d):
        return (d.dxx * d.dx**2 + 2 * d.dxy * d.dx * d.dy + d.dyy * d.dy**2) / (d.dx**2 + d.dy**2)

    monkeypatch.setitem(QUANTITIES, "bend", Quantity("bend", 2, bend))
    assert list(quantities.derivatives_used(["bend"], None)) == [1, 2, 3, 4, 5]
    assert_matches_normal_draws(*moments(2), ["bend"])


def test_round_errors_give_the_rice_distribution():
    length = np.array([0, 0.5, 1, 2, 5, 100])
    mean, covariance = np.zeros((6, 6)), np.eye(6)[..., None] * np.ones(6)
    mean[1] = length
    found = statistics_of(mean, covariance, ["gradient_magnitude"], Summary(0.95, "equal", 2))[:, 0]
    squared = stats.ncx2(2, length**2 + 1e-12)
    np.testing.assert_allclose(found[2:5], squared.ppf([[0.5], [0.025], [0.975]]) ** 0.5, atol=0.08)
    np.testing.assert_allclose(found[-1], squared.sf(4), atol=0.02)
    np.testing.assert_array_equal(found[5:7], 1)


@pytest.mark.parametrize("unit", [1e-25, 1e-10, 1e20])
def test_statistics_scale_with_the_units(unit):
    (mean, covariance), names = moments(2), ["eigenvalue_max", "hessian_determinant", "aspect"]
    expected = statistics_of(mean, covariance, names)
    found = statistics_of(unit * mean, unit**2 * covariance, names)
    found[:5] /= unit ** np.array([1, 2, 0])[:, None]
    np.testing.assert_allclose(found[:5, :2], expected[:5, :2], atol=1e-4)
    np.testing.assert_allclose(found[:5, 2], expected[:5, 2], atol=0.05)  # degrees


def test_derivatives_that_are_certain():
    (mean, covariance), names = moments(2), COMMON
    found = statistics_of(mean, 0 * covariance, names)
    exact = np.empty(found.shape[1:])
    derive(mean, names, DIRECTION, exact)
    for row in 0, 2, 3, 4:
        np.testing.assert_allclose(found[row], exact, rtol=1e-9)
    np.testing.assert_allclose(found[1], 0, atol=1e-5)
    np.testing.assert_allclose(found[5], exact > 0)


def test_probabilities_agree_with_the_interval():
    names = ["dx", "eigenvalue_min", "hessian_determinant"]
    *_, positive, significance = statistics_of(*moments(2, cells=5000), names)
    assert positive[significance == 1].min() >= 0.975 - 1e-6
    assert positive[significance == -1].max() <= 0.025 + 1e-6
    assert np.abs(positive[significance == 0] - 0.5).max() <= 0.475 + 1e-6


@pytest.fixture(scope="module")
def fixed():
    """Scattered points with a known, anisotropic kernel."""
    priors = {"sigma2": 1.0, "phi": 0.003, "tau2": 0.01}
    return survey(40).womble.fit("z", priors=priors, anisotropy=(30, 2), draws=8, seed=1)


@pytest.fixture(scope="module")
def gappy():
    """An anisotropic raster with a hole, for the local solver."""
    ds = simulated((16, 16), [4.0], [0.012], 0.002, angle=30, ratio=2)
    ds["z"][5:9, 6:11] = np.nan
    priors = {"sigma2": 4.0, "phi": 0.012, "tau2": 0.002}
    return ds.womble.fit("z", priors=priors, anisotropy=(30, 2), solver="local", draws=8, seed=1)


def test_the_exact_solver_against_draws(fixed):
    asked = {"threshold": 0.002}
    assert_matches_draws(many_draws(fixed), asked=asked, resolution=80, direction=(3, 4))


def test_the_local_solver_against_draws(gappy):
    assert_matches_draws(many_draws(gappy), mask=None, dtype="float64")


def test_counts_on_the_response_scale_against_draws():
    rng = np.random.default_rng(0)
    ds = simulated((12, 12), [0.5], [0.015], 0.0)
    ds["z"].data = rng.poisson(2000 * np.exp(ds["z"]))
    priors = {"sigma2": 0.5, "phi": 0.015, "tau2": 1e-4}
    post = ds.womble.fit("z", family="poisson", priors=priors, solver="local", draws=200, seed=1)
    # An axis that is almost as likely to lie one way as across has no mean that draws could find.
    spread = post.womble.maps(scale="response").sel(quantity="principal_direction", statistic="sd")
    decided = (spread < 60).compute()
    assert decided.mean() > 0.85
    assert_matches_draws(many_draws(post), scale="response", mask=decided)


def test_a_mixture_is_sampled(post):
    """With few observations the parameters are in doubt, and no one normal matches the draws."""
    counts = counted.simulate("log", 30, np.random.default_rng(0))[0]
    priors = {"sigma2": 0.8, "phi": 3.0, "tau2": 0.1}
    latent = counts.womble.fit(**counted.options("log"), priors=priors, seed=1).isel(draw=slice(20))
    local = survey(30).womble.fit("z", solver="local", seed=1).isel(draw=slice(None, None, 40))
    for one, resolution in (post, 200), (latent, 0.2), (local, 250):
        where = {"resolution": resolution, "scale": "response", "direction": (1, 1), "dtype": float}
        asked = {"level": 0.8, "interval": "hpd", "threshold": 0.0}
        found = one.womble.maps(**where, **asked, chunks={"statistic": 3, "x": 2})
        assert found.chunksizes["statistic"] == (3, 3, 2) and found.chunksizes["x"][0] == 2
        draws = one.womble.surfaces(**where)
        xr.testing.assert_allclose(found, draws.womble.summary(**asked))


def test_one_draw_is_enough(fixed):
    found = fixed.isel(draw=[0]).womble.maps(resolution=200)
    xr.testing.assert_allclose(found, fixed.womble.maps(resolution=200))


@pytest.mark.parametrize("solver", ["fixed", "gappy"])
def test_chunks_and_other_quantities_change_nothing(solver, request):
    post = request.getfixturevalue(solver)
    grid = xw.grid((EAST, NORTH, EAST + 160, NORTH + 160), 10, crs=UTM)
    whole = post.womble.maps(grid).compute()
    chunked = post.womble.maps(grid, chunks={"y": 5, "x": 7, "quantity": 4, "statistic": 1})
    assert [sizes[0] for sizes in chunked.chunks] == [1, 4, 5, 7]
    xr.testing.assert_allclose(chunked, whole, atol=1e-9)
    for names in ["principal_direction", "dx"], ["eigenvalue_max"], ["gradient_magnitude"]:
        part = post.womble.maps(grid, quantities=names)
        xr.testing.assert_allclose(part, whole.sel(quantity=names), atol=1e-9)


def test_slices_masks_and_a_rough_kernel():
    ds = xr.concat([simulated((9, 8), [1.0], [0.02], 0.01, seed=i) for i in range(2)], "time")
    ds["z"][1, :2] = np.nan
    priors = {"sigma2": 1.0, "phi": 0.02, "tau2": 0.01}
    post = ds.womble.fit("z", kernel="matern32", priors=priors, draws=8, seed=1)
    found, expected = post.womble.maps(), post.womble.surfaces().womble.summary()
    xr.testing.assert_identical(found.isnull(), expected.isnull())
    assert "laplacian" not in found["quantity"] and found.isnull().any()
    linear = post.womble.moments()
    xr.testing.assert_allclose(
        found.sel(statistic=["mean", "sd"], quantity=linear["quantity"]), linear
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "level"),
        ({"interval": "short"}, "hpd"),
        ({"threshold": np.nan}, "finite"),
        ({"dtype": "int16"}, "float32"),
        ({"chunks": {"draw": 5}}, "statistic"),
        ({"quantities": ["directional_gradient"]}, "direction="),
    ],
)
def test_bad_arguments(fixed, arguments, message):
    with pytest.raises(ValueError, match=message):
        fixed.womble.maps(**arguments)


def test_the_value_has_the_tails_of_an_uncertain_noise():
    ds = simulated((48, 48), [1.0], [0.05], 0.0)
    ds["z"][20:23, 20:23] = np.nan
    tau2 = 1e-6 * np.random.default_rng(0).chisquare(1, 3000)
    draws = {"sigma2": np.ones(3000), "phi": np.full(3000, 0.05), "tau2": tau2, "beta": 0 * tau2}
    post = ds.womble.with_draws(draws, kernel="matern52", seed=0)
    grid = ds.isel(x=slice(18, 22), y=slice(18, 22))
    asked = {"threshold": float(grid["z"][0, 0]) + 4e-4}
    found = post.womble.maps(grid, quantities="value", **asked).compute()
    truth = post.womble.surfaces(grid, quantities="value").womble.summary(**asked).compute()
    gaps = np.sqrt((((found - truth) / truth.sel(statistic="sd")) ** 2).mean(["x", "y"]))
    assert gaps.sel(statistic=["mean", "sd", "median"]).max() < 0.06
    assert gaps.sel(statistic=["lower", "upper"]).max() < 0.15
    assert abs(found - truth).sel(statistic="prob_exceeds").max() < 0.04
