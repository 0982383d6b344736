"""The PSF and residual images that the user sees, under the imaging weights."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.stokes import Products
from casapurify.errors import DataError
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.weighting import Weigher, Weighting
from casapurify.sky.model import Sky


class WeightedImages:
    """Each Stokes plane is in Jy/beam under its own PSF, and in the frame of the data, after any Mueller term.

    Images are on the likelihood's tile.
    """

    def __init__(self, likelihood: Likelihood, weighting: Weighting) -> None:
        self._natural = likelihood
        planes, statistics = len(likelihood.statistics.weights), likelihood.statistics
        coupled = any(s != t for s, t in statistics.kernel_of)
        self.is_natural = weighting.is_natural and not coupled and not likelihood.mueller
        self._likelihood, variances = likelihood, statistics.weights
        if not self.is_natural:
            weigher = Weigher(weighting, likelihood)
            statistics = gather_statistics(weigher.chunks(), planes, likelihood.ranks)
            variances = gather_statistics(weigher.chunks(2), planes, likelihood.ranks).weights
            self._likelihood = replace(
                likelihood, chunks=weigher.chunks, statistics=statistics, mueller=None, nuisance=None
            )
        if not (variances > 0).all():
            raise DataError(
                "No weight is left for one of the Stokes parameters: the uvtaper is too strong, or no sample has both "
                "of its correlations. Weaken the taper, or image Stokes I alone."
            )
        self.weights = statistics.weights
        self._scale = (statistics.weight / statistics.weights)[:, None, None]
        self.noise_per_unit_variance = (
            np.sqrt(variances * statistics.weight / self._likelihood.weight) / statistics.weights
        )
        """The noise of each plane if the file's weights were the true inverse variances."""

    def psf(self, w_terms: bool) -> Array:
        likelihood = self._likelihood
        diagonal = {pair: shared for pair, shared in likelihood.statistics.kernel_of.items() if pair[0] == pair[1]}
        own = replace(likelihood, statistics=replace(likelihood.statistics, kernel_of=diagonal))
        kernels = own.kernels_on_tile(w_terms)
        psf = np.array([kernels[s, s] for s in range(len(diagonal))], np.float32)
        psf /= likelihood.tile.at(psf, *np.reshape(likelihood.grid.shape, (2, 1, 1)) // 2)
        return psf

    def residual(self, sky: Sky, plane: int | None) -> Array:
        """For each of the sky's planes. It is that of one Stokes `plane` of the data, or of all."""
        weighted = (self._likelihood if plane is None else self._likelihood.plane(plane)).under(sky.spectra)
        natural = self._natural

        def chunks() -> Iterator[Products]:
            return (replace(chunk, data=chunk.data - natural.expected(chunk, sky)) for _, chunk, _ in weighted.pieces())

        residual = replace(weighted, chunks=chunks, points=None).fit(np.zeros(weighted.shape, np.float32)).residual
        return self.scaled(residual, plane)

    def scaled(self, residual: Array, plane: int | None) -> Array:
        """From the likelihood's units to Jy/beam."""
        scale = np.tile(self._scale, (len(residual) // len(self._scale), 1, 1)) if plane is None else 1
        return (residual if np.all(scale == 1) else residual * scale).astype(np.float32, copy=False)
