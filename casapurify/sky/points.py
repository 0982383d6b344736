"""Sources much smaller than the beam, at free positions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.record import record
from casapurify.products.beam import Beam
from casapurify.sky.component import Instrument

# A Gaussian has fallen to 10⁻⁹ at this many of its deviations.
_REACH = 6.5
_GEOMETRY = 7


@record
class Points:
    """Each is a true point or, where the data resolve it slightly, a small Gaussian."""

    fluxes: Array  # (Stokes, point), Jy
    places: Array  # (point, 2): the direction cosines l and m
    spreads: Array  # (point, 3): the covariances ll, lm and mm, in radians²
    carriers: Array  # (point, 2): α and RM, where the fluxes are the planes of a `Band`

    @classmethod
    def none(cls, planes: int) -> "Points":
        return cls.from_table(np.zeros((0, _GEOMETRY + planes)))

    @classmethod
    def from_table(cls, table: Array) -> "Points":
        return cls(table[:, _GEOMETRY:].T, table[:, :2], table[:, 2:5], table[:, 5:_GEOMETRY])

    @classmethod
    def from_flat_table(cls, table: Array) -> "Points":
        return cls.from_table(np.insert(table, [5, 5], 0, axis=1))

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        return cls.from_table(np.concatenate([part.table for part in parts]))

    @property
    def table(self) -> Array:
        """As they are stored: a row for each, of the place, the spreads, the carrier and the fluxes."""
        return np.column_stack([self.places, self.spreads, self.carriers, self.fluxes.T])

    @property
    def flat_table(self) -> Array:
        """Without the carriers, as a model image holds them."""
        return np.delete(self.table, [5, 6], axis=1)

    @property
    def resolved(self) -> Array:
        return np.any(self.spreads != 0, axis=1)

    @property
    def covariances(self) -> Array:
        """(point, 2, 2)."""
        return self.spreads[:, [[0, 1], [1, 2]]]

    @property
    def peak(self) -> float:
        return float(np.abs(self.fluxes).max(initial=0))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: Array | list[int]) -> "Points":
        return Points.from_table(self.table[chosen])

    def numbers_of(self, others: "Points") -> Array:
        """For each of them, which of these is the very same, or −1. None is matched twice."""
        known = defaultdict(list)
        for number, own in enumerate(self.table):
            known[own.tobytes()].append(number)
        return np.array([(known[own.tobytes()] or [-1]).pop() for own in others.table], int)

    def with_fluxes(self, fluxes: Array) -> "Points":
        return replace(self, fluxes=fluxes)

    def visibilities(self, instrument: Instrument) -> Array:
        return instrument.of_points(self.places, self.spreads, self.carriers).forward(self.fluxes[:, None])

    def on_pixels(self, grid: Grid, support: Array | None = None) -> Array:
        """With the flux and the centroid of each kept, except against the edge of the image or of the `support`."""
        image, inside = np.zeros((len(self.fluxes), *grid.shape), np.float32), grid.contains(self.places)
        if support is not None:
            inside &= support[grid.nearest(self.places)]
        for flux, place, covariance in zip(
            self.fluxes.T[inside], self.places[inside], self.covariances[inside], strict=True
        ):
            offsets, shares = _quadrature(covariance, grid)
            y, x, weights = grid.neighbours(place + offsets)
            weights *= shares * (True if support is None else support[y, x])
            for plane, own in zip(image, flux, strict=True):
                np.add.at(plane, (y, x), own * weights / weights.sum())
        return image

    def under(self, beam: Beam, grid: Grid) -> Array:
        image = np.zeros((len(self.fluxes), *grid.shape), np.float32)
        for flux, place, own in zip(self.fluxes.T, self.places, self.covariances + beam.covariance, strict=True):
            reach = _REACH * np.sqrt(own.diagonal()[::-1]) / [grid.dy, grid.dx]
            low, high = np.clip(grid.pixels_of(place) + np.array([-reach, reach + 1]), 0, grid.shape).astype(int)
            rows, columns = map(slice, low, high)
            east, north, inverse = grid.east[:, columns] - place[0], grid.north[rows] - place[1], np.linalg.inv(own)
            exponent = inverse[0, 0] * east**2 + 2 * inverse[0, 1] * east * north + inverse[1, 1] * north**2
            dilution = np.sqrt(np.linalg.det(beam.covariance @ inverse))
            image[:, rows, columns] += np.multiply.outer(flux * dilution, np.exp(-exponent / 2))
        return image


def _quadrature(covariance: Array, grid: Grid) -> tuple[Array, Array]:
    """Offsets (node, 2) and shares of the flux that stand for a Gaussian."""
    if not covariance.any():
        return np.zeros((1, 2)), np.ones(1)
    # Sharing each node among four pixels adds a sixth of a square pixel.
    values, vectors = np.linalg.eigh(covariance - np.diag([grid.dx, grid.dy]) ** 2 / 6)
    steps = np.mgrid[-12:13, -12:13].reshape(2, -1).T / 3
    return steps * np.sqrt(np.maximum(values, 0)) @ vectors.T, np.exp(-np.sum(steps**2, axis=1) / 2)
