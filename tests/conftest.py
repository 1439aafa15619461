import os
import random

import matplotlib
import pyproj
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from tests import samples, servers
from xwomble.analysis.common import arguments
from xwomble.gp.sampling.model import Model
from xwomble.io.remote import faults

matplotlib.use("agg")

# The tests already run on every core, and idle BLAS threads would spin on them.
threadpool_limits(1)

# Conda lets PROJ download datum grids; no test, here or in a subprocess, needs a network.
os.environ["PROJ_NETWORK"] = "OFF"
pyproj.network.set_network_enabled(False)


def pytest_runtest_setup(item):
    """Fits that name no seed take theirs from the test's name, so that every run is the same."""
    arguments.randbits = random.Random(item.name).getrandbits


@pytest.fixture(scope="session")
def data():
    """The folder of public reference data."""
    if not samples.DATA.is_dir():
        pytest.skip(f"no reference data at {samples.DATA}; set XWOMBLE_DATA")
    return samples.DATA


@pytest.fixture(scope="session")
def post():
    """A small sampled posterior, of points in UTM."""
    return samples.survey().womble.fit("z", draws=200, seed=1).isel(draw=slice(None, None, 10))


@pytest.fixture(scope="session")
def processes():
    """A client of two worker processes on loopback; it is not the default scheduler."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def web(tmp_path, monkeypatch):
    """A web server on loopback for `tmp_path`. Failed requests are tried again at once."""
    monkeypatch.setattr(faults, "PAUSES", (0,) * len(faults.PAUSES))
    with servers.offline(), servers.web_server(tmp_path) as server:
        yield server


@pytest.fixture(scope="module")
def s3():
    """The ``storage_options`` of an S3 server on loopback, with the bucket ``maps``."""
    with servers.s3_server() as options:
        yield options


@pytest.fixture
def general_runs(monkeypatch):
    """A list that gains an entry whenever the general sampler takes over."""
    runs, run_chains = [], Model._run_chains

    def counted(self, *arguments):
        runs.append(self)
        return run_chains(self, *arguments)

    monkeypatch.setattr(Model, "_run_chains", counted)
    return runs
