"""The ranks that share the writing of a result's images."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from casapurify.core.ranks import Ranks
from casapurify.core.threads import shared_out
from casapurify.products.image_files import write_images
from casapurify.run.publish import Images

# More would wait for the same disk, and each holds a whole image.
_MOST_WRITERS = 4


def ranks_at_hand(ranks: Ranks, folder: Path | None) -> list[int]:
    """The root, and some on its machine that see its `folder`. A network may be slow to show new files."""
    folder = ranks.agree(folder and folder.absolute())
    status = folder.stat() if folder and folder.is_dir() else None
    seen = ranks.collect(status and (os.uname().nodename, status.st_dev, status.st_ino))
    return [rank for rank, own in enumerate(seen) if not rank or (own and own == seen[0])][:_MOST_WRITERS]


class Writers:
    """All the `ranks` make the same calls, and those with these `numbers` write. Only the last need have the `pb`.

    A writer that fails goes on handing over its tiles, so that the root can clear up once all have stopped.
    """

    def __init__(self, ranks: Ranks, numbers: Sequence[int], images: Images, folder: Path, nthreads: int) -> None:
        self._ranks, self._numbers, self._images = ranks, numbers, images
        self._folder, self._nthreads = folder, nthreads
        self._fault: Exception | None = None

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
        """Of images that every rank has. The root is left room for about one more image's work."""
        if (rank := self._ranks.rank) not in self._numbers:
            return
        cubes, loads = self._images.cubes, [0] * len(self._numbers)
        beams = [kind for kind in kinds if kind.partition(".")[0] == "pb"]
        loads[0] += cubes["pb"].size
        loads[-1] += cubes["pb"].size * len(beams)
        batches = shared_out([kind for kind in kinds if kind not in beams], lambda kind: cubes[kind].size, loads)
        batches[-1] += beams
        own = {kind: self._images.finished(kind, rank) for kind in batches[self._numbers.index(rank)]}
        self.attempt(partial(write_images, self._folder, own, self._nthreads, meanwhile))

    def finish(self) -> None:
        """The root raises the first writer's error."""
        faults = [own for own in self._ranks.gather(self._fault and (str(self._fault) or repr(self._fault))) if own]
        if faults:
            raise self._fault or OSError(faults[0])
