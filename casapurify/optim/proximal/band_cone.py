"""The polarization constraint for planes that are the terms of polynomials across a band."""

from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel
from casapurify.optim.proximal.pixelwise import Pixelwise


class Sections(NamedTuple):
    """How the planes make I, V and each screen's Q and U at some nodes of the band."""

    intensity: Array  # (term): the numbers of its planes
    circular: Array  # (term), or none
    linear: Array  # (screen, term): those of Q, each of which is followed by U's
    polynomials: Array  # (node, term)
    polarized: Array  # (node, term): those of Q and U


class InBand(Pixelwise):
    """A form of the `cone` of all the planes, and I² ≥ (Σ over the screens of |Q + iU|)² + V² at each node.

    The projection is inexact: the cone's is followed by one onto the tangent plane of each bound that is broken. That
    step leaves the flux as it is, or the noise of the other planes would raise it. The cone leaves little to mend, and
    the splitting's dual variables make up for the rest.
    """

    def __init__(self, cone: Pixelwise, sections: Sections) -> None:
        super().__init__(cone.support)
        self._cone = cone
        self._sections = sections

    def _shrink(self, point: Array, cost: Array | float) -> Array:
        result = self._cone._shrink(point, cost)
        _mend(result.reshape(len(result), -1), *self._sections)
        return result


@kernel
def _mend(
    planes: Array, intensity: Array, circular: Array, linear: Array, polynomials: Array, polarized: Array
) -> None:
    screens, terms = linear.shape
    q, u, lengths = np.empty(screens), np.empty(screens), np.empty(screens)
    for pixel in np.flatnonzero(planes[0]):
        for node in range(len(polynomials)):
            i = v = total = norm = linear_norm = 0.0
            for term in range(terms):
                i += polynomials[node, term] * planes[intensity[term], pixel]
                norm += polynomials[node, term] ** 2
                linear_norm += polarized[node, term] ** 2
            for term in range(len(circular)):
                v += polynomials[node, term] * planes[circular[term], pixel]
            for screen in range(screens):
                q[screen] = u[screen] = 0
                for term in range(terms):
                    q[screen] += polarized[node, term] * planes[linear[screen, term], pixel]
                    u[screen] += polarized[node, term] * planes[linear[screen, term] + 1, pixel]
                lengths[screen] = np.sqrt(q[screen] ** 2 + u[screen] ** 2) + 1e-150
                total += lengths[screen]
            length = np.sqrt(total**2 + v**2)
            if length <= i:
                continue
            step = (length - i) / (
                norm - polynomials[node, 0] ** 2 + (screens * linear_norm * total**2 + norm * v**2) / length**2
            )
            for term in range(1, terms):
                planes[intensity[term], pixel] += step * polynomials[node, term]
            for term in range(len(circular)):
                planes[circular[term], pixel] -= min(step / length, 1 / norm) * v * polynomials[node, term]
            for screen in range(screens):
                # No screen is taken through zero.
                share = min(step * total / length / lengths[screen], 1 / linear_norm)
                for term in range(terms):
                    planes[linear[screen, term], pixel] -= share * q[screen] * polarized[node, term]
                    planes[linear[screen, term] + 1, pixel] -= share * u[screen] * polarized[node, term]
