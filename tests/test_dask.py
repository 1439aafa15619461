"""Laziness, and results that do not depend on how the work is split."""

import tracemalloc

import dask
import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import xwomble as xw
from tests.samples import EAST, LINEAR, NORTH, nothing_computed, survey

GRID = xw.grid((EAST, NORTH, EAST + 1000, NORTH + 910), 10)


@pytest.fixture(scope="module")
def reference(post):
    return post.womble.surfaces(GRID, quantities=LINEAR).compute(scheduler="synchronous")


def assert_same(found, reference):
    # The last bit of a float32 near 280 K is itself a thousandth of an sd.
    last_bit = np.spacing(abs(reference))
    gap = (abs(found - reference.sel(draw=found["draw"])) - last_bit) / reference.std("draw")
    assert gap.notnull().all() and gap.max() < 1e-3


def test_nothing_is_computed_until_asked(post):
    with nothing_computed():
        rates = post.womble.surfaces()
        results = [rates, rates.womble.summary(threshold=0), post.womble.moments()]
        results.append(rates.sel(quantity="laplacian").mean("draw"))
    assert all(dask.is_dask_collection(result) for result in results)


@pytest.mark.parametrize(
    "chunks", [{"x": 37, "y": 30, "draw": 7}, {"y": 16, "quantity": 1}, {"x": -1, "draw": 1}]
)
def test_chunks_change_nothing(post, reference, chunks):
    rates = post.womble.surfaces(GRID, quantities=LINEAR, chunks=chunks)
    assert all(rates.chunksizes[dim][0] == n for dim, n in chunks.items() if n > 0)
    assert_same(rates.compute(), reference)


@pytest.mark.parametrize("draws", [[13, 2, 7], 5, slice(1, None, 4)])
def test_the_label_picks_the_draw(post, reference, draws):
    assert_same(post.isel(draw=draws).womble.surfaces(GRID, quantities=LINEAR).compute(), reference)


def test_a_window_is_part_of_the_whole(post, reference):
    window = {"x": slice(40, 45), "y": slice(88, None)}
    found = post.womble.surfaces(GRID.isel(window), quantities=LINEAR).compute()
    assert_same(found, reference.isel(window))


def test_processes_give_the_same_numbers(post, reference, processes):
    rates = post.womble.surfaces(GRID, quantities=LINEAR, chunks={"x": 40, "y": 40})
    moments, place = post.womble.moments(resolution=50), [(EAST, NORTH)]
    with dask.config.set(scheduler=processes):
        found = rates.compute(), moments.compute(), post.womble.at(place)
        summary = rates.womble.summary().compute()
    assert_same(found[0], reference)
    xr.testing.assert_allclose(found[1], moments.compute())
    xr.testing.assert_allclose(found[2], post.womble.at(place))
    xr.testing.assert_allclose(summary, found[0].womble.summary())


def test_threads_leave_the_callers_blas_settings_alone(post, reference):
    with threadpoolctl.threadpool_limits(2), dask.config.set(scheduler="threads", num_workers=4):
        before = threadpoolctl.threadpool_info()
        survey(260).womble.fit(seed=0)
        found = post.womble.surfaces(GRID, quantities=LINEAR, chunks={"x": 25}).compute()
        assert threadpoolctl.threadpool_info() == before
    assert_same(found, reference)


def test_memory_follows_the_chunk_and_not_the_grid():
    post = survey(100).womble.fit(seed=0).isel(draw=[0, 1])
    grid = xw.grid((EAST, NORTH, EAST + 1000, NORTH + 1000), 0.25)
    post.womble.surfaces(resolution=100).compute()  # compiles
    tracemalloc.start()
    try:
        rates = post.womble.surfaces(grid, quantities=["dx", "dy", "laplacian"])
        largest = abs(rates).max().compute(scheduler="synchronous")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert rates.shape == (2, 3, 4000, 4000) and np.isfinite(largest)
    assert peak < rates.nbytes / 8
