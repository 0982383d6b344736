"""A few beams of the image around one place, as a small least-squares problem on the coverage's nodes."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window
from casapurify.core.tile import corner_of
from casapurify.points import thresholds
from casapurify.points.coverage import Coverage
from casapurify.points.cutout import Cutout
from casapurify.points.hessian import background_vectors

# In a coarse image a hole must still hold the four pixels around a point.
_LEAST_HOLE_PIXELS = 1.5
_MOSTLY_EMPTY = 0.35
# Detail that the coverage measures this much more weakly than the PSF's peak is not read from the residual.
_RIDGE = 1e-3


class Patch:
    """What all the sites on one grid share."""

    def __init__(self, coverage: Coverage, grid: Grid) -> None:
        self.coverage, self.grid = coverage, grid
        self.steps = np.array([[0, grid.dy], [-grid.dx, 0]]) @ coverage.metric
        """The q of a step in y and of one in x."""
        self.pixel_area = abs(float(np.linalg.det(self.steps)))
        self.beam_pixels = 2 * np.pi / self.pixel_area
        self.pixel = float(np.linalg.norm(self.steps, axis=1).max())
        self.hole = max(thresholds.HOLE, _LEAST_HOLE_PIXELS * self.pixel)
        self.core = max(thresholds.CORE, self.hole)
        self.ring = self.core + thresholds.RING - thresholds.CORE
        reach = (thresholds.PATCH + self.core - thresholds.CORE) * np.linalg.norm(np.linalg.inv(self.steps), axis=0)
        self.shape = np.minimum(2 * np.ceil(reach).astype(int) + 1, grid.shape)
        self.q = np.moveaxis(np.indices(tuple(self.shape)), 0, -1) @ self.steps
        turns = self.steps @ coverage.nodes
        self._along = [np.exp(1j * np.outer(range(size), own)) for size, own in zip(self.shape, turns, strict=True)]
        # The residual is band-limited, so a finely sampled one need not be read at every pixel.
        strides = np.clip(2.4 / np.abs(turns).max(axis=1).clip(1e-9), 1, np.maximum(self.shape // 8, 1)).astype(int)
        self.read = tuple(slice(None, None, stride) for stride in strides)
        self.read_q = self.q[self.read].reshape(-1, 2)
        down, along = (own[read] for own, read in zip(self._along, self.read, strict=True))
        self.probes = (down[:, None] * (along * coverage.roots)).reshape(len(self.read_q), -1).view(float)
        """(pixel that is read, 2·node): from a vector to its dirty image."""
        axes, sizes, _ = np.linalg.svd(background_vectors(coverage, np.zeros((1, 2))), full_matrices=False)
        self.whitening = (axes / np.maximum(sizes, 1e-9 * sizes[0])).T
        """It makes a site's backgrounds orthonormal, as their products are the same at any place."""
        ridge = _RIDGE / (self.pixel_area * strides.prod())
        if len(self.probes) < self.probes.shape[1]:
            self._lift = np.linalg.inv(self.probes @ self.probes.T + ridge * np.eye(len(self.probes))) @ self.probes
        else:
            gram = self.probes.T @ self.probes
            self._lift = self.probes @ np.linalg.inv(gram + ridge * np.eye(len(gram)))

    def on(self, grid: Grid) -> "Patch":
        """For another grid with the same cells. It is the same work, unless either grid cuts the patch short."""
        if grid != self.grid and (self.shape >= np.minimum(self.grid.shape, grid.shape)).any():
            return Patch(self.coverage, grid)
        other = copy(self)
        other.grid = grid
        return other

    def around(self, places: Array, groups: Iterable[Array | list[int]]) -> list[Window]:
        """For each group of the places, the least window that holds the patch at each of them."""
        corners = np.clip(np.transpose(self.grid.nearest(places)) - self.shape // 2, 0, self.grid.shape - self.shape)
        height, width = self.shape.tolist()
        return [
            (slice(min(y), max(y) + height), slice(min(x), max(x) + width))
            for y, x in (corners[members].T.tolist() for members in groups)
        ]

    def floors(self, image: Array, peaks: Array) -> Array:
        """In Jy/beam: the median of an image in Jy/pixel on the ring around each of some pixels (peak, 2)."""
        radius = np.linalg.norm(self.q - self.q[tuple(self.shape // 2)], axis=-1)
        ring = np.argwhere((radius > self.core) & (radius <= self.ring)) - self.shape // 2
        if not len(ring):
            return np.zeros(len(peaks))
        around = np.clip(peaks[:, None] + ring[:: len(ring) // 64 + 1], 0, np.subtract(image.shape, 1))
        return np.median(np.abs(image[around[..., 0], around[..., 1]]), axis=1) * self.beam_pixels

    def vectors_of_sky(self, images: Array) -> Array:
        """(plane, y, x) in Jy/pixel → (plane, 2·node)."""
        return (np.sum(images @ self._along[1] * self._along[0], axis=1) * self.coverage.roots).view(float)

    def vectors_of_dirty(self, images: Array) -> Array:
        """The least vectors that have these dirty images (plane, y, x)."""
        return images[:, *self.read].reshape(len(images), -1) @ self._lift


class Site:
    """`data` (Stokes, 2·node) is what is left for points to explain once the core's pixels are `cleared`.

    The background's errors are projected out of it. Blobs have their q about `origin`, the patch's corner.
    """

    def __init__(
        self, patch: Patch, places: Array, cutout: Cutout, sensitivity: Array, noise: float, wide: bool
    ) -> None:
        """`places` (place, 2) are the centre, and any points that stand beside it. If `wide`, all is cleared."""
        grid, place, self.patch, self.coverage = patch.grid, places[0], patch, patch.coverage
        self.cutout = cutout.part(*patch.around(places, [[0]]))
        self.origin = grid.places_of(corner_of(self.cutout.window))
        self.centre = (place - self.origin) @ self.coverage.metric
        self._offsets, own = patch.q - self.centre, self.cutout.pixels
        self.floor = self.roughness = 0.0
        """The first plane's background at the centre, and its departure from a smooth one, both in Jy/beam."""
        self.cleared = self._cleared(own, (places - place) @ self.coverage.metric, wide)
        self.noise = noise / np.sqrt(sensitivity[0])
        self.sigma = max(self.noise, self.roughness / 3)
        """The noise of a flux here, without and with the background's own structure."""
        self._sensitivity, self._taken = sensitivity, own - self.cleared
        self.takes_pixels = bool(self._taken.any())
        self._near = np.linalg.norm(patch.read_q - self.centre, axis=1) <= patch.core
        self.near_q = patch.read_q[self._near]
        self.backgrounds = background_vectors(self.coverage, self.centre[None])
        self.basis = patch.whitening @ self.backgrounds
        """Orthonormal rows that span them."""

    @cached_property
    def data(self) -> Array:
        return self._misfit + (self.patch.vectors_of_sky(self._taken) if self.takes_pixels else 0)

    @cached_property
    def near_probes(self) -> Array:
        return self.patch.probes[self._near]

    @cached_property
    def _misfit(self) -> Array:
        return self.patch.vectors_of_dirty(self.cutout.residual) / self._sensitivity[:, None]

    def worsening(self, blobs: Array, with_background: bool) -> float:
        """What χ² gains if these blobs replace what was cleared, and the background is mended or not."""
        misfits = np.array([self._misfit[0], self.data[0] - blobs[:, 0] @ self.coverage.units(blobs).view(float)])
        before, after = np.sum((self.without_background(misfits) if with_background else misfits) ** 2, axis=1)
        return float(after - before)

    def without_background(self, vectors: Array) -> Array:
        return vectors - vectors @ self.basis.T @ self.basis

    def amounts(self, blobs: Array) -> tuple[Array, Array]:
        """For every plane, the best fluxes of these blobs and amounts of the `backgrounds`."""
        design = np.concatenate([self.coverage.units(blobs).view(float), self.backgrounds])
        gram = design @ design.T
        # Blobs may coincide.
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-12) + 1e-30
        amounts = np.linalg.solve(gram, design @ self.data.T).T
        return amounts[:, : len(blobs)], amounts[:, len(blobs) :]

    def background_image(self, amounts: Array) -> Array:
        """(Stokes, y, x) in Jy/pixel."""
        width = thresholds.BACKGROUND**2
        blob = np.exp(-np.sum(self._offsets**2, axis=-1) / 2 / width) * self.patch.pixel_area / (2 * np.pi * width)
        return np.tensordot(amounts, [blob, *np.moveaxis(self._offsets, -1, 0) * blob / width], 1)

    def _cleared(self, pixels: Array, members: Array, wide: bool) -> Array:
        """The core is emptied if most of the ring is empty. Otherwise a hole at each point is filled smoothly."""
        patch, radius, cleared = self.patch, np.linalg.norm(self._offsets, axis=-1), pixels.copy()
        ring = (radius > patch.core) & (radius <= patch.ring)
        if wide or np.count_nonzero(pixels[0, ring]) <= _MOSTLY_EMPTY * ring.sum():
            cleared[:, radius <= (patch.ring + 1 if wide else patch.core)] = 0
            return cleared
        apart = np.linalg.norm(self._offsets - members[:, None, None], axis=-1).min(axis=0)
        east, north = np.moveaxis(self._offsets, -1, 0)
        design = np.stack([1 + 0 * east, east, north, east**2, east * north, north**2], axis=-1)
        fills = []
        # Pixels that have stood in for a bright point ring around it, and need the wider hole.
        for width in (patch.hole, patch.core):
            rim = (apart > width) & (apart <= width + patch.hole)
            terms = np.linalg.lstsq(design[rim], pixels[:, rim].T, rcond=1e-9)[0]
            misfit = np.linalg.norm(design[rim] @ terms[:, 0] - pixels[0, rim]) / np.sqrt(max(rim.sum() - 6, 1))
            fills.append((misfit * width / patch.hole, np.abs(pixels[0, rim]).sum() / max(rim.sum(), 1), width, terms))
        misfit, floor, width, terms = min(fills, key=lambda fill: fill[0])
        cleared[:, apart <= width] = (design[apart <= width] @ terms).T
        self.floor, self.roughness = float(floor) * patch.beam_pixels, float(misfit) * patch.beam_pixels
        return cleared
