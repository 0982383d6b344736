"""Choosing how many spectral terms a sky has, and whether it rotates, as a step of the major cycle."""

import logging
from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from casapurify.core.arrays import Array, largest, rms
from casapurify.core.noise import robust_deviation
from casapurify.core.smoothing import smoothed
from casapurify.errors import ParameterError
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.jones.beams.term import Beams
from casapurify.sky.band import MOST_TERMS, Band
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra
from casapurify.spectra.faraday import Sightlines, peak_depths, synthesis, trial_depths
from casapurify.spectra.renewal import Renewal
from casapurify.spectra.smoothing import beam_width, pixels_in_beam

log = logging.getLogger(__name__)

# From this rms of ln ν, a band starts with two terms. A narrower one starts flat, and grows if its residual asks.
_WIDE = 0.05
# From this span of λ² in m², a band starts with rotation.
_WIDE_SQUARES = 0.02
# In σ: what a term or a rotation must show to be added unasked.
_SIGNIFICANT = 8.0
# A term is also added if leaving it out adds this share to χ².
_MISFIT_SHARE = 0.02
# Or if its highest peak alone explains this share of what χ² has beyond the noise.
_PEAK_SHARE = 0.1
# In σ: the rms that a term of Q and U must have over the emission.
_WORTH_ITS_NOISE = 2.5
# No rotation can be measured with fewer channels than this.
_FEWEST_CHANNELS = 4
# With a resolution coarser than this in rad/m², no rotation is looked for unasked.
_COARSEST = 2000.0


@dataclass(frozen=True, eq=False)
class SpectralChoice:
    """What the user has asked of the spectra. None is 'from the data', and `frequency` is the reference in Hz."""

    terms: int | None = None
    rotating: bool | None = None
    limits: tuple[float, float] | None = None
    frequency: float = 0.0
    depth_cube: bool = False


class SpectralTerms(Step):
    """`band` is that of the data, with one term. Nothing is chosen unasked if there is an `obstacle`, a reason."""

    def __init__(self, band: Band, choice: SpectralChoice, renewal: Renewal, *, obstacle: str) -> None:
        automatic = not obstacle
        channels = len(band.frequencies)
        if choice.rotating and channels < _FEWEST_CHANNELS:
            raise ParameterError(
                f"faraday needs {_FEWEST_CHANNELS} channels or more, and the data have {channels}. Leave it out."
            )
        self._band = band
        self._choice = choice
        self._renewal = renewal
        self._most_terms = min(channels, choice.terms or (MOST_TERMS - 1 if automatic else 1))
        if choice.rotating is None:
            is_able = band.stokes[:3] == "IQU" and channels >= _FEWEST_CHANNELS and band.resolution < _COARSEST
            self._may_rotate = is_able and automatic and choice.terms != 1
        else:
            self._may_rotate = choice.rotating
        self._has_looked_for_rotation = False
        self._obstacle = obstacle

    @property
    def left_off(self) -> list[str]:
        """What a user could expect of this band, and does not get unasked."""
        band, choice = self._band, self._choice
        sentences = []
        if self._obstacle and band.spread > _WIDE and choice.terms is None and not choice.rotating:
            sentences.append(f"No spectral index was fitted across the band, because {self._obstacle}.")
        spans_squares = band.spread > _WIDE or np.ptp(band.squares) > _WIDE_SQUARES
        is_expected = band.stokes[:3] == "IQU" and spans_squares and choice.rotating is None and choice.terms != 1
        if is_expected and not self._may_rotate:
            if len(band.frequencies) < _FEWEST_CHANNELS:
                reason = f"it needs {_FEWEST_CHANNELS} channels and the data have {len(band.frequencies)}"
            else:
                reason = self._obstacle or f"the band resolves only {band.resolution:,.0f} rad/m²"
                reason += ". With the default method, faraday=True asks for it"
            sentences.append(f"No Faraday rotation was fitted, because {reason}.")
        return sentences

    def begin(self, state: State) -> None:
        band = self._band
        present = self._band_of(state.sky)
        is_solving = state.task.method.niter != 0
        is_wide = is_solving and band.spread > _WIDE
        spans_squares = is_solving and np.ptp(band.squares) > _WIDE_SQUARES
        rotating = self._may_rotate and bool(self._choice.rotating or is_wide or spans_squares or present.rotating)
        # A model that is only to be predicted keeps its rotation, even where these data could not have measured it.
        rotating |= present.rotating and not is_solving and self._choice.rotating is None and self._choice.terms != 1
        terms = self._most_terms if self._choice.terms else min(present.terms, self._most_terms)
        if not is_solving and terms > 1:
            terms = max(terms, present.terms)
        may_have_slope = is_wide and terms == 1 and self._most_terms > 1
        if may_have_slope and _peak(state) * band.spread > _SIGNIFICANT * _noise(state):
            terms = 2
        self._use(state, max(terms, 2) if rotating else terms, rotating)

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or state.has_changed or state.sky.is_empty:
            return False
        band = self._band_of(state.sky)
        with state.data.watch.stage("spectra"):
            starts_rotating = self._may_rotate and not band.rotating and self._shows_rotation(state)
            if not (starts_rotating or self._needs_a_term(state, band)):
                return False
        if starts_rotating:
            self._use(state, max(band.terms, 2), rotating=True)
        else:
            self._use(state, band.terms + 1, band.rotating)
        state.progress.forget_weights()
        if band.terms == 1 and (smearing := state.data.equation.smearing):
            # The slope of a point that is held to be flat passes for a streak, so the points are asked again.
            still_known = {kind: has for kind, has in smearing.present.items() if kind != "frequency"}
            state.use_smearing(replace(smearing, present=still_known))
        return True

    def _band_of(self, sky: Sky) -> Band:
        return sky.spectra.band if sky.spectra else self._band

    def _use(self, state: State, terms: int, rotating: bool) -> None:
        if terms > 1:
            remark = ", with Faraday rotation" if rotating else ""
            log.info("Stokes %s: %d spectral terms%s", self._band.stokes, terms, remark)
        old = self._band_of(state.sky)
        # The channels' shares are not compared, as calibration changes them a little from one run to the next.
        has_same_channels = np.array_equal(old.frequencies, self._band.frequencies)
        if has_same_channels and (old.terms, old.rotating) == (terms, rotating):
            return
        state.use_sky(_on_band(state.sky, replace(self._band, terms=terms, rotating=rotating, lossy=old.lossy)))
        self._renewal.reopen()

    def _needs_a_term(self, state: State, band: Band) -> bool:
        """Return whether the next term's residual stands out, and would show in the image or in the index."""
        if band.terms >= self._most_terms:
            return False
        # A narrow band's slope leaks into the image by the band's width.
        leak = 1.0 if band.spread > _WIDE / 2 else band.spread * _SIGNIFICANT / 2
        # Where the samples are few, it also shows through what it adds to their χ².
        in_chi2 = max(np.sqrt(_MISFIT_SHARE * state.data.statistics.counts[0]), _SIGNIFICANT)
        least_to_show = min(_SIGNIFICANT / leak, in_chi2) * _noise(state)
        # A pass is saved if even the brightest source, at an index of two, would have too little in that term.
        if _peak(state) * (2 * band.spread) ** band.terms / factorial(band.terms) < least_to_show:
            return False
        sky = state.sky
        longer = replace(band, terms=band.terms + 1)
        spectra, carriers = _carriers_on(sky, longer)
        points = sky.points.on_band(longer, carriers)
        only_points = Sky.empty((spectra.planes, *state.data.grid.shape), spectra).with_points(points)
        fit = state.data.less(sky.without_points(), rough=True).fit(only_points, rough=True)
        # A lone beam scales with frequency only on a sky with spectra. What that explains is not left for the new term.
        has_beam = bool(state.data.equation.chain.first(Beams))
        if has_beam and band.terms == 1 and state.fit.chi2 - fit.chi2 > least_to_show**2:
            return True
        residual = fit.residual
        new_term = residual[band.planes]
        peak, least = largest(new_term), max(least_to_show, 1.5 * largest(residual[0]))
        above_scatter = _SIGNIFICANT * robust_deviation(new_term)
        # Under a poor PSF, the term's own sidelobes are that scatter.
        if peak > least and (peak > above_scatter or peak**2 > _PEAK_SHARE * state.excess_chi2()):
            return True
        least = max(least, above_scatter)
        return band.rotating and _is_depolarized(state, residual, spectra.linear_planes, least)

    def _shows_rotation(self, state: State) -> bool:
        """Return whether any place has clearly more power at another Faraday depth than at zero. It looks only once."""
        if self._has_looked_for_rotation:
            return False
        self._has_looked_for_rotation = True
        sigma = _noise(state)
        band = self._band_of(state.sky)
        lines = Sightlines.of(state.data, state.sky, band, width=beam_width(state.data), sigma=sigma, rough=True)
        depths = trial_depths(band, self._renewal.limits(self._band))
        power = np.abs(synthesis(band, lines.observed, np.append(depths, 0))) ** 2
        unrotated = power[-1]
        _, heights = peak_depths(power[:-1], depths)
        return bool((heights - unrotated > (_SIGNIFICANT * sigma) ** 2 + 1e-3 * unrotated).any())


def _is_depolarized(state: State, residual: Array, linear_planes: Array, least: float) -> bool:
    """Return whether Q and U have so much in the last term of a residual that it is worth the noise which it adds.

    An RM that is a little out curves them too, but only on the brightest peaks.
    """
    width, noise = beam_width(state.data), _noise(state)
    emits = smoothed(state.sky.image[0], width) * pixels_in_beam(width) > _SIGNIFICANT * noise
    if not emits.any():
        return False
    least = max(least, 1.5 * largest(residual[linear_planes[:, :2]]))
    terms = (residual[planes][:, emits] for planes in linear_planes[:, -2:])
    return any(largest(term) > least and rms(term) > _WORTH_ITS_NOISE * noise for term in terms)


def _on_band(sky: Sky, band: Band) -> Sky:
    """Return as nearly the same sky as another band allows. The other components keep their spectra."""
    if band.terms == 1:
        return Sky.of(sky.pixels.at(band.pivot), sky.points.at(band.pivot), sky.others)
    return sky.on_band(*_carriers_on(sky, band))


def _carriers_on(sky: Sky, band: Band) -> tuple[Spectra, Array]:
    """Return the pixels' spectra and the points' carriers for another band, with no RM unless it rotates."""
    old = sky.spectra or Spectra.flat(band)
    if band.rotating:
        return replace(old, band=band), sky.points.carriers
    return Spectra(band, old.alpha, np.zeros_like(old.rm)), np.outer(sky.points.alpha, [1, 0])


def _noise(state: State) -> float:
    """Return the thermal noise. While the model is empty the data's scatter is mostly sky, so the weights bound it."""
    noise = state.fit.thermal_noise
    return min(noise, state.data.weight**-0.5) if state.sky.is_empty else noise


def _peak(state: State) -> float:
    """Return roughly the peak of the dirty image, with ten pixels to a beam."""
    sky = state.sky
    return max(largest(state.fit.residual[0]), sky.points.peak, 10 * largest(sky.image[0]))
