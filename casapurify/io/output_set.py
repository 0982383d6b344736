"""The files of one run, which appear together or not at all."""

import fcntl
import json
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from casapurify.core.terms import SIGNAL_TERMS
from casapurify.errors import OutputError
from casapurify.parallel.launcher import launched_size

MOST_BANDS = 12
_TAYLOR_KINDS = (
    *(f"{kind}.tt0" for kind in ("residual", "psf", "pb", "sumwt")),
    "image.tt0.pbcor",
    *(f"image.tt{order}" for order in range(5)),
    *(f"model.tt{order}" for order in range(5)),
)
IMAGE_KINDS = (
    *("model", "residual", "psf", "image", "pb", "image.pbcor", "sumwt", "mask", "weight"),
    *("poli", "polf", "pola", "pola0", "alpha", "rm", "rm.complex", "poli.pbcor", "mom0", "mom1", "mom2"),
    *(f"{kind}.error" for kind in ("model", "image", "poli", "pola", "alpha", "rm")),
    *("ndepths", "rm1", "rm2", "rm3", "poli1", "poli2", "poli3", "fdf.mom0", "fdf.mom1", "fdf.mom2"),
    *_TAYLOR_KINDS,
    *(f"image.band{number}" for number in range(1, MOST_BANDS + 1)),
)
SUFFIXES = (
    *IMAGE_KINDS,
    *(f"{kind}.fits" for kind in IMAGE_KINDS),
    *(f"{name}_{part}.fits" for name in ("fdf", "FDF_clean") for part in ("real", "im", "tot")),
    *("RMSF_FWHM.fits", "frequencies.txt", "skymodel", "spectra.fits", "spectra"),
    *("model.spectra.npz", "sources.fits", "sources.crtf", "png", "diagnostics.png", "calibration.json"),
    *(f"{name}.cal" for name in (*SIGNAL_TERMS, "product.B", "product.D")),
    *("h5", "calibration.png", "closures.png", "closures.fits", "components.fits"),
    *("lightcurves.fits", "directions.png"),
    # The summary is the last to appear, so its presence vouches for the rest.
    "summary.json",
)
_MASKS = ("mask", "mask.fits")
# In bytes. File systems allow 255, and the suffixes need the rest.
_LONGEST_NAME = 220


class OutputSet:
    """Files are made in a hidden folder beside the outputs and then renamed into place.

    A run holds that folder's lock from its start to its end.

    A marker in that folder says that the new set is whole. If the renaming is cut short, the next run
    with the same name finishes it; without the marker, it clears the folder away.
    """

    def __init__(self, imagename: str) -> None:
        self._prefix = Path(imagename).expanduser()
        self._folder = self._prefix.with_name(f".{self._prefix.name}.partial")
        self._marker = self._folder / "whole"

    def path(self, suffix: str) -> Path:
        return self._prefix.with_name(f"{self._prefix.name}.{suffix}")

    def staged(self, suffix: str) -> Path:
        return self._folder / "new" / suffix

    @property
    def scratch(self) -> Path | None:
        """A folder for temporary files. Only the process that holds the claim is sure to have it."""
        return self._folder if self._folder.is_dir() else None

    def existing(self) -> list[Path]:
        return [
            self.path(suffix)
            for suffix in SUFFIXES
            if os.path.lexists(self.path(suffix)) and not self.is_the_users(suffix)
        ]

    def is_the_users(self, suffix: str) -> bool:
        """Whether a mask under this name was made or edited by the user. Such a file is never replaced."""
        if suffix not in _MASKS or not os.path.lexists(self.path(suffix)):
            return False
        try:
            summary = self.path("summary.json")
            if suffix not in json.loads(summary.read_text())["outputs"]:
                return True
            mask_files = [self.path(suffix), *self.path(suffix).glob("table.f*")]
            # Some file systems keep times to the second only.
            return max(file.stat().st_mtime for file in mask_files) > summary.stat().st_mtime + 1
        except (OSError, ValueError, KeyError):
            return True

    def not_the_users(self, kinds: Iterable[str]) -> list[str]:
        """The kinds of image that may be written."""
        return [kind for kind in kinds if not (self.is_the_users(kind) or self.is_the_users(f"{kind}.fits"))]

    @contextmanager
    def claimed(self, may_replace: bool) -> Iterator[None]:
        """Raise now whatever would stop the outputs from being written, and keep other runs off the name."""
        with ExitStack() as stack:
            try:
                missing = list(takewhile(lambda folder: not folder.exists(), self._folder.absolute().parents))
                folder = self._folder.absolute().parents[len(missing)]
                if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
                    raise OutputError(
                        f"Cannot write in {folder}: it is not a writable folder. Choose another imagename."
                    )
                if len(os.fsencode(self._prefix.name)) > _LONGEST_NAME:
                    raise OutputError("The last part of imagename is too long for a file name. Shorten it.")
                stack.callback(_remove_if_empty, missing)
                stack.enter_context(self._locked())
                self._clear_away()
            except OSError as error:
                raise OutputError(
                    f"Cannot write {self._prefix}: {error.strerror}. Choose another imagename."
                ) from error
            self.refuse_existing(may_replace)
            yield

    def refuse_existing(self, may_replace: bool) -> None:
        found = [] if may_replace else self.existing()
        if found:
            raise OutputError(
                f"{found[0]} exists. Use overwrite=True to replace the outputs, restart=True to go on from them, "
                "or another imagename."
            )

    def check_space(self, pixels: int, images: int) -> None:
        """casacore may end the whole process if the disk fills while it closes a table, so look first."""
        # Each image is written twice, with its headers, and the other files take up to 2 MB.
        needed = 2 * (4 * pixels + 1e5 * images) + 2e6
        free = shutil.disk_usage(self._folder).free
        if free < needed:
            raise OSError(f"they need {needed / 1e6:.0f} MB and the disk has {free / 1e6:.0f} MB free")

    def check_space_early(self, pixels: int, images: int) -> None:
        """The same before the solve, for the least that will be written."""
        try:
            self.check_space(pixels, images)
        except OSError as error:
            raise OutputError(
                f"Cannot write the outputs {self._prefix}.*: {error}. Any earlier ones are untouched. Free some space, "
                "or choose an imagename on another disk."
            ) from error

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Write to `staged` paths inside this block; leaving it without an error puts them in place."""
        try:
            try:
                (self._folder / "new").mkdir()
                yield
                (self._folder / "old").mkdir()
                self._write_marker()
            except BaseException:
                self._marker.unlink(missing_ok=True)
                raise
            finally:
                with _signals_held():
                    self._clear_away()
        except (OSError, RuntimeError) as error:
            raise OutputError(
                f"Cannot write the outputs {self._prefix}.*: {error}. Any earlier ones are untouched. "
                "Check the free space and the permissions."
            ) from error

    def _write_marker(self) -> None:
        """It lists the new files and, after a '!', the user's masks, which must stay where they are."""
        spared = [f"!{suffix}" for suffix in _MASKS if self.is_the_users(suffix)]
        staged = [path.name for path in (self._folder / "new").iterdir()]
        self._marker.write_text("\n".join([*spared, *staged]))

    def _clear_away(self) -> None:
        """Put a whole new set in place, going on from wherever an earlier attempt stopped, and delete what is left."""
        listed = self._marker.read_text().split() if self._marker.exists() else []
        if listed:
            for suffix in reversed(SUFFIXES):
                is_spared = f"!{suffix}" in listed
                is_already_new = suffix in listed and not self.staged(suffix).exists()
                if os.path.lexists(self.path(suffix)) and not (is_spared or is_already_new):
                    self.path(suffix).rename(self._folder / "old" / suffix)
            for suffix in SUFFIXES:
                if self.staged(suffix).exists():
                    self.staged(suffix).rename(self.path(suffix))
            self._marker.unlink()
        for name in ("new", "old"):
            shutil.rmtree(self._folder / name, ignore_errors=True)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self._folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The run before may have removed the folder between our opening and our locking it.
                if not (self._folder.exists() and os.path.samestat(os.fstat(descriptor), self._folder.stat())):
                    raise BlockingIOError
            except BlockingIOError:
                way_out = "Choose"
                if launched_size() > 1:
                    way_out = "Pass parallel=True to share one job among the ranks, or choose"
                raise OutputError(f"Another run is making {self._prefix}.* now. {way_out} another imagename.") from None
            except OSError:
                pass  # Some network file systems have no locks; the renames are safe without.
            try:
                yield
            finally:
                if not self._marker.exists():
                    shutil.rmtree(self._folder, ignore_errors=True)
        finally:
            os.close(descriptor)


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C and a polite kill until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = [
        number for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) is not None
    ]
    previous_handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
        for held in caught:
            signal.raise_signal(held)
