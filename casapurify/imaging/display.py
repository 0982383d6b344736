"""The PSF and residual images that the user sees, under the imaging weights."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import DataError
from casapurify.imaging.census import take_census
from casapurify.imaging.likelihood import Likelihood
from casapurify.imaging.weighting import Weigher, Weighting


class Display:
    """Each Stokes plane is in Jy/beam under its own PSF, and in the frame of the data, after any Mueller term."""

    def __init__(self, likelihood: Likelihood, weighting: Weighting) -> None:
        self._natural = likelihood
        planes, census = likelihood.shape[0], likelihood.census
        coupled = any(s != t for s, t in census.kernel_of)
        self.is_natural = weighting.is_natural and not coupled and not likelihood.mueller
        self._likelihood, variances = likelihood, census.weights
        if not self.is_natural:
            weigher = Weigher(weighting, likelihood)
            census = take_census(weigher.chunks(), planes, likelihood.ranks)
            variances = take_census(weigher.chunks(2), planes, likelihood.ranks).weights
            self._likelihood = replace(likelihood, chunks=weigher.chunks, census=census, mueller=None, nuisance=None)
        if not (variances > 0).all():
            raise DataError(
                "No weight is left for one of the Stokes parameters: the uvtaper is too strong, or no sample has both "
                "of its correlations. Weaken the taper, or image Stokes I alone."
            )
        self._scale = (census.weight / census.weights)[:, None, None]
        self.noise_per_unit_variance = np.sqrt(variances) / census.weights
        """The noise of each plane if the file's weights were the true inverse variances."""

    def psf(self, w_terms: bool) -> Array:
        likelihood = self._likelihood
        diagonal = {pair: shared for pair, shared in likelihood.census.kernel_of.items() if pair[0] == pair[1]}
        own = replace(likelihood, census=replace(likelihood.census, kernel_of=diagonal))
        kernels = own.kernels(likelihood.grid, w_terms)
        psf = np.array([kernels[s, s] for s in range(len(diagonal))], np.float32)
        return psf / psf[:, [[likelihood.grid.ny // 2]], [[likelihood.grid.nx // 2]]]

    def residual(self, model: Array) -> Array:
        apparent = self._natural.mueller.forward(model) if self._natural.mueller else model
        return (self._likelihood.fit(apparent).residual * self._scale).astype(np.float32)
