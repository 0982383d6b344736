"""From values to colours."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array

# Even steps along matplotlib's maps of these names: by van der Walt, Smith and Firing, by Brewer, and by Moreland.
_MAPS = {
    "inferno": "000004 160b39 420a68 6a176e 932667 bc3754 dd513a f37819 fca50a f6d746 fcffa4",
    "viridis": "440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725",
    "plasma": "0d0887 41049d 6a00a8 8f0da4 b12a90 cc4778 e16462 f2844b fca636 fcce25 f0f921",
    "RdBu_r": "053061 2065ab 4393c3 90c4dd d1e5f0 f7f6f6 fddbc7 f3a481 d6604d b1182b 67001f",
    "coolwarm": "3b4cc0 5977e3 7b9ff9 9ebeff c0d4f5 dddcdc f2cbb7 f7ac8e ee8468 d65244 b40426",
    "gray_r": "ffffff 000000",
}
_LEVELS, _BLANK = 255, (255, 255, 255)


@dataclass(frozen=True, eq=False)
class Scale:
    """Linear from `low` to `high` or, with a `knee`, linear below that and logarithmic far above it."""

    colours: str
    low: float
    high: float
    knee: float = 0.0

    @property
    def palette(self) -> Array:
        """(level, 3); the last level is for NaN."""
        steps = np.frombuffer(bytes.fromhex(_MAPS[self.colours]), np.uint8).reshape(-1, 3)
        parts = [np.interp(np.linspace(0, len(steps) - 1, _LEVELS), range(len(steps)), own) for own in steps.T]
        return np.vstack([np.rint(parts).T, _BLANK]).astype(np.uint8)

    def shares(self, values: Array) -> Array:
        """0 at `low` and 1 at `high`."""
        if self.knee:
            return np.arcsinh((values - self.low) / self.knee) / float(np.arcsinh((self.high - self.low) / self.knee))
        return (values - self.low) / ((self.high - self.low) or 1.0)

    def ticks(self) -> Array:
        if not self.knee:
            return round_values(self.low, self.high, 6)
        even = self.knee * np.sinh(np.linspace(0, 0.97, 6) * np.arcsinh((self.high - self.low) / self.knee))
        values = np.unique([float(f"{value:.1g}") for value in self.low + even])
        return values[values <= self.high]


def levels(shares: Array) -> Array:
    """Rows of a palette."""
    return np.where(np.isnan(shares), _LEVELS, np.clip(shares * _LEVELS, 0, _LEVELS - 1)).astype(np.uint8)


def round_values(first: float, last: float, most: int) -> Array:
    """Between the two, in at most so many steps of 1, 2, 2.5 or 5 times a power of ten."""
    low, high = sorted((first, last))
    if not high > low:
        return np.array([low])
    steps = 10 ** np.floor(np.log10((high - low) / most)) * np.array([1, 2, 2.5, 5, 10])
    step = steps[np.argmax(steps * most >= (high - low) * (1 - 1e-9))]
    return np.arange(int(np.ceil(low / step - 1e-9)), int(np.floor(high / step + 1e-9)) + 1) * step
