"""A second rank writes the images that need no model, while the root makes the rest."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casapurify.core.ranks import Ranks
from casapurify.products.image_files import write_images
from casapurify.products.output_set import OutputSet
from casapurify.run.plain_images import PlainImages

RANK = 1
KINDS = ("residual", "psf", "pb", "mask")


def is_at_hand(ranks: Ranks, folder: Path | None) -> bool:
    """Whether it is on the root's machine and sees the root's `folder`. A network may be slow to show new files."""
    if ranks.size == 1:
        return False
    folder = ranks.agree(folder and folder.absolute())
    status = folder.stat() if folder and folder.is_dir() else None
    seen = ranks.collect(status and (os.uname().nodename, status.st_dev, status.st_ino))
    return seen[0] is not None and seen[0] == seen[RANK]


@contextmanager
def handed_over(ranks: Ranks, outputs: OutputSet, pixels: int) -> Iterator[None]:
    """On the root. When the block ends the `KINDS` are staged, each of so many pixels."""
    outputs.check_space(pixels * len(KINDS), len(KINDS))
    ranks.agree((outputs.staged("").absolute(), outputs.not_the_users(KINDS)))
    try:
        yield
    finally:
        fault = ranks.gather("")[RANK]
    if fault:
        raise OSError(fault)


def take_over(ranks: Ranks, images: PlainImages, nthreads: int) -> None:
    """On the other ranks."""
    (folder, kinds), fault = ranks.agree((Path(), list[str]())), ""
    try:
        if ranks.rank == RANK:
            write_images(folder, {kind: cube for kind, cube in images.plain(images.first) if kind in kinds}, nthreads)
    except (OSError, RuntimeError) as error:
        fault = str(error) or repr(error)
    ranks.gather(fault)
