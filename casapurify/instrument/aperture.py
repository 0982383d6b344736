"""Some rows of an observation, with all that is known to stand between them and the sky."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.instrument.response import StationTerms
from casapurify.operators.direct_sum import DirectSum
from casapurify.operators.jones import JonesPairs, Part
from casapurify.operators.measurement import Fourier, Mueller


@dataclass(frozen=True, eq=False)
class Aperture:
    """The sky's `Instrument`. `origins` and `strict` are as in `StationTerms.behind`."""

    bare: Fourier
    mueller: Mueller | None
    stations: StationTerms | None
    origins: Array | None
    strict: bool = True

    @property
    def fourier(self) -> Fourier:
        """The transform of an image that the Mueller term has acted on."""
        return self.stations.behind(self.bare, cast(Array, self.origins), self.strict) if self.stations else self.bare

    def of_points(self, places: Array, spreads: Array) -> Part:
        bare, stations = self.bare, self.stations
        direct = DirectSum(bare.uvw, bare.frequencies, places, spreads, bare.nthreads)
        transform: Part = direct
        if stations:
            matrices = bare.grid.sampled(stations.matrices, places)[..., None, :].astype(np.complex64)
            ends = stations.ends(cast(Array, self.origins), self.strict)
            transform = JonesPairs(matrices, ends, stations.basis.astype(np.complex64), direct.of_rows)
        return _After(transform, mueller_at(self.mueller, bare.grid, places)) if self.mueller else transform

    def of_pixels(self, image: Array) -> Array:
        return self.fourier.forward(self.mueller.forward(image) if self.mueller else image)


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
