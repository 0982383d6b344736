"""How the visibilities depart from those under the mean primary beam, as one more component of the sky."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from casapurify.backends import jones_sums
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.data.products import mix_planes
from casapurify.data.stokes import STOKES
from casapurify.data.views import SINGLE_DISH
from casapurify.data.visibilities import Rows
from casapurify.jones.directions.effects import Effects
from casapurify.model.sky_parts import Part, SkyDivider, directions_of
from casapurify.parallel.threads import map_threads
from casapurify.sky.component import Aperture, Component
from casapurify.sky.sky import Sky

_CACHE_BYTES = 1e9


class _Cache(dict[tuple[int, ...], Array]):
    def __reduce__(self) -> tuple[type, tuple[()]]:
        """It is stored and sent empty."""
        return _Cache, ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Departure(Component):
    """δV_ab = Σ over the `parts` p of a sky of (J_ap·V_p·J_bp† − b_p·V_p), for its `stokes` parameters.

    J is the product of the `effects`, b the mean beam, and V_p a part's visibilities with neither. With this beside it,
    the sky that the parts were taken from is predicted exactly, while it is still solved for under the mean beam alone.
    What it gains after that lacks only its departure, so it is enough to renew this as the sky settles.
    """

    effects: Effects
    parts: Sequence[Part]
    divider: SkyDivider
    stokes: str
    nthreads: int
    mixing: Array
    """From those Stokes parameters to the ones that it predicts."""
    _kept: _Cache = field(default_factory=_Cache)

    def predict(self, aperture: Aperture) -> Array:
        return mix_planes(self.mixing, self.of_rows(aperture.rows))

    def of_rows(self, rows: Rows) -> Array:
        """(Stokes, row, channel). Do not write to it."""
        key = (
            rows.view,
            *(zlib.crc32(np.ascontiguousarray(each).data) for each in (rows.origins, rows.uvw, rows.frequencies)),
        )
        if (values := self._kept.get(key)) is None:
            parts = () if rows.view == SINGLE_DISH else self.parts
            shares = [parts[thread :: self.nthreads] for thread in range(self.nthreads)]
            values = reduce(np.add, map_threads(partial(self._sum, rows), shares))
            values.flags.writeable = False
            if values.nbytes + sum(kept.nbytes for kept in self._kept.values()) < _CACHE_BYTES:
                self._kept[key] = values
        return values

    def gradient(self, aperture: Aperture, values: Array) -> Array:
        return np.zeros(0)

    def at(self, frequency: float, order: int = 0) -> "Departure":
        return self

    def on_pixels(self, grid: Grid) -> Array:
        """One empty plane, which adds to any number."""
        return np.zeros((1, *grid.shape), np.float32)

    def flux(self, grid: Grid) -> float:
        return 0.0

    def mixed(self, matrix: Array) -> "Departure":
        return replace(self, mixing=matrix @ self.mixing)

    def attenuated(self, pattern: Array, grid: Grid, power: int = 1) -> "Departure":
        return self

    def arrays(self) -> dict[str, Array]:
        return {}

    def _sum(self, rows: Rows, parts: Sequence[Part]) -> Array:
        effects = self.effects
        planes = [STOKES.index(name) for name in self.stokes]
        out = np.zeros((len(STOKES) if effects.is_polarized else len(planes), *rows.shape), np.complex64)
        if not parts:
            return out[: len(planes)]
        seen = effects.sightings(rows)
        pose = effects.beams.pose(seen) if effects.beams and effects.moves_beam else None
        errors, shape = effects.errors(seen), (len(seen.time), len(rows.frequencies))
        for part, usual in zip(
            parts, np.ascontiguousarray(self.divider.usual(rows, directions_of(parts).places).T), strict=True
        ):
            direction = directions_of([part])
            if pose and not usual.any():
                continue
            gains = effects.factors(seen, direction)[0]
            ends = seen.first, seen.second, effects.fluxes(rows.time, direction)[0]
            if pose and effects.is_polarized:
                jones = np.ascontiguousarray((pose.jones(part.place, errors) * gains).reshape(4, *shape).swapaxes(0, 1))
                for fringe, fluxes in part.terms(self.divider.bare, rows):
                    jones_sums.add_full(
                        out, fringe, np.eye(4, dtype=np.float32)[:, planes] @ fluxes, usual, jones, *ends
                    )
                continue
            gains = np.array(
                np.broadcast_to(gains * pose.mean(direction.places, errors)[0] if pose else gains, shape), order="C"
            )
            for fringe, fluxes in part.terms(self.divider.bare, rows):
                # Where the stations' beams are not worked out, the mean one stands for them.
                fluxes, less = (fluxes, usual) if pose else (fluxes * usual, np.ones_like(usual))
                jones_sums.add_scalar(out, fringe, fluxes, less, gains, *ends)
        return out[planes] if effects.is_polarized else out


def without_departure(sky: Sky) -> Sky:
    return sky.with_others(other for other in sky.others if not isinstance(other, Departure))
