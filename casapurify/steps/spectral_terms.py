"""Choosing how many spectral terms a sky has, and whether it rotates, as a step of the major cycle."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from casapurify.errors import ParameterError
from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.priors.detection import robust_deviation
from casapurify.sky.band import MOST_TERMS, Band, Spectra
from casapurify.sky.model import Sky
from casapurify.spectra.faraday import Sightlines, peaks

log = logging.getLogger(__name__)

# A band is wide from this rms of ln ν, or this span of λ² in m². It then starts with two terms, if their slope could
# be seen at this many σ. A narrower one starts flat, and grows only if its residual asks.
_WIDE, _WIDE_SQUARES, _SEEN = 0.05, 0.02, 8.0
# With fewer channels than this, or a resolution coarser than this in rad/m², no rotation is looked for unasked.
_FEWEST_CHANNELS, _COARSEST = 4, 2000.0


@dataclass(frozen=True, eq=False)
class SpectralChoice:
    """None is 'from the data'. `frequency` is the reference, in Hz."""

    terms: int | None = None
    rotating: bool | None = None
    limits: tuple[float, float] | None = None
    frequency: float = 0.0
    depth_cube: bool = False


class SpectralTerms(Step):
    """`band` has one term. `width` is the beam's deviation in pixels. Nothing is chosen unasked unless `automatic`."""

    def __init__(self, band: Band, choice: SpectralChoice, width: Callable[[], float], automatic: bool) -> None:
        if (count := band.channels.shape[1]) < _FEWEST_CHANNELS and choice.rotating:
            raise ParameterError(
                f"faraday needs {_FEWEST_CHANNELS} channels or more, and the data have {count}. Leave it out."
            )
        self._band, self._choice, self._width = band, choice, width
        self._most = min(band.channels.shape[1], choice.terms or (MOST_TERMS - 1 if automatic else 1))
        able = band.stokes[:3] == "IQU" and band.channels.shape[1] >= _FEWEST_CHANNELS and band.resolution < _COARSEST
        self._may_rotate = able and automatic and choice.terms != 1 if choice.rotating is None else choice.rotating
        self._looked = False

    def begin(self, state: State) -> None:
        band, choice, own = self._band, self._choice, state.sky.spectra and state.sky.spectra.band
        solving = state.task.method.niter != 0
        wide = solving and band.spread > _WIDE
        rotating = self._may_rotate and bool(
            choice.rotating or (solving and np.ptp(band.squares) > _WIDE_SQUARES) or wide or (own and own.rotating)
        )
        terms = self._most if choice.terms else min(own.terms if own else 1, self._most)
        if terms == 1 < self._most and wide:
            terms += _peak(state) * band.spread > _SEEN * _noise(state)
        self._use(state, max(terms, 2 * rotating), rotating)

    def refine(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or state.has_changed(solution) or state.is_empty:
            return False
        band = state.sky.spectra.band if state.sky.spectra else self._band
        with state.likelihood.watch.stage("spectra"):
            rotating = band.rotating or (self._may_rotate and self._rotates(state))
            terms = max(band.terms + (rotating == band.rotating and self._needs_a_term(state, band)), 2 * rotating)
        if (terms, rotating) == (band.terms, band.rotating):
            return False
        self._use(state, terms, rotating)
        state.start_afresh()
        return True

    def _use(self, state: State, terms: int, rotating: bool) -> None:
        spectra = state.sky.spectra
        if terms > 1:
            log.info("Stokes %s: %d spectral terms%s", self._band.stokes, terms, ", with Faraday rotation" * rotating)
        old = spectra.band if spectra else self._band
        # Calibration changes the weights a little from one run to the next.
        if (old.terms, old.rotating) == (terms, rotating) and np.array_equal(old.channels[0], self._band.channels[0]):
            return
        state.use_sky(_with_terms(state, replace(self._band, terms=terms, rotating=rotating, lossy=old.lossy)), None)
        if state.task.renewal:
            state.task.renewal.reopen()

    def _needs_a_term(self, state: State, band: Band) -> bool:
        """Whether the next term's residual stands out, and would show in the image or in the index."""
        terms, sigma = band.terms, _noise(state)
        # A narrow band's slope leaks into the image by the band's width.
        shows = 1.0 if band.spread > _WIDE / 2 else band.spread * _SEEN / 2
        if terms >= self._most or _peak(state) * (2 * band.spread) ** terms / factorial(terms) * shows < _SEEN * sigma:
            return False
        sky = _with_terms(state, replace(band, terms=terms + 1))
        rest = state.likelihood.less_pixels(state.sky.pixels).under(sky.spectra).less(sky.points)
        residual = replace(rest, rough=True).fit(0 * sky.pixels).residual
        first, last = residual[0], residual[terms * len(band.stokes)]
        least = max(_SEEN * robust_deviation(last, state.tile), _SEEN * sigma / shows, 1.5 * state.tile.largest(first))
        return state.likelihood.ranks.agree(bool(state.tile.largest(last) > least))

    def _rotates(self, state: State) -> bool:
        if self._looked or not state.task.renewal:
            return False
        self._looked, sigma = True, _noise(state)
        lines = Sightlines.of(
            state.likelihood,
            state.sky,
            state.sky.spectra.band if state.sky.spectra else self._band,
            self._width(),
            sigma,
        )
        depths = lines.depths(state.task.renewal.limits(self._band))
        power = np.abs(lines.synthesis(lines.model + lines.residual, np.append(depths, 0))) ** 2
        gains = peaks(power[:-1], depths)[1] - power[-1]
        return state.likelihood.ranks.agree(bool((gains > (_SEEN * sigma) ** 2 + 1e-3 * power[-1]).any()))


def _with_terms(state: State, band: Band) -> Sky:
    sky = state.sky
    if band.terms == 1:
        return sky.with_maps_on(state.tile.window).at(band.pivot)
    old = sky.spectra or Spectra.flat(band)
    spectra = Spectra(band, old.alpha, old.rm * band.rotating)
    return sky.under_spectra(spectra, sky.points.carriers * [1, band.rotating], state.tile)


def _noise(state: State) -> float:
    """Thermal, by the file's weights or by the scatter, whichever is less."""
    likelihood = state.likelihood
    scatter = float(np.sqrt(state.fit().chi2 / likelihood.freedom))
    return min(scatter, likelihood.weight**-0.5) if state.is_empty else scatter


def _peak(state: State) -> float:
    """Of the dirty image, or near enough."""
    sky, tile = state.sky, state.tile
    return max(tile.largest(state.fit().residual[0]), sky.points.peak, 10 * tile.largest(sky.pixels[0]))
