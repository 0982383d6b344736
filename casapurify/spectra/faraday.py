"""Rotation-measure synthesis at the points, and at a lattice of places on the extended emission."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.backends.direct_sum import SpectralSum
from casapurify.core.arrays import Array, indices_of
from casapurify.core.tile import within
from casapurify.likelihood.likelihood import Likelihood
from casapurify.model.measurement import Brightness
from casapurify.sky.band import Band
from casapurify.sky.model import Sky
from casapurify.sky.points import Points
from casapurify.spectra.smoothing import smoothed

# A place costs a direct sum over all the data.
_MOST_PLACES = 400
# In σ: only emission this bright can hold a polarization that could be found.
_BRIGHT = 6.0
# Trial depths to the resolution.
_OVERSAMPLING = 6
_DEPTHS_AT_ONCE = 256
# In its deviations: where a Gaussian has fallen to nothing.
_REACH = 6


@dataclass(frozen=True, eq=False)
class Sightlines:
    """Q + iU (channel, place) in Jy/beam, with the points first. `step` is the lattice's, in pixels."""

    band: Band
    places: Array
    carriers: Array  # (place, 2)
    model: Array
    residual: Array
    points: int
    step: int

    @classmethod
    def of(cls, likelihood: Likelihood, sky: Sky, band: Band, width: float, sigma: float) -> "Sightlines":
        """`width` is the beam's deviation in pixels. A sky without spectra is seen on `band`."""
        grid, spectra, tile = likelihood.grid, sky.spectra, likelihood.tile
        window = tile.beyond([_REACH * width + 1] * 2)
        restored = smoothed(tile.widened(sky.pixels, window), width)[:, *within(window, tile.window)]
        restored *= max(2 * np.pi * width**2, 1)
        bright = indices_of(restored[0] > _BRIGHT * sigma)
        step = max(round(2 * width), int(np.ceil(np.sqrt(tile.sum(len(bright[0])) / _MOST_PLACES))), 1)
        # The brightest pixel of each cell, so that no compact source falls between places.
        own = _highest_of_cells(np.column_stack([np.transpose(bright) + tile.corner, restored[0][bright]]), step)
        y, x = _highest_of_cells(tile.joined(own), step)[: 2 * _MOST_PLACES, :2].astype(int).T
        maps = (spectra.alpha, spectra.rm) if spectra else np.zeros((2, 1, 1))
        carriers = np.vstack(
            [sky.points.carriers, np.transpose([np.broadcast_to(own, grid.shape)[y, x] for own in maps])]
        )
        planes = np.hstack([sky.points.fluxes, tile.at(restored, y, x)])[:, None]
        if spectra:
            planes = band.carrier(carriers[:, 0], carriers[:, 1], band.channels[0][:, None], observed=True).forward(
                planes
            )
        model = np.broadcast_to(planes[1] + 1j * planes[2], (band.channels.shape[1], len(carriers)))
        rest = likelihood.under(spectra).less_pixels(sky.pixels).less(sky.points)
        places = np.vstack([sky.points.places, grid.places_of(np.column_stack([y, x]))])
        return cls(band, places, carriers, model, _residual_spectra(rest, band, places), len(sky.points), step)

    @classmethod
    def of_points(cls, likelihood: Likelihood, points: Points) -> "Sightlines":
        """`likelihood` has spectra, and the pixels taken out."""
        assert likelihood.spectra
        band, (alpha, rm) = likelihood.spectra.band, points.carriers.T
        planes = band.carrier(alpha, rm, band.channels[0][:, None], observed=True).forward(points.fluxes[:, None])
        residual = _residual_spectra(likelihood.less(points), band, points.places)
        return cls(band, points.places, points.carriers, planes[1] + 1j * planes[2], residual, len(points), 1)

    def depths(self, limits: tuple[float, float]) -> Array:
        step = self.band.resolution / _OVERSAMPLING
        return np.linspace(*limits, max(int(np.ptp(limits) / step), 2) + 1)

    def synthesis(self, spectra: Array, depths: Array) -> Array:
        """(depth, place): the matched filter's amplitude, whose noise is that of the dirty image."""
        band, weighted = self.band, (spectra * self.band.channels[1][:, None]).astype(np.complex64)
        parts = []
        for own in np.array_split(depths[:, None], len(depths) // _DEPTHS_AT_ONCE + 1):
            loss = band.loss(own, band.channels[0]) if band.lossy else np.ones(len(band.squares))
            filters = (
                np.exp(-2j * own * (band.squares - band.mean_square))
                * loss
                / np.sqrt(loss**2 @ band.channels[1])[..., None]
            )
            parts.append(filters.astype(np.complex64) @ weighted)
        return np.concatenate(parts)

    def gain_by_switching_loss(self) -> float:
        """What χ² would fall by, in the likelihood's units, if `Band.lossy` were the opposite."""
        band, frequencies = self.band, self.band.channels[0][:, None]
        alpha, rm = self.carriers.T
        carrier, loss = band.carrier(alpha, rm, frequencies, observed=False), band.loss(rm, frequencies)
        assert carrier.turn is not None and carrier.polarized is not None
        roots = np.sqrt(band.channels[1])[:, None]
        data, misfits = (
            ((self.model + self.residual) * (carrier.turn[0] - 1j * carrier.turn[1]) * roots).T[..., None],
            [],
        )
        for lossy in (band.lossy, not band.lossy):
            basis = np.linalg.qr((carrier.polarized * carrier.gain * roots * (loss if lossy else 1)).T)[0]
            misfits.append(-np.sum(np.abs(basis.swapaxes(1, 2) @ data) ** 2))
        return float(misfits[0] - misfits[1])


def peaks(power: Array, depths: Array) -> tuple[Array, Array]:
    """The depth and the height of each column's highest value, by a parabola through its neighbours."""
    best, columns = np.clip(power.argmax(axis=0), 1, len(depths) - 2), np.arange(power.shape[1])
    before, at, after = (power[best + shift, columns] for shift in (-1, 0, 1))
    shift = np.clip((after - before) / np.maximum(4 * at - 2 * before - 2 * after, 1e-30), -1, 1)
    return depths[best] + shift * (depths[1] - depths[0]), power.max(axis=0)


def _highest_of_cells(table: Array, step: int) -> Array:
    """Of rows of y, x and a height: the highest in each square of that side, from the highest down."""
    table = table[np.argsort(-table[:, 2], kind="stable")]
    return table[np.sort(np.unique(table[:, :2] // step @ [1, 1j], return_index=True)[1])]


def _residual_spectra(rest: Likelihood, band: Band, places: Array) -> Array:
    frequencies = band.channels[0]
    sums, weights = np.zeros((len(frequencies), len(places)), complex), np.zeros(len(frequencies))
    for _, chunk, factor in replace(rest, by_frequency=True).pieces() if len(places) else ():
        if (own := chunk.coupling(1, 1)) is None:
            continue
        misfit = Brightness(chunk.response).adjoint(rest.data_less_points(chunk) * chunk.weights)
        spreads = np.zeros((len(places), 3))
        direct = SpectralSum(
            chunk.uvw, chunk.frequencies, places, spreads, rest.nthreads, rest.noise, rest.ranks.copies
        )
        q, u = direct.adjoint(misfit[1:3])[:, : len(chunk.frequencies)]
        channels = np.minimum(np.searchsorted(frequencies, chunk.frequencies), len(frequencies) - 1)
        np.add.at(sums, channels, (q + 1j * u) * factor * rest.aperture(chunk).gains_at(places, chunk.frequencies))
        np.add.at(weights, channels, own.sum(axis=0, dtype=float) * chunk.unit / rest.statistics.weight)
    sums, weights = rest.ranks.total(sums), rest.ranks.total(weights)
    return sums / np.where(weights > 0, weights, np.inf)[:, None]
