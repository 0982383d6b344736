"""The PSF and the residual that the user sees: under the imaging weights, and at the reference frequency."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.statistics import gather_statistics
from casapurify.errors import DataError
from casapurify.imaging.state import State
from casapurify.jones.known_matrices import ArrayMueller
from casapurify.model.weighting import ImagingWeights
from casapurify.priors.regulariser import physical_constraint
from casapurify.run.context import Channel
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import by_plane
from casapurify.spectra.measurements import residual_term


class WeightedImages:
    """Each Stokes plane is in Jy/beam under its PSF, and in the frame of the data, after any Mueller term."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        data = channel.data_term(channel.job.stokes)
        has_coupled_planes = any(s != t for s, t in data.statistics.kernel_of)
        self._weights = None
        variances = data.statistics.weights
        if has_coupled_planes or data.equation.chain.first(ArrayMueller) or not channel.job.weighting.is_natural:
            self._weights = ImagingWeights(channel.job.weighting, data.samples, data.statistics, data.grid)
            variances = gather_statistics(self._weights.applied(data.samples, power=2), data.stokes_planes).weights
            samples = self._weights.applied(data.samples)
            data = data.changed(samples=samples, statistics=gather_statistics(samples, data.stokes_planes))
        if not (variances > 0).all():
            raise DataError(
                "No weight is left for one of the Stokes parameters: the uvtaper is too strong, or no sample has both "
                "of its correlations. Weaken the taper, or image Stokes I alone."
            )
        self._data = data
        self.sums = data.statistics.weights
        """Of the imaging weights, for each plane."""
        self.noise_by_weights = np.sqrt(variances / data.equation.sensitivity) / self.sums
        """The noise of each plane if the file's weights were the true inverse variances."""

    def psf(self, w_terms: bool) -> Array:
        grid = self._data.grid
        diagonal = [(s, s) for s in range(self._data.stokes_planes)]
        kernels = self._data.psf.on(grid, w_terms=w_terms, pairs=diagonal)
        return np.array([kernels[pair] / kernels[pair][grid.ny // 2, grid.nx // 2] for pair in diagonal], np.float32)

    def residual(self, state: State) -> Array:
        """For each plane of a group's solved sky."""
        data, sky, group = state.data, state.sky, state.task.stokes
        statistics = data.statistics
        if self._weights is None:
            residual = state.final_fit().residual
        else:
            # A later group may have weighted more samples down.
            if state.store is not self._channel.store:
                data = data.changed(**self._channel.store.of_group(group))
            stokes = self._channel.job.stokes
            statistics = self._data.statistics if group == stokes else self._data.statistics.plane(stokes.index(group))
            weighted = data.changed(
                samples=self._weights.applied(data.less(sky).samples),
                statistics=statistics,
                equation=replace(data.equation, chain=data.equation.chain.without(ArrayMueller)),
            )
            residual = weighted.fit(Sky.empty(sky.image.shape, sky.spectra)).residual
        scales = by_plane(statistics.weight / statistics.weights, sky.spectra)
        return (residual if (scales == 1).all() else residual * scales[:, None, None]).astype(np.float32, copy=False)


def reference_residual(channel: Channel, skies: dict[str, Sky], residuals: dict[str, Array]) -> Array:
    """(Stokes, y, x), from the residuals of each group's planes."""
    parts = [residual_term(sky, residuals[group], channel.frequency, 0) for group, sky in skies.items()]
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def reference_sky(channel: Channel, skies: dict[str, Sky]) -> Sky:
    """The flat sky of all the groups."""
    flat_skies = []
    for group, sky in skies.items():
        flat = sky.at(channel.frequency)
        if sky.spectra:
            # The reference frequency may lie beyond the band, within which the constraint holds.
            physical = physical_constraint(group, channel.job.method.constraint)()
            fluxes = physical.prox(flat.points.fluxes[:, None].copy(), 1.0)[:, 0]
            flat = flat.with_image(physical.prox(flat.image.copy(), 1.0)).with_points(flat.points.with_fluxes(fluxes))
        flat_skies.append(flat)
    return Sky.stacked(flat_skies)
