"""Correcting averaged samples for their smearing, as a step of the major cycle."""

from dataclasses import replace

from casapurify.core.arrays import Array, largest
from casapurify.data.products import Products
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step
from casapurify.sky.sky import Sky

# Averaging takes at most this share off a source in the field.
_LOSS = 0.03
# Within a solve, a correction is due once the residual's peak has fallen by this factor.
_DEEPER = 10.0
# In σ: a correction that changes the residual by less calls for no further solve.
_SLIGHT = 1.5
_MOST_SOLVES = 3


class AveragingCorrection(Step):
    """Makes the sky as it stands the reference of the store's averages. That costs a prediction of every sample.

    What the sky gains after that is smeared, and it can gain no more than the residual showed.
    """

    def __init__(self) -> None:
        self._reference: Sky | None = None
        self._peak = 0.0
        self._solves_left = _MOST_SOLVES

    @property
    def settled(self) -> bool:
        return self._solves_left >= 0

    def begin(self, state: State) -> None:
        if not state.sky.is_empty:
            self._correct(state)
        self._peak = largest(state.fit.residual)

    def after_round(self, state: State, last_round: Round) -> bool:
        has_fallen = largest(state.fit.residual) < self._peak / _DEEPER
        return has_fallen and _LOSS * self._peak > _SLIGHT * state.noise and self._correct(state)

    def after_solve(self, state: State, solution: Solution) -> bool:
        is_moot = state.has_changed and not state.exhausted and self._reference is not None
        if state.sky is self._reference or (is_moot and _LOSS * self._peak < _SLIGHT * state.noise):
            return False
        if not self._correct(state) or state.exhausted:
            return False
        self._solves_left -= 1
        return self.settled

    def _correct(self, state: State) -> bool:
        """Return whether the residual has changed by enough to matter."""
        store, sky, equation = state.store, state.sky, state.data.equation
        assert store.averaged
        before, noise = state.fit.residual, state.fit.thermal_noise

        def reference(chunk: Products) -> Array:
            return chunk.from_stokes(sky.predict(equation.aperture(chunk, noise)))

        with store.watch.stage("averaging"):
            state.use_samples(replace(store, averaged=replace(store.averaged, reference=reference)))
        self._reference = state.sky
        self._peak = largest(state.fit.residual)
        return largest(state.fit.residual - before) > _SLIGHT * state.noise
