"""A Jones term that is the same in every direction."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy
from typing import Any, Self

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import Schedule
from casapurify.jones.term import JonesTerm, Varies

Derivative = tuple[Array, Array]
"""For each row the index of one of a term's values, or −1 for none, and the derivative by that value."""


class StationTerm(JonesTerm, ABC):
    """One matrix J for each station, time and channel. It is divided out of the data.

    A known term gives its `matrices`. One that is to be solved also sets `values` and `spreads`, and gives its
    `derivatives`. The values should be fractions or radians, so that a change of one changes J by about one: the
    solver limits its steps, and judges whether they have settled, on that scale.
    """

    varies_with = Varies.STATION
    letter: str = ""
    """CASA's name for its kind, if it is of one: G or D."""
    can_move_sky: bool = True
    """Whether some of its values can mimic a shift of the sky, as phases can."""
    is_near_identity: bool = False
    """If so, a full matrix leaves the weights as they are, and J⁻¹·dJ is taken as dJ."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule

    @abstractmethod
    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        """J for each row of a chunk, where `stations` (row,) is the station at one end of each baseline.

        The shape says what kind of matrix it is: (row, channel) a scalar, (2, row, channel) a diagonal, and
        (2, 2, row, channel) a full matrix. The hands are R and L, or X and Y, as the chunk's correlations have them.
        The channel axis may have one entry.
        """

    def derivatives(self, chunk: Visibilities, stations: Array) -> Iterable[Derivative]:
        """One pair for each value that a row's J depends on. dJ has any of the shapes of `matrices`."""
        return ()

    def gauges(self, spectral: bool) -> list[Array]:
        """Orthogonal unit vectors whose products with the values are held at zero.

        They fix what the term could trade against a flat or a `spectral` sky.
        """
        return []

    def regauged(self, spectral: bool) -> Self:
        """With its values moved until their products with the gauges are zero."""
        values = self.values
        for gauge in self.gauges(spectral):
            values = values - gauge * (gauge @ values)
        return self.with_values(values)

    def with_learned_prior(self, variances: Array) -> Self:
        """With the spreads that its values and their posterior `variances` call for, if it learns them."""
        return self

    def with_values(self, values: Array) -> Self:
        return self._changed(values=values.copy())

    def _changed(self, **attributes: Any) -> Self:
        """A copy with other values of some attributes."""
        changed = copy(self)
        vars(changed).update(attributes)
        return changed
