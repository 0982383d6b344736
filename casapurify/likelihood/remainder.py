"""The data less the pixels, kept from pass to pass so that only what has changed is predicted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.record import record
from casapurify.core.tile import Tile
from casapurify.data.stokes import Products
from casapurify.sky.band import Spectra

# In σ: the norm of the error that a rough prediction may have. It is spread over all the beams that have changed.
_TOLERANCE = 5.0


@record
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
        self.variance = 0.0

    def clear(self) -> None:
        self._kept.clear()

    def known(self, wanted: Subtraction, rough: bool) -> list[Products] | None:
        found = (
            chunks for kind, (own, chunks) in self._kept.items() if (rough or kind == "exact") and own.equals(wanted)
        )
        return next(found, None)

    def exact(self, wanted: Subtraction, data: list[Products], predict: Callable[[Products], Array]) -> list[Products]:
        self.clear()
        chunks = [replace(own, data=own.data - predict(own)) for own in data]
        self._kept["exact"] = replace(wanted, pixels=wanted.pixels.copy()), chunks
        return chunks

    def base_for(self, wanted: Subtraction) -> tuple[Subtraction, list[Products]] | None:
        """The last exact one, if only the sky has changed since."""
        base = self._kept.get("exact")
        return (
            base
            if base and base[0].shares_setting(wanted) and (base[0].spectra is None) == (wanted.spectra is None)
            else None
        )

    def rough(
        self,
        wanted: Subtraction,
        start: list[Products],
        change: Callable[[Products], Array],
        error: float,
        weight: float,
    ) -> list[Products] | None:
        """`start` less a cheap prediction of the `change`, unless that is too large for its relative `error`."""
        self._kept.pop("rough", None)
        allowed, chunks = _TOLERANCE**2 * self.variance / error**2 * weight, []
        for own in start:
            predicted = change(own)
            allowed -= own.unit * float(np.sum(own.weights * np.abs(predicted) ** 2, dtype=float))
            if allowed < 0:
                return None
            chunks.append(replace(own, data=own.data - predicted))
        self._kept["rough"] = replace(wanted, pixels=wanted.pixels.copy()), chunks
        return chunks
