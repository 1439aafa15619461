"""Units from wherever a variable states them, and how derived ones are written."""

import numpy as np
import pytest
import rasterio.shutil
import rioxarray

import xwomble as xw
from tests.planes import assert_is_plane, fitted, gradient, heights, plane, write_tiff
from xwomble.geo.units import metres_per, product

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: A unit, per metre, and squared.
WRITTEN = [
    ("K", "K m-1", "K2"),
    ("m", "m m-1", "m2"),
    ("degree Celsius", "degC m-1", "degC2"),
    ("deg C", "degC m-1", "degC2"),
    ("°F", "degF m-1", "degF2"),
    ("degrees Kelvin", "K m-1", "K2"),
    ("degree_C", "degree_C m-1", "degree_C2"),
    ("milligram m-3", "milligram m-3 m-1", "milligram2 m-6"),
    ("m s**-1", "m s-1 m-1", "m2 s-2"),
    ("kg m^-2", "kg m-2 m-1", "kg2 m-4"),
    ("W/m²", "W m-2 m-1", "W2 m-4"),
    ("kg/m2/s", "kg m-2 s-1 m-1", "kg2 m-4 s-2"),
    ("kg/(m^2 s)", "kg m-2 s-1 m-1", "kg2 m-4 s-2"),
    ("m.s-1", "m s-1 m-1", "m2 s-2"),
    ("1/s", "s-1 m-1", "s-2"),
    ("metres per second", "metres second-1 m-1", "metres2 second-2"),
    ("1e-3", "1e-3 m-1", "1e-06"),
    ("0.1 K", "0.1 K m-1", "0.01 K2"),
    ("%", "% m-1", "percent2"),
    ("dimensionless", "m-1", "1"),
    ("unspecified", "m-1", "1"),
]


@pytest.mark.parametrize(("unit", "per_metre", "squared"), WRITTEN)
def test_derived_units_read_well_and_mean_the_same_to_udunits(unit, per_metre, squared):
    assert (product((unit, 1), ("m", -1)), product((unit, 2))) == (per_metre, squared)
    udunits = pytest.importorskip("cf_units").Unit
    own = udunits(product((unit, 1)))
    for written, meant in ((per_metre, own / udunits("m")), (squared, own * own)):
        assert udunits(written).convert(1.0, meant) == pytest.approx(1)


@pytest.mark.parametrize("unit", ["parts per million", "W/m2 K", "log10(mg m-3)", "per mil"])
def test_prose_and_doubtful_units_are_kept_whole(unit):
    assert product((unit, 2)) == f"({unit})2"
    assert unit in product((unit, 1), ("m", -1))


def test_lengths_agree_with_udunits():
    udunits = pytest.importorskip("cf_units").Unit
    lengths = "m km Mm hm dam dm cm mm um nm kilometer ft feet yd yard in inch mi mile nmile"
    for unit in [*lengths.split(), "US_survey_foot", "international_foot", "1000 m", "1e3.m"]:
        assert metres_per(unit) == pytest.approx(udunits(unit).convert(1.0, "m"), rel=1e-9), unit
    for unit in ("10^3 m", "10**-2 m", "m*1000", "km/10"):
        assert metres_per(unit) == pytest.approx(udunits(unit).convert(1.0, "m"), rel=1e-9), unit
    for unit in ("", "1", "unit", "cell", "K", "m2", "m s-1", "degrees_east", "rad", "9**9**9"):
        assert metres_per(unit) is None, unit


def with_units(*units):
    def edit(file):
        file.units = units

    return edit


def test_each_band_has_its_unit(tmp_path):
    path = write_tiff(tmp_path / "a.tif", [heights()] * 2, with_units("K", "K"))
    for data in (xw.read(path), rioxarray.open_rasterio(path)):
        result = gradient(assert_is_plane(data))
        assert xw.read(result.womble.to_netcdf(tmp_path / "a.nc"))["dx"].attrs["units"] == "K m-1"
    path = write_tiff(tmp_path / "b.tif", [heights()] * 2, with_units("K", "Pa"))
    for data in (xw.read(path), rioxarray.open_rasterio(path)):
        assert_is_plane(data.isel(band=1), units="Pa m-1")
        with pytest.warns(UserWarning, match="different units"):
            assert_is_plane(data, units="m-1")


def test_a_posterior_that_has_the_units_of_its_bands_as_a_coordinate():
    post = fitted(plane().expand_dims(band=2))
    del post["observed"].attrs["units"]
    assert gradient(post.assign_coords(units=("band", ["K", "K"])))["units"][0] == "K m-1"


def test_grib_has_its_unit_in_a_tag(tmp_path):
    tiff = write_tiff(tmp_path / "a.tif", heights() + 150)
    temperature = {"DISCIPLINE": 0, "PDS_PDTN": 0, "INPUT_UNIT": "K"}
    template = "0 0 2 0 96 0 0 1 0 103 0 2 255 0 0"
    path = tmp_path / "a.grb2"
    rasterio.shutil.copy(
        tiff, path, driver="GRIB", PDS_TEMPLATE_ASSEMBLED_VALUES=template, **temperature
    )
    for data in (xw.read(path), rioxarray.open_rasterio(path)):
        post = assert_is_plane(data, units="degC m-1")
        np.testing.assert_allclose(post["observed"].squeeze(), heights() - 123.15, atol=0.01)


def test_writers_keep_the_units_of_pint_and_of_bands(tmp_path):
    pytest.importorskip("pint_xarray")
    bands = plane()["z"].expand_dims(band=[1, 2]).assign_attrs(units=("K", "K"))
    in_km = plane().assign_coords({c: (c, plane()[c].data / 1000, {"units": "km"}) for c in "xy"})
    for z in (bands, in_km["z"].pint.quantify()):
        for back in (
            z.womble.to_geotiff(tmp_path / "a.tif"),
            z.womble.to_netcdf(tmp_path / "a.nc"),
        ):
            with xw.read(back) as ds:
                assert [array.attrs["units"] for array in ds.data_vars.values()] == ["K"]


def test_pint_quantities():
    pytest.importorskip("pint_xarray")
    for unit, wanted in (("K", "K m-1"), ("degC", "degC m-1"), ("m/s", "m s-1 m-1")):
        assert_is_plane(plane().pint.quantify(z=unit), units=wanted)
    km = {c: (c, plane()[c].data / 1000, {"units": "km"}) for c in "xy"}
    in_km = plane().assign_coords(km).chunk().pint.quantify()
    post = assert_is_plane(in_km["z"])
    np.testing.assert_allclose(gradient(post, grid=in_km)["x"], plane()["x"])
    assert xw.sample(in_km, plane()).attrs["units"] == "K"
