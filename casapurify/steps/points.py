"""Points as a step of the major cycle."""

from casapurify.core.arrays import Array
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.points.finder import Finder
from casapurify.points.search.compactness import Attitude

# The points may call for this many further solves before they count as never settling.
_MOST_SOLVES = 8
# While a sky has no points, a search follows only one in this many of the rounds that cost less than it does.
_ROUNDS_A_SEARCH = 3


class PointRefinement(Step):
    """Takes what stands clear in the dirty image as points, and revises them after each round and each solve."""

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._solves_left = _MOST_SOLVES

    @property
    def settled(self) -> bool:
        return self._solves_left >= 0

    def begin(self, state: State) -> None:
        if state.sky.image.any():
            return
        revision = self._finder.gather(state.data, state.sky, state.fit, state.task.support, Attitude.USUAL)
        if revision:
            state.use_sky(revision.sky, revision.fit)

    def after_round(self, state: State, last_round: Round) -> bool:
        if not len(state.sky.points) and last_round.is_brief and state.progress.rounds % _ROUNDS_A_SEARCH:
            return False
        faint = last_round.faint_peaks()
        refit = not last_round.is_steady and _has_points_outside(state)
        return self._revise(state, refit=refit, rough=True, faint=faint)

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not self.settled:
            return False
        # Changes that follow from another step's are no sign of stalling.
        follows_another_step = state.has_changed
        changed = self._revise(state, refit=_has_points_outside(state), rough=False)
        if changed and not follows_another_step:
            self._solves_left -= 1
        return changed

    def refit(self, state: State) -> bool:
        """All of them, after a change that the residual image may not show."""
        return len(state.sky.points) > 0 and self._revise(state, refit=True, rough=False)

    def _revise(self, state: State, *, refit: bool, rough: bool, faint: Array | None = None) -> bool:
        """Return whether the points have changed by enough to matter to the pixels."""
        revision = self._finder.revise(
            state.data, state.sky, state.fit, support=state.task.support, refit=refit, rough=rough, faint=faint
        )
        if revision is None:
            return False
        state.use_sky(revision.sky, revision.fit)
        return not revision.slight


def _has_points_outside(state: State) -> bool:
    """The residual image shows nothing of how well those fit, except the noise that they add."""
    return not state.data.grid.contains(state.sky.points.places).all()
