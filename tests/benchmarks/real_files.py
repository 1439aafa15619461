"""Every real file through the command line, beside finite differences in true metres.

    python -m tests.benchmarks.real_files FOLDER [NAME ...]

FOLDER gets each result and its picture. The data are read again here without xwomble.
"""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import rasterio
from scipy.interpolate import griddata

from tests.samples import DATA

#: For each file: --variable, --isel and --crs.
FILES = {
    "wild/srtm.tif": (None, {}, None),
    "wild/elev.tif": (None, {}, None),
    "wild/olinda_dem_utm25s.tif": (None, {}, None),
    "wild/TerrainWithChannel.ChannelOnly.tif": (None, {}, None),
    "wild/geomatrix.tif": (None, {}, None),
    "wild/L7_ETMs.tif": (None, {"band": 3}, None),
    "wild/test.ag": (None, {}, 28992),
    "wild/lambert_grid.grib": (None, {}, None),
    "wild/reduced.nc": ("sst", {}, None),
    "wild/sub.nc": ("u", {"time": 0, "level": 0}, None),
    "wild/test_stageiv_xyt.nc": (None, {"time": 12}, None),
    "wild/rotated_pole.nc": (None, {}, None),
    "wild/mercator_sample.nc": ("PSFC", {"Time": 0}, None),
    "wild/no2.csv": ("NO2", {}, None),
    "wild/walker.dat": ("V", {}, None),
    "wild/Localization_AWS.xlsx": ("altitude_m", {}, None),
    "scenes/pm25.csv": ("X09.30.2023", {}, None),
    "scenes/exploradores_aster.tif": (None, {}, None),
    "scenes/slovenia_lidar.tif": (None, {}, None),
    "scenes/blanca_magnetic.tif": (None, {}, None),
    "scenes/bedmap.nc": (None, {}, 3031),
    "scenes/alboran_sst.nc": ("SST", {"time": 0}, None),
    "scenes/hauraki_chl.nc": ("CHL", {}, None),
    "scenes/era5_uk.nc": (None, {"time": 0}, None),
    "scenes/baja_soundings.csv.xz": (None, {}, None),
    "scenes/airs_co2.csv.xz": ("co2avgret", {}, None),
    "scenes/osborne_lines.csv.xz": ("total_field_anomaly_nt", {}, None),
    "scenes/amsr2_swath.nc": ("sea_surface_temperature", {}, None),
    "scenes/patagonia_swath.nc": ("sea_surface_temperature", {}, None),
}
#: The coordinate columns of the tables.
COLUMNS = {
    "no2.csv": ("station_longitude_deg", "station_latitude_deg"),
    "walker.dat": ("x", "y"),
    "Localization_AWS.xlsx": ("longitude_degrees", "latitude_degrees"),
    "pm25.csv": ("long", "lat"),
    "baja_soundings.csv.xz": ("longitude", "latitude"),
    "airs_co2.csv.xz": ("lon", "lat"),
    "osborne_lines.csv.xz": ("longitude", "latitude"),
}


def run(path, output, variable, isel, crs):
    command = [sys.executable, "-m", "xwomble", "surfaces", path, "-o", output]
    command += ["--plot", output.with_suffix(".png"), "-q"]
    command += ["--variable", variable] if variable else []
    command += [f"--isel={dim}={at}" for dim, at in isel.items()]
    command += ["--crs", str(crs)] if crs else []
    return subprocess.run(command, capture_output=True, text=True, check=False)


def plain(variable, key=...):
    return np.ma.filled(variable[key].astype(float), np.nan)


def result_in(output):
    """The cells' x, y and CRS, the medians of the value, dx and dy, and the units of dx."""
    with netCDF4.Dataset(output) as file:
        dx = file["dx"]
        median = list(file["statistic"][:]).index("median")
        layers = [plain(file[name], median).squeeze() for name in ("value", "dx", "dy")]
        names = dx.dimensions[-2:]
        if names[0] in file.variables:
            x, y = np.meshgrid(plain(file[names[1]]), plain(file[names[0]]))
        else:
            planes = [v for v in file.variables.values() if v.dimensions == names]
            x, y = (
                plain(next(v for v in planes if any(word in v.standard_name for word in words)))
                for words in (("longitude", "_x_"), ("latitude", "_y_"))
            )
        wkt = getattr(file.variables.get("spatial_ref"), "crs_wkt", None)
        return x, y, wkt and pyproj.CRS(wkt), layers, dx.units


def observed(path, variable, isel, x, y):
    """The data on the result's cells. Points are joined by triangles."""
    if path.name in COLUMNS:
        if path.suffix == ".dat":
            table = pd.read_csv(path, sep=r"\s+", skiprows=8, names=["id", "x", "y", "V", "U", "T"])
        else:
            table = (pd.read_excel if path.suffix == ".xlsx" else pd.read_csv)(path)
        table = table[[*COLUMNS[path.name], variable or table.columns[-1]]].dropna().to_numpy()
        return griddata(table[:, :2], table[:, 2], (x, y))
    if path.suffix != ".nc":
        with rasterio.open(path) as file:
            return file.read(isel.get("band", 0) + 1, masked=True).astype(float).filled(np.nan)
    with netCDF4.Dataset(path) as file:
        data = file[variable] if variable else max(file.variables.values(), key=lambda v: v.size)
        key = tuple(isel.get(dim, slice(None)) for dim in data.dimensions)
        return plain(data, key).squeeze()


def differences(z, x, y, crs):
    """Central differences per true metre: towards true east and north for lon/lat, and along the
    map's axes otherwise."""
    steps, rises = [], []
    for ahead, behind in ((np.s_[2:, 1:-1], np.s_[:-2, 1:-1]), (np.s_[1:-1, 2:], np.s_[1:-1, :-2])):
        step = (x[ahead] - x[behind]) + 1j * (y[ahead] - y[behind])
        if crs is not None:
            base = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
            lon, lat = pyproj.Transformer.from_crs(crs, base, always_xy=True).transform(x, y)
            leaving, back, metres = base.get_geod().inv(
                lon[behind], lat[behind], lon[ahead], lat[ahead]
            )
            true = np.exp(1j * np.radians(90 - leaving)) - np.exp(1j * np.radians(90 - back))
            step = metres * np.exp(1j * np.angle(true if crs.is_geographic else step))
        steps.append(step)
        rises.append(z[ahead] - z[behind])
    (a, b), (p, q) = steps, rises
    area = a.real * b.imag - a.imag * b.real
    with warnings.catch_warnings(action="ignore"):  # of columns without positions
        is_mesh = np.nanmax(np.abs(np.diff(x, axis=0))) > 0
        # Where the scans of a swath overlap, rows fold back on each other and span no distance.
        is_folded = is_mesh & (area / np.nanmedian(area, axis=0) < 0.5)
        area = np.where(is_folded | (area == 0), np.nan, area)
        return ((p * b.imag - q * a.imag) + 1j * (q * a.real - p * b.real)) / area


def agreement(gradient, reference):
    """The ratio of their rms sizes, and their correlation as vectors."""
    both = np.isfinite(gradient + reference)
    ours, theirs = gradient[both], reference[both]
    sizes = np.linalg.norm(ours), np.linalg.norm(theirs)
    return f"{sizes[0] / sizes[1]:.2f} | {np.vdot(ours, theirs).real / np.prod(sizes):.2f}"


def main(folder, *names):
    Path(folder).mkdir(exist_ok=True)
    print("| File | Seconds | Units | Size, data | Correlation | Size, value | Correlation |")
    for name, (variable, isel, crs) in FILES.items():
        path = DATA / name
        if names and not any(part in name for part in names):
            continue
        output, start = Path(folder) / f"{path.name.partition('.')[0]}.nc", time.perf_counter()
        done = run(path, output, variable, isel, crs)
        seconds = time.perf_counter() - start
        if not done.returncode:
            x, y, crs, (value, dx, dy), units = result_in(output)
            surfaces = observed(path, variable, isel, x, y), value
            ours = (dx + 1j * dy)[1:-1, 1:-1]
            compared = " | ".join(agreement(ours, differences(z, x, y, crs)) for z in surfaces)
            print(f"| {path.name} | {seconds:.0f} | {units} | {compared} |")
        print("".join(f"    {path.name}: {line}\n" for line in done.stderr.splitlines()), end="")
        sys.stdout.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
