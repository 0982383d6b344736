"""Where an image has sharp peaks that are not sidelobes."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array, indices_of
from casapurify.core.ranks import Ranks
from casapurify.core.record import record
from casapurify.likelihood.likelihood import Likelihood
from casapurify.priors.detection import half_plane_shares, robust_deviation
from casapurify.sources import thresholds
from casapurify.sources.site import Patch

# Only this many of the residual's highest peaks are asked for their sidelobes.
_BRIGHTEST = 200


@record
class Sidelobes:
    """`heights[r]` is the highest that the sharpened PSF gets from r radii outwards."""

    heights: Array

    @classmethod
    def of(cls, likelihood: Likelihood, patch: Patch) -> "Sidelobes":
        grid = likelihood.grid.resized(*np.minimum(likelihood.grid.shape, 512).tolist())
        psf = np.abs(Sharpener(patch.on(grid), likelihood.nthreads).residual(likelihood.first_psf(grid)))
        radius = np.linalg.norm(grid.places @ patch.coverage.metric, axis=-1).astype(np.intp)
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
        squared = np.add(*(((a * y).astype(np.float32) + (b * x).astype(np.float32)) ** 2 for a, b in inverse))
        width = (thresholds.BACKGROUND * patch.core / thresholds.CORE) ** 2
        kept = coverage.roots**2 * -np.expm1(-width * np.sum(coverage.nodes**2, axis=0) / 2)
        self._filter = np.asarray(np.expm1(squared * np.float32(-width / 2)) / np.float32(-kept.sum()))
        self.noise_gain = float(np.sqrt(np.sum((kept / coverage.roots) ** 2)) / kept.sum())
        """What it does to thermal noise."""
        self._beam = np.exp(-squared / 2) * self._filter
        self._beam /= np.float32(np.sum(self._beam @ half_plane_shares(grid.shape)))

    def both(self, model: Array, residual: Array, team: Ranks) -> tuple[Array, Array]:
        """On two of the ranks, if there are so many."""
        last = team.size - 1
        first = self.model(model) if team.rank == last else np.empty(self._shape, np.float32)
        second = self.residual(residual) if team.is_root else np.empty(self._shape, np.float32)
        return team.from_rank(first.astype(np.float32, copy=False), last), team.from_rank(second, 0)

    def residual(self, image: Array) -> Array:
        return self._apply(fft.r2c(np.asarray(image, np.float32), nthreads=self._nthreads), self._filter)

    def model(self, image: Array) -> Array:
        """As `residual` of its dirty image, but with no sidelobes."""
        return self._apply(fft.r2c(image, nthreads=self._nthreads), self._beam) if image.any() else np.zeros_like(image)

    def _apply(self, spectrum: Array, gain: Array) -> Array:
        spectrum *= gain
        return fft.c2r(
            spectrum.astype(np.complex64, copy=False), lastsize=self._shape[1], forward=False, inorm=2,
            nthreads=self._nthreads, allow_overwriting_input=True,
        )  # fmt: skip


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
    y, x = indices_of(image > least)
    for down, along in np.argwhere(np.ones((3, 3))) - 1:
        kept = image[y, x] >= image[np.clip(y + down, 0, len(image) - 1), np.clip(x + along, 0, image.shape[1] - 1)]
        y, x = y[kept], x[kept]
    return np.column_stack([y, x])[np.argsort(-image[y, x], kind="stable")]
