"""The lowest frequencies of a field whose images are divided among ranks."""

from dataclasses import dataclass

import numpy as np
from ducc0 import fft

from casapurify.core.arrays import Array
from casapurify.core.tile import Tile

_ROWS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class LowWaves:
    """The part of a field's real FFT, Σ x · exp(−2πi(ky/ny + lx/nx)), that an image of a smaller `shape` has.

    A spectrum is (row, column) in single precision, and the tile's ranks take its columns in turn.
    """

    tile: Tile
    shape: tuple[int, int]
    nthreads: int

    @property
    def rows(self) -> Array:
        """k, in cycles across the field."""
        return np.rint(np.fft.fftfreq(self.shape[0]) * self.shape[0]).astype(int)

    @property
    def columns(self) -> Array:
        """This rank's l."""
        return np.arange(self.shape[1] // 2 + 1)[self.tile.ranks.rank :: self.tile.ranks.size]

    def of(self, plane: Array) -> Array:
        """From the tile's (y, x)."""
        tile, (ny, nx), count = self.tile, self.tile.field, self.tile.ranks.size
        waves = np.empty((len(plane), self.shape[1] // 2 + 1), np.complex64)
        for start in range(0, len(plane), _ROWS_AT_ONCE):
            rows = np.zeros((len(own := plane[start : start + _ROWS_AT_ONCE]), nx), np.float32)
            rows[:, tile.window[1]] = own
            waves[start : start + len(own)] = fft.r2c(rows, axes=(1,), nthreads=self.nthreads)[:, : waves.shape[1]]
        if tile.is_part:
            parts = tile.ranks.exchange([(tile.window[0], waves[:, rank::count]) for rank in range(count)])
            waves = np.zeros((ny, len(self.columns)), np.complex64)
            for span, part in parts:
                waves[span] += part
        return self._down(waves, forward=True)[self.rows]

    def cut_from(self, spectrum: Array) -> Array:
        """That of a larger shape."""
        return spectrum[self.rows, : len(self.columns)]

    def image(self, spectrum: Array, target: Tile) -> Array:
        """On a tile of the `shape`, or on all of it, with no normalisation. The spectrum is overwritten."""
        ranks, waves = self.tile.ranks, self._down(spectrum, forward=False)
        if ranks.size > 1:
            parts = ranks.exchange([waves[span] for span in ranks.collect(target.window[0])])
            waves = np.empty((target.shape[0], self.shape[1] // 2 + 1), np.complex64)
            for rank, part in enumerate(parts):
                waves[:, rank :: ranks.size] = part
        return fft.c2r(
            waves, axes=(1,), lastsize=self.shape[1], forward=False, nthreads=self.nthreads,
            allow_overwriting_input=True,
        )[:, target.window[1]]  # fmt: skip

    def _down(self, waves: Array, forward: bool) -> Array:
        return fft.c2c(waves, axes=(0,), forward=forward, out=waves, nthreads=self.nthreads) if waves.size else waves
