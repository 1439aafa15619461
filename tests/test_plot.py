import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.contour import ContourSet

import xwomble as xw
from tests.samples import EAST, NORTH


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def test_maps_diverge_about_zero_and_mark_significance_and_sites(post, tmp_path):
    summary = post.womble.surfaces(resolution=25, quantities=["value", "dx"]).womble.summary()
    figure = summary.womble.plot(tmp_path / "a.png")
    value, dx = figure.axes
    (mesh,) = drawn(dx, QuadMesh)
    assert mesh.norm.vmin == -mesh.norm.vmax < 0
    expected = summary.sel(quantity="dx", statistic="median")
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), expected)
    assert len(drawn(dx, ContourSet)) == 2 and not drawn(value, ContourSet)
    np.testing.assert_array_equal(drawn(dx, PathCollection)[0].get_offsets()[:, 0], post["x"])
    assert not dx.yaxis_inverted()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_every_kind_of_result_can_be_drawn(post, tmp_path):
    rates = post.womble.surfaces(resolution=100)
    results = [
        (rates, 14),
        (rates.sel(quantity="laplacian").mean("draw"), 1),
        (post.womble.moments(resolution=100, quantities=["dx", "dy"]), 2),
        (post.womble.at([(EAST, NORTH), (EAST + 500, NORTH + 99)], quantities=["dx"]), 1),
        (post, 4),
    ]
    for result, panels in results:
        assert len(result.womble.plot(tmp_path / "a.png").axes) == panels


def test_names_are_not_taken_for_mathematics(post, tmp_path):
    rates = post.womble.surfaces(resolution=200, quantities=["dx"])
    figure = rates.assign_attrs(long_name=r"$\nonsense per $").womble.plot(tmp_path / "a.png")
    assert "nonsense" in figure.get_suptitle()


def test_an_absent_quantity_is_named(post):
    with pytest.raises(ValueError, match="choose from dx"):
        post.womble.surfaces(quantities=["dx"]).womble.plot(quantities=["dy"])


def test_a_busy_map_is_veiled_and_not_hatched(tmp_path):
    grid = xw.grid((0, 0, 100, 100), 1)
    rng = np.random.default_rng(0)
    draws = 3 * rng.normal(size=(100, 100)) + rng.normal(size=(20, 100, 100))
    figure = xr.DataArray(draws, grid.coords, ("draw", "y", "x"), "dx").womble.plot(
        tmp_path / "a.png"
    )
    assert [text.get_text() for text in figure.legends[0].texts] == ["95% interval holds zero"]


def test_specks_are_not_buried_under_their_outlines():
    def legend(side):
        signs = np.zeros((300, 300))
        signs[100 : 100 + side, 100 : 100 + side] = 1
        coords = {"statistic": ["median", "significance"], "y": range(300), "x": range(300)}
        layers = xr.DataArray([signs, signs], coords).assign_coords(quantity="dx")
        return [text.get_text() for text in layers.womble.plot().legends[0].get_texts()]

    assert legend(2) == ["95% interval holds zero"]
    assert legend(40) == ["95% interval above zero"]
