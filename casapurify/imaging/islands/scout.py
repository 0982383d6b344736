"""Where the residual of a large field shows emission that no island has taken up."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array, largest
from casapurify.core.maxima import highest_in, local_maxima
from casapurify.core.noise import robust_deviation
from casapurify.imaging.islands.layout import IslandMap
from casapurify.priors.detection import EDGE_WIDTHS, detection_limit, filter_widths, half_plane_shares

# Sidelobes seldom pass the first share of the highest peak at any scale. Above the second, it is enough to stand
# clear of the ripples at one's own scale.
_SURELY_REAL = 0.5
_OFTEN_FALSE = 0.02
# Noise passes the limit of detection by this factor in one field among thousands.
_SURE = 1.2
# In its filter's widths: how far a source reaches, and how near a finer one that outdoes it may be.
_REACH = 2.5
_RIVAL = 1.5
# A filtered image has this many samples to its filter's width.
_SAMPLING = 1.5
# The beam's width is measured on the middle quarter of the PSF, or on so many pixels if that is more.
_PSF_SIDE = 512


@dataclass(frozen=True, eq=False)
class Findings:
    pixels: Array  # (source, 2): y and x
    heights: Array  # the residual's size there
    reaches: Array  # in pixels; zero for a source that looks like a point
    shares: Array  # of the highest score in the field, at any scale
    held: Array  # whether it is in an island already, as only those that look like points can be


@dataclass(frozen=True, eq=False)
class _Filter:
    """A Gaussian matched filter of some `width` in pixels. Its output has the smaller `shape` that it needs."""

    width: float
    shape: tuple[int, int]
    gains: Array
    sidelobe: float
    """The highest that a source of its width has in its output, as a share of the peak."""


class Scout:
    """Finds peaks in place and scale at once, under matched filters whose widths rise in octaves from the beam's."""

    def __init__(self, psf: Array, nthreads: int) -> None:
        self._field = np.array(psf.shape)
        self._nthreads = nthreads
        ny, nx = psf.shape
        halves = np.minimum(self._field, np.maximum(self._field // 4, _PSF_SIDE)) // 2
        middle = psf[ny // 2 - halves[0] : ny // 2 + halves[0], nx // 2 - halves[1] : nx // 2 + halves[1]]
        self.beam_width, *widths = filter_widths(np.fft.ifftshift(middle), (ny, nx)).tolist()
        self.beam_pixels = max(2 * math.pi * self.beam_width**2, 1.0)

        shapes = [(min(_side(_SAMPLING * ny / width), ny), min(_side(_SAMPLING * nx / width), nx)) for width in widths]
        self._finest_shape = shapes[0] if shapes else (2, 2)
        # The triangular window keeps the PSF's spectrum from going negative.
        down, along = (1 - np.abs(2 * (np.arange(size) - size // 2) / size).astype(np.float32) for size in (ny, nx))
        psf_spectrum = self._low_frequencies(psf * down[:, None] * along)
        self._filters = [self._filter(psf_spectrum, *entry) for entry in zip(widths, shapes, strict=True)]

    def look(
        self, plane: Array, sigma: float, islands: IslandMap, allowed: Array | None, signed: bool, margin: float = 1.0
    ) -> Findings:
        """`plane` is the residual, `sigma` the thermal noise, and `allowed` (y, x) where the sky may be.

        Negative peaks count if the sky is `signed`. The limits of detection are raised by the `margin`.
        """
        spectrum = self._low_frequencies(plane)
        # In σ, at each scale from the pixels' up.
        scores = [plane / np.float32(sigma), *(self._filtered(spectrum, each, sigma) for each in self._filters)]
        ripples = list(map(robust_deviation, scores))
        # The sidelobes of what is not yet fitted are far above the field's ripples, and most so at wide scales.
        sidelobes = [
            0.0,
            *(each.sidelobe * largest(score) for each, score in zip(self._filters, scores[1:], strict=True)),
        ]
        if signed:
            scores = list(map(np.abs, scores))

        tables = []
        for octave, width in enumerate([self.beam_width, *(each.width for each in self._filters)]):
            limit = margin * detection_limit(plane.size / self.beam_pixels / 4**octave)
            least = max(limit * max(ripples[0], 1), sidelobes[octave])
            if octave:
                pixels, heights = self._wide_peaks(scores[octave], width, islands, least, clear=limit * ripples[octave])
                rivals = [self._highest_near(finer, pixels, _RIVAL * width) for finer in scores[:octave]]
                kept = (heights > np.array(rivals)).all(axis=0)
                is_wide = np.ones(len(pixels), bool)
            else:
                pixels = local_maxima(scores[0], least)
                heights = scores[0][*pixels.T]
                kept = np.ones(len(pixels), bool)
                is_wide = ~kept
                if self._filters:
                    wider = scores[1][*(pixels * scores[1].shape // self._field).T]
                    is_wide = wider > np.maximum(heights, max(sidelobes[1], limit * ripples[1]))
            if allowed is not None:
                kept &= allowed[*pixels.T]
            is_clear = heights > limit * ripples[octave]
            tables.append(np.column_stack([pixels, _REACH * width * is_wide, heights, is_clear])[kept])

        table = np.concatenate(tables)
        pixels = table[:, :2].astype(int)
        reaches, heights, is_clear = table[:, 2:].T
        held = islands.holds(*pixels.T)
        least_outside = np.where(is_clear, _OFTEN_FALSE, _SURELY_REAL) * heights[~held].max(initial=0)
        is_lone_peak = (reaches == 0) & (heights > _SURELY_REAL * heights.max(initial=0))
        kept = np.where(held, is_lone_peak, heights > least_outside)
        shares = heights / max(max(map(largest, scores)), 1e-30)
        return Findings(pixels[kept], np.abs(plane[*pixels[kept].T]), reaches[kept], shares[kept], held[kept])

    def shows_anything(self, plane: Array, sigma: float) -> bool:
        """Whether a residual has a peak of either sign, at any scale, that neither noise nor its ripples would make."""
        spectrum = self._low_frequencies(plane)
        scores = [plane / np.float32(sigma), *(self._filtered(spectrum, each, sigma) for each in self._filters)]
        limit = _SURE * detection_limit(plane.size / self.beam_pixels)
        return any(largest(score) > limit * max(robust_deviation(scores[0]), 1) for score in scores)

    def _wide_peaks(
        self, score: Array, width: float, islands: IslandMap, least: float, clear: float
    ) -> tuple[Array, Array]:
        """The field's pixels and the heights of those beyond the islands, and away from the edge."""
        rows, columns = (np.arange(fewer) * size // fewer for size, fewer in zip(self._field, score.shape, strict=True))
        inside = islands.mask(rows, columns)
        # What the prior leaves unfitted in the islands has long sidelobes at wide scales.
        unfitted = largest(score[inside])
        peaks = local_maxima(np.where(inside, 0, score), max(least, min(unfitted, clear)))
        pixels = peaks * self._field // score.shape
        edge = EDGE_WIDTHS * width
        kept = np.all((pixels >= edge) & (pixels < self._field - edge), axis=1)
        return pixels[kept], score[*peaks[kept].T]

    def _highest_near(self, score: Array, pixels: Array, reach: float) -> Array:
        """Around some of the field's pixels, in a score that may be coarser."""
        low, high = ((pixels + side * reach) * score.shape / self._field for side in (-1, 1))
        return highest_in(score, low.astype(int), high.astype(int) + 1)

    def _filter(self, psf_spectrum: Array, width: float, shape: tuple[int, int]) -> _Filter:
        """With gains that turn noise of 1 Jy/beam in the dirty image into a scatter of one."""
        ny, nx = self._field.tolist()
        y = _row_frequencies(shape)[:, None] / ny
        x = np.arange(shape[1] // 2 + 1) / nx
        centring = np.exp(2j * np.pi * y * (ny // 2)) * np.exp(2j * np.pi * x * (nx // 2))
        blob = np.exp(-2 * (np.pi * width * y) ** 2) * np.exp(-2 * (np.pi * width * x) ** 2)
        power = half_plane_shares((ny, nx))[: len(x)] * np.maximum((_cut(psf_spectrum, shape) * centring).real, 0)
        noise_gain = max(math.sqrt(np.sum(blob**2 * power)), 1e-30)
        response = np.abs(np.fft.fftshift(fft.c2r((blob**2 * power).astype(complex), lastsize=shape[1], forward=False)))
        peaks = response[*local_maxima(response, 1e-3 * response.max()).T]
        sidelobe = float(peaks[1] / peaks[0]) if len(peaks) > 1 else 0.0
        return _Filter(width, shape, (blob / (noise_gain * ny * nx)).astype(np.float32), sidelobe)

    def _low_frequencies(self, plane: Array) -> Array:
        """The part of the plane's real FFT that the finest filter needs."""
        along_x = fft.r2c(np.asarray(plane, np.float32), axes=(1,), nthreads=self._nthreads)
        columns = along_x[:, : self._finest_shape[1] // 2 + 1]
        return _cut(fft.c2c(columns, axes=(0,), nthreads=self._nthreads), self._finest_shape)

    def _filtered(self, spectrum: Array, matched: _Filter, sigma: float) -> Array:
        weighted = _cut(spectrum, matched.shape) * (matched.gains / np.float32(sigma))
        return fft.c2r(
            weighted, lastsize=matched.shape[1], forward=False, nthreads=self._nthreads, allow_overwriting_input=True
        )


def _row_frequencies(shape: tuple[int, int]) -> Array:
    """In cycles across the field."""
    return np.rint(np.fft.fftfreq(shape[0]) * shape[0]).astype(int)


def _cut(spectrum: Array, shape: tuple[int, int]) -> Array:
    """The part of a real FFT that an image of a smaller shape has."""
    return spectrum[_row_frequencies(shape), : shape[1] // 2 + 1]


def _side(least: float) -> int:
    """Even and, where that matters, quick to transform."""
    half = math.ceil(least / 2)
    return 2 * (half if half < 256 else int(fft.good_size(half, True)))
