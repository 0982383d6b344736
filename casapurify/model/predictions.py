"""Predictions that are kept from one pass to the next, so that only what has changed is predicted again.

Each cache belongs to one set of samples and one measurement equation, and is keyed on components. None of those can
change, so no cache can go stale.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from casapurify.backends.gridder import COARSEST_ACCURACY
from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.model.batches import Batch, in_batches
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.misfit import weighted_power
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points

# In σ: the norm of the error that a rough prediction may have. It is spread over all the beams that have changed.
_TOLERANCE = 5.0
# The prediction of one change may use up this share of that.
_CHANGE_SHARE = 0.2
# Fewer points than this cost less to sum than the rest of a pass.
_FEWEST_KEPT = 50
# A sum of points is only as precise as the noise calls for, so it is made afresh once that has fallen by this factor.
_DEEPER = 2.0


def predict_batch(equation: MeasurementEquation, pixels: Pixels, batch: Batch) -> list[Array]:
    """The pixels' share of each chunk's data."""
    joined = batch.joined
    return batch.split(joined.from_stokes(pixels.predict(equation.aperture(joined))))


@dataclass(frozen=True, eq=False)
class _Remainder:
    """The data less some pixels, and the norm of the error in that."""

    pixels: Pixels
    samples: Stream[Products]
    error: float = 0.0

    def is_for(self, pixels: Pixels) -> bool:
        same_spectra = self.pixels.spectra is pixels.spectra
        return self.pixels is pixels or (same_spectra and np.array_equal(self.pixels.image, pixels.image))


class PixelCache:
    """The data less the pixels. `rough_equation` is the cheap one, and `weight` and `w_phase` are the data term's."""

    def __init__(
        self,
        samples: Stream[Products],
        *,
        equation: MeasurementEquation,
        rough_equation: MeasurementEquation,
        weight: float,
        w_phase: float,
    ) -> None:
        self._samples = samples
        self._equation = equation
        self._rough_equation = rough_equation
        self._weight = weight
        self._w_phase = w_phase
        self._exact: _Remainder | None = None
        self._rough: _Remainder | None = None
        self._norm = 0.0
        """Of all the pixels' visibilities in Jy/beam, when they were last predicted afresh."""

    def less(self, pixels: Pixels, noise: float) -> Stream[Products]:
        """With a `noise` above zero, the prediction may be out by a small part of that."""
        if not pixels.image.any():
            return self._samples
        for known in (self._exact, self._rough if noise else None):
            if known and known.is_for(pixels):
                return known.samples
        if noise and self._w_phase > self._equation.accuracy:
            roughly = self._with_coarse_gridding if self._rough_equation.w_terms else self._without_w_terms
            if rough := roughly(pixels, noise):
                self._rough = rough
                return rough.samples
        self._exact = self._rough = None

        def subtract(batch: Batch) -> list[Products]:
            return _subtracted(batch, predict_batch(self._equation, pixels, batch))

        self._exact = _Remainder(
            pixels, in_batches(self._samples, self._equation.grid, pixels.spectra).expand(subtract).kept()
        )
        return self._exact.samples

    def _with_coarse_gridding(self, pixels: Pixels, noise: float) -> _Remainder:
        """The last remainder less the change, as facets in which nothing has changed are skipped.

        Once its errors have added up, or the carriers have changed, all is predicted again as finely as is needed.
        """
        base = self._rough or self._exact
        self._exact = self._rough = None
        equation, allowed = self._rough_equation, _TOLERANCE * noise
        goes_on = base and base.pixels.spectra is pixels.spectra and base.error < allowed
        if base and goes_on:
            added = Pixels(pixels.image - base.pixels.image, pixels.spectra)
            # A change is rougher than the model, so this overestimates the norm of its visibilities.
            likely_norm = self._norm * float(np.linalg.norm(added.image) / np.linalg.norm(pixels.image))
            suffices = min(_CHANGE_SHARE * allowed / (likely_norm or 1e-300), COARSEST_ACCURACY) if self._norm else 0.0
            equation = replace(equation, accuracy=max(equation.accuracy, suffices))
        else:
            base, added = _Remainder(pixels, self._samples), pixels
            # Half of what is allowed is left for later changes.
            halvings = math.ceil(math.log2(max(2 * equation.accuracy * self._norm / allowed, 1)))
            equation = replace(equation, accuracy=max(equation.accuracy / 2**halvings, self._equation.accuracy))
        samples, norm = self._less_change(base, equation, added, removed=None)
        self._norm = self._norm if goes_on else norm
        error = (equation.accuracy > self._equation.accuracy) * equation.accuracy * norm
        return _Remainder(pixels, samples, base.error + error)

    def _without_w_terms(self, pixels: Pixels, noise: float) -> _Remainder | None:
        """The last exact remainder less the change, unless the change is too large for that."""
        base, self._rough = self._exact, None
        if not (base and (base.pixels.spectra is None) == (pixels.spectra is None)):
            base = _Remainder(Pixels(np.zeros_like(pixels.image), pixels.spectra), self._samples)
        equation = self._rough_equation
        if base.pixels.spectra is pixels.spectra:
            added, removed = Pixels(pixels.image - base.pixels.image, pixels.spectra), None
        else:
            # Two accurate predictions without w-terms are still cheaper than one with them.
            added, removed = pixels, base.pixels
            equation = replace(equation, accuracy=self._equation.accuracy)
        relative_error = equation.accuracy + self._w_error(added.image)
        most = _TOLERANCE * noise / relative_error
        samples, norm = self._less_change(base, equation, added, removed, most)
        return _Remainder(pixels, samples, relative_error * norm) if norm <= most else None

    def _less_change(
        self,
        base: _Remainder,
        equation: MeasurementEquation,
        added: Pixels,
        removed: Pixels | None,
        most: float = math.inf,
    ) -> tuple[Stream[Products], float]:
        """Also returns the norm of the change in Jy/beam. The samples are left unfinished once that is above `most`."""
        power = np.zeros(1)
        chunks: list[Products] = []

        def subtract(batch: Batch) -> None:
            if power[0] > most**2:
                return
            changes = predict_batch(equation, added, batch)
            if removed:
                changes = list(map(np.subtract, changes, predict_batch(equation, removed, batch)))
            for chunk, change in zip(batch.chunks, changes, strict=True):
                power[0] += chunk.unit / self._weight * weighted_power(change, chunk.weights)
            chunks.extend(_subtracted(batch, changes))

        (total,) = in_batches(base.samples, equation.grid, added.spectra).accumulate(subtract, power)
        return replace(self._samples, read=lambda: chunks), math.sqrt(total[0])

    def _w_error(self, image: Array) -> float:
        """The relative error of leaving out this image's w-terms, whose phase grows with the square of the offset."""
        grid = self._equation.grid
        power = np.square(image).sum(axis=0, dtype=float)
        squared_offset = np.sqrt(np.sum(power * (grid.east**2 + grid.north**2) ** 2) / max(power.sum(), 1e-300))
        # The rms w is about a third of the longest.
        return self._w_phase / 3 * float(squared_offset) / grid.corner**2


def _subtracted(batch: Batch, predictions: list[Array]) -> list[Products]:
    """The predictions are overwritten."""
    return [
        replace(chunk, data=np.subtract(chunk.data, prediction, out=prediction))
        for chunk, prediction in zip(batch.chunks, predictions, strict=True)
    ]


class PointCache:
    """The points' share of each chunk's data."""

    def __init__(self, samples: Stream[Products], equation: MeasurementEquation) -> None:
        self._samples = samples
        self._equation = equation
        self._points: Points | None = None
        self._values: list[Array] = []
        self._first_noise = 0.0

    def of(self, points: Points, noise: float) -> list[Array] | None:
        """None if these points are not worth keeping. Do not write to the arrays."""
        known = self._points
        # A fit takes out a few points for a while, and the next pass wants them all again.
        if not self._samples.in_memory or len(points) < max(_FEWEST_KEPT, len(known or ()) / 2):
            return None
        change = None
        if known is not None and known.band is points.band and self._first_noise <= _DEEPER * noise:
            gone = known[points.numbers_of(known) < 0]
            change = Points.joined([gone.with_fluxes(-gone.fluxes), points[known.numbers_of(points) < 0]])
        if change is None or 2 * len(change) >= len(points):
            self._values = self._predict(points, noise)
            self._first_noise = noise
        elif len(change):
            self._values = list(map(np.add, self._values, self._predict(change, noise)))
        self._points = points
        return self._values

    def _predict(self, points: Points, noise: float) -> list[Array]:
        return [chunk.from_stokes(points.predict(self._equation.aperture(chunk, noise))) for chunk in self._samples]
