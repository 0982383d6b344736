"""The moments of a spectral line."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.doppler import velocity_at

# In σ: a channel's pixel counts towards the velocity and the dispersion from here.
_LINE_SIGMAS = 5.0


@dataclass(frozen=True, eq=False)
class LineAxis:
    """The channels' velocities if the line's rest frequency is known, and otherwise their frequencies."""

    name: str
    unit: str
    frame: str
    values: Array

    @classmethod
    def of(cls, frequencies: Array, rest_frequency: float | None, veltype: str, frame: str) -> "LineAxis":
        if rest_frequency:
            return cls("Velocity", "km/s", frame, velocity_at(frequencies, rest_frequency, veltype) / 1e3)
        return cls("Frequency", "MHz", frame, frequencies / 1e6)

    @property
    def label(self) -> str:
        return f"{self.name} ({', '.join(filter(None, (self.unit, self.frame)))})"

    @property
    def widths(self) -> Array:
        return np.abs(np.gradient(self.values))


def moment_maps(planes: Iterable[Array], noise: Array, axis: LineAxis) -> dict[str, Array]:
    """mom0 = Σ I·Δv, mom1 = Σ|I|·v / Σ|I|, and mom2, the rms of v about that. Each is (y, x).

    `planes` (y, x) and `noise` are by channel. mom0 has every channel. The others have those in which a pixel is
    detected, in emission or in absorption, and mom2 needs two.
    """
    offsets = axis.values - axis.values.mean()
    sums: Array = np.zeros(0)
    for plane, offset, width, sigma in zip(planes, offsets, axis.widths, noise, strict=True):
        if not sums.size:
            sums = np.zeros((6, *plane.shape))
        values = np.nan_to_num(plane)
        detected = np.where(np.abs(values) > _LINE_SIGMAS * sigma, np.abs(values), 0) * width
        sums += [np.isfinite(plane), values * width, detected > 0, detected, detected * offset, detected * offset**2]
    known, total, count, weight, first, second = sums
    weight = np.where(count > 0, weight, np.nan)
    variance = np.where(count > 1, np.maximum(second / weight - (first / weight) ** 2, 0), np.nan)
    maps = {
        "mom0": np.where(known > 0, total, np.nan),
        "mom1": first / weight + axis.values.mean(),
        "mom2": np.sqrt(variance),
    }
    return {kind: values.astype(np.float32) for kind, values in maps.items()}
