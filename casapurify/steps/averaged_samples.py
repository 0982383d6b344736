"""Correcting averaged samples for their smearing, as a step of the major cycle."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.data.products import Products
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Round, Step

# Averaging takes at most this share off a source at the field's edge, and it falls as the square of the offset.
_LOSS = 0.03
# Within a solve, a correction is due once the residual's peak has fallen by this factor.
_DEEPER = 10.0
# In σ: a correction that changes the residual by less calls for no further solve.
_SLIGHT = 1.5
# In σ: the most that may be left uncorrected in any pixel of the final residual.
_NEGLIGIBLE = 0.5
_MOST_SOLVES = 3


class AveragingCorrection(Step):
    """Makes the sky as it stands the reference of the store's averages. That costs a prediction of every sample.

    What the sky gains after that is smeared. Its dirty image is what the residual has lost since.
    """

    def __init__(self) -> None:
        self._residual = np.zeros(0)
        """That of the reference, in the first term of each Stokes parameter."""
        self._solves_left = _MOST_SOLVES

    @property
    def settled(self) -> bool:
        return self._solves_left >= 0

    def begin(self, state: State) -> None:
        self._residual = _first_term(state)
        if not state.sky.is_empty:
            self._correct(state)

    def after_round(self, state: State, last_round: Round) -> bool:
        has_fallen = largest(_first_term(state)) < largest(self._residual) / _DEEPER
        return has_fallen and self._likely_error(state) > _SLIGHT * state.noise and self._correct(state)

    def after_solve(self, state: State, solution: Solution) -> bool:
        is_due = self._likely_error(state) > _NEGLIGIBLE * state.fit.thermal_noise
        if not (is_due and self._correct(state)) or state.exhausted:
            return False
        self._solves_left -= 1
        return self.settled

    def _likely_error(self, state: State) -> float:
        """Return in Jy/beam the most that averaging takes off anything that the sky has gained since the reference."""
        grid, sky = state.data.grid, state.sky
        gained = np.abs(self._residual - _first_term(state)).max(axis=0)
        # Of a source beyond the image it may take everything.
        if sky.others or not grid.contains(sky.points.places).all():
            return largest(gained)
        return _LOSS * largest(gained * (grid.east**2 + grid.north**2)) / grid.half_width**2

    def _correct(self, state: State) -> bool:
        """Return whether the residual has changed by enough to matter."""
        store, sky, equation = state.store, state.sky, state.data.equation
        assert store.averaged
        before, noise = state.fit.residual, state.fit.thermal_noise

        def reference(chunk: Products) -> Array:
            return chunk.from_stokes(sky.predict(equation.aperture(chunk, noise)))

        with store.watch.stage("averaging"):
            state.use_samples(replace(store, averaged=replace(store.averaged, reference=reference)))
        after = state.measure(rough=True).residual
        self._residual = _first_term(state)
        return largest(after - before) > _SLIGHT * state.noise


def _first_term(state: State) -> Array:
    return state.fit.residual[: state.data.stokes_planes].astype(np.float32)
