"""Moving what a sky's slopes and its residual show into its carriers, so that few terms hold a wide band."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.smoothing import smoothed
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.band import Band
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra
from casapurify.spectra.carriers import curvature_gained, index_map, point_indices, point_rotation_measures, rm_map
from casapurify.spectra.faraday import Sightlines, peak_depths

# In σ: a peak in Faraday depth that noise does not reach among some thousand trials.
DETECTED = 5.5
# The pixels' carriers would chase the noise if they were renewed for ever, so they wait until it falls by this factor.
_DEEPER = 2.0
# They get this many further renewals, in every other round, while it does not.
_STEADY_RENEWALS = 2
# In σ: new carriers that add less than this to what the terms can hold are not worth a prediction.
_SLIGHT = 1.0
# In variances: what χ² must gain for the loss within a channel to be switched.
_DECISIVE = 25.0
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
        rm = rm_map(sky.image, spectra, sigma, width) if band.rotating else spectra.rm

        def renewed(band: Band, rm: Array) -> Sky:
            rm = np.clip(rm, *self.limits(band)).astype(np.float32) if band.rotating else rm
            return sky.with_pixels(sky.pixels.on_band(Spectra(band, alpha, rm)))

        gain = curvature_gained(sky.image, spectra, Spectra(band, alpha, rm), width)
        new = renewed(band, rm) if gain > _SLIGHT * sigma else sky
        if not band.rotating:
            return new
        # The data are asked about the renewed sky, whose prediction the next pass needs unless they change it.
        searched = rm
        # A search costs a direct sum, so it is repeated only while it finds something or could see far deeper.
        if self._search_has_moved or sigma < self._noise_at_search / _DEEPER**2:
            lines = Sightlines.of(data, new, band, width=width, sigma=sigma, rough=True)
            searched = self._searched_map(lines, data.grid, rm, sigma)
        elif new is sky:
            return sky
        if _has_wrong_loss(data, new, sigma):
            return renewed(replace(band, lossy=not band.lossy), searched)
        return new if searched is rm else renewed(band, searched)

    def of_points(self, remainder: VisibilityTerm, points: Points, sigma: float) -> Points:
        """Return the points with new carriers, ready to be fitted. `remainder` has all else taken out of the data."""
        band = points.band
        if band is None or band.stokes[0] != "I":
            return points
        alpha, rm = points.carriers.T
        alpha = point_indices(points.fluxes, alpha, band, sigma)
        if band.rotating:
            rm = np.clip(point_rotation_measures(points.fluxes, rm, band, sigma), *self.limits(band))
        points = points.on_band(band, np.column_stack([alpha, rm]))
        return (
            self._searched_points(Sightlines.of_points(remainder, points), points, sigma) if band.rotating else points
        )

    def _searched_points(self, lines: Sightlines, points: Points, sigma: float) -> Points:
        """Move each point that has a better peak in Faraday depth there, with the polarization of that peak.

        One whose peak has gone, as a false one does once its cause is modelled, goes back to a depth of zero.
        """
        depths = lines.trial_depths(self.limits(lines.band))
        amplitudes = lines.synthesis(lines.observed, depths)
        peaks = _peaks(np.abs(amplitudes / sigma) ** 2, depths, points.carriers[:, 1], lines.band)
        moved = peaks.better
        polarization = amplitudes[np.abs(amplitudes).argmax(axis=0), np.arange(len(points))][moved]
        carriers = points.carriers.copy()
        carriers[moved, 1] = peaks.depths[moved]
        faded = ~peaks.detected & (np.abs(carriers[:, 1]) > lines.band.resolution / 2)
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
        lattice = slice(lines.point_count, None)
        places = lines.places[lattice]
        depths = lines.trial_depths(self.limits(lines.band))
        power = np.abs(lines.synthesis(lines.observed[:, lattice] / sigma, depths)) ** 2
        # Neighbours share their screen but not their sidelobes, so their powers are averaged.
        pixels = grid.pixels_of(places)
        nearness = np.exp(-np.sum((pixels[:, None] - pixels) ** 2, axis=-1) / lines.spacing**2).astype(np.float32)
        peaks = _peaks(power @ (nearness / nearness.sum(axis=0)), depths, lines.carriers[lattice, 1], lines.band)
        self._noise_at_search = sigma
        self._search_has_moved = bool(peaks.better.sum() > _MANY_MOVED * peaks.detected.sum()) or not len(places)
        if not peaks.better.any():
            return rm
        by_place = np.array([np.where(peaks.better, peaks.depths, 0), peaks.better, np.ones(len(places))])
        by_pixel = _of_nearest_place(grid, places[peaks.detected], by_place[:, peaks.detected])
        new_rm, share, total = smoothed(by_pixel, lines.spacing / 2)
        return rm * (1 - share / total) + new_rm / total


def _has_wrong_loss(data: VisibilityTerm, sky: Sky, sigma: float) -> bool:
    """Return whether the data are decisively against `Band.lossy`.

    The beam's depolarization of extended emission would pass for a loss, so only points can tell.
    """
    if not len(sky.points):
        return False
    lines = Sightlines.of_points(data.less(sky.without_points(), rough=True), sky.points)
    return lines.gain_by_switching_loss() > _DECISIVE * sigma**2


def _peaks(power: Array, depths: Array, present_rm: Array, band: Band) -> _Peaks:
    """`power` is (depth, place), in variances."""
    best, height = peak_depths(power, depths)
    present_height = power[np.abs(depths[:, None] - present_rm).argmin(axis=0), np.arange(len(best))]
    detected = height > DETECTED**2
    is_elsewhere = np.abs(best - present_rm) > band.resolution / 4
    is_higher = height > 1.2 * present_height + 4
    return _Peaks(best, detected, detected & is_elsewhere & is_higher)


def _of_nearest_place(grid: Grid, places: Array, values: Array) -> Array:
    """From values (k, place) to images (k, y, x) in which each pixel has those of the nearest place."""
    # SciPy is slow to load, and few runs come here.
    from scipy.ndimage import distance_transform_edt

    pixels = grid.nearest(places)
    images = np.zeros((len(values), *grid.shape), np.float32)
    images[:, *pixels] = values
    is_unknown = np.ones(grid.shape, bool)
    is_unknown[pixels] = False
    nearest = distance_transform_edt(is_unknown, return_distances=False, return_indices=True)
    return images[:, *nearest]
