"""The pixel grid of an image."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array

LIGHT_SPEED = 299792458.0


@dataclass(frozen=True)
class Grid:
    """An image of `ny` by `nx` pixels, each `dy` by `dx` radians, in the SIN projection.

    Arrays are in FITS order, (..., y, x): y grows northward and x westward. The phase centre is
    on pixel (ny // 2, nx // 2).
    """

    ny: int
    nx: int
    dy: float
    dx: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def size(self) -> int:
        return self.ny * self.nx

    @property
    def east(self) -> Array:
        """The direction cosine l of each column, shape (1, nx)."""
        return -(np.arange(self.nx) - self.nx // 2)[None, :] * self.dx

    @property
    def north(self) -> Array:
        """The direction cosine m of each row, shape (ny, 1)."""
        return (np.arange(self.ny) - self.ny // 2)[:, None] * self.dy

    @property
    def corner(self) -> float:
        """The sine of the angle from the centre to the farthest pixel."""
        return float(np.hypot(self.ny // 2 * self.dy, self.nx // 2 * self.dx))

    def w_phase(self, w: float) -> float:
        """The largest phase, in radians, that `w` wavelengths add anywhere in the image."""
        squared = min(self.corner**2, 1.0)
        return float(2 * np.pi * w * squared / (1 + np.sqrt(1 - squared)))

    def resized(self, ny: int, nx: int) -> "Grid":
        return Grid(ny, nx, self.dy, self.dx)

    def window_in(self, larger: "Grid") -> tuple[slice, slice]:
        """Where this grid lies in a larger one with the same centre and pixels."""
        y, x = larger.ny // 2 - self.ny // 2, larger.nx // 2 - self.nx // 2
        return slice(y, y + self.ny), slice(x, x + self.nx)

    def padded_to(self, larger: "Grid", image: Array) -> Array:
        """An image (plane, y, x) of this grid, surrounded by zeros on a larger one."""
        padded = np.zeros((len(image), *larger.shape), np.float32)
        padded[:, *self.window_in(larger)] = image
        return padded
