"""Where an image has sharp peaks that are not sidelobes."""

from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.likelihood.likelihood import Likelihood
from casapurify.priors.detection import robust_deviation
from casapurify.sources import thresholds
from casapurify.sources.coverage import Coverage
from casapurify.sources.site import Patch

# Only this many of the residual's highest peaks are asked for their sidelobes.
_BRIGHTEST = 200


@dataclass(frozen=True, eq=False)
class Sidelobes:
    """`heights[r]` is the highest that the sharpened PSF gets from r radii outwards."""

    heights: Array

    @classmethod
    def of(cls, likelihood: Likelihood, coverage: Coverage) -> "Sidelobes":
        grid = likelihood.grid.resized(*np.minimum(likelihood.grid.shape, 512).tolist())
        patch = Patch(coverage, grid)
        psf = np.abs(Sharpener(patch, likelihood.nthreads).residual(likelihood.first_psf(grid)))
        radius = np.linalg.norm(grid.places @ coverage.metric, axis=-1).astype(np.intp)
        heights = np.zeros(radius.max() + 1)
        np.maximum.at(heights, radius.ravel(), psf.ravel() / psf.max())
        # The corners hold too few pixels to show the highest sidelobes of their radius.
        return cls(np.maximum.accumulate(heights[::-1])[::-1][: len(heights) // 2 + 1])

    def at(self, distances: Array) -> Array:
        return self.heights[np.minimum(distances.astype(np.intp), len(self.heights) - 1)]


class Sharpener:
    """Takes the local mean out of an image, and scales it so that a point of 1 Jy still peaks at 1."""

    def __init__(self, patch: Patch, nthreads: int) -> None:
        grid, coverage, self._nthreads = patch.grid, patch.coverage, nthreads
        self._shape, inverse = grid.shape, np.linalg.inv(patch.steps)
        y, x = 2 * np.pi * np.fft.fftfreq(grid.ny)[:, None], 2 * np.pi * np.fft.rfftfreq(grid.nx)
        squared = np.asarray(sum((row[0] * y + row[1] * x) ** 2 for row in inverse), np.float32)
        width = (thresholds.BACKGROUND * patch.core / thresholds.CORE) ** 2
        kept = coverage.roots**2 * -np.expm1(-width * np.sum(coverage.nodes**2, axis=0) / 2)
        self._filter = np.asarray(-np.expm1(-width * squared / 2) / kept.sum(), np.float32)
        self.noise_gain = float(np.sqrt(np.sum((kept / coverage.roots) ** 2)) / kept.sum())
        """What it does to thermal noise."""
        self._beam = np.exp(-squared / 2) * self._filter
        self._beam /= self._apply(np.ones_like(self._beam), self._beam)[0, 0]

    def residual(self, image: Array) -> Array:
        return self._apply(fft.r2c(image.astype(np.float32), nthreads=self._nthreads), self._filter)

    def model(self, image: Array) -> Array:
        """As `residual` of its dirty image, but with no sidelobes."""
        return self._apply(fft.r2c(image, nthreads=self._nthreads), self._beam) if image.any() else np.zeros_like(image)

    def _apply(self, spectrum: Array, gain: Array) -> Array:
        product = (spectrum * gain).astype(np.complex64, copy=False)
        return fft.c2r(product, lastsize=self._shape[1], forward=False, inorm=2, nthreads=self._nthreads)


class Peaks:
    """The sharpened first planes of a residual and of the pixel model, in Jy/beam."""

    def __init__(self, patch: Patch, sidelobes: Sidelobes, model: Array, residual: Array, thermal: float) -> None:
        self._patch, self._sidelobes, self.total = patch, sidelobes, model + residual
        self.noise = max(robust_deviation(residual), thermal)
        self.is_confused = self.noise > 2 * thermal
        """Whether the noise is mostly sidelobes, which reach further than a Gaussian's tail."""
        size = np.abs(residual)
        highest = local_maxima(size, 5 * self.noise)[:_BRIGHTEST]
        self._places, self._heights = patch.grid.places_of(highest), size[tuple(highest.T)]

    def highest_near(self, place: Array) -> float:
        y, x = self._patch.grid.nearest(place)
        down, along = self._patch.shape // 4 + 1
        return float(np.abs(self.total[max(y - down, 0) : y + down + 1, max(x - along, 0) : x + along + 1]).max())

    def sidelobes_at(self, place: Array) -> float:
        """The most that any one of the residual's peaks elsewhere can put at a place."""
        distances = self._patch.coverage.distances(place[None], self._places)[0]
        return float(
            np.max(self._sidelobes.at(distances) * self._heights, where=distances > self._patch.core, initial=0)
        )


def local_maxima(image: Array, least: float) -> Array:
    """(peak, 2): y and x, from the highest down."""
    y, x = np.nonzero(image > least)
    for down, along in np.argwhere(np.ones((3, 3))) - 1:
        kept = image[y, x] >= image[np.clip(y + down, 0, len(image) - 1), np.clip(x + along, 0, image.shape[1] - 1)]
        y, x = y[kept], x[kept]
    return np.column_stack([y, x])[np.argsort(-image[y, x], kind="stable")]
