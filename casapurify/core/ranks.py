"""The processes that share one job: a single one, or the ranks of an MPI world."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from casapurify.core.arrays import Array
from casapurify.errors import ResourceError

Value = TypeVar("Value")
# Unlike any that a user's script is likely to have for messages of its own.
_TAG, _ARRAY_TAG = 27183, 27184


class Line:
    """Messages between two ranks, in order. Sending does not wait, so both must `close` it.

    An array must not change once it has been sent.
    """

    def __init__(self, communicator: Any, other: int) -> None:
        self._communicator, self._other, self._sent = communicator, other, list[Any]()

    def send(self, message: object) -> None:
        # A request holds its message's bytes.
        unfinished = [request for request in self._sent if not request.test()[0]]
        self._sent = [*unfinished, self._communicator.isend(message, self._other, _TAG)]

    def has_message(self) -> bool:
        # Open MPI's first probe only takes in what has arrived.
        return any(self._communicator.iprobe(self._other, _TAG) for _ in range(2))

    def receive(self) -> Any:
        return self._communicator.recv(source=self._other, tag=_TAG)

    def close(self) -> None:
        for request in self._sent:
            request.wait()


class Ranks:
    """Collective operations among the ranks that share the samples. Without a communicator each is the identity.

    The `team` are all that solve the same problem, and `copies` are those of them that have the same samples.
    """

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.Get_rank() if communicator else 0
        self.size: int = communicator.Get_size() if communicator else 1
        self.team = self

    def as_copies(self) -> "Ranks":
        """For a team in which every rank has all the samples."""
        alone = Ranks()
        alone.team = self
        return alone

    @property
    def copies(self) -> "Ranks":
        return ALONE if self.team is self else self.team

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def total(self, array: Array) -> Array:
        """The sum over ranks, the same to the last bit on each."""
        if self.size == 1:
            return array
        result = np.empty(array.shape, array.dtype)
        if self.size == 2:
            # One exchange in place of two, as a + b is b + a.
            other = 1 - self.rank
            self._communicator.Sendrecv(np.ascontiguousarray(array), other, _ARRAY_TAG, result, other, _ARRAY_TAG)
            return np.add(result, array, out=result)
        self._communicator.Reduce(np.ascontiguousarray(array), result)
        self._communicator.Bcast(result)
        return result

    def collect(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        return self._communicator.allgather(value) if self.size > 1 else [value]

    def pooled(self, value: Value) -> list[Value]:
        """As `collect`, for one with large arrays. This rank's own is not a copy."""
        return self.exchange([value] * self.size)

    def merged(self, values: dict[int, Value]) -> dict[int, Value]:
        """Every rank's, in the order of their numbers, and so in one that does not depend on who had which."""
        everyone = {number: value for own in self.pooled(values) for number, value in own.items()}
        return {number: everyone[number] for number in sorted(everyone)}

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value on the root, and nothing elsewhere."""
        return (self._communicator.gather(value) or []) if self.size > 1 else [value]

    def agree(self, value: Value) -> Value:
        """The root's value, so that rounding cannot send ranks down different branches."""
        return self.team._communicator.bcast(value) if self.team.size > 1 else value

    def from_rank(self, array: Array, rank: int) -> Array:
        """That rank's contents, in a contiguous array that has the same shape on each."""
        if self.size > 1:
            self._communicator.Bcast(array, rank)
        return array

    def pass_on(self, array: Array, source: int, target: int) -> None:
        """From one rank's contiguous array into another's. Only those two call this."""
        if self.rank == source:
            self._communicator.Send(array, target, _ARRAY_TAG)
        else:
            self._communicator.Recv(array, source, _ARRAY_TAG)

    def fill_in(self, rows: Array, ends: Sequence[int]) -> None:
        """Each rank has the columns of a contiguous (row, column) up to its entry of `ends`, and gets the others'."""
        for row in rows if self.size > 1 else ():
            for rank, own in enumerate(np.split(row, ends[:-1])):
                self.from_rank(own, rank)

    def exchange(self, values: list[Value]) -> list[Value]:
        """From a value for each rank to the value from each."""
        if self.size == 1:
            return values
        received = self._for_arrays.alltoall([None if n == self.rank else own for n, own in enumerate(values)])
        received[self.rank] = values[self.rank]
        return received

    def line_to(self, rank: int) -> Line:
        return Line(self._for_arrays, rank)

    @cached_property
    def _for_arrays(self) -> Any:
        """It sends a message's large arrays from where they are, with no copy in a pickle."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self._communicator)

    def abort(self) -> None:
        """End every rank, so that none waits for one that has failed."""
        if self.size > 1:
            self._communicator.Abort(1)


ALONE = Ranks()


def launched_size() -> int:
    """How many ranks an MPI launcher started, read without loading MPI."""
    return max(int(os.environ.get(name, 1)) for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))


def launched_rank() -> int:
    return max(int(os.environ.get(name, 0)) for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK"))


def ranks_on_this_machine() -> int:
    return max(int(os.environ.get(name, 1)) for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"))


def world() -> Ranks:
    # On one machine Open MPI needs only shared memory, and loading its networks' libraries takes a fifth of a second.
    chosen = any(f"OMPI_MCA_{name}" in os.environ for name in ("pml", "btl", "mtl"))
    local = launched_size() == ranks_on_this_machine() > 1 and not chosen
    os.environ.update(settings := {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"} if local else {})
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ResourceError(
            f"Running on several ranks needs mpi4py and an MPI library ({error}). "
            "Install the 'mpi' extra, or run one process."
        ) from error
    finally:
        for name in settings:
            del os.environ[name]
    return Ranks(MPI.COMM_WORLD)
