"""Evening out a prediction among ranks whose tiles hold more and less emission."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.core.ranks import Ranks

# Fewer of a facet's rows than this are not worth sending it for.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of a facet's `image` (plane, y, x), on the rows between two shares of them all.

    It costs `fixed` for its transforms, and `by_rows` for all the rows.
    """

    grid: Grid
    centre: tuple[float, float]
    image: Array
    fixed: float
    by_rows: float
    rows: tuple[float, float] = (0.0, 1.0)


def levelled(work: list[Prediction], ranks: Ranks) -> list[Prediction]:
    """This rank's, once the busiest has given half its excess to the idlest, the next to the next, and so on."""
    if ranks.size == 1:
        return work
    loads = ranks.collect(sum(own.fixed + own.by_rows for own in work))
    order = np.argsort(loads, kind="stable").tolist()
    partner = order[-1 - order.index(ranks.rank)]
    excess, kept, given = (loads[ranks.rank] - loads[partner]) / 2, [], []
    for own in sorted(work, key=lambda own: own.fixed):
        # Both ranks pay for the transforms of one that they share.
        share = (excess - own.fixed / 2) / own.by_rows
        if share >= 1:
            given.append(own)
            excess -= own.fixed + own.by_rows
        elif share > _LEAST_SHARE:
            given.append(replace(own, rows=(0.0, share)))
            kept.append(replace(own, rows=(share, 1.0)))
            excess = 0
        else:
            kept.append(own)
    return kept + ranks.exchange([given * (rank == partner) for rank in range(ranks.size)])[partner]
