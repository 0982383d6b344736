"""Imaging weights, as in tclean. They shape the PSF, the beam and the residual image."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.data.stokes import Products
from casapurify.data.visibilities import in_wavelengths
from casapurify.likelihood.likelihood import Likelihood


@dataclass(frozen=True)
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


class Weigher:
    """Briggs: w / (1 + f²W_k), with f² = (5·10^−R)² / (ΣW_k² / ΣW_k) and W_k the weight in w's uv cell.

    Uniform is w / W_k. A cell is one over the field wide, and counts each sample and its mirror image.
    Superuniform counts `npixels` cells each way. Briggsabs is w / (W_k·R² + 2·noise²), and radial is w·|uv|.
    """

    def __init__(self, weighting: Weighting, likelihood: Likelihood) -> None:
        self._likelihood, self._taper = likelihood, weighting.taper
        self._factors: Array | None = None
        self._radial = weighting.scheme == "radial"
        if weighting.scheme in ("natural", "radial"):
            return
        density = np.zeros(likelihood.grid.size)
        for _, chunk, factor in likelihood.plain.pieces():
            weights = factor * chunk.weights.mean(axis=0, dtype=float).ravel()
            for sign in (1, -1):
                np.add.at(density, self._cells(chunk, sign).ravel(), weights)
        # Most of a finely sampled image's cells are empty, and take no memory while nothing is written to them.
        filled = np.flatnonzero(density := likelihood.ranks.total(density))
        if reach := weighting.npixels or 3 * (weighting.scheme == "superuniform"):
            from scipy.ndimage import uniform_filter

            side = 2 * reach + 1
            density = uniform_filter(density.reshape(likelihood.grid.shape), side, mode="wrap").ravel() * side**2
        density = density[filled]
        if weighting.scheme in ("uniform", "superuniform"):
            factors = 1 / density
        elif weighting.scheme == "briggsabs":
            factors = 1 / (density * likelihood.statistics.weight * weighting.robust**2 + 2 * weighting.noise**2)
        else:
            factors = 1 / (1 + density * (5 * 10**-weighting.robust) ** 2 * density.sum() / (density @ density))
        self._factors = np.zeros(likelihood.grid.size, np.float32)
        self._factors[filled] = factors / factors.max()

    def chunks(self, power: int = 1) -> Iterator[Products]:
        """The data with each natural weight multiplied by its imaging factor to this power."""
        for _, chunk, _ in self._likelihood.pieces():
            chunk = chunk.unmixed()
            factor = np.float32(1) if self._factors is None else self._factors[self._cells(chunk, 1)]
            if self._radial:
                factor = (np.hypot(*_uv(chunk)) / self._likelihood.statistics.longest[3]).astype(np.float32)
            if self._taper:
                u, v = _uv(chunk)
                # A Gaussian's transform is the one with reciprocal widths.
                scale = 4 * np.log(2) / np.pi
                transform = Beam(scale / self._taper.major, scale / self._taper.minor, self._taper.angle)
                factor = factor * transform.sample(u, v).astype(np.float32)
            yield replace(chunk, weights=chunk.weights * factor**power)

    def _cells(self, chunk: Products, sign: int) -> Array:
        grid, (u, v) = self._likelihood.grid, _uv(chunk)
        # As in tclean, u = 0 and v = 0 are edges of cells.
        # Baselines too long for the cell alias onto the grid, here as in the image.
        x = np.floor(sign * u * grid.nx * grid.dx).astype(np.int64) % grid.nx
        y = np.floor(sign * v * grid.ny * grid.dy).astype(np.int64) % grid.ny
        return y * grid.nx + x


def _uv(chunk: Products) -> tuple[Array, Array]:
    return in_wavelengths(chunk.uvw[:, 0], chunk.frequencies), in_wavelengths(chunk.uvw[:, 1], chunk.frequencies)
