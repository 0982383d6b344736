"""Moving what a sky's slopes and its residual show into its carriers, so that few terms hold a wide band."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.tile import Tile, within
from casapurify.likelihood.likelihood import Likelihood
from casapurify.sky.band import Band, Spectra
from casapurify.sky.model import Sky
from casapurify.sky.points import Points
from casapurify.spectra.faraday import Sightlines, peaks
from casapurify.spectra.smoothing import local_mean, smoothed

# Beyond these an index is noise, or a line, and is left to the terms.
_INDICES = (-4.0, 3.0)
# In σ: a peak in Faraday depth that noise does not reach among some thousand trials.
DETECTED = 5.5
# A carrier follows a model that has this many σ in its slope at an index of one, or at a turn of one radian.
_TRUSTED = 3.0
# The pixels' carriers chase the noise if they are renewed for ever. So they are renewed whenever the noise has fallen
# by this factor, and a few times more, in every other round, once it is steady.
_DEEPER, _STEADY_RENEWALS = 2.0, 2
# In variances: what χ² must gain for the loss within a channel to be switched.
_DECISIVE = 25.0
# In the beam's deviations: how far the maps' smoothing reaches.
_REACH = 24


class Renewal:
    """`limits` bound the search in Faraday depth; None takes the band's own."""

    def __init__(self, limits: tuple[float, float] | None) -> None:
        self._limits, self._searched, self._moved = limits, np.inf, True
        self.reopen()

    def limits(self, band: Band) -> tuple[float, float]:
        return self._limits or (-band.deepest, band.deepest)

    def reopen(self) -> None:
        """After the band has changed."""
        self._sigma, self._left = np.inf, 2 * _STEADY_RENEWALS

    def is_due(self, likelihood: Likelihood, sky: Sky, sigma: float) -> bool:
        """For the pixels. Asking counts as a round."""
        spectra, deeper = sky.spectra, sigma < self._sigma / _DEEPER
        if not (
            spectra
            and spectra.band.stokes[0] == "I"
            and (deeper or self._left)
            and not sky.is_empty_on(likelihood.tile)
        ):
            return False
        self._sigma, self._left = (sigma, self._left) if deeper else (self._sigma, self._left - 1)
        return deeper or not self._left % 2

    def of_pixels(self, likelihood: Likelihood, sky: Sky, sigma: float, width: float) -> Sky:
        """`width` is the beam's deviation in pixels. The pixels are the likelihood's tile, and the maps are whole."""
        spectra, tile = sky.spectra, likelihood.tile
        assert spectra
        window = tile.beyond([int(_REACH * width)] * 2)
        pixels, near, inner = tile.widened(sky.pixels, window), spectra.within(window), within(window, tile.window)
        band, rm = spectra.band, spectra.rm
        if band.rotating:
            rm = tile.whole(_rotation_map(pixels, near, sigma, width)[inner])
            # A search costs a direct sum, so it is repeated only while it finds something or could see far deeper.
            if self._moved or sigma < self._searched / _DEEPER**2:
                lines = Sightlines.of(likelihood, sky, band, width, sigma)
                self._searched = sigma
                rm = self._search(lines, likelihood.grid, rm, sigma)
            # The beam's own depolarization would pass for a loss, so only points can tell.
            if len(sky.points):
                lines = Sightlines.of_points(likelihood.less_pixels(sky.pixels), sky.points)
                band = replace(band, lossy=band.lossy != (lines.gain_by_switching_loss() > _DECISIVE * sigma**2))
            rm = np.clip(rm, *self.limits(band)).astype(np.float32)
        renewed = Spectra(band, tile.whole(_index_map(pixels, near, tile, inner, sigma, width)), rm)
        renewed = likelihood.ranks.agree(renewed)
        return replace(sky.under_spectra(renewed, sky.points.carriers, tile), points=sky.points)

    def of_points(self, likelihood: Likelihood, points: Points, sigma: float) -> Points:
        """Before they are fitted. `likelihood` has the pixels taken out."""
        if not (likelihood.spectra and (band := likelihood.spectra.band).stokes[0] == "I"):
            return points
        stokes, carriers = len(band.stokes), points.carriers.copy()
        flux, slope = points.fluxes[[0, stokes]]
        step = slope * flux / band.spread / (flux**2 + (_TRUSTED * sigma / band.spread) ** 2)
        carriers[:, 0] = np.clip(carriers[:, 0] + step, *_INDICES)
        if band.rotating:
            power, turn = _moments(points.fluxes, band)
            carriers[:, 1] += np.clip(
                turn / (power + (_TRUSTED * sigma) ** 2), -band.resolution / 2, band.resolution / 2
            )
            carriers[:, 1] = np.clip(carriers[:, 1], *self.limits(band))
        bare = Sky(np.zeros((band.planes, 1, 1), np.float32), points, Spectra.flat(band))
        points = bare.under_spectra(Spectra.flat(band), carriers).points
        if band.rotating:
            lines = Sightlines.of_points(likelihood, points)
            depths = lines.depths(self.limits(band))
            amplitudes = lines.synthesis(lines.model + lines.residual, depths)
            best, moved, _ = _better_depths(np.abs(amplitudes / sigma) ** 2, depths, carriers[:, 1], band)
            found = amplitudes[np.abs(amplitudes).argmax(axis=0), np.arange(len(points))][moved]
            points.carriers[moved, 1], points.fluxes[1::stokes, moved], points.fluxes[2::stokes, moved] = (
                best[moved],
                0,
                0,
            )
            points.fluxes[1:3, moved] = found.real, found.imag
        return likelihood.ranks.agree(points)

    def _search(self, lines: Sightlines, grid: Grid, rm: Array, sigma: float) -> Array:
        own, depths = slice(lines.points, None), lines.depths(self.limits(lines.band))
        power = np.abs(lines.synthesis((lines.model + lines.residual)[:, own] / sigma, depths)) ** 2
        # Neighbours share their screen but not their sidelobes.
        pixels = grid.pixels_of(lines.places[own])
        nearness = np.exp(-np.sum((pixels[:, None] - pixels) ** 2, axis=-1) / lines.step**2).astype(np.float32)
        best, moved, detected = _better_depths(
            power @ (nearness / nearness.sum(axis=0)), depths, lines.carriers[own, 1], lines.band
        )
        self._moved = bool(moved.sum() > 0.02 * detected.sum()) or not len(pixels)
        if not moved.any():
            return rm
        from scipy.ndimage import distance_transform_edt

        at, unknown = grid.nearest(lines.places[own][detected]), np.ones(grid.shape, bool)
        values, unknown[at] = np.zeros((2, *grid.shape), np.float32), False
        values[:, *at] = np.array([best * moved, moved])[:, detected]
        nearest = distance_transform_edt(unknown, return_distances=False, return_indices=True)
        replaced, share, whole = smoothed(np.array([*values[:, *nearest], np.ones_like(values[0])]), lines.step / 2)
        return rm * (1 - share / whole) + replaced / whole


def _better_depths(power: Array, depths: Array, present: Array, band: Band) -> tuple[Array, Array, Array]:
    """From `power` (depth, place) in variances: each peak, if it beats the `present` RM, and if it is real."""
    best, height = peaks(power, depths)
    kept, detected = power[np.abs(depths[:, None] - present).argmin(axis=0), np.arange(len(best))], height > DETECTED**2
    return best, detected & (np.abs(best - present) > band.resolution / 4) & (height > 1.2 * kept + 4), detected


def _index_map(pixels: Array, spectra: Spectra, tile: Tile, inner: Window, sigma: float, width: float) -> Array:
    """On the tile, which is the `inner` part of the pixels."""
    least, (flux, slope) = _TRUSTED * sigma / spectra.band.spread, pixels[[0, len(spectra.band.stokes)]]
    sums = flux * spectra.alpha + slope / spectra.band.spread
    total, weight = tile.sum([float(own[inner].sum()) for own in (sums, flux)])
    mean = local_mean(sums, np.maximum(flux, 0), width, least / max(2 * np.pi * width**2, 1), total / (weight + least))
    return np.clip(mean[inner], *_INDICES)


def _rotation_map(pixels: Array, spectra: Spectra, sigma: float, width: float) -> Array:
    power, turn = _moments(smoothed(pixels, width / 2), spectra.band)
    least = (_TRUSTED * sigma / max(2 * np.pi * width**2, 1)) ** 2
    total, weight = smoothed(np.array([power * spectra.rm + turn, power]), width)
    return (total + least * spectra.rm) / (np.maximum(weight, 0) + least)


def _moments(planes: Array, band: Band) -> tuple[Array, Array]:
    """|P|², and that times the RM's error δ, which puts 2i·δ·rms(λ²)·P into the second term."""
    q, u, dq, du = planes[[1, 2, len(band.stokes) + 1, len(band.stokes) + 2]].astype(float)
    return q * q + u * u, (q * du - u * dq) / (2 * band.square_spread)
