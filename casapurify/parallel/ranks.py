"""The ranks of an MPI world, as `Workers`.

Every rank runs the whole program. They stay in step because each does the same arithmetic on the same numbers: all
that differs among them passes through `map` or `sum`, whose results are the same on each to the last bit.
"""

import logging
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.resources.memory import available_memory
from casapurify.core.resources.timing import Stopwatch
from casapurify.errors import CasapurifyError, ResourceError
from casapurify.parallel.launcher import ranks_on_this_machine
from casapurify.parallel.threads import shared_out
from casapurify.parallel.workers import Item, Result, Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Ranks(Workers):
    """Each rank has `nthreads` threads. All must make the same calls, from their main threads."""

    communicator: Any
    watch: Stopwatch = field(default_factory=Stopwatch)

    @property
    def processes(self) -> int:
        return self.communicator.Get_size()

    @property
    def index(self) -> int:
        return self.communicator.Get_rank()

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], cost: Callable[[Item], float] = lambda item: 1
    ) -> list[Result]:
        shares = shared_out(range(len(items)), lambda number: cost(items[number]), [0] * self.processes)
        found = Workers(self.nthreads).map(work, [items[number] for number in shares[self.index]], cost)
        results: dict[int, Result] = {}
        for numbers, share in zip(shares, self.gather(found), strict=True):
            results.update(zip(numbers, share, strict=True))
        return [results[number] for number in range(len(items))]

    def sum(self, array: Array) -> Array:
        # Allreduce may round differently on each rank.
        total = np.empty(array.shape, array.dtype)
        with self.watch.stage("exchange"):
            self.communicator.Reduce(np.ascontiguousarray(array), total)
            self.communicator.Bcast(total)
        return total

    def gather(self, value: Result) -> list[Result]:
        with self.watch.stage("exchange"):
            return self.communicator.allgather(value)

    def gather_on_first(self, value: Result) -> list[Result]:
        return self.communicator.gather(value) or []

    def once(self, work: Callable[[], Result]) -> Result:
        return self.communicator.bcast(work() if self.index == 0 else None)

    def timed_by(self, watch: Stopwatch) -> Self:
        return replace(self, watch=watch)

    def available_memory(self) -> float:
        return available_memory(sharers=ranks_on_this_machine())


def on_all_ranks(work: Callable[[Workers], Result], nthreads: int) -> Result:
    """Do the work on the ranks of MPI's world, and return the first one's result on each.

    If one fails, all are ended, so that none waits for it.
    """
    world = _world()
    try:
        # Both the number of threads and the processor decide how a sum is rounded.
        nthreads = min(world.allgather(nthreads))
        arithmetic = world.allgather(_arithmetic())
        takes_part = arithmetic[world.Get_rank()] == arithmetic[0]
        if idle := sum(kind != arithmetic[0] for kind in arithmetic):
            log.warning(
                "Some ranks stay idle (%d of %d), as their processors or libraries differ from the first rank's. Run "
                "on machines of one kind to use them all.",
                idle,
                world.Get_size(),
            )
        team = Ranks(nthreads, communicator=world.Split(int(takes_part)))
        return world.bcast(work(team) if takes_part else None)
    except BaseException as error:
        if world.Get_size() > 1:
            message = error if isinstance(error, CasapurifyError) else traceback.format_exc()
            log.error("Rank %d: %s", world.Get_rank(), message)
            world.Abort(1)
        raise


def _world() -> Any:
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise ResourceError(
            f"Running on several ranks needs mpi4py and an MPI library ({error}). "
            "Install the 'mpi' extra, or run one process."
        ) from error
    # This kind of communicator sends arrays without copying them into a pickle, and has no limit of 2 GB.
    return pkl5.Intracomm(MPI.COMM_WORLD)


def _arithmetic() -> list[str]:
    """What decides the rounding of this rank's sums."""
    from importlib.metadata import version

    from llvmlite.binding import get_host_cpu_name

    return [get_host_cpu_name(), *map(version, ("numpy", "scipy", "numba", "ducc0"))]
