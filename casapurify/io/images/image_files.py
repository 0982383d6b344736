"""Writing images in both formats."""

from collections.abc import Callable, Mapping
from pathlib import Path

from casapurify.io.images.casa_image import write_casa_image
from casapurify.io.images.cube import Cube
from casapurify.io.images.fits_image import write_fits_image
from casapurify.parallel.threads import map_threads


def write_images(
    folder: Path, cubes: Mapping[str, Cube], nthreads: int, meanwhile: Callable[[], None] = lambda: None
) -> None:
    """Under their kinds' names. The FITS images are the quicker, so other work goes with them."""

    def write_casa() -> None:
        for kind, cube in cubes.items():
            write_casa_image(folder / kind, cube)

    def write_fits() -> None:
        meanwhile()
        for kind, cube in cubes.items():
            write_fits_image(folder / f"{kind}.fits", cube)

    tasks = [write_casa, write_fits]
    map_threads(lambda batch: [task() for task in batch], [tasks[:1], tasks[1:]] if nthreads > 1 else [tasks])
