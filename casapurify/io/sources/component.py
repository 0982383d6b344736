"""A point or a Gaussian, as the sky models of other programs have it."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.direction import Direction
from casapurify.core.grid import LIGHT_SPEED


@dataclass(frozen=True, kw_only=True)
class SkyComponent:
    """`fluxes` are I, Q, U and V in Jy at the `frequency` ν₀.

    If it is logarithmic, each goes as 10^(Σ c_k·log₁₀(ν/ν₀)^(k+1)) for the `terms` c. Otherwise I gains
    Σ c_k·(ν/ν₀ − 1)^(k+1). With an `rm`, (Q + iU)/I goes as exp(2i·rm·λ²).
    """

    direction: Direction
    fluxes: tuple[float, float, float, float]
    frequency: float = np.inf
    terms: tuple[float, ...] = ()
    is_logarithmic: bool = True
    shape: Beam | None = None
    rm: float = 0.0
    patch: str = ""

    def at(self, frequency: float) -> Array:
        """I, Q, U and V."""
        fluxes = np.array(self.fluxes)
        if self.terms and self.is_logarithmic:
            fluxes *= 10 ** np.polynomial.polynomial.polyval(np.log10(frequency / self.frequency), (0, *self.terms))
        elif self.terms:
            fluxes[0] += np.polynomial.polynomial.polyval(frequency / self.frequency - 1, (0, *self.terms))
        if self.rm and self.fluxes[0]:
            turn = np.exp(2j * self.rm * ((LIGHT_SPEED / frequency) ** 2 - (LIGHT_SPEED / self.frequency) ** 2))
            polarized = complex(*self.fluxes[1:3]) * turn * fluxes[0] / self.fluxes[0]
            fluxes[1:3] = polarized.real, polarized.imag
        return fluxes
