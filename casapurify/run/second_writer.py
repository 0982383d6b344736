"""A second rank writes the images that need no model, while the root makes the rest."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casapurify.core.ranks import Ranks
from casapurify.products.image_files import write_images
from casapurify.products.output_set import OutputSet
from casapurify.run.job import Job
from casapurify.run.pipeline import Result
from casapurify.run.plain_images import PlainImages

_RANK = 1


class SecondWriter:
    """It writes the `kinds`, which are none if it cannot help. Every rank makes one."""

    def __init__(self, job: Job, ranks: Ranks, outputs: OutputSet) -> None:
        self._ranks, self._outputs = ranks, outputs
        # The channels of a cube end on the root alone.
        helps = not job.channels and _is_at_hand(ranks, outputs.scratch)
        self.kinds = ("residual", "psf", "pb", "mask") if helps else ()
        # The root writes it again as a Taylor term.
        self.writes_pb = ranks.rank == (_RANK if helps else 0) or (ranks.is_root and bool(job.spectral.terms))
        """Whether this rank needs the primary beam, if the solve does not."""

    @contextmanager
    def handed_over(self, result: Result) -> Iterator[None]:
        """On the root. When the block ends the `kinds` are staged."""
        if not self.kinds:
            yield
            return
        outputs, count = self._outputs, len(self.kinds)
        outputs.check_space(len(result.job.stokes) * result.grid.size * count, count)
        self._ranks.agree((outputs.staged("").absolute(), outputs.not_the_users(self.kinds)))
        try:
            yield
        finally:
            fault = self._ranks.gather("")[_RANK]
        if fault:
            raise OSError(fault)

    def take_over(self, result: Result) -> None:
        """On the other ranks."""
        if not self.kinds:
            return
        (folder, kinds), fault = self._ranks.agree((Path(), list[str]())), ""
        try:
            if self._ranks.rank == _RANK:
                images = PlainImages(result.job, result)
                cubes = {kind: cube for kind, cube in images.plain(images.first) if kind in kinds}
                write_images(folder, cubes, result.job.nthreads)
        except (OSError, RuntimeError) as error:
            fault = str(error) or repr(error)
        self._ranks.gather(fault)


def _is_at_hand(ranks: Ranks, folder: Path | None) -> bool:
    """Whether it is on the root's machine and sees the root's `folder`. A network may be slow to show new files."""
    if ranks.size == 1:
        return False
    folder = ranks.agree(folder and folder.absolute())
    status = folder.stat() if folder and folder.is_dir() else None
    seen = ranks.collect(status and (os.uname().nodename, status.st_dev, status.st_ino))
    return seen[0] is not None and seen[0] == seen[_RANK]
