"""Sources much smaller than the beam, at free positions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, freeze, largest
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED, Grid, Window
from casapurify.optim.operators.operator import Operator
from casapurify.sky.band import Band, taylor_term
from casapurify.sky.carrier import Carrier
from casapurify.sky.component import Aperture, Component, pattern_at
from casapurify.sky.depth_structure import DepthStructure

# A Gaussian has fallen to 10⁻⁹ at this many of its deviations.
_REACH = 6.5
# The columns of the points' table.
_PLACE = slice(0, 2)
_SPREAD = slice(2, 5)
_CARRIER = slice(5, 13)
_STRUCTURE = slice(7, 13)
_FLUXES = slice(13, None)
_CARRIER_COLUMNS = _CARRIER.stop - _CARRIER.start
# A thick structure is drawn with thin screens that hold it to this many times the band's longest λ², as a restored
# cube in Faraday depth reaches beyond the band.
_BEYOND_BAND = 1.5


@dataclass(frozen=True, eq=False)
class Points(Component):
    """Each is a true point or, where the data resolve it slightly, a small Gaussian."""

    fluxes: Array  # (plane, point), Jy: Stokes parameters, or the planes of the `band`
    places: Array  # (point, 2): the direction cosines l and m
    spreads: Array  # (point, 3): the covariances ll, lm and mm, in radians²
    carriers: Array
    """(point, 8): the spectral index, the RM and a `DepthStructure`, which count only with a `band`. If there are only
    the first two, the points are thin."""
    band: Band | None = None

    def __post_init__(self) -> None:
        if missing := _CARRIER_COLUMNS - self.carriers.shape[1]:
            object.__setattr__(self, "carriers", np.hstack([self.carriers, np.zeros((len(self.carriers), missing))]))
        freeze(self.fluxes, self.places, self.spreads, self.carriers)

    @classmethod
    def none(cls, planes: int, band: Band | None = None) -> "Points":
        return cls.from_table(np.zeros((0, _FLUXES.start + planes)), band)

    @classmethod
    def from_table(cls, table: Array, band: Band | None = None) -> "Points":
        return cls(table[:, _FLUXES].T, table[:, _PLACE], table[:, _SPREAD], table[:, _CARRIER], band)

    @classmethod
    def from_flat_table(cls, table: Array) -> "Points":
        return cls.from_table(np.insert(table, [_CARRIER.start] * _CARRIER_COLUMNS, 0, axis=1))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Points":
        thin = arrays["points"]
        structure = arrays.get("depth_structure", np.zeros((len(thin), len(DepthStructure._fields))))
        return cls.from_table(np.hstack([thin[:, : _STRUCTURE.start], structure, thin[:, _STRUCTURE.start :]]))

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        """They take the band of the first part."""
        return cls.from_table(np.concatenate([part.table for part in parts]), parts[0].band)

    @property
    def table(self) -> Array:
        """A row for each, of the place, the spreads, the carrier and the fluxes."""
        return np.column_stack([self.places, self.spreads, self.carriers, self.fluxes.T])

    @property
    def flat_table(self) -> Array:
        """Without the carriers, as a model image holds them."""
        return np.delete(self.table, _CARRIER, axis=1)

    @property
    def alpha(self) -> Array:
        return self.carriers[:, 0]

    @property
    def rm(self) -> Array:
        return self.carriers[:, 1]

    @property
    def structure(self) -> DepthStructure:
        return DepthStructure(*self.carriers[:, 2:].T)

    @property
    def are_complex(self) -> Array:
        """Which are more than one thin Faraday screen."""
        return np.any(self.carriers[:, 2:] != 0, axis=1)

    @property
    def resolved(self) -> Array:
        return np.any(self.spreads != 0, axis=1)

    @property
    def covariances(self) -> Array:
        """(point, 2, 2)."""
        return self.spreads[:, [[0, 1], [1, 2]]]

    @property
    def peak(self) -> float:
        return largest(self.fluxes)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: Array | list[int]) -> "Points":
        return Points.from_table(self.table[chosen], self.band)

    def numbers_of(self, others: "Points") -> Array:
        """For each of them, which of these is the very same, or −1. None is matched twice."""
        known = defaultdict(list)
        for number, row in enumerate(self.table):
            known[row.tobytes()].append(number)
        return np.array([(known[row.tobytes()] or [-1]).pop() for row in others.table], int)

    def with_fluxes(self, fluxes: Array) -> "Points":
        return replace(self, fluxes=fluxes)

    def seen_in(self, grid: Grid, window: Window) -> tuple[Grid, "Points"]:
        """A window's grid, and the points about its centre. That serves to draw them, and not to predict them."""
        part, centre = grid.placed(window)
        return part, replace(self, places=self.places - np.array(centre))

    def by_channel(self, frequencies: Array) -> Array:
        """The fluxes (Stokes, channel, point) that these channels see. Without a band there is one for all."""
        planes = self.fluxes[:, None]
        return self._carrier(self.band, frequencies[:, None]).forward(planes) if self.band else planes

    def predict(self, aperture: Aperture) -> Array:
        return self._operator(aperture).forward(self.by_channel(aperture.rows.frequencies)[:, None])

    def gradient(self, aperture: Aperture, values: Array) -> Array:
        """(plane, 6, point): by each flux, and then for a unit of it by l, m and the three spreads."""
        sums = self._operator(aperture).adjoint(values)
        if self.band:
            sums = self._carrier(self.band, aperture.rows.frequencies[:, None]).adjoint(sums)
        return sums.sum(axis=2)

    def at(self, frequency: float, order: int = 0) -> "Points":
        if self.band is None:
            return self.with_fluxes(np.zeros_like(self.fluxes)) if order else self
        band = self.band
        fluxes = taylor_term(
            lambda near: self._carrier(band, near, observed=False).forward(self.fluxes), frequency, order
        )
        return Points(fluxes, self.places, self.spreads, np.zeros_like(self.carriers))

    def on_band(self, band: Band, carriers: Array) -> "Points":
        """As nearly the same points as other indices and RMs (point, 2), or another band, allow.

        Their structure in Faraday depth is a factor of its own, which stays if the band rotates.
        """
        old = self
        if band.rotating:
            old, carriers = self.without_structure(), np.hstack([carriers[:, :2], self.carriers[:, 2:]])
        fluxes = band.fitted(lambda frequency: old.at(frequency).fluxes, *carriers.T[:2])
        return Points(fluxes, self.places, self.spreads, carriers, band)

    def without_structure(self) -> "Points":
        return replace(self, carriers=self.carriers[:, :2])

    def as_thin_screens(self) -> "Points":
        """The same emission, with several thin points in the place of each complex one. They share its I and V."""
        band = self.band
        if not (band and band.rotating):
            return self
        parts = [self[np.flatnonzero(~self.are_complex)]]
        for number in np.flatnonzero(self.are_complex):
            structure = DepthStructure(*self.carriers[number, 2:])
            offsets, weights = structure.thin_screens(_BEYOND_BAND * band.squares.max())
            screens = self[np.full(len(offsets), number)]
            terms = screens.fluxes.reshape(band.terms, len(band.stokes), -1)
            linear = (terms[:, 1] + 1j * terms[:, 2]) * weights * np.exp(2j * offsets * band.mean_square)
            terms = terms * np.abs(weights) / np.abs(weights).sum()
            terms[:, 1], terms[:, 2] = linear.real, linear.imag
            carriers = np.column_stack([screens.alpha, screens.rm + offsets])
            parts.append(replace(screens, fluxes=terms.reshape(band.planes, -1), carriers=carriers))
        return Points.joined(parts)

    def on_pixels(self, grid: Grid, support: Array | None = None) -> Array:
        """Each keeps its flux and its centroid, except against the edge of the image or of the `support`."""
        image = np.zeros((len(self.fluxes), *grid.shape), np.float32)
        inside = grid.contains(self.places)
        if support is not None:
            inside &= support[grid.nearest(self.places)]
        if not inside.any():
            return image
        offsets, shares = zip(*(_quadrature(covariance, grid) for covariance in self.covariances[inside]), strict=True)
        point_of_node = np.repeat(np.flatnonzero(inside), [len(nodes) for nodes in shares])
        y, x, weights = grid.neighbours(self.places[point_of_node] + np.concatenate(offsets))
        weights *= np.concatenate(shares)
        if support is not None:
            weights *= support[y, x]
        weights /= np.bincount(point_of_node, weights.sum(axis=0))[point_of_node]
        # The sum is in double precision, as a Gaussian has hundreds of nodes on a pixel.
        pixels, pixel_of_node = np.unique((y * grid.nx + x).ravel(), return_inverse=True)
        for plane, fluxes in zip(image, self.fluxes, strict=True):
            plane.flat[pixels] = np.bincount(pixel_of_node, (fluxes[point_of_node] * weights).ravel())
        return image

    def restored(self, beam: Beam, grid: Grid) -> Array:
        """Each is the Gaussian whose covariance is the sum of the point's and the beam's, at its exact place."""
        image = np.zeros((len(self.fluxes), *grid.shape), np.float32)
        covariances = self.covariances + beam.covariance
        inverses = np.linalg.inv(covariances)
        peaks = self.fluxes * np.sqrt(np.linalg.det(beam.covariance @ inverses))
        reach = _REACH * np.sqrt(covariances[:, [1, 0], [1, 0]]) / [grid.dy, grid.dx]
        corners = np.clip(grid.pixels_of(self.places) + np.array([-reach, reach + 1]), 0, grid.shape).astype(int)
        grid_east, grid_north = grid.east, grid.north
        for peak, place, inverse, low, high in zip(peaks.T, self.places, inverses, *corners, strict=True):
            rows, columns = map(slice, low, high)
            east = grid_east[:, columns] - place[0]
            north = grid_north[rows] - place[1]
            exponent = inverse[0, 0] * east**2 + 2 * inverse[0, 1] * east * north + inverse[1, 1] * north**2
            image[:, rows, columns] += np.multiply.outer(peak, np.exp(-exponent / 2))
        return image

    def flux(self, grid: Grid) -> float:
        return float(self.fluxes[0, grid.contains(self.places)].sum())

    def mixed(self, matrix: Array) -> "Points":
        """Those that are left with no flux are dropped."""
        fluxes = matrix @ self.fluxes
        return self.with_fluxes(fluxes)[np.flatnonzero(fluxes.any(axis=0))]

    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> "Points":
        """A point stays as it is where the pattern is not known."""
        return self.with_fluxes(self.fluxes * np.nan_to_num(pattern_at(pattern, grid, self.places), nan=1) ** power)

    def arrays(self) -> dict[str, Array]:
        arrays = {"points": np.delete(self.table, _STRUCTURE, axis=1)}
        return arrays | {"depth_structure": self.table[:, _STRUCTURE]} if self.are_complex.any() else arrays

    def _operator(self, aperture: Aperture) -> Operator:
        return aperture.point_operator(self.places, self.spreads, by_channel=self.band is not None)

    def _carrier(self, band: Band, frequency: Array | float, observed: bool = True) -> Carrier:
        """At a frequency, or at (channel, 1) of them."""
        if not (band.rotating and self.are_complex.any()):
            return band.carrier(self.alpha, self.rm, frequency, observed)
        squares, structure = (LIGHT_SPEED / frequency) ** 2, self.structure
        first, second = structure.first(squares), structure.second(squares)
        if observed and band.lossy:
            first, second = (
                first * band.loss(self.rm, frequency),
                second * band.loss(self.rm + structure.offset, frequency),
            )
        turn = (first + second) * np.exp(2j * self.rm * (squares - band.mean_square))
        return replace(
            band.carrier(self.alpha, self.rm, frequency, observed=False), turn=np.array([turn.real, turn.imag])
        )


def _quadrature(covariance: Array, grid: Grid) -> tuple[Array, Array]:
    """Offsets (node, 2) and shares of the flux that stand for a Gaussian."""
    if not covariance.any():
        return np.zeros((1, 2)), np.ones(1)
    # Sharing each node among four pixels adds a sixth of a square pixel.
    variances, axes = np.linalg.eigh(covariance - np.diag([grid.dx, grid.dy]) ** 2 / 6)
    # There are three nodes to a deviation, out to four deviations.
    steps = np.mgrid[-12:13, -12:13].reshape(2, -1).T / 3
    return steps * np.sqrt(np.maximum(variances, 0)) @ axes.T, np.exp(-np.sum(steps**2, axis=1) / 2)
