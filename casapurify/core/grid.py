"""The pixel grid of an image."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array

EARTH_ROTATION = 7.292115e-5  # rad/s
LIGHT_SPEED = 299792458.0

Window = tuple[slice, slice]
"""A rectangle of an image: its rows, and its columns."""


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
    def places(self) -> Array:
        """(y, x, 2): l and m of each pixel."""
        return np.stack(np.broadcast_arrays(self.east, self.north), axis=-1)

    @property
    def half_width(self) -> float:
        """Half of its longer side, in radians."""
        return max(self.nx * self.dx, self.ny * self.dy) / 2

    @property
    def corner(self) -> float:
        """The sine of the angle from the centre to the farthest pixel."""
        return float(np.hypot(self.ny // 2 * self.dy, self.nx // 2 * self.dx))

    def w_phase(self, w: float) -> float:
        """The largest phase, in radians, that `w` wavelengths add anywhere in the image."""
        squared = min(self.corner**2, 1.0)
        return float(2 * np.pi * w * squared / (1 + np.sqrt(1 - squared)))

    def pixels_of(self, places: Array) -> Array:
        """(…, 2) of l and m → (…, 2) of y and x, which may lie between pixels."""
        return places[..., ::-1] / [self.dy, -self.dx] + [self.ny // 2, self.nx // 2]

    def places_of(self, pixels: Array) -> Array:
        return ((pixels - np.array([self.ny // 2, self.nx // 2])) * [self.dy, -self.dx])[..., ::-1]

    def contains(self, places: Array) -> Array:
        """Whether each place is on a pixel."""
        from_middle = self.pixels_of(places) - np.subtract(self.shape, 1) / 2
        return np.all(np.abs(from_middle) < np.divide(self.shape, 2), axis=-1)

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """The y and the x of the nearest pixels."""
        y, x = np.clip(np.rint(self.pixels_of(places)), 0, np.subtract(self.shape, 1)).astype(np.intp).T
        return y, x

    def neighbours(self, places: Array) -> tuple[Array, Array, Array]:
        """The y, the x and the bilinear weight of the four pixels around each place, each (4, place)."""
        last = np.subtract(self.shape, 1)
        exact = np.clip(self.pixels_of(places), 0, last)
        corners = np.minimum(exact.astype(np.intp), last - 1) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        return corners[..., 0], corners[..., 1], np.prod(1 - np.abs(exact - corners), axis=-1)

    def sampled(self, images: Array, places: Array) -> Array:
        """(…, y, x), or broadcastable to it → (…, place), bilinearly. Beyond the edge, its values go on."""
        y, x, weights = self.neighbours(places)
        return np.sum(np.broadcast_to(images, (*images.shape[:-2], *self.shape))[..., y, x] * weights, axis=-2)

    def resized(self, ny: int, nx: int) -> "Grid":
        return Grid(ny, nx, self.dy, self.dx)

    def placed(self, window: Window) -> tuple["Grid", tuple[float, float]]:
        """A window's grid, and the l and m of its central pixel."""
        grid = self.resized(*(span.stop - span.start for span in window))
        east, north = self.places_of(np.array([span.start for span in window]) + np.array(grid.shape) // 2)
        return grid, (float(east), float(north))

    def window_in(self, larger: "Grid") -> tuple[slice, slice]:
        """Where this grid lies in a larger one with the same centre and pixels."""
        y, x = larger.ny // 2 - self.ny // 2, larger.nx // 2 - self.nx // 2
        return slice(y, y + self.ny), slice(x, x + self.nx)

    def padded_to(self, larger: "Grid", image: Array) -> Array:
        """An image (plane, y, x) of this grid, surrounded by zeros on a larger one."""
        padded = np.zeros((len(image), *larger.shape), np.float32)
        padded[:, *self.window_in(larger)] = image
        return padded
