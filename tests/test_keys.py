"""Equal requests get equal Dask keys, and different ones never do."""

import itertools
import pickle

import numpy as np
import pytest
import shapely
import xarray as xr

import xwomble as xw
from tests.samples import EAST, NORTH, simulated
from xwomble.tokens import token_of

FIXED = {"solver": "local", "priors": {"sigma2": 1, "phi": 0.02, "tau2": 0.01}, "draws": 20}
BOX = shapely.box(EAST + 50, NORTH + 50, EAST + 200, NORTH + 200)


def requests(post):
    w, half = post.womble, post.isel(draw=[0, 1])
    corner = (EAST, NORTH, EAST + 200, NORTH + 200)
    cells = xw.grid(corner, 10)
    lower = xr.DataArray(np.tri(20, dtype=bool), cells.coords, ("y", "x"))
    return [
        w.maps(),
        w.maps(level=0.9),
        w.maps(threshold=0),
        w.maps(interval="hpd"),
        w.maps(dtype="float64"),
        w.maps(smoothing=15),
        w.maps(chunks={"x": 16}),
        w.maps(quantities=["dx", "dy"]),
        w.maps(quantities=["dy", "dx"]),
        w.moments(direction=(1, 0)),
        w.moments(direction=(0, 1)),
        w.moments(mask=BOX),
        w.moments(mask=BOX.buffer(20)),
        w.moments(cells),
        w.moments(xw.grid(np.add(corner, 1), 10)),
        w.moments(cells, mask=lower),
        w.moments(cells, mask=lower.copy(data=lower.data.T)),
        w.surfaces(),
        w.surfaces().womble.summary(0.8),
        w.surfaces(quantities="dx").womble.significance(),
        w.along(BOX)["total"],
        w.along(BOX.buffer(1))["total"],
        half.womble.surfaces(),
        half.assign_coords(draw=[2, 3]).womble.surfaces(),
        half.assign_attrs(seed=99).womble.surfaces(),
        half.assign(observed=half["observed"] + 1).womble.surfaces(),
        half.assign(sigma2=half["sigma2"] * 2).womble.surfaces(),
        half.assign_coords(x=half["x"] + 1).womble.surfaces(cells),
        half.womble.surfaces(cells),
        half.assign_coords(tau2=half["tau2"] * 2).womble.surfaces(),
        half.assign_coords(tau2=half["tau2"] * 3).womble.surfaces(),
    ]


@pytest.mark.parametrize("kind", ["exact", "lazy raster"])
def test_requests_and_their_keys(kind, post, tmp_path):
    if kind == "exact":
        again = xw.read(post.womble.to_netcdf(tmp_path / "post.nc"))
    else:
        ds = simulated((30, 30), [1.0], [0.02], 0.01)
        ds["z"][4:8, 4:8] = np.nan
        path = ds.womble.to_geotiff(tmp_path / "a.tif")
        post, again = (xw.read(path).womble.fit(**FIXED, seed=0) for _ in range(2))
    first, second = requests(post), requests(pickle.loads(pickle.dumps(again)))
    assert len({one.data.name for one in first}) == len(first)
    for one, other in zip(first, second, strict=True):
        assert set(one.data.dask) == set(other.data.dask)


def test_tokens_tell_apart_what_is_easily_confused():
    square = np.arange(4.0).reshape(2, 2)
    things = [square, square.T, square.ravel(), square.view(int), ["a-b", "c"], ["a", "b-c"]]
    things += [np.array(["a-b", "c"], object), np.array(["a", "b-c"], object), 1, 1.0, True, "1"]
    things += [[[1], 2], [1, [2]], {"a": 1}, [["a", 1]], None, "None"]
    for one, other in itertools.combinations(things, 2):
        assert token_of(one) != token_of(other), (one, other)
    assert token_of(square.T) == token_of(square.T.copy())
    for unknown in (object(), lambda: 0):
        with pytest.raises(TypeError, match="Dask key"):
            token_of(unknown)
