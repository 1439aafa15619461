"""The step across found lines, and their width."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xwomble.analysis.curves.line_kinds import LineKind
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.analysis.surfaces.evaluate import at_points
from xwomble.analysis.surfaces.request import Request
from xwomble.gp.measures.cross_sections import BELL_WIDTH, OFFSETS, foot
from xwomble.gp.numerics.jit import Array

_MOST_STATIONS, _SEGMENTS_PER_STATION = 24, 4
_MOST_DRAWS = 100  # with all of them, the feet would cost as much as the lines themselves
_DETAIL = 1 / 3  # of the smoothing's length, below which a profile shows nothing new
_VALUE = Request(("value",), None)


@dataclass(frozen=True)
class Measured:
    """A line's n segments: their `ends` (2, 2, n) in the fit's CRS, their `lengths`, and the draws
    of the `averages` (draw, measure, n) across them.
    """

    ends: Array
    lengths: Array
    averages: Array


def steps_and_widths(posterior: Posterior, kind: LineKind, lines: list[Measured]) -> Array:
    """Some of their draws, shape (lines, 2, draws), in one slice.

    Profiles of the posterior mean are taken across each line at some stations, and averaged. Where
    that profile's flanks end are the line's feet, between which every draw is then measured.
    """
    some = slice(None, None, math.ceil(posterior.ds.sizes["draw"] / _MOST_DRAWS))
    posterior = replace(posterior, ds=posterior.ds.isel(draw=some))
    stations = [_stations(line.lengths.size) for line in lines]
    counts = np.array([own.size for own in stations])
    firsts, line_of = np.cumsum(counts) - counts, np.repeat(np.arange(len(lines)), counts)
    ends = np.concatenate(
        [line.ends[..., own] for line, own in zip(lines, stations, strict=True)], -1
    )
    details = np.maximum([line.lengths.mean() for line in lines], _DETAIL * posterior.smoothing)
    middles, rightward = ends.mean(axis=0), _rightward(posterior, ends) * details[line_of]

    def values(offsets: Array, request: Request | None) -> Array:
        """Averages (layers, offsets, lines), at offsets that broadcast to the stations."""
        x, y = middles[:, None] + rightward[:, None] * offsets
        if posterior.layout.in_degrees:
            y = y.clip(-90, 90)
        out = np.empty((1 if request is None else posterior.ds.sizes["draw"], 1, x.size))
        at_points(posterior, request, x.ravel(), y.ravel(), out)
        return np.add.reduceat(out.reshape(-1, *x.shape), firsts, axis=-1) / counts

    profile = values(np.r_[0, OFFSETS, -OFFSETS][:, None], None)[0]
    right, left = np.split((profile[1:] - profile[0]).T, 2, axis=1)
    if kind.is_crest:  # the mean of the two flanks, so that a regional tilt cancels
        reach = OFFSETS[foot(-kind.sign * (right + left) / 2)][line_of]
        on_right, on_left, crest = values(np.array([reach, -reach, 0 * reach]), _VALUE).swapaxes(
            0, 1
        )
        steps = kind.sign * (crest - (on_right + on_left) / 2)
    else:
        feet = np.array([OFFSETS[foot(right)], -OFFSETS[foot(-left)]])
        steps = -np.diff(values(feet[:, line_of], _VALUE), axis=1)[:, 0]
    strengths = np.transpose(
        [kind.across(line.averages[some]) @ line.lengths / line.lengths.sum() for line in lines]
    )
    # A draw without the feature has no width to speak of, and counts as infinitely wide.
    ratios = np.divide(steps, strengths, out=np.full(steps.shape, np.inf), where=strengths > 0)
    ratios = np.clip(ratios, 0, np.finfo(np.float32).max)
    widths = BELL_WIDTH * np.sqrt(ratios) if kind.is_crest else ratios
    return np.transpose([steps, widths], (2, 0, 1))


def _stations(segments: int) -> Array:
    count = min(-(-segments // _SEGMENTS_PER_STATION), _MOST_STATIONS)
    return ((np.arange(count) + 0.5) * segments / count).astype(int)


def _rightward(posterior: Posterior, ends: Array) -> Array:
    """The change in x and y (2, n) over a unit of length to the right of segments."""
    scales = np.array(posterior.metric.steps(*ends.mean(axis=0)))
    east, north = (ends[1] - ends[0]) * scales
    return np.asarray(np.array([north, -east]) / np.hypot(east, north) / scales)
