"""Moves between coordinate reference systems that PROJ cannot make."""

import os
import socket
import subprocess
import sys

import geopandas as gpd
import pyproj
import pytest
import shapely

import xwomble as xw

# Moving WGS 84 into the British grid takes a datum grid that PROJ does not ship.
OFFLINE = """
import geopandas as gpd, numpy as np, shapely, xwomble as xw

cells = xw.grid((468_000, 233_000, 469_500, 234_500), 250, crs=27700)
ds = cells.assign(z=(("y", "x"), np.random.default_rng(0).normal(size=(6, 6))))
post = ds.womble.fit(priors={"sigma2": 1.0, "phi": 0.002, "tau2": 0.1}, draws=2, seed=0)
box = (-1.0, 51.998, -0.996, 52.002)
area, lonlat = gpd.GeoSeries([shapely.box(*box)], crs=4326), xw.grid(box, 0.002, crs=4326)
for call in (
    lambda: post.womble.at(area.representative_point()),
    lambda: post.womble.along(area),
    lambda: post.womble.surfaces(lonlat),
    lambda: post.womble.surfaces(mask=area),
    lambda: post.womble.surfaces(mask=(lonlat["y"] + lonlat["x"]) > 0),
    lambda: xw.count_points([(468_800, 233_900)], cells, window=area),
):
    try:
        call().compute()
        print("moved")
    except ValueError as error:
        print(error)
"""


@pytest.mark.parametrize(("network", "answer"), [("ON", "PROJ_NETWORK=OFF"), ("OFF", "moved")])
@pytest.mark.filterwarnings("ignore:Best transformation is not available")
def test_a_failed_download_is_named_and_its_mend_works(network, answer, tmp_path):
    if network == "ON" and pyproj.transformer.TransformerGroup(4326, 27700).best_available:
        pytest.skip("the datum grid is installed")
    with socket.socket() as deaf:  # bound but not listening, so it refuses every connection
        deaf.bind(("127.0.0.1", 0))
        settings = {
            "PROJ_NETWORK": network,
            "PROJ_NETWORK_ENDPOINT": f"http://127.0.0.1:{deaf.getsockname()[1]}",
            "PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path),
            "no_proxy": "127.0.0.1",
        }
        run = subprocess.run(
            [sys.executable, "-c", OFFLINE],
            env=os.environ | settings,
            capture_output=True,
            text=True,
        )
    assert [answer in line for line in run.stdout.splitlines()] == [True] * 6, (
        run.stdout + run.stderr
    )


def test_polygons_off_the_map_are_named(post):
    world = gpd.GeoSeries([shapely.box(-80, -5, 105, 70).segmentize(1)], crs=4326)
    with pytest.raises(ValueError, match=r"mask's polygons reach places .* clip"):
        post.womble.surfaces(resolution=500, mask=world)
    with pytest.raises(ValueError, match=r"window's polygons reach places .* clip"):
        xw.count_points([(1, 1)], xw.grid((0, 0, 4, 4), 1, crs=32633), window=world)
