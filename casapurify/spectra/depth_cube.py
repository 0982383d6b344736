"""The cube in Faraday depth: the model under a Gaussian RM spread function (RMSF), plus the residual's synthesis."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.products import Products
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.band import Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.spectra.faraday import q_and_u_of

# A residual is noise-like, so this accuracy is far below its noise.
_ACCURACY = 1e-3
# The residual's images of so many channels are turned to so many depths at once.
_AT_ONCE = 16
# In resolutions: the RMSF has fallen to 10⁻⁷ here.
_REACH = 2.4


class DepthModel:
    """A sky's Q + iU at ⟨λ²⟩ against Faraday depth φ, with its spectral index divided out.

    F(φ) = ∫ P(λ²)·W(λ² − ⟨λ²⟩)·exp(−2iφ(λ² − ⟨λ²⟩)) dλ², where the transform of the Gaussian W is the RMSF. A screen's
    polynomial in λ² thus shows as the RMSF's derivatives.
    """

    def __init__(self, sky: Sky, beam: Beam, grid: Grid) -> None:
        spectra = sky.spectra
        assert spectra
        self._beam, self._grid = beam, grid
        self.band = band = spectra.band
        self.variance = band.resolution**2 / np.log(256)
        """Of the RMSF."""
        y, x = indices_of(np.asarray(sky.image.any(axis=0)))
        self._pixels = y, x
        emitting, planes = spectra.within((y, x)), sky.image[:, y, x]
        self._screens = [
            (np.broadcast_to(screen.rm.ravel(), len(y)), self._powers(planes[linear] * screen.support.ravel()))
            for screen, linear in zip(emitting.screens, spectra.linear_planes, strict=True)
        ]
        self._points = sky.points.as_thin_screens()
        self._of_points = self._points.rm, self._powers(self._points.fluxes[spectra.linear_planes[0]])
        # The other components do not rotate, so they lie at a depth of zero.
        self._others = [other.at(band.pivot).mixed(np.eye(len(band.stokes))[1:3]) for other in sky.sources]

    def reaches(self, depths: Array, least: float = 0.0) -> Array:
        """Which depths are near any emission whose |P| is above the `least`, in Jy/beam."""
        beam_pixels = max(self._beam.area / self._grid.dx / self._grid.dy, 1)
        parts = [
            *((rm, powers[0] * beam_pixels) for rm, powers in self._screens),
            (self._points.rm, self._of_points[1][0]),
        ]
        used = np.concatenate([np.zeros(len(self._others)), *(rm[np.abs(sizes) > least] for rm, sizes in parts)])
        return (np.abs(depths[:, None] - np.unique(np.rint(used))) < _REACH * self.band.resolution).any(axis=1)

    def at(self, depth: float) -> Array:
        """(y, x) in Jy/beam/RMSF."""
        image = np.zeros((2, *self._grid.shape), np.float32)
        image[:, *self._pixels] = sum(self._seen(depth, *screen) for screen in self._screens)
        fluxes = self._seen(depth, *self._of_points)
        points = self._points.with_fluxes(fluxes)[
            np.flatnonzero(np.abs(self._points.rm - depth) < _REACH * self.band.resolution)
        ]
        others = [other.mixed(np.eye(2) * np.exp(-(depth**2) / 2 / self.variance)) for other in self._others]
        q, u = Sky.of(Pixels(image), points, others).restored(self._beam, self._grid)
        return q + 1j * u

    def _powers(self, linear: Array) -> Array:
        return self.band.in_powers(linear[::2] + 1j * linear[1::2])

    def _seen(self, depth: float, rm: Array, powers: Array) -> Array:
        """Q and U. The integral of each power is a moment of a Gaussian whose mean is imaginary."""
        spread = 1 / (4 * self.variance)
        mean = -2j * (depth - rm) * spread
        moments = [np.ones_like(mean), mean]
        for order in range(2, len(powers)):
            moments.append(mean * moments[-1] + (order - 1) * spread * moments[-2])
        values = np.sum(powers * moments, axis=0) * np.exp(-((depth - rm) ** 2) / 2 / self.variance)
        return np.array([values.real, values.imag])


def depth_cube(data: VisibilityTerm, sky: Sky, model: DepthModel, depths: Array) -> Array:
    """Return Q + iU at ⟨λ²⟩ as (depth, y, x), in Jy/beam/RMSF."""
    cube = _residual_cube(data.less(sky), model.band, depths)
    for number in np.flatnonzero(model.reaches(depths)):
        cube[number] += model.at(depths[number])
    return cube


def _residual_cube(remainder: VisibilityTerm, band: Band, depths: Array) -> Array:
    """Return Σ over the channels of (Q + iU)·exp(−2iφ(λ² − ⟨λ²⟩)), from each channel's weighted dirty image."""
    cube = np.zeros((len(depths), *remainder.grid.shape), np.complex64)
    statistics = remainder.statistics

    def add(chunk: Products) -> None:
        weighted = chunk.to_stokes(chunk.data * chunk.weights)
        scale = np.float32(chunk.unit / remainder.weight * statistics.weight / statistics.weights[1])
        window = remainder.equation.window(chunk.view)
        for first in range(0, len(chunk.frequencies), _AT_ONCE):
            frequencies = chunk.frequencies[first : first + _AT_ONCE]
            q, u = np.stack(
                [
                    _channel_image(remainder, chunk, frequency, weighted[..., channel : channel + 1]) * scale
                    for channel, frequency in enumerate(frequencies.tolist(), start=first)
                ],
                axis=1,
            )
            images = q + 1j * u
            turns = np.exp(-2j * np.outer(depths, (LIGHT_SPEED / frequencies) ** 2 - band.mean_square))
            for start in range(0, len(depths), _AT_ONCE):
                some = slice(start, start + _AT_ONCE)
                cube[some, *window] += np.tensordot(turns[some].astype(np.complex64), images, 1)

    return remainder.samples.accumulate(add, cube)[0]


def _channel_image(data: VisibilityTerm, chunk: Products, frequency: float, weighted: Array) -> Array:
    """Return Q and U of the dirty image of one channel's values (Stokes, row, 1), on the window that the chunk sees."""
    equation = data.equation
    window = equation.window(chunk.view)
    rows = replace(chunk, frequencies=np.array([frequency]))
    transform = equation.backend.of_pixels(data.grid, rows, accuracy=_ACCURACY, w_terms=True)

    def adjoint(values: Array) -> Array:
        image = transform.adjoint(values)[:, *window]
        for response in reversed(equation.mean_response(chunk.view, frequency, window)):
            image = response.adjoint(image)
        return image

    return q_and_u_of(data, adjoint, weighted)
