"""Some rows of an observation, with all that is known to stand between them and the sky."""

from dataclasses import dataclass
from typing import cast

from casapurify.core.arrays import Array
from casapurify.instrument.response import StationTerms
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

    def of_pixels(self, image: Array) -> Array:
        return self.fourier.forward(self.mueller.forward(image) if self.mueller else image)
