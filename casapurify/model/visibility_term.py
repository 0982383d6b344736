"""The data term of the visibilities: every pass over the data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from casapurify.backends.gridder import Gridder
from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Grid
from casapurify.core.resources.timing import Stopwatch
from casapurify.data.products import Products, mix_planes
from casapurify.data.statistics import DataStatistics
from casapurify.data.stokes import response
from casapurify.data.stream import Stream
from casapurify.data.views import SINGLE_DISH
from casapurify.data.visibilities import Rows, Visibilities
from casapurify.jones.chain import Chain
from casapurify.model.batches import Batch, in_batches
from casapurify.model.equation.equation import MeasurementEquation, RowsAperture
from casapurify.model.fast_normal import FastNormal, fast_normal
from casapurify.model.fit import Fit, Nuisance
from casapurify.model.misfit import Misfit, weighted_residual
from casapurify.model.predictions import PixelCache, PointCache
from casapurify.model.psf import PointSpread
from casapurify.parallel.workers import SERIAL, Workers
from casapurify.sky.component import Visible
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra

# Single precision cannot tell a residual below this share of the visibilities' amplitude from zero.
_FINEST_NOISE = 1e-6
# Above this many pixels, a residual is kept in the precision that it is gridded in.
_LARGE_IMAGE = 1 << 19
# For a rough prediction, this share of the last residual's peak counts as noise.
_PEAK_SHARE = 0.02
# The `residual_error` of a rough pass.
_ROUGH_RESIDUAL_ERROR = 0.1
# Where a residual is interpolated, its gridding may add this share of that error.
_GRIDDING_SHARE = 0.1


class _Memory:
    """What one data term keeps from pass to pass. A changed copy of the term starts with none of it."""

    def __init__(self, data: "VisibilityTerm") -> None:
        self.noise = data.first_noise
        self.peak = 0.0
        self.points = PointCache(data.samples, data.equation)
        self.pixels = PixelCache(
            data.samples,
            equation=data.equation,
            rough_equation=data.rough_equation,
            weight=data.weight,
            w_phase=data.w_phase,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class VisibilityTerm:
    """χ²(sky) = ‖y − V(sky)‖²_W, for the `samples` y and the `equation` V, with any `nuisance` projected out.

    The `workers` share whatever else is done with these data.
    """

    samples: Stream[Products]
    statistics: DataStatistics
    equation: MeasurementEquation
    nuisance: Nuisance | None = None
    part: Grid | None = None
    """The middle of the grid, if only that may have emission."""
    fitted_values: int = 0
    """How many values of station terms have been fitted to the samples. Each has taken up a part of the noise."""
    workers: Workers = SERIAL
    watch: Stopwatch = field(default_factory=Stopwatch)
    first_noise: float = 0.0
    """The thermal noise of the residual image, if that is known before a pass has measured it."""
    residual_error: float = 0.02
    """What interpolation in frequency may lose of a residual image. It is a share of that, and not of the sky."""

    @property
    def grid(self) -> Grid:
        return self.equation.grid

    @property
    def emitting(self) -> Grid:
        return self.part or self.grid

    @property
    def nthreads(self) -> int:
        return self.equation.backend.nthreads

    @property
    def stokes_planes(self) -> int:
        return len(self.statistics.weights)

    @property
    def weight(self) -> float:
        return self.statistics.weight * self.equation.sensitivity

    @property
    def freedom(self) -> float:
        """The degrees of freedom of χ² at the true sky."""
        return self.statistics.count - (len(self.nuisance.scores) if self.nuisance else 0)

    @cached_property
    def w_phase(self) -> float:
        windows = [self.equation.window(view, main_lobe=True) for view in self.statistics.views]
        widest = max((self.grid.placed(window)[0] for window in windows), key=lambda grid: grid.size)
        return widest.w_phase(self.statistics.longest.w)

    @property
    def rough_equation(self) -> MeasurementEquation:
        return self.equation.roughened(self.w_phase, self.statistics.longest.w)

    @property
    def psf(self) -> PointSpread:
        return PointSpread(
            samples=self.samples,
            statistics=self.statistics,
            backend=self.equation.backend,
            accuracy=self.equation.accuracy,
            weight=self.statistics.weight,
            watch=self.watch,
        )

    def changed(self, **changes: Any) -> "VisibilityTerm":
        """A copy with other values of some fields, which starts from the noise that this one has measured."""
        return replace(self, first_noise=self._memory.noise, **changes)

    def with_equation(self, **changes: Any) -> "VisibilityTerm":
        """A copy with other values of some fields of the equation."""
        return self.changed(equation=replace(self.equation, **changes))

    def with_gridder(self, gridder: Gridder) -> "VisibilityTerm":
        return self.with_equation(backend=replace(self.equation.backend, gridder=gridder))

    def first_plane(self) -> "VisibilityTerm":
        """That of a flat sky of the first Stokes parameter, seen through no Jones term. A pass takes one transform."""
        return self.with_equation(chain=Chain()).first_planes(1)

    def first_planes(self, count: int) -> "VisibilityTerm":
        """That of a sky which has only the first so many Stokes parameters."""
        samples = self.samples.map(lambda chunk: replace(chunk, response=chunk.response[:, :count]))
        return self.changed(samples=samples, statistics=self.statistics.first_planes(count))

    def aperture(self, rows: Rows) -> RowsAperture:
        return self.equation.aperture(rows, self._memory.noise)

    def expected(self, chunk: Products, sky: Visible) -> Array:
        """What the sky, or one component, makes of a chunk's data: (product, row, channel)."""
        return chunk.from_stokes(sky.predict(self.aperture(chunk)))

    def correlations(self, chunk: Visibilities, sky: Visible, stokes: str) -> Array:
        """What the sky, which has these Stokes parameters, makes of a chunk's (correlation, row, channel)."""
        return mix_planes(response(chunk.correlations, stokes), sky.predict(self.aperture(chunk)))

    def less(self, sky: Sky, rough: bool = False) -> "VisibilityTerm":
        """The data term of whatever else there is: that of the data with this sky taken out."""
        with self.watch.stage("gridding"):
            return self.changed(samples=self.residuals(sky, rough).kept())

    def residuals(self, sky: Sky, rough: bool = False) -> Stream[Products]:
        """The data less this sky, worked out on each visit from what the last pass has kept."""
        return self._residuals(sky, self._may_be_rough(rough))

    def fit(self, sky: Sky, rough: bool = False) -> Fit:
        """One pass over the data. The residual has the planes of the sky's pixels."""
        rough = self._may_be_rough(rough)
        equation = self.rough_equation if rough else self.equation
        equation = replace(equation, spectral_accuracy=_ROUGH_RESIDUAL_ERROR if rough else self.residual_error)
        if sky.spectra:
            equation = replace(equation, accuracy=max(equation.accuracy, _GRIDDING_SHARE * equation.spectral_accuracy))
        with self.watch.stage("gridding"):
            fit = self._gridded(self._residuals(sky, rough), sky.pixels, equation)
        self._memory.noise = fit.thermal_noise
        self._memory.peak = largest(fit.residual[0])
        fit = replace(fit, is_exact=not rough)
        return self.nuisance.projected_out(fit, sky.image) if self.nuisance else fit

    def fast_normal(self, spectra: Spectra | None, wide: bool = False) -> FastNormal:
        return fast_normal(self, spectra, wide)

    def sensitivities(self, places: Array) -> Array:
        """(Stokes, place): the residual image's peak for a point of 1 Jy that the model lacks."""
        planes = self.stokes_planes
        mueller = np.broadcast_to(np.eye(planes)[..., None, None], (planes, planes, 1, len(places)))
        for term in reversed(self.equation.chain.directional):
            # A beam is scaled so that the noise is flat, and changes nothing here.
            if term.polarizes and (mean := term.mean_response(view=0)):
                mueller = mean.on_points(places, None).forward(mueller)
        shares = self.statistics.weights / self.statistics.weight
        return np.maximum(np.tensordot(shares, mueller[:, :, 0] ** 2, 1), 1e-12)

    @cached_property
    def _memory(self) -> _Memory:
        return _Memory(self)

    def _may_be_rough(self, asked: bool) -> bool:
        # What is projected out would be fitted to the errors, and streamed data keep nothing to start from.
        return asked and not self.nuisance and self.samples.in_memory and self.equation.is_single_precision

    def _residuals(self, sky: Sky, rough: bool) -> Stream[Products]:
        noise = self._memory.noise
        remainder = self._memory.pixels.less(sky.pixels, max(noise, _PEAK_SHARE * self._memory.peak) if rough else 0.0)
        with self.watch.stage("points"):
            kept_points = self._memory.points.of(sky.points, noise)
        direct = list(sky.others)
        if kept_points is None and len(sky.points):
            direct.append(sky.points)

        def less_kept_points(chunk: Products, values: Array) -> Products:
            return replace(chunk, data=chunk.data - values)

        def less_direct(chunk: Products) -> Products:
            with self.watch.stage("points"):
                return replace(chunk, data=chunk.data - sum(self.expected(chunk, component) for component in direct))

        if kept_points is not None:
            remainder = remainder.rearranged(lambda chunks: map(less_kept_points, chunks, kept_points))
        return remainder.map(less_direct) if direct else remainder

    def _gridded(self, residuals: Stream[Products], pixels: Pixels, equation: MeasurementEquation) -> Fit:
        is_large = equation.is_single_precision and self.grid.size > _LARGE_IMAGE
        image = np.zeros(pixels.image.shape, np.float32 if is_large else float)

        def add(batch: Batch) -> Misfit:
            chunk = batch.joined
            weighted, misfit = weighted_residual(chunk.data, chunk.weights, chunk.unit / self.weight)
            equation.aperture(chunk).pixel_operator(pixels.spectra).add_adjoint(chunk.to_stokes(weighted), image)
            # A single dish has more weight than its noise allows.
            return Misfit(0.0, 0.0, 0.0) if chunk.view == SINGLE_DISH else misfit

        misfits = in_batches(residuals, self.grid, pixels.spectra).collect(add)
        return Fit(
            residual=residuals.holders.sum(image),
            chi2=sum(misfit.chi2 for misfit in misfits),
            freedom=self.statistics.count,
            least_noise=_FINEST_NOISE * float(self.statistics.amplitudes.max()) + 1e-30,
            worst_term=max(misfit.worst for misfit in misfits),
            squared_terms=sum(misfit.squares for misfit in misfits),
        )


def exact_normal(data: VisibilityTerm) -> Callable[[Array], Array]:
    """Φ†WΦ for a flat sky, by a pass over the data. No nuisance parameters are projected out."""
    zeros = data.samples.map(lambda chunk: replace(chunk, data=np.zeros_like(chunk.data))).kept()
    no_data = data.changed(samples=zeros, nuisance=None)
    return lambda image: no_data.fit(Sky.of(Pixels(-image))).residual
