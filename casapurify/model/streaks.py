"""How far averaging spreads a source in the image."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.views import SINGLE_DISH
from casapurify.model.equation.smearing import KINDS
from casapurify.model.visibility_term import VisibilityTerm


def streak_covariances(data: VisibilityTerm, places: Array) -> Array:
    """(place, kind, 2, 2) in radians²: the covariance that each kind of smearing would add to a source's shape.

    It is a mean over the data, in which each pointing counts by its weight at the place.
    """
    smearing = data.equation.smearing
    covariances = np.zeros((len(places), len(KINDS), 2, 2))
    weights = np.zeros(len(places))
    if smearing is None or not len(places):
        return covariances

    def add(chunk: Products) -> None:
        if chunk.view == SINGLE_DISH:
            return
        gains = np.ones((1, 1, 1, len(places)))
        for term in data.equation.chain.unpolarized.directional:
            if response := term.mean_response(chunk.view):
                gains = response.on_points(places, None).forward(gains)
        weight = chunk.unit * chunk.weights.sum(dtype=float) * gains[0, 0, 0] ** 2
        streaks = smearing.streaks(chunk, places)
        covariances[:] += np.einsum("p,pka,pkb->pkab", weight, streaks, streaks) / 12
        weights[:] += weight

    total, total_weights = data.samples.accumulate(add, covariances, weights)
    return total / np.maximum(total_weights, 1e-300)[:, None, None, None]
