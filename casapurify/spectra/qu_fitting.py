"""The simplest Faraday structure that fits a point's Q and U, chosen by evidence.

Every model is linear in its complex amplitudes, which are integrated out under a Gaussian prior. That leaves one or two
depths, and those are integrated over on a grid that closes in on the posterior.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.sky.band import Band
from casapurify.sky.depth_structure import depolarization
from casapurify.spectra.faraday import DETECTED, synthesis, thin_screens, trial_depths
from casapurify.spectra.posterior import Box, Posterior, explore

THIN, TWO_THIN, SLAB, DISPERSION = "thin", "two-thin", "slab", "dispersion"
# The log of the evidence over one thin screen that another model needs. Of thin sources at 10σ, 2% reach it.
_LEAST_EVIDENCE = 1.0
# In resolutions: the width of the Cauchy prior on how far two screens are apart.
_USUAL_SEPARATION = 2.0
# The most that dispersion times the band's shortest λ² may be. It leaves a hundredth of the polarization there.
_MOST_DISPERSION = 1.5
# A slab depolarizes a band as dispersion does that is this many times smaller.
_THICKNESS_PER_DISPERSION = np.sqrt(12)
# Two thin screens have six values, and a choice needs some to spare.
FEWEST_CHANNELS = 6


class Values(NamedTuple):
    """One for each cell of a grid, or for the best. Depths are in rad/m².

    The `fractions` are each screen's (Q + iU)/I at zero wavelength, and the `variances` those of their two parts.
    """

    chi2: Array
    depths: tuple[Array, ...]
    fractions: tuple[Array, ...]
    variances: tuple[Array, ...]
    width: Array | float = 0.0
    """The thickness of a slab, or the deviation of dispersion."""


@dataclass(frozen=True, eq=False)
class FaradayFit:
    """A `model` with its `posterior`. `evidence` is the log of the best complex model's over the thin one's."""

    model: str
    posterior: Posterior[Values]
    evidence: float

    @property
    def best(self) -> Values:
        """At the posterior's peak."""
        at_peak, values = self.posterior.at_peak, self.posterior.values
        depths, fractions, variances = (tuple(map(at_peak, each)) for each in values[1:4])
        return Values(at_peak(values.chi2), depths, fractions, variances, at_peak(values.width))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A source's Q + iU and its smooth I in the band's channels, with the inverse variances of Q or U."""

    band: Band
    observed: Array
    intensity: Array
    weights: Array

    @cached_property
    def power(self) -> float:
        """χ² with no model."""
        return float(self.weights @ np.abs(self.observed) ** 2)

    @property
    def freedom(self) -> int:
        return 2 * int(np.count_nonzero(self.weights))

    @cached_property
    def _prior(self) -> float:
        """The variance of each part of an amplitude in σ, which is set by the signal itself."""
        return max(self.power - self.freedom, DETECTED**2)

    def of_one(self, depths: Array, widths: Array, model: str = THIN) -> tuple[Array, Values]:
        """The log of the likelihood with the amplitude integrated out, and the values: (depth, width)."""
        shapes = depolarization(self.band.squares, *(widths[:, None] * (model == kind) for kind in (SLAB, DISPERSION)))
        screens = self._whitened(depths)
        norms = np.sqrt(np.abs(screens) ** 2 @ (shapes**2).T) + 1e-30
        amplitudes = (screens.conj() * self._data) @ shapes.T / norms
        shrinkage, gain = self._prior / (1 + self._prior), np.abs(amplitudes) ** 2
        fraction = shrinkage * amplitudes / norms * self._back_to_zero(depths[:, None])
        values = Values(self.power - gain, (depths[:, None],), (fraction,), (shrinkage / norms**2,), widths)
        return shrinkage * gain / 2 - np.log1p(self._prior), values

    def of_two(self, first: Array, second: Array) -> tuple[Array, Values]:
        """The same for two thin screens, as (first, second)."""
        screens = self._whitened(first), self._whitened(second)
        norms = [np.linalg.norm(each, axis=1, keepdims=True) + 1e-30 for each in screens]
        one, other = (each / norm for each, norm in zip(screens, norms, strict=True))
        overlap, diagonal = one.conj() @ other.T, 1 + 1 / self._prior
        seen = (one.conj() @ self._data)[:, None], other.conj() @ self._data
        determinant = diagonal**2 - np.abs(overlap) ** 2
        amplitudes = (
            (diagonal * seen[0] - overlap * seen[1]) / determinant,
            (diagonal * seen[1] - overlap.conj() * seen[0]) / determinant,
        )
        gain = (seen[0].conj() * amplitudes[0] + seen[1].conj() * amplitudes[1]).real
        depths, scales = (first[:, None], second), (norms[0], norms[1].T)
        values = Values(
            chi2=self.power - gain - sum(np.abs(each) ** 2 for each in amplitudes) / self._prior,
            depths=depths,
            fractions=tuple(a / n * self._back_to_zero(d) for a, n, d in zip(amplitudes, scales, depths, strict=True)),
            variances=tuple(diagonal / determinant / scale**2 for scale in scales),
        )
        return gain / 2 - np.log(determinant * self._prior**2), values

    @cached_property
    def _data(self) -> Array:
        return self.observed * np.sqrt(self.weights)

    def _whitened(self, depths: Array) -> Array:
        return thin_screens(self.band, depths) * (self.intensity * np.sqrt(self.weights))

    def _back_to_zero(self, depths: Array) -> Array:
        return np.exp(-2j * depths * self.band.mean_square)


def fit_spectra(
    spectra: list[Spectrum], limits: tuple[float, float], trusts_noise: bool = False
) -> list[FaradayFit | None]:
    """Return each one's fit, or None if it has no polarization. They share one band, and `limits` bound the depths.

    Unless it `trusts_noise`, what no model fits is taken for more noise, as the sidelobes of other sources are.
    """
    fits: list[FaradayFit | None] = [None] * len(spectra)
    usable = [number for number, spectrum in enumerate(spectra) if spectrum.freedom >= 2 * FEWEST_CHANNELS]
    firsts = dict(zip(usable, _highest_peaks([spectra[number] for number in usable], limits), strict=True))
    thin = {
        number: _thin(spectra[number], depth, limits) for number, (depth, height) in firsts.items() if height > DETECTED
    }
    rests = [_less_thin(spectra[number], posterior) for number, posterior in thin.items()]
    for (number, posterior), (second, _) in zip(thin.items(), _highest_peaks(rests, limits), strict=True):
        spectrum, first = spectra[number], float(posterior.at_peak(posterior.values.depths[0]))
        fit = _chosen(spectrum, first, second, limits)
        misfit = float(fit.best.chi2) / spectrum.freedom
        if not trusts_noise and misfit > 1 + 3 * np.sqrt(2 / spectrum.freedom):
            fit = _chosen(replace(spectrum, weights=spectrum.weights / misfit), first, second, limits)
        fits[number] = fit
    return fits


def _highest_peaks(spectra: list[Spectrum], limits: tuple[float, float]) -> list[tuple[float, float]]:
    """The trial depth at which each has the most polarization, and that in σ."""
    if not spectra:
        return []
    band = spectra[0].band
    matched = [
        each.observed * each.weights * each.intensity / (np.sqrt(each.weights @ each.intensity**2) or 1)
        for each in spectra
    ]
    depths = trial_depths(band, limits)
    heights = np.abs(synthesis(band, np.transpose(matched) / band.shares[:, None], depths))
    return list(zip(depths[heights.argmax(axis=0)].tolist(), heights.max(axis=0).tolist(), strict=True))


def _less_thin(spectrum: Spectrum, thin: Posterior[Values]) -> Spectrum:
    band, depth, fraction = spectrum.band, thin.at_peak(thin.values.depths[0]), thin.at_peak(thin.values.fractions[0])
    fitted = fraction * np.exp(2j * depth * band.mean_square) * thin_screens(band, np.array([depth]))[0]
    return replace(spectrum, observed=spectrum.observed - fitted * spectrum.intensity)


def _chosen(spectrum: Spectrum, first: float, second: float, limits: tuple[float, float]) -> FaradayFit:
    """`first` is the depth of the best thin screen, and `second` that of the highest peak which it leaves."""
    thin = _thin(spectrum, first, limits)
    model, best = max(_complex(spectrum, first, second, limits), key=lambda each: each[1].log_evidence)
    evidence = best.log_evidence - thin.log_evidence
    return FaradayFit(model, best, evidence) if evidence > _LEAST_EVIDENCE else FaradayFit(THIN, thin, evidence)


def _thin(spectrum: Spectrum, depth: float, limits: tuple[float, float]) -> Posterior[Values]:
    resolution = spectrum.band.resolution
    return explore(lambda depths: spectrum.of_one(depths, np.zeros(1)), [_around(depth, resolution / 2, limits)])


def _complex(
    spectrum: Spectrum, first: float, second: float, limits: tuple[float, float]
) -> Iterator[tuple[str, Posterior[Values]]]:
    """Every model has the same uniform prior on one of its depths, which is left out of all their evidences."""
    resolution = spectrum.band.resolution
    most = _MOST_DISPERSION / spectrum.band.squares.min()
    for model, widest in ((SLAB, _THICKNESS_PER_DISPERSION * most), (DISPERSION, most)):
        # A thick slab shows only its two faces.
        reach = max(resolution, widest / 2 * (model == SLAB and abs(second - first) < widest))
        boxes = [_around(first, reach, limits), Box(0.0, widest, (0.0, widest))]
        yield model, explore(partial(spectrum.of_one, model=model), boxes).weighted(1 / widest)
    near = _around(first, resolution, limits)
    for side in (-1, 1):
        yield (
            TWO_THIN,
            explore(_two_screens(spectrum, side), [near, _around(first + side * resolution, 1.5 * resolution, limits)]),
        )
    if abs(second - first) > 2 * resolution:
        yield (
            TWO_THIN,
            explore(_two_screens(spectrum, np.sign(second - first)), [near, _around(second, resolution, limits)]),
        )


def _two_screens(spectrum: Spectrum, side: float) -> Callable[[Array, Array], tuple[Array, Values]]:
    """The second lies on one side of the first, so that no pair is counted twice."""
    usual = _USUAL_SEPARATION * spectrum.band.resolution

    def score(first: Array, second: Array) -> tuple[Array, Values]:
        logs, values = spectrum.of_two(first, second)
        apart = side * (second - first[:, None])
        return np.where(apart > 0, logs + np.log(2 * usual / np.pi / (usual**2 + apart**2)), -1e30), values

    return score


def _around(depth: float, reach: float, limits: tuple[float, float]) -> Box:
    """The limits give way, so that they cut off no posterior."""
    return Box(depth - reach, depth + reach, (min(limits[0], depth - reach), max(limits[1], depth + reach)))
