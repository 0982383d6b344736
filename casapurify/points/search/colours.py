"""What a wide band does to the shape of a point in the residual image.

A source that is brighter at low frequencies has the wider PSF of those frequencies, and would pass for a resolved one.
Far from the pointing, the primary beam makes every source so.
"""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.coverage import Coverage
from casapurify.points.sensitivity import squared_beam
from casapurify.sky.spectra import Spectra


class Colours:
    """For a point with the spectral terms a, the residual's term j is Σ_k R_jk·a_k at each node of the coverage.

    R_jk is the mean of g²·p_j·p_k over the node's frequencies, for the band's polynomials p, and the factor g by which
    the pixels' carrier and the primary beam weigh each frequency. It is known at the `places` (place, 2).
    """

    def __init__(self, data: VisibilityTerm, coverage: Coverage, spectra: Spectra, places: Array) -> None:
        self._coverage = coverage
        self._places = places
        frequencies = coverage.frequencies
        alpha = data.grid.sampled(spectra.alpha, places)
        carrier = spectra.band.carrier(alpha, np.zeros_like(alpha), frequencies[:, None], observed=False)
        self._polynomials = spectra.band.polynomials(frequencies)
        self._squared_gains = carrier.gain**2 * squared_beam(data, places, frequencies)

    def at(self, place: Array) -> Array:
        """R, as (term, term, node), at the nearest of the places."""
        squares = self._squared_gains[:, np.abs(self._places - place).sum(axis=1).argmin()]
        return (self._polynomials[:, None] * self._polynomials * squares) @ self._coverage.mixture
