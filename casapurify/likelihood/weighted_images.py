"""The PSF and residual images that the user sees, under the imaging weights."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import DataError
from casapurify.instrument.aperture import mueller_at
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.weighting import Weigher, Weighting
from casapurify.sky.model import Sky


class WeightedImages:
    """Each Stokes plane is in Jy/beam under its own PSF, and in the frame of the data, after any Mueller term."""

    def __init__(self, likelihood: Likelihood, weighting: Weighting) -> None:
        self._natural = likelihood
        planes, statistics = likelihood.shape[0], likelihood.statistics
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
        self.noise_per_unit_variance = np.sqrt(variances) / statistics.weights
        """The noise of each plane if the file's weights were the true inverse variances."""

    def psf(self, w_terms: bool) -> Array:
        likelihood = self._likelihood
        diagonal = {pair: shared for pair, shared in likelihood.statistics.kernel_of.items() if pair[0] == pair[1]}
        own = replace(likelihood, statistics=replace(likelihood.statistics, kernel_of=diagonal))
        kernels = own.kernels(likelihood.grid, w_terms)
        psf = np.array([kernels[s, s] for s in range(len(diagonal))], np.float32)
        return psf / psf[:, [[likelihood.grid.ny // 2]], [[likelihood.grid.nx // 2]]]

    def residual(self, sky: Sky) -> Array:
        pixels, points, mueller = sky.pixels, sky.points, self._natural.mueller
        if mueller:
            seen = mueller_at(mueller, self._natural.grid, points.places).forward(points.fluxes[:, None])
            pixels, points = mueller.forward(pixels), points.with_fluxes(seen[:, 0])
        return (self._likelihood.less(points).fit(pixels).residual * self._scale).astype(np.float32)
