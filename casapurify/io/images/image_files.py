"""Writing images in both formats."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from casapurify.io.images.casa_image import write_casa_image
from casapurify.io.images.cube import Cube
from casapurify.io.images.fits_image import write_fits_image


def write_images(
    folder: Path, cubes: Mapping[str, Cube], nthreads: int, meanwhile: Callable[[], None] = lambda: None
) -> None:
    """Write each cube as the CASA image <folder>/<kind> and as <folder>/<kind>.fits, and call `meanwhile` once.

    With two threads or more, a second thread does `meanwhile` and the FITS files. The CASA images stay on the calling
    thread, since casacore is not safe in several.
    """

    def write_casa_images() -> None:
        for kind, cube in cubes.items():
            write_casa_image(folder / kind, cube)

    def write_the_rest() -> None:
        meanwhile()
        for kind, cube in cubes.items():
            write_fits_image(folder / f"{kind}.fits", cube)

    if nthreads == 1:
        write_casa_images()
        write_the_rest()
        return
    with ThreadPoolExecutor(max_workers=1) as pool:
        rest = pool.submit(write_the_rest)
        write_casa_images()
        rest.result()
