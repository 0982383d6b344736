"""Two ranks write one channel's files: the root the FITS images and the rest, and the second rank the CASA images."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from casapurify.core.ranks import Ranks
from casapurify.products.casa_image import write_casa_image
from casapurify.products.cube import Cube

SECOND_WRITER = 1


def write_casa_images(folder: Path, cubes: Mapping[str, Cube]) -> None:
    for kind, cube in cubes.items():
        write_casa_image(folder / kind, cube)


@contextmanager
def casa_images_by_second_writer(ranks: Ranks, folder: Path, cubes: Mapping[str, Cube]) -> Iterator[None]:
    """On the root. They are in the folder when the block ends: if the second rank is elsewhere, by its own hand."""
    ranks.agree((folder.absolute(), _identity(folder), list(cubes)))
    try:
        yield
    finally:
        outcome: bool | str = ranks.gather(False)[SECOND_WRITER]
    if isinstance(outcome, str):
        raise OSError(outcome)
    if not outcome:
        write_casa_images(folder, cubes)


def answer_the_root(ranks: Ranks, make_cubes: Callable[[], Mapping[str, Cube]]) -> None:
    """On the other ranks, each of which has the whole result."""
    cubes = make_cubes() if ranks.rank == SECOND_WRITER else {}
    outcome: bool | str
    folder, identity, kinds = ranks.agree((Path(), None, list[str]()))
    try:
        if outcome := bool(cubes) and folder.is_dir() and _identity(folder) == identity:
            write_casa_images(folder, {kind: cubes[kind] for kind in kinds})
    except (OSError, RuntimeError) as error:
        outcome = str(error)
    ranks.gather(outcome)


def _identity(folder: Path) -> tuple[str, int, int]:
    """With the machine, as a network file system may not show another's new files at once."""
    status = folder.stat()
    return os.uname().nodename, status.st_dev, status.st_ino
