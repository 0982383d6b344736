"""Bands of channels within which a sky is a polynomial in frequency, so that few images predict many channels."""

import math
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array

_NODE_COUNTS = range(2, 11)


@dataclass(frozen=True, eq=False)
class SubBand:
    """sky(channels[c]) = Σ_j shares[c, j] · sky(nodes[j]), where the nodes are frequencies."""

    channels: Array
    nodes: Array
    shares: Array


def sub_bands(
    frequencies: Array, steepness: float, accuracy: float, image_cost: float, terms: int = 1
) -> list[SubBand]:
    """The cheapest cover of the channels that is right to `accuracy`.

    `steepness` bounds |d ln(sky) / d ln ν|, and `image_cost` is that of an image's transforms, in channels gridded.
    The sky is also a polynomial of so many `terms`, and the last of them must be resolved however small it is.
    """
    order = np.argsort(frequencies)
    logs = np.log(frequencies[order] / frequencies.min())

    def groups_for(nodes: int) -> list[Array]:
        # Interpolation on n of Chebyshev's nodes errs by 2·(steepness·width/4)ⁿ/n!.
        width = 4 * (accuracy * math.factorial(nodes) / 2) ** (1 / nodes) / steepness
        parts = max(math.ceil(logs[-1] / width), 1 if nodes > terms else 2 * terms - nodes)
        labels = np.minimum(logs / (logs[-1] or 1) * parts, parts - 1).astype(int)
        return np.split(order, np.flatnonzero(np.diff(labels)) + 1)

    def cost(plan: tuple[int, list[Array]]) -> float:
        nodes, groups = plan
        sizes = [len(group) for group in groups]
        return sum(nodes * (image_cost + size) if size > nodes else size * (image_cost + 1) for size in sizes)

    by_channel = 1, np.split(order, len(order))
    nodes, groups = min([by_channel, *((nodes, groups_for(nodes)) for nodes in _NODE_COUNTS)], key=cost)
    bands = []
    for group in groups:
        if len(group) > nodes and np.ptp(frequencies[group]):
            bands.append(_interpolated(group, frequencies[group], nodes))
        else:
            bands += [
                SubBand(one, frequencies[one], np.ones((1, 1), np.float32)) for one in np.split(group, len(group))
            ]
    return bands


def _interpolated(channels: Array, frequencies: Array, count: int) -> SubBand:
    logs = np.log(frequencies)
    middle = (logs.max() + logs.min()) / 2
    half_width = np.ptp(logs) / 2
    chebyshev = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    shares = np.vander((logs - middle) / half_width, count) @ np.linalg.inv(np.vander(chebyshev, count))
    return SubBand(channels, np.exp(middle + half_width * chebyshev), shares.astype(np.float32))
