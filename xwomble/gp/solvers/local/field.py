"""Posterior draws and moments by the local predictor."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np

from xwomble.gp.likelihood.gaussian import noise_variance
from xwomble.gp.numerics.jit import Array
from xwomble.gp.process.metric import Places, Planar, unwrapped
from xwomble.gp.process.trend import trend_at
from xwomble.gp.process.waves import Waves
from xwomble.gp.solvers.exact.moments import gram
from xwomble.gp.solvers.interface import Field, Parameters
from xwomble.gp.solvers.local.boxes import box_sums
from xwomble.gp.solvers.local.raster import Raster, Reader
from xwomble.gp.solvers.local.shared_weights import Lattice, snapped, stretching
from xwomble.gp.solvers.local.source import Block, Residual, Source
from xwomble.gp.solvers.local.stencil import MAX_TERMS

_TARGETS = 512  # of one block in one solve


class LocalField(Field):
    """Draws kriged block by block, with the source's one set of weights.

    Each draw's own parameters drive its waves and its noise.
    """

    def __init__(
        self, source: Source, parameters: Sequence[Parameters], spacing: float, trend_terms: int
    ) -> None:
        super().__init__(parameters, source.metric, spacing, trend_terms)
        self.source = source
        kriging = source.kriging
        # Float32 rounding acts as noise, which only nearly noise-free data would notice.
        own_noise = kriging.tau2 + kriging.detail(np.array(spacing))
        self.rough = bool(own_noise > 1e-7 * kriging.kernel.variance)

    def reading(self, read: Reader) -> "LocalField":
        assert isinstance(self.source, Raster)
        out = copy.copy(self)
        out.source = self.source.reading(read)
        return out

    def clearance(self, x: Array, y: Array) -> Array:
        return self.source.clearance(x, y)

    def groups(self, x: Array, y: Array) -> list[Array]:
        return self.source.groups(x, y)

    def cost(self, targets: int) -> float:
        return 0.0

    def is_quick(self, x: Array, y: Array) -> bool:
        """Whether nearly all of a grid takes the fast path."""
        raster = self.source
        return (
            isinstance(raster, Raster)
            and raster.overview is None
            and snapped(raster, x.ravel(), y.ravel()) is not None
        )

    def predict(self, indices: range, places: Places, count: int) -> Iterator[tuple[Waves, Array]]:
        residuals = [self._residual(index) for index in indices]
        kriged = self.krige(residuals, places, np.arange(count), False, False)[0]
        for residual, derivatives in zip(residuals, kriged, strict=True):
            assert residual.waves is not None
            yield (
                residual.waves,
                derivatives
                + trend_at(residual.beta[None, : self.trend_terms], places, count)[..., 0],
            )

    def on_grid(
        self, indices: range, x: Array, y: Array, valid: Array, count: int, single: bool
    ) -> Iterator[Array]:
        single, used = single and self.rough, np.arange(count)
        residuals = [self._residual(index) for index in indices]
        lattice, x, y, rest = self.lattice(x, y, valid, used, single)
        row, column = np.nonzero(rest)
        kriged = self.krige(residuals, self.metric.places(x[column], y[row]), used, single, False)[
            0
        ]
        flat = isinstance(self.metric, Planar)
        places = None if flat and self.trend_terms == 1 else self.metric.places(x[None], y[:, None])
        for residual, remainder in zip(residuals, kriged, strict=True):
            assert residual.waves is not None
            if isinstance(self.metric, Planar):
                out = residual.waves.on_grid(
                    *self.metric.axes(x, y), count, np.float32 if single else np.float64
                )
            else:
                assert places is not None
                waves, at = residual.waves, places.positions
                out = places.project(
                    waves.roughly(at, 10) if single else waves.at(at), count
                ).reshape(count, y.size, x.size)
            self.add_trend(residual, places, used, out)
            if lattice is not None:
                lattice.add_kriged(residual, out)
            out[:, row, column] += remainder
            yield out

    def lattice(
        self, x: Array, y: Array, valid: Array, used: Array, single: bool
    ) -> tuple[Lattice | None, Array, Array, Array]:
        """The fast path for a grid, the grid's axes, and the valid cells that the path leaves."""
        raster = self.source
        if not isinstance(raster, Raster) or (cells := snapped(raster, x, y)) is None:
            return None, x, y, valid
        lattice = Lattice(raster, *cells, valid, used, single)
        return (
            lattice,
            raster.x.values[cells[1]],
            raster.y.values[cells[0]],
            valid & ~lattice.covered,
        )

    def add_trend(self, residual: Residual, places: Places | None, used: Array, out: Array) -> None:
        """Add a residual's trend to the `used` derivatives. A constant one needs no `places`."""
        if self.trend_terms > 1:
            assert places is not None
            out += trend_at(residual.beta[None, : self.trend_terms], places, 6)[used].reshape(
                out.shape
            )
        elif used[0] == 0:
            out[0] += residual.beta[0]

    def krige(
        self, residuals: Sequence[Residual], places: Places, used: Array, single: bool, errors: bool
    ) -> tuple[Array, Array]:
        """The `used` derivatives (residuals, used, places) and, with `errors`, the covariance
        (places, used, used) of what they miss.
        """
        out = np.empty((len(residuals), len(used), places.x.size))
        covariance = np.zeros((places.x.size * errors, len(used), len(used)))
        if not places.x.size:
            return out, covariance
        for window, blocks in self.source.neighbourhoods(places.x, places.y):
            boxes = np.vstack([block.boxes for block in blocks])
            sums = np.array([box_sums(window.table(r, single), boxes) for r in residuals])
            cuts = np.cumsum([len(block.boxes) for block in blocks])[:-1]
            for block, near in zip(blocks, np.split(sums, cuts, axis=1), strict=True):
                terms = np.empty((len(residuals), block.far.size))
                terms[:, ~block.far] = near / block.stencil.terms.weight[~block.far]
                if block.far.any():
                    terms[:, block.far] = [block.far_terms(residual) for residual in residuals]
                self._krige_block(block, terms, places, used, out, covariance)
        return out, covariance

    def _krige_block(
        self, block: Block, terms: Array, places: Places, used: Array, out: Array, covariance: Array
    ) -> None:
        stencil, (dx, dy) = block.stencil, block.shift
        # The solves go to the targets or to the residuals, whichever are fewer.
        dual = not covariance.size and len(terms) < len(used) * block.targets.size
        if dual or covariance.size:
            terms = stencil.whitened(terms)
        terms = stencil.weights(terms) if dual else terms
        for start in range(0, block.targets.size, _TARGETS):
            targets = block.targets[start : start + _TARGETS]
            x, y = places.x[targets], places.y[targets]
            x = unwrapped(x, self.metric.origin[0], self.metric.period)
            moved = self.metric.places(x + dx, y + dy)
            cross = stencil.cross(moved, used)
            if covariance.size:
                cross = stencil.whitened(cross)
                covariance[targets] = stencil.prior(moved, used) - gram(cross)
            elif not dual:
                cross = stencil.weights(stencil.whitened(cross))
            kriged = terms @ cross.reshape(len(used) * targets.size, -1).T
            out[:, :, targets] = (
                kriged.reshape(-1, len(used), targets.size) * stretching(self.metric, y, dy)[used]
            )

    def _residual(self, index: int) -> Residual:
        p = self.parameters[index]
        noise = math.sqrt(noise_variance(p.kernel, p.tau2, MAX_TERMS))
        return Residual(p.beta, self.trend_terms, True, self.waves(index), p.noise_stream, noise)
