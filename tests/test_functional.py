"""The numbers of functional wombling, against truths reached another way."""

import itertools
import pickle
import tracemalloc

import dask
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from scipy import integrate, stats

from tests.functional_samples import (
    CURVES,
    as_cube,
    at_points,
    noise_free,
    rough_noise,
    simulate,
    smooth_fields,
)
from xwomble.geo.crs import with_crs
from xwomble.gp.functional.bases import fourier
from xwomble.gp.functional.flux_kriging import adequate_nugget, holm
from xwomble.gp.functional.variogram import Lags, fit_variogram
from xwomble.gp.process.kernels import Family, Kernel

NORTHWARD = [[0.5, 0.2], [0.5, 0.8]]
#: Nine short lines, far enough apart that one sample gives several nearly independent p-values.
SPREAD = [
    shapely.LineString([(x - 0.05, y - 0.05), (x + 0.05, y + 0.05)])
    for x, y in itertools.product((0.2, 0.5, 0.8), repeat=2)
]
T = np.array([0.0, 0.1, 0.5, 0.6, 2.0])
SLOPE = 1 + T - T**2


def run(ds, curves=NORTHWARD, **options):
    return ds.womble.functional("z", curves, **{"dim": "t", "seed": 0, **options})


def ramp(n=80, noise=0.0):
    """Functions that rise eastwards by SLOPE, about a mean far from zero."""
    rng = np.random.default_rng(0)
    x, y = rng.random((2, n))
    values = 300 + np.outer(x, SLOPE) + noise * rng.standard_normal((n, T.size))
    return at_points(x, y, values, T)


def covariance(result, a, b):
    squared = (a[..., 0] - b[..., 0]) ** 2 + (a[..., 1] - b[..., 1]) ** 2
    terms = zip(result["sigma2"].data, result["phi"].data, strict=True)
    return sum(sill * np.exp(-(phi**2) * squared) for sill, phi in terms)


def equation_17(result, sites, vertices, known):
    """The weights by adaptive quadrature of a central difference, and the sites' covariance."""
    b, length = 0, 0
    for start, stop in itertools.pairwise(np.array(vertices)):
        span = stop - start
        normal = 1e-5 * np.array([span[1], -span[0]])

        def across(u, start=start, span=span, normal=normal):
            right, left = (
                covariance(result, sites, start + u * span + n) for n in (normal, -normal)
            )
            return (right - left) / 2e-5

        b, length = b + integrate.quad_vec(across, 0, 1)[0], length + np.hypot(*span)
    ones = np.ones(len(sites))
    m = covariance(result, sites[:, None], sites) + float(result["tau2"]) * np.diag(ones)
    free, level = np.linalg.solve(m, np.column_stack([b / length, ones])).T
    return (free if known else free - level * free.sum() / level.sum()), m


@pytest.mark.parametrize("mean", [None, 2.0])
@pytest.mark.parametrize("terms", [1, 3])
def test_the_weights_are_those_of_equation_17(mean, terms):
    ds = simulate(np.random.default_rng(1), sites=60)
    sites, values = np.column_stack([ds.x, ds.y]), ds["z"].data
    # A slice that marks one site has that site's weight for its measure.
    marked = 2 + np.hstack([values, 1e-3 * np.eye(60)])
    vertices = [(0.1, 0.2), (0.6, 0.3), (0.7, 0.9)]
    result = run(at_points(*sites.T, marked), vertices, mean=mean, terms=terms)
    weights = equation_17(result, sites, vertices, mean is not None)[0]
    found = 1e3 * result["measure"].data[0, -60:]
    np.testing.assert_allclose(found, weights, atol=1e-6 * np.abs(weights).max())
    np.testing.assert_allclose(result["measure"][0, :-60], weights @ values, atol=1e-5)


@pytest.mark.parametrize("mean", [None, 0.0])
def test_the_p_value_is_that_of_the_bootstrap_written_out(mean):
    rng = np.random.default_rng(3)
    ds = simulate(rng, 0.5).isel(t=slice(None, None, 10)).drop_vars("t")
    result = run(ds, CURVES, mean=mean, permutations=4000)
    sites, values = np.column_stack([ds.x, ds.y]), ds["z"].data
    for curve, p in zip(CURVES, result["p_value"].data, strict=True):
        weights, m = equation_17(result, sites, curve.coords, mean is not None)
        level, root = np.linalg.solve(m, np.ones(100)), np.linalg.cholesky(m)
        white = np.linalg.solve(
            root, values - (level @ values / level.sum() if mean is None else 0)
        )
        orders = rng.permuted(np.tile(np.arange(100), (4000, 1)), axis=1)
        null = np.sum((weights @ root @ white[orders]) ** 2, axis=1)
        # The two take the sites in different orders, which matters a little.
        assert p == pytest.approx(np.mean(null >= np.sum((weights @ values) ** 2)), abs=0.05)


def test_a_ramp_has_its_slope_for_a_measure():
    box = shapely.box(0.3, 0.3, 0.7, 0.7)
    lines = [NORTHWARD, NORTHWARD[::-1], [[0.2, 0.2], [0.8, 0.8]]]
    result = run(ramp(), [*map(shapely.LineString, lines), box])
    factors = np.array([1, -1, np.sqrt(0.5), 0])
    np.testing.assert_allclose(result["measure"], np.outer(factors, SLOPE), atol=0.01)
    exact = factors**2 * np.trapezoid(SLOPE**2, T)
    np.testing.assert_allclose(result["squared_norm"], exact, atol=0.01)
    np.testing.assert_allclose(result["length"], [0.6, 0.6, 0.6 * np.sqrt(2), 1.6])
    assert result["p_value"][0] == result["p_value"][1]


def test_a_polygons_normal_points_out():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 150))
    bowl = at_points(x, y, np.outer(x**2 + y**2, SLOPE), T)
    measure = run(bowl, shapely.Point(0, 0).buffer(0.5))["measure"]
    np.testing.assert_allclose(measure[0], SLOPE, atol=0.03)


def test_lon_lat_gives_a_slope_per_metre_across_the_antimeridian():
    ds = ramp()
    ds = ds.assign_coords(x=(179.5 + ds.x + 180) % 360 - 180, y=59.5 + ds.y)
    ds["z"].attrs["units"], ds["t"].attrs["units"] = "K", "h"
    result = run(ds.rename(x="lon", y="lat"), [[180, 59.8], [180, 60.2]])
    degree = 1000 * pyproj.Geod(ellps="WGS84").inv(0, 60, 0.001, 60)[2]
    np.testing.assert_allclose(result["measure"][0] * degree, SLOPE, atol=0.015)
    assert result["measure"].attrs["units"] == "K m-1"
    assert result["squared_norm"].attrs["units"] == "K2 m-2 h"
    with pytest.raises(ValueError, match="lon/lat"):
        run(ds.rename(x="lon", y="lat"), [[5e5, 6e6], [5e5, 7e6]])


def test_units_mean_and_order_of_rows_change_nothing_else():
    ds = simulate(np.random.default_rng(2), 1.0)
    moved = (1000 * ds + 1e6 * (2 + ds.t)).assign_coords(x=500 * ds.x + 5e5, y=500 * ds.y + 9e6)
    moved = moved.isel(point=slice(None, None, -1), t=np.random.default_rng(0).permutation(101))
    curves = shapely.transform(CURVES, lambda xy: 500 * xy + np.array([5e5, 9e6]))
    one, other = run(ds, CURVES), run(moved, curves).sortby("t")
    np.testing.assert_allclose(other["measure"], 2 * one["measure"], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(other["squared_norm"], 4 * one["squared_norm"], rtol=1e-4)
    np.testing.assert_array_equal(other["p_value"], one["p_value"])
    assert one["p_value"][1] < 0.05 < one["p_value"][0]
    assert run(ds, CURVES[1])["p_value"][0] == one["p_value"][1]


def test_the_variogram_is_that_of_the_pairs():
    ds = ramp(30, 0.1)
    result = run(ds)
    i, j = np.triu_indices(30, 1)
    x, y, z = ds.x.data, ds.y.data, ds["z"].data
    distance = np.hypot(x[i] - x[j], y[i] - y[j])
    halves = np.trapezoid((z[i] - z[j]) ** 2, T)[np.argsort(distance)] / 2
    pairs = result["variogram_pairs"].data
    assert pairs.sum() == np.sum(distance <= distance.max() / 2)
    means = [part.mean() for part in np.split(halves, np.cumsum(pairs))[:-1]]
    np.testing.assert_allclose(result["variogram"], means)


@pytest.mark.parametrize("variance", [None, 3.2])
def test_the_fit_recovers_two_terms_and_a_nugget(variance):
    h = np.geomspace(1, 300, 30)
    exact = 3.2 - 2 * np.exp(-((h / 100) ** 2)) - np.exp(-((h / 7) ** 2))
    kernel, tau2 = fit_variogram(Lags(h, exact, np.full(30, 50), 100, variance), 2)
    found = [tau2, *kernel.sigma2, *kernel.phi]
    np.testing.assert_allclose(found, [0.2, 2, 1, 1 / 100, 1 / 7], rtol=1e-3)


def test_holm_is_the_closed_bonferroni_test():
    p = np.array([0.04, 0.001, 0.3, 0.012, 0.012])
    sets = [s for n in range(1, 6) for s in itertools.combinations(range(5), n)]
    closed = [max(len(s) * p[list(s)].min() for s in sets if i in s) for i in range(5)]
    np.testing.assert_allclose(holm(p), np.minimum(closed, 1))


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    ds = simulate(np.random.default_rng(0), sites=40)
    runs = [run(ds, SPREAD, permutations=99, seed=seed) for seed in range(8)]
    p, error = (np.array([each[name] for each in runs]) for name in ("p_value", "p_value_error"))
    assert np.sqrt(p.var(axis=0, ddof=1).mean() / np.mean(error**2)) == pytest.approx(1, abs=0.3)


def test_without_a_boundary_p_values_are_uniform_whatever_the_mean():
    rng = np.random.default_rng(0)
    p = [run(simulate(rng) + 1000, SPREAD, permutations=99)["p_value"] for _ in range(12)]
    assert np.mean(np.less(p, 0.05)) <= 0.08
    assert stats.kstest(np.ravel(p), "uniform").statistic < 0.2


def test_rough_noise_draws_a_warning_and_can_be_allowed_for():
    rng = np.random.default_rng(0)
    samples = [rough_noise(rng) for _ in range(10)]
    with pytest.warns(UserWarning, match="rougher along 't'.*separable=False") as caught:
        plain = [run(ds, SPREAD, permutations=99)["p_value"] for ds in samples[:5]]
    assert caught[0].filename == __file__
    mended = [run(ds, SPREAD, permutations=99, separable=False)["p_value"] for ds in samples]
    assert np.mean(np.less(mended, 0.05)) <= 0.08 < np.mean(np.less(plain, 0.05))


def test_data_without_noise_are_not_all_boundaries():
    rng = np.random.default_rng(0)
    p = [run(noise_free(rng), SPREAD, permutations=99)["p_value"] for _ in range(5)]
    assert np.mean(np.less(p, 0.05)) <= 0.08


def test_a_nugget_far_too_small_is_raised_to_the_noise():
    rng = np.random.default_rng(0)
    sites = rng.random((2, 300))
    rows = (smooth_fields(rng, *sites, 0.4, 4).T + 0.1 * rng.standard_normal((300, 4))) / 2
    kernel, samples = Kernel(Family(np.inf), (1.0,), (2.5,)), [(sites, rows)]
    assert adequate_nugget(kernel, 1e-9, samples, False) == pytest.approx(0.01, rel=0.2)
    assert adequate_nugget(kernel, 0.009, samples, False) == 0.009


def test_a_flat_variogram_gives_no_boundary():
    with pytest.warns(UserWarning, match="is flat"):
        result = run(as_cube(np.indices((2, 8, 8))[1:].sum(axis=0) % 2), [[3, 1], [3, 6]])
    assert not result["measure"].any() and result["p_value"] == 1


def test_a_large_cube_needs_no_matrix_of_all_its_cells():
    x = np.linspace(0, 1, 200)
    noise = 0.02 * np.random.default_rng(0).standard_normal((5, 200, 200))
    ds = as_cube(SLOPE[:, None, None] * x + noise, x[1]).where(lambda ds: ds.x + ds.y > 0.3)
    tracemalloc.start()
    result = run(ds, permutations=99, separable=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # one matrix would take 12 GB
    np.testing.assert_allclose(result["measure"][0], SLOPE, atol=0.03)
    flipped = ds.isel(y=slice(None, None, -1)).transpose("x", "t", "y").chunk(x=77, y=128, t=3)
    xr.testing.assert_allclose(run(flipped, permutations=99, separable=False), result)


def test_neighbourhoods_agree_with_all_the_sites():
    rng, g = np.random.default_rng(0), np.arange(46.0)
    values = smooth_fields(rng, g, g[:, None], 6, 4) + 0.2 * rng.standard_normal((4, 46, 46))
    # There and back: the stretches nearly cancel, which the test must know.
    vertices = [(20, 3), (20, 42), (22, 42), (22, 3)]
    result = run(as_cube(values).drop_vars("t"), vertices, permutations=2000)
    sites = np.stack(np.meshgrid(g, g), axis=-1).reshape(-1, 2)
    weights, m = equation_17(result, sites, vertices, known=False)
    exact = values.reshape(4, -1) @ weights
    assert np.linalg.norm(result["measure"][0] - exact) < 0.1 * np.linalg.norm(exact)
    normal = stats.chi2.sf(exact @ exact / (weights @ m @ weights / 4), 4)
    assert result["p_value"][0] == pytest.approx(normal, abs=0.1)
    assert 1 / result["phi"][0] == pytest.approx(6, rel=0.2)


def test_the_tasks_can_be_sent_to_other_processes():
    def processes(graph, keys, **_):
        return dask.get(pickle.loads(pickle.dumps(dict(graph.__dask_graph__()))), keys)

    ds = simulate(np.random.default_rng(0))
    with dask.config.set(scheduler=processes):
        result = run(ds, CURVES)
    xr.testing.assert_allclose(result, run(ds, CURVES))


@pytest.mark.filterwarnings("ignore::xwomble.ConvergenceWarning")
def test_bayes_finds_a_ramps_slope():
    lines = [shapely.LineString(NORTHWARD), shapely.LineString([(0.2, 0.5), (0.8, 0.5)])]
    result = run(ramp(50, 0.02), lines, method="bayes", components=1, draws=100)
    assert result["measure"].dims == ("draw", "curve", "t") and result.sizes["draw"] == 100
    error = result["measure"].mean("draw") - np.outer([1, 0], SLOPE)
    assert np.abs(error).max() < 0.05
    squared = np.trapezoid(result["measure"] ** 2, T)
    np.testing.assert_allclose(result["squared_norm"], squared)
    np.testing.assert_allclose(result["score"], squared.mean(0) / squared.std(0, ddof=1))
    assert result["score"][0] > 10 > 2 > result["score"][1]


@pytest.mark.filterwarnings("ignore::xwomble.ConvergenceWarning")
def test_bayes_on_a_cube_with_waves_and_a_known_mean():
    t, g = np.linspace(0, 1, 13), np.linspace(0, 1, 7)
    cosine, sine = np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)
    noise = 0.05 * np.random.default_rng(0).standard_normal((2, 7, 7))
    values = 5 + np.tensordot(np.stack([cosine, sine], 1), noise + np.array([[g], [-2 * g]]), 1)
    options = {"method": "bayes", "basis": "fourier", "mean": 5, "draws": 100}
    result = run(as_cube(values, g[1]).assign_coords(t=t), **options)
    np.testing.assert_allclose(result["measure"].mean("draw")[0], cosine - 2 * sine, atol=0.15)
    np.testing.assert_allclose(result["explained"], [0, 0.2, 0.8], atol=0.03)
    first, second = (result["measure"][:, 0, i] for i in (0, 3))  # one loading each
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.3


@pytest.mark.filterwarnings("ignore::xwomble.ConvergenceWarning")
@pytest.mark.parametrize("method", ["blup", "bayes"])
def test_a_rotated_raster_gives_the_slope_on_the_map(method):
    row, column = np.indices((7, 7)) + 0.5
    east = 0.1 * column + 0.08 * row - 0.15
    noise = 0.005 * np.random.default_rng(0).standard_normal((T.size, 7, 7))
    ds = xr.Dataset({"z": (("t", "y", "x"), SLOPE[:, None, None] * east + noise)}, {"t": T})
    ds = with_crs(ds, None, (-0.15, 0.1, 0.08, 0.55, 0.08, -0.1))
    result = run(ds, [[0.5, 0.3], [0.5, 0.6]], method=method, components=1, draws=40)
    np.testing.assert_allclose(result["measure"].data.reshape(-1, 5).mean(0), SLOPE, atol=0.05)


def test_a_mesh_may_lack_positions_only_where_it_lacks_values():
    points = ramp(81)
    x, y = (np.r_[np.nan, c[1:]].reshape(9, 9) for c in (points.x, points.y))
    mesh = xr.Dataset(
        {"z": (("j", "i", "t"), points["z"].data.reshape(9, 9, -1))},
        {"x": (("j", "i"), x), "y": (("j", "i"), y), "t": T},
    )
    with pytest.raises(ValueError, match="x or y is missing at 1 site"):
        run(mesh)
    found = run(mesh.where(mesh["x"].notnull() & mesh["y"].notnull()))
    np.testing.assert_allclose(found["measure"][0], SLOPE, atol=0.01)


def test_waves_are_orthonormal_on_an_uneven_axis_and_no_more_than_it_holds():
    basis = fourier(T, np.sqrt([0.05, 0.25, 0.25, 0.75, 0.7]), 9)
    np.testing.assert_allclose(basis @ basis.T, np.eye(4), atol=1e-12)  # the ends are one phase
