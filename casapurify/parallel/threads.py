"""One pool of threads for work that releases the GIL."""

import os
from collections.abc import Callable, Iterable, Sequence
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def machine_cores() -> int:
    return os.cpu_count() or 1


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return machine_cores()


# The inboxes of the threads that have nothing to do. An executor's futures cost as much as a small image's kernel.
_IDLE: list[SimpleQueue[Any]] = []
# A forked child inherits the list but not the threads.
os.register_at_fork(after_in_child=_IDLE.clear)


def _serve(inbox: SimpleQueue[Any]) -> None:
    while True:
        work, item, outbox = inbox.get()
        try:
            outcome: tuple[Any, BaseException | None] = work(item), None
        except BaseException as error:
            outcome = None, error
        _IDLE.append(inbox)
        outbox.put(outcome)
        del work, item, outbox, outcome


def _start(work: Callable[[Item], Result], item: Item) -> SimpleQueue[tuple[Result, BaseException | None]]:
    try:
        inbox = _IDLE.pop()
    except IndexError:
        inbox = SimpleQueue()
        Thread(target=_serve, args=[inbox], name="casapurify", daemon=True).start()
    outbox: SimpleQueue[Any] = SimpleQueue()
    inbox.put((work, item, outbox))
    return outbox


def shared_out(items: Iterable[Item], cost: Callable[[Item], float], loads: Sequence[float]) -> list[list[Item]]:
    """A batch for each worker: from the largest down, an item goes to the one with the least to do so far."""
    batches = [list[Item]() for _ in loads]
    loads = list(loads)
    for item in sorted(items, key=cost, reverse=True):
        least = loads.index(min(loads))
        batches[least].append(item)
        loads[least] += cost(item)
    return batches


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on every item at once, a thread each; the calling thread takes the first. None outlives the call."""
    outboxes = [_start(work, item) for item in items[1:]]
    try:
        first = work(items[0])
    finally:
        others = [outbox.get() for outbox in outboxes]
    for _, error in others:
        if error:
            raise error
    return [first, *(result for result, _ in others)]
