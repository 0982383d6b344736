"""One pool of threads for work that releases the GIL."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def machine_cores() -> int:
    return os.cpu_count() or 1


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return machine_cores()


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="casapurify")


# A forked child inherits the pools but not their threads.
os.register_at_fork(after_in_child=_pool.cache_clear)


def shared_out(items: Iterable[Item], cost: Callable[[Item], float], loads: Sequence[float]) -> list[list[Item]]:
    """A batch for each worker: from the largest down, an item goes to the one with the least to do so far."""
    batches, loads = [list[Item]() for _ in loads], list(loads)
    for item in sorted(items, key=cost, reverse=True):
        least = loads.index(min(loads))
        batches[least].append(item)
        loads[least] += cost(item)
    return batches


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on every item at once, a thread each; the calling thread takes the first."""
    others = [_pool(len(items) - 1).submit(work, item) for item in items[1:]]
    return [work(items[0]), *(other.result() for other in others)]


def side_by_side(tasks: Sequence[Callable[[], object]], nthreads: int) -> None:
    """The first on the calling thread and the rest on others, if there are threads for that. None outlives the call."""
    if nthreads < 2:
        for task in tasks:
            task()
        return
    with ThreadPoolExecutor(nthreads - 1) as pool:
        others = [pool.submit(task) for task in tasks[1:]]
        tasks[0]()
    for other in others:
        other.result()
