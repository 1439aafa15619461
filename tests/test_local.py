"""The local solver: against the dense posterior, out of core, and on awkward rasters."""

import dask
import dask.array as da
import numpy as np
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from scipy import linalg

import xwomble as xw
from tests import oracle
from tests.samples import EAST, LINEAR, NORTH, UTM, nothing_computed, points, raster, simulated

SIDE = 48
FIXED = {"sigma2": 1.0, "phi": 0.01, "tau2": 1e-2}
LOCAL = {"solver": "local", "priors": FIXED, "draws": 8, "seed": 0}
INSIDE = {"x": slice(4, -4), "y": slice(4, -4)}


def scene(kind, phi, tau2):
    rng = np.random.default_rng(0)
    ds = simulated((SIDE, SIDE), [1.0], [phi], tau2)
    if kind == "hole":
        return ds.where(np.hypot(ds["y"] - NORTH - 250, ds["x"] - EAST - 210) > 140)
    if kind == "complete":
        return ds
    x, y = rng.uniform(0, 10 * SIDE, (2, 10))[:, rng.integers(10, size=1800)]
    x, y = [x, y] + rng.normal(size=(2, 1800)) * rng.choice([4, 25], 1800)
    root = np.linalg.cholesky(oracle.gram("matern52", 1.0, phi, tau2, np.stack([x, y])))
    return points(EAST + x, NORTH + y, root @ rng.normal(size=1800), crs=UTM)


@pytest.mark.parametrize(
    ("kind", "phi", "tau2", "limit"),
    [
        ("complete", 0.01, 1e-6, 0.15),
        ("complete", 0.004, 9.0, 0.15),
        ("hole", 0.005, 1e-3, 0.25),
        ("clusters", 0.01, 1e-3, 0.25),
    ],
)
def test_against_the_dense_posterior(kind, phi, tau2, limit):
    ds = scene(kind, phi, tau2)
    priors = {"sigma2": 1.0, "phi": phi, "tau2": tau2}
    post = ds.womble.fit(solver="local", priors=priors, draws=200, seed=0)
    grid = raster(lambda x, y: x, (SIDE, SIDE)).isel(x=slice(0, None, 3), y=slice(0, None, 3))
    # The truth's targets are a hair off the sites, where its formulas divide by zero.
    targets = np.reshape(np.meshgrid(grid["x"], grid["y"]), (2, -1)) + 1e-4
    z, x, y = (c.to_numpy().ravel() for c in xr.broadcast(ds["z"], ds["x"], ds["y"]))
    sites = np.stack([x, y])[:, ~np.isnan(z)]
    mean, covariance = oracle.posterior("matern52", 1.0, phi, tau2, sites, z[~np.isnan(z)], targets)
    mean, sd = mean.T, np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T

    moments = post.womble.moments(grid, quantities=LINEAR).to_numpy().reshape(2, 6, -1)
    draws = post.womble.surfaces(grid, quantities=LINEAR).to_numpy().reshape(200, 6, -1)
    gaps = np.sqrt(np.mean(((moments[0] - mean) / sd) ** 2, axis=1))
    spread = np.sqrt(np.mean((draws.std(axis=0, ddof=1) / sd) ** 2, axis=1))
    print(f"gap of the mean {gaps.max():.3f} sd; error of the sd {np.abs(spread - 1).max():.1%}")
    assert gaps.max() < limit
    np.testing.assert_allclose(moments[1], sd, rtol=0.06)
    np.testing.assert_allclose(spread, 1, atol=0.06)
    assert np.sqrt(np.mean(((draws.mean(axis=0) - moments[0]) / sd) ** 2)) < 0.1


def test_covariates_trend_components_and_anisotropy_match_the_exact_solver():
    ds = simulated((40, 44), [1.0, 0.1], [0.004, 0.03], 0.01, angle=30, ratio=2.5)
    ds["w"] = ("y", "x"), np.random.default_rng(1).normal(size=(40, 44))
    ds["z"] = (ds["z"] + 3 * ds["w"] + 0.01 * (ds["x"] - EAST)).where(ds["w"] < 3)
    priors = {"sigma2": [1.0, 0.1], "phi": [0.004, 0.03], "tau2": 0.01}
    options = {"covariates": ["w"], "trend": "linear", "anisotropy": (30, 2.5), "seed": 0}
    fits = [ds.womble.fit("z", solver=s, priors=priors, **options) for s in ("exact", "local")]
    assert abs(fits[1]["beta"].sel(term="w").mean() - 3) < 0.02
    exact, local = (
        post.womble.moments(mask=None, quantities=["value", "laplacian"]) for post in fits
    )
    assert float(np.sqrt((((local[0] - exact[0]) / exact[1]) ** 2).mean())) < 0.1
    np.testing.assert_allclose(local[1], exact[1], rtol=0.03)


def test_blocks_leave_no_pattern():
    post = simulated((96, 96), [1.0], [0.01], 0.3).womble.fit(
        **LOCAL | {"priors": FIXED | {"tau2": 0.3}}
    )
    mean, sd = post.womble.moments(quantities="laplacian").to_numpy()[:, 0]
    steps = np.sqrt(np.mean(np.diff(mean, axis=1) ** 2, axis=0))
    assert steps[15::16].mean() < 1.15 * steps.mean()
    assert np.ptp(sd[16:-16, 16:-16]) < 0.003 * sd.mean()


def test_a_sliver_of_data_beside_a_hole_is_not_lost_among_those_across_it():
    i, j = np.mgrid[:112, :112]
    ds = raster(lambda x, y: np.sin(x / 50), i.shape).where(
        xr.DataArray(np.hypot(i - 50, j - 60) > 22, dims=("y", "x"))
    )
    priors = {"sigma2": 1.0, "phi": 0.02, "tau2": 2e-4}
    near = {"y": slice(24, 44), "x": slice(68, 88)}
    local = ds.womble.fit(**LOCAL | {"priors": priors})
    exact = ds.isel(y=slice(14, 54), x=slice(58, 98)).womble.fit(priors=priors, seed=0)
    ours, truth = (
        post.womble.moments(ds.isel(near), quantities="laplacian", mask=None)[1].to_numpy()
        for post in (local, exact)
    )
    np.testing.assert_allclose(ours, truth, rtol=0.02)


@pytest.fixture(scope="module")
def cloudy():
    ds = simulated((97, 150), [1.0], [0.01], 0.01)
    ds = ds.where(np.hypot(ds["y"] - NORTH - 800, ds["x"] - EAST - 1300) > 160)
    post = ds.womble.fit(**LOCAL)
    return ds, post, post.womble.surfaces(quantities=LINEAR, mask=None).compute()


@pytest.mark.parametrize("chunk", [100, 37, 16, 96])
def test_chunks_change_nothing(cloudy, chunk):
    ds, post, whole = cloudy
    lazy = ds.chunk(chunk).womble.fit(**LOCAL)
    assert lazy["observed"].chunks
    with nothing_computed():
        rates = lazy.isel(draw=[5, 2]).womble.surfaces(
            quantities=LINEAR, mask=None, chunks={"x": 70, "y": chunk}
        )
    sd = post.womble.moments(quantities=LINEAR, mask=None)[1].to_numpy()
    assert np.abs((rates.to_numpy() - whole[[5, 2]].to_numpy()) / sd).max() < 0.01


def test_the_order_of_rows_and_columns_changes_nothing(cloudy):
    ds, _, whole = cloudy
    flipped = ds.isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose("x", "y")
    rates = flipped.womble.fit(**LOCAL).womble.surfaces(quantities=LINEAR, mask=None)
    assert float((abs(rates - whole) / whole.std("draw")).max()) < 0.01


def test_grids_points_and_curves_see_one_function(cloudy):
    _, post, whole = cloudy
    some = whole.isel(x=slice(3, None, 13), y=slice(1, None, 12)).stack(point=("y", "x"))
    at = post.womble.at(np.column_stack([some["x"], some["y"]]), quantities=LINEAR)
    assert np.abs((at.to_numpy() - some.to_numpy()) / some.std("draw").to_numpy()).max() < 0.01
    x = np.linspace(EAST + 100, EAST + 1400, 2601)
    line = np.column_stack([x, 0 * x + NORTH + 702])
    south = -post.womble.at(line, quantities="dy")[:, 0].to_numpy()
    total = post.womble.along(line[[0, -1]])["total"].sel(measure="gradient")[:, 0]
    np.testing.assert_allclose(total, np.trapezoid(south, x), atol=0.03 * float(total.std()))
    level = post.womble.contours(0.0).geometry[0]
    values = post.womble.at(shapely.get_coordinates(level)[::5], quantities="value")
    assert abs(float(values.mean())) < 0.05


def test_a_window_reads_only_its_neighbourhood():
    ds, read = simulated((384, 384), [1.0], [0.02], 0.01).chunk(64), []

    def counted(block, block_id=None):
        read.append(block_id)
        return block

    ds["z"].data = ds["z"].data.map_blocks(counted, meta=np.empty((0, 0)))
    post = ds.womble.fit(priors=FIXED | {"phi": 0.02}, draws=4, seed=0)
    assert post.attrs["solver"] == "local"
    read.clear()
    post.womble.surfaces(chunks={"x": 32, "y": 32})[..., :20, :20].compute()
    assert read == [(0, 0)]
    read.clear()
    post.womble.at([[EAST + 3800, NORTH + 40]])
    assert read == [(5, 5)]
    across = [[EAST + 2000, NORTH + 3700], [EAST + 3000, NORTH + 3700]]  # over two groups
    parts = post.womble.along(across, max_segment=300)
    np.testing.assert_allclose(parts["total"], post.womble.along(across)["total"], atol=0.02)
    assert {row for row, _ in read[1:]} == {0}


def test_the_far_side_of_a_wide_gap_is_seen():
    ds = simulated((32, 240), [1.0], [0.0005], 0.01)
    ds = ds.where(abs(ds["x"] - EAST - 1200) > 1000)
    options = {"priors": FIXED | {"phi": 0.0005}, "draws": 200, "seed": 0}
    middle = ds.isel(x=slice(30, 210, 6), y=[8, 20])
    exact = (
        ds.womble.fit(solver="exact", **options)
        .womble.moments(middle, quantities=LINEAR[:3])
        .compute()
    )
    post = ds.womble.fit(solver="local", **options)
    local = post.womble.moments(middle, quantities=LINEAR[:3])
    assert float(np.sqrt((((local[0] - exact[0]) / exact[1]) ** 2).mean())) < 0.25
    draws = post.womble.surfaces(middle, quantities=LINEAR[:3]).compute()
    np.testing.assert_allclose((draws.std("draw") / exact[1]).mean(["x", "y"]), 1, atol=0.1)
    with pytest.raises(ValueError, match="cut away"):
        post.isel(x=slice(100)).womble.moments()


def test_a_saved_posterior_stays_lazy_and_gives_the_same_draws(cloudy, tmp_path, monkeypatch):
    _, post, whole = cloudy
    monkeypatch.setattr("xwomble.io.saved._LARGE", 1000)
    for path in (
        post.womble.to_netcdf(tmp_path / "a.nc"),
        post.womble.to_zarr(tmp_path / "a.zarr"),
    ):
        back = xw.read(path)
        assert back["observed"].chunks
        rates = back.womble.surfaces(quantities=LINEAR, mask=None)
        assert float((abs(rates - whole) / whole.std("draw")).max()) < 0.01


def plane(x, y):
    return 0.1 * x + 0.2 * y


PLANE = {"sigma2": 1e4, "phi": 2e-4, "tau2": 1e-4}


def gradient(ds, **options):
    post = ds.womble.fit(**{"solver": "local", "priors": PLANE, "draws": 4, "seed": 0} | options)
    return post.womble.moments(quantities=["dx", "dy"]).compute()


def test_a_plane_under_default_settings():
    mean, sd = gradient(raster(plane, (64, 64)), priors=None, draws=400, solver="auto")
    np.testing.assert_allclose(mean[0], 0.1, rtol=0.01)
    np.testing.assert_allclose(mean[1], 0.2, rtol=0.01)
    centre = sd[:, 32, 32]
    for edge in (sd[:, 0, 32], sd[:, -1, 32], sd[:, 32, 0], sd[:, 32, -1]):
        assert (edge > centre).all()


def test_uneven_coordinates_are_used_as_they_are():
    steps = np.random.default_rng(0).uniform(4, 16, (2, 50)).cumsum(axis=1)
    x, y = xr.DataArray(steps[0], dims="x"), xr.DataArray(steps[1], dims="y")
    mean = gradient(plane(x, y).assign_coords(x=x, y=y).to_dataset(name="z"))[0].isel(INSIDE)
    np.testing.assert_allclose(mean[0], 0.1, rtol=0.01)
    np.testing.assert_allclose(mean[1], 0.2, rtol=0.01)


def test_float32_longitudes_leave_no_stripes():
    lon, lat = np.linspace(170, 180, 1001), np.linspace(0, 0.19, 20)
    coords = {"lon": lon.astype("f4"), "lat": lat.astype("f4")}
    z = xr.DataArray(1e4 * (lon - 175) + 0 * lat[:, None], coords, ("lat", "lon"))
    post = z.womble.fit(priors={"sigma2": 1e9, "phi": 1e-6, "tau2": 1e-4}, draws=4, seed=0)
    dxx = post.womble.moments(quantities="dxx")[0, 0, 5:-5, 20:-20]
    # Rounding of 8e-6 degrees, taken as real, would bend it by 1e-7 per metre.
    assert float(abs(dxx).max()) < 1e-9


@pytest.mark.parametrize(
    ("dtype", "mark"), [("f4", -9999), ("i2", -32768), ("u2", 65535), ("u1", 255)]
)
def test_marked_holes_and_unsigned_types(dtype, mark):
    ds = raster(lambda x, y: np.rint(200 - plane(x - 5, y - 5)), (48, 48))
    hole = np.hypot(ds["y"] - NORTH - 200, ds["x"] - EAST - 250) < 90
    marked = ds["z"].where(~hole, mark).astype(dtype).assign_attrs(_FillValue=mark)
    mean = gradient(marked.chunk(16).to_dataset())[0]
    np.testing.assert_allclose(mean, gradient(ds.where(~hole))[0], rtol=1e-5)
    assert (mean[0].isnull() == hole).all()
    assert float(abs(mean[0] + 0.1).max()) < 0.001  # up to the shore


@pytest.mark.parametrize("shape", [(2, 5), (1, 40), (17, 33)])
def test_small_rasters(shape):
    ds = simulated(shape, [1.0], [0.01], 0.01)
    exact, local = (
        gradient(ds.chunk(16), solver=s, priors=FIXED, draws=400) for s in ("exact", "local")
    )
    assert float(abs((local[0] - exact[0]) / exact[1]).max()) < 0.15


def test_a_crowd_at_one_site():
    rng = np.random.default_rng(0)
    x, y = np.hstack([rng.uniform(0, 500, (2, 300)), np.full((2, 3000), 250.0)])
    post = points(x, y, np.sin(x / 80) + 0.1 * rng.normal(size=x.size)).womble.fit(
        **LOCAL | {"draws": 200}
    )
    value = post.womble.at([[250, 250]], quantities="value")
    assert abs(value.mean() - np.sin(250 / 80)) < 0.01
    np.testing.assert_allclose(value.std(), 0.1 / np.sqrt(3000), rtol=0.15)


def test_a_billion_cells_make_a_lazy_result_at_once(cloudy):
    post = simulated((48, 48), [1.0], [0.01], 0.01).womble.fit(**LOCAL)
    grid = xw.grid((EAST, NORTH, EAST + 320_000, NORTH + 320_000), 10, crs=UTM)
    huge = post.drop_vars(["observed", "x", "y"]).assign_coords(x=grid["x"], y=grid["y"])
    huge["observed"] = ("y", "x"), da.zeros((32_000, 32_000), chunks=2000)
    corner = huge.womble.moments(quantities="dx")[0, 0, -8:, -8:]
    with dask.config.set(scheduler="sync"):
        assert float(abs(corner).max()) < 1e-3


def test_vecchia_is_near_the_dense_likelihood():
    from xwomble.gp.likelihood.vecchia import Vecchia
    from xwomble.gp.process.kernels import Family, Kernel

    rng = np.random.default_rng(0)
    for n, tolerance in ((70, 1e-6), (900, 3.0)):
        sites = rng.uniform(0, 500, (2, n))
        root = np.linalg.cholesky(oracle.gram("matern52", 1.0, 0.02, 0.01, sites))
        values = root @ rng.normal(size=n)
        log_sd, (rows,) = Vecchia(sites)(Kernel(Family(2.5), (1.0,), (0.02,)), 0.01)(values[None])
        exact = (
            np.log(root.diagonal()).sum()
            + np.sum(linalg.solve_triangular(root, values, lower=True) ** 2) / 2
        )
        assert abs(log_sd.sum() + rows @ rows / 2 - exact) < tolerance
