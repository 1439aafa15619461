"""Default fits of whole real scenes, which take too long for the usual tests."""

import pytest

from tests.benchmarks.in_time import HIDDEN, under_cloud
from tests.large_fits import RECORDED, SCENES, against_long_run
from tests.thinned_lidar import study, thinned


@pytest.mark.parametrize("scene", RECORDED)
def test_real_scenes_match_long_runs_of_the_general_sampler(data, scene, general_runs):
    gaps, spreads, scores = against_long_run(scene, SCENES[scene]().womble.fit(seed=0))
    assert not general_runs
    # A parameter that only one fit has gives NaN, which fails these too.
    assert (gaps.abs() < 0.3).all(), gaps
    assert (abs(spreads - 1) < 0.3).all(), spreads
    assert (scores < 1.005).all(), scores  # the chance of the draws moves them by less


@pytest.mark.parametrize(("name", "gain"), [("aster", 0.85), ("alboran", 1)])
def test_held_out_coverage_on_real_scenes(data, name, gain):
    post = SCENES[name]().womble.fit(seed=0)
    constant = post.drop_vars("roughness").assign_attrs(roughness="constant")
    scores = post.womble.validate()
    assert scores["coverage"].min() >= 0.9 and scores["coverage"].max() <= 0.985
    assert scores["crps"][0] <= gain * constant.womble.validate()["crps"][0]


def test_slopes_of_a_thinned_lidar(data):
    lidar = SCENES["lidar"]().load()
    table = study(lidar, thinned(lidar, 0.25).womble.fit(seed=0))
    assert table.loc["coverage of dx"].min() >= 0.9
    assert 0.93 <= table.loc["coverage of dx", "all"] <= 0.98
    assert table.loc["coverage of laplacian"].min() >= 0.88
    assert (table.loc["error of dx over Horn's", ["q1", "q4"]] <= [0.4, 1]).all()


def test_the_other_days_see_through_clouds(data):
    error, covered = under_cloud(*HIDDEN["western basin, days 0 to 6"], "time")
    assert error <= 0.27 and 0.92 <= covered <= 0.98
