"""Where an image has sharp peaks that are not sidelobes."""

from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.maxima import local_maxima
from casapurify.core.noise import robust_deviation
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points import thresholds
from casapurify.points.patch import Patch
from casapurify.priors.detection import half_plane_shares

# Only this many of the residual's highest peaks are asked for their sidelobes.
_BRIGHTEST = 200
# In σ: a peak below this has no sidelobes that matter.
_BRIGHT = 5.0
# The sidelobes are measured on at most this many pixels along each side.
_PSF_SIDE = 512


class Sharpener:
    """Takes the local mean out of an image (y, x), and scales it so that a point of 1 Jy still peaks at 1.

    The filter is proportional to 1 − exp(−s²k²/2), where s is the background's width. It wraps around the field.
    """

    def __init__(self, patch: Patch, nthreads: int) -> None:
        self.patch = patch
        self._nthreads = nthreads
        coverage = patch.coverage
        variance = (thresholds.BACKGROUND * patch.core / thresholds.CORE) ** 2
        passed = coverage.roots**2 * -np.expm1(-variance * np.sum(coverage.nodes**2, axis=0) / 2)
        self.noise_gain = float(np.sqrt(np.sum((passed / coverage.roots) ** 2)) / passed.sum())
        """The factor by which it raises thermal noise."""
        k_squared = _squared_wavenumbers(patch)
        self._filter = np.asarray(np.expm1(k_squared * np.float32(-variance / 2)) / np.float32(-passed.sum()))
        self._beam_filter = np.exp(-k_squared / 2) * self._filter
        self._beam_filter /= np.float32(np.sum(self._beam_filter @ half_plane_shares(patch.grid.shape)))

    def of_residual(self, image: Array) -> Array:
        """Sharpen a dirty image."""
        return self._filtered(image, self._filter)

    def of_model(self, image: Array) -> Array:
        """Sharpen the dirty image that a model in Jy/pixel would have, were there no sidelobes."""
        return self._filtered(image, self._beam_filter)

    def _filtered(self, image: Array, gain: Array) -> Array:
        spectrum = fft.r2c(np.asarray(image, np.float32), nthreads=self._nthreads)
        spectrum *= gain
        return fft.c2r(
            spectrum,
            lastsize=image.shape[1],
            forward=False,
            inorm=2,
            nthreads=self._nthreads,
            allow_overwriting_input=True,
        )


def _squared_wavenumbers(patch: Patch) -> Array:
    """Return k², in inverse square radii, on the half plane of the grid's real FFT."""
    along_y = 2 * np.pi * np.fft.fftfreq(patch.grid.ny)[:, None]
    along_x = 2 * np.pi * np.fft.rfftfreq(patch.grid.nx)
    first, second = (
        (by_y * along_y).astype(np.float32) + (by_x * along_x).astype(np.float32)
        for by_y, by_x in np.linalg.inv(patch.steps)
    )
    return first**2 + second**2


@dataclass(frozen=True, eq=False)
class Sidelobes:
    """`heights[r]` is the highest that the sharpened PSF gets from r radii outwards."""

    heights: Array

    @classmethod
    def of(cls, data: VisibilityTerm, patch: Patch) -> "Sidelobes":
        grid = data.grid.resized(min(data.grid.ny, _PSF_SIDE), min(data.grid.nx, _PSF_SIDE))
        psf = np.abs(Sharpener(patch.on(grid), data.nthreads).of_residual(data.psf.of_first_plane(grid)))
        q1, q2 = (grid.east * by_l + grid.north * by_m for by_l, by_m in patch.coverage.metric.T)
        radius = np.sqrt(q1**2 + q2**2).astype(np.intp)
        heights = np.zeros(radius.max() + 1, psf.dtype)
        np.maximum.at(heights, radius.ravel(), psf.ravel() / psf.max())
        outwards = np.maximum.accumulate(heights[::-1])[::-1]
        # The corners hold too few pixels to show the highest sidelobes of their radius.
        return cls(outwards[: len(heights) // 2 + 1])

    def at(self, distances: Array) -> Array:
        return self.heights[np.minimum(distances.astype(np.intp), len(self.heights) - 1)]


class Peaks:
    """The sharpened sum, in Jy/beam, of the first planes of the pixels' `model` and of their residual."""

    def __init__(self, sharpener: Sharpener, sidelobes: Sidelobes, model: Array, fit: Fit) -> None:
        self.patch = sharpener.patch
        self._sidelobes = sidelobes
        self._model = model
        sharpened = sharpener.of_residual(fit.residual[0])
        self.noise = max(robust_deviation(sharpened), fit.thermal_noise)
        self.is_confused = self.noise > 2 * fit.thermal_noise
        """Whether the noise is mostly sidelobes, which reach further than a Gaussian's tail."""
        brightest = local_maxima(np.abs(sharpened), _BRIGHT * self.noise)[:_BRIGHTEST]
        self._bright_places = self.patch.grid.places_of(brightest)
        self._bright_heights = np.abs(sharpened[*brightest.T]).astype(float)
        if model.any():
            sharpened += sharpener.of_model(model)
        self._total = sharpened

    def above(self, least: float, signed: bool) -> tuple[Array, Array, Array]:
        """Return, from the highest down, the pixels (peak, 2), their heights, and the `Patch.floors` around them."""
        pixels = local_maxima(np.abs(self._total) if signed else self._total, least)
        return pixels, self._total[*pixels.T], self.patch.floors(self._model, pixels)

    def highest_near(self, places: Array) -> Array:
        """Return the greatest absolute value in the inner half of each place's patch."""
        grid = self.patch.grid
        y, x = grid.nearest(places)
        reach_y, reach_x = self.patch.shape // 4 + 1
        rows = np.clip(y[:, None] + np.arange(-reach_y, reach_y + 1), 0, grid.ny - 1)
        columns = np.clip(x[:, None] + np.arange(-reach_x, reach_x + 1), 0, grid.nx - 1)
        return np.abs(self._total[rows[:, :, None], columns[:, None]]).max(axis=(1, 2))

    def sidelobes_at(self, places: Array) -> Array:
        """Return the most that any one of the residual's peaks elsewhere can put at each place."""
        distances = self.patch.coverage.distances(places, self._bright_places)
        heights = self._sidelobes.at(distances) * self._bright_heights
        return np.max(heights, axis=1, where=distances > self.patch.core, initial=0)
