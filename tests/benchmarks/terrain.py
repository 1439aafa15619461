"""Slope and aspect of real elevation models, beside finite differences in true metres."""

import numpy as np
import pyproj
import rasterio

import xwomble as xw
from tests.benchmarks.timing import report
from tests.samples import DATA

FILES = ("srtm.tif", "elev.tif", "olinda_dem_utm25s.tif", "TerrainWithChannel.ChannelOnly.tif")


def differences(path):
    """Fourth-order dx and dy, without xwomble."""
    with rasterio.open(path) as file:
        z = file.read(1, masked=True).astype(float).filled(np.nan)
        t, crs = file.transform, pyproj.CRS(file.crs.to_wkt())
    if crs.is_geographic:
        lat, inverse = t.f + t.e * (np.arange(len(z)) + 0.5), crs.get_geod().inv
        width = inverse(0 * lat, lat, 0 * lat + t.a, lat)[2][:, None]
        height = inverse(0 * lat, lat + t.e / 2, 0 * lat, lat - t.e / 2)[2][:, None]
    else:
        width, height = np.abs([t.a, t.e]) * crs.axis_info[0].unit_conversion_factor
    z = np.pad(z, 2, constant_values=np.nan)
    across, down = (
        sum(w * np.roll(z, -n, axis) for n, w in ((1, 8), (-1, -8), (2, -1), (-2, 1)))[2:-2, 2:-2]
        for axis in (1, 0)
    )
    return across / width / 12, -down / height / 12


def compared(path, **options):
    """The median ratio of slopes and gap in aspect, over the steeper half of the cells."""
    post = xw.read(path).womble.fit(seed=1, **options)
    ours = post.womble.moments(quantities=["dx", "dy"])[0].to_numpy()
    ours, theirs = (dy + 1j * dx for dx, dy in (ours, differences(path)))
    steep = np.abs(theirs) > np.nanmedian(np.abs(theirs))
    steep &= np.isfinite(ours)
    ratio = ours[steep] / theirs[steep]
    return np.median(np.abs(ratio)), np.median(np.abs(np.angle(ratio, deg=True)))


if __name__ == "__main__":
    for name in FILES:
        slope, aspect = compared(DATA / "wild" / name)
        report(f"{name}: ratio of slopes", slope)
        report("  gap in aspect", aspect, "degrees")
