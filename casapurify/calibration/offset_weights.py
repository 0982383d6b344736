"""Weights for baselines that are out by one factor throughout a session. Such an error does not average down."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from casapurify.calibration.gain_trials import Offsets
from casapurify.calibration.outliers import LIMIT
from casapurify.core.arrays import Array
from casapurify.core.ranks import Ranks
from casapurify.data.visibilities import Visibilities

# As a share of the model: what well calibrated baselines are out by, and what makes a station's gain gross.
_USUAL, _GROSS = 0.01, 0.3
# Student's t has this many degrees of freedom.
_FREEDOM = 16
# Station gains must explain this much of the offsets, or the model may be what is wrong.
_LEAST_SHARE = 0.5


def gross_stations(offsets: Offsets) -> dict[int, complex]:
    """Each station that is far out in some session, with its worst gain over that of the median station."""
    if offsets.share < _LEAST_SHARE:
        return {}
    found, precisions = dict[int, complex](), np.sum(1 / offsets.variances, axis=-1)
    for gains, precision in zip(*(own.reshape(-1, own.shape[-1]) for own in (offsets.gains, precisions)), strict=True):
        if (present := precision > 0).any():
            gains = gains / (np.median(gains[present].real) + 1j * np.median(gains[present].imag))
            for station in np.flatnonzero(np.abs(gains - 1) > np.maximum(_GROSS, LIMIT / np.sqrt(precision + 1e-30))):
                found[int(station)] = max(gains[station], found.get(int(station), 1), key=lambda own: abs(own - 1))
    return dict(sorted(found.items(), key=lambda item: -abs(item[1] - 1)))


class OffsetWeights:
    """A baseline keeps 1/(1 + z²/ν) of its weight, where z is its offset over its noise and the usual error.

    Each view and window keeps its total weight, and so its part in the primary beam and in the band.
    """

    def __init__(self, offsets: Offsets, chunks: Iterable[Visibilities], ranks: Ranks) -> None:
        self._offsets = offsets
        self._table = 1 / (1 + np.abs(offsets.errors) ** 2 / (offsets.variances + _USUAL**2) / _FREEDOM)
        own = defaultdict[tuple[int, float], Array](lambda: np.zeros(3))
        for chunk in chunks:
            powers = self._factors(chunk) ** np.arange(3)[:, None]
            own[chunk.view, float(chunk.frequencies[0])] += powers @ chunk.weights.sum(axis=(0, 2), dtype=float)
        everyone = ranks.collect(dict(own))
        sums = {key: np.sum([own[key] for own in everyone if key in own], axis=0) for key in set().union(*everyone)}
        self._scales = {key: total / kept for key, (total, kept, _) in sums.items() if kept}
        total, squares = np.sum(
            [(sums[key][0], sums[key][2] * scale**2) for key, scale in self._scales.items()], axis=0
        )
        self.noise_gain = float(np.sqrt(squares / total))
        """What these weights do to the image's thermal noise."""

    def correct(self, chunk: Visibilities) -> Visibilities:
        factors = self._factors(chunk) * self._scales.get((chunk.view, float(chunk.frequencies[0])), 1.0)
        return replace(chunk, weights=chunk.weights * factors.astype(np.float32)[:, None])

    def _factors(self, chunk: Visibilities) -> Array:
        if not len(window := np.flatnonzero(self._offsets.windows == chunk.frequencies[0])):
            return np.ones(len(chunk.time))
        session = np.maximum(np.searchsorted(self._offsets.starts, chunk.time, side="right") - 1, 0)
        return self._table[window[0], session, chunk.antenna1, chunk.antenna2]
