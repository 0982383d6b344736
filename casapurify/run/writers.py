"""The ranks that share the writing of a result's images."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from casapurify.core.ranks import Ranks
from casapurify.io.images.image_files import write_images
from casapurify.parallel.threads import shared_out
from casapurify.run.publish import Images

# More would wait for the same disk, and each holds a whole image.
_MOST_WRITERS = 4
# Whole models may differ from rank to rank by rounding, and the other files must match the root's.
_ALIKE = ("residual", "psf", "pb", "mask")


class Writers:
    """All the `ranks` make the same calls. The root writes, with some on its machine that see its `folder`.

    A writer that fails goes on handing over its tiles, so that the root can clear up once all have stopped.
    """

    def __init__(self, ranks: Ranks, images: Images, folder: Path, nthreads: int) -> None:
        self._ranks, self._images, self._folder, self._nthreads = ranks, images, folder, nthreads
        self._fault: Exception | None = None
        # A network may be slow to show new files.
        status = folder.stat() if os.path.isdir(folder) else None  # noqa: PTH112 (it hides every error)
        seen = ranks.collect(status and (os.uname().nodename, status.st_dev, status.st_ino))
        self._numbers = [rank for rank, own in enumerate(seen) if own == seen[0]][:_MOST_WRITERS]

    def attempt(self, work: Callable[[], None]) -> None:
        try:
            if not self._fault:
                work()
        except (OSError, RuntimeError) as error:
            self._fault = error

    def write_tiles(self, kinds: Sequence[str]) -> None:
        """Each writer has one whole image at a time."""
        for first in range(0, len(kinds), len(self._numbers)):
            turn = dict(zip(kinds[first:], self._numbers, strict=False))
            cubes = {kind: self._images.finished(kind, rank) for kind, rank in turn.items()}
            own = {kind: cube for kind, cube in cubes.items() if turn[kind] == self._ranks.rank}
            self.attempt(partial(write_images, self._folder, own, self._nthreads))
            del cubes, own

    def write_whole(self, kinds: Sequence[str], meanwhile: Callable[[], None]) -> None:
        """Of images that every rank has. The root is left room for the picture and the tables."""
        if (rank := self._ranks.rank) not in self._numbers:
            return
        cubes, roots = self._images.cubes, [kind for kind in kinds if kind not in _ALIKE]
        load = sum(cubes[kind].size for kind in roots) + cubes["pb"].size / 2
        loads = [load * (number == 0) for number in self._numbers]
        batches = shared_out([kind for kind in kinds if kind in _ALIKE], lambda kind: cubes[kind].size, loads)
        batches[0] += roots
        own = {kind: self._images.finished(kind, rank) for kind in batches[self._numbers.index(rank)]}
        self.attempt(partial(write_images, self._folder, own, self._nthreads, meanwhile))

    def finish(self) -> None:
        """The root raises the first writer's error."""
        faults = [own for own in self._ranks.gather(self._fault and (str(self._fault) or repr(self._fault))) if own]
        if faults:
            raise self._fault or OSError(faults[0])
