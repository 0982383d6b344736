"""A second process that writes the FITS files and the picture.

astropy and matplotlib take a second to load. On a spare core that second passes while the run itself is
still loading and reading.
"""

import itertools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

Order = tuple[str, Path, tuple[Any, ...]]
"""'fits', 'sources' or 'picture', where to write it, and the arguments of the function that does."""

_CALLS = itertools.count()
_START = f"import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def carry_out(orders: Sequence[Order]) -> None:
    for kind, path, arguments in orders:
        path.unlink(missing_ok=True)
        if kind == "picture":
            from casapurify.products.picture import draw_image, save_figure

            save_figure(draw_image(*arguments), path)
        else:
            from casapurify.products.fits_image import write_fits_image
            from casapurify.products.source_list import write_source_table

            (write_fits_image if kind == "fits" else write_source_table)(path, *arguments)


def serve() -> None:
    import casapurify.products.fits_image  # noqa: F401 (loaded while there is time)
    from casapurify.products.picture import warm_up

    warm_up()
    carry_out(pickle.load(sys.stdin.buffer))
    os._exit(0)


class Writer(Protocol):
    def submit(self, orders: Sequence[Order]) -> Callable[[], None]:
        """Start on the orders, of which the first is the picture, and return the call that finishes them."""


class BackgroundWriter:
    """If the process cannot start or fails, this one does the work, and so meets and reports any fault itself."""

    def __init__(self, process: subprocess.Popen[bytes] | None) -> None:
        self._process = process

    def submit(self, orders: Sequence[Order]) -> Callable[[], None]:
        process, images = self._process, [arguments[0].data for kind, _, arguments in orders if kind != "sources"]
        if process is None or process.stdin is None:
            return lambda: carry_out(orders)
        # Large images would be in memory twice, and cubes are in this process's files.
        small = sum(own.size for own in images) < 2e7 and all(len(own) == 1 for own in images)
        sent = orders if small else orders[:1]
        with suppress(OSError), process.stdin as pipe:
            pickle.dump(sent, pipe, pickle.HIGHEST_PROTOCOL)

        def finish() -> None:
            carry_out(orders[len(sent) :])
            carry_out(sent if process.wait() else [])

        return finish


@contextmanager
def background_writer(spare_core: bool) -> Iterator[BackgroundWriter]:
    process = None
    # A program that calls again is better off loading the libraries once, itself.
    wanted = next(_CALLS) == 0 and spare_core and "matplotlib.figure" not in sys.modules
    if wanted and Path(sys.executable).name.startswith("python"):
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-c", _START, *sys.path], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            )  # fmt: skip
    try:
        yield BackgroundWriter(process)
    finally:
        if process:
            process.kill()
            with suppress(OSError), process:  # Closes the pipe and reaps the process.
                pass
