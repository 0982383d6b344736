"""Where the residual of a large field shows emission that no island has taken up."""

from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.maxima import highest_in, local_maxima
from casapurify.core.ranks import ALONE
from casapurify.core.tile import Tile
from casapurify.imaging.island_map import IslandMap
from casapurify.model.low_waves import LowWaves
from casapurify.priors.detection import EDGE_WIDTHS, detection_limit, filter_widths, half_plane_shares, robust_deviation

# Sidelobes seldom pass the first share of the highest peak at any scale. Above the second, it is enough to stand
# clear of the ripples at one's own scale.
_SURELY_REAL, _OFTEN_FALSE = 0.5, 0.02
# In its filter's widths: how far a source reaches, and how near a finer one that outdoes it may be.
_REACH, _RIVAL = 2.5, 1.5
# A filtered image is divided among the ranks if each gets this many pixels.
_LEAST_SHARE = 1 << 14


@dataclass(frozen=True, eq=False)
class Findings:
    pixels: Array  # (source, 2): y and x
    heights: Array  # the residual's size there
    reaches: Array  # in pixels; zero for a source that looks like a point
    held: Array  # whether it is in an island already, as only those that look like points can be


@dataclass(frozen=True, eq=False)
class _Level:
    """A matched filter: its width in pixels, its gains, and this rank's tile of what it gives."""

    width: float
    waves: LowWaves
    gains: Array
    tile: Tile

    def score(self, spectrum: Array, sigma: float) -> Array:
        return self.waves.image(self.waves.cut_from(spectrum) * (self.gains / np.float32(sigma)), self.tile)


class Scout:
    """Peaks in place and scale at once, under matched filters, each sampled no finer than it needs."""

    def __init__(self, psf: Array, tile: Tile, nthreads: int) -> None:
        """`psf` is (y, x) on the tile."""
        self._tile, field = tile, np.array(tile.field)
        rows, columns = (
            slice(size // 2 - side // 2, size // 2 + side // 2)
            for size in tile.field
            for side in [min(size, max(size // 4, 512))]
        )
        widths = filter_widths(np.fft.ifftshift(tile.fetch(psf, [(rows, columns)])[0]), tile.field)
        self.width, self.beam_pixels = float(widths[0]), max(2 * np.pi * float(widths[0]) ** 2, 1.0)
        shapes = [np.minimum([_side(own) for own in 1.5 * field / width], field).tolist() for width in widths[1:]]
        waves = [LowWaves(tile, (ny, nx), nthreads) for ny, nx in shapes]
        self._finest = waves[0] if waves else LowWaves(tile, (2, 2), nthreads)
        down, along = (
            1 - np.abs(2 * (np.arange(size)[own] - size // 2) / size).astype(np.float32)
            for size, own in zip(field, tile.window, strict=True)
        )
        spectrum, self._levels = self._finest.of(psf * down[:, None] * along), list[_Level]()
        for width, own in zip(widths[1:].tolist(), waves, strict=True):
            y, x = own.rows[:, None] / field[0], own.columns / field[1]
            centring = np.exp(2j * np.pi * y * (field[0] // 2)) * np.exp(2j * np.pi * x * (field[1] // 2))
            blob = np.exp(-2 * (np.pi * width * y) ** 2) * np.exp(-2 * (np.pi * width * x) ** 2)
            power = half_plane_shares(tile.field)[own.columns] * np.maximum((own.cut_from(spectrum) * centring).real, 0)
            response = max(float(np.sqrt(tile.sum(np.sum(blob**2 * power)))), 1e-30)
            ranks = tile.ranks if np.prod(own.shape) >= _LEAST_SHARE * tile.ranks.size else ALONE
            gains = (blob / (response * field.prod())).astype(np.float32)
            self._levels.append(_Level(width, own, gains, Tile(own.shape, ranks)))

    def look(
        self, plane: Array, sigma: float, islands: IslandMap, allowed: Array | None, signed: bool, margin: float = 1.0
    ) -> Findings:
        """`plane` is the tile's, `sigma` the thermal noise, and `allowed` (y, x) where the field's sky may be.

        The limits of detection are raised by the `margin`.
        """
        tile, field, spectrum = self._tile, np.array(self._tile.field), self._finest.of(plane)
        scores, tiles = [own.score(spectrum, sigma) for own in self._levels], [own.tile for own in self._levels]
        ripples = [robust_deviation(plane, tile) / sigma, *map(robust_deviation, scores, tiles)]
        fine, *scores = (np.abs(score) if signed else score for score in (plane, *scores))
        tables = []
        for level, width in enumerate([self.width, *(own.width for own in self._levels)]):
            limit = margin * detection_limit(field.prod() / self.beam_pixels / 4**level)
            least = limit * max(ripples[0], 1)
            if level:
                pixels, heights = self._wide_peaks(
                    scores[level - 1], self._levels[level - 1], islands, least, limit * ripples[level]
                )
                finer = zip(scores[: level - 1], tiles, strict=False)
                rivals = [self._rivals(fine, tile, pixels, width) / sigma]
                rivals += [self._rivals(*own, pixels, width) for own in finer]
                kept, wide = (heights > np.array(rivals)).all(axis=0), np.ones(len(pixels), bool)
            else:
                pixels, heights = _peaks(fine, tile, least * sigma)
                heights, kept = heights / sigma, np.ones(len(pixels), bool)
                wide = heights < tiles[0].at(scores[0], *(pixels * tiles[0].field // field).T) if scores else ~kept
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

    def _wide_peaks(
        self, score: Array, level: _Level, islands: IslandMap, least: float, clear: float
    ) -> tuple[Array, Array]:
        """Beyond the islands, and away from the edge."""
        field, tile = np.array(self._tile.field), level.tile
        rows, columns = (
            np.arange(fewer)[own] * size // fewer
            for size, fewer, own in zip(field, tile.field, tile.window, strict=True)
        )
        inside = islands.mask(rows, columns)
        unfitted, score = float(tile.highest(np.abs(score[inside]).max(initial=0))), score.copy()
        score[inside] = 0
        # What the prior leaves unfitted in the islands has long sidelobes at wide scales.
        peaks, heights = _peaks(score, tile, max(least, min(unfitted, clear)))
        pixels, edge = peaks * field // tile.field, EDGE_WIDTHS * level.width
        kept = np.all((pixels >= edge) & (pixels < field - edge), axis=1)
        return self._tile.ranks.agree((pixels[kept], heights[kept]))

    def _rivals(self, score: Array, tile: Tile, pixels: Array, width: float) -> Array:
        """The highest value near each of the field's pixels, of a score that may be coarser."""
        low, high = ((pixels + side * _RIVAL * width) * tile.field / self._tile.field for side in (-1, 1))
        return tile.highest(highest_in(score, low.astype(int) - tile.corner, high.astype(int) + 1 - tile.corner))


def _peaks(score: Array, tile: Tile, least: float) -> tuple[Array, Array]:
    """The pixels and the heights of those on all the tiles."""
    pixels = tile.joined(local_maxima(score, least) + tile.corner)
    # One on a tile's edge may have a higher neighbour beyond it.
    near = np.clip(pixels[:, None] + np.indices((3, 3)).reshape(2, -1).T - 1, 0, np.subtract(tile.field, 1))
    heights = tile.at(score, *near.T)
    kept = heights[4] >= heights.max(axis=0)
    return pixels[kept], heights[4, kept]


def _side(least: float) -> int:
    """Even and, where that matters, quick to transform."""
    half = int(np.ceil(least / 2))
    return 2 * (half if half < 256 else int(fft.good_size(half, True)))
