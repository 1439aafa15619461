"""A tilted plane, whose gradient any reading of it must give back, and files that hold it."""

import netCDF4
import numpy as np
import pyproj
import rasterio
import xarray as xr

from tests.samples import EAST, NORTH, UTM, raster

SIDE = 14
GRADIENT = [0.1, 0.2]
BOUNDS = (EAST, NORTH, EAST + 140, NORTH + 140)
TRANSFORM = rasterio.Affine(10, 0, EAST, 0, -10, NORTH + 140)
HOLE = np.zeros((SIDE, SIDE), bool)
HOLE[4:7, 5:8] = True
#: A linear trend carries the plane, whatever its unit of length.
QUICK = {"trend": "linear", "priors": {"sigma2": 1e-6, "phi": 0.1, "tau2": 1e-4}, "draws": 2}


def plane(crs=UTM):
    """100 + 0.1 x + 0.2 y in kelvin, on cells of 10 m."""
    ds = raster(lambda x, y: 100 + 0.1 * x + 0.2 * y, (SIDE, SIDE), crs=crs)
    ds["z"].attrs["units"] = "K"
    return ds


def heights():
    return plane()["z"].to_numpy().copy()


def lonlat(ds=None, crs=UTM):
    """The longitude and latitude of each cell."""
    ds = plane() if ds is None else ds
    to_lonlat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return to_lonlat.transform(*np.meshgrid(ds["x"], ds["y"]))


def curvilinear(dims=("j", "i"), names=("lon", "lat")):
    """The plane with nothing but longitudes and latitudes to place it."""
    marks = {"units": "degrees_east"}, {"units": "degrees_north"}
    coords = {name: (dims, c, m) for name, c, m in zip(names, lonlat(), marks, strict=True)}
    return xr.Dataset({"z": (dims, heights(), {"units": "K"})}, coords)


def fitted(data, *variable, **options):
    return data.womble.fit(*variable, **{**QUICK, "seed": 0, **options})


def gradient(post, **options):
    return post.womble.moments(quantities=["dx", "dy"], **options).sel(statistic="mean")


def assert_is_plane(data, *variable, units="K m-1", rtol=2e-3, expected=GRADIENT, **options):
    """Fit, check the gradient and its units everywhere, and give the posterior."""
    post = fitted(data, *variable, **options)
    found = gradient(post)
    for values, wanted in zip(found.to_numpy(), expected, strict=True):
        assert np.isfinite(values).any()
        np.testing.assert_allclose(values[np.isfinite(values)], wanted, rtol=rtol)
    assert found["units"].to_numpy().tolist() == [units] * 2
    return post


def write_tiff(path, bands, edit=None, **profile):
    """A raster of (band, y, x) where the plane is; `edit` is given the open file."""
    bands = np.reshape(bands, (-1, SIDE, SIDE))
    placed = {"driver": "GTiff", "crs": f"EPSG:{UTM}", "transform": TRANSFORM, **profile}
    with rasterio.open(
        path, "w", width=SIDE, height=SIDE, count=len(bands), dtype=bands.dtype, **placed
    ) as file:
        if edit:
            edit(file)
        file.write(bands)
    return path


def write_netcdf(path, stored, attrs, kind="NETCDF4"):
    """A file where the plane is, whose variable z holds exactly these numbers and attributes."""
    grid, attrs = plane(), dict(attrs)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name in ("y", "x"):
            file.createDimension(name, SIDE)
            file.createVariable(name, "f8", name)[:] = grid[name].to_numpy()
        file.createVariable("crs", "i4").crs_wkt = pyproj.CRS(UTM).to_wkt()
        fill = attrs.pop("_FillValue", None)
        z = file.createVariable("z", stored.dtype, ("y", "x"), fill_value=fill)
        z.set_auto_maskandscale(False)
        z[:] = stored
        z.setncatts({"units": "K", "grid_mapping": "crs", **attrs})
    return path
