"""The samples of a transform, and how far they reach."""

from dataclasses import dataclass

import numpy as np

from casapurify.backends.gridder import require_finite
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.kernels import kernel, read_only


@dataclass(frozen=True, eq=False)
class Baselines:
    """The samples in every row and channel. They are numbered row by row."""

    uvw: Array
    """(row, 3) in metres."""
    per_metre: Array
    """The wavelengths in a metre, for each channel."""
    longest: Array
    """The largest |u|, |v| and |w| in wavelengths."""

    @classmethod
    def of(cls, uvw: Array, frequencies: Array) -> "Baselines":
        uvw = read_only(uvw, float)
        per_metre = np.asarray(frequencies, float) / LIGHT_SPEED
        longest = np.array(_longest(uvw)) * np.abs(per_metre).max(initial=0)
        require_finite(longest)
        return cls(uvw, per_metre, longest)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.uvw), len(self.per_metre)

    @property
    def longest_w(self) -> float:
        return float(self.longest[2])

    def __len__(self) -> int:
        return len(self.uvw) * len(self.per_metre)


@kernel
def _longest(uvw: Array) -> tuple[float, float, float]:
    """Return the largest |u|, |v| and |w|, or NaN if any value is not finite."""
    u = v = w = total = 0.0
    for row in range(len(uvw)):
        u = max(u, abs(uvw[row, 0]))
        v = max(v, abs(uvw[row, 1]))
        w = max(w, abs(uvw[row, 2]))
        total += uvw[row, 0] + uvw[row, 1] + uvw[row, 2]
    if np.isfinite(total):
        return u, v, w
    return np.nan, np.nan, np.nan
