"""Ways to make curves."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import xwomble as xw
from tests.samples import EAST, NORTH, UTM, raster


@pytest.mark.parametrize("flip", [None, "x", "y"])
def test_contours_have_higher_ground_on_the_right(flip):
    ds = raster(lambda x, y: (x - 120) ** 2 + (y - 120) ** 2)
    ds = ds.isel({flip: slice(None, None, -1)}) if flip else ds
    priors = {"sigma2": 1e8, "phi": 2e-3, "tau2": 1e-2}
    post = ds.womble.fit(kernel="gaussian", priors=priors, draws=5, seed=0)
    found = post.womble.contours([50**2, 90**2, -5], resolution=None if flip else 1.5)
    assert list(found["level"]) == [50**2, 90**2] and found.crs.to_epsg() == UTM
    assert found.is_closed.all()
    for line, radius in zip(found.geometry, (50, 90), strict=True):
        distances = np.hypot(*(shapely.get_coordinates(line) - (EAST + 120, NORTH + 120)).T)
        np.testing.assert_allclose(distances, radius, rtol=0.01)
    gradient = post.womble.along(found)["average"].sel(measure="gradient").mean("draw")
    np.testing.assert_allclose(gradient, [100, 180], rtol=0.01)
    assert post.womble.contours(-5).empty


def test_bezier_follows_its_polynomial():
    t = np.linspace(0, 1, 9)
    curve = xw.bezier([(0, 0), (1, 2), (2, 0)], segments=8)
    np.testing.assert_allclose(curve.coords, np.column_stack([2 * t, 4 * t * (1 - t)]), atol=1e-14)
    with pytest.raises(ValueError, match="two points"):
        xw.bezier([(0, 0)])


def test_borders_run_with_the_first_polygon_on_the_left():
    shapes = [
        shapely.box(0, 0, 1, 2),
        shapely.box(1, 0, 2, 1, ccw=False),
        shapely.box(1, 1, 2, 2),
        shapely.box(2, 2, 3, 3),
    ]
    frame = gpd.GeoDataFrame({"land": [*"abcd"]}, geometry=shapes, crs=UTM)
    found = xw.borders(frame, "land")
    assert found.crs == frame.crs
    assert {row.name: list(row.geometry.coords) for row in found.itertuples()} == {
        "a | b": [(1, 0), (1, 1)],
        "a | c": [(1, 1), (1, 2)],
        "b | c": [(2, 1), (1, 1)],
    }
    merged = xw.borders(frame.assign(land=[*"abbd"]), "land")
    assert list(merged.length) == [2]
    with pytest.raises(ValueError, match="share an edge"):
        xw.borders(frame.iloc[[0, 3]])


def test_borders_of_real_regions(data):
    regions = xw.read_curves(data / "covid_england/regions.geojson")
    for row in xw.borders(regions).itertuples():
        shared = regions.boundary[row.left].intersection(regions.boundary[row.right])
        assert row.geometry.length == pytest.approx(shared.length, rel=1e-6)


def test_curves_from_files(data, tmp_path):
    table = xw.read_curves(data / "meuse/meuse_riv.csv", crs=28992)
    vector = xw.read_curves(data / "meuse/meuse_riv.geojson")
    assert table.crs == vector.crs and table.length[0] == pytest.approx(vector.length[0])
    (tmp_path / "a.csv").write_text("x,y,Name\n0,0,p\n0,2,p\n5,5,q\n5,8,q\n")
    two = xw.read_curves(tmp_path / "a.csv")
    assert list(two["Name"]) == ["p", "q"] and list(two.length) == [2, 3]
    for name in ("one", "two"):
        vector.to_file(tmp_path / "a.gpkg", layer=name)
    assert list(xw.read_curves(tmp_path / "a.gpkg")["layer"]) == ["one", "two"]
    with pytest.raises(ValueError, match="one, two"):
        xw.read_curves(tmp_path / "a.gpkg", layer="three")


def test_a_table_of_vertices_takes_the_options_of_read(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("u;v;Line ID\n0;0;7\n5;5;3\n0;1,250;7\n5;8;3\n")
    curves = xw.read_curves(path, x="u", y="v", decimal=",")
    assert list(curves["Line ID"]) == [7, 3] and list(curves.length) == [1.25, 3]
    with pytest.raises(ValueError, match="no layers"):
        xw.read_curves(path, layer="a")
    curves.set_crs(28992).to_file(tmp_path / "a.gpkg")
    for reader in (xw.read, xw.read_curves):
        with pytest.raises(ValueError, match="decimal= applies to tables"):
            reader(tmp_path / "a.gpkg", decimal=",")


def test_curves_are_not_joined_in_silence(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("x,y,river\n0,0,p\n0,2,p\n4,5,q\n4,8,q\n")
    with pytest.warns(UserWarning, match="by='river'"):
        xw.read_curves(path)
    assert list(xw.read_curves(path, by="river").length) == [2, 3]
    assert list(xw.read_curves(path, by=[]).length) == [10]
    with pytest.raises(ValueError, match=r"no column 'road'.*river"):
        xw.read_curves(path, by="road")
    path.write_text("x,y,name\n0,0,p\n0,2,p\n4,5,q\n")
    with pytest.raises(ValueError, match=r"name q.*one vertex"):
        xw.read_curves(path)
