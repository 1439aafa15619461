"""Groups, GeoPackages, unusual CF, and files that are written again."""

import numpy as np
import pytest
import xarray as xr

import xwomble as xw
from tests.planes import assert_is_plane, curvilinear, heights, plane, write_tiff
from tests.samples import UTM, nothing_computed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write_groups(path, groups):
    tree = xr.DataTree.from_dict(groups)
    tree.to_zarr(path, consolidated=False) if path.suffix == ".zarr" else tree.to_netcdf(path)
    return path


def parts(dims=("line", "pixel")):
    """A swath's data and its positions."""
    swath = curvilinear(dims, ("longitude", "latitude")).reset_coords()
    return swath[["z"]], swath[["longitude", "latitude"]]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_swath_with_its_positions_in_another_group(suffix, tmp_path):
    data, positions = parts()
    scans = {name: ("line", positions[name].data[:, 7]) for name in positions}
    groups = {
        "sensor": xr.Dataset({"wavelength": ("band", [412, 443])}),
        "scans": xr.Dataset(scans).assign(tilt=("line", np.zeros(14))),
        "geophysical_data": data,
        "navigation_data": positions.rename(pixel="control_point"),
    }
    path = write_groups(tmp_path / f"a{suffix}", groups)
    with nothing_computed():
        ds = xw.read(path)
    assert list(ds.data_vars) == ["z"] and ds["z"].chunks
    assert_is_plane(ds)
    assert_is_plane(xw.read(path, group="geophysical_data"))


def test_positions_above_or_below_the_data(tmp_path):
    data, positions = parts()
    grid = plane()
    for number, groups in enumerate(
        (
            {"/": positions, "product/main": data},
            {"/": data, "geolocation": positions},
            {"/": grid.drop_vars("z"), "product": xr.Dataset({"z": grid["z"].variable})},
            {"product": grid},
        )
    ):
        assert_is_plane(xw.read(write_groups(tmp_path / f"{number}.nc", groups)))


@pytest.mark.parametrize("named", [{}, {"coordinates": "/product/longitude /product/latitude"}])
def test_groups_below_axes_that_only_number_the_pixels(named, tmp_path):
    data, positions = parts()
    numbers = {
        dim: (dim, np.arange(14), {"axis": axis}) for dim, axis in (("line", "Y"), ("pixel", "X"))
    }
    below = data.rename(z="w")
    below["w"].attrs |= named
    if named:  # the track of the satellite
        below = below.assign({f"satellite_{n}": positions[n].isel(pixel=7) for n in positions})
    groups = {"product": data.merge(positions).assign_coords(numbers), "product/details": below}
    path = write_groups(tmp_path / "a.nc", groups)
    for group in (None, "product/details"):
        assert_is_plane(xw.read(path, group=group), "w")


def test_group_settles_a_doubt(tmp_path):
    data, positions = parts()
    steeper = data.assign(z=data["z"].copy(data=2 * heights()))
    elsewhere = positions.assign(
        longitude=positions["longitude"].copy(data=positions["longitude"] + 9)
    )
    shared = {"day": data, "night": steeper, "navigation": positions}
    apart = {"day/data": data, "day/geo": elsewhere, "night/data": steeper, "night/geo": positions}
    for number, (groups, wanted) in enumerate(((shared, "night"), (apart, "/night/data"))):
        path = write_groups(tmp_path / f"{number}.nc", groups)
        with pytest.raises(ValueError, match=r"group=.*day.*night"):
            xw.read(path)
        post = assert_is_plane(xw.read(path, group=wanted), expected=[0.2, 0.4])
        np.testing.assert_array_equal(post["longitude"], positions["longitude"])
        with pytest.raises(ValueError, match=r"no group 'dusk'; it has day"):
            xw.read(path, group="dusk")
    merged = write_groups(tmp_path / "c.nc", shared | {"night": steeper.rename(z="w")})
    assert set(xw.read(merged).data_vars) == {"z", "w"}


def test_rasters_in_a_geopackage(tmp_path):
    cells = heights().astype("float32")
    path = write_tiff(tmp_path / "a.gpkg", cells, driver="GPKG", RASTER_TABLE="low")
    assert assert_is_plane(xw.read(path), units="m-1").rio.crs.to_epsg() == UTM
    write_tiff(path, 2 * cells, driver="GPKG", RASTER_TABLE="high", APPEND_SUBDATASET="YES")
    with pytest.raises(ValueError, match=r"group=.*low, high"):
        xw.read(path)
    assert_is_plane(xw.read(path, group="high"), units="m-1", expected=[0.2, 0.4])


def test_an_ascii_grid_that_is_named_like_a_table(tmp_path):
    assert_is_plane(
        xw.read(write_tiff(tmp_path / "a.txt", heights(), driver="AAIGrid")), units="m-1"
    )


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "months since 2000-01-01"},
        {"units": "years since 0"},
        {"units": "days since start of run"},
        {"units": "days since 2000-01-01", "calendar": "martian"},
        {"units": "days since 2000-01-01", "bounds": "lost"},
        {"units": 1},
    ],
)
def test_times_that_xarray_cannot_decode_stay_numbers(attrs, tmp_path):
    plane().expand_dims("time").assign_coords(time=("time", [3.0], attrs)).to_netcdf(
        tmp_path / "a.nc"
    )
    post = assert_is_plane(xw.read(tmp_path / "a.nc"))
    assert post["time"].dtype.kind == "M" if "bounds" in attrs else post["time"] == 3
    assert xw.read(post.womble.to_netcdf(tmp_path / "b.nc"))["time"] == post["time"]


def test_a_map_in_days_and_references_that_lead_nowhere(tmp_path):
    ds = plane()
    ds["z"].attrs |= {"units": "days", "cell_measures": "area", "formula_terms": "a: b"}
    ds.to_netcdf(tmp_path / "a.nc")
    assert_is_plane(xw.read(tmp_path / "a.nc"), units="days m-1")


@pytest.mark.parametrize("name", ["a.tif", "a.img", "a.nc", "a.zarr"])
@pytest.mark.parametrize("chunks", ["auto", 7])
def test_a_rewritten_file_gets_new_dask_keys(name, chunks, tmp_path):
    def write(factor):
        path, ds = tmp_path / name, plane()
        ds["z"] *= factor
        if name.endswith(".nc"):
            ds.to_netcdf(tmp_path / "new.nc")
            (tmp_path / "new.nc").replace(path)
        elif name.endswith(".zarr"):
            ds.to_zarr(path, mode="r+" if path.exists() else "w", consolidated=False)
        else:
            write_tiff(path, ds["z"].to_numpy(), driver="HFA" if name == "a.img" else "GTiff")

    def cells():
        return next(iter(xw.read(tmp_path / name, chunks=chunks).data_vars.values())).data

    write(1)
    old = cells()
    assert cells().name == old.name
    write(2)
    new = cells()
    assert not set(new.dask) & set(old.dask)
    np.testing.assert_allclose(new, 2 * heights())
