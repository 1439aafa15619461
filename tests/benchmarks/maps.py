"""The error and the cost of each quantity's statistics, from a mean and a covariance."""

import time

import numpy as np

from xwomble.gp.measures.quantities import QUANTITIES, derive
from xwomble.gp.statistics.from_moments import NormalSummary
from xwomble.gp.statistics.intervals import Summary, summarise

CELLS, DRAWS, REPEATS = 600, 100_000, 100
SIGNALS = (0.4, 1.2, 4.0)  # the means' sd over the errors'
USUAL = Summary(0.95, "equal", None)
NAMES = [
    name
    for name, quantity in QUANTITIES.items()
    if not (quantity.directional or quantity.only_if_named)
]


def cases(rng):
    """Means (cells, 6) and roots (cells, 6, 6) of covariances; every other one is elongated."""
    roots = np.zeros((CELLS, 6, 6))
    # With round errors the Hessian's trace varies twice as much as each of its other two parts.
    parts = np.array([np.sqrt(2) * np.eye(2), np.diag([-1.0, 1.0]), [[0, 1], [1, 0]]])
    for cell, root in enumerate(roots):
        ratio, angle = np.exp(rng.random() * (cell % 2)), rng.uniform(0, np.pi)
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        stretch = axes * [ratio, 1]
        root[0, 0], root[1:3, 1:3] = 1, stretch
        root[3:, 3:] = (stretch @ parts @ stretch.T).reshape(3, 4)[:, [0, 1, 3]].T
    scores = np.resize(SIGNALS, CELLS)[:, None] * rng.standard_normal((CELLS, 6))
    return np.einsum("nij,nj->ni", roots, scores), roots


def statistics(names, mean, roots, rows=1):
    """(statistic, quantity, cells), and the microseconds a cell over so many rows of the cases."""
    normal = NormalSummary(names, None, "identity", USUAL)
    own = roots[:, normal.used]
    moments = mean.T[normal.used], np.einsum("nia,nja->ijn", own, own)
    moments = [np.repeat(moment[..., None, :], rows, axis=-2) for moment in moments]
    out = np.empty((len(USUAL.statistics), len(names), rows, CELLS), np.float32)
    times = []
    for _ in range(5):
        start = time.process_time()
        normal.fill(*moments, np.ones((rows, CELLS), bool), out)
        times.append(time.process_time() - start)
    return out[:, :, 0], min(times) / rows / CELLS * 1e6


def main():
    rng = np.random.default_rng(0)
    mean, roots = cases(rng)
    names = ["dx", *(name for name in NAMES if not QUANTITIES[name].linear)]
    truth, draws = np.empty((5, len(names), CELLS)), np.empty((len(names), DRAWS))
    for cell in range(CELLS):
        derive(
            mean[cell, :, None] + roots[cell] @ rng.standard_normal((6, DRAWS)), names, None, draws
        )
        for i, name in enumerate(names):
            found = summarise(draws[i, :, None], 0.95, "equal", None, QUANTITIES[name].period)
            truth[:, i, cell] = found[:5, 0]
    print("| Quantity | Mean | sd | Median | Lower | Upper | µs a cell |\n" + "|---" * 7 + "|")
    for i, name in enumerate(names):
        found, cost = statistics([name], mean, roots, REPEATS)
        error = found[:5, 0] - truth[:, i]
        if period := QUANTITIES[name].period:
            error = (error + period / 2) % period - period / 2
        rms = np.sqrt(np.mean((error / truth[1, i]) ** 2, axis=1))
        print(f"| `{name}` | {' | '.join(f'{e:.3f}' for e in rms)} | {cost:.2f} |")
    print(f"| All {len(NAMES)} | | | | | | {statistics(NAMES, mean, roots, REPEATS)[1]:.1f} |")


if __name__ == "__main__":
    main()
