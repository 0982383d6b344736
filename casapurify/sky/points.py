"""Sources much smaller than the beam, at free positions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import Grid, Window
from casapurify.sky.component import Instrument

# A Gaussian has fallen to 10⁻⁹ at this many of its deviations.
_REACH = 6.5
_GEOMETRY = 7


@dataclass(frozen=True, eq=False)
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

    def seen_in(self, grid: Grid, window: Window) -> tuple[Grid, "Points"]:
        """A window's own grid, and the points about its centre. That serves to draw them, and not to predict them."""
        own, centre = grid.placed(window)
        return own, replace(self, places=self.places - np.array(centre))

    def visibilities(self, instrument: Instrument) -> Array:
        return instrument.of_points(self.places, self.spreads, self.carriers).forward(self.fluxes[:, None])

    def on_pixels(self, grid: Grid, support: Array | None = None) -> Array:
        """With the flux and the centroid of each kept, except against the edge of the image or of the `support`."""
        image, inside = np.zeros((len(self.fluxes), *grid.shape), np.float32), grid.contains(self.places)
        if support is not None:
            inside &= support[grid.nearest(self.places)]
        if not inside.any():
            return image
        offsets, shares = zip(*(_quadrature(own, grid) for own in self.covariances[inside]), strict=True)
        owners = np.repeat(np.flatnonzero(inside), [len(own) for own in shares])
        y, x, weights = grid.neighbours(self.places[owners] + np.concatenate(offsets))
        weights *= np.concatenate(shares) * (True if support is None else support[y, x])
        weights /= np.bincount(owners, weights.sum(axis=0))[owners]
        # Summed in double precision, as a Gaussian has hundreds of nodes on a pixel.
        pixels, numbers = np.unique((y * grid.nx + x).ravel(), return_inverse=True)
        for plane, fluxes in zip(image, self.fluxes, strict=True):
            plane.flat[pixels] = np.bincount(numbers, (fluxes[owners] * weights).ravel())
        return image

    def under(self, beam: Beam, grid: Grid) -> Array:
        image = np.zeros((len(self.fluxes), *grid.shape), np.float32)
        inverses = np.linalg.inv(covariances := self.covariances + beam.covariance)
        peaks = self.fluxes * np.sqrt(np.linalg.det(beam.covariance @ inverses))
        reach = _REACH * np.sqrt(covariances[:, [1, 0], [1, 0]]) / [grid.dy, grid.dx]
        corners = np.clip(grid.pixels_of(self.places) + np.array([-reach, reach + 1]), 0, grid.shape).astype(int)
        every_east, every_north = grid.east, grid.north
        for peak, place, inverse, low, high in zip(peaks.T, self.places, inverses, *corners, strict=True):
            rows, columns = map(slice, low, high)
            east, north = every_east[:, columns] - place[0], every_north[rows] - place[1]
            exponent = inverse[0, 0] * east**2 + 2 * inverse[0, 1] * east * north + inverse[1, 1] * north**2
            image[:, rows, columns] += np.multiply.outer(peak, np.exp(-exponent / 2))
        return image


def _quadrature(covariance: Array, grid: Grid) -> tuple[Array, Array]:
    """Offsets (node, 2) and shares of the flux that stand for a Gaussian."""
    if not covariance.any():
        return np.zeros((1, 2)), np.ones(1)
    # Sharing each node among four pixels adds a sixth of a square pixel.
    values, vectors = np.linalg.eigh(covariance - np.diag([grid.dx, grid.dy]) ** 2 / 6)
    steps = np.mgrid[-12:13, -12:13].reshape(2, -1).T / 3
    return steps * np.sqrt(np.maximum(values, 0)) @ vectors.T, np.exp(-np.sum(steps**2, axis=1) / 2)
