"""Station gains that wander."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities


@dataclass(frozen=True, kw_only=True)
class GainErrors:
    """g = exp(a + iθ) for both hands of each station. Each of a and θ is an Ornstein–Uhlenbeck process.

    They have an rms of `amplitude` and of `phase` in radians, and lose their memory over so many `seconds`.
    """

    amplitude: float
    phase: float
    seconds: float

    def __bool__(self) -> bool:
        return bool(self.amplitude or self.phase)

    def factors(self, chunks: Sequence[Visibilities], seed: int) -> list[Array]:
        """(row, 1) for each chunk."""
        times = np.unique(np.concatenate([chunk.time for chunk in chunks]))
        stations = 1 + max(int(np.max([chunk.antenna1, chunk.antenna2])) for chunk in chunks)
        walk = np.random.default_rng([seed, 2]).standard_normal((len(times), stations, 2))
        for step, kept in enumerate(np.exp(-np.diff(times) / self.seconds), start=1):
            walk[step] = kept * walk[step - 1] + np.sqrt(1 - kept**2) * walk[step]
        gains = np.exp(walk @ [self.amplitude, 1j * self.phase])
        slots = [np.searchsorted(times, chunk.time) for chunk in chunks]
        return [
            (gains[slot, chunk.antenna1] * gains[slot, chunk.antenna2].conj())[:, None]
            for slot, chunk in zip(slots, chunks, strict=True)
        ]
