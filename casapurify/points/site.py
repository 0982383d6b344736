"""A few beams of the image around one place, as a small least-squares problem on the coverage's nodes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.windows import corner_of
from casapurify.points import thresholds
from casapurify.points.blobs import point_blob
from casapurify.points.cutout import Cutout
from casapurify.points.patch import Patch
from casapurify.sky.points import Points

# A source stands on no other emission if at most this share of its ring's pixels hold any.
_MOSTLY_EMPTY = 0.35


class _Fill(NamedTuple):
    """A quadratic surface for the holes, fitted to their rims. `floor` and `roughness` are in Jy/pixel."""

    holes: Array
    values: Array
    floor: float
    roughness: float


class Site:
    """The pixels around a place are `cleared`, and `data` (plane, 2·node) is then what is left for blobs to explain.

    `places` (place, 2) are the centre, and any points that stand beside it. If `wide`, the ring is cleared as well as
    the core. `sensitivity` is by plane, and `noise` is the residual image's. Blobs have their q about `origin`, the
    patch's corner. A wide Gaussian, its two slopes and a plateau, the `backgrounds`, take up the emission around.
    In a wide band, `colours` are those of `Colours.at`.
    """

    def __init__(
        self,
        patch: Patch,
        places: Array,
        cutout: Cutout,
        *,
        sensitivity: Array,
        noise: float,
        wide: bool = False,
        colours: Array | None = None,
    ) -> None:
        self.patch = patch
        self.coverage = patch.coverage
        self.cutout = cutout.part(patch.window_around(places[:1]))
        self.origin = patch.grid.places_of(corner_of(self.cutout.window))
        self.centre = (places[0] - self.origin) @ self.coverage.metric
        self._offsets = patch.q - self.centre
        self._sensitivity = sensitivity
        self._colours = colours

        self.floor = 0.0
        """The first plane's background at the centre, in Jy/beam."""
        self.roughness = 0.0
        """The background's departure from a smooth one, in Jy/beam."""
        self.cleared = self.cutout.pixels.copy()
        self._clear((places - places[0]) @ self.coverage.metric, wide)
        self._taken = self.cutout.pixels - self.cleared
        self.takes_pixels = bool(self._taken.any())

        self.noise = noise / np.sqrt(sensitivity[0])
        """The noise of a flux here."""
        self.sigma = max(self.noise, self.roughness / 3)
        """The same, with the background's structure."""
        self._in_core = np.linalg.norm(patch.read_q - self.centre, axis=1) <= patch.core
        self.core_q = patch.read_q[self._in_core]
        self.backgrounds = self.coverage.site_backgrounds(self.centre)
        self.basis = patch.whitening @ self.backgrounds
        """Orthonormal rows that span the backgrounds."""

    @cached_property
    def data(self) -> Array:
        taken = self.patch.vectors_of_sky(self._taken) if self.takes_pixels else np.zeros_like(self._residual)
        data = self._residual + taken
        if self._colours is not None:
            first_stokes = slice(None, None, len(data) // len(self._colours))
            colours = np.repeat(self._colours, 2, axis=-1)
            coloured = self._residual[first_stokes] + np.einsum("jkn,kn->jn", colours, taken[first_stokes])
            data[first_stokes] = coloured - self._colouring(coloured, colours)
        return data

    def put_back(self, points: Points) -> Array:
        """Add to the data some points that the residual has taken out, and return their blobs."""
        blobs = self.coverage.blobs(points, self.origin)
        self.data += points.fluxes @ self.coverage.unit_vectors(blobs)
        return blobs

    def dirty_core(self, vector: Array) -> Array:
        """Return a vector's dirty image at `core_q`."""
        return self._core_probes @ vector

    def without_background(self, vectors: Array) -> Array:
        return vectors - vectors @ self.basis.T @ self.basis

    def worsening(self, blobs: Array, with_background: bool) -> float:
        """Return what χ² gains if these blobs replace what was cleared, and the background is mended or not."""
        misfits = np.array([self._residual[0], self.data[0] - self.coverage.vector(blobs)])
        if with_background:
            misfits = self.without_background(misfits)
        before, after = np.sum(misfits**2, axis=1)
        return float(after - before)

    def amounts(self, blobs: Array) -> tuple[Array, Array]:
        """Return the best fluxes (plane, blob) of these blobs, and amounts (plane, 3) of the backgrounds."""
        design = np.concatenate([self.coverage.unit_vectors(blobs), self.backgrounds])
        gram = design @ design.T
        # Blobs may coincide.
        np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-12) + 1e-30)
        amounts = np.linalg.solve(gram, design @ self.data.T).T
        return amounts[:, : len(blobs)], amounts[:, len(blobs) : -1]

    def background_image(self, amounts: Array) -> Array:
        """Return the image (plane, y, x) in Jy/pixel of these amounts of the backgrounds."""
        variance = thresholds.BACKGROUND**2
        gaussian = np.exp(-np.sum(self._offsets**2, axis=-1) / 2 / variance)
        gaussian = gaussian * self.patch.pixel_area / (2 * np.pi * variance)
        slopes = np.moveaxis(self._offsets, -1, 0) * gaussian / variance
        return np.tensordot(amounts, [gaussian, *slopes], 1)

    @cached_property
    def _core_probes(self) -> Array:
        return self.patch.probes[self._in_core]

    @cached_property
    def _residual(self) -> Array:
        return self.patch.vectors_of_dirty(self.cutout.residual) / self._sensitivity[:, None]

    def _colouring(self, vectors: Array, colours: Array) -> Array:
        """What the point in the terms' vectors has because of its spectrum, and a flat one would not have."""
        terms = len(colours)
        point_and_slopes = self.coverage.jacobian(point_blob(1.0, self.centre))[0, :3]
        # (term, shape) of the point → (term, 2·node) of the residual.
        coloured = np.einsum("jkn,sn->ksjn", colours, point_and_slopes)
        design = self.without_background(coloured).reshape(3 * terms, -1)
        amounts = np.linalg.lstsq(design @ design.T, design @ vectors.ravel(), rcond=1e-9)[0].reshape(terms, 3)
        return np.tensordot(amounts, coloured, 2) - amounts @ point_and_slopes

    def _clear(self, members: Array, wide: bool) -> None:
        """Empty the core if most of the ring is empty. Otherwise fill a hole at each of the `members` smoothly."""
        patch = self.patch
        radius = np.linalg.norm(self._offsets, axis=-1)
        ring = (radius > patch.core) & (radius <= patch.ring)
        if wide:
            self.cleared[:, radius <= patch.ring + 1] = 0
        elif np.count_nonzero(self.cleared[0, ring]) <= _MOSTLY_EMPTY * ring.sum():
            self.cleared[:, radius <= patch.core] = 0
        else:
            distance = np.linalg.norm(self._offsets - members[:, None, None], axis=-1).min(axis=0)
            x, y = np.moveaxis(self._offsets, -1, 0)
            design = np.stack([np.ones_like(x), x, y, x**2, x * y, y**2], axis=-1)
            # Pixels that have stood in for a bright point ring around it, and need the wider hole.
            fills = [self._fill(design, distance, width) for width in (patch.hole, patch.core)]
            best = min(fills, key=lambda fill: fill.roughness)
            self.cleared[:, best.holes] = best.values
            self.floor = best.floor * patch.beam_pixels
            self.roughness = best.roughness * patch.beam_pixels

    def _fill(self, design: Array, distance: Array, width: float) -> _Fill:
        pixels = self.cutout.pixels
        holes = distance <= width
        rim = ~holes & (distance <= width + self.patch.hole)
        terms = np.linalg.lstsq(design[rim], pixels[:, rim].T, rcond=1e-9)[0]
        freedom = max(rim.sum() - design.shape[-1], 1)
        scatter = np.linalg.norm(design[rim] @ terms[:, 0] - pixels[0, rim]) / np.sqrt(freedom)
        return _Fill(
            holes=holes,
            values=(design[holes] @ terms).T,
            floor=float(np.abs(pixels[0, rim]).sum() / max(rim.sum(), 1)),
            roughness=float(scatter * width / self.patch.hole),
        )
