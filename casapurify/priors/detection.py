"""Where the data show emission, so that flux can be charged for everywhere else."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.tile import Tile
from casapurify.optim.operators.toeplitz import Toeplitz

_COMPACT_SIGMAS = 3.0
_EXTENDED_SIGMAS = 3.5
# A filter wraps around, and within this many of its widths takes the step at the image's edge for emission.
EDGE_WIDTHS = 2.5
# Noise alone has a peak near 5σ in a million beams. Diffuse emission just below the noise can raise the rms by 40%.
_SUSPECT_RATIO, _WORST_RATIO, WORST_PEAK = 1.4, 1.6, 8.0


def robust_deviation(image: Array, tile: Tile | None = None) -> float:
    """1.48 times the median absolute deviation, from at most about 256² pixels of a `tile`'s whole field."""
    stride = max(1, int(np.sqrt(np.prod(tile.field) if tile else image.size) / 256))
    sample = tile.lattice(image, stride) if tile else image[::stride, ::stride].flatten()
    # numpy's median takes several times as long.
    sample.partition(middle := len(sample) // 2)
    sample = np.abs(sample - sample[middle])
    sample.partition(middle)
    return 1.4826 * float(sample[middle])


def highest_noise_peak(samples: float) -> float:
    """In σ, about the largest of this many independent Gaussian values."""
    return float(np.sqrt(2 * np.log(max(samples, 1))))


def detection_limit(samples: float) -> float:
    """In σ, what a peak must reach to stand clear of the noise among this many independent values."""
    return highest_noise_peak(samples) + 1


def is_suspect(ratio: float, peak: float) -> bool:
    """Whether a residual with this rms and this peak, in σ, may be more than noise."""
    return ratio >= _SUSPECT_RATIO or peak >= WORST_PEAK


def is_faulty(ratio: float, peak: float) -> bool:
    """Whether it surely is."""
    return ratio > _WORST_RATIO or peak > WORST_PEAK * max(ratio, 1)


def half_plane_shares(shape: tuple[int, int]) -> Array:
    """What each column of a real FFT counts for in the mean of the whole spectrum."""
    columns = np.fft.rfftfreq(shape[1])
    return np.array(np.where((columns == 0) | (columns == 0.5), 1, 2) / (shape[0] * shape[1]), np.float32)


def filter_widths(psf: Array, field: tuple[int, int]) -> Array:
    """In pixels and in octaves, from the Gaussian that falls to one half where the PSF does. It peaks at [0, 0]."""
    near = np.fft.fftshift(psf)[tuple(slice(size // 4, -(size // 4) or None) for size in psf.shape)]
    # The lobe's area, less any sidelobes that rise as high: at most twice the ellipse on its axes.
    reach = [np.argmax(np.append(cut, 0) < psf[0, 0] / 2) for cut in (psf[:, 0], psf[0])]
    area = min(np.count_nonzero(near > psf[0, 0] / 2), 2 * np.pi * reach[0] * reach[1])
    width = float(np.sqrt(max(area, 1) / (2 * np.pi * np.log(2))))
    return width * 2.0 ** np.arange(max(int(np.log2(min(field) / 10 / width)), 0) + 1)


class MatchedFilters:
    """Gaussians from the size of the beam up in octaves. `spectrum` is the PSF's, as a real FFT of the image."""

    def __init__(self, spectrum: Array, shape: tuple[int, int], nthreads: int) -> None:
        self._spectrum, self._shape, self._nthreads = spectrum, shape, nthreads
        ny, nx = shape
        self._frequencies = np.fft.fftfreq(ny)[:, None], np.fft.rfftfreq(nx)
        self.halves = half_plane_shares(shape)
        self.widths = filter_widths(fft.c2r(spectrum.astype(np.complex64), lastsize=nx, forward=False), shape)
        self.beam_pixels = max(2 * np.pi * float(self.widths[0]) ** 2, 1.0)

    def filter(self, width: float) -> tuple[Array, float]:
        """The spectrum of a Gaussian g of unit height, and √(gᵀNg): its signal over the image's noise."""
        along_y, along_x = (np.exp(-2 * (np.pi * width * axis) ** 2).astype(np.float32) for axis in self._frequencies)
        blob = along_y * (along_x := along_x / np.float32(along_y.sum() * np.sum(self.halves * along_x)))
        power = along_y[:, 0] ** 2 @ self._spectrum @ (self.halves * along_x**2).astype(np.float32)
        return blob, max(float(np.sqrt(power)), 1e-15)

    def transform(self, image: Array) -> Array:
        return fft.r2c(image.astype(np.float32), nthreads=self._nthreads)

    def apply(self, spectrum: Array, blob: Array) -> Array:
        return fft.c2r(spectrum * blob, lastsize=self._shape[1], forward=False, inorm=2, nthreads=self._nthreads)


class Detector:
    """Positivity lets a faint pedestal fit the noise when short baselines are missing.

    The model alone cannot tell that from real faint emission, so only compact emission is judged by the model. Wider
    emission must show in the dirty image that is left when the compact part is taken out.
    """

    def __init__(self, normal: Toeplitz, shape: tuple[int, int, int], nthreads: int) -> None:
        self._normal, self._filters = normal, MatchedFilters(normal.spectrum(0), shape[1:], nthreads)
        self.beam_pixels = self._filters.beam_pixels

    def emptiness(self, model: Array, residual: Array, sigma: float, wary: bool) -> Array:
        """Near one where nothing is detected in the first plane and near zero where something is, (y, x).

        If `wary`, wide emission must also stand out from the residual's own ripples at its scale.
        """
        filters = self._filters
        blob, response = filters.filter(filters.widths[0])
        energy = float(np.sum(filters.halves * blob**2))
        amplitude = filters.apply(filters.transform(np.abs(model[0])), blob) / energy
        evidence = _power(amplitude * (response / sigma / _COMPACT_SIGMAS), 2)
        faint = filters.transform(residual[0] + self._normal.first_plane(model[0] / (1 + evidence)))
        power = np.abs(filters.transform(residual[0])) ** 2 * filters.halves / residual[0].size if wary else 0.0
        # A source that the charge has kept out of the model still stands above the noise's highest peak.
        peaks = residual[0] if model[0].min() >= 0 else np.abs(residual[0])
        least = detection_limit(peaks.size / self.beam_pixels) * sigma
        evidence += _power((peaks / least).astype(np.float32), 3)
        for width in filters.widths[1:]:
            blob, response = filters.filter(width)
            ripple = float(np.sqrt(np.sum(power * blob**2))) if wary else 0.0
            score = filters.apply(faint, blob / np.float32(max(response * sigma, ripple) * _EXTENDED_SIGMAS))
            evidence += _power(score if model[0].min() >= 0 else np.abs(score), 3)
        return 1 / (1 + evidence)

    def shows_anything(self, residual: Array, sigma: float) -> bool:
        """Whether the first plane has anything a whole σ above the noise's highest peak, at any scale."""
        filters, plane, beams = self._filters, residual[0], residual[0].size / self.beam_pixels
        if np.abs(plane).max() > detection_limit(beams) * max(sigma, robust_deviation(plane)):
            return True
        spectrum = filters.transform(plane)
        for octave, width in enumerate(filters.widths[1:], start=1):
            blob, response = filters.filter(width)
            clear = (slice(int(EDGE_WIDTHS * width), -int(EDGE_WIDTHS * width)),) * 2
            score = np.abs(filters.apply(spectrum, blob)[clear]).max(initial=0)
            if score > detection_limit(beams / 4**octave) * response * sigma:
                return True
        return False


def _power(score: Array, squarings: int) -> Array:
    """score^(2^squarings) for positive scores, kept within single precision."""
    result = np.clip(score, 1e-3, 1e3)
    for _ in range(squarings):
        result *= result
    return result
