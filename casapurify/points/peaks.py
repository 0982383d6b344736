"""Where an image has sharp peaks that are not sidelobes."""

from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.maxima import local_maxima
from casapurify.core.tile import Tile, corner_of, within
from casapurify.likelihood.likelihood import Likelihood
from casapurify.points import thresholds
from casapurify.points.site import Patch
from casapurify.priors.detection import half_plane_shares, robust_deviation

# Only this many of the residual's highest peaks are asked for their sidelobes.
_BRIGHTEST = 200
# In its deviations: where the sharpening filter ends.
_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Sidelobes:
    """`heights[r]` is the highest that the sharpened PSF gets from r radii outwards."""

    heights: Array

    @classmethod
    def of(cls, likelihood: Likelihood, patch: Patch) -> "Sidelobes":
        grid = likelihood.grid.resized(*np.minimum(likelihood.grid.shape, 512).tolist())
        psf = np.abs(
            Sharpener(patch.on(grid), Tile(grid.shape), likelihood.nthreads).residual(likelihood.first_psf(grid))
        )
        squared = np.add(*((grid.east * a + grid.north * b) ** 2 for a, b in patch.coverage.metric.T))
        radius = np.sqrt(squared).astype(np.intp)
        heights = np.zeros(radius.max() + 1, psf.dtype)
        np.maximum.at(heights, radius.ravel(), psf.ravel() / psf.max())
        # The corners hold too few pixels to show the highest sidelobes of their radius.
        return cls(np.maximum.accumulate(heights[::-1])[::-1][: len(heights) // 2 + 1])

    def at(self, distances: Array) -> Array:
        return self.heights[np.minimum(distances.astype(np.intp), len(self.heights) - 1)]


class Sharpener:
    """Takes the local mean out of a tile's image, and scales it so that a point of 1 Jy still peaks at 1.

    The result is on the `window`, and is right to half a patch beyond the tile.
    """

    def __init__(self, patch: Patch, tile: Tile, nthreads: int) -> None:
        self.tile, coverage, self._nthreads, inverse = tile, patch.coverage, nthreads, np.linalg.inv(patch.steps)
        width = (thresholds.BACKGROUND * patch.core / thresholds.CORE) ** 2
        reach = np.ceil(_REACH * np.sqrt(width + 1) * np.linalg.norm(inverse, axis=0)).astype(int)
        # The filter wraps around the field, however that is divided.
        self._margins = (reach + patch.shape // 2) * np.less(tile.shape, tile.field)
        ny, nx = (
            fft.good_size(size + 2 * margin, True) if margin else size
            for size, margin in zip(tile.shape, self._margins.tolist(), strict=True)
        )
        self.window, self._shape = tile.beyond(self._margins), (ny, nx)
        top, left = (tile.corner - self._margins).tolist()
        self._inner = within((slice(top, top + ny), slice(left, left + nx)), self.window)
        y, x = 2 * np.pi * np.fft.fftfreq(self._shape[0])[:, None], 2 * np.pi * np.fft.rfftfreq(self._shape[1])
        squared = np.add(*(((a * y).astype(np.float32) + (b * x).astype(np.float32)) ** 2 for a, b in inverse))
        kept = coverage.roots**2 * -np.expm1(-width * np.sum(coverage.nodes**2, axis=0) / 2)
        self._filter = np.asarray(np.expm1(squared * np.float32(-width / 2)) / np.float32(-kept.sum()))
        self.noise_gain = float(np.sqrt(np.sum((kept / coverage.roots) ** 2)) / kept.sum())
        """What it does to thermal noise."""
        self._beam = np.exp(-squared / 2) * self._filter
        self._beam /= np.float32(np.sum(self._beam @ half_plane_shares(self._shape)))

    def residual(self, image: Array) -> Array:
        return self._filtered(fft.r2c(self._padded(image), nthreads=self._nthreads), self._filter)

    def model(self, image: Array) -> tuple[Array, Array | float]:
        """On the `window`: as it is, and as the `residual` of its dirty image but with no sidelobes."""
        if not (padded := self._padded(image)).any():
            return padded[self._inner], 0.0
        return padded[self._inner], self._filtered(fft.r2c(padded, nthreads=self._nthreads), self._beam)

    def deviation(self, sharpened: Array) -> float:
        return robust_deviation(sharpened[within(self.window, self.tile.window)], self.tile)

    def _padded(self, image: Array) -> Array:
        if not self.tile.is_part:
            return np.asarray(image, np.float32)
        self.tile.wrap_around(image, self._margins, padded := np.zeros(self._shape, np.float32))
        return padded

    def _filtered(self, spectrum: Array, gain: Array) -> Array:
        spectrum *= gain
        return fft.c2r(
            spectrum, lastsize=self._shape[1], forward=False, inorm=2, nthreads=self._nthreads,
            allow_overwriting_input=True,
        )[self._inner]  # fmt: skip


class Peaks:
    """The sharpened first planes of a tile's pixel model and its residual, in Jy/beam."""

    def __init__(
        self, patch: Patch, sidelobes: Sidelobes, sharpener: Sharpener, model: Array, residual: Array, thermal: float
    ) -> None:
        self._patch, self._sidelobes, self._tile = patch, sidelobes, sharpener.tile
        self._corner, self._total = corner_of(sharpener.window), sharpener.residual(residual)
        self.noise = max(sharpener.deviation(self._total), thermal)
        self.is_confused = self.noise > 2 * thermal
        """Whether the noise is mostly sidelobes, which reach further than a Gaussian's tail."""
        own = self._maxima(5 * self.noise, True)[:_BRIGHTEST]
        table = self._tile.joined(np.column_stack([own + self._corner, np.abs(self._total[*own.T])]))
        table = table[np.argsort(-table[:, 2], kind="stable")[:_BRIGHTEST]]
        self._places, self._heights = patch.grid.places_of(table[:, :2]), table[:, 2]
        self._model, sharpened = sharpener.model(model)
        self._total += sharpened

    def on_tile(self, least: float, signed: bool) -> tuple[Array, Array, Array]:
        """From the highest down: the pixels (peak, 2), their heights, and the `Patch.floors` under them."""
        own = self._maxima(least, signed)
        return own + self._corner, self._total[*own.T], self._patch.floors(self._model, own)

    def highest_near(self, places: Array) -> Array:
        """In size, around each of some places that are nearest to this tile."""
        pixels = np.column_stack(self._patch.grid.nearest(places)) - self._corner
        y, x = (
            np.clip(own[:, None] + np.arange(-reach, reach + 1), 0, size - 1)
            for own, reach, size in zip(pixels.T, self._patch.shape // 4 + 1, self._total.shape, strict=True)
        )
        return np.abs(self._total[y[:, :, None], x[:, None]]).max(axis=(1, 2))

    def sidelobes_at(self, places: Array) -> Array:
        """The most that any one of the residual's peaks elsewhere can put at each place."""
        distances = self._patch.coverage.distances(places, self._places)
        heights = self._sidelobes.at(distances) * self._heights
        return np.max(heights, axis=1, where=distances > self._patch.core, initial=0)

    def _maxima(self, least: float, signed: bool) -> Array:
        found = local_maxima(np.abs(self._total) if signed else self._total, least)
        return found[self._tile.holds(*(found + self._corner).T)]
