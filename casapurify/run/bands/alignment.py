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


@dataclass(frozen=True, eq=False)
class Offset:
    """The placement of one image in another, and the covariance of its origin."""

    placement: Placement
    covariance: Array

    @classmethod
    def none(cls) -> "Offset":
        return cls(Placement(), np.zeros((2, 2)))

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
    a, b = first.under(beam)[0].at(found.thin), other.under(beam)[0].at(found.thin - found.shift)
    scale = float(a[0] @ b[0] / (b[0] @ b[0])) if "flux" in asked else 1.0
    turn = float(np.angle(np.vdot(b[1] + 1j * b[2], a[1] + 1j * a[2]))) / 2 if "evpa" in asked else 0.0
    return Offset(Placement(origin=tuple(found.shift.tolist()), scale=scale, turn=turn), found.covariance)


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
        placements = [Placement(origin=tuple(origin.tolist())) for origin in self.origins]
        if len(self.images) > 2 and asked - {"shift"}:
            places = self._links[0].thin + self.origins[1]
            surfaces, noise = zip(*(image.under(beam) for image in self.images), strict=True)
            values = np.array([each.at(places - origin) for each, origin in zip(surfaces, self.origins, strict=True)])
            frequencies = np.array([image.frequency for image in self.images])
            for band in range(1, len(self.images) - 1):
                three = [0, band, -1]
                ratios = values[three] / np.array(noise)[three, :, None]
                if "flux" in asked:
                    scale = _scale(values[three, 0], ratios[:, 0], frequencies[three])
                    placements[band] = replace(placements[band], scale=scale)
                if "evpa" in asked:
                    turn = _turn(ratios[:, 1] + 1j * ratios[:, 2], (LIGHT_SPEED / frequencies[three]) ** 2)
                    placements[band] = replace(placements[band], turn=turn)
        return [Offset(placement, self.covariance(band, top)) for band, placement in enumerate(placements)]


def _registered(first: BandImage, second: BandImage, has_core: bool) -> Registration:
    if found := register(first, second, has_core=has_core):
        return found
    raise DataError(
        f"The images at {first.frequency / 1e9:.4g} and {second.frequency / 1e9:.4g} GHz have no emission in common to "
        "align. Image each alone to see why, or leave out align."
    )


def _weights(ratios: Array, name: str) -> Array:
    """For places whose signal-to-noise ratios are (band, place). No knot counts for much more than another."""
    weights = (ratios.min(axis=0, initial=np.inf) > POLARIZED_SIGMAS) / (np.sum(ratios**-2.0, axis=0) + 0.03**2)
    if not weights.any():
        raise DataError(
            f"No optically thin emission is seen well enough in all bands for align's {name}. Leave it out."
        )
    return weights


def _scale(intensity: Array, ratios: Array, frequencies: Array) -> float:
    """That of the middle one of three bands."""
    low, middle, high = np.log(np.abs(intensity))
    share = np.log(frequencies[1] / frequencies[0]) / np.log(frequencies[2] / frequencies[0])
    return float(np.exp(np.average(low + share * (high - low) - middle, weights=_weights(ratios, "flux"))))


def _turn(polarized: Array, squares: Array) -> float:
    """Likewise, for Q + iU in σ. The outer bands are taken to differ by under a quarter turn."""
    low, middle, high = polarized
    share = (squares[1] - squares[2]) / (squares[0] - squares[2])
    errors = np.angle(high / middle) + share * np.angle(low / high)
    return float(np.angle(_weights(np.abs(polarized), "evpa") @ np.exp(1j * errors))) / 2
