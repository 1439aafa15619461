"""Robust noise drops spikes and keeps relief, and a Gaussian fit warns of what it meets."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xwomble as xw
from tests.kriged import Model
from tests.rough_ground import (
    FIXED,
    as_points,
    gradient_error,
    noisy,
    plain_and_hills,
    spiked,
    waves,
)
from tests.samples import LINEAR, points, survey
from xwomble.analysis.observations import surroundings
from xwomble.cli import main
from xwomble.gp.departures import outliers

MODEL = Model([10.0], [0.005], 0.01, 0.0)
SHAPES = {"exact": (24, 24), "local": (56, 56)}


@pytest.mark.parametrize(
    ("solver", "kind", "size"),
    [
        ("exact", "raster", 1),
        ("exact", "points", 500),
        ("local", "raster", 500),
        ("local", "points", 1),
    ],
)
def test_spikes_cost_the_gradient_little(solver, kind, size):
    shape = SHAPES[solver]
    clean = noisy(waves, shape)
    clean = as_points(clean) if kind == "points" else clean
    ds, is_spike = spiked(clean, size)
    post = ds.womble.fit(noise="robust", seed=0)
    assert (post.attrs["solver"], post.attrs["noise"]) == (solver, "robust")
    xr.testing.assert_equal(post["observed"].variable, ds["z"].variable)
    found = post.womble.outliers()
    assert found.dims == ds["z"].dims and found.rio.crs == ds.rio.crs
    assert found.data[is_spike].min() > 0.9
    assert (found.data[~is_spike] > 0.5).mean() < 0.005
    assert float(post["tau2"].median()) == pytest.approx(0.01, rel=0.2)
    ratio = gradient_error(post, shape) / gradient_error(clean.womble.fit(seed=0), shape)
    print(f"{solver}, {kind}: {ratio:.2f} times the clean data's error")
    assert ratio < 1.3
    with pytest.warns(UserWarning, match=r"gross outliers.*noise='robust'"):
        gaussian = ds.womble.fit(seed=0) if solver == "local" else MODEL.fit(ds, solver)
    assert gradient_error(gaussian, shape) > 1.4 * gradient_error(post, shape)
    assert gaussian.womble.outliers().data[is_spike].mean() > 0.9


RELIEF = {
    "scarp": lambda x, y: 5.0 * (x > 203),
    "slanting scarp": lambda x, y: 5.0 * (x + 0.7 * y > 330),
    "round front": lambda x, y: 3 * np.tanh((np.hypot(x - 200, y - 200) - 110) / 8),
    "embankment": lambda x, y: 3.0 * (np.abs(y - 205) < 5) * (np.abs(x - 200) < 150),
    "slanting ditch": lambda x, y: -3.0 * (np.abs(x - y) < 5) * (np.abs(x - 200) < 150),
    "mound": lambda x, y: 4.0 * (np.hypot(x - 205, y - 205) < 16),
}


@pytest.mark.parametrize("solver", ["exact", "local"])
@pytest.mark.parametrize("relief", RELIEF)
def test_relief_is_kept_while_a_spike_is_dropped(relief, solver):
    ds = noisy(lambda x, y: waves(x, y) + RELIEF[relief](x, y), (40, 40))
    ds["z"][4, 14] += 5
    found = (
        Model([10.0, 0.2], [0.005, 0.05], 0.02).fit(ds, solver, noise="robust").womble.outliers()
    )
    assert found[4, 14] > 0.99
    # A thin line loses its last cells, and a scarp those at the raster's edge.
    assert (found[8:32, 8:32] > 0.5).sum() <= 1
    assert (found > 0.5).sum() <= 8


def test_a_fitted_scarp_keeps_its_steepness():
    ds = noisy(lambda x, y: waves(x, y) + RELIEF["scarp"](x, y), (48, 48))
    robust, clean = spiked(ds, 5)[0].womble.fit(noise="robust", seed=0), ds.womble.fit(seed=0)
    slopes = [
        post.womble.moments(quantities="dx")[0, 0, :, 19:21].mean() for post in (robust, clean)
    ]
    assert slopes[1] > 0.15
    assert float(slopes[0]) == pytest.approx(float(slopes[1]), rel=0.1)


def test_stray_values_along_a_cloud_are_dropped():
    ds = noisy(waves, (40, 40))
    ds["z"][10:30, 14:28] = np.nan
    ds["z"][9, 16:22] -= 2
    assert (MODEL.fit(ds, noise="robust").womble.outliers()[9, 16:22] > 0.5).all()


def test_a_spike_on_the_plain_stands_out_though_the_hills_are_rougher():
    ds = plain_and_hills(noise=0.01)
    ds["z"][30, 10] += 0.6
    post = ds.womble.fit(noise="robust", seed=0)
    assert post.attrs["roughness"] == "local"
    assert post.womble.outliers()[30, 10] > 0.9
    assert (post.womble.outliers() > 0.5).mean() < 0.005


@pytest.mark.parametrize("solver", ["exact", "local"])
def test_a_robust_posterior_is_that_of_the_other_observations(solver):
    ds, _ = spiked(noisy(waves, (30, 30)), 50)
    post = MODEL.fit(ds, solver, noise="robust")
    blanked = MODEL.fit(ds.where(post.womble.outliers() <= 0.5), solver)
    found, expected = (one.womble.surfaces(quantities=LINEAR, mask=None) for one in (post, blanked))
    np.testing.assert_array_equal(found, expected)
    assert post.womble.maps(quantities="dx").notnull().all()


def test_a_large_known_error_excuses_a_value():
    ds = noisy(waves, (20, 20))
    ds["z"][5, [5, 14]] += 4
    ds["sd"] = xr.zeros_like(ds["z"])
    ds["sd"][5, 5] = 3
    found = MODEL.fit(ds, error="sd", noise="robust").womble.outliers()
    assert found[5, 5] < 0.1 and found[5, 14] > 0.99


def test_a_covariate_is_not_taken_for_spikes():
    ds = noisy(waves, (20, 20))
    is_roof = np.random.default_rng(1).random((20, 20)) < 0.03
    ds = ds.assign(z=ds["z"] + 8 * is_roof, roof=(("y", "x"), 1.0 * is_roof))
    ds["z"][10, 10] += 30
    post = ds.womble.fit("z", covariates=["roof"], noise="robust", seed=0)
    found = post.womble.outliers().data
    assert found[10, 10] > 0.99 and found[is_roof].max() < 0.5
    assert float(post["beta"].sel(term="roof").mean()) == pytest.approx(8, abs=0.15)


def test_lazy_tiles_find_the_same_and_are_saved(monkeypatch, tmp_path):
    ds, _ = spiked(noisy(waves, (40, 70)), 5)
    ds["z"][:5, :9] = np.nan
    expected = MODEL.fit(ds, noise="robust")
    monkeypatch.setattr(surroundings, "_TILE", 32)
    monkeypatch.setattr(surroundings, "_AT_ONCE", 0)
    post = MODEL.fit(ds.chunk(x=30), noise="robust")
    found = post.womble.outliers()
    assert found.chunks and (found.isnull() == ds["z"].isnull()).all()
    np.testing.assert_allclose(found, expected.womble.outliers(), atol=1e-4)
    back = xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))
    xr.testing.assert_allclose(back.womble.moments(), expected.womble.moments())


def test_the_probability_is_that_of_its_mixture():
    for score, freedom in (0.5, 60.0), (3.9, 60.0), (6.0, 8.0):
        unusual, usual = 0.01 * stats.cauchy(0, 8).pdf(score), 0.99 * stats.t(freedom).pdf(score)
        assert outliers._probability(score**2, freedom) == pytest.approx(
            unusual / (unusual + usual)
        )


def test_a_handful_of_points_and_counts():
    few = points([0.0, 1, 2, 0.5], [0.0, 1, 0, 3], [1.0, 2, 3, 2])
    assert MODEL.fit(few, "exact", noise="robust").womble.outliers().notnull().all()
    with pytest.raises(ValueError, match="noise='student' is not supported"):
        survey().womble.fit(noise="student")
    counts = few.womble.fit(family="poisson", priors={"sigma2": 1, "phi": 1, "tau2": 0}, seed=0)
    with pytest.raises(ValueError, match=r"outliers\(\) is not supported with family='poisson'"):
        counts.womble.outliers()
    with pytest.raises(ValueError, match="patch is not supported with family='poisson'"):
        counts.womble.validate(patch=2)


def test_a_blot_that_would_set_the_kernel_is_found():
    ds = noisy(waves, (48, 48), 0.02)
    ds["z"][20:22, 20:22] = 50
    found = ds.womble.fit(noise="robust", seed=0).womble.outliers()
    assert (found[20:22, 20:22] > 0.99).all() and (found > 0.5).sum() < 10


def test_real_cliffs_raise_no_warning_and_are_mostly_kept(data, recwarn):
    canyon = next(iter(xw.read(data / "wild" / "srtm.tif").data_vars.values()))[188:268, 192:272]
    found = canyon.womble.fit(seed=0).womble.outliers()
    assert not [one for one in recwarn if "outliers" in str(one.message)]
    assert (found > 0.5).mean() < 0.005


def test_nothing_but_a_spike():
    ds = noisy(lambda x, y: 0 * x, (12, 12), 0)
    ds["z"][5, 5] = 1
    with pytest.raises(ValueError, match="once its outliers are left out, 'z' is constant"):
        ds.womble.fit(noise="robust", seed=0)


def test_plots_show_roughness_and_outliers():
    ds = plain_and_hills((40, 40), 0.01).expand_dims(day=2).copy(deep=True)
    ds["z"][0, 30, 10] += 20
    priors = FIXED | {"tau2": 1e-4}
    post = ds.womble.fit(noise="robust", roughness="local", priors=priors, seed=0)
    found = post.womble.outliers()[0]
    count = int((found > 0.5).sum())
    titles = [ax.get_title() for ax in post.womble.plot().axes]
    assert titles[:2] == ["roughness, first slice", f"{count} outliers, first slice"]
    marks = found.womble.plot().axes[0].collections[-1].get_offsets().tolist()
    assert len(marks) == count and [ds["x"][10], ds["y"][30]] in marks
    roughness = post.womble.roughness()
    drawn = roughness[0].womble.plot().axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn, roughness[0])
    with pytest.raises(ValueError, match="only one slice"):
        roughness.womble.plot()
    plt.close("all")


def test_the_command_takes_all_three_options(tmp_path, capsys):
    ds = spiked(noisy(waves, (20, 20)), 30)[0].assign(sd=lambda ds: 0 * ds["z"] + 0.05)
    ds.to_netcdf(tmp_path / "in.nc")
    options = ["--noise", "robust", "--roughness", "local", "--seed", "0"]
    for error, typical in ("sd", 0.05), ("0.08", 0.08):
        files = [str(tmp_path / "in.nc"), "-o", str(tmp_path / "post.nc")]
        main(["fit", *files, "--variable", "z", "--error", error, *options])
        printed = capsys.readouterr().out
        assert "outliers left out" in printed and "local roughness" in printed
        assert xw.read(tmp_path / "post.nc").attrs["typical_error"] == pytest.approx(typical)
