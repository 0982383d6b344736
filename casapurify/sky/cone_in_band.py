"""I ≥ |P| at every frequency of a band, for a sky that has spectra and I, Q and U.

The bound is I² ≥ (Σ|Q + iU| over the screens)² + V², in which the carriers' gain and rotation cancel. The solver holds
it at a few frequencies, and what that leaves is taken off at the end.
"""

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.grid import LIGHT_SPEED
from casapurify.optim.proximal.band_cone import Sections
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra

# The bound is smooth in frequency, and so many nodes find its least to a thousandth of I.
_NODES = 49


def solver_sections(spectra: Spectra) -> Sections:
    """Two terms are bounded by the band's ends alone."""
    return _sections(spectra, _nodes(spectra, max(3 * spectra.band.terms - 4, 2)))


def within_cone(sky: Sky) -> Sky:
    """Return the sky with all planes but the first scaled down as far as each pixel and each point needs."""
    spectra, points = sky.spectra, sky.points
    assert spectra
    frequencies = _nodes(spectra, _NODES)
    sections = _sections(spectra, frequencies)
    y, x = indices_of(np.asarray(sky.image.any(axis=0)))
    image = sky.image.copy()
    image[1:, y, x] *= _shares(image[:, y, x], sections, np.ones(_NODES))
    squares, structure = (LIGHT_SPEED / frequencies[:, None]) ** 2, points.structure
    sizes = np.abs(structure.first(squares)) + np.abs(structure.second(squares))
    fluxes = points.fluxes.copy()
    fluxes[1:] *= _shares(fluxes, sections._replace(linear=sections.linear[:1]), sizes)
    return sky.with_image(image).with_points(points.with_fluxes(fluxes))


def _nodes(spectra: Spectra, count: int) -> Array:
    return np.geomspace(spectra.band.frequencies[0], spectra.band.frequencies[-1], count)


def _sections(spectra: Spectra, frequencies: Array) -> Sections:
    band, names = spectra.band, np.array(list(spectra.plane_stokes))
    i, q, v = (np.flatnonzero(names == name) for name in "IQV")
    in_logs, in_squares = (band.polynomials(frequencies, kind).T.copy() for kind in (False, band.rotating))
    return Sections(i, v, q.reshape(-1, band.terms), in_logs, in_squares)


def _shares(planes: Array, sections: Sections, sizes: Array) -> Array:
    """For planes (plane, n), whose Q + iU is so many times larger at each node."""
    i, v, q, u = (
        planes[rows] for rows in (sections.intensity, sections.circular, sections.linear, sections.linear + 1)
    )
    needed = np.maximum(planes[0], 1e-30)
    for plain, polarized, size in zip(sections.polynomials, sections.polarized, sizes, strict=True):
        linear = size * np.hypot(polarized @ q, polarized @ u).sum(axis=0)
        needed = np.maximum(needed, np.hypot(linear, plain[: len(v)] @ v) + planes[0] - plain @ i)
    return np.maximum(planes[0], 0) / needed
