"""Grouping places that are near each other."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.points import thresholds
from casapurify.points.coverage import Coverage


def clusters(coverage: Coverage, places: Array, link: float = thresholds.NEIGHBOURS) -> list[Array]:
    """Return the indices of each set of places that steps of less than `link` radii join."""
    return linked(coverage.as_complex(places), link)


def linked(q: Array, link: float) -> list[Array]:
    """The same for places that are given as complex numbers, in any unit."""
    if not len(q):
        return []
    labels = np.arange(len(q))
    order = np.argsort(q.real)
    # In order of their first coordinate, places that are `step` apart soon have no near pair among them.
    for step in range(1, len(order)):
        gaps = q[order[step:]] - q[order[:-step]]
        if gaps.real.min() >= link:
            break
        for index in np.flatnonzero(np.abs(gaps) < link).tolist():
            one = labels[order[index]]
            other = labels[order[index + step]]
            if one != other:
                labels[labels == max(one, other)] = min(one, other)
    by_label = np.argsort(labels, kind="stable")
    return np.split(by_label, np.flatnonzero(np.diff(labels[by_label])) + 1)
