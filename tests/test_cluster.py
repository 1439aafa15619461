"""A real scheduler and two workers, each its own process on loopback."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import rasterio
from distributed import Client

import xwomble as xw
from tests.planes import heights, write_tiff
from tests.samples import simulated
from xwomble.cli import main


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, a client that is not the default, and the workers' processes."""
    record = tmp_path_factory.mktemp("cluster") / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        str(record),
    ]

    def start(*arguments):
        return subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *common], stderr=subprocess.DEVNULL
        )

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)),
    ]
    try:
        with Client(scheduler_file=str(record), set_as_default=False, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def cells(path):
    with rasterio.open(path) as file:
        return file.read()


def test_a_killed_worker_changes_nothing(cluster, tmp_path):
    client, workers = cluster
    simulated((108, 108), [1.0], [0.02], 0.01)["z"].womble.to_geotiff(tmp_path / "in.tif")
    post = xw.read(tmp_path / "in.tif").womble.fit(
        priors={"sigma2": 1, "phi": 0.02, "tau2": 0.01}, seed=0, draws=400
    )
    post.womble.to_netcdf(tmp_path / "post.nc")
    command = [
        "surfaces",
        str(tmp_path / "post.nc"),
        "--draws",
        "200",
        "-q",
        "-o",
    ]
    main([*command, str(tmp_path / "here.tif")])
    killed = threading.Event()

    def kill_midway():
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob(".xwomble-*/*/*.npy")) and time.monotonic() < deadline:
            time.sleep(0.01)
        if not (tmp_path / "there.tif").exists():
            workers[0].kill()
            killed.set()

    killer = threading.Thread(target=kill_midway)
    killer.start()
    main([*command, str(tmp_path / "there.tif"), "--scheduler", client.scheduler.address])
    killer.join()
    assert killed.is_set() and len(client.nthreads()) == 1
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 4
    np.testing.assert_array_equal(cells(tmp_path / "there.tif"), cells(tmp_path / "here.tif"))


def test_a_cluster_that_holds_the_cells_of_a_rewritten_file_gives_the_new(processes, tmp_path):
    path = write_tiff(tmp_path / "a.tif", heights())
    held = processes.persist(xw.read(path)["band_data"].data)
    np.testing.assert_array_equal(processes.compute(held).result(), heights())
    write_tiff(path, 2 * heights())
    new = processes.compute(xw.read(path)["band_data"].data)
    np.testing.assert_array_equal(new.result(), 2 * heights())
