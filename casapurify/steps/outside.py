"""Sources beyond the image, as a step of the major cycle."""

import logging
import math
from collections.abc import Callable

import numpy as np

from casapurify.core.grid import Grid
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.model.fit import Fit
from casapurify.model.surroundings import Outlier, outlier_in, surroundings
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points.finder import Finder
from casapurify.points.search.compactness import Attitude
from casapurify.sky.outskirts import Outskirts
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra

log = logging.getLogger(__name__)

# A look costs a pass on 16 times the pixels. It is saved if the image's fine scatter is within this factor of noise.
_MOST_CONFUSION = 1.1
# The reduced χ² must also be this near to what noise would give.
_CHI2_MARGIN = 0.05
# The whole scatter, which has the ripples of the shortest baselines too, must be within this factor of noise.
_MOST_RIPPLE = 1.4
# Another look can see deeper once the noise has fallen by this factor.
_DEEPER = 1.15
# This bounds the cost in a field whose noise falls a little with every look.
_MOST_LOOKS = 10
_MOST_WIDER_SOLVES = 3
# A wider field reaches this many of an outlier's deviations beyond it, and its sides suit the wavelets.
_MARGIN_WIDTHS = 5
_SIDE_STEP = 32
# A solve is interrupted by a look if χ² is this many times the noise's, and has fallen by less than the second factor.
_FAR_ABOVE_NOISE = 2.0
_STUCK = 1.05


SolveWider = Callable[[VisibilityTerm, Sky], Sky]
"""Solves for the sky of a wider field's data term, from a start."""


class OutsideSources(Step):
    """Removes the sidelobes of sources beyond the image.

    Compact ones become points. For a resolved one, a field that holds it too is solved afresh, and the pixels that lie
    beyond the image are kept as `Outskirts`. Calibration is solved within the first solve, and needs the bright points
    by then, so it asks for an `early_look`.
    """

    def __init__(self, finder: Finder, solve_wider: SolveWider, *, early_look: bool) -> None:
        self._finder = finder
        self._solve_wider = solve_wider
        self._looks = 0
        self._wider_solves = 0
        self._noise_at_last_look = np.inf
        self._may_look_early = early_look
        self._chi2_before = np.inf

    def after_round(self, state: State, last_round: Round) -> bool:
        if not self._may_look_early:
            return False
        before, self._chi2_before = self._chi2_before, state.fit.chi2
        if before > _STUCK * state.fit.chi2:
            return False
        self._may_look_early = False
        wider = _misfit(state) > _FAR_ABOVE_NOISE and surroundings(state.data, state.sky)
        if not (wider and (sky := self._with_points(state, *wider)[0])):
            return False
        _use(state, sky)
        return True

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not solution.iterated or state.has_changed or not self._is_due(state):
            return False
        self._looks += 1
        self._noise_at_last_look = state.fit.noise
        wider = surroundings(state.data, state.sky)
        if wider is None:
            return False
        wide_data, grid = wider[0], state.data.grid
        sky, fit = self._with_points(state, *wider)
        beam_width = math.sqrt(self._finder.beam_pixels / (2 * math.pi))
        outlier = outlier_in(fit.residual[0], wide_data.grid, grid, beam_width)
        if outlier and self._wider_solves < _MOST_WIDER_SOLVES:
            self._wider_solves += 1
            sky = self._with_outskirts(state, _grid_holding(outlier, state.sky, grid, wide_data.grid), fit) or sky
        if sky is None:
            return False
        _use(state, sky)
        return True

    def _with_points(self, state: State, wide_data: VisibilityTerm, wide_sky: Sky) -> tuple[Sky | None, Fit]:
        """The sky with any further points, and the wider field's fit."""
        support = state.task.support
        allowed = np.ones(wide_data.grid.shape, bool)
        allowed[state.data.grid.window_in(wide_data.grid)] = False if support is None else ~support
        fit = wide_data.fit(wide_sky)
        found = self._finder.gather(wide_data, wide_sky, fit, allowed, Attitude.EAGER)
        return (state.sky.with_points(found.sky.points), found.fit) if found else (None, fit)

    def _with_outskirts(self, state: State, wide: Grid, fit: Fit) -> Sky | None:
        """The sky from a solve on a wider grid, if that is better than this `fit`."""
        log.info("There is resolved emission outside the image: solving for %d × %d pixels", wide.nx, wide.ny)
        grid, old = state.data.grid, state.sky
        data = state.data.with_equation(grid=wide)
        spectra = Spectra.flat(old.spectra.band) if old.spectra else None
        start = Sky.empty((len(old.points.fluxes), *wide.shape), spectra)
        # Points that were found further out still would not be found again.
        sky = self._solve_wider(
            data, start.with_points(old.points[~wide.contains(old.points.places)]).with_others(old.sources)
        )
        if data.fit(sky, rough=True).chi2 > fit.chi2:
            return None
        window = grid.window_in(wide)
        beyond = sky.image.copy()
        beyond[:, *window] = 0
        inside = Pixels(sky.image[:, *window].copy(), sky.spectra.within(window) if sky.spectra else None)
        outskirts = [Outskirts(Pixels(beyond, sky.spectra), wide)] if beyond.any() else []
        return Sky.of(inside, sky.points, [*sky.others, *outskirts])

    def _is_due(self, state: State) -> bool:
        if self._looks == _MOST_LOOKS or state.fit.noise > self._noise_at_last_look / _DEEPER:
            return False
        return not self._is_noise(state)

    def _is_noise(self, state: State) -> bool:
        """Return whether χ² and the residual's scatter, both whole and fine, are those of thermal noise."""
        fit = state.fit
        is_quiet = _misfit(state) < 1 + _CHI2_MARGIN and fit.noise < _MOST_RIPPLE * fit.thermal_noise
        return bool(is_quiet and self._finder.confusion(state.data, fit) < _MOST_CONFUSION)


def _misfit(state: State) -> float:
    """χ² over that of the thermal noise."""
    return state.chi2_reduced / state.thermal_noise().of_sample


def _use(state: State, sky: Sky) -> None:
    count = np.count_nonzero(~state.data.grid.contains(sky.points.places))
    log.info("Points outside the image: %d", count, extra={"is_progress": True})
    state.use_sky(sky)
    state.progress.forget_weights()


def _grid_holding(outlier: Outlier, sky: Sky, grid: Grid, widest: Grid) -> Grid:
    """About the same centre. It also holds any earlier outskirts."""
    margin = max(_MARGIN_WIDTHS * outlier.width, min(grid.shape) / 4)
    halves = np.abs(outlier.place[::-1]) / [grid.dy, grid.dx] + margin
    earlier = [other.grid.shape for other in sky.others if isinstance(other, Outskirts)]
    needed = _SIDE_STEP * np.ceil(2 * halves / _SIDE_STEP)
    sides = np.maximum(needed, np.max([grid.shape, *earlier], axis=0))
    return grid.resized(*np.minimum(sides, widest.shape).astype(int).tolist())
