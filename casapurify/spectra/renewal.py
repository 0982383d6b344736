"""Moving what a sky's slopes and its residual show into its carriers, so that few terms hold a wide band."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.likelihood.likelihood import Likelihood
from casapurify.sky.band import Band, Spectra
from casapurify.sky.model import Sky
from casapurify.spectra.faraday import Sightlines, peaks
from casapurify.spectra.smoothing import local_mean, smoothed

# Beyond these an index is noise, or a line, and is left to the terms.
_INDICES = (-4.0, 3.0)
# In σ: a peak in Faraday depth that noise does not reach among some thousand trials.
DETECTED = 5.5
# A carrier follows a model that has this many σ in its slope at an index of one, or at a turn of one radian.
_TRUSTED = 3.0
# Carriers chase the noise if they are renewed for ever. So they are renewed whenever the noise has fallen by this
# factor, and a few times more once it is steady.
_DEEPER, _STEADY_RENEWALS = 2.0, 2
# In variances: what χ² must gain for the loss within a channel to be switched.
_DECISIVE = 50.0


class Renewal:
    """`limits` bound the search in Faraday depth; None takes the band's own."""

    def __init__(self, limits: tuple[float, float] | None) -> None:
        self._limits, self._sigma, self._left = limits, np.inf, _STEADY_RENEWALS
        self._searched, self._moved = np.inf, True

    def limits(self, band: Band) -> tuple[float, float]:
        return self._limits or (-band.deepest, band.deepest)

    def reopen(self) -> None:
        """After the band or the data have changed."""
        self._sigma, self._left = np.inf, _STEADY_RENEWALS - 1

    def renew(self, likelihood: Likelihood, sky: Sky, sigma: float, width: float) -> Sky | None:
        """None once the carriers are frozen. `width` is the beam's deviation in pixels."""
        spectra, deeper = sky.spectra, sigma < self._sigma / _DEEPER
        if not (spectra and spectra.band.stokes[0] == "I" and (deeper or self._left) and not sky.is_empty):
            return None
        self._sigma, self._left = (sigma, self._left) if deeper else (self._sigma, self._left - 1)
        band, carriers, rm = spectra.band, sky.points.carriers.copy(), spectra.rm
        alpha, carriers[:, 0] = _indices(sky, spectra, sigma, width)
        found = None
        if band.rotating:
            rm, carriers[:, 1] = _rotations(sky, spectra, sigma, width)
            # A search costs a direct sum, so it is repeated only while it finds something or could see far deeper.
            if self._moved or sigma < self._searched / _DEEPER**2:
                lines, self._searched = Sightlines.of(likelihood, sky, band, width, sigma), sigma
                rm, found = self._search(lines, likelihood.grid, rm, carriers, sigma)
                if len(lines.places) and lines.gain_by_switching_loss() > _DECISIVE * sigma**2:
                    band = replace(band, lossy=not band.lossy)
            rm, carriers[:, 1] = np.clip(rm, *self.limits(band)), np.clip(carriers[:, 1], *self.limits(band))
        renewed = sky.under_spectra(Spectra(band, alpha, rm), carriers)
        if found is not None:
            fluxes, stokes, new = renewed.points.fluxes, len(band.stokes), found != 0
            fluxes[1::stokes, new], fluxes[2::stokes, new] = 0, 0
            fluxes[1:3, new] = found[new].real, found[new].imag
        return likelihood.ranks.agree(renewed)

    def _search(self, lines: Sightlines, grid: Grid, rm: Array, carriers: Array, sigma: float) -> tuple[Array, Array]:
        """The new map, and Q + iU of the points whose RM has been replaced in `carriers`; zero for the others."""
        count, band = lines.points, lines.band
        if not len(lines.places):
            return rm, np.zeros(0, complex)
        depths = lines.depths(self.limits(band))
        amplitudes = lines.synthesis(lines.model + lines.residual, depths) / np.float32(sigma)
        power, pixels = np.abs(amplitudes) ** 2, grid.pixels_of(lines.places[count:])
        # Neighbours share their screen but not their sidelobes.
        nearness = np.exp(-np.sum((pixels[:, None] - pixels) ** 2, axis=-1) / lines.step**2).astype(np.float32)
        power[:, count:] = power[:, count:] @ (nearness / nearness.sum(axis=0))
        best, height = peaks(power, depths)
        present = power[np.abs(depths[:, None] - lines.carriers[:, 1]).argmin(axis=0), np.arange(len(best))]
        detected = height > DETECTED**2
        moved = detected & (np.abs(best - lines.carriers[:, 1]) > band.resolution / 4) & (height > 1.2 * present + 4)
        self._moved = bool(moved.sum() > 0.02 * detected.sum())
        carriers[moved[:count], 1] = best[:count][moved[:count]]
        found = amplitudes[power.argmax(axis=0), np.arange(len(best))][:count] * sigma * moved[:count]
        if moved[count:].any():
            from scipy.ndimage import distance_transform_edt

            at, known = grid.nearest(lines.places[count:][detected[count:]]), np.ones(grid.shape, bool)
            values, known[at] = np.zeros((2, *grid.shape), np.float32), False
            values[:, *at] = np.array([best * moved, moved])[:, count:][:, detected[count:]]
            nearest = distance_transform_edt(known, return_distances=False, return_indices=True)
            replaced, share = smoothed(values[:, *nearest], lines.step / 2)
            rm = rm * (1 - share) + replaced
        return rm, found


def _indices(sky: Sky, spectra: Spectra, sigma: float, width: float) -> tuple[Array, Array]:
    band, stokes = spectra.band, len(spectra.band.stokes)
    least, (flux, slope) = _TRUSTED * sigma / band.spread, sky.pixels[[0, stokes]]
    sums = flux * spectra.alpha + slope / band.spread
    typical = float(sums.sum() / (flux.sum() + least))
    alpha = local_mean(sums, flux, width, least / max(2 * np.pi * width**2, 1), typical)
    flux, slope = sky.points.fluxes[[0, stokes]]
    own = sky.points.carriers[:, 0] + slope * flux / band.spread / (flux**2 + least**2)
    return np.clip(alpha, *_INDICES), np.clip(own, *_INDICES)


def _rotations(sky: Sky, spectra: Spectra, sigma: float, width: float) -> tuple[Array, Array]:
    """An error δ of the RM puts 2i·δ·⟨p₁λ²⟩·P into the second term."""
    band, stokes = spectra.band, len(spectra.band.stokes)
    lever, beam = 2 * band.mean(band.polynomials(band.channels[0])[1] * band.squares), max(2 * np.pi * width**2, 1)

    def moments(planes: Array) -> tuple[Array, Array]:
        q, u, dq, du = planes[[1, 2, stokes + 1, stokes + 2]].astype(float)
        return q * q + u * u, (q * du - u * dq) / lever

    power, turn = moments(smoothed(sky.pixels, width / 2))
    least = (_TRUSTED * sigma / beam) ** 2
    total, weight = smoothed(np.array([power * spectra.rm + turn, power]), width)
    rm = (total + least * spectra.rm) / (np.maximum(weight, 0) + least)
    power, turn = moments(sky.points.fluxes)
    reach = band.resolution / 2
    return rm.astype(np.float32), sky.points.carriers[:, 1] + np.clip(
        turn / (power + (_TRUSTED * sigma) ** 2), -reach, reach
    )
