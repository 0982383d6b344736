"""What averaging in frequency and in time does to a source away from the phase centre."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from casapurify.backends.direct_sum import Averaging
from casapurify.core.arrays import Array
from casapurify.core.grid import EARTH_ROTATION
from casapurify.data.visibilities import Rows

KINDS = ("frequency", "time", "timebin")
"""Over a file's channels, over its integrations, and over the bins that we make."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Smearing:
    """A fringe has b·d turns, for the baseline b and the source's offset d from the phase centre.

    Across a channel that changes by (δν/ν)·b·d, and in a time T by ωT·b·(d × p), where p is the Earth's axis (Bridle &
    Schwab 1999). A file was averaged about its own phase centre, and `timebin` averages about the image's.
    All directions are (l, m, n) about the image's centre.
    """

    frequencies: Array  # of the channels, rising, in Hz
    widths: Array  # Hz
    pole: Array
    centres: Mapping[int, Array]  # each view's phase centre in its file
    present: Mapping[str, bool] = field(default_factory=dict)
    """Whether the data have each of the `KINDS`, where that is known. Only those that they have are applied."""

    def knowing(self, present: Mapping[str, bool]) -> "Smearing":
        return replace(self, present={**self.present, **present})

    def averaging(self, rows: Rows, places: Array) -> Averaging | None:
        """What a direct sum needs for these rows and places (place, 2); None if nothing is applied."""
        applied = np.array([self.present.get(kind, False) for kind in KINDS])
        if not applied.any() or rows.view not in self.centres:
            return None
        durations = np.zeros((len(rows.uvw), 2)) if rows.durations is None else rows.durations
        return Averaging(self._shares(rows), durations, self._sweeps(rows.view, places) * applied[:, None])

    def streaks(self, rows: Rows, places: Array) -> Array:
        """(place, kind, 2): the l and m of the line into which a typical sample would draw a point, applied or not."""
        if rows.view not in self.centres:
            return np.zeros((len(places), len(KINDS), 2))
        durations = np.zeros(2) if rows.durations is None else np.sqrt(np.mean(rows.durations**2, axis=0))
        extents = np.append(self._shares(rows).mean(), durations)
        return self._sweeps(rows.view, places)[..., :2] * extents[:, None]

    def _shares(self, rows: Rows) -> Array:
        return np.interp(rows.frequencies, self.frequencies, self.widths) / np.maximum(rows.frequencies, 1)

    def _sweeps(self, view: int, places: Array) -> Array:
        directions = np.column_stack([places, np.sqrt(np.maximum(1 - np.sum(places**2, axis=1), 0))])
        in_file = directions - self.centres[view]
        in_image = directions - [0, 0, 1]
        spin = EARTH_ROTATION * self.pole
        return np.stack([in_file, np.cross(in_file, spin), np.cross(in_image, spin)], axis=1)
