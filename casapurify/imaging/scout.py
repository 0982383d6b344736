"""Where the residual of a large field shows emission that no island has taken up."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.record import record
from casapurify.priors.detection import EDGE_WIDTHS, MatchedFilters, detection_limit, robust_deviation
from casapurify.sources.peaks import local_maxima

# Sidelobes seldom pass the first share of the highest peak at any scale. Above the second, it is enough to stand
# clear of the ripples at one's own scale.
_SURELY_REAL, _OFTEN_FALSE = 0.5, 0.02
# In its filter's widths: how far a source reaches, and how near a finer one that outdoes it may be.
_REACH, _RIVAL = 2.5, 1.5


@record
class Findings:
    pixels: Array  # (source, 2): y and x
    heights: Array  # the residual's size there
    reaches: Array  # in pixels; zero for a source that looks like a point
    held: Array  # whether it is in an island already, as only those that look like points can be


class Scout:
    """Peaks in place and scale at once, under matched filters, each sampled no finer than it needs."""

    def __init__(self, psf: Array, nthreads: int) -> None:
        """`psf` is (y, x) on the field's grid."""
        self._shape, self._nthreads = psf.shape, nthreads
        along_y, along_x = (1 - np.abs(2 * np.fft.fftfreq(size)).astype(np.float32) for size in psf.shape)
        spectrum = fft.r2c(np.fft.ifftshift(psf).astype(np.float32) * along_y[:, None] * along_x, nthreads=nthreads)
        filters = MatchedFilters(np.maximum(spectrum.real, 0), psf.shape, nthreads)
        self.beam_pixels, self.width = filters.beam_pixels, float(filters.widths[0])
        self._levels = []
        for width in filters.widths[1:]:
            blob, response = filters.filter(width)
            shape = np.minimum(2 * np.ceil(0.75 * np.array(psf.shape) / width), psf.shape).astype(int)
            self._levels.append((float(width), shape, _lowest(blob, shape) / np.float32(response * psf.size)))

    def look(self, plane: Array, sigma: float, held: Array, allowed: Array | None, signed: bool) -> Findings:
        """`sigma` is the thermal noise, `held` (y, x) is the islands, and `allowed` (y, x) where the sky may be."""
        spectrum, widths = fft.r2c(plane.astype(np.float32), nthreads=self._nthreads), [self.width]
        scores = [plane.astype(np.float32) / np.float32(sigma)]
        for width, shape, gain in self._levels:
            scores.append(fft.c2r(_lowest(spectrum, shape) * gain, lastsize=shape[1], forward=False) / sigma)
            widths.append(width)
        ripples = [robust_deviation(score) for score in scores]
        scores, tables = [np.abs(score) if signed else score for score in scores], []
        for level, (score, width) in enumerate(zip(scores, widths, strict=True)):
            limit, inside = detection_limit(plane.size / self.beam_pixels / 4**level), _resampled(held, score.shape)
            # What the prior leaves unfitted in the islands has long sidelobes at wide scales.
            left = float(np.abs(score[inside]).max(initial=0)) * (level > 0)
            least = max(limit * max(ripples[0], 1), min(left, limit * ripples[level]))
            peaks = local_maxima(score * ~inside if level else score, least)
            heights, pixels = score[*peaks.T], peaks * self._shape // score.shape
            edge = EDGE_WIDTHS * width * (level > 0)
            kept = np.all((pixels >= edge) & (pixels < np.subtract(self._shape, edge)), axis=1)
            kept &= True if allowed is None else allowed[*pixels.T]
            for index in np.flatnonzero(kept) if level else ():
                kept[index] = all(heights[index] > self._highest(own, pixels[index], width) for own in scores[:level])
            coarser = scores[min(level + 1, len(scores) - 1)]
            wide = (level > 0) | (heights < coarser[*(pixels * coarser.shape // self._shape).T])
            clear = heights > limit * ripples[level]
            tables.append(np.column_stack([pixels, _REACH * width * wide, heights, clear, inside[*peaks.T]])[kept])
        table = np.concatenate(tables)
        reaches, heights, clear, within = table[:, 2], table[:, 3], table[:, 4], table[:, 5] > 0
        least_outside = np.where(clear, _OFTEN_FALSE, _SURELY_REAL) * heights[~within].max(initial=0)
        lone = (reaches == 0) & (heights > _SURELY_REAL * heights.max(initial=0))
        kept = np.where(within, lone, heights > least_outside)
        pixels = table[kept, :2].astype(int)
        return Findings(pixels, np.abs(plane[*pixels.T]), reaches[kept], within[kept])

    def _highest(self, score: Array, pixel: Array, width: float) -> float:
        low, high = ((pixel + side * _RIVAL * width) * score.shape / self._shape for side in (-1, 1))
        return float(score[tuple(slice(max(int(a), 0), int(b) + 1) for a, b in zip(low, high, strict=True))].max())


def _lowest(spectrum: Array, shape: Array) -> Array:
    """The part of a real FFT that a smaller image has."""
    rows = np.rint(np.fft.fftfreq(shape[0]) * shape[0]).astype(int)
    return spectrum[rows, : shape[1] // 2 + 1]


def _resampled(image: Array, shape: tuple[int, ...]) -> Array:
    rows, columns = (np.arange(fewer) * size // fewer for size, fewer in zip(image.shape, shape, strict=True))
    return image if image.shape == shape else image[rows][:, columns]
