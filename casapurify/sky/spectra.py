"""The spectra of an image's pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, freeze, largest
from casapurify.core.grid import LIGHT_SPEED, Window
from casapurify.core.windows import strips, whole
from casapurify.optim.operators.operator import Operator
from casapurify.sky.band import Band

# A bound on what the polynomial terms add to |d ln(sky) / d ln ν|.
_TERMS_RATE = 1.0


@dataclass(frozen=True, eq=False)
class Spectra:
    """A band, with the spectral index and the RM of each pixel's carrier: (y, x), or (1, 1) for all alike.

    The measurement equation uses only `at`, `within`, `by_rotation`, `steepness` and the common rotation, so another
    kind of spectrum needs no more than those.
    """

    band: Band
    alpha: Array
    rm: Array

    def __post_init__(self) -> None:
        freeze(self.alpha, self.rm)

    @classmethod
    def flat(cls, band: Band) -> "Spectra":
        return cls(band, np.zeros((1, 1), np.float32), np.zeros((1, 1), np.float32))

    def by_rotation(self) -> list["Spectra"]:
        """Those of Q and U and those of the other Stokes parameters, if the first rotate."""
        band = self.band
        if not band.rotating:
            return [self]
        others = replace(band, stokes=band.stokes.replace("QU", ""), rotating=False)
        return [
            replace(self, band=replace(band, stokes="QU")),
            Spectra(others, self.alpha, np.zeros((1, 1), np.float32)),
        ]

    def within(self, window: Window | tuple[Array, Array]) -> "Spectra":
        alpha, rm = (values if values.size == 1 else values[window] for values in (self.alpha, self.rm))
        return Spectra(self.band, alpha, rm)

    def at(self, frequency: float, less_rm: float = 0.0) -> Operator:
        """From the planes to the Stokes parameters that a channel sees, without the rotation of `less_rm`."""
        carrier = self.band.carrier(self.alpha, self.rm, frequency, observed=True)
        if carrier.turn is None or not less_rm:
            return carrier
        cosine, sine = carrier.turn
        back_cosine, back_sine = self.rotation(less_rm, np.array(frequency))
        turn = [cosine * back_cosine + sine * back_sine, sine * back_cosine - cosine * back_sine]
        return replace(carrier, turn=np.array(turn))

    def taylor_term(self, planes: Array, frequency: float, order: int) -> Array:
        """As `Band.taylor_term`, for images."""
        stokes = np.empty((len(self.band.stokes), *planes.shape[1:]), np.float32)
        for strip in strips(whole(planes.shape)):
            part = self.within(strip)
            stokes[:, *strip] = self.band.taylor_term(planes[:, *strip], part.alpha, part.rm, frequency, order)
        return stokes

    @property
    def common_rm(self) -> float:
        """The middle of the pixels' RMs."""
        return float(self.rm.max() + self.rm.min()) / 2

    def rotation(self, rm: float, frequencies: Array) -> Array:
        """The cosine and the sine of the angle by which an RM turns Q + iU."""
        angle = 2 * rm * ((LIGHT_SPEED / frequencies) ** 2 - self.band.mean_square)
        return np.array([np.cos(angle), np.sin(angle)], np.float32)

    def steepness(self, lowest_frequency: float, less_rm: float) -> float:
        """A bound on |d ln(sky) / d ln ν|."""
        turning = 4 * largest(self.rm - less_rm) * (LIGHT_SPEED / lowest_frequency) ** 2
        # The one changes the amplitude and the other the phase.
        return math.hypot(_TERMS_RATE + largest(self.alpha), turning)
