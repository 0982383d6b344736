"""Bright sources beyond the image, as a step of the major cycle."""

import logging
from dataclasses import replace

import numpy as np

from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.likelihood.surroundings import surroundings
from casapurify.points.finder import Finder
from casapurify.points.verdict import Attitude
from casapurify.priors.detection import robust_deviation
from casapurify.sky.model import Sky

log = logging.getLogger(__name__)

# A look costs a pass on 16 times the pixels. It is saved if the image's fine scatter and χ² are this near to noise.
_MOST_CONFUSION, _CHI2_MARGIN, _MOST_FITTED = 1.1, 0.05, 0.1
# Another look can see deeper once the residual has fallen by this factor.
_DEEPER = 1.15
_MOST_LOOKS = 10


class OutsideSources(Step):
    """They become points, so that their sidelobes leave the image. So do those where the primary beam is too weak."""

    def __init__(self, finder: Finder) -> None:
        self._finder, self._looks, self._noise = finder, 0, np.inf

    def refine(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or state.has_changed(solution) or not self._is_due(state):
            return False
        grid, sky, support = state.likelihood.grid, state.sky, state.task.support
        if not (wide := surroundings(state.likelihood, sky.pixels)):
            return False
        allowed, empty = np.ones(wide.grid.shape, bool), np.zeros(wide.shape, np.float32)
        allowed[grid.window_in(wide.grid)] = False if support is None else ~support
        fit = wide.less(sky.points).fit(empty)
        if not (found := self._finder.gather(wide, Sky(empty, sky.points, wide.spectra), fit, allowed, Attitude.EAGER)):
            return False
        log.info("Points outside the image: %d", np.count_nonzero(~grid.contains(found.sky.points.places)))
        state.use_sky(replace(sky, points=found.sky.points), None)
        state.start_afresh()
        return True

    def _is_due(self, state: State) -> bool:
        likelihood, fit = state.likelihood, state.fit()
        noise, chi2 = robust_deviation(fit.residual[0], state.tile), fit.chi2 * likelihood.weight / likelihood.freedom
        # The model has fitted about one value of the noise in each beam that it covers.
        fitted = int(state.tile.sum(np.count_nonzero(state.sky.pixels))) / self._finder.beam_pixels / likelihood.freedom
        as_expected = -min(fitted, _MOST_FITTED) - _CHI2_MARGIN < chi2 - 1 < _CHI2_MARGIN
        quiet = as_expected and self._finder.confusion(likelihood, state.sky, fit) < _MOST_CONFUSION
        if likelihood.ranks.agree(quiet or noise > self._noise / _DEEPER or self._looks == _MOST_LOOKS):
            return False
        self._looks, self._noise = self._looks + 1, noise
        return True
