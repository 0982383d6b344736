"""Data that are visited a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from casapurify.core.arrays import Array
from casapurify.parallel.workers import SERIAL, Workers

Chunk = TypeVar("Chunk")
Other = TypeVar("Other")


@dataclass(frozen=True, eq=False)
class Stream(Generic[Chunk]):
    """Chunks that may lie in memory or be read again for each visit, and may be spread over several processes.

    `sum`, `accumulate` and `collect` cover all the chunks, wherever they are. Iterating gives only those that are here.
    """

    read: Callable[[], Iterable[Chunk]]
    in_memory: bool = True
    """Whether there is room to keep a copy of the chunks."""
    holders: Workers = SERIAL
    """The processes that each hold some of the chunks."""

    @classmethod
    def of(cls, chunks: Sequence[Chunk]) -> "Stream[Chunk]":
        return cls(lambda: chunks)

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self.read())

    def map(self, change: Callable[[Chunk], Other]) -> "Stream[Other]":
        """Each chunk is changed anew on each visit."""
        return self.rearranged(lambda chunks: map(change, chunks))

    def expand(self, change: Callable[[Chunk], Iterable[Other]]) -> "Stream[Other]":
        """Each chunk becomes any number of others."""
        return self.rearranged(lambda chunks: chain.from_iterable(map(change, chunks)))

    def rearranged(self, change: Callable[[Iterable[Chunk]], Iterable[Other]]) -> "Stream[Other]":
        """For a change that needs to see one chunk after another."""
        return Stream(lambda: change(self.read()), self.in_memory, self.holders)

    def followed_by(self, extra: Sequence[Chunk]) -> "Stream[Chunk]":
        """With some more chunks, which are counted once however many processes there are."""
        return self.rearranged(lambda chunks: chain(chunks, extra)) if self.holders.index == 0 else self

    def kept(self) -> "Stream[Chunk]":
        """With the chunks worked out once and for all, if there is room for that."""
        if not self.in_memory:
            return self
        chunks = list(self)
        return replace(self, read=lambda: chunks)

    def accumulate(self, add: Callable[[Chunk], None], *totals: Array) -> list[Array]:
        """Call `add` for each chunk. It adds in place to the `totals`, which start at zero. Their sums are returned."""
        for chunk in self:
            add(chunk)
            # The next chunk is then read into this one's memory.
            del chunk
        return [self.holders.sum(total) for total in totals]

    def sum(
        self, term: Callable[[Chunk], Array | float], shape: int | tuple[int, ...] = (), kind: type = float
    ) -> Array:
        """Σ term(chunk), where each term has this shape."""
        total: Array = np.zeros(shape, kind)

        def add(chunk: Chunk) -> None:
            np.add(total, term(chunk), out=total)

        return self.accumulate(add, total)[0]

    def collect(self, describe: Callable[[Chunk], Other]) -> list[Other]:
        """What `describe` says of each chunk. It should be small, as every process gets a copy."""
        return list(chain.from_iterable(self.holders.gather(list(self.map(describe)))))
