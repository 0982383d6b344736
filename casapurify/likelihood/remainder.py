"""The data less the pixels, kept from pass to pass so that only what has changed is predicted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.tile import Tile
from casapurify.data.stokes import Products
from casapurify.likelihood.misfit import weighted_power
from casapurify.likelihood.point_sum import PointSum
from casapurify.sky.band import Spectra

# In σ: the norm of the error that a rough prediction may have. It is spread over all the beams that have changed.
_TOLERANCE = 5.0


@dataclass(frozen=True, eq=False)
class Subtraction:
    """`setting` is the objects that a prediction depends on besides the sky."""

    setting: tuple[object, ...]
    pixels: Array
    spectra: Spectra | None
    tile: Tile

    def shares_setting(self, other: "Subtraction") -> bool:
        same = all(own is theirs for own, theirs in zip(self.setting, other.setting, strict=True))
        return same and self.tile.is_part == other.tile.is_part

    def equals(self, other: "Subtraction") -> bool:
        same = self.shares_setting(other) and self.spectra is other.spectra
        return same and not self.tile.any(not np.array_equal(self.pixels, other.pixels))


class Remainder:
    """`variance` is the noise's in the likelihood's units, as the last pass found it."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Subtraction, list[Products]]] = {}
        self.variance, self.points, self._spent = 0.0, PointSum(), 0.0

    def clear(self) -> None:
        self._kept.clear()
        self.points = PointSum()

    def known(self, wanted: Subtraction, rough: bool) -> list[Products] | None:
        found = (
            chunks for kind, (own, chunks) in self._kept.items() if (rough or kind == "exact") and own.equals(wanted)
        )
        return next(found, None)

    def exact(self, wanted: Subtraction, data: list[Products], predict: Callable[[Products], Array]) -> list[Products]:
        self._kept.clear()
        chunks = [replace(own, data=own.data - predict(own)) for own in data]
        self._kept["exact"] = replace(wanted, pixels=wanted.pixels.copy()), chunks
        return chunks

    def base_for(self, wanted: Subtraction, rough: bool) -> tuple[Subtraction, list[Products], float] | None:
        """The last exact or `rough` one, if only the sky has changed since, and the norm of its error."""
        for kind, spent in (("rough", self._spent), ("exact", 0.0))[not rough :]:
            base = self._kept.get(kind)
            if base and base[0].shares_setting(wanted) and (base[0].spectra is None) == (wanted.spectra is None):
                return *base, spent
        return None

    def rough(
        self, wanted: Subtraction, start: list[Products], change: Callable[[Products], Array], error: float,
        weight: float, spent: float, keep_exact: bool,
    ) -> list[Products] | None:  # fmt: skip
        """`start` less a cheap prediction of the `change`, unless that is too large for its relative `error`.

        `spent` is the norm of the error that `start` has already. `change` gives a new array.
        """
        self._kept.pop("rough", None)
        if not keep_exact:
            self._kept.pop("exact", None)
        power, chunks = 0.0, []
        for own in start:
            predicted = change(own)
            power += own.unit * weighted_power(predicted, own.weights)
            self._spent = spent + error * (power / weight) ** 0.5
            if self._spent > _TOLERANCE * self.variance**0.5:
                return None
            chunks.append(replace(own, data=np.subtract(own.data, predicted, out=predicted)))
        self._kept["rough"] = replace(wanted, pixels=wanted.pixels.copy()), chunks
        return chunks
