"""The local solver's mean is exact in gaps, across the seams of its windows, and at the poles."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xwomble as xw
from tests.benchmarks import local_draws
from tests.kriged import MODIS, QUANTITIES, Model, errors, gappy, grid, rms
from tests.samples import points
from xwomble.gp.solvers.local import averages
from xwomble.gp.solvers.local.mean import gap_filling, point_windows
from xwomble.gp.solvers.local.source import SHARED

FILES = Path(__file__).parent / "data"
RMS, WORST = 0.08, 0.5  # posterior sds by which the mean may miss
SD_ERROR = 0.1

NESTED = Model([1.0, 0.05], [0.002, 0.02], 0.003, angle=60, ratio=2)
REGIONAL = Model([1.0, 0.05], [4e-6, 4e-5], 0.003, globe=True)
GLOBAL = Model([1.0], [5e-7], 0.01, globe=True)


def assert_exact(gaps, ratios):
    print(f"mean {rms(gaps).max():.3f} sd rms, {np.abs(gaps).max():.3f} at worst;", end=" ")
    print(f"sd {ratios.min():.3f} to {ratios.max():.3f} of the exact one")
    assert rms(gaps).max() < RMS
    assert np.abs(gaps).max() < WORST
    assert np.abs(ratios - 1).max() < SD_ERROR


def assert_raster_is_exact(model, ds, rows, columns):
    target = ds.isel(y=rows, x=columns)
    x, y, z = (ds[name].to_numpy() for name in "xyz")
    assert_exact(*errors(model, model.fit(ds), target, x, y[:, None], z))


def assert_points_are_exact(model, x, y, target):
    z = model.simulate(x, y)
    post = model.fit(points(x, y, z, crs=4326 if model.globe else None))
    assert_exact(*errors(model, post, target, x, y, z))


@pytest.fixture
def solved(monkeypatch):
    """Makes the windows small, and lists those that are solved."""
    monkeypatch.setattr(gap_filling, "CORE", 48)
    monkeypatch.setattr(gap_filling, "OVERLAP", 32)
    monkeypatch.setattr(point_windows, "MOST_SITES", 1900)
    SHARED.clear()
    keys = []
    for windows in (gap_filling.GapFilling, point_windows.PointWindows):

        def listed(self, key, *cells, solve=windows.solve):
            keys.append(key)
            return solve(self, key, *cells)

        monkeypatch.setattr(windows, "solve", listed)
    yield keys
    SHARED.clear()


@pytest.mark.filterwarnings("ignore:the projection")
def test_the_cloud_of_a_whole_scene(data):
    """`benchmarks/modis_exact.py` made the truth."""
    row, column, *truth = np.loadtxt(FILES / "modis_exact.txt").T
    mean, sd = np.split(np.array(truth), 2)
    post = MODIS.fit(xw.read(data / "modis" / "lst.nc").rename(temperature="z"))
    found = post.womble.moments(quantities=QUANTITIES, mask=None).to_numpy()
    found_mean, found_sd = found[..., row.astype(int), column.astype(int)]
    assert_exact((found_mean - mean) / sd, found_sd / sd)


def is_ashore(column, row):
    """Data at both ends of 240 columns, and on an island, with 100 columns of none between."""
    coast = 6 * np.sin(row / 5)
    return (column < 45 + coast) | (column > 195 + coast) | (np.hypot(column - 155, row - 8) < 7)


@pytest.mark.parametrize(
    ("model", "corner", "cell"),
    [(NESTED, (0, 0), 10.0), (REGIONAL, (174, 50), 0.05)],
    ids=["planar", "across the antimeridian"],
)
def test_seams_in_a_gap_wider_than_the_overlap(solved, model, corner, cell):
    x, y = corner[0] + cell * np.arange(240), corner[1] + cell * np.arange(28)
    ds = gappy(model, x, y, lambda x, y: is_ashore((x - corner[0]) / cell, (y - corner[1]) / cell))
    assert_raster_is_exact(model, ds, slice(2, None, 8), slice(0, None, 2))
    assert len(set(solved)) >= 4


def test_seams_that_cross_in_a_gap(solved):
    def is_kept(x, y):
        return (np.hypot(x - 700, y - 600) > 550) & (np.rint(x / 10 + y / 5) % 4 == 0)

    ds = gappy(NESTED, 10.0 * np.arange(140), 10.0 * np.arange(130), is_kept)
    assert_raster_is_exact(NESTED, ds, slice(0, None, 7), slice(0, None, 7))
    assert len({key for key in solved if isinstance(key, tuple)}) == 9


def test_a_ring_round_the_globe_in_several_windows(solved):
    x, y = np.arange(0, 360, 1.5), np.arange(-10, 10, 1.5)
    ds = gappy(GLOBAL, x, y, lambda x, y: (abs(x - 180) < 140) & (abs(x - 150 + y) > 20))
    assert_raster_is_exact(GLOBAL, ds, slice(1, None, 5), slice(0, None, 2))
    assert len(set(solved)) >= 4


@pytest.mark.parametrize("land", [False, True])
def test_a_raster_from_pole_to_pole(land):
    def is_sea(x, y):
        return ~(land & (np.sin(np.radians(2 * x + y)) * np.cos(np.radians(3 * y)) > 0.3))

    ds = gappy(GLOBAL, np.arange(0, 360, 5.0), np.linspace(-90, 90, 33), is_sea)
    assert_raster_is_exact(GLOBAL, ds, slice(1, -1), slice(0, None, 7))


def test_a_hole_in_a_very_elongated_surface():
    model, axis = Model([1.0], [0.01], 0.01, angle=40, ratio=10), 10.0 * np.arange(48)
    ds = gappy(model, axis, axis, lambda x, y: np.hypot(x - 210, y - 250) > 140)
    assert_raster_is_exact(model, ds, slice(0, None, 2), slice(0, None, 2))


@pytest.mark.parametrize("case", ["raster with a hole", "hole, almost no noise"])
def test_a_draw_in_a_hole_is_the_exact_solvers_within_the_stated_error(case):
    gaps, ratios = local_draws.against_exact(*local_draws.CASES[case])
    assert rms(gaps) < 0.06
    assert np.abs(ratios - 1).max() < SD_ERROR


def survey(kind):
    rng = np.random.default_rng(0)
    if kind == "flight lines":
        x = np.tile(np.linspace(0, 1000, 200), 15)
        return x, np.repeat(np.linspace(0, 1000, 15), 200) + 5 * np.sin(x / 70)
    x, y = rng.uniform(0, 1000, (2, 5000))
    ashore = np.hypot(x - 480, y - 530) > 370
    return x[ashore], y[ashore]


@pytest.mark.parametrize("kind", ["flight lines", "round a lake"])
def test_points_in_several_windows(solved, kind):
    axis = np.linspace(-20, 1020, 21)
    assert_points_are_exact(NESTED, *survey(kind), grid(axis, axis))
    assert len(set(solved)) >= 3


def test_points_all_over_the_globe():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-180, 180, 2400), np.degrees(np.arcsin(rng.uniform(-1, 1, 2400)))
    target = grid(np.arange(-180, 180, 20.0), np.linspace(-89, 89, 15), globe=True)
    assert_points_are_exact(GLOBAL, x, y, target)


@pytest.mark.parametrize(
    ("side", "outlier", "tau2"),
    [(1000, 1e7, 0.01), (33, 5000, 1e-8)],
    ids=["a site far astray", "close and exact"],
)
def test_a_cluster_far_smaller_than_the_survey(side, outlier, tau2):
    x, y = np.c_[np.random.default_rng(0).uniform(0, side, (2, 1700)), [outlier, outlier]]
    model, axis = Model([1.0], [0.01], tau2), np.linspace(0, side, 12)
    z = model.simulate(x, y)
    gaps, _ = errors(model, model.fit(points(x, y, z)), grid(axis, axis), x, y, z)
    assert rms(gaps[:2]).max() < RMS


def test_the_sd_at_close_pairs_of_exact_points():
    rng, model = np.random.default_rng(0), Model([1.0], [0.3], 1e-6)
    axis = np.linspace(5, 95, 12)
    on_grid = np.reshape(np.meshgrid(axis, axis), (2, -1))
    x, y = np.c_[rng.uniform(0, 100, (2, 1900)), on_grid, on_grid + 0.02]
    assert_points_are_exact(model, x, y, grid(axis, axis))


@pytest.mark.parametrize("land", [False, True])
def test_the_sd_at_exact_cells_that_crowd_round_a_pole(land):
    model = Model([0.5, 0.06, 0.015], [2e-7, 1.8e-6, 8e-6], 1.5e-6, globe=True)

    def is_sea(x, y):
        return ~(land & (np.sin(np.radians(3 * x)) * 10 + 72 > y))

    ds = gappy(model, np.arange(0, 360, 2.0), np.arange(59, 90, 2.0), is_sea)
    assert_raster_is_exact(model, ds, slice(None), slice(0, None, 7))


@pytest.mark.parametrize("merged", [False, True])
def test_the_mean_of_many_noisy_repeats(merged, solved, monkeypatch):
    monkeypatch.setattr(point_windows, "MOST_SITES", 10**6)
    if not merged:
        monkeypatch.setattr(averages.Averages, "merged", lambda self: self)
    rng, model, repeats = np.random.default_rng(0), Model([1.0], [0.03], 1.0), 30
    sites, axis = rng.uniform(0, 100, (2, 1600)), np.linspace(0, 100, 15)
    z = model.simulate(*sites)[:, None] + rng.standard_normal((1600, repeats))
    x, y = sites.repeat(repeats, axis=1) + 1e-4 * rng.standard_normal((2, z.size))
    post = model.fit(points(x, y, z.ravel()))
    gaps, ratios = errors(model, post, grid(axis, axis), *sites, z.mean(axis=1), 1 / repeats - 1)
    assert_exact(gaps, ratios)
    assert rms(gaps).max() < 0.03  # a solve that stops early errs more with every repeat


def test_a_town_among_scattered_points_is_solved_from_fewer_sites(monkeypatch):
    rng, model, axis = np.random.default_rng(0), Model([1.0], [0.1], 0.1), np.linspace(47, 53, 15)
    x, y = np.c_[rng.normal(50, 0.4, (2, 3000)), rng.uniform(0, 100, (2, 300))]
    counts, start = [], point_windows.PointWindows.__init__

    def counted(self, given):
        counts.append(given.sites[0])
        start(self, given)

    monkeypatch.setattr(point_windows.PointWindows, "__init__", counted)
    assert_points_are_exact(model, x, y, grid(axis, axis))
    assert max(counts) < x.size / 2


def test_a_curvilinear_grid_in_several_windows(solved):
    j, i = np.indices((50, 70))
    lon, lat = 10 + 0.06 * i + 0.02 * j + 2e-4 * j**2, 55 + 0.04 * j - 0.01 * i
    z = np.where(np.hypot(i - 30, j - 22) > 15, REGIONAL.simulate(lon, lat), np.nan)
    ds = xr.Dataset({"z": (("j", "i"), z)}, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    target = grid(np.linspace(11, 14.5, 20), np.linspace(54.8, 56.5, 20), globe=True)
    assert_exact(*errors(REGIONAL, REGIONAL.fit(ds), target, lon, lat, z))
    assert len(set(solved)) >= 2


def test_counts_each_have_their_own_noise(solved):
    rng, model = np.random.default_rng(0), Model([1.0], [0.005], 0.01, level=0.0)
    (x, y), axis = survey("round a lake"), np.linspace(0, 1000, 20)
    size = 10 ** rng.uniform(-1, 2.5, x.size)
    ds = points(x, y, rng.poisson(size * np.exp(model.simulate(x, y))), size=size)
    post = model.fit(ds, family="poisson", exposure="size")
    z, variances = (post[f"pseudo_{name}"].to_numpy() for name in ("observed", "variance"))
    assert variances.max() > 1000 * variances.min()
    assert_exact(*errors(model, post, grid(axis, axis), x, y, z, variances))
    assert len(set(solved)) >= 2


def test_a_part_solves_only_its_own_windows_and_chunks_change_nothing(solved):
    x, y = 10.0 * np.arange(480), 10.0 * np.arange(24)
    ds = gappy(NESTED, x, y, lambda x, y: (x % 700 > 150 + y) | (x > 3600))
    options = {"quantities": QUANTITIES, "mask": None}
    parts = NESTED.fit(ds.chunk(x=37, y=10)).womble.moments(chunks={"x": 40, "y": 16}, **options)
    parts[..., 440:].compute()
    assert not solved
    parts[..., :40].compute()
    assert sorted(solved) == [(0, 0), (0, 1)]
    parts = parts.to_numpy()
    assert len(solved) == len(set(solved))
    SHARED.clear()
    whole = NESTED.fit(ds).womble.moments(**options).to_numpy()
    assert np.abs((parts - whole) / whole[1]).max() < 1e-3
