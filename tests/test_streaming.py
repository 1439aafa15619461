"""Chunks of any shape reach a file in bounded memory, each computed once, with progress shown."""

import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest

import xwomble as xw
from tests.samples import EAST, NORTH, UTM
from xwomble.analysis.common import progress
from xwomble.io import overflow, streaming

WRITERS = {"tif": "to_geotiff", "nc": "to_netcdf", "zarr": "to_zarr"}


def on_grid(cells):
    *leading, height, width = cells.shape
    grid = xw.grid((0, 0, width, height), 1, crs=UTM)
    return grid.assign(z=((*["draw"] * len(leading), "y", "x"), cells))


def written(ds, path):
    back = xw.read(getattr(ds.womble, WRITERS[path.suffix[1:]])(path))
    return next(iter(back.values())).to_numpy()


@pytest.fixture
def cramped(monkeypatch):
    """Small waves, nothing kept for its turn, and all that waits on disk."""
    monkeypatch.setattr(overflow, "_IN_MEMORY", 0)
    monkeypatch.setattr(streaming, "_OUT_OF_TURN", 0)
    monkeypatch.setattr(streaming, "_MOST", 2)
    monkeypatch.setattr(streaming, "_MOST_UNDER_WAY", 4)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("seed", range(2))
def test_uneven_chunks_that_lean_on_each_other_are_computed_once(suffix, seed, cramped, tmp_path):
    rng, seen = np.random.default_rng(seed), []
    values = rng.random((3, 530, 300), np.float32)
    cuts = [np.sort(rng.choice(np.arange(1, size), 2, replace=False)) for size in values.shape]
    chunks = [tuple(np.diff([0, *own, size])) for own, size in zip(cuts, values.shape, strict=True)]

    def counted(chunk, block_id=None):
        seen.append(block_id)
        return chunk

    def work(cells):
        return np.roll(cells, 7, axis=1) - cells[:, ::-1] / cells.max()

    lazy = da.from_array(values, chunks).map_blocks(counted, meta=values[:0, :0, :0])
    np.testing.assert_array_equal(
        written(on_grid(work(lazy)), tmp_path / f"a.{suffix}"), work(values)
    )
    assert len(seen) == len(set(seen)) == 27
    assert [path.name for path in tmp_path.iterdir()] == [f"a.{suffix}"]


@pytest.mark.parametrize("kind", ["persisted", "shuffled"])
def test_graphs_that_live_on_a_cluster(kind, cramped, processes, tmp_path):
    values = np.random.default_rng(0).random((40, 50))
    with dask.config.set(scheduler=processes):
        cells = da.from_array(values, (4, 50))
        cells = cells.persist() if kind == "persisted" else cells.rechunk((40, 5), method="p2p")
        found = [written(on_grid(c), tmp_path / "a.nc") for c in (cells, cells - cells[::-1])]
    np.testing.assert_array_equal(found, [values, values - values[::-1]])


@pytest.mark.parametrize("suffix", WRITERS)
def test_neither_memory_nor_the_disk_holds_an_uncompressed_copy(suffix, tmp_path):
    on_disk = [0]

    def ones(block_id=None):
        on_disk.append(sum(file.stat().st_size for file in tmp_path.rglob("*")))
        return np.ones((512, 512))

    cells = da.map_blocks(ones, chunks=((512,) * 2, (512,) * 20), meta=np.empty((0, 0)))
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            getattr(on_grid(cells).womble, WRITERS[suffix])(tmp_path / f"a.{suffix}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert max(on_disk) < cells.nbytes / 20 and peak < cells.nbytes / 2


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_notebook_shows_progress(on_cluster, post, processes, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    ds = on_grid(da.ones((4, 4), chunks=2))
    with dask.config.set(scheduler=processes if on_cluster else "threads"):
        ds.womble.to_zarr(tmp_path / "quiet.zarr")
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
        ds.womble.to_zarr(tmp_path / "unwanted.zarr", progress=False)
        assert not capsys.readouterr().err
        ds.womble.to_zarr(tmp_path / "a.zarr")
        post.womble.at([(EAST, NORTH)])
    said = capsys.readouterr().err
    assert "writing a.zarr" in said and "0/4" in said and "evaluating" in said
