"""The shifts, flux scales and EVPA offsets that bring several images together."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from casapurify.analysis.bands.band_image import BandImage
from casapurify.analysis.bands.registration import Registration, register
from casapurify.analysis.polarization import POLARIZED_SIGMAS
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam, common_beam
from casapurify.core.grid import LIGHT_SPEED
from casapurify.data.placement import Placement
from casapurify.errors import DataError
from casapurify.run.results import Result

# No place is trusted to better than this share, so that no knot counts for much more than another.
_FLOOR = 0.03
# So many neighbouring places share their errors.
_PLACES_ALIKE = 12


@dataclass(frozen=True, eq=False)
class Offset:
    """The placement of one image in another, and the covariance of its origin, ln(scale) and turn."""

    placement: Placement
    covariance: Array

    @classmethod
    def none(cls) -> "Offset":
        return cls(Placement(), np.zeros((4, 4)))

    @property
    def origin(self) -> Array:
        return np.array(self.placement.origin)

    def after(self, inner: "Offset") -> "Offset":
        """That of what the `inner` one has placed in this one's image."""
        outer, placed = self.placement, inner.placement
        east, north = (self.origin + inner.origin).tolist()
        placement = Placement(origin=(east, north), scale=outer.scale * placed.scale, turn=outer.turn + placed.turn)
        return Offset(placement, self.covariance + inner.covariance)


def band_image(result: Result) -> BandImage:
    image, grid = result.channels[0], result.grid
    assert image
    return BandImage(
        frequency=result.spectrum.first,
        grid=grid,
        beam=image.beam,
        model=image.sky.on_pixels(grid),
        restore=lambda beam: image.sky.restored(beam, grid),
        residual=image.residual,
        noise=image.noise,
    )


def offset_in_band(first: BandImage, other: BandImage, asked: frozenset[str]) -> Offset:
    """That of another image of the same band. They differ in nothing else, so all their emission counts."""
    found = _registered(first, other, has_core=False)
    beam = common_beam([first.beam, other.beam])
    (a, noise_a), (b, noise_b) = first.under(beam), other.under(beam)
    values = np.array([a.at(found.thin), b.at(found.thin - found.shift)])
    return _offset(found.shift, found.covariance, values, np.array([noise_a, noise_b]), (np.array([1, -1]),) * 2, asked)


class BandChain:
    """Bands from the lowest frequency up, each registered on the next. Places are in the image of the `top` one."""

    def __init__(self, images: list[BandImage], top: int) -> None:
        self.images = images
        self._links = [_registered(higher, lower, has_core=True) for lower, higher in pairwise(images)]
        link, band = np.ogrid[: len(images) - 1, : len(images)]
        self.moved = (band <= link).astype(float) - (top <= link)
        """(link, band): the factor of each link's shift in each band's."""
        self.covariances = np.array([link.covariance for link in self._links])
        self.origins = self.moved.T @ np.array([link.shift for link in self._links])

    @property
    def core(self) -> Array:
        return self._links[-1].core + self.origins[-1]

    def covariance(self, band: int, other: int) -> Array:
        """That of the shift between two bands."""
        return np.tensordot((self.moved[:, band] - self.moved[:, other]) ** 2, self.covariances, 1)

    def offsets(self, top: int, asked: frozenset[str], beam: Beam) -> list[Offset]:
        """The outer bands keep their scale and their EVPA, and the thin jet is a power law and one screen between."""
        offsets = [_shift_alone(origin, self.covariance(band, top)) for band, origin in enumerate(self.origins)]
        if len(self.images) < 3 or asked == {"shift"}:
            return offsets
        places = self._links[0].thin + self.origins[1]
        surfaces, noise = zip(*(image.under(beam) for image in self.images), strict=True)
        values = np.array([each.at(places - origin) for each, origin in zip(surfaces, self.origins, strict=True)])
        frequencies = np.array([image.frequency for image in self.images])
        for band in range(1, len(self.images) - 1):
            three = [0, -1, band]
            low, high, middle = np.array([np.log(frequencies), (LIGHT_SPEED / frequencies) ** 2]).T[three]
            factors = tuple(np.array([share, 1 - share, -1]) for share in (middle - high) / (low - high))
            covariance = self.covariance(band, top)
            offsets[band] = _offset(
                self.origins[band], covariance, values[three], np.array(noise)[three], factors, asked
            )
        return offsets


def _registered(first: BandImage, second: BandImage, has_core: bool) -> Registration:
    if found := register(first, second, has_core=has_core):
        return found
    raise DataError(
        f"The images at {first.frequency / 1e9:.4g} and {second.frequency / 1e9:.4g} GHz have no emission in common to "
        "align. Image each alone to see why, or leave out align."
    )


def _shift_alone(origin: Array, covariance: Array) -> Offset:
    return Offset(Placement(origin=tuple(origin.tolist())), np.pad(covariance, (0, 2)))


def _offset(
    origin: Array, covariance: Array, values: Array, noise: Array, factors: tuple[Array, ...], asked: frozenset[str]
) -> Offset:
    """With the scale and the turn of the last of some images, from their `values` (image, Stokes, place).

    Each is the mean over the places of a sum of the images' ln I, or of their angles, with the first or the second
    `factors`. The angles of the first two images are taken to differ by under a quarter turn.
    """
    offset = _shift_alone(origin, covariance)
    scale, turn = 1.0, 0.0
    ratios = values / noise[..., None]
    if "flux" in asked:
        logs = factors[0] @ np.log(np.abs(values[:, 0]))
        mean, offset.covariance[2, 2] = _mean(logs, _weights(ratios[:, 0], "flux"))
        scale = float(np.exp(mean))
    if "evpa" in asked:
        polarized = ratios[:, 1] + 1j * ratios[:, 2]
        weights = _weights(np.abs(polarized), "evpa")
        turns = np.exp(1j * factors[1] @ np.angle(polarized / polarized[1]))
        middle = np.angle(weights @ turns)
        mean, offset.covariance[3, 3] = _mean(np.angle(turns * np.exp(-1j * middle)) / 2, weights)
        turn = float(middle / 2 + mean)
    return replace(offset, placement=replace(offset.placement, scale=scale, turn=turn))


def _weights(ratios: Array, name: str) -> Array:
    """For places whose signal-to-noise ratios are (image, place)."""
    weights = (ratios.min(axis=0, initial=np.inf) > POLARIZED_SIGMAS) / (np.sum(ratios**-2.0, axis=0) + _FLOOR**2)
    if np.count_nonzero(weights) < 2:
        raise DataError(
            f"No optically thin emission is seen well enough in all files for align's {name}. Leave it out."
        )
    return weights


def _mean(values: Array, weights: Array) -> tuple[float, float]:
    """With its variance, from the scatter of the values."""
    mean = np.average(values, weights=weights)
    independent = weights.sum() ** 2 / np.sum(weights**2) / _PLACES_ALIKE
    return float(mean), float(np.average((values - mean) ** 2, weights=weights) / max(independent - 1, 1))
