"""Any Dataset gives the right positions, or an error of our own. Each seed is one random input."""

import random
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr

import xwomble as xw
from tests.own_errors import only_our_errors
from tests.samples import EAST, NORTH, UTM
from xwomble.analysis.observations.families import Response
from xwomble.analysis.observations.gather import gather
from xwomble.geo.choose_metric import metric_for
from xwomble.geo.layout import layout_of

MAPPING = pyproj.CRS(UTM).to_cf()
TO_LONLAT = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
PROJECTED = [
    (("x", "y"), ({}, {})),
    (("Easting", "Northing"), ({}, {})),
    (("xh", "yh"), ({"axis": "X"}, {"axis": "Y"})),
    (("a", "b"), tuple({"standard_name": f"projection_{c}_coordinate"} for c in "xy")),
]
GEOGRAPHIC = [
    (("lon", "lat"), ({}, {})),
    (("nav_lon", "nav_lat"), ({}, {})),
    (("TLONG", "TLAT"), ({"units": "degrees_east"}, {"units": "degree_N"})),
    (("p", "q"), ({"standard_name": "longitude"}, {"standard_name": "latitude"})),
]
NAMES = "x y X Y lon lat xc yc XLONG XLAT lon_u lat_u rlon east north band time crs spatial_ref"
JUNK = [None, "", " ", "junk", 0, -1, 1.5, np.nan, [], [1, 2], ["a"], {"wkt": 3}, b"\xff", True]
ATTRS = {
    "units": [
        "m",
        "km",
        "degrees_east",
        "degrees_north",
        "rad",
        "0 m",
        "days since 2000",
        "1e999 m",
    ],
    "axis": ["X", "Y", "x", "T"],
    "standard_name": ["longitude", "latitude", "grid_longitude", "projection_x_coordinate"],
    "grid_mapping": ["crs", "crs: x y", ":", "crs: lost:", "x", "EPSG:4326", "+proj=none"],
    "grid_mapping_name": ["latitude_longitude", "geostationary", "mercator", "polar_stereographic"],
    "crs_wkt": [MAPPING["crs_wkt"], pyproj.CRS(4326).to_wkt(), pyproj.CRS(5703).to_wkt()],
    "GeoTransform": ["0 1 0 0 0 -1", "0 1 1 0 -1 1", "1 2 3"],
    "coordinates": ["lon lat", "x", "lost"],
    "bounds": ["x", "lost"],
    "false_easting": [500.0],
    "scale_factor": [0.5, "2"],
    "_FillValue": [1, -999.0],
    "valid_range": [[0, 3], [3, 0]],
    "valid_min": [2],
    "_Unsigned": ["true"],
    "crs": ["EPSG:32633"],
    "_CRS": [{"wkt": MAPPING["crs_wkt"]}],
    "long_name": [("a", "b")],
    "scales": [(1, 2)],
}


def observed(ds, variable=None):
    stored = gather(ds, variable, (), Response.of("gaussian", None, None, None))[0]
    metric_for(layout_of(stored), "auto")
    return stored


def well_formed(rng):
    """A Dataset in one of many styles, whose z is the number of its place."""
    rows, columns = rng.randint(2, 4), rng.randint(2, 4)
    east = (EAST + 1000.0 * np.arange(columns))[:: rng.choice([1, -1])]
    north = (NORTH + 1000.0 * np.arange(rows))[:: rng.choice([1, -1])]
    places = np.meshgrid(east, north)
    z = places[0] - EAST + 10 * (places[1] - NORTH)
    form, is_projected = rng.choice(["grid", "mesh", "points"]), rng.random() < 0.5
    names, marks = rng.choice(PROJECTED if is_projected or form == "grid" else GEOGRAPHIC)
    if is_projected or form == "grid":
        unit, metres = rng.choice([("m", 1), ("km", 1000), ("ft", 0.3048), (None, 1)])
        marks = [{**mark, "units": unit} if unit else mark for mark in marks]
        places, east, north = np.divide(places, metres), east / metres, north / metres
    else:
        places = TO_LONLAT.transform(*places)
    dims = names[::-1] if form == "grid" and rng.random() < 0.7 else ("j", "i")
    on = [(dims[1], east), (dims[0], north)] if form == "grid" else [(dims, c) for c in places]
    coords = {name: (*where, mark) for name, where, mark in zip(names, on, marks, strict=True)}
    ds = xr.Dataset({"z": (dims, z)}, coords)
    if form == "points":
        ds = ds.stack(site=dims, create_index=False)
    if is_projected or form == "grid" or (rng.random() < 0.5 and (marks[0] or form == "mesh")):
        ds["projection"] = (), 0, MAPPING
        ds["z"].attrs["grid_mapping"] = "projection"
    if rng.random() < 0.5:
        ds = ds.reset_coords()
    if rng.random() < 0.4:
        ds = xr.concat([ds, ds], "time", data_vars="all", coords=rng.choice(["all", "minimal"]))
    if rng.random() < 0.3:
        ds["depth"] = "level", [1.0, 2.0], {"units": "m", "axis": "Z"}
    return ds.transpose(*rng.sample(list(ds.dims), len(ds.dims)))


def arbitrary(rng):
    sizes = {dim: rng.choice([0, 1, 2, 3, 3, 3]) for dim in rng.sample(["x", "y", "j", "band"], 3)}
    variables = {}
    for name in ["z", *rng.sample(NAMES.split(), rng.randint(0, 5)), *rng.choice([[], [0], "xy"])]:
        dims = [name] if name in sizes else rng.sample(list(sizes), rng.randint(0, 3))
        shape = [sizes[dim] for dim in dims]
        values = np.arange(np.prod(shape, dtype=int)).reshape(shape) * rng.choice([1, 1, 0, 1e9])
        kind = rng.choice([float, float, float, "int16", "uint8", str, bool, "M8[s]"])
        values = (values if kind is float else values.astype("int64")).astype(kind)
        if kind is float and rng.random() < 0.2:
            values.flat[: rng.choice([1, 99])] = rng.choice([np.nan, np.inf])
        variables[name] = dims, values, odd_attrs(rng)
    ds = xr.Dataset(variables, attrs=odd_attrs(rng))
    return ds.set_coords([name for name in ds.data_vars if name != "z" and rng.random() < 0.5])


def odd_attrs(rng):
    keys = rng.sample(list(ATTRS), rng.choice([0, 0, 1, 2, 3]))
    return {key: rng.choice(ATTRS[key] if rng.random() < 0.7 else JUNK) for key in keys}


def spoilt(rng):
    ds = well_formed(rng).copy(deep=True)
    for variable in ds.variables.values():
        variable.attrs.update(odd_attrs(rng) if rng.random() < 0.5 else {})
    return ds


def check_well_formed(seed):
    stored = observed(well_formed(random.Random(seed)), "z")
    layout = layout_of(stored)
    to_utm = pyproj.Transformer.from_crs(layout.crs, UTM, always_xy=True)
    x, y = to_utm.transform(*np.broadcast_arrays(*layout.coordinates()))
    z = stored["observed"].transpose(..., *layout.dims)
    assert len(layout.dims) == len(set(z.dims) - {"time"})
    np.testing.assert_allclose(z - (x - EAST + 10 * (y - NORTH)), 0, atol=1e-3)


def check_arbitrary(seed):
    rng = random.Random(seed)
    ds = rng.choice([arbitrary, spoilt])(rng)
    for attempt in (lambda: observed(ds, rng.choice(["z", None])), lambda: layout_of(ds["z"])):
        with warnings.catch_warnings(action="ignore"), only_our_errors():
            attempt()


def check_saved(seed, path):
    rng = random.Random(seed)
    ds = rng.choice([arbitrary, spoilt])(rng)
    with warnings.catch_warnings(action="ignore"):
        try:
            ds.to_netcdf(path)
        except (
            ValueError,
            TypeError,
            AttributeError,
            RuntimeError,
            OverflowError,
        ):  # no file can hold it
            return
        with only_our_errors(), xw.read(path) as opened:
            observed(opened, "z")


@pytest.mark.filterwarnings("error::UserWarning")
def test_well_formed_datasets_are_placed_rightly():
    for seed in range(80):
        check_well_formed(seed)


def test_arbitrary_datasets_meet_only_our_errors():
    for seed in (*range(300), 5045):
        check_arbitrary(seed)


def test_arbitrary_files_meet_only_our_errors(tmp_path):
    for seed in (*range(80), 1433):
        check_saved(seed, tmp_path / f"{seed}.nc")
