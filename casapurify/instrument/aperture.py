"""Some rows of an observation, with all that is known to stand between them and the sky."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from casapurify.backends.direct_sum import DirectSum, SpectralSum
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.instrument.beams import Beams
from casapurify.instrument.response import StationTerms
from casapurify.instrument.viewed import ViewedPixels, ViewedPoints
from casapurify.model.jones import JonesPairs, Part
from casapurify.model.measurement import Fourier, Mueller
from casapurify.sky.band import Carrier, Spectra


@dataclass(frozen=True, eq=False)
class Aperture:
    """The sky's `Instrument`. `origins` and `strict` are as in `StationTerms.behind`, `noise` as in `DirectSum`."""

    bare: Fourier
    mueller: Mueller | None
    stations: StationTerms | None
    origins: Array | None
    strict: bool = True
    beams: Beams | None = None
    view: int = 0
    spectra: Spectra | None = None
    noise: float = 0.0

    @property
    def fourier(self) -> Fourier:
        """The transform of an image that the Mueller term has acted on."""
        return self._behind_stations(self.bare)

    @property
    def viewed(self) -> ViewedPixels | None:
        """The whole transform of the pixels, unless all samples see the same sky."""
        beams = self._beams
        if not (self.spectra or beams):
            return None

        def behind(bare: Fourier) -> Part:
            fourier = self._behind_stations(bare)
            return _After(fourier, self.mueller) if self.mueller else fourier

        return ViewedPixels(self.bare, behind, not (self.mueller or self.stations), self.spectra, beams, self.view)

    def under(self, spectra: Spectra | None) -> "Aperture":
        return replace(self, spectra=spectra)

    def of_points(self, places: Array, spreads: Array, carriers: Array) -> Part:
        spectra, beams = self.spectra, self._beams
        if not (spectra or beams):
            return self.of_fluxes(DirectSum, places, spreads)
        gains = self.gains_at(places, self.bare.frequencies if spectra or not beams else np.array([beams.frequency]))
        seen = np.abs(gains).max(axis=0) > 0
        seen[:1] = True
        carrier = Carrier(np.ones(1), gains[:, seen], None)
        if spectra:
            alpha, rm = carriers[seen].T
            carrier = spectra.band.carrier(alpha, rm, self.bare.frequencies[:, None], observed=True).times(carrier.gain)
        return ViewedPoints(
            self.of_fluxes(SpectralSum if spectra else DirectSum, places[seen], spreads[seen]), carrier, seen
        )

    def gains_at(self, places: Array, frequencies: Array) -> Array:
        """(channel, place): the view's beam over the one that the sky is times."""
        return (
            self.beams.gain_at(self.view, places, frequencies)
            if self.beams
            else np.ones((len(frequencies), len(places)))
        )

    def of_fluxes(self, kind: type[DirectSum], places: Array, spreads: Array) -> Part:
        """The transform of the Stokes fluxes that reach the feeds."""
        bare, stations = self.bare, self.stations
        direct = kind(bare.uvw, bare.frequencies, places, spreads, bare.nthreads, self.noise, bare.copies)
        transform: Part = direct
        if stations:
            matrices = bare.grid.sampled(stations.matrices, places)[..., None, :].astype(np.complex64)
            ends = stations.ends(cast(Array, self.origins), self.strict)
            transform = JonesPairs(matrices, ends, stations.basis.astype(np.complex64), direct.of_rows)
        return _After(transform, mueller_at(self.mueller, bare.grid, places)) if self.mueller else transform

    def of_pixels(self, image: Array) -> Array:
        if viewed := self.viewed:
            return viewed.forward(image)
        return self.fourier.forward(self.mueller.forward(image) if self.mueller else image)

    @property
    def _beams(self) -> Beams | None:
        return self.beams if self.beams and self.beams.matter(bool(self.spectra)) else None

    def _behind_stations(self, bare: Fourier) -> Fourier:
        return self.stations.behind(bare, cast(Array, self.origins), self.strict) if self.stations else bare


def mueller_at(mueller: Mueller, grid: Grid, places: Array) -> Mueller:
    """The term for fluxes (Stokes, 1, place). One that varies is unknown beyond the image, and left out there."""
    matrix = grid.sampled(mueller.matrix, places)
    if mueller.matrix.shape[-2:] != (1, 1):
        matrix[..., ~grid.contains(places)] = np.eye(len(matrix))[..., None]
    return Mueller(matrix[..., None, :])


@dataclass(frozen=True, eq=False)
class _After:
    transform: Part
    mueller: Mueller

    def forward(self, image: Array) -> Array:
        return self.transform.forward(self.mueller.forward(image))

    def adjoint(self, values: Array) -> Array:
        return self.mueller.adjoint(self.transform.adjoint(values))
