"""An install that can write neither beside itself, nor in a home, nor in a temporary folder."""

import errno
import math
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile

from xwomble.gp.numerics.jit import compiled

# Nothing is cached there, so a whole fit would compile for too long; .ci/round_trip.py does one.
SCRIPT = """
import sys, tempfile
from tests.read_only import confine_to

confine_to(sys.argv[1])
tempfile.tempdir = sys.argv[1]
import scipy.stats  # older versions need a temporary folder, which shared memory would provide
tempfile.tempdir = None

import numpy as np
import xwomble as xw
from xwomble.cli import main
from xwomble.gp.numerics import streams

print(streams.uniform(streams.key("read-only"), np.arange(3)).size)
xw.read(sys.argv[1] + "/dx.nc").womble.plot(sys.argv[1] + "/dx.png")
main(["--version"])
"""


def test_import_compiled_loops_a_plot_and_the_command(post, tmp_path):
    post.womble.moments(resolution=200, quantities=["dx"]).womble.to_netcdf(tmp_path / "dx.nc")
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("3\nxwomble") and "Traceback" not in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dx.nc", "dx.png"]


def root(x):
    return math.sqrt(x)


@pytest.mark.parametrize("step", ["load", "save"])
def test_a_cache_that_fails_costs_only_time(monkeypatch, step):
    failures = []

    def fail(*arguments):
        failures.append(step)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "load", lambda *arguments: None)
    monkeypatch.setattr(IndexDataCacheFile, step, fail)
    assert compiled(root)(9.0) == 3 and failures == [step]
