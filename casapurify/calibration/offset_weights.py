"""Weights for baselines that are out by one factor throughout a session. Such an error does not average down."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from casapurify.calibration.gain_trials import Offsets
from casapurify.calibration.outliers import LIMIT
from casapurify.core.arrays import Array
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import window_key

# Well calibrated baselines are out by this share of the model.
_USUAL_ERROR = 0.01
# A station's gain is gross if it is further than this from one.
_GROSS_ERROR = 0.3
# Student's t has this many degrees of freedom.
_FREEDOM = 16
# Station gains must explain this much of the offsets, or the model may be what is wrong.
_LEAST_SHARE = 0.5


def gross_stations(offsets: Offsets) -> dict[int, complex]:
    """Each station that is far out in some session, with its worst gain over the median station's, worst first."""
    if offsets.share < _LEAST_SHARE:
        return {}
    stations = offsets.gains.shape[-1]
    precisions = np.sum(1 / offsets.variances, axis=-1)
    worst: dict[int, complex] = {}
    for gains, precision in zip(offsets.gains.reshape(-1, stations), precisions.reshape(-1, stations), strict=True):
        present = precision > 0
        if not present.any():
            continue
        relative = gains / (np.median(gains[present].real) + 1j * np.median(gains[present].imag))
        limits = np.maximum(_GROSS_ERROR, LIMIT / np.sqrt(precision + 1e-30))
        for station in np.flatnonzero(np.abs(relative - 1) > limits).tolist():
            worst[station] = max(relative[station], worst.get(station, 1), key=lambda gain: abs(gain - 1))
    return dict(sorted(worst.items(), key=lambda item: -abs(item[1] - 1)))


class OffsetWeights:
    """A baseline keeps 1/(1 + z²/ν) of its weight, where z is its offset over its noise and the usual error.

    Each view and window keeps its total weight, and so its part in the primary beam and in the band.
    """

    def __init__(self, offsets: Offsets, chunks: Stream[Visibilities]) -> None:
        self._offsets = offsets
        squared_scores = np.abs(offsets.errors) ** 2 / (offsets.variances + _USUAL_ERROR**2)
        self._baseline_factors = 1 / (1 + squared_scores / _FREEDOM)

        moments = defaultdict[tuple[int, float], Array](lambda: np.zeros(3))
        for group, chunk_moments in chunks.collect(lambda chunk: (_group(chunk), self._moments(chunk))):
            moments[group] += chunk_moments
        self._scales = {group: total / kept for group, (total, kept, _) in moments.items() if kept}
        total = sum(moments[group][0] for group in self._scales)
        squares = sum(moments[group][2] * scale**2 for group, scale in self._scales.items())
        self.noise_gain = float(np.sqrt(squares / total))
        """What these weights do to the image's thermal noise."""

    def __call__(self, chunk: Visibilities) -> Visibilities:
        factors = self._factors(chunk) * self._scales.get(_group(chunk), 1.0)
        return replace(chunk, weights=chunk.weights * factors.astype(np.float32)[:, None])

    def _moments(self, chunk: Visibilities) -> Array:
        """Σ w, Σ w·f and Σ w·f², for the weights w and their factors f."""
        return self._factors(chunk) ** np.arange(3)[:, None] @ chunk.weights.sum(axis=(0, 2), dtype=float)

    def _factors(self, chunk: Visibilities) -> Array:
        """(row,)."""
        window = np.flatnonzero(self._offsets.windows == window_key(chunk))
        if not len(window):
            return np.ones(len(chunk.time))
        session = np.maximum(np.searchsorted(self._offsets.starts, chunk.time, side="right") - 1, 0)
        return self._baseline_factors[window[0], session, chunk.antenna1, chunk.antenna2]


def _group(chunk: Visibilities) -> tuple[int, float]:
    return chunk.view, window_key(chunk)
