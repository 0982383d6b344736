"""Rotation-measure synthesis at the points, and at a lattice of places on the extended emission."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.smoothing import smoothed
from casapurify.data.products import Products
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.band import Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra
from casapurify.spectra.smoothing import pixels_in_beam

# In σ: a peak in Faraday depth that noise does not reach among some thousand trials.
DETECTED = 5.5
# A place costs a direct sum over all the data, so the lattice is spaced for about this many.
_MOST_PLACES = 400
# In σ: only emission this bright can hold a polarization that could be found.
_BRIGHT = 6.0
# This many trial depths to the resolution let a parabola find a peak.
_OVERSAMPLING = 6
# This bounds the size of the table of filters.
_DEPTHS_AT_ONCE = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Sightlines:
    """The spectra of Q + iU at some places, as (channel, place) in Jy/beam. The points come first."""

    band: Band
    places: Array  # (place, 2): l and m
    rm: Array  # of each place's carrier
    model: Array
    residual: Array
    point_count: int
    spacing: int
    """That of the lattice, in pixels."""

    @classmethod
    def of(cls, data: VisibilityTerm, sky: Sky, band: Band, *, width: float, sigma: float, rough: bool) -> "Sightlines":
        """`width` is the beam's deviation in pixels. A sky without spectra is seen in the channels of `band`."""
        grid = data.grid
        y, x, spacing = _lattice(smoothed(sky.image[0], width) * pixels_in_beam(width), width, sigma)
        planes = np.array([smoothed(plane, width)[y, x] for plane in sky.image]) * pixels_in_beam(width)
        # The lattice, as an image of one row.
        lattice = Pixels(planes[:, None], sky.spectra and sky.spectra.within((y[None], x[None])))
        q, u = lattice.by_channel(band.frequencies)[1:3, :, 0]
        places = np.vstack([sky.points.places, grid.places_of(np.column_stack([y, x]))])
        return cls(
            band=band,
            places=places,
            rm=np.append(sky.points.rm, np.broadcast_to((sky.spectra or Spectra.flat(band)).rm, grid.shape)[y, x]),
            model=np.hstack([_model_spectra(sky.points, band), q + 1j * u]),
            residual=_residual_spectra(data.less(sky, rough), band, places),
            point_count=len(sky.points),
            spacing=spacing,
        )

    @classmethod
    def of_points(cls, remainder: VisibilityTerm, points: Points) -> "Sightlines":
        """`remainder` is the data term with all but these points taken out. They must have a band."""
        band = points.band
        assert band
        alone = Sky.empty((band.planes, 1, 1), Spectra.flat(band)).with_points(points)
        return cls(
            band=band,
            places=points.places,
            rm=points.rm,
            model=_model_spectra(points, band),
            residual=_residual_spectra(remainder.less(alone), band, points.places),
            point_count=len(points),
            spacing=1,
        )

    @property
    def observed(self) -> Array:
        return self.model + self.residual

    @property
    def lattice(self) -> "Sightlines":
        """Without the points."""
        return self._part(slice(self.point_count, None), point_count=0)

    @property
    def points(self) -> "Sightlines":
        return self._part(slice(self.point_count), self.point_count)

    def _part(self, chosen: slice, point_count: int) -> "Sightlines":
        return replace(
            self,
            places=self.places[chosen],
            rm=self.rm[chosen],
            model=self.model[:, chosen],
            residual=self.residual[:, chosen],
            point_count=point_count,
        )


def trial_depths(band: Band, limits: tuple[float, float]) -> Array:
    """Return evenly spaced Faraday depths in rad/m², from one limit to the other."""
    step = band.resolution / _OVERSAMPLING
    return np.linspace(*limits, max(int(np.ptp(limits) / step), 2) + 1)


def synthesis(band: Band, spectra: Array, depths: Array) -> Array:
    """Return F(φ) = Σ w·L·P·exp(−2iφ(λ² − ⟨λ²⟩)) / √(Σ w·L²) as (depth, place), for spectra P (channel, place).

    The w are the channels' shares of the weight, and L is the loss within a channel at the depth φ. This is the
    matched filter, whose noise is that of the dirty image (Brentjens & de Bruyn 2005).
    """
    weighted = (spectra * band.shares[:, None]).astype(np.complex64)
    parts = []
    for batch in np.array_split(depths, len(depths) // _DEPTHS_AT_ONCE + 1):
        screens = thin_screens(band, batch)
        filters = screens.conj() / np.sqrt(np.abs(screens) ** 2 @ band.shares)[:, None]
        parts.append(filters.astype(np.complex64) @ weighted)
    return np.concatenate(parts)


def thin_screens(band: Band, depths: Array) -> Array:
    """Return (depth, channel): what the channels see of a unit of Q + iU at ⟨λ²⟩."""
    turns = np.exp(2j * depths[:, None] * (band.squares - band.mean_square))
    return turns * band.loss(depths[:, None], band.frequencies) if band.lossy else turns


def peak_depths(power: Array, depths: Array) -> tuple[Array, Array]:
    """Return the depth of each place's peak in `power` (depth, place), by a parabola, and its height."""
    best = np.clip(power.argmax(axis=0), 1, len(depths) - 2)
    places = np.arange(power.shape[1])
    before, at, after = (power[best + offset, places] for offset in (-1, 0, 1))
    shift = np.clip((after - before) / np.maximum(4 * at - 2 * before - 2 * after, 1e-30), -1, 1)
    return depths[best] + shift * (depths[1] - depths[0]), power.max(axis=0)


def sharpened(remainder: VisibilityTerm, band: Band, places: Array, depths: Array, width: float) -> Array:
    """Return for each place where the residual's peak in Faraday depth is highest, within `width` pixels of it."""
    grid = remainder.grid
    offsets = np.mgrid[-4:5, -4:5].reshape(2, -1).T * width / 4
    trials = grid.places_of((grid.pixels_of(places)[:, None] + offsets).reshape(-1, 2))
    heights = np.abs(synthesis(band, _residual_spectra(remainder, band, trials), depths)).max(axis=0)
    return trials[heights.reshape(len(places), -1).argmax(axis=1) + len(offsets) * np.arange(len(places))]


def q_and_u_of(data: VisibilityTerm, adjoint: Callable[[Array], Array], values: Array) -> Array:
    """Return Q and U of an adjoint of values (Stokes, …). The other planes are left out unless a term mixes them."""
    if any(term.polarizes for term in data.equation.chain.directional):
        return adjoint(values)[1:3]
    return adjoint(values[1:3])


def _lattice(image: Array, width: float, sigma: float) -> tuple[Array, Array, int]:
    """Return the y and the x of places on the bright emission, from the brightest down, and their spacing."""
    y, x = indices_of(image > _BRIGHT * sigma)
    spacing = max(round(2 * width), int(np.ceil(np.sqrt(len(y) / _MOST_PLACES))), 1)
    order = np.argsort(-image[y, x], kind="stable")
    # Each cell gives its brightest pixel, so that no compact source falls between places.
    cells = y[order] // spacing * image.shape[1] + x[order] // spacing
    _, first_in_cell = np.unique(cells, return_index=True)
    chosen = order[np.sort(first_in_cell)][: 2 * _MOST_PLACES]
    return y[chosen], x[chosen], spacing


def _model_spectra(points: Points, band: Band) -> Array:
    q, u = points.by_channel(band.frequencies)[1:3]
    return np.broadcast_to(q + 1j * u, (len(band.frequencies), len(points)))


def _residual_spectra(remainder: VisibilityTerm, band: Band, places: Array) -> Array:
    """Return each channel's dirty image of Q + iU at the places, for a data term with the whole sky taken out."""
    sums = np.zeros((len(band.frequencies), len(places)), complex)
    weights = np.zeros(len(band.frequencies))
    if not len(places):
        return sums

    def add(chunk: Products) -> None:
        q_weights = chunk.coupling(1, 1)
        if q_weights is None:
            return
        operator = remainder.aperture(chunk).point_operator(places, np.zeros((len(places), 3)), by_channel=True)
        q, u = q_and_u_of(remainder, operator.adjoint, chunk.to_stokes(chunk.data * chunk.weights))[:, 0]
        channels = np.minimum(np.searchsorted(band.frequencies, chunk.frequencies), len(band.frequencies) - 1)
        np.add.at(sums, channels, (q + 1j * u) * (chunk.unit / remainder.weight))
        np.add.at(weights, channels, q_weights.sum(axis=0, dtype=float) * chunk.unit / remainder.statistics.weight)

    total, total_weights = remainder.samples.accumulate(add, sums, weights)
    return total / np.where(total_weights > 0, total_weights, np.inf)[:, None]
