"""Taking up what is published of the two hands of the telescope's beam, if the data show it."""

import logging
from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.imaging.state import State
from casapurify.jones.beams.published import sides_of, with_hands
from casapurify.jones.beams.voltage import RoundVoltage
from casapurify.jones.directions.effects import Effects
from casapurify.steps.directions.renewal import DepartureRenewal

log = logging.getLogger(__name__)

# What it must take off χ², in variances of the residual image.
_DECISIVE = 25.0


def with_published_hands(state: State, effects: Effects, renewal: DepartureRenewal) -> Effects | None:
    """None if nothing is published, or if the data are better fitted without it, as simulations mostly are.

    Which way the squint points depends on the receiver, and which of MeerKAT's hands is X on the file. So that `side`
    is fitted.
    """
    beams = effects.beams
    voltage = beams.voltages[0] if beams else None
    if not (beams and isinstance(voltage, RoundVoltage) and set(beams.voltages) == {voltage} and not voltage.hands):
        return None
    dish, dimensions = voltage.dish, sides_of(voltage.dish)
    if not dimensions:
        return None

    def towards(side: Array) -> Effects:
        return replace(effects, beams=replace(beams, voltages=[with_hands(dish, side)] * len(beams.voltages)))

    # The difference between opposite sides is the part that polarizes.
    noise = 10 * state.noise
    pairs = [
        [renewal.departure(state, Effects(towards(sign * side).beams), noise) for sign in (1, -1)]
        for side in np.eye(dimensions)
    ]

    def products(chunk: Products) -> Array:
        columns = [chunk.from_stokes(one.of_rows(chunk) - other.of_rows(chunk)) / 2 for one, other in pairs]
        flat = np.array([*columns, chunk.data]).reshape(dimensions + 1, -1)
        return (flat.conj() * chunk.weights.ravel() @ flat.T).real * chunk.unit / state.data.weight

    sums = state.data.residuals(state.sky, rough=True).sum(products, (dimensions + 1,) * 2)
    fitted = np.linalg.lstsq(sums[:-1, :-1], sums[:-1, -1], rcond=None)[0]
    # The sky has absorbed a part of it, so the fit finds less than is published.
    if fitted @ sums[:-1, -1] < _DECISIVE * state.noise**2 or np.linalg.norm(fitted) < 0.1:
        return None
    log.info("The data show the published difference between the beam's two hands, which is included")
    return towards(fitted / np.linalg.norm(fitted))
