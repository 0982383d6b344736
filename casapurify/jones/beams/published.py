"""What is published of the difference between the two hands of a telescope's own beam."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.jones.algebra import as_full
from casapurify.jones.beams.dishes import Dish, MeerKat, Vla, katbeam_at
from casapurify.jones.beams.voltage import RoundVoltage, Voltage

# In radians × Hz: each circular hand of the VLA points this far from the axis, so that the two are 2.4′ apart at 1 GHz
# (Cotton & Uson 2008).
_SQUINT = np.radians(1.2 / 60) * 1e9


@dataclass(frozen=True, eq=False)
class Squinted(RoundVoltage):
    """The VLA's right hand points towards `side`, a unit vector on the dish, and its left hand the other way."""

    side: tuple[float, ...] = (1.0, 0.0)

    def jones(self, offsets: Array, frequencies: Array) -> Array:
        moves = np.multiply.outer(_SQUINT / frequencies, self.side)
        hands = [
            [
                self.dish.voltage(np.hypot(*(offsets - sign * move).T), hertz)
                for move, hertz in zip(moves, frequencies, strict=True)
            ]
            for sign in (1, -1)
        ]
        return as_full(np.array(hands, np.complex64).swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class TwoHands(RoundVoltage):
    """katbeam's horizontal and vertical voltages. The first is X if `side` is positive, and else Y."""

    side: tuple[float, ...] = (1.0,)

    def jones(self, offsets: Array, frequencies: Array) -> Array:
        hands = []
        for frequency in frequencies.tolist():
            model, megahertz = katbeam_at(frequency)
            x, y = np.degrees(offsets.T) * frequency / 1e6 / megahertz
            hands.append([model.HH(x, y, megahertz), model.VV(x, y, megahertz)][:: 1 if self.side[0] > 0 else -1])
        return as_full(np.array(hands, np.complex64).transpose(1, 2, 0))


def sides_of(dish: Dish) -> int:
    """The dimensions of the `side` that the data must settle for this dish, as it depends on the receiver or the file.

    It is zero if nothing is published of its hands.
    """
    return 2 if isinstance(dish, Vla) else 1 if isinstance(dish, MeerKat) else 0


def with_hands(dish: Dish, side: Array) -> Voltage:
    if isinstance(dish, Vla):
        return Squinted(dish, "RL", tuple(side.tolist()))
    return TwoHands(dish, "XY", tuple(side.tolist()))
