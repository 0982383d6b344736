"""Moving what a sky's slopes and its residual show into its carriers, so that few terms hold a wide band."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.band import Band
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.spectra.carriers import curvature_gained, index_map, point_indices, point_rotation_measures, rm_maps
from casapurify.spectra.faraday import DETECTED, Sightlines, peak_depths, synthesis, thin_screens, trial_depths
from casapurify.spectra.lattice import Lattice

# The pixels' carriers would chase the noise if they were renewed for ever, so they wait until it falls by this factor.
_DEEPER = 2.0
# They get this many further renewals, in every other round, while it does not.
_STEADY_RENEWALS = 2
# In σ: new carriers that add less than this to what the terms can hold are not worth a prediction.
_SLIGHT = 1.0
# A search in Faraday depth is repeated if it has moved more than this share of the detected places.
_MANY_MOVED = 0.02


class _Peaks(NamedTuple):
    """The peak in Faraday depth of each place."""

    depths: Array
    detected: Array
    better: Array
    """Whether it is detected, and clearly beats the present RM."""


class Renewal:
    """Renews the carriers of one sky. `limits` bound the search in Faraday depth; None takes the band's deepest.

    `sigma` is always the residual image's noise.
    """

    def __init__(self, limits: tuple[float, float] | None) -> None:
        self._limits = limits
        self._noise_at_search = np.inf
        self._search_has_moved = True
        self.reopen()

    def limits(self, band: Band) -> tuple[float, float]:
        return self._limits or (-band.deepest, band.deepest)

    def reopen(self) -> None:
        """Start the pixels' renewals afresh, as after a change of the band."""
        self._noise_at_renewal = np.inf
        self._steady_rounds_left = 2 * _STEADY_RENEWALS

    def is_due(self, sky: Sky, sigma: float) -> bool:
        """Return whether the pixels' carriers should be renewed. Asking counts as a round."""
        if not sky.spectra or sky.spectra.band.stokes[0] != "I" or sky.is_empty:
            return False
        if sigma < self._noise_at_renewal / _DEEPER:
            self._noise_at_renewal = sigma
            return True
        if not self._steady_rounds_left:
            return False
        self._steady_rounds_left -= 1
        return self._steady_rounds_left % 2 == 0

    def of_pixels(self, data: VisibilityTerm, sky: Sky, sigma: float, width: float) -> Sky:
        """Return nearly the same sky with new carriers for its pixels, or the sky itself if they would gain nothing.

        `width` is the beam's deviation in pixels.
        """
        spectra = sky.spectra
        assert spectra
        band = spectra.band
        alpha = index_map(sky.image, spectra, sky.points, data.grid, sigma, width)
        new_spectra = replace(spectra, alpha=alpha)
        if band.rotating:
            new_spectra = new_spectra.with_rms(self._bounded(rm_maps(sky.image, spectra, sigma, width), band))
        is_worthwhile = curvature_gained(sky.image, spectra, new_spectra, width) > _SLIGHT * sigma
        new = sky.with_pixels(sky.pixels.on_band(new_spectra)) if is_worthwhile else sky
        # A search costs a direct sum, so it is repeated only while it finds something or could see far deeper.
        is_search_due = self._search_has_moved or sigma < self._noise_at_search / _DEEPER**2
        # Several screens are searched for together, by another step.
        if not band.rotating or spectra.further or not is_search_due:
            return new
        # The data are asked about the renewed sky, whose prediction the next pass needs unless they change it.
        lines = Sightlines.of(data, new, band, width=width, sigma=sigma, rough=True)
        searched = self._searched_map(lines.lattice, data.grid, new_spectra.rm, sigma)
        if searched is new_spectra.rm:
            return new
        return sky.with_pixels(sky.pixels.on_band(new_spectra.with_rms(self._bounded([searched], band))))

    def of_points(self, remainder: VisibilityTerm, points: Points, sigma: float) -> Points:
        """Return the points with new carriers, ready to be fitted. `remainder` has all else taken out of the data."""
        band = points.band
        if band is None or band.stokes[0] != "I":
            return points
        alpha, rm = point_indices(points.fluxes, points.alpha, band, sigma), points.rm
        if band.rotating:
            rm = np.clip(point_rotation_measures(points.fluxes, rm, band, sigma), *self.limits(band))
        points = points.on_band(band, np.column_stack([alpha, rm]))
        return (
            self._searched_points(Sightlines.of_points(remainder, points), points, sigma) if band.rotating else points
        )

    def _bounded(self, maps: list[Array], band: Band) -> list[Array]:
        return [np.clip(rm, *self.limits(band)).astype(np.float32) for rm in maps]

    def _searched_points(self, lines: Sightlines, points: Points, sigma: float) -> Points:
        """Move each point that has a better peak in Faraday depth there, with the polarization of that peak.

        One whose peak has gone, as a false one does once its cause is modelled, goes back to a depth of zero. Those
        that are more than a thin screen stay as they are.
        """
        depths = trial_depths(lines.band, self.limits(lines.band))
        amplitudes = synthesis(lines.band, lines.observed, depths)
        # A first search aims far below the noise that it starts with, which may be below the thermal one.
        noise = np.maximum(sigma, _scatter(lines, depths[np.abs(amplitudes).argmax(axis=0)]))
        peaks = _peaks(np.abs(amplitudes / noise) ** 2, depths, points.rm, lines.band)
        moved = peaks.better & ~points.are_complex
        polarization = amplitudes[np.abs(amplitudes).argmax(axis=0), np.arange(len(points))][moved]
        carriers = points.carriers.copy()
        carriers[moved, 1] = peaks.depths[moved]
        faded = ~(peaks.detected | points.are_complex) & (np.abs(carriers[:, 1]) > lines.band.resolution / 2)
        carriers[faded, 1] = 0
        stokes = len(lines.band.stokes)
        fluxes = points.fluxes.copy()
        fluxes[1::stokes, moved | faded] = 0
        fluxes[2::stokes, moved | faded] = 0
        fluxes[1, moved] = polarization.real
        fluxes[2, moved] = polarization.imag
        return replace(points, fluxes=fluxes, carriers=carriers)

    def _searched_map(self, lines: Sightlines, grid: Grid, rm: Array, sigma: float) -> Array:
        """Return the map of RM, changed around the places of the lattice that have a better peak in Faraday depth."""
        depths = trial_depths(lines.band, self.limits(lines.band))
        power = np.abs(synthesis(lines.band, lines.observed / sigma, depths)) ** 2
        lattice = Lattice(grid, lines.places, lines.spacing)
        peaks = _peaks(lattice.averaged(power), depths, lines.rm, lines.band)
        self._noise_at_search = sigma
        self._search_has_moved = bool(peaks.better.sum() > _MANY_MOVED * peaks.detected.sum()) or not power.size
        return lattice.moved(rm, peaks.depths, peaks.detected, peaks.better) if peaks.better.any() else rm


def _scatter(lines: Sightlines, depths: Array) -> Array:
    """Return each place's noise in Faraday depth, from what a thin screen at its depth leaves in the channels."""
    shares, screens = lines.band.shares, thin_screens(lines.band, depths).T
    fitted = screens * (shares @ (screens.conj() * lines.observed)) / (shares @ np.abs(screens) ** 2)
    return np.sqrt(shares**2 @ np.abs(lines.observed - fitted) ** 2 / 2)


def _peaks(power: Array, depths: Array, present_rm: Array, band: Band) -> _Peaks:
    """`power` is (depth, place), in variances."""
    best, height = peak_depths(power, depths)
    present_height = power[np.abs(depths[:, None] - present_rm).argmin(axis=0), np.arange(len(best))]
    detected = height > DETECTED**2
    is_elsewhere = np.abs(best - present_rm) > band.resolution / 4
    is_higher = height > 1.2 * present_height + 4
    return _Peaks(best, detected, detected & is_elsewhere & is_higher)
