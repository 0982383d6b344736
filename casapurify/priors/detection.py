"""Where the data show emission, so that flux can be charged for everywhere else."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.noise import robust_deviation
from casapurify.optim.operators.toeplitz import Toeplitz

# In σ, the signal at which compact emission in the model counts as half detected.
_COMPACT_SIGMAS = 3.0
# The same for wider emission in the dirty image.
_EXTENDED_SIGMAS = 3.5
# In σ. Diffuse emission just below the noise can raise a residual's rms this far.
_SUSPECT_RATIO = 1.4
# In σ. A higher rms is not explained by such emission.
_WORST_RATIO = 1.6
# The field is at least this many times the standard deviation of the widest filter, which must not wrap far.
_FIELD_PER_WIDTH = 10

WORST_PEAK = 8.0
"""In σ, a residual's peak that noise does not explain. Noise alone reaches about 5σ in a million beams."""

EDGE_WIDTHS = 2.5
"""A filter wraps around, and within this many of its widths it takes the step at the image's edge for emission."""


def highest_noise_peak(samples: float) -> float:
    """Return √(2 ln N), which is about the largest of N independent Gaussian values, in σ."""
    return float(np.sqrt(2 * np.log(max(samples, 1))))


def detection_limit(samples: float) -> float:
    """Return what a peak must reach, in σ, to stand clear of the noise among this many independent values."""
    return highest_noise_peak(samples) + 1


def is_suspect(ratio: float, peak: float) -> bool:
    """Tell whether a residual with this rms and this peak, both in σ, may be more than noise."""
    return ratio >= _SUSPECT_RATIO or peak >= WORST_PEAK


def is_faulty(ratio: float, peak: float) -> bool:
    """Tell whether a residual with this rms and this peak, both in σ, is surely more than noise."""
    return ratio > _WORST_RATIO or peak > WORST_PEAK * max(ratio, 1)


def half_plane_shares(shape: tuple[int, int]) -> Array:
    """Return what each column of a real FFT counts for in the mean of the whole spectrum."""
    frequencies = np.fft.rfftfreq(shape[1])
    counts = np.where((frequencies == 0) | (frequencies == 0.5), 1, 2)
    return np.array(counts / (shape[0] * shape[1]), np.float32)


def filter_widths(psf: Array, field: tuple[int, int]) -> Array:
    """Return the standard deviations, in pixels, of Gaussians that rise in octaves to a tenth of the `field`.

    The first has the same area above half its peak as the PSF, whose peak is at [0, 0].
    """
    half_peak = psf[0, 0] / 2
    inner_half = tuple(slice(size // 4, size - size // 4) for size in psf.shape)
    area = float(np.count_nonzero(np.fft.fftshift(psf)[inner_half] > half_peak))
    # Sidelobes may rise as high, so the area is held to twice that of the ellipse on the main lobe's axes.
    radius_y = np.argmax(np.append(psf[:, 0], 0) < half_peak)
    radius_x = np.argmax(np.append(psf[0], 0) < half_peak)
    area = min(area, float(2 * np.pi * radius_y * radius_x))
    width = float(np.sqrt(max(area, 1) / (2 * np.pi * np.log(2))))
    octaves = max(int(np.log2(min(field) / _FIELD_PER_WIDTH / width)), 0)
    return width * 2.0 ** np.arange(octaves + 1)


class MatchedFilters:
    """Gaussians from the size of the beam up in octaves. `spectrum` is the PSF's, laid out as the image's real FFT."""

    def __init__(self, spectrum: Array, shape: tuple[int, int], nthreads: int) -> None:
        self._psf_spectrum = spectrum
        self._shape = shape
        self._nthreads = nthreads
        self._y_frequencies = np.fft.fftfreq(shape[0])[:, None]
        self._x_frequencies = np.fft.rfftfreq(shape[1])
        self.shares = half_plane_shares(shape)
        psf = fft.c2r(spectrum.astype(np.complex64), lastsize=shape[1], forward=False)
        self.widths = filter_widths(psf, shape)
        self.beam_pixels = max(2 * np.pi * float(self.widths[0]) ** 2, 1.0)

    def gaussian(self, width: float) -> tuple[Array, float]:
        """Return the spectrum of a Gaussian g of unit height, and √(gᵀNg), which is its signal over the noise σ."""
        along_y = np.exp(-2 * (np.pi * width * self._y_frequencies) ** 2).astype(np.float32)
        along_x = np.exp(-2 * (np.pi * width * self._x_frequencies) ** 2).astype(np.float32)
        along_x = along_x / np.float32(along_y.sum() * np.sum(self.shares * along_x))
        power = along_y[:, 0] ** 2 @ self._psf_spectrum @ (self.shares * along_x**2).astype(np.float32)
        return along_y * along_x, max(float(np.sqrt(power)), 1e-15)

    def transform(self, image: Array) -> Array:
        return fft.r2c(image.astype(np.float32), nthreads=self._nthreads)

    def smooth(self, spectrum: Array, gaussian: Array) -> Array:
        """Return the convolution of an image with a Gaussian, given the spectra of both."""
        return fft.c2r(spectrum * gaussian, lastsize=self._shape[1], forward=False, inorm=2, nthreads=self._nthreads)


class Detector:
    """Judges where there is emission, as positivity lets a faint pedestal fit the noise if short baselines are missing.

    The model alone cannot tell that from real faint emission, so only compact emission is judged by the model. Wider
    emission must show in the dirty image that is left when the compact part is taken out.
    """

    def __init__(self, normal: Toeplitz, shape: tuple[int, int, int], nthreads: int) -> None:
        self._normal = normal
        self._filters = MatchedFilters(normal.spectrum(0), shape[1:], nthreads)
        self.beam_pixels = self._filters.beam_pixels

    def emptiness(self, model: Array, residual: Array, sigma: float, wary: bool) -> Array:
        """Return a map (y, x) that is near one where nothing is detected in the first plane, and else near zero.

        It is 1 / (1 + evidence), where the evidence sums a high power of each signal over its limit. If `wary`, wide
        emission must also stand out from the residual's ripples at its scale.
        """
        filters = self._filters
        is_signed = not model[0].min() >= 0

        gaussian, response = filters.gaussian(filters.widths[0])
        energy = float(np.sum(filters.shares * gaussian**2))
        amplitude = filters.smooth(filters.transform(np.abs(model[0])), gaussian) / energy
        evidence = _power(amplitude * (response / sigma / _COMPACT_SIGMAS), squarings=2)
        undetected_model = model[0] / (1 + evidence)
        faint_spectrum = filters.transform(residual[0] + self._normal.first_plane(undetected_model))

        # A source that the charge has kept out of the model still stands above the noise's highest peak.
        peaks = np.abs(residual[0]) if is_signed else residual[0]
        peak_limit = detection_limit(peaks.size / self.beam_pixels) * sigma
        evidence += _power((peaks / peak_limit).astype(np.float32), squarings=3)

        residual_power = None
        if wary:
            residual_power = np.abs(filters.transform(residual[0])) ** 2 * filters.shares / residual[0].size
        for width in filters.widths[1:]:
            gaussian, response = filters.gaussian(width)
            noise = response * sigma
            if residual_power is not None:
                noise = max(noise, float(np.sqrt(np.sum(residual_power * gaussian**2))))
            score = filters.smooth(faint_spectrum, gaussian / np.float32(noise * _EXTENDED_SIGMAS))
            evidence += _power(np.abs(score) if is_signed else score, squarings=3)
        return 1 / (1 + evidence)

    def stands_out(self, dirty: Array, sigma: float, wary: bool) -> Array:
        """Return where a dirty image (y, x) is a whole σ above the noise's highest peak, at any scale.

        If `wary`, it must stand out from the image's own ripples at that scale.
        """
        filters = self._filters
        beams = dirty.size / self.beam_pixels
        found = np.abs(dirty) > detection_limit(beams) * sigma
        spectrum = filters.transform(dirty)
        for octave, width in enumerate(filters.widths):
            gaussian, response = filters.gaussian(width)
            filtered = filters.smooth(spectrum, gaussian)
            noise = max(response * sigma, robust_deviation(filtered) * wary)
            found |= np.abs(filtered) > detection_limit(beams / 4**octave) * noise
        return found

    def shows_anything(self, residual: Array, sigma: float) -> bool:
        """Tell whether the first plane has anything a whole σ above the noise's highest peak, at any scale."""
        filters = self._filters
        plane = residual[0]
        beams = plane.size / self.beam_pixels
        if np.abs(plane).max() > detection_limit(beams) * max(sigma, robust_deviation(plane)):
            return True
        spectrum = filters.transform(plane)
        for octave, width in enumerate(filters.widths[1:], start=1):
            gaussian, response = filters.gaussian(width)
            edge = int(EDGE_WIDTHS * width)
            interior = filters.smooth(spectrum, gaussian)[edge:-edge, edge:-edge]
            if np.abs(interior).max(initial=0) > detection_limit(beams / 4**octave) * response * sigma:
                return True
        return False


def _power(score: Array, squarings: int) -> Array:
    """Return score^(2^squarings). Scores are clipped first, which drops negative ones and avoids overflow."""
    result = np.clip(score, 1e-3, 1e3)
    for _ in range(squarings):
        result *= result
    return result
