"""Longitude and latitude, projections, and grids that do not follow their axes."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import sympy as sp
import xarray as xr

import xwomble as xw
from tests.benchmarks.terrain import compared
from tests.samples import EAST, LINEAR, NORTH, UTM, points, raster, scatter

GEOD = pyproj.Geod(ellps="WGS84")
RADIUS = 6_371_000.0
SPHERE = f"+proj=longlat +R={RADIUS}"
SMOOTH = {"priors": {"sigma2": 1e9, "phi": 1e-7, "tau2": 1e-2}, "draws": 8, "seed": 0}
QUICK = {"priors": {"sigma2": 1.0, "phi": 2e-3, "tau2": 0.01}, "draws": 8, "seed": 0}
SOLVERS = pytest.mark.parametrize("solver", ["exact", "local"])


def lonlat(formula, lon, lat):
    lon, lat = np.asarray(lon, float), np.asarray(lat, float)
    values = formula(lon, lat[:, None]) + 0 * (lon + lat[:, None])
    return xr.DataArray(values, {"lon": lon, "lat": lat}, ("lat", "lon"), "z")


def means(post, quantities=("dx", "dy"), **options):
    return post.womble.moments(quantities=quantities, **options).sel(statistic="mean").compute()


def harmonic(lon, lat):
    """A spherical harmonic of degree 6, its derivatives along east and north, and its Laplacian."""
    e, n = sp.symbols("e n")
    f = sp.assoc_legendre(6, 1, sp.sin(n)).subs(sp.sqrt(1 - sp.sin(n) ** 2), sp.cos(n)) * sp.cos(
        e + 0.5
    ) + sp.cos(n) ** 6 * sp.sin(6 * e)
    east = sp.cancel(sp.expand(f.diff(e) / sp.cos(n)))
    each = sp.lambdify((e, n), [f, east / RADIUS, f.diff(n) / RADIUS, -42 * f / RADIUS**2])
    return np.array(each(*np.radians(np.broadcast_arrays(lon, lat))))


@pytest.mark.parametrize(
    ("lat", "priors"),
    [
        (np.arange(-89, 90, 2), None),
        (np.arange(90, -91, -2), {"sigma2": 100, "phi": 1e-7, "tau2": 1e-6}),
    ],
)
def test_a_spherical_harmonic_has_no_seam_and_no_pole(lat, priors):
    z = lonlat(lambda lon, lat: harmonic(lon, lat)[0], np.arange(0, 360, 2), lat).rio.write_crs(
        SPHERE
    )
    post = z.womble.fit(priors=priors, components=1, draws=200, seed=0)
    truth = harmonic(z["lon"].data, z["lat"].data[:, None])[1:]
    error = means(post, ["dx", "dy", "laplacian"]).to_numpy() - truth
    for part in (np.s_[...], np.s_[..., [0, -1, 89, 90]], np.s_[:, np.abs(lat) > 75]):
        gradient, laplacian = (
            np.linalg.norm(error[part][q]) / np.linalg.norm(truth[part][q]) for q in (np.s_[:2], 2)
        )
        print(f"error of the gradient {gradient:.1e}, of the Laplacian {laplacian:.1e}")
        assert gradient < 0.02 and laplacian < 0.08
    edge = post.isel(draw=[0]).womble.surfaces(z.isel(lat=[0, 40], lon=[0, 179]), quantities="dy")
    np.testing.assert_allclose(
        edge[0, 0], truth[1][[0, 40]][:, [0, 179]], atol=0.02 * truth[1].std()
    )


@SOLVERS
@pytest.mark.parametrize(("latitude", "per_metre"), [(0, 8.983e-6), (60, 1.792e-5)])
def test_longitude_rises_per_true_metre(solver, latitude, per_metre):
    z = lonlat(
        lambda lon, lat: 5580 * lon, np.linspace(10, 11, 21), latitude + np.linspace(-0.5, 0.5, 21)
    )
    result = means(z.womble.fit(solver=solver, **SMOOTH))
    np.testing.assert_allclose(result[:, 10, 10], [5580 * per_metre, 0], atol=1e-4)
    assert list(result["units"].data) == ["m-1", "m-1"]
    assert result.rio.crs.to_epsg() == 4326


def test_blocks_that_share_a_stencil_keep_their_own_width():
    z = lonlat(lambda lon, lat: 5580 * lon, np.arange(48) / 100, 60 + np.arange(160) / 100)
    post = z.womble.fit(**SMOOTH | {"priors": {"sigma2": 1e8, "phi": 3e-6, "tau2": 1e-2}})
    ones = np.ones(160)
    width = GEOD.inv(0 * ones, z["lat"], 0.01 * ones, z["lat"])[2]
    np.testing.assert_allclose(means(post)[0, :, 24], 55.8 / width, rtol=3e-4)
    places = np.column_stack([z["lon"].data[24] * ones, z["lat"]])[::9]
    draws = post.womble.at(places, quantities=LINEAR).to_numpy()
    grid = post.womble.surfaces(quantities=LINEAR, dtype="float64")[..., ::9, 24].to_numpy()
    assert np.abs((grid - draws) / draws.std(axis=0)).max() < 0.01


@SOLVERS
def test_the_antimeridian_is_no_edge(solver):
    z = lonlat(lambda lon, lat: 1000 * (lon % 360), [177, 178, 179, -180, -179, -178], range(-3, 4))
    table = z.to_dataframe().reset_index()
    for data in (z, xw.from_dataframe(table)):
        post = data.womble.fit(solver=solver, **SMOOTH)
        dx = post.womble.at([[179.5, 0], [-179.5, 0], [180.5, 0]], quantities="dx")[:, 0]
        np.testing.assert_allclose(dx.mean("draw"), 8.983e-3, rtol=0.02)
        np.testing.assert_allclose(dx[:, 1], dx[:, 2], rtol=1e-6)
        assert np.nanmax(np.abs(means(post)[0] / 8.983e-3 - 1)) < 0.05
        line = post.womble.along([[179, -1], [-179, 1]])
        np.testing.assert_allclose(line["length"], GEOD.inv(179, -1, -179, 1)[2], rtol=1e-4)
        np.testing.assert_allclose(
            line["total"][:, 0].mean(), 1000 * 2 * 110574 / 111319, rtol=0.02
        )
    np.testing.assert_array_equal(means(z.womble.fit(**SMOOTH))["lon"], z["lon"])


def test_the_flux_out_of_a_polar_cap():
    z = lonlat(
        lambda lon, lat: np.sin(np.radians(lat)), np.arange(0, 360, 15), np.arange(30, 91, 6)
    )
    post = z.rio.write_crs(SPHERE).womble.fit(
        priors={"sigma2": 1, "phi": 1e-7, "tau2": 1e-8}, draws=8, seed=0
    )
    ring = [(lon, 60) for lon in (0, 90, 180, -90)]
    curves = [
        shapely.Polygon(ring),
        shapely.Polygon(ring[::-1]),
        shapely.LineString([(-180, 60), (180, 60)]),
    ]
    result = post.womble.along(curves)
    np.testing.assert_allclose(result["length"], np.pi * RADIUS, rtol=1e-4)
    np.testing.assert_allclose(result["total"][:, 0].mean("draw"), -np.pi / 2, rtol=0.01)


def test_lonlat_and_utm_agree_and_grids_may_be_in_either():
    x, y, z = scatter(80)
    x, y = 700_000 + 1000 * x, 6_600_000 + 1000 * y  # where grid north is 3 degrees off true
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(x, y)
    projected = points(x, y, z, crs=UTM).womble.fit(**QUICK)
    geodesic = xw.from_dataframe(pd.DataFrame({"lon": lon, "lat": lat, "z": z})).womble.fit(**QUICK)
    asked = points(x, y, z, crs=UTM).womble.fit(metric="geodesic", **QUICK)
    grid = xw.grid((700_100, 6_600_100, 700_900, 6_600_900), 100, crs=UTM)
    one, two, three = (
        means(p, ["dx", "dy", "laplacian"], grid=grid) for p in (projected, geodesic, asked)
    )
    assert two.rio.crs.to_epsg() == UTM
    np.testing.assert_allclose(np.hypot(*two[:2]), np.hypot(*one[:2]), rtol=0.01)
    np.testing.assert_allclose(two, three, rtol=1e-4, atol=1e-9)
    turn = np.angle((two[1] + 1j * two[0]) / (one[1] + 1j * one[0]), deg=True)
    np.testing.assert_allclose(
        turn, pyproj.Proj(UTM).get_factors(lon[0], lat[0]).meridian_convergence, atol=0.05
    )


def test_a_lazy_raster_onto_a_grid_in_another_crs():
    post = (
        raster(lambda x, y: 0.1 * x + 0.2 * y, (60, 60))
        .chunk(20)
        .womble.fit(priors={"sigma2": 1e4, "phi": 2e-4, "tau2": 1e-4}, draws=4, seed=0)
    )
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(
        EAST + 300, NORTH + 300
    )
    grid = xw.grid((lon - 0.002, lat - 0.002, lon + 0.002, lat + 0.002), 0.0005, crs=4326)
    np.testing.assert_allclose(
        post.womble.surfaces(grid, quantities="dy", chunks={"x": 3}), 0.2, rtol=0.01
    )


def test_feet_become_metres():
    grid = xw.grid((990_000, 200_000, 990_200, 200_200), 10, crs=2263)
    z = 0.3048006 * (grid["x"] - 990_000) + 0 * grid["y"]
    post = z.womble.fit(priors={"sigma2": 1e4, "phi": 1e-3, "tau2": 1e-6}, draws=4, seed=0)
    np.testing.assert_allclose(means(post)[0], 1, rtol=1e-3)


def test_web_mercator_warns_and_the_mend_works():
    grid = xw.grid((0, 8_399_000, 2000, 8_401_000), 100, crs=3857)
    z = 0.1 * grid["x"] + 0 * grid["y"]
    options = {"priors": {"sigma2": 1e5, "phi": 1e-4, "tau2": 1e-6}, "draws": 4, "seed": 0}
    with pytest.warns(UserWarning, match='metric="geodesic"'):
        z.womble.fit(**options)
    for solver in ("exact", "local"):
        post = z.womble.fit(metric="geodesic", solver=solver, **options)
        np.testing.assert_allclose(means(post)[0], 0.1995, rtol=2e-3)


def test_a_rotated_raster_keeps_its_transform(tmp_path):
    transform = (
        rasterio.Affine.translation(EAST, NORTH)
        @ rasterio.Affine.rotation(30)
        @ rasterio.Affine.scale(10, -8)
    )
    x, y = transform @ np.meshgrid(np.arange(20) + 0.5, np.arange(15) + 0.5)
    profile = {"width": 20, "height": 15, "count": 1, "dtype": "float64", "crs": UTM}
    with rasterio.open(tmp_path / "in.tif", "w", transform=transform, **profile) as file:
        file.write(0.1 * (x - EAST) + 0.2 * (y - NORTH), 1)
    ds = xw.read(tmp_path / "in.tif").isel(x=slice(2, None))
    post = ds.womble.fit(priors={"sigma2": 1e4, "phi": 2e-4, "tau2": 1e-6}, draws=4, seed=0)
    with rasterio.open(means(post).womble.to_geotiff(tmp_path / "out.tif")) as file:
        assert file.transform.almost_equals(transform @ rasterio.Affine.translation(2, 0))
        np.testing.assert_allclose(
            file.read(), np.broadcast_to([[[0.1]], [[0.2]]], (2, 15, 18)), rtol=0.01
        )
    (line,) = post.womble.contours(0.0).geometry
    assert line.coords[-1][0] < line.coords[0][0]  # higher ground, to the north-east, on the right


@pytest.mark.parametrize("kind", ["rotated pole", "curvilinear"])
def test_rotated_poles_and_curvilinear_grids_give_true_north(kind, tmp_path):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 37.5,
        "grid_north_pole_longitude": 177.5,
        "earth_radius": RADIUS,
    }
    rlon, rlat = np.arange(372, 384.0), np.arange(-4, 6.0)
    crs = pyproj.CRS.from_cf(pole)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(
        *np.meshgrid(rlon, rlat)
    )
    coords = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    if kind == "rotated pole":
        coords |= {
            "rlon": ("i", rlon, {"standard_name": "grid_longitude"}),
            "rlat": ("j", rlat, {"standard_name": "grid_latitude"}),
            "pole": ((), 0, pole),
        }
    result = means(xr.DataArray(1000 * lat, coords, ("j", "i")).womble.fit(**SMOOTH))
    assert result.dims == ("quantity", "j", "i")
    np.testing.assert_allclose(result[0, 2:-2, 2:-2], 0, atol=5e-5)
    np.testing.assert_allclose(result[1, 2:-2, 2:-2], 8.99e-3, rtol=0.005)
    back = xw.read(result.womble.to_netcdf(tmp_path / "a.nc"))
    np.testing.assert_array_equal(
        back["lon" if kind == "curvilinear" else "rlon"], lon if kind == "curvilinear" else rlon
    )
    result.womble.plot(tmp_path / "a.png")
    if kind == "curvilinear":
        with pytest.raises(ValueError, match="NetCDF"):
            result.womble.to_geotiff(tmp_path / "a.tif")


def test_a_raster_without_coordinates_is_in_cells():
    z = xr.DataArray(np.add.outer(2.0 * np.arange(12), np.arange(10)), attrs={"units": "K"})
    with pytest.warns(UserWarning, match="distances are in cells"):
        post = z.womble.fit(priors={"sigma2": 1e4, "phi": 0.002, "tau2": 1e-6}, draws=4)
    result = means(post)
    np.testing.assert_allclose(result[:, 5, 5], [1, 2], rtol=0.01)
    assert result["units"][0] == "K cell-1"


def test_a_polygon_masks_a_grid_from_0_to_360():
    post = lonlat(lambda lon, lat: lat, np.arange(350, 360), range(8)).womble.fit(**SMOOTH)
    kept = means(post, mask=shapely.box(-5.5, -1, 20, 9))[0].notnull()
    assert (kept == (kept["lon"] > 354.5)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lonlat(np.add, range(5), range(100, 105)).womble.fit(), "no latitude"),
        (lambda: points(*scatter()).womble.fit(metric="geodesic"), "needs lon/lat or a CRS"),
        (
            lambda: lonlat(np.add, range(0, 90, 9), range(0, 80, 9)).womble.fit(anisotropy=True),
            "span over",
        ),
        (
            lambda: (
                lonlat(np.add, range(5), range(5)).womble.fit(**SMOOTH).womble.at([[EAST, NORTH]])
            ),
            "lon/lat",
        ),
    ],
)
def test_coordinates_that_cannot_be_right(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_gdal_reads_a_lonlat_netcdf(tmp_path):
    post = lonlat(np.add, range(10, 20), range(40, 48)).womble.fit(**SMOOTH)
    path = post.womble.moments(quantities=["dx", "dy"]).womble.to_netcdf(tmp_path / "a.nc")
    with rasterio.open(f"netcdf:{path}:dx") as file:
        assert file.crs.to_epsg() == 4326
        assert tuple(file.bounds) == (9.5, 39.5, 19.5, 47.5)
        np.testing.assert_allclose(file.read(1), means(post)[0, ::-1])
        assert set(file.units) == {"m-1"}


def test_a_line_over_the_pole_of_a_polar_projection():
    grid = xw.grid((-4e5, -4e5, 4e5, 4e5), 1e5, crs=3413)
    post = (grid["x"] + 0 * grid["y"]).womble.fit(
        metric="geodesic", priors={"sigma2": 1e12, "phi": 2e-7, "tau2": 1}, draws=4, seed=0
    )
    lines = [[(x, -20e3), (x, 22e3)] for x in (0, 5e3)]
    # The map's scale at the pole is 0.97.
    np.testing.assert_allclose(post.womble.along(lines)["average"][:, 0], 0.97, rtol=0.01)


def test_the_seam_neither_lengthens_a_line_nor_bounds_a_polygon():
    post = lonlat(lambda lon, lat: lat, range(0, 360, 30), range(0, 91, 15)).womble.fit(**SMOOTH)
    halves = shapely.MultiPolygon([shapely.box(170, 10, 180, 20), shapely.box(-180, 10, -170, 20)])
    pairs = [
        (shapely.LineString([(179.999, 17), (-179.999, 17)]), [(179.999, 17), (180.001, 17)]),
        (shapely.box(-180, 60, 180, 90), [(0, 60), (120, 60), (240, 60), (360, 60)]),
        (halves, shapely.box(170, 10, 190, 20)),
    ]
    for cut, whole in pairs:
        one, other = post.womble.along(cut), post.womble.along(whole)
        np.testing.assert_allclose(one["length"], other["length"], rtol=1e-5)
        np.testing.assert_allclose(one["total"][:, 0], other["total"][:, 0], rtol=0.01)


def test_planar_degrees_wrap_grids_and_curves_as_they_do_points():
    z = lonlat(lambda lon, lat: lon, range(250, 258), range(8))
    post = z.womble.fit(
        metric="planar", **SMOOTH | {"priors": {"sigma2": 1e3, "phi": 0.02, "tau2": 1e-6}}
    )
    grid = xw.grid((-107, 3, -106, 4), 0.5, crs=4326)
    np.testing.assert_allclose(post.womble.surfaces(grid, quantities="dx"), 1, rtol=0.02)
    line = post.womble.along([(-106.5, 2), (-106.5, 5)])
    np.testing.assert_allclose(line["average"][:, 0], 1, rtol=0.02)


def test_axes_that_are_not_eastings_and_northings():
    x, y, z = scatter(20)
    with pytest.raises(ValueError, match="mirrors"):
        points(1_100_000 + x, 700_000 + y, z, crs=5513).womble.fit(**QUICK)
    with pytest.warns(UserWarning, match="west and south"):
        points(50_000 + x, 2_900_000 + y, z, crs=2053).womble.fit(**QUICK)


def test_values_unpacked_by_hand_are_not_unpacked_again():
    z = raster(lambda x, y: 15_000 + x + 1, (6, 6))["z"].assign_attrs(scale_factor=0.02)
    np.testing.assert_allclose(z.womble.fit(**QUICK)["observed"], 0.02 * z)
    with pytest.raises(ValueError, match="unpacked already"):
        (0.02 * z).assign_attrs(z.attrs).womble.fit(**QUICK)


def test_a_very_long_straight_line_is_warned_of():
    z = raster(lambda x, y: np.sin(x), (2, 2100))
    post = z.womble.fit(priors={"sigma2": 1, "phi": 0.1, "tau2": 0.1}, draws=4, seed=0)
    with pytest.warns(UserWarning, match="one bearing"):
        post.womble.along([(EAST + 10, NORTH + 10), (EAST + 20_900, NORTH + 10)])


def test_an_evenly_sheared_mesh_in_lonlat():
    j, i = np.indices((8, 9)) / 10
    coords = {"lon": (("j", "i"), 10 + i + j / 2), "lat": (("j", "i"), j - i / 3)}
    z = xr.DataArray(1000 * coords["lat"][1], coords, ("j", "i"))
    np.testing.assert_allclose(means(z.womble.fit(**SMOOTH))[1], 9.04e-3, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("srtm.tif", {"sigma2": 2e4, "phi": 2e-3, "tau2": 10}),
        ("olinda_dem_utm25s.tif", {"sigma2": 150, "phi": 6e-3, "tau2": 0.2}),
    ],
)
def test_real_terrain_agrees_with_finite_differences(data, name, priors):
    slope, aspect = compared(data / "wild" / name, priors=priors, draws=4)
    assert abs(slope - 1) < 0.1 and aspect < 5


@pytest.mark.parametrize(
    ("x", "y", "marks"),
    [
        ("Longitude", "Latitude", None),
        ("easting", "northing", None),
        ("X", "Y", None),
        ("a", "b", ({"axis": "X"}, {"axis": "Y"})),
        ("a", "b", ({"standard_name": "longitude"}, {"standard_name": "latitude"})),
        ("a", "b", ({"units": "degrees_east"}, {"units": "degrees_north"})),
    ],
)
def test_spatial_dimensions_are_found(x, y, marks):
    steps, marks = np.arange(5.0), marks or ({}, {})
    coords = {x: (x, steps, marks[0]), y: (y, steps, marks[1])}
    z = xr.DataArray(np.add.outer(steps, 0 * steps), coords, (x, y))
    priors = {"sigma2": 1e3, "phi": 0.02, "tau2": 1e-6}
    result = means(z.womble.fit(metric="planar", priors=priors, draws=4))
    assert result.dims == ("quantity", y, x)
    np.testing.assert_allclose(result[:, 2, 2], [1, 0], atol=0.01)
