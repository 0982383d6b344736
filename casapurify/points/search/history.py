"""What searches have done, so that later ones do not repeat it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.coverage import Coverage
from casapurify.sky.points import Points

# A peak that was refused is tried again once the noise has fallen by this factor.
_DEEPER = 1.5
# It is also tried again once its height has changed by this share, and by more than the noise.
_HEIGHT_CHANGE = 0.05
# A site's free background can stand in for a faint neighbour, which is then dropped and found again, round after round.
# So a site may lose points only this often until the noise has fallen.
_MOST_THINNINGS = 2


class Refusal(NamedTuple):
    """The height and the noise at which a peak was left in the pixels."""

    height: float
    noise: float


@dataclass(eq=False)
class Edits:
    """What the search of one group of sites has done."""

    dropped: list[int] = field(default_factory=list)
    """The numbers of the old points that go."""
    added: list[Points] = field(default_factory=list)
    pixel_change: Array | None = None
    """(plane, y, x) on the group's window."""
    places: list[Array] = field(default_factory=list)
    """Where something was changed, once for each edit that the change counts for."""
    thinned: list[Array] = field(default_factory=list)
    """Where fewer points have taken the place of more."""
    refusals: dict[tuple[float, ...], Refusal] = field(default_factory=dict)


class History:
    """Where searches have changed something, and which peaks they have refused."""

    def __init__(self) -> None:
        self._places = np.zeros((0, 2))
        self._thinnings = np.zeros((0, 3))
        """Each one's place, and the noise at the time."""
        self._refusals: dict[tuple[float, ...], Refusal] = {}
        self.certain = np.zeros((0, 2))
        """The places of sources that are known to be compact, however they look in the first plane."""

    def record(self, all_edits: list[Edits], noise: float) -> None:
        places = [self._places]
        for edits in all_edits:
            places += edits.places
            self._refusals.update(edits.refusals)
        self._places = np.vstack(places)
        self._thinnings = np.vstack([self._thinnings, *([*at, noise] for edits in all_edits for at in edits.thinned)])

    def was_refused(self, place: Array, height: float, noise: float) -> bool:
        """Return whether this peak was refused, and nothing has changed since that could alter the answer."""
        refusal = self._refusals.get(tuple(place))
        if refusal is None or noise <= refusal.noise / _DEEPER:
            return False
        return abs(height - refusal.height) < max(noise, _HEIGHT_CHANGE * abs(height))

    def is_spent(self, coverage: Coverage, place: Array, noise: float) -> bool:
        """Return whether the site at this place has had all the edits that it may, in all or at this noise."""
        recent = self._thinnings[self._thinnings[:, 2] < _DEEPER * noise, :2]
        edits, thinnings = (np.sum(coverage.distances(place[None], places) < 1) for places in (self._places, recent))
        return bool(edits >= thresholds.MOST_EDITS or thinnings >= _MOST_THINNINGS)
