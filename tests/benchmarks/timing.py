"""What the benchmarks share: timers, units of cost and a memory gauge."""

import subprocess
import sys
import time

import numpy as np
import psutil
import scipy.linalg
from scipy import ndimage
from threadpoolctl import threadpool_limits


def seconds(function, clock=time.perf_counter):
    start = clock()
    function()
    return clock() - start


def best(function, repeats=3, clock=time.perf_counter):
    """The least of several timings, which is the least disturbed."""
    return min(seconds(function, clock) for _ in range(repeats))


def cholesky_seconds(n):
    """The time of one factorisation of this size by SciPy, on one core."""
    root = np.random.default_rng(0).standard_normal((n, n))
    matrix = root @ root.T + n * np.eye(n)
    with threadpool_limits(1):
        return best(lambda: scipy.linalg.cholesky(matrix, lower=True, check_finite=False), 50)


def sobel_seconds():
    """S, the time of Sobel's filter along both axes of 1,000 x 1,000 cells.

    A millionth of it is a *pair*. Sides that are powers of two would alias in the cache.
    """
    cells, out = np.random.default_rng(0).random((2, 1000, 1000))
    return best(lambda: [ndimage.sobel(cells, axis, out) for axis in (0, 1)], 7, time.process_time)


def run_measured(module, *arguments, output=None):
    """Run a module afresh; the seconds it takes, and the peak GB of all its processes together."""
    start = time.perf_counter()
    child = psutil.Popen([sys.executable, "-m", module, *map(str, arguments)], stdout=output)
    peak = 0
    while child.poll() is None:
        try:
            family = [child, *child.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.05)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, module)
    return time.perf_counter() - start, peak / 1e9


def report(name, value, unit="", at_least=None, at_most=None):
    """Print a figure, beside its target if it has one."""
    verdict = ""
    if at_least is not None:
        verdict = f"(at least {at_least}: {'met' if value >= at_least else 'MISSED'})"
    if at_most is not None:
        verdict = f"(at most {at_most}: {'met' if value <= at_most else 'MISSED'})"
    print(f"{name:<62}{value:10.4g} {unit} {verdict}".rstrip(), flush=True)
