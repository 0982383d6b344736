"""The box of pixels, a few beams wide, in which one place is examined."""

from copy import copy

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.points import thresholds
from casapurify.points.coverage import Coverage

# In a coarse image a hole must still hold the four pixels around a point.
_LEAST_HOLE_PIXELS = 1.5
# Detail that the coverage measures this much more weakly than the PSF's peak is not read from the residual.
_RIDGE = 1e-3
# In radians: the residual is band-limited, so it is read at pixels between which no node's phase turns by more.
_READING_PHASE = 2.4
# About this many pixels of the ring are enough for their median.
_RING_SAMPLES = 64


class Patch:
    """What all the sites on one grid share: the box's geometry, and the maps between its images and vectors.

    Lengths are in radii. The `hole`, the `core` and the `ring` are those of `thresholds`, widened for coarse pixels.
    """

    def __init__(self, coverage: Coverage, grid: Grid) -> None:
        self.coverage = coverage
        self.grid = grid
        self.steps = np.array([[0, grid.dy], [-grid.dx, 0]]) @ coverage.metric
        """The q of a step in y and of one in x."""
        self.pixel_area = abs(float(np.linalg.det(self.steps)))
        self.pixel_length = float(np.linalg.norm(self.steps, axis=1).max())
        self.beam_pixels = 2 * np.pi / self.pixel_area
        self.hole = max(thresholds.HOLE, _LEAST_HOLE_PIXELS * self.pixel_length)
        self.core = max(thresholds.CORE, self.hole)
        self.ring = self.core + thresholds.RING - thresholds.CORE
        reach = (thresholds.PATCH + self.core - thresholds.CORE) * np.linalg.norm(np.linalg.inv(self.steps), axis=0)
        self.shape = np.minimum(2 * np.ceil(reach).astype(int) + 1, grid.shape)
        self.q = np.moveaxis(np.indices(tuple(self.shape)), 0, -1) @ self.steps
        """(y, x, 2), from the box's corner."""

        phases = self.steps @ coverage.nodes
        self._fringes_y = np.exp(1j * np.outer(range(self.shape[0]), phases[0]))
        self._fringes_x = np.exp(1j * np.outer(range(self.shape[1]), phases[1]))
        strides = _READING_PHASE / np.abs(phases).max(axis=1).clip(1e-9)
        strides = np.clip(strides, 1, np.maximum(self.shape // 8, 1)).astype(int)
        self._read = slice(None, None, strides[0]), slice(None, None, strides[1])
        self.read_q = self.q[self._read].reshape(-1, 2)
        """The q of the pixels at which the residual is read."""
        fringes = self._fringes_y[self._read[0], None] * (self._fringes_x[self._read[1]] * coverage.roots)
        self.probes = fringes.reshape(len(self.read_q), -1).view(float)
        """(pixel that is read, 2·node): from a vector to its dirty image."""
        self._from_dirty = _ridge_inverse(self.probes, _RIDGE / (self.pixel_area * strides.prod()))

        axes, lengths, _ = np.linalg.svd(coverage.site_backgrounds(np.zeros(2)), full_matrices=False)
        self.whitening = (axes / np.maximum(lengths, 1e-9 * lengths[0])).T
        """It makes any site's background vectors orthonormal, as their products are the same at every place."""

    def on(self, grid: Grid) -> "Patch":
        """Return the patch of another grid with the same cells. It is the same, unless either grid cuts it short."""
        if grid != self.grid and (self.shape >= np.minimum(self.grid.shape, grid.shape)).any():
            return Patch(self.coverage, grid)
        other = copy(self)
        other.grid = grid
        return other

    def window_around(self, places: Array) -> Window:
        """Return the least window that holds the patch at each of the places."""
        centres = np.transpose(self.grid.nearest(places))
        corners = np.clip(centres - self.shape // 2, 0, self.grid.shape - self.shape)
        top, left = corners.min(axis=0).tolist()
        bottom, right = (corners.max(axis=0) + self.shape).tolist()
        return slice(top, bottom), slice(left, right)

    def floors(self, image: Array, pixels: Array) -> Array:
        """Return in Jy/beam the median of an image in Jy/pixel on the ring around each of some pixels (pixel, 2)."""
        radius = np.linalg.norm(self.q - self.q[tuple(self.shape // 2)], axis=-1)
        ring = np.argwhere((radius > self.core) & (radius <= self.ring)) - self.shape // 2
        if not len(ring):
            return np.zeros(len(pixels))
        offsets = ring[:: len(ring) // _RING_SAMPLES + 1]
        around = np.clip(pixels[:, None] + offsets, 0, np.subtract(image.shape, 1))
        return np.median(np.abs(image[around[..., 0], around[..., 1]]), axis=1) * self.beam_pixels

    def vectors_of_sky(self, images: Array) -> Array:
        """Return the vectors (plane, 2·node) of images (plane, y, x) in Jy/pixel."""
        return (np.sum(images @ self._fringes_x * self._fringes_y, axis=1) * self.coverage.roots).view(float)

    def vectors_of_dirty(self, images: Array) -> Array:
        """Return the least vectors (plane, 2·node) that have these dirty images (plane, y, x)."""
        return images[:, *self._read].reshape(len(images), -1) @ self._from_dirty


def _ridge_inverse(matrix: Array, ridge: float) -> Array:
    """Return (AAᵀ + ridge)⁻¹A, which equals A(AᵀA + ridge)⁻¹, by whichever inverse is the smaller."""
    rows, columns = matrix.shape
    if rows < columns:
        return np.linalg.inv(matrix @ matrix.T + ridge * np.eye(rows)) @ matrix
    return matrix @ np.linalg.inv(matrix.T @ matrix + ridge * np.eye(columns))
