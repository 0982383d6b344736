"""The w-term of one facet, as a plane and a short series.

On a facet, n − 1 is a plane plus Δ·t(l, m), with |t| ≤ 1. The plane only shears u and v and turns the phase (Kogan &
Greisen 2009). With the phase z = 2πwΔ, what is left is the Jacobi–Anger series

    exp(izt) = Σ_k ε_k · iᵏ · J_k(z) · T_k(t),

where ε₀ = 1 and ε_k = 2 otherwise, J_k is a Bessel function and T_k a Chebyshev polynomial. Each term is a
coefficient that depends on the sample alone, times a real screen that depends on the pixel alone.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

STEPS_PER_RADIAN = 256
"""The spacing of the coefficients' tables, at which linear interpolation is right to 10⁻⁵."""

# J_k(z) is negligible once k exceeds z by this much.
_SPARE_ORDERS = 8


@dataclass(frozen=True)
class TangentPlane:
    """n − 1 = height + slope_l · l + slope_m · m on a facet, to within ± `deviation`, which is Δ."""

    height: float = 0.0
    slope_l: float = 0.0
    slope_m: float = 0.0
    deviation: float = 0.0

    @classmethod
    def of(cls, grid: Grid, centre: tuple[float, float]) -> "TangentPlane":
        """Fit a grid whose central pixel has the l and m of `centre`."""
        middle = np.array(centre)
        slopes = -middle / np.sqrt(1 - middle @ middle)
        # n is concave, so it meets its tangent at the centre and is farthest from it in a corner.
        corners = [[east, north] for east in grid.east[0, [0, -1]] for north in grid.north[[0, -1], 0]]
        places = np.vstack([middle, middle + np.array(corners)])
        squared = np.sum(places**2, axis=1)
        heights = -squared / (1 + np.sqrt(1 - squared)) - places @ slopes
        return cls((heights.max() + heights.min()) / 2, slopes[0], slopes[1], np.ptp(heights) / 2)

    def largest_phase(self, w: float) -> float:
        """Return z = 2πwΔ in radians, for a w in wavelengths."""
        return 2 * np.pi * w * self.deviation


@dataclass(frozen=True, eq=False)
class SeriesTerm:
    """The coefficient ε_k · iᵏ · J_k(z) of one term, with z counted in steps of the table."""

    table: Array
    """Its real or its imaginary part, with z = 0 in the middle."""
    is_imaginary: bool
    least_phase: float
    """Samples with a smaller |z| do not need this term."""


def series_terms(largest_phase: float, accuracy: float) -> list[SeriesTerm]:
    """Return the terms that are needed while |z| is at most `largest_phase` radians."""
    terms = _tabulate(int(largest_phase) + 1, accuracy)
    return [term for term in terms if term.least_phase <= largest_phase * STEPS_PER_RADIAN]


@cache
def _tabulate(radians: int, accuracy: float) -> list[SeriesTerm]:
    # The coefficients are the cosine transform of exp(iz·cos θ), on the Chebyshev nodes.
    count = 2 * (radians + _SPARE_ORDERS)
    middle = radians * STEPS_PER_RADIAN + 1
    angles = np.pi * (np.arange(count) + 0.5) / count
    phases = np.arange(-middle, middle + 1) / STEPS_PER_RADIAN
    tables = np.cos(np.outer(range(count), angles)) @ np.exp(1j * np.outer(np.cos(angles), phases)) * 2 / count
    tables[0] /= 2
    terms = []
    for order, table in enumerate(tables):
        needed = np.abs(table[middle:]) > accuracy
        if not needed.any():
            continue
        first = int(needed.argmax())
        # Within one step of the table, the coefficient is about linear.
        least_phase = first - 1 + accuracy / abs(table[middle + first]) if first else 0
        is_imaginary = order % 2 == 1
        part = table.imag if is_imaginary else table.real
        terms.append(SeriesTerm(np.array(part, np.float32), is_imaginary, float(least_phase)))
    return terms
