"""Points as a step of the major cycle."""

from casapurify.imaging.major_cycle import State, Step
from casapurify.imaging.method import Solution
from casapurify.likelihood.tiling import on_tiles
from casapurify.points.finder import Finder
from casapurify.points.verdict import Attitude

_MOST_SOLVES = 8


class PointRefinement(Step):
    """What stands clear in the dirty image never enters the pixels. The penalised path goes on between its rounds."""

    def __init__(self, finder: Finder) -> None:
        self._finder, self._solves_left, self._settled = finder, _MOST_SOLVES, True

    @property
    def settled(self) -> bool:
        return self._settled

    def begin(self, state: State) -> None:
        if state.tile.any(state.sky.pixels.any()):
            return
        if revision := self._finder.gather(
            state.likelihood, state.sky, state.fit(), state.task.support, Attitude.USUAL
        ):
            state.use_sky(revision.sky, revision.fit)

    def refine(self, state: State, solution: Solution) -> bool:
        if state.exhausted or not self._settled:
            return False
        # Changes that follow from another step's are no sign of stalling.
        own = not state.has_changed(solution)
        changed = self._revise(state)
        self._solves_left -= changed and own
        self._settled = self._solves_left >= 0
        return changed

    def _revise(self, state: State) -> bool:
        likelihood, there = on_tiles(state.likelihood)
        sky, fit = there.sky(state.sky), there.fit(state.fit())
        unseen = not likelihood.grid.contains(sky.points.places).all()
        if revision := self._finder.revise(likelihood, sky, fit, state.task.support, refit=unseen):
            revision = revision.retiled(there.back)
            state.use_sky(revision.sky, revision.fit)
        return bool(revision and not revision.slight)
