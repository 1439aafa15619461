"""Where the cells are, however a file or an array says it."""

import contextlib

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from rasterio.control import GroundControlPoint

import xwomble as xw
from tests.planes import (
    BOUNDS,
    TRANSFORM,
    assert_is_plane,
    curvilinear,
    fitted,
    gradient,
    heights,
    lonlat,
    plane,
    write_netcdf,
    write_tiff,
)
from tests.samples import EAST, NORTH, UTM
from xwomble.geo.layout import layout_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

US_FOOT = 1200 / 3937
MIDDLE = [(EAST + 70, NORTH + 70)]


def in_unit(ds, unit, metres, dtype=float):
    return ds.assign_coords(
        {c: (ds[c].dims, (ds[c].data / metres).astype(dtype), {"units": unit}) for c in "xy"}
    )


def bounds_of(post, folder):
    with rasterio.open(gradient(post).womble.to_geotiff(folder / "out.tif")) as file:
        return file.bounds


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        ("km", 1000),
        ("Kilometers", 1000),
        ("100 km", 1e5),
        ("1e3 m", 1000),
        ("cm", 0.01),
        ("hm", 100),
        ("Mm", 1e6),
        ("ft", 0.3048),
        ("US_survey_foot", US_FOOT),
        ("nautical_mile", 1852),
        ("mile", 1609.344),
    ],
)
def test_axes_in_any_length_are_converted(unit, metres, tmp_path):
    post = assert_is_plane(in_unit(plane(), unit, metres))
    np.testing.assert_allclose(bounds_of(post, tmp_path), BOUNDS, atol=1e-4)


def test_km_on_meshes_points_targets_masks_and_sampled_rasters():
    km = in_unit(plane(), "km", 1000)
    x, y = np.meshgrid(km["x"], km["y"])
    mesh = xr.Dataset(
        {"z": (("j", "i"), heights(), {"units": "K"})},
        {"x": (("j", "i"), x, km["x"].attrs), "y": (("j", "i"), y, km["y"].attrs)},
    ).rio.write_crs(UTM)
    for data in (mesh, mesh.stack(site=("j", "i"), create_index=False)):
        value = assert_is_plane(data).womble.at(MIDDLE, quantities="value")
        np.testing.assert_allclose(value, 121, atol=0.01)
    post = fitted(plane())
    xr.testing.assert_allclose(gradient(post, grid=km), gradient(post))
    assert (gradient(post, mask=km["z"] > 120)[0].notnull().data == (heights() > 120)).all()
    np.testing.assert_allclose(xw.sample(km, plane()), heights())
    xr.testing.assert_allclose(xw.sample(plane(), km), km["z"])
    counted = xw.count_points(MIDDLE, km)
    assert counted["count"].sum() == 1 and counted["area"].mean() == pytest.approx(100)


def test_float32_km_are_still_an_even_grid(tmp_path):
    ds = xw.grid((-3e6, 1e6, -2.9e6, 1.1e6), 12_345.6, crs=3413)
    ds = in_unit(ds.assign(z=ds["x"] * 1e-5 + ds["y"] * 0), "km", 1000, np.float32)
    assert bounds_of(fitted(ds, metric="planar"), tmp_path).left == pytest.approx(-3e6, abs=1)


@pytest.mark.parametrize("false_easting", [500.0, 500_000.0])
def test_a_false_origin_in_km_or_in_metres(false_easting):
    parameters = {k: v for k, v in pyproj.CRS(UTM).to_cf().items() if k != "crs_wkt"}
    ds = in_unit(plane(), "km", 1000)
    ds["spatial_ref"].attrs = parameters | {"false_easting": false_easting}
    found = layout_of(assert_is_plane(ds))
    np.testing.assert_allclose(lonlat(crs=found.crs), lonlat(), atol=1e-9)


def test_what_lost_its_grid_mapping_is_still_in_km(tmp_path):
    km = in_unit(plane(), "km", 1000)
    bare = km["z"].drop_vars("spatial_ref")
    assert_is_plane(km, covariates=[np.sin(bare**2).rename("rough")])
    sites = bare.isel(x=xr.Variable("site", [2]), y=xr.Variable("site", [3]))
    post = fitted(km)
    np.testing.assert_allclose(post.womble.at(sites, quantities="value"), heights()[3, 2], 1e-4)
    with pytest.warns(UserWarning, match="far from the data.*metre"):
        post.womble.at(np.divide(MIDDLE, 1000), quantities="value")
    with rasterio.open(km["z"].womble.to_netcdf(tmp_path / "a.nc")) as file:
        np.testing.assert_allclose(file.bounds, BOUNDS)


CONE = {"standard_parallel": 25.0, "latitude_of_projection_origin": 40.0}
ON_CONE = "+lat_1=25 +lat_2=25 +lat_0=40 +lon_0=10"
MERIDIAN, ORIGIN = "longitude_of_central_meridian", "longitude_of_projection_origin"


@pytest.mark.parametrize(
    ("name", "parameters", "meant"),
    [
        ("lambert_conformal_conic", {**CONE, MERIDIAN: 10.0}, f"lcc {ON_CONE}"),
        ("lambert_conformal_conic", {**CONE, ORIGIN: "10"}, f"lcc {ON_CONE}"),
        ("albers_conical_equal_area", {**CONE, MERIDIAN: 10.0}, f"aea {ON_CONE}"),
        (
            "polar_stereographic",
            {"standard_parallel": 71, "latitude_of_projection_origin": -90, ORIGIN: 0},
            "stere +lat_0=-90 +lat_ts=-71",
        ),
        (
            "transverse_mercator",
            {ORIGIN: -2.0, "scale_factor_at_projection_origin": 0.9996},
            "tmerc +lon_0=-2 +k=0.9996",
        ),
        ("sinusoidal", {MERIDIAN: 100.0}, "sinu +lon_0=100"),
        (
            "geostationary",
            {"perspective_point_height": 35_785.8, ORIGIN: 140.7, "sweep_angle_axis": "y"},
            "geos +h=35785800 +lon_0=140.7",
        ),
    ],
)
def test_parameters_as_producers_write_them(name, parameters, meant):
    ds = plane()
    in_km = {"semi_major_axis": 6378.137, "inverse_flattening": 298.257223563}
    ds["spatial_ref"].attrs = {"grid_mapping_name": name, **parameters, **in_km}
    truth = lonlat(crs=f"+proj={meant} +ellps=WGS84")
    np.testing.assert_allclose(lonlat(crs=layout_of(ds).crs), truth, atol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_degrees_west_with_or_without_a_sign(sign):
    ds = xw.grid((-120, 0, -119.99, 0.01), 0.001, crs=4326)
    ds = ds.assign(z=ds["x"] * 11_132 + ds["y"] * 22_115)
    west = ds.assign_coords(x=("x", sign * ds["x"].data, {"units": "degrees_west"}))
    np.testing.assert_allclose(assert_is_plane(west, units="m-1")["x"], ds["x"])


def test_lonlat_beside_the_attributes_of_a_projected_source():
    ds = xw.grid((10, 0, 10.01, 0.01), 0.001)
    z = (ds["x"] * 11_132 + ds["y"] * 22_115).data.T
    coords = {"lat": ds["y"].data, "lon": ds["x"].data}
    regridded = xr.DataArray(z, coords, attrs={"pyproj_srs": "+proj=utm +zone=33"})
    assert_is_plane(regridded, units="m-1")


def test_what_rioxarray_leaves_unsaid(tmp_path):
    ds = xw.grid((10, 0, 10.01, 0.01), 0.001, crs=4326).drop_vars("spatial_ref")
    ds = ds.assign(z=ds["y"] * 22_115 + ds["x"] * 11_132).rename(x="lon", y="lat").drop_encoding()
    ds["z"].attrs = {}
    ds.to_netcdf(tmp_path / "a.nc")
    assert_is_plane(rioxarray.open_rasterio(tmp_path / "a.nc").squeeze(), units="m-1")
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        unplaced = rioxarray.open_rasterio(
            write_tiff(tmp_path / "a.tif", heights(), transform=None)
        )
        with pytest.warns(UserWarning, match="no geotransform"):
            fitted(unplaced.load())
    # It works the axes out itself, and leaves their packing on them.
    ds = plane()
    ds["x"].attrs |= {"scale_factor": 5.6e-5, "add_offset": -0.1}
    assert_is_plane(ds)


def test_a_stack_from_stackstac():
    z = plane()["z"].drop_vars("spatial_ref").drop_encoding().assign_coords(epsg=UTM)
    assert_is_plane(z.assign_attrs(transform=TRANSFORM))
    corners = z.assign_coords(x=z["x"] - 5, y=z["y"] + 5).assign_attrs(transform=TRANSFORM)
    with pytest.warns(UserWarning, match="corners of its cells"):
        assert_is_plane(corners)


def test_two_grids_on_the_same_dimensions_need_a_choice():
    tracer, velocity = (curvilinear(names=(f"{at}LONG", f"{at}LAT")) for at in "TU")
    with pytest.raises(ValueError, match="TLONG or at ULONG"):
        fitted(tracer.assign_coords(velocity.coords))


def test_scan_angles_and_radians():
    height = 35_786_023.0
    view = f"+proj=geos +h={height} +lon_0=-75 +sweep=x"
    scan = in_unit(plane(view), "rad", height)
    assert_is_plane(scan, metric="planar")
    ds = curvilinear()
    for name in ("lon", "lat"):
        ds.coords[name] = ds[name].dims, np.radians(ds[name].data), {"units": "radian"}
    assert_is_plane(ds)


def test_units_of_axes_that_cannot_be_right():
    stale = plane()
    stale["x"].attrs["units"] = stale["y"].attrs["units"] = "km"
    with pytest.warns(UserWarning, match="off the Earth"):
        assert_is_plane(stale)
    radar = plane().assign_coords(
        {c: (c, 4000.0 * np.arange(-7, 7), {"units": "km"}) for c in "xy"}
    )
    with pytest.warns(UserWarning, match="off the Earth"):
        np.testing.assert_array_equal(layout_of(radar).x, radar["x"])
    stale["x"].attrs["units"] = stale["y"].attrs["units"] = "steps"
    with pytest.warns(UserWarning, match="no length"):
        assert_is_plane(stale)
    half = in_unit(plane(), "km", 1000)
    del half["y"].attrs["units"]
    with pytest.raises(ValueError, match="y has no units"):
        fitted(half)


def test_lonlat_axes_beside_a_projection_are_true_ones(tmp_path):
    ds = xw.grid((10, 0, 10.01, 0.01), 0.001, crs=4326)
    ds = ds.assign(z=ds["x"] * 11_132 + ds["y"] * 22_115).drop_vars("spatial_ref")
    ds.to_netcdf(tmp_path / "a.nc")
    mercator = xr.Variable((), 0, pyproj.CRS(3395).to_cf())
    assert_is_plane(ds.assign(crs=mercator), units="m-1")
    with pytest.raises(ValueError, match="look like degrees"):
        xw.read(tmp_path / "a.nc", crs=UTM)


def test_a_mesh_of_lonlat_may_be_given_the_projection_that_it_follows(tmp_path):
    curvilinear().to_netcdf(tmp_path / "a.nc")
    found = gradient(fitted(xw.read(tmp_path / "a.nc", crs=UTM)))
    np.testing.assert_allclose(found, gradient(fitted(curvilinear())), rtol=1e-6)


@pytest.mark.parametrize("along", ["time", "x"])
def test_joined_files_keep_their_crs(along, tmp_path):
    feet = plane(2263).expand_dims(time=[0, 1]).reset_coords("spatial_ref")
    feet["z"].attrs["grid_mapping"] = "spatial_ref"
    middle = feet.sizes[along] // 2
    for name, part in (("a.nc", slice(middle)), ("b.nc", slice(middle, None))):
        feet.isel({along: part}).to_netcdf(tmp_path / name)
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc")), data_vars="all") as ds:
        assert ds["spatial_ref"].dims == (along,)
        post = assert_is_plane(ds, expected=[0.1 / US_FOOT, 0.2 / US_FOOT], metric="planar")
        assert post.rio.crs.to_epsg() == 2263
        with pytest.warns(UserWarning, match="grid mapping 'spatial_ref', which is not with it"):
            assert_is_plane(ds["z"], expected=[0.1 / US_FOOT, 0.2 / US_FOOT])


def control_points(place):
    corners = [(0, 0), (0, 14), (14, 0), (14, 14), (7, 7)]
    return [GroundControlPoint(row, column, *place(column, row)) for row, column in corners]


@pytest.mark.parametrize("angle", [0, 30])
def test_control_points_place_a_raster(angle, tmp_path):
    turned = TRANSFORM @ rasterio.Affine.rotation(angle)
    x, y = turned @ np.meshgrid(np.arange(14) + 0.5, np.arange(14) + 0.5)
    cells = 100 + 0.1 * (x - EAST) + 0.2 * (y - NORTH)
    gcps = control_points(lambda *cell: turned @ cell)
    path = write_tiff(tmp_path / "a.tif", cells, transform=None, gcps=gcps)
    post = assert_is_plane(xw.read(path).isel(x=slice(2, None)), units="m-1")
    assert post.rio.crs.to_epsg() == UTM
    np.testing.assert_allclose(post.womble.at(MIDDLE, quantities="value"), 121, atol=0.01)
    with pytest.raises(ValueError, match="control points"):
        fitted(rioxarray.open_rasterio(path))


def test_rasters_that_no_grid_places(tmp_path):
    bent = control_points(lambda column, row: TRANSFORM @ (column + row**2 / 20, row))
    ones = [1.0] + [0.0] * 19
    camera = rasterio.rpc.RPC(0, 1, 0, 1, ones, ones, 0, 1, 0, 1, ones, ones, 0, 1)
    for message, placing in (("depart from", {"gcps": bent}), ("camera", {"rpcs": camera})):
        path = write_tiff(tmp_path / "a.tif", heights(), transform=None, **placing)
        with pytest.raises(ValueError, match=f"{message}.*gdalwarp"):
            xw.read(path)
    # rasterio says so too, whenever it opens such a file to write it or to read a window.
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        path = write_tiff(tmp_path / "b.tif", heights(), transform=None)
        with pytest.warns(UserWarning, match="distances are in cells"):
            fitted(xw.read(path))


@pytest.mark.parametrize("version", ["ZARR_V2", "ZARR_V3"])
def test_a_zarr_store_from_gdal_is_as_the_geotiff(version, tmp_path):
    degrees = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 10, 0, -0.01, 50)}
    tiff = write_tiff(tmp_path / "a.tif", heights(), nodata=heights()[3, 3], **degrees)
    rasterio.shutil.copy(tiff, tmp_path / "a.zarr", driver="Zarr", FORMAT=version)
    opened = [xw.read(tmp_path / "a.zarr")]
    opened += [xr.open_zarr(tmp_path / "a.zarr")] if version == "ZARR_V2" else []
    for ds in opened:
        found, wanted = gradient(fitted(ds)), gradient(fitted(xw.read(tiff)))
        np.testing.assert_allclose(found, wanted, rtol=2e-3)
        assert found["units"][0] == "m-1"


@pytest.mark.parametrize(
    ("where", "attrs"),
    [
        ("z", {"proj:code": "EPSG:2263"}),
        ("z", {"crs": "EPSG:2263"}),
        ("z", {"grid_mapping": "EPSG:2263"}),
        ("z", {"esri_pe_string": pyproj.CRS(2263).to_wkt("WKT1_ESRI")}),
        ("file", {"proj:epsg": np.int32(2263)}),
        ("mapping", {"epsg_code": "EPSG:2263"}),
        ("mapping", {"grid_mapping_name": "Lambert", "proj4text": "EPSG:2263"}),
        ("mapping", {**pyproj.CRS(2263).to_cf(), "crs_wkt": "PROJCS["}),
    ],
)
def test_other_places_for_a_crs(where, attrs, tmp_path):
    ds = plane(2263).drop_vars("spatial_ref").drop_encoding()
    if where == "mapping":
        ds["projection"] = (), 0, attrs
        ds["z"].attrs["grid_mapping"] = "projection"
    else:
        (ds if where == "file" else ds["z"]).attrs.update(attrs)
    ds.to_netcdf(tmp_path / "a.nc")
    for data in (ds, xw.read(tmp_path / "a.nc")):
        post = assert_is_plane(data, expected=[0.1 / US_FOOT, 0.2 / US_FOOT], metric="planar")
        assert post.rio.crs.is_projected


@pytest.mark.parametrize(
    "text", ["wgs84: lon lat utm: x y", "utm:x y", "utm : x y", "/utm", "utm: x y lost: a b"]
)
def test_the_long_form_of_grid_mapping(text, tmp_path):
    lon, lat = lonlat()
    ds = plane().drop_vars("spatial_ref").drop_encoding()
    ds = ds.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    ds["wgs84"], ds["utm"] = (((), 0, pyproj.CRS(code).to_cf()) for code in (4326, UTM))
    ds["z"].attrs["grid_mapping"] = text
    ds.to_netcdf(tmp_path / "a.nc")
    for data in (ds, xw.read(tmp_path / "a.nc")):
        assert assert_is_plane(data).rio.crs.to_epsg() == UTM


@pytest.mark.parametrize(
    "text",
    [
        "500000 10 0",
        "not known",
        "500000.0, 10.0, 0.0, 4000140.0, 0.0, -10.0",
        "10 0 500000 0 -10 4000140",
        "0 0 0 0 0 0",
        np.array(TRANSFORM.to_gdal()),
    ],
)
def test_a_malformed_geotransform_beside_good_coordinates(text, tmp_path):
    ds = plane()
    ds["spatial_ref"].attrs["GeoTransform"] = text
    ds.to_netcdf(tmp_path / "a.nc")
    for data in (ds, xw.read(tmp_path / "a.nc", crs=UTM)):
        np.testing.assert_allclose(bounds_of(assert_is_plane(data), tmp_path), BOUNDS)


def test_an_unknown_projection_gives_way_to_lonlat():
    ds = curvilinear().assign(crs=((), 0, {"grid_mapping_name": "hotine"}))
    with pytest.warns(UserWarning, match="lon and lat are used instead"):
        assert_is_plane(ds)


@pytest.mark.parametrize(
    ("crs", "east", "scale", "message"),
    [
        (UTM, 0, 1, None),
        (None, 0, 1, None),
        (UTM, 10, 1, "10 m apart"),
        (UTM + 1, 0, 1, "540 km apart"),
        (None, 0, 1000, "10 km wide by one and 10 m by the other"),
    ],
)
def test_axes_are_checked_against_lonlat(crs, east, scale, message, tmp_path):
    ds = in_unit(plane(crs), "m", 1 / scale)
    ds = ds.assign_coords(curvilinear(("y", "x")).coords.variables)
    ds["x"] = ds["x"].copy(data=ds["x"] + east)
    with pytest.warns(UserWarning, match=message) if message else contextlib.nullcontext():
        fitted(ds)
    ds.to_netcdf(tmp_path / "a.nc")
    assert (
        assert_is_plane(xw.read(tmp_path / "a.nc", x="lon", y="lat")).attrs["metric"] == "geodesic"
    )


def test_axes_that_only_number_the_cells_give_way_to_lonlat():
    ds = curvilinear(("y", "x")).assign_coords(x=np.arange(14), y=np.arange(14))
    assert_is_plane(ds.rio.write_crs(UTM))


def staggered(names):
    """Three grids, as ocean and weather models have them; the plane is on each."""
    parts = []
    for grid, (lon, lat), cut in zip(
        "ruv", names, ({}, {"i": slice(13)}, {"j": slice(13)}), strict=True
    ):
        part = curvilinear(names=(lon, lat)).isel(cut).rename(z=grid)
        parts.append(part.rename({dim: f"{dim}_{grid}" for dim in part.dims}))
    return xr.merge(parts)


@pytest.mark.parametrize("has_units", [True, False])
def test_roms_has_a_pair_for_each_grid(has_units, tmp_path):
    ds = staggered([(f"lon_{grid}", f"lat_{grid}") for grid in ("rho", "u", "v")])
    for name in ds.coords if not has_units else ():
        ds[name].attrs = {}
    ds.to_netcdf(tmp_path / "a.nc")
    for name in "ruv":
        assert assert_is_plane(xw.read(tmp_path / "a.nc"), name)["observed"].shape == ds[name].shape
        assert_is_plane(ds[name])
    with pytest.raises(ValueError, match="one of: r, u, v"):
        fitted(ds)


@pytest.mark.parametrize("times", [1, 3])
def test_wrf_repeats_its_positions_at_each_time(times):
    ds = staggered([(f"XLONG{grid}", f"XLAT{grid}") for grid in ("", "_U", "_V")])
    ds = xr.concat([ds] * times, "Time", coords="all", data_vars="all")
    for data in (ds, ds.reset_coords(), ds.chunk()):
        assert assert_is_plane(data, "u")["observed"].shape == (times, 14, 13)


def test_stations_that_are_repeated_at_each_time_are_slices():
    ds = curvilinear().stack(station=("j", "i"), create_index=False).isel(station=slice(0, None, 5))
    ds = xr.concat([ds, ds + 5], "time", coords="all", combine_attrs="override")
    assert assert_is_plane(ds)["observed"].dims == ("time", "point")


def test_a_moving_nest_is_put_on_one_mesh():
    whole = curvilinear()
    windows = [{"j": slice(j, j + 10), "i": slice(i, i + 10)} for j, i in ((4, 0), (2, 1), (0, 4))]
    nest = xr.concat([whole.isel(window) for window in windows], "Time", coords="all")
    post = assert_is_plane(nest)
    for time, window in enumerate(windows):
        seen = post["observed"].isel(Time=time)
        assert seen.count() == 100
        xr.testing.assert_allclose(seen.isel(window).variable, whole["z"].isel(window).variable)
        np.testing.assert_array_equal(post["lon"].isel(window), whole["lon"].isel(window))
    nest["lon"][1] += 3e-5
    with pytest.raises(ValueError, match=r"change along 'Time'.*isel"):
        fitted(nest)


@pytest.mark.parametrize("attrs", [{"_FillValue": -999.0}, {}])
def test_missing_positions_in_an_undecoded_swath(attrs):
    ds = curvilinear()
    for name in ("lon", "lat"):
        ds[name][0, :3] = -999
        ds[name].attrs.update(attrs)
    with pytest.warns(UserWarning, match="dropped 3"):
        assert_is_plane(ds)


def test_packed_axes_in_an_undecoded_file():
    ds = plane()
    for name in "xy":
        first, step = float(ds[name][0]), float(ds[name][1] - ds[name][0])
        packing = {"scale_factor": step, "add_offset": first}
        ds.coords[name] = name, np.arange(14, dtype="int16"), packing
    np.testing.assert_allclose(
        assert_is_plane(ds).womble.at(MIDDLE, quantities="value"), 121, atol=0.01
    )


def test_variables_named_east_and_north_are_data():
    ds = xw.grid((10, 0, 10.01, 0.01), 0.001, crs=4326)
    ds["east"] = ds["north"] = ds["x"] * 11_132 + ds["y"] * 22_115
    assert assert_is_plane(ds, "east", units="m-1").womble.along(
        shapely.LineString([(10.002, 0.005), (10.008, 0.005)])
    )["length"].item() == pytest.approx(668, abs=1)


def test_a_file_without_coordinates_has_its_geotransform(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", heights(), {})
    ds = xr.load_dataset(path).drop_vars(["x", "y"])
    ds["crs"].attrs["GeoTransform"] = " ".join(map(str, TRANSFORM.to_gdal()))
    np.testing.assert_allclose(bounds_of(assert_is_plane(ds), tmp_path), BOUNDS)
