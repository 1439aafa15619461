"""Read each main format, fit with each solver, and write and read back each kind of result.

Rasters are also read from a web server on loopback, and written to fsspec's store in memory.

It runs with the lowest versions that pyproject.toml allows, in a process that can write only in the
folder that it is given, so that nothing is cached.
"""

# ruff: noqa: E402
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.read_only import confine_to

folder = Path(sys.argv[1])
confine_to(folder)
os.environ["TMPDIR"] = str(folder)

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray
import shapely

import xwomble as xw
from tests.servers import web_server
from xwomble.cli import main

EAST, NORTH, UTM, SLOPE = 500_000, 4_000_000, 32633, 0.1


def check_slope(found: object) -> None:
    np.testing.assert_allclose(np.median(found), SLOPE, rtol=0.05)


cells = xw.grid((EAST, NORTH, EAST + 140, NORTH + 140), 10, crs=UTM)
noise = np.random.default_rng(0).normal(0, 0.05, (14, 14))
plane = cells.assign(z=0.2 * (cells["y"] - NORTH) + SLOPE * (cells["x"] - EAST) + noise)
table = plane["z"].to_series().reset_index()
points = gpd.GeoDataFrame(table[["z"]], geometry=gpd.points_from_xy(table.x, table.y), crs=UTM)

inputs = {
    "in.tif": plane["z"].rio.to_raster,
    "in.nc": plane.to_netcdf,
    "in.zarr": lambda path: plane.to_zarr(path, zarr_format=2),
    "in.csv": lambda path: table.to_csv(path, index=False),
    "in.xlsx": lambda path: table.to_excel(path, index=False),
    "in.parquet": points.to_parquet,
    "in.gpkg": points.to_file,
}
for name, write in inputs.items():
    write(folder / name)
    (values,) = xw.read(folder / name, crs=UTM).data_vars.values()
    np.testing.assert_allclose(values.to_numpy().ravel(), table["z"], atol=1e-9, err_msg=name)

with web_server(folder) as web:
    for name in ("in.tif", "in.nc", "in.zarr", "in.csv"):
        (values,) = xw.read(f"{web.url}/{name}", crs=UTM).data_vars.values()
        np.testing.assert_allclose(values.to_numpy().ravel(), table["z"], atol=1e-9, err_msg=name)

for solver in ("exact", "local"):
    post = xw.read(folder / "in.nc").womble.fit(trend="linear", solver=solver, seed=0)
    saved = (
        post.womble.to_zarr(folder / "post.zarr"),
        post.womble.to_zarr("memory://post.zarr", zarr_format=3),
        post.womble.to_netcdf(folder / "post.nc"),
        post.womble.to_netcdf("memory://post.nc", reference=solver == "local"),
    )
    for path in saved:
        maps = xw.read(path).womble.maps(quantities=["dx"]).compute()
        check_slope(maps.sel(statistic="mean"))

for path in (maps.womble.to_netcdf(folder / "dx.nc"), maps.womble.to_zarr(folder / "dx.zarr")):
    check_slope(xw.read(path)["dx"].sel(statistic="mean"))
check_slope(rioxarray.open_rasterio(maps.womble.to_geotiff(folder / "dx.tif"))[0])
check_slope(maps.womble.to_geopandas()["dx_mean"])
maps.womble.plot(folder / "dx.png")

northwards = shapely.LineString([(EAST + 70, NORTH + 20), (EAST + 70, NORTH + 120)])
gpd.GeoSeries([northwards], crs=UTM).to_file(folder / "line.geojson")
for name, read in (("along.gpkg", gpd.read_file), ("along.csv", pd.read_csv)):
    files = [str(folder / one) for one in ("post.nc", "line.geojson", name)]
    main(["along", *files[:2], "-o", files[2], "--per", "curve", "--draws", "20", "--quiet"])
    check_slope(read(folder / name)["gradient_average_median"])
print("every format and solver gave the plane's slope")
