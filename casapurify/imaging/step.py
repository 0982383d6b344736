"""The steps of the major cycle."""

from typing import Protocol

from casapurify.core.arrays import Array
from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State


class Round(Protocol):
    """What a step may ask of the minor cycle whose round has just ended."""

    @property
    def beam_width(self) -> float:
        """The beam's deviation in pixels."""

    @property
    def is_steady(self) -> bool:
        """Whether the noise has stopped falling."""

    @property
    def is_brief(self) -> bool:
        """Whether its rounds cost less than a search for points."""

    def faint_peaks(self) -> Array:
        """The pixels (peak, 2) of peaks in the residual that are too faint for the pixels, and should become points."""


class StartAfresh(Exception):
    """Raised by a step that has changed the data so much that nothing made from them is worth keeping."""


class Step:
    """Revises something that lies outside the pixels' convex problem: points, spectra, weights or Jones terms."""

    def begin(self, state: State) -> None:
        """Before the first solve."""

    def after_round(self, state: State, last_round: Round) -> bool:
        """In the middle of a solve, where it may change the sky but not the data's weights.

        Returns whether it has changed enough for the solve to need another round. If it changes the number of the
        pixels' planes, the solve goes on with a new minor cycle.
        """
        return False

    def after_solve(self, state: State, solution: Solution) -> bool:
        """Returns whether it has changed the state, so that the pixels must be solved again."""
        return False

    @property
    def settled(self) -> bool:
        """False if it has given up with changes still to make."""
        return True
