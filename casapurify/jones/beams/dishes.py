"""The voltage pattern of each kind of dish. A baseline's power pattern is the product of its two."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED

# The FWHM of a uniformly lit dish, in wavelengths over its diameter.
AIRY_WIDTH = 1.029
# For each receiver, rows of GHz and of a, b, c and d in the power 1 + a·10⁻³x² + b·10⁻⁷x⁴ + c·10⁻¹⁰x⁶ + d·10⁻¹⁴x⁸, with
# x in arcmin·GHz. P band's are those of EVLA Memo 195 (Perley 2016). The rest have its form, and are fitted to the .pb
# images of CASA 6.7.
_EVLA = (
    [(0.232, -1.137, 5.19, -1.04, 0.71), (0.246, -1.130, 5.04, -1.02, 0.77), (0.281, -1.106, 5.11, -1.10, 0.91),
     (0.296, -1.125, 5.27, -1.14, 0.96), (0.312, -1.030, 4.44, -0.89, 0.68), (0.328, -0.980, 4.25, -0.87, 0.69),
     (0.344, -0.974, 4.09, -0.76, 0.53), (0.357, -0.996, 4.23, -0.79, 0.51), (0.382, -1.002, 4.39, -0.88, 0.64),
     (0.392, -1.067, 5.13, -1.12, 0.90), (0.403, -1.057, 4.90, -1.06, 0.87), (0.421, -1.154, 5.85, -1.33, 1.08),
     (0.458, -0.993, 4.67, -1.04, 0.88), (0.470, -1.010, 4.85, -1.07, 0.86)],
    [(1.04, -1.528, 8.68, -1.88, 0), (1.232, -1.449, 7.86, -1.62, 0), (1.36, -1.448, 8.01, -1.74, 0),
     (1.488, -1.454, 7.91, -1.62, 0), (1.68, -1.442, 7.73, -1.56, 0), (1.872, -1.485, 8.25, -1.75, 0),
     (2.0, -1.508, 8.31, -1.68, 0)],
    [(2.052, -1.428, 7.51, -1.47, 0), (2.436, -1.376, 6.89, -1.27, 0), (2.948, -1.432, 7.45, -1.42, 0),
     (3.5, -1.520, 8.62, -1.88, 0), (3.948, -1.515, 8.29, -1.66, 0)],
    [(4.052, -1.405, 7.40, -1.48, 0), (5.052, -1.359, 6.90, -1.33, 0), (6.052, -1.444, 7.67, -1.50, 0),
     (7.052, -1.469, 8.00, -1.64, 0), (7.948, -1.447, 7.68, -1.50, 0)],
    [(8.052, -1.402, 7.20, -1.37, 0), (9.052, -1.402, 7.19, -1.36, 0), (10.052, -1.400, 7.11, -1.31, 0),
     (11.052, -1.400, 7.11, -1.31, 0), (11.948, -1.398, 6.96, -1.22, 0)],
    [(12.052, -1.398, 7.16, -1.34, 0), (14.052, -1.399, 7.35, -1.48, 0), (16.052, -1.418, 7.58, -1.54, 0),
     (17.948, -1.451, 7.98, -1.69, 0)],
    [(19.052, -1.418, 7.55, -1.53, 0), (22.052, -1.438, 7.81, -1.61, 0), (25.948, -1.421, 7.45, -1.45, 0)],
    [(28.052, -1.443, 7.60, -1.44, 0), (33.052, -1.419, 7.27, -1.34, 0), (38.948, -1.409, 7.37, -1.43, 0)],
    [(41.052, -1.452, 7.68, -1.47, 0), (43.948, -1.451, 7.67, -1.47, 0)],
)  # fmt: skip
# In GHz: where one of those receivers hands over to the next.
_EVLA_EDGES = (0.75, 2.0, 4.0, 8.0, 12.0, 18.0, 26.5, 40.0)
# The VLA before its upgrade has one row for every band.
_OLD_VLA = [(1.0, -1.350, 6.42, -1.06, 0)]
# In arcmin·GHz: the polynomials mean nothing beyond their first null.
_VLA_REACH = 52.0


class Dish(Protocol):
    @property
    def diameter(self) -> float: ...

    @property
    def reach(self) -> float:
        """The angle beyond which the power is below 0.2%, in units of λ/D."""

    def voltage(self, sine: Array, frequency: float) -> Array:
        """Return the voltage, which is one on the axis, at the sine of the angle from it and a frequency in Hz."""


@dataclass(frozen=True)
class Airy:
    """A uniformly lit dish with a central blockage. Both diameters are in metres.

    The voltage is 2·(J₁(x) − ε·J₁(εx)) / (x·(1 − ε²)), with x = π·D·sin θ / λ and ε the blockage over D.
    """

    diameter: float
    blockage: float = 0.0
    reach: float = 3.0

    def voltage(self, sine: Array, frequency: float) -> Array:
        from scipy.special import j1  # It is slow to import.

        x = np.maximum(np.pi * self.diameter * frequency / LIGHT_SPEED * sine, 1e-9)  # The floor avoids 0/0.
        ratio = self.blockage / self.diameter
        blocked = ratio * j1(ratio * x) if ratio else 0
        return 2 * (j1(x) - blocked) / x / (1 - ratio**2)

    def __str__(self) -> str:
        text = f"the Airy pattern of {self.diameter:g} m"
        if self.blockage:
            text += f" with a blockage of {self.blockage:g} m"
        return text


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian whose power has the FWHM of the Airy pattern of the same diameter."""

    diameter: float
    reach: float = 1.6

    def voltage(self, sine: Array, frequency: float) -> Array:
        return np.exp(-2 * np.log(2) * (sine * self.diameter * frequency / LIGHT_SPEED / AIRY_WIDTH) ** 2)

    def __str__(self) -> str:
        return f"a Gaussian for {self.diameter:g} m"


@dataclass(frozen=True)
class Vla:
    """The VLA's polynomial, with its coefficients interpolated in frequency within one receiver's band."""

    upgraded: bool
    diameter: float = 25.0
    reach: float = 1.3

    def voltage(self, sine: Array, frequency: float) -> Array:
        table = np.array(_EVLA[bisect_left(_EVLA_EDGES, frequency / 1e9)] if self.upgraded else _OLD_VLA)
        a, b, c, d = (np.interp(frequency / 1e9, table[:, 0], column) for column in table.T[1:])
        x = np.degrees(np.arcsin(np.minimum(sine, 1))) * 60 * frequency / 1e9
        x2 = x**2
        power = 1 + x2 * (a / 1e3 + x2 * (b / 1e7 + x2 * (c / 1e10 + x2 * d / 1e14)))
        return np.sqrt(np.maximum(power, 0) * (x2 < _VLA_REACH**2))

    def __str__(self) -> str:
        return f"the {'upgraded' if self.upgraded else 'old'} VLA's polynomial"


@dataclass(frozen=True)
class MeerKat:
    """katbeam's Stokes I, averaged around the axis as the sky turns in it. Outside its bands the nearest is scaled."""

    diameter: float = 13.5
    reach: float = 2.6

    def voltage(self, sine: Array, frequency: float) -> Array:
        model, model_mhz = katbeam_at(frequency)
        radii = np.linspace(0, 12, 1201)  # degrees
        offsets = np.multiply.outer(np.exp(2j * np.pi * np.arange(8) / 8), radii)  # x + iy, along eight spokes
        power = model.I(offsets.real, offsets.imag, model_mhz).mean(axis=0)
        degrees = np.degrees(np.arcsin(np.minimum(sine, 1))) * frequency / 1e6 / model_mhz
        return np.interp(degrees, radii, np.sqrt(power / power[0]), right=0)

    def __str__(self) -> str:
        return "MeerKAT's pattern from katbeam"


def katbeam_at(frequency: float) -> tuple[Any, float]:
    """The model that is nearest to a frequency in Hz, and the nearest frequency in MHz that it has."""
    megahertz = float(np.clip(frequency / 1e6, 550, 1650))
    return _katbeam("UHF" if megahertz < 900 else "L"), megahertz


@cache
def _katbeam(band: str) -> Any:
    from katbeam import JimBeam

    return JimBeam(f"MKAT-AA-{band}-JIM-2020")


# ALMA's dishes have the patterns of smaller ones, as in CASA.
_ALMA: dict[float, Dish] = {12.0: Airy(diameter=10.7, blockage=0.75), 7.0: Airy(diameter=6.25, blockage=0.75)}
# By the name of the telescope, and by the diameter in metres that files give.
_TELESCOPES: dict[str, dict[float, Dish]] = {
    "ALMA": _ALMA,
    "ACA": _ALMA,
    "EVLA": {25.0: Vla(upgraded=True)},
    "JVLA": {25.0: Vla(upgraded=True)},
    "VLA": {25.0: Vla(upgraded=False)},
    "MEERKAT": {13.5: MeerKat(), 14.0: MeerKat()},
}


def dish_of(telescope: str, diameter: float) -> Dish:
    """Return the telescope's dish of this diameter, to half a metre, or else an Airy pattern.

    A diameter of zero is unknown, which does not matter for a telescope with only one kind of dish.
    """
    by_diameter = _TELESCOPES.get(telescope.strip().upper(), {})
    kinds = set(by_diameter.values())
    if not diameter and len(kinds) == 1:
        return kinds.pop()
    return by_diameter.get(round(2 * diameter) / 2, Airy(diameter))
