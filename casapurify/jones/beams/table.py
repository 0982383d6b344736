"""Values on a regular grid of directions and at some frequencies, interpolated by cubics."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel, read_only

_NEAREST_PLANES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class BeamTable:
    """`values` are (y, x, plane, entry), real, and zero beyond the grid. A pixel lies at `corner` + `steps`·(x, y)."""

    values: Array
    corner: Array  # direction cosines
    steps: Array
    frequencies: Array  # of the planes, rising, in Hz

    @property
    def reach(self) -> float:
        """From the origin to the farthest edge."""
        far = self.corner + self.steps * (np.array(self.values.shape[1::-1]) - 1)
        return float(np.abs([self.corner, far]).max())

    def planes_at(self, places: Array) -> Array:
        """(place, 2) → (place, plane, entry)."""
        ny, nx, *rest = self.values.shape
        found = np.zeros((len(places), int(np.prod(rest))), np.float32)
        pixels = read_only((places - self.corner) / self.steps, float)
        _bicubic(read_only(self.values.reshape(ny, nx, -1), np.float32), pixels, found)
        return found.reshape(len(places), *rest)

    def at(self, places: Array, frequencies: Array) -> Array:
        """(place, 2) → (place, frequency, entry)."""
        return self.shares(frequencies) @ self.planes_at(places)

    def for_frequencies(self, frequencies: Array) -> "BeamTable":
        return replace(self, values=self.shares(frequencies) @ self.values, frequencies=frequencies)

    def shares(self, frequencies: Array) -> Array:
        """(frequency, plane): Lagrange's weights on the nearest planes. Beyond the last plane, it holds."""
        known = self.frequencies
        count = min(_NEAREST_PLANES, len(known))
        wanted = np.clip(frequencies, known[0], known[-1])
        planes = np.clip(np.searchsorted(known, wanted) - count // 2, 0, len(known) - count)[:, None] + np.arange(count)
        nodes, is_other = known[planes], ~np.eye(count, dtype=bool)
        gaps = np.where(is_other, nodes[:, :, None] - nodes[:, None], 1)
        factors = np.where(is_other, (wanted[:, None] - nodes)[:, None] / gaps, 1)
        shares = np.zeros((len(wanted), len(known)), np.float32)
        np.put_along_axis(shares, planes, factors.prod(axis=2), axis=1)
        return shares


@kernel
def _bicubic(table: Array, pixels: Array, out: Array) -> None:
    """Add the table (y, x, entry) at each of the `pixels` (x, y) to a row of `out`, by Lagrange's cubics."""
    ny, nx, entries = table.shape
    weights = np.empty((2, 4))
    firsts = np.empty(2, np.int64)
    for index in range(len(pixels)):
        if not (-0.5 <= pixels[index, 0] <= nx - 0.5 and -0.5 <= pixels[index, 1] <= ny - 0.5):
            continue
        for axis in range(2):
            firsts[axis] = min(max(int(pixels[index, axis]) - 1, 0), (ny if axis else nx) - 4)
            t = pixels[index, axis] - firsts[axis]
            weights[axis, 0] = -(t - 1) * (t - 2) * (t - 3) / 6
            weights[axis, 1] = t * (t - 2) * (t - 3) / 2
            weights[axis, 2] = -t * (t - 1) * (t - 3) / 2
            weights[axis, 3] = t * (t - 1) * (t - 2) / 6
        row = out[index]
        for y in range(4):
            for x in range(4):
                weight, cell = np.float32(weights[1, y] * weights[0, x]), table[firsts[1] + y, firsts[0] + x]
                for entry in range(entries):
                    row[entry] += weight * cell[entry]
