"""The measurement of a sky that has spectra, or that is seen through a view's own beam."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Window
from casapurify.core.tile import shape_of
from casapurify.instrument.beams import Beams
from casapurify.model.interpolation import SubBand, sub_bands
from casapurify.model.jones import Part
from casapurify.model.measurement import Fourier
from casapurify.parallel.threads import map_threads
from casapurify.sky.band import Carrier, Spectra

# Bounds on |d ln(sky)/d ln ν| from the terms and from a beam's flank, besides α and RM.
_TERMS_RATE, _BEAM_RATE = 1.0, 4.0
# What a pixel's FFTs cost, in samples gridded.
_PIXEL_COST = 0.5
# Below this many pixels, threads do better on a sub-band each than together on one.
_SMALL_IMAGE = 600**2
UNIT = Carrier(np.ones(1, np.float32), np.ones((1, 1), np.float32), None)


def carrier_of(
    spectra: Spectra | None, beams: Beams | None, view: int, frequency: float, window: Window | None = None
) -> Carrier:
    """From the planes on a window, or on the view's, to the Stokes parameters that it sees. A flat sky has one beam."""
    window = window or (beams.window(view) if beams else None)
    carrier = (spectra.within(window) if window else spectra).carrier(frequency, observed=True) if spectra else UNIT
    return carrier.times(beams.gain(view, frequency if spectra else beams.frequency, window)) if beams else carrier


@dataclass(frozen=True, eq=False)
class ViewedPixels:
    """(plane, y, x) → (Stokes, row, channel): V(ν) = Φ_ν[beam(ν)·sky(ν)], with the sky interpolated in sub-bands.

    `behind` puts any Mueller or Jones terms before a Fourier operator; `bare_feeds` says that there are none. With
    a `tile`, images are on that window of the grid.
    """

    fourier: Fourier
    behind: Callable[[Fourier], Part]
    bare_feeds: bool
    spectra: Spectra | None
    beams: Beams | None
    view: int
    tile: Window | None = None

    def forward(self, image: Array) -> Array:
        stokes = len(self.spectra.band.stokes) if self.spectra else len(image)
        values = np.zeros((stokes, len(self.fourier.uvw), len(self.fourier.frequencies)), np.complex64)
        cut = self._cut(image).astype(np.float32)

        def predict(bands: list[SubBand]) -> None:
            for band in bands:
                part = self._part(band)
                nodes = zip(band.nodes, band.shares.T, strict=True)
                values[..., band.channels] = sum(
                    part.forward(self._carrier(node).forward(cut)) * shares for node, shares in nodes
                )

        if cut.any():
            map_threads(predict, self._batches)
        return self._turned(values, 1)

    def add_adjoint(self, values: Array, image: Array) -> None:
        """In place, as a view may cover little of the image."""
        values, cut = self._turned(values, -1), self._cut(image)

        def grid(bands: list[SubBand]) -> Array:
            total = np.zeros(cut.shape, np.float32)
            for band in bands:
                part, own = self._part(band), values[..., band.channels]
                for node, shares in zip(band.nodes, band.shares.T, strict=True):
                    total += self._carrier(node).adjoint(part.adjoint(own * shares))
            return total

        for total in map_threads(grid, self._batches) if cut.size else ():
            cut += total

    def adjoint(self, values: Array) -> Array:
        shape = shape_of(self.tile) if self.tile else self.fourier.grid.shape
        image = np.zeros((self.spectra.band.planes if self.spectra else len(values), *shape), np.float32)
        self.add_adjoint(values, image)
        return image

    @cached_property
    def _window(self) -> Window | None:
        return self.tile or (self.beams.window(self.view) if self.beams else None)

    def _cut(self, image: Array) -> Array:
        return image[:, *self._window] if self._window and not self.tile else image

    @cached_property
    def _common_rm(self) -> float:
        """It turns the visibilities of each channel as it does the sky, which leaves less to interpolate."""
        return float(self.spectra.rm.max() + self.spectra.rm.min()) / 2 if self.spectra and self.bare_feeds else 0.0

    @cached_property
    def _batches(self) -> list[list[SubBand]]:
        fourier, frequencies = self.fourier, self.fourier.frequencies
        if self.spectra is None:
            return [[SubBand(np.arange(len(frequencies)), frequencies[:1], np.ones((len(frequencies), 1), np.float32))]]
        pixels = (fourier.grid.placed(self._window)[0] if self._window else fourier.grid).size
        turning = 4 * np.abs(self.spectra.rm - self._common_rm).max() * (LIGHT_SPEED / frequencies.min()) ** 2
        rate = _TERMS_RATE + np.abs(self.spectra.alpha).max() + _BEAM_RATE * bool(self.beams) + turning
        bands = sub_bands(
            frequencies, float(rate), 10 * fourier.accuracy, _PIXEL_COST * pixels / max(len(fourier.uvw), 1)
        )
        threads = min(fourier.nthreads, len(bands)) if pixels < _SMALL_IMAGE else 1
        return [bands[thread::threads] for thread in range(threads)]

    def _part(self, band: SubBand) -> Part:
        fourier = self.fourier
        grid, offset = fourier.grid.placed(self._window) if self._window else (fourier.grid, fourier.offset)
        threads = max(fourier.nthreads // len(self._batches), 1)
        return self.behind(
            replace(fourier, grid=grid, offset=offset, frequencies=fourier.frequencies[band.channels], nthreads=threads)
        )

    def _carrier(self, frequency: float) -> Carrier:
        carrier = carrier_of(self.spectra, self.beams, self.view, float(frequency), self._window)
        if carrier.turn is None or not self._common_rm:
            return carrier
        (cosine, sine), (back, across) = carrier.turn, self._common_turn(np.array(frequency))
        return replace(carrier, turn=np.array([cosine * back + sine * across, sine * back - cosine * across]))

    def _common_turn(self, frequencies: Array) -> Array:
        angle = (
            2
            * self._common_rm
            * ((LIGHT_SPEED / frequencies) ** 2 - (self.spectra.band.mean_square if self.spectra else 0))
        )
        return np.array([np.cos(angle), np.sin(angle)], np.float32)

    def _turned(self, values: Array, sense: int) -> Array:
        if not self._common_rm:
            return values
        carrier = replace(UNIT, turn=self._common_turn(self.fourier.frequencies))
        return carrier.forward(values) if sense > 0 else carrier.adjoint(values)


@dataclass(frozen=True, eq=False)
class ViewedPoints:
    """A `DirectSum` of the `seen` points, behind a carrier (channel, point) of theirs."""

    transform: Part
    carrier: Carrier
    seen: Array

    def forward(self, image: Array) -> Array:
        return self.transform.forward(self.carrier.forward(image[..., self.seen]))

    def adjoint(self, values: Array) -> Array:
        sums = self.transform.adjoint(values)
        own = self.carrier.adjoint(sums.reshape(len(sums), 6, len(self.carrier.gain), -1)).sum(axis=2)
        result = np.zeros((*own.shape[:2], len(self.seen)))
        result[..., self.seen] = own
        return result
