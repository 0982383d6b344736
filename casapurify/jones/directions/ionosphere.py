"""A thin screen of phase above the array."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction
from casapurify.core.grid import EARTH_ROTATION
from casapurify.data.visibilities import Observation
from casapurify.jones.directions.sightings import Directions, Sightings
from casapurify.jones.directions.term import Derivatives, DirectionTerm, Look, SolutionTimes

DEGREE = 9
# The Earth's rotation angle in radians at J2000, and that moment as MJD in seconds.
_ANGLE_AT_EPOCH, _EPOCH = 4.894961, 51544.5 * 86400
_FIRST_DISTANCE = 3e5
# The limits of the distance in metres, and of the sine of the elevation.
_DISTANCES = (3e4, 3e6)
_LOWEST = 0.2
# A step may change ln(distance), or the slant, by this much.
_LARGEST_STEP = 0.3
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Screen(DirectionTerm):
    """J = exp(i·(ν₀/ν)·Σ_k c_k(t)·φ_k(x)), where x = (u, v) of the station + d·(l, m) is its ray's pierce point.

    The φ_k span the polynomials of `DEGREE` over a square of half side `radius`, and are scaled so that coefficients of
    one variance give Kolmogorov's turbulence. The distance d = `distance` / sin(elevation)^`slant` is fitted too.
    """

    name = "ionosphere"
    size = 0.4

    positions: Array  # (station, 3): ITRF, in metres
    centre: Direction
    origin: Array
    """The l and m of the image's centre about that one."""
    frequency: float
    radius: float
    distance: float = _FIRST_DISTANCE
    slant: float = 0.5

    @classmethod
    def flat(
        cls, times: SolutionTimes, observation: Observation, present: Array, *, reach: float, frequency: float
    ) -> "Screen":
        """For the stations that are `present`, and directions out to a `reach` in radians."""
        positions = np.array([station.position for station in observation.stations])
        extent = float(np.linalg.norm(positions[present] - positions[present].mean(axis=0), axis=1).max())
        return cls(
            times=times,
            values=np.zeros((len(times), _modes().shape[1])),
            positions=np.where(
                np.isin(range(len(positions)), present)[:, None], positions, positions[present].mean(axis=0)
            ),
            centre=observation.centre.to("J2000"),
            origin=np.zeros(2),
            frequency=frequency,
            radius=extent + _FIRST_DISTANCE * reach,
        )

    def with_constants_moved(self, step: Array) -> Self:
        by_distance, by_slant = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP).tolist()
        distance = float(np.clip(self.distance * np.exp(by_distance), *_DISTANCES))
        return replace(self, distance=distance, slant=float(np.clip(self.slant + by_slant, 0, 1)))

    def scale(self, frequency: float) -> float:
        return 2 * self.radius / DEGREE / self.distance

    def phases(self, seen: Sightings, directions: Directions) -> Array:
        """(direction, sighting) in radians at its `frequency`."""
        coefficients = (self.values @ _modes().T)[self.times.slots(seen.time)]
        return np.einsum("psk,sk->ps", _polynomials(self._pierce_points(seen, directions)), coefficients)

    def factors(self, seen: Sightings, directions: Directions) -> Array:
        phases = np.multiply.outer(self.phases(seen, directions), self.frequency / seen.frequencies).astype(np.float32)
        return np.cos(phases) + np.complex64(1j) * np.sin(phases)

    def derivatives(self, look: Look) -> Derivatives:
        seen, directions = look.seen, look.directions
        nudged = [replace(self, distance=self.distance * np.exp(_NUDGE)), replace(self, slant=self.slant + _NUDGE)]
        by_constants = (
            np.array([each.phases(seen, directions) for each in nudged]) - self.phases(seen, directions)
        ) / _NUDGE
        by_values = _polynomials(self._pierce_points(seen, directions)) @ _modes()
        slopes = np.concatenate(
            [by_values.transpose(1, 2, 0), by_constants.transpose(2, 0, 1)], axis=1, dtype=np.float32
        )
        turned = look.visibilities * (1j * self.frequency / seen.frequencies).astype(np.complex64)
        by_row = (slopes[seen.first] - slopes[seen.second]) @ turned.view(np.float32).swapaxes(0, 1)
        return Derivatives(shared=by_row.view(np.complex64).swapaxes(0, 1))

    def _pierce_points(self, seen: Sightings, directions: Directions) -> Array:
        """(direction, sighting, 2), in units of the radius. Precession moves them too little to matter."""
        turn = np.exp(1j * (_ANGLE_AT_EPOCH + EARTH_ROTATION * (seen.time - _EPOCH)))
        middle = self.positions.mean(axis=0)

        def along_axes(vectors: Array) -> Array:
            equatorial = (vectors[..., 0] + 1j * vectors[..., 1]) * turn
            celestial = np.column_stack(np.broadcast_arrays(equatorial.real, equatorial.imag, vectors[..., 2]))
            return celestial @ self.centre.axes().T

        sine = np.maximum(along_axes(middle / np.linalg.norm(middle))[:, 2:], _LOWEST)
        rays = (directions.places + self.origin)[:, None] * (self.distance / sine**self.slant)
        return (along_axes(self.positions[seen.station] - middle)[:, :2] + rays) / self.radius


def _polynomials(points: Array) -> Array:
    """(…, 2) → (…, polynomial): Legendre's products up to the degree, but for the constant. Beyond ±1 they hold."""
    along_x, along_y = np.moveaxis(legendre.legvander(np.clip(points, -1, 1), DEGREE), -2, 0)
    first, second = np.nonzero(np.add.outer(range(DEGREE + 1), range(DEGREE + 1)) <= DEGREE)
    return along_x[..., first[1:]] * along_y[..., second[1:]]


@cache
def _modes() -> Array:
    """(polynomial, mode): a square root of the coefficients' covariance, for a structure function of r^(5/3)."""
    side = np.linspace(-1, 1, 2 * DEGREE + 7)
    points = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    fit = np.linalg.pinv(np.column_stack([_polynomials(points), np.ones(len(points))]))[:-1]
    return np.linalg.cholesky(-fit @ np.linalg.norm(points[:, None] - points, axis=-1) ** (5 / 3) @ fit.T / 2)
