"""Giving each point of a sky the Faraday structure that its spectrum shows."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.sensitivity import squared_beam
from casapurify.sky.band import Band
from casapurify.sky.depth_structure import DepthStructure
from casapurify.sky.points import Points
from casapurify.spectra.faraday import Sightlines
from casapurify.spectra.qu_fitting import DISPERSION, SLAB, THIN, TWO_THIN, FaradayFit, Spectrum, fit_spectra

# A point takes a new structure if that lowers its χ² by this much.
_LEAST_GAIN = 9.0
# The log of the evidence on which the loss within a channel is switched.
_DECISIVE = 12.0
# That is judged on the so many points which it changes most, if by a σ or more.
_MOST_WITNESSES = 12


class PointSpectra:
    """The measured spectra of a sky's points, from its `lines` at them.

    `sigma` is the residual image's thermal noise, and `width` is the beam's deviation in pixels.
    """

    def __init__(
        self,
        data: VisibilityTerm,
        points: Points,
        lines: Sightlines,
        limits: tuple[float, float],
        *,
        sigma: float,
        width: float,
    ) -> None:
        self._points = points
        self._band = band = lines.band
        self._limits = limits
        self._model = lines.model.T
        gains = squared_beam(data, points.places, band.frequencies) * data.sensitivities(points.places)[1]
        # Points within a beam all see the same residual, and would overshoot if each took the whole.
        pixels = data.grid.pixels_of(points.places)
        crowding = np.exp(-np.sum((pixels[:, None] - pixels) ** 2, axis=-1) / (2 * width**2)).sum(axis=1)
        observed = lines.model + lines.residual / np.maximum(gains * crowding, 1e-12)
        weights = gains * band.shares[:, None] * data.statistics.weights[1] / data.statistics.weight / sigma**2
        intensities = points.by_channel(band.frequencies)[0]
        self._spectra = [Spectrum(band, *each) for each in zip(observed.T, intensities.T, weights.T, strict=True)]

    def has_wrong_loss(self) -> bool:
        """Whether they are decisively against `Band.lossy`. Extended emission cannot tell, as a beam depolarizes it."""
        band = self._band
        lost = 1 - band.loss(self._points.rm[:, None], band.frequencies)
        changes = np.array([each.weights for each in self._spectra]) * np.abs(self._model * lost) ** 2
        order = np.argsort(-changes.sum(axis=1))[:_MOST_WITNESSES]
        witnesses = [self._spectra[number] for number in order if changes[number].sum() > 1]
        other = replace(band, lossy=not band.lossy)
        evidence = 0.0
        fits = (
            fit_spectra([replace(each, band=one) for each in witnesses], self._limits, trusts_noise=True)
            for one in (band, other)
        )
        for spectrum, now, then in zip(witnesses, *fits, strict=True):
            if now and then:
                misfit = float(min(now.best.chi2, then.best.chi2)) / spectrum.freedom
                evidence += (then.posterior.log_evidence - now.posterior.log_evidence) / max(misfit, 1)
        return evidence > _DECISIVE

    def restructured(self) -> tuple[Points, float]:
        """Return the points, or themselves if none changes, and the most that any has lowered its χ²."""
        points, changed, most = self._points, {}, 0.0
        fits = fit_spectra(self._spectra, self._limits)
        for number, (spectrum, fit) in enumerate(zip(self._spectra, fits, strict=True)):
            model, was_complex = fit.model if fit else THIN, points.are_complex[number]
            if model == THIN and not was_complex:
                continue
            new = _with_fit(points[[number]], self._band, fit)
            q, u = new.by_channel(self._band.frequencies)[1:3, :, 0]
            before, after = (
                spectrum.weights @ np.abs(spectrum.observed - each) ** 2 for each in (self._model[number], q + 1j * u)
            )
            is_simpler = model == THIN or (model != TWO_THIN and points.structure.offset[number])
            if is_simpler or before - after > _LEAST_GAIN * max(after / spectrum.freedom, 1):
                changed[number], most = new, max(most, before - after)
        if not changed:
            return points, 0.0
        table = points.table
        table[list(changed)] = Points.joined(list(changed.values())).table
        return Points.from_table(table, points.band), most


def _with_fit(point: Points, band: Band, fit: FaradayFit | None) -> Points:
    """One point with the polarization of a fit, or with none. Its structure has an rms of one across the band."""
    rm, fraction, structure = 0.0, 0j, DepthStructure(*np.zeros(len(DepthStructure._fields)))
    if fit:
        best = fit.best
        order = np.argsort(-np.abs(best.fractions))
        depths, fractions = np.array(best.depths)[order], np.array(best.fractions)[order]
        rm, fraction = depths[0], fractions[0]
    if fit and fit.model != THIN:
        second = fractions[1:].sum() / fraction
        thickness, dispersion = (best.width * np.array(fit.model == kind) for kind in (SLAB, DISPERSION))
        unscaled = DepthStructure(thickness, dispersion, np.zeros(()), depths[-1] - rm, second.real, second.imag)
        size = np.sqrt(band.mean(np.abs(unscaled.first(band.squares) + unscaled.second(band.squares)) ** 2))
        structure = unscaled._replace(log_gain=-np.log(size), second_q=second.real / size, second_u=second.imag / size)
        fraction *= size

    def as_thin_screen(frequency: float) -> Array:
        stokes = point.at(frequency).fluxes.copy()
        linear = stokes[0] * fraction * np.exp(2j * rm * (LIGHT_SPEED / frequency) ** 2)
        stokes[1], stokes[2] = linear.real, linear.imag
        return stokes

    fluxes = band.fitted(as_thin_screen, point.alpha, np.array([rm]))
    return replace(point, fluxes=fluxes, carriers=np.array([[point.alpha[0], rm, *structure]]))
