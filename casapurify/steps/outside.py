"""Bright sources beyond the image, as a step of the major cycle."""

import logging

import numpy as np

from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.model.surroundings import surroundings
from casapurify.points.finder import Finder
from casapurify.points.search.compactness import Attitude

log = logging.getLogger(__name__)

# A look costs a pass on 16 times the pixels. It is saved if the image's fine scatter is within this factor of noise.
_MOST_CONFUSION = 1.1
# The reduced χ² must also be this near to what noise would give.
_CHI2_MARGIN = 0.05
# The model is taken to have fitted at most this share of the noise.
_MOST_FITTED = 0.1
# Another look can see deeper once the noise has fallen by this factor.
_DEEPER = 1.15
# This bounds the cost in a field whose noise falls a little with every look.
_MOST_LOOKS = 10


class OutsideSources(Step):
    """Makes points of sources beyond the image or where the primary beam is too weak, to remove their sidelobes."""

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._looks = 0
        self._noise_at_last_look = np.inf

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or state.has_changed or not self._is_due(state):
            return False
        self._looks += 1
        self._noise_at_last_look = state.fit.noise
        wider = surroundings(state.data, state.sky)
        if wider is None:
            return False
        wide_data, wide_sky = wider
        grid = state.data.grid
        support = state.task.support
        allowed = np.ones(wide_data.grid.shape, bool)
        allowed[grid.window_in(wide_data.grid)] = False if support is None else ~support
        found = self._finder.gather(wide_data, wide_sky, wide_data.fit(wide_sky), allowed, Attitude.EAGER)
        if found is None:
            return False
        log.info("Points outside the image: %d", np.count_nonzero(~grid.contains(found.sky.points.places)))
        state.use_sky(state.sky.with_points(found.sky.points))
        state.progress.forget_weights()
        return True

    def _is_due(self, state: State) -> bool:
        if self._looks == _MOST_LOOKS or state.fit.noise > self._noise_at_last_look / _DEEPER:
            return False
        return not self._is_noise(state)

    def _is_noise(self, state: State) -> bool:
        """Return whether χ² and the residual's fine scatter are both those of thermal noise."""
        fit = state.fit
        reduced_chi2 = fit.chi2 * state.data.weight / fit.freedom
        # The model has fitted about one value of the noise in each beam that it covers.
        fitted = np.count_nonzero(state.sky.image) / self._finder.beam_pixels / fit.freedom
        as_expected = -min(fitted, _MOST_FITTED) - _CHI2_MARGIN < reduced_chi2 - 1 < _CHI2_MARGIN
        return bool(as_expected and self._finder.confusion(state.data, fit) < _MOST_CONFUSION)
