"""Imaging weights, as in tclean. They shape the PSF, the beam and the residual image, and play no part in the solve."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid
from casapurify.data.products import Products
from casapurify.data.statistics import DataStatistics
from casapurify.data.stream import Stream

# Superuniform weights count so many cells each way, unless `npixels` says otherwise.
_SUPERUNIFORM_CELLS = 3


@dataclass(frozen=True, kw_only=True)
class Weighting:
    """`taper` is the Gaussian on the sky whose transform multiplies the weights."""

    scheme: str = "natural"
    robust: float = 0.5
    taper: Beam | None = None
    npixels: int = 0
    noise: float = 1.0

    @property
    def is_natural(self) -> bool:
        return self.scheme == "natural" and self.taper is None


class ImagingWeights:
    """Briggs: w / (1 + f²W_k), with f² = (5·10^−R)² / (ΣW_k² / ΣW_k) and W_k the weight in w's uv cell.

    Uniform is w / W_k. A cell is one over the field wide, and counts each sample and its mirror image.
    Superuniform counts `npixels` cells each way. Radial is w·|uv|. Briggsabs is w / (½W_k·R² + 2·noise²), since
    tclean counts the weight of one hand, which is half of a Stokes parameter's.
    """

    def __init__(self, weighting: Weighting, samples: Stream[Products], statistics: DataStatistics, grid: Grid) -> None:
        self._weighting = weighting
        self._statistics = statistics
        self._grid = grid
        self._factor_of_cell = None if weighting.scheme in ("natural", "radial") else self._cell_factors(samples)

    def applied(self, samples: Stream[Products], power: int = 1) -> Stream[Products]:
        """With each natural weight multiplied by its imaging factor to this power."""

        def weigh(chunk: Products) -> Products:
            chunk = chunk.unmixed()
            return replace(chunk, weights=chunk.weights * self._factors(chunk) ** power)

        return samples.map(weigh)

    def _factors(self, chunk: Products) -> Array:
        factors = np.ones(1, np.float32)
        if self._factor_of_cell is not None:
            factors = self._factor_of_cell[self._cells(chunk, sign=1)]
        elif self._weighting.scheme == "radial":
            factors = (np.hypot(chunk.u, chunk.v) / self._statistics.longest.distance).astype(np.float32)
        if taper := self._weighting.taper:
            # A Gaussian's transform is the one with reciprocal widths.
            scale = 4 * np.log(2) / np.pi
            transform = Beam(scale / taper.major, scale / taper.minor, taper.angle)
            factors = factors * transform.sample(chunk.u, chunk.v).astype(np.float32)
        return factors

    def _cell_factors(self, samples: Stream[Products]) -> Array:
        weighting, grid, total_weight = self._weighting, self._grid, self._statistics.weight
        density = np.zeros(grid.size)

        def add(chunk: Products) -> None:
            weights = chunk.unit / total_weight * chunk.weights.mean(axis=0, dtype=float).ravel()
            for sign in (1, -1):
                np.add.at(density, self._cells(chunk, sign).ravel(), weights)

        (density,) = samples.accumulate(add, density)
        # Most of a finely sampled image's cells are empty, and take no memory while nothing is written to them.
        filled = np.flatnonzero(density)
        if reach := weighting.npixels or _SUPERUNIFORM_CELLS * (weighting.scheme == "superuniform"):
            from scipy.ndimage import uniform_filter

            side = 2 * reach + 1
            density = uniform_filter(density.reshape(grid.shape), side, mode="wrap").ravel() * side**2
        density = density[filled]
        if weighting.scheme in ("uniform", "superuniform"):
            factors = 1 / density
        elif weighting.scheme == "briggsabs":
            factors = 1 / (density * total_weight / 2 * weighting.robust**2 + 2 * weighting.noise**2)
        else:
            factors = 1 / (1 + density * (5 * 10**-weighting.robust) ** 2 * density.sum() / (density @ density))
        factor_of_cell = np.zeros(grid.size, np.float32)
        factor_of_cell[filled] = factors / factors.max()
        return factor_of_cell

    def _cells(self, chunk: Products, sign: int) -> Array:
        """As in tclean, u = 0 and v = 0 are edges of cells. Baselines too long for the cell alias, as in the image."""
        grid = self._grid
        x = np.floor(sign * chunk.u * grid.nx * grid.dx).astype(np.int64) % grid.nx
        y = np.floor(sign * chunk.v * grid.ny * grid.dy).astype(np.int64) % grid.ny
        return y * grid.nx + x
