import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xwomble as xw
from tests.samples import EAST, NORTH, nothing_computed


def labelled(values, quantity="dx"):
    return xr.DataArray(values, {"quantity": quantity}, ("draw", "point"))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lazy", [False, True])
def test_statistics_match_numpy(seed, lazy):
    rng = np.random.default_rng(seed)
    values = rng.gamma(2, size=(rng.integers(2, 300), 40)) + np.linspace(-9, 2, 40)
    level = rng.uniform(0.5, 0.99)
    draws = labelled(values).chunk(17) if lazy else labelled(values)
    found = draws.womble.summary(level, threshold=-1)
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    expected = {
        "mean": values.mean(axis=0),
        "sd": values.std(axis=0, ddof=1),
        "median": np.median(values, axis=0),
        "lower": lower,
        "upper": upper,
        "prob_positive": (values > 0).mean(axis=0),
        "significance": np.select([lower > 0, upper < 0], [1, -1]),
        "prob_exceeds": (values > -1).mean(axis=0),
    }
    assert list(found["statistic"]) == list(expected)
    np.testing.assert_allclose(found, list(expected.values()))


def test_hpd_matches_arviz():
    import arviz as az

    values = np.random.default_rng(0).exponential(size=(401, 3))
    found = labelled(values).womble.summary(0.9, interval="hpd").sel(statistic=["lower", "upper"])
    np.testing.assert_allclose(found.T, [az.hdi(column, 0.9) for column in values.T])


@pytest.mark.parametrize(("quantity", "period"), [("aspect", 360), ("principal_direction", 180)])
def test_angles_are_summarised_on_the_circle(quantity, period):
    turn = np.random.default_rng(0).normal(2, 10, (2000, 1))
    found = labelled(turn % period, quantity).womble.summary().squeeze().to_series()
    assert found["mean"] == pytest.approx(stats.circmean(turn, period))
    assert found["sd"] == pytest.approx(stats.circstd(turn, period))
    limits = np.quantile(turn, [0.025, 0.5, 0.975]) % period
    np.testing.assert_allclose(found[["lower", "median", "upper"]], limits)
    assert found["significance"] == 0


def test_an_angle_never_rounds_up_to_its_period():
    draws = labelled(np.float32([[0], [0], [0], [359.99997]]), "aspect")
    assert draws.womble.summary().max() < 360


def test_a_land_mask_stays_lazy_and_blanks_only_land(post):
    grid = xw.grid((EAST, NORTH, EAST + 1000, NORTH + 1000), 25)
    sea = (grid["y"] - NORTH) ** 2 + (grid["x"] - EAST) ** 2 > 600**2
    with nothing_computed():
        masked = post.womble.surfaces(grid, mask=sea, chunks={"x": 10, "y": 10}).womble.summary()
    assert (masked.notnull() == sea).all()
    whole = post.womble.surfaces(grid, chunks={"x": 10, "y": 10}).womble.summary()
    xr.testing.assert_allclose(masked, whole.where(sea))


def test_a_dataset_of_draws(post):
    found = post.womble.summary()
    assert found["beta"].dims == ("statistic", "term")
    assert found["phi"].sel(statistic="median") == pytest.approx(float(post["phi"].median()))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"level": 95}, "0.95"), ({"interval": "hdi"}, "hpd"), ({"threshold": np.nan}, "finite")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        labelled(np.ones((3, 2))).womble.summary(**options)
