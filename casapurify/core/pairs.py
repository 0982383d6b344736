"""Two ranks that finish their work together, however long each piece takes and whichever core is the slower."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from casapurify.core.ranks import Ranks

Result = TypeVar("Result")
# So many of a partner's items may be taken. Each must be made ready, and a rank is seldom twice as fast.
_ONE_IN = 3


class Pair:
    """A rank goes through its own batch, and then through its partner's from the end, until the two meet.

    Ranks 0 and 1 are partners, 2 and 3, and so on. `items` are those that this one may come to, in that order.
    """

    def __init__(self, ranks: Ranks, batches: Sequence[Sequence[int]]) -> None:
        self._ranks, self._partner = ranks, ranks.rank ^ 1
        own, theirs = batches[ranks.rank], batches[self._partner] if self._partner < ranks.size else ()
        self._count = len(own) + len(theirs)
        self.items = [*own, *theirs[::-1][: len(theirs) // _ONE_IN]]
        self._shares = self._partner < ranks.size and max(len(own), len(theirs)) >= _ONE_IN

    def work_through(self, work: Callable[[int], Result]) -> dict[int, Result]:
        """The results of those that fell to this rank. Which they are differs from run to run."""
        if not self._shares:
            return {item: work(item) for item in self.items}
        line, results = self._ranks.line_to(self._partner), dict[int, Result]()
        for item in self.items:
            if len(results) + line.latest() >= self._count:
                break
            line.send(len(results) + 1)
            results[item] = work(item)
        # Both may have begun the last one at once.
        twice = max(len(results) + line.close() - self._count, 0) * (self._ranks.rank % 2)
        return dict(list(results.items())[: len(results) - twice])
