"""The terraces of a raster that was rounded are no boundaries."""

import numpy as np
import pytest
from scipy import ndimage

from tests.samples import raster
from xwomble.gp.departures.terraces import rounding_step

CELL = (30.0, 30.0)


def gentle(x, y):
    """No slope is steeper than 0.0073."""
    return 100 + 0.004 * x + 0.002 * y + 1.5 * np.sin(x / 500) * np.cos(y / 600)


def rounded(formula, shape=(60, 60), step=1.0):
    return raster(lambda x, y: step * np.rint(formula(x, y) / step), shape, CELL)


def test_whole_metres_give_no_boundaries():
    post = rounded(gentle).astype("int16").womble.fit(seed=0)
    assert post.attrs["rounding"] == 1
    assert post.womble.boundaries(0.01).empty
    mean, sd = post.womble.moments(quantities="dx")[:, 0].compute()
    missed = np.abs(mean - raster(gentle, (60, 60), CELL)["z"].differentiate("x"))
    assert np.sqrt((missed**2).mean()) < 0.004 and (missed < 1.96 * sd).mean() > 0.9


def test_a_scarp_among_terraces_is_still_found():
    post = rounded(lambda x, y: gentle(x, y) + 6 * np.tanh((x - 900) / 45)).womble.fit(
        components=1, seed=0
    )
    slopes = post.womble.maps(quantities="gradient_magnitude", threshold=0.01)
    is_steep = slopes.sel(statistic="prob_exceeds")[0].compute() > 0.95
    assert is_steep[:, 29:31].all()
    assert not is_steep[:, :24].any() and not is_steep[:, 36:].any()


def test_small_data_get_a_warning_whose_advice_works():
    ds = rounded(gentle, (40, 30))
    with pytest.warns(UserWarning, match=r"rounded to steps of 1, .* pass error=0\.\d+") as caught:
        assert "error" not in ds.womble.fit(solver="local", seed=0)
    advice = float(str(caught[0].message).partition("error=")[2].split()[0])
    post = ds.womble.fit(error=advice, solver="local", seed=0)
    assert post.womble.boundaries(0.01).empty


def test_a_stated_noise_is_left_alone():
    assert "rounding" not in rounded(gentle).womble.fit(error=0.3, seed=0).attrs
    assert "error" not in rounded(gentle).womble.fit(priors={"tau2": 0.1}, seed=0)


def test_only_terraces_count_as_rounding():
    x, y = np.meshgrid(*[30.0 * np.arange(60)] * 2)
    assert rounding_step([np.float32(np.round(gentle(x, y) / 10, 1))]) == pytest.approx(0.1, 1e-4)
    noise = np.random.default_rng(0).standard_normal(x.shape)
    hills = np.rint(20 * gentle(x, y))
    others = {
        "not rounded": gentle(x, y),
        "noisy": np.rint(gentle(x, y) + noise),
        "steep": hills,
        "a lake among hills": np.maximum(hills, np.median(hills)),
        "a mask": 1.0 * (np.sin(x / 100) > 0),
        "one row": np.arange(3.0)[None],
    }
    assert {name: rounding_step([image]) for name, image in others.items()} == dict.fromkeys(others)


def test_faint_relief_under_the_terraces_is_within_the_intervals():
    relief = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((60, 60)), 8)
    truth = 0.5 * relief / relief.std() + 0.06 * np.arange(60)
    cells = np.rint(truth)
    cells[10:17, 20:27] = 1.4  # a lake that was levelled after the rounding
    post = raster(lambda x, y: cells, (60, 60)).womble.fit(components=1, seed=0)
    assert post.attrs["rounding"] == 1
    mean, sd = post.womble.moments(quantities="dx")[:, 0].to_numpy()
    assert (np.abs(mean - np.gradient(truth, 10, axis=1)) < 1.96 * sd).mean() > 0.9
