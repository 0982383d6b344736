"""Those who share a piece of work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from casapurify.core.arrays import Array
from casapurify.core.resources.memory import available_memory
from casapurify.core.resources.timing import Stopwatch
from casapurify.parallel.threads import map_threads, shared_out

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """The threads of one process. `Ranks` is the same for several processes.

    Work is shared in two ways only: `map` deals items out, and `sum` adds what each process has found in its part of
    the data. Neither result depends on who did what, apart from rounding.
    """

    nthreads: int = 1

    @property
    def processes(self) -> int:
        return 1

    @property
    def index(self) -> int:
        """The number of this process among them."""
        return 0

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], cost: Callable[[Item], float] = lambda item: 1
    ) -> list[Result]:
        """The work's result for each item, in order. The `cost` of an item helps to even the shares out.

        The same list is always dealt out in the same way, so an item may keep a state from one call to the next.
        """
        threads = max(min(self.nthreads, len(items)), 1)
        batches = shared_out(range(len(items)), lambda number: cost(items[number]), [0] * threads)
        results: dict[int, Result] = {}
        for done in map_threads(lambda batch: {number: work(items[number]) for number in batch}, batches):
            results.update(done)
        return [results[number] for number in range(len(items))]

    def sum(self, array: Array) -> Array:
        """The sum of every process's array."""
        return array

    def gather(self, value: Result) -> list[Result]:
        """Every process's value."""
        return [value]

    def gather_on_first(self, value: Result) -> list[Result]:
        """Every process's value on the first process, and nothing on the others."""
        return [value]

    def once(self, work: Callable[[], Result]) -> Result:
        """The result of work that only the first process does."""
        return work()

    def available_memory(self) -> float:
        """In bytes, for this process."""
        return available_memory()

    def timed_by(self, watch: Stopwatch) -> Self:
        """With the time that is spent on messages, and on waiting for them, booked as the stage 'exchange'."""
        return self

    def with_threads(self, nthreads: int) -> Self:
        return replace(self, nthreads=nthreads)


SERIAL = Workers()
