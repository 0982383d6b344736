"""Where the residual of a large field shows emission that no island has taken up."""

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.record import record
from casapurify.core.tile import Tile, corner_of
from casapurify.imaging.island_map import IslandMap
from casapurify.operators.maxima import highest_in, local_maxima
from casapurify.priors.detection import EDGE_WIDTHS, detection_limit, filter_widths, half_plane_shares, robust_deviation

# Sidelobes seldom pass the first share of the highest peak at any scale. Above the second, it is enough to stand
# clear of the ripples at one's own scale.
_SURELY_REAL, _OFTEN_FALSE = 0.5, 0.02
# In its filter's widths: how far a source reaches, and how near a finer one that outdoes it may be.
_REACH, _RIVAL = 2.5, 1.5
_ROWS_AT_ONCE = 128


@record
class Findings:
    pixels: Array  # (source, 2): y and x
    heights: Array  # the residual's size there
    reaches: Array  # in pixels; zero for a source that looks like a point
    held: Array  # whether it is in an island already, as only those that look like points can be


class Scout:
    """Peaks in place and scale at once, under matched filters, each sampled no finer than it needs."""

    def __init__(self, psf: Array, tile: Tile, nthreads: int) -> None:
        """`psf` is (y, x) on the tile."""
        self._tile, self._nthreads, field = tile, nthreads, np.array(tile.field)
        rows, columns = (
            slice(size // 2 - side // 2, size // 2 + side // 2)
            for size in tile.field
            for side in [min(size, max(size // 4, 512))]
        )
        widths = filter_widths(np.fft.ifftshift(tile.fetch(psf, [(rows, columns)])[0]), tile.field)
        self.width, self.beam_pixels = float(widths[0]), max(2 * np.pi * float(widths[0]) ** 2, 1.0)
        shapes = [np.minimum([_side(own) for own in 1.5 * field / width], field) for width in widths[1:]]
        self._finest = shapes[0] if shapes else np.array([2, 2])
        down, along = (
            1 - np.abs(2 * (np.arange(size)[own] - size // 2) / size).astype(np.float32)
            for size, own in zip(field, tile.window, strict=True)
        )
        spectrum, self._levels = self._spectrum(psf * down[:, None] * along), []
        for width, shape in zip(widths[1:].tolist(), shapes, strict=True):
            y, x = _rows(shape)[:, None] / field[0], np.arange(shape[1] // 2 + 1) / field[1]
            centring = np.exp(2j * np.pi * y * (field[0] // 2)) * np.exp(2j * np.pi * x * (field[1] // 2))
            blob = np.exp(-2 * (np.pi * width * y) ** 2) * np.exp(-2 * (np.pi * width * x) ** 2)
            power = half_plane_shares(tile.field)[: len(x)] * np.maximum((_lowest(spectrum, shape) * centring).real, 0)
            response = max(float(np.sqrt(np.sum(blob**2 * power))), 1e-30)
            self._levels.append((width, shape, (blob / (response * field.prod())).astype(np.float32)))

    def look(
        self, plane: Array, sigma: float, islands: IslandMap, allowed: Array | None, signed: bool, margin: float = 1.0
    ) -> Findings:
        """`plane` is the tile's, `sigma` the thermal noise, and `allowed` (y, x) where the field's sky may be.

        The limits of detection are raised by the `margin`.
        """
        tile, field, spectrum = self._tile, np.array(self._tile.field), self._spectrum(plane)
        scores = [
            fft.c2r(
                _lowest(spectrum, shape) * (gain / np.float32(sigma)),
                lastsize=shape[1],
                forward=False,
                nthreads=self._nthreads,
                allow_overwriting_input=True,
            )
            for _, shape, gain in self._levels
        ]
        ripples = [robust_deviation(plane, tile) / sigma, *map(robust_deviation, scores)]
        fine, *scores = (np.abs(score) if signed else score for score in (plane, *scores))
        tables = []
        for level, width in enumerate([self.width, *(own[0] for own in self._levels)]):
            limit = margin * detection_limit(field.prod() / self.beam_pixels / 4**level)
            least = limit * max(ripples[0], 1)
            if level:
                pixels, heights = self._wide_peaks(scores[level - 1], islands, least, limit * ripples[level], width)
                rivals = np.array(
                    [
                        self._rivals(fine, pixels, width) / sigma,
                        *(self._rivals(own, pixels, width, whole=True) for own in scores[: level - 1]),
                    ]
                )
                kept, wide = (heights > rivals).all(axis=0), np.ones(len(pixels), bool)
            else:
                pixels, heights = self._fine_peaks(fine, least * sigma)
                heights, kept = heights / sigma, np.ones(len(pixels), bool)
                wide = heights < scores[0][*(pixels * scores[0].shape // field).T] if scores else ~kept
            kept &= True if allowed is None else allowed[*pixels.T]
            clear, inside = heights > limit * ripples[level], islands.holds(*pixels.T)
            tables.append(np.column_stack([pixels, _REACH * width * wide, heights, clear, inside])[kept])
        table = np.concatenate(tables)
        reaches, heights, clear, within = table[:, 2], table[:, 3], table[:, 4], table[:, 5] > 0
        least_outside = np.where(clear, _OFTEN_FALSE, _SURELY_REAL) * heights[~within].max(initial=0)
        lone = (reaches == 0) & (heights > _SURELY_REAL * heights.max(initial=0))
        kept = np.where(within, lone, heights > least_outside)
        pixels, reaches, within = tile.ranks.agree((table[kept, :2].astype(int), reaches[kept], within[kept]))
        return Findings(pixels, np.abs(tile.at(plane, *pixels.T)), reaches, within)

    def _spectrum(self, plane: Array) -> Array:
        """As much of the field's real FFT as the filters need."""
        tile, (ny, nx), width = self._tile, self._tile.field, self._finest[1] // 2 + 1
        columns = np.zeros((ny, width), np.complex64)
        for start in range(0, len(plane), _ROWS_AT_ONCE):
            rows = np.zeros((len(own := plane[start : start + _ROWS_AT_ONCE]), nx), np.float32)
            rows[:, tile.window[1]] = own
            columns[tile.corner[0] + start :][: len(own)] = fft.r2c(rows, axes=(1,), nthreads=self._nthreads)[:, :width]
        return tile.ranks.total(fft.c2c(columns, axes=(0,), out=columns, nthreads=self._nthreads)[_rows(self._finest)])

    def _fine_peaks(self, plane: Array, least: float) -> tuple[Array, Array]:
        tile, window = self._tile, self._tile.beyond((1, 1))
        pixels = local_maxima(tile.widened(plane, window), least) + corner_of(window)
        pixels = pixels[tile.holds(*pixels.T)]
        return tile.joined(pixels), tile.joined(plane[*(pixels - tile.corner).T])

    def _wide_peaks(
        self, score: Array, islands: IslandMap, least: float, clear: float, width: float
    ) -> tuple[Array, Array]:
        """Beyond the islands, and away from the edge."""
        field = np.array(self._tile.field)
        rows, columns = (np.arange(fewer) * size // fewer for size, fewer in zip(field, score.shape, strict=True))
        inside = islands.mask(rows, columns)
        unfitted, score = float(np.abs(score[inside]).max(initial=0)), score.copy()
        score[inside] = 0
        # What the prior leaves unfitted in the islands has long sidelobes at wide scales.
        peaks = local_maxima(score, max(least, min(unfitted, clear)))
        pixels, edge = peaks * field // score.shape, EDGE_WIDTHS * width
        kept = np.all((pixels >= edge) & (pixels < field - edge), axis=1)
        return self._tile.ranks.agree((pixels[kept], score[*peaks[kept].T]))

    def _rivals(self, score: Array, pixels: Array, width: float, whole: bool = False) -> Array:
        """The highest value near each pixel, of the tile's score or of a coarser one of the `whole` field."""
        tile = Tile(score.shape) if whole else self._tile
        low, high = ((pixels + side * _RIVAL * width) * tile.field / self._tile.field for side in (-1, 1))
        return tile.highest(highest_in(score, low.astype(int) - tile.corner, high.astype(int) + 1 - tile.corner))


def _side(least: float) -> int:
    """Even and, where that matters, quick to transform."""
    half = int(np.ceil(least / 2))
    return 2 * (half if half < 256 else int(fft.good_size(half, True)))


def _rows(shape: Array) -> Array:
    """The frequencies along y of an image of this shape, in cycles across it."""
    return np.rint(np.fft.fftfreq(shape[0]) * shape[0]).astype(int)


def _lowest(spectrum: Array, shape: Array) -> Array:
    """The part of a real FFT that a smaller image has."""
    return spectrum[_rows(shape), : shape[1] // 2 + 1]
