"""A real scheduler and two workers on loopback, which cannot see the client's folders."""

import os
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import xwomble as xw
from tests import servers
from tests.planes import heights, write_tiff
from tests.samples import simulated
from xwomble.cli import main

PRIORS = {"sigma2": 1, "phi": 0.02, "tau2": 0.01}
COG = "s3://maps/ground.tif"
#: A job in a process of its own, which can be killed.
JOB = """
import distributed, xwomble as xw
with distributed.Client({address!r}):
    ground = xw.read({source!r}, storage_options={s3!r})
    post = ground.womble.fit(priors={priors!r}, seed=0, draws=4)
    result = post.womble.maps(quantities=["dx", "dy"], chunks={{"x": 16, "y": 16}})
    result.womble.to_zarr("s3://maps/killed.zarr", storage_options={s3!r})
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The client's folder, with the raster that is in the bucket too."""
    folder = tmp_path_factory.mktemp("client")
    ground = simulated((108, 108), [1.0], [0.02], 0.01)["z"]
    ground[40:50, 60:75] = np.nan
    ground.womble.to_geotiff(folder / "in.tif", cog=True)
    return folder


@pytest.fixture(scope="module")
def cluster(home, s3, tmp_path_factory):
    if (blind := servers.blind_to(home)) is None:
        pytest.skip("hiding a folder from the workers needs Linux's unshare")
    servers.bucket(s3).put_file(home / "in.tif", COG)
    with servers.cluster(tmp_path_factory.mktemp("cluster"), blind) as (client, workers):
        assert not any(client.run(os.path.exists, str(home / "in.tif")).values())
        yield client, workers


def maps_of(source, s3=None, side=64):
    post = xw.read(source, storage_options=s3).womble.fit(priors=PRIORS, seed=0, draws=4)
    return post.womble.maps(quantities=["dx", "dy"], chunks={"x": side, "y": side})


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def cells(path):
    with rasterio.open(path) as file:
        return file.read()


def test_from_a_cog_in_a_bucket_every_writer_gives_the_local_result(cluster, home, s3):
    local, store = maps_of(home / "in.tif").compute(), zarr.storage.MemoryStore()
    with dask.config.set(scheduler=cluster[0]):
        result = maps_of(COG, s3).womble
        found = [
            result.to_zarr("s3://maps/a.zarr", storage_options=s3),
            result.to_zarr(home / "a.zarr"),
            result.to_netcdf("s3://maps/a.nc", storage_options=s3),
        ]
        result.to_zarr(store)
        cog = result.to_geotiff("s3://maps/a.tif", cog=True, storage_options=s3)
    for back in (xr.open_zarr(store), *(xw.read(path, storage_options=s3) for path in found)):
        np.testing.assert_array_equal(back["dy"], local.sel(quantity="dy"))
    expected = xw.read(local.womble.to_geotiff(home / "a.tif", cog=True))
    xr.testing.assert_identical(xw.read(cog, storage_options=s3), expected)


@pytest.mark.parametrize("writer", ["to_geotiff", "to_netcdf", "to_zarr"])
def test_a_file_that_workers_cannot_see_is_an_error_and_no_gap(cluster, home, writer):
    path = getattr(xw.read(home / "in.tif").womble, writer)(home / f"unseen.{writer}")
    with dask.config.set(scheduler=cluster[0]):
        lazy = xw.read(path)
        with pytest.raises(OSError, match="workers cannot see it"):
            lazy.compute()


def test_workers_write_their_own_chunks(cluster, s3, monkeypatch):
    monkeypatch.delattr("xwomble.io.zarr._Writer._write")
    with dask.config.set(scheduler=cluster[0]):
        xw.read(COG, storage_options=s3).womble.to_zarr("s3://maps/own.zarr", storage_options=s3)
    assert servers.bucket(s3).exists("maps/own.zarr/z/0.0")


def test_a_job_whose_client_is_killed_resumes(cluster, home, s3):
    client, bucket, url = cluster[0], servers.bucket(s3), "s3://maps/killed.zarr"
    script = JOB.format(address=client.scheduler.address, source=COG, s3=s3, priors=PRIORS)
    tiles = 7 * 7

    def finished():
        keys = bucket.find(url)
        return sum(key.replace("/dx/", "/dy/") in keys for key in keys if "/dx/0" in key)

    with subprocess.Popen([sys.executable, "-c", script]) as job:
        try:
            wait_until(lambda: finished() >= tiles // 2 or job.poll() is not None)
        finally:
            job.kill()
    wait_until(
        lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )
    client.gather([client.submit(int, workers=[one], pure=False) for one in client.nthreads()])
    assert tiles // 2 <= (done := finished()) < tiles
    with pytest.raises(ValueError, match="unfinished"):
        xw.read(url, storage_options=s3)

    computed = []
    result = maps_of(COG, s3, side=16)
    with dask.callbacks.Callback(pretask=lambda key, *_: computed.append(key[0])):
        result.womble.to_zarr(url, storage_options=s3, resume=True)
    assert sum(name.startswith("write-") for name in computed) == tiles - done
    whole = result.womble.to_zarr(home / "whole.zarr")
    files = {
        key.partition(".zarr/")[2]: value for key, value in bucket.cat(bucket.find(url)).items()
    }
    assert files == {
        path.relative_to(whole).as_posix(): path.read_bytes()
        for path in whole.rglob("*")
        if path.is_file()
    }


def test_a_killed_worker_changes_nothing(cluster, home, s3):
    client, workers = cluster
    post = xw.read(COG, storage_options=s3).womble.fit(priors=PRIORS, seed=0, draws=40)
    summary = post.womble.surfaces(quantities="dx", chunks={"x": 32, "y": 32}).womble.summary()
    killed = threading.Event()

    def kill_midway():
        deadline = time.monotonic() + 120
        while not any("summary" in str(key) or "write" in str(key) for key in client.who_has()):
            if time.monotonic() > deadline or (home / "there.tif").exists():
                return
        workers[0].kill()
        killed.set()

    killer = threading.Thread(target=kill_midway)
    killer.start()
    with dask.config.set(scheduler=client):
        summary.womble.to_geotiff(home / "there.tif")
    killer.join()
    assert killed.is_set() and len(client.nthreads()) == 1
    here = summary.womble.to_geotiff(home / "here.tif")
    np.testing.assert_array_equal(cells(home / "there.tif"), cells(here))


def test_the_command_uses_a_scheduler_or_starts_its_own_workers(cluster, post, home, capsys):
    saved, client = post.womble.to_netcdf(home / "post.nc"), cluster[0]
    command = ["surfaces", str(saved), "--resolution", "100", "--quantities", "dx", "-o"]
    main([*command, str(home / "here.tif")])
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    main([*command, str(home / "there.tif"), "--scheduler", client.scheduler.address])
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    main([*command, str(home / "own.tif"), "--workers", "1"])
    assert "dashboard at http://127.0.0.1:" in capsys.readouterr().out
    for name in ("there.tif", "own.tif"):
        np.testing.assert_array_equal(cells(home / name), cells(home / "here.tif"))


def test_a_cluster_that_holds_the_cells_of_a_rewritten_file_gives_the_new(processes, tmp_path):
    path = write_tiff(tmp_path / "a.tif", heights())
    held = processes.persist(xw.read(path)["band_data"].data)
    np.testing.assert_array_equal(processes.compute(held).result(), heights())
    write_tiff(path, 2 * heights())
    new = processes.compute(xw.read(path)["band_data"].data)
    np.testing.assert_array_equal(new.result(), 2 * heights())
