"""Bands of channels within which a sky is a polynomial in frequency, so that few images predict many channels."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from casapurify.core.arrays import Array

_ORDERS = (2, 3, 4, 5, 6)


@dataclass(frozen=True, eq=False)
class SubBand:
    """sky(channels[c]) = Σ_j shares[c, j] · sky(nodes[j])."""

    channels: Array
    nodes: Array
    shares: Array


def sub_bands(frequencies: Array, rate: float, accuracy: float, image_cost: float) -> list[SubBand]:
    """The cheapest cover of the channels that is right to `accuracy`.

    `rate` bounds |d ln(sky) / d ln ν|, and `image_cost` is that of an image's transforms, in channels gridded.
    """
    order, logs = np.argsort(frequencies), np.log(np.sort(frequencies))
    best, least = np.split(order, len(order)), len(order) * (image_cost + 1)
    nodes = 1
    for count in _ORDERS:
        # The error of interpolation on Chebyshev's nodes.
        width = 4 * (accuracy * factorial(count) / 2) ** (1 / count) / rate
        parts = max(int(np.ceil((logs[-1] - logs[0]) / width)), 1)
        labels = np.minimum((logs - logs[0]) / (logs[-1] - logs[0] + 1e-300) * parts, parts - 1).astype(int)
        groups = np.split(order, np.flatnonzero(np.diff(labels)) + 1)
        cost = sum(
            count * (image_cost + len(own)) if len(own) > count else len(own) * (image_cost + 1) for own in groups
        )
        if cost < least:
            best, least, nodes = groups, cost, count
    bands = []
    for group in best:
        if len(group) > nodes and np.ptp(frequencies[group]):
            bands.append(_interpolated(group, frequencies[group], nodes))
        else:
            bands += [
                SubBand(own, frequencies[own], np.ones((1, 1), np.float32)) for own in np.split(group, len(group))
            ]
    return bands


def _interpolated(channels: Array, frequencies: Array, count: int) -> SubBand:
    logs, at = np.log(frequencies), np.cos(np.pi * (np.arange(count) + 0.5) / count)
    middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
    shares = np.vander((logs - middle) / half, count) @ np.linalg.inv(np.vander(at, count))
    return SubBand(channels, np.exp(middle + half * at), shares.astype(np.float32))
