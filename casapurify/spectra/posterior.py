"""A posterior of one or two values, on a grid that closes in on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from casapurify.core.arrays import Array

# An odd number, so that the middle of a box is a node.
_NODES = 33
# Cells whose log is this far below the peak's hold nothing.
_DEPTH = 10.0
# A box that would keep this share of its width is fine enough.
_SETTLED = 0.6
_MOST_ZOOMS = 14

Extra = TypeVar("Extra")


class Box(NamedTuple):
    """The span of one value, which may move within its `bounds`."""

    low: float
    high: float
    bounds: tuple[float, float]

    @property
    def step(self) -> float:
        return (self.high - self.low) / _NODES

    @property
    def nodes(self) -> Array:
        return self.low + self.step * (np.arange(_NODES) + 0.5)

    def around(self, used: Array) -> "Box":
        """The box of some cells, with a margin. It grows by half where they reach its end."""
        first, last = np.flatnonzero(used)[[0, -1]]
        start = first - 1 if first else -_NODES / 2
        stop = last + 2 if last < _NODES - 1 else 1.5 * _NODES
        low, high = self.low + self.step * start, self.low + self.step * stop
        return Box(max(low, self.bounds[0]), min(high, self.bounds[1]), self.bounds)

    def serves_for(self, other: "Box") -> bool:
        is_inside = other.low >= self.low - 1e-6 * self.step and other.high <= self.high + 1e-6 * self.step
        return is_inside and other.step > _SETTLED * self.step


@dataclass(frozen=True, eq=False)
class Posterior(Generic[Extra]):
    """The `shares` of a grid's cells sum to one. `values` are what the score has given besides, on that grid."""

    shares: Array
    values: Extra
    log_evidence: float

    def weighted(self, prior: float) -> "Posterior[Extra]":
        """Under a uniform prior of this density."""
        return replace(self, log_evidence=self.log_evidence + np.log(prior))

    def at_peak(self, values: Array | float) -> Array:
        return np.broadcast_to(values, self.shares.shape).flat[self.shares.argmax()]

    def moments(self, values: Array | float, variances: Array | float = 0.0) -> tuple[float, float]:
        """The mean and the deviation of what has these values and variances in the cells."""
        mean = float(np.sum(self.shares * values))
        return mean, float(np.sqrt(np.sum(self.shares * ((values - mean) ** 2 + variances))))


def explore(score: Callable[..., tuple[Array, Extra]], boxes: list[Box]) -> Posterior[Extra]:
    """`score` takes the nodes of each box. It gives the posterior's log density on their grid, and any values."""
    for _ in range(_MOST_ZOOMS):
        logs, values = score(*(box.nodes for box in boxes))
        volume = np.prod([box.step for box in boxes])
        used = logs > logs.max() - _DEPTH
        closer = [box.around(used.any(axis=1 - axis)) for axis, box in enumerate(boxes)]
        if all(map(Box.serves_for, boxes, closer)):
            break
        boxes = closer
    shares = np.exp(logs - logs.max())
    return Posterior(shares / shares.sum(), values, float(logs.max() + np.log(shares.sum() * volume)))
