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

from casapurify.core.ranks import launched_size
from casapurify.errors import OutputError

IMAGE_KINDS = (
    "model", "residual", "psf", "image", "poli", "polf", "pola", "pb", "image.pbcor", "rm", "pola0",
    "model.error", "image.error", "poli.error", "pola.error", "sumwt", "mask", "weight",
    "alpha", "alpha.error", "rm.error", "rm.complex", "residual.tt0", "psf.tt0", "pb.tt0", "sumwt.tt0",
    "image.tt0.pbcor", *(f"{kind}.tt{order}" for kind in ("image", "model") for order in range(5)),
)  # fmt: skip
_MASKS = ("mask", "mask.fits")
# The summary is last: it is the last to appear, so its presence vouches for the rest.
SUFFIXES = (
    *(f"{kind}{ending}" for kind in IMAGE_KINDS for ending in ("", ".fits")),
    "fdf_real.fits", "fdf_im.fits", "fdf_tot.fits", "model.spectra.npz",
    "sources.fits", "sources.crtf", "png", "diagnostics.png", "calibration.json", "summary.json",
)  # fmt: skip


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
        """For nameless files. Only the rank that holds the claim is sure to have it."""
        return self._folder if self._folder.is_dir() else None

    def existing(self) -> list[Path]:
        return [
            self.path(suffix)
            for suffix in SUFFIXES
            if os.path.lexists(self.path(suffix)) and not self.is_the_users(suffix)
        ]

    def is_the_users(self, suffix: str) -> bool:
        """Users keep masks of their own under the name of ours. Such a file is never replaced."""
        if suffix not in _MASKS or not os.path.lexists(self.path(suffix)):
            return False
        try:
            summary = self.path("summary.json")
            newest = max(own.stat().st_mtime for own in (self.path(suffix), *self.path(suffix).glob("table.f*")))
            return suffix not in json.loads(summary.read_text())["outputs"] or newest > summary.stat().st_mtime + 1
        except (OSError, ValueError, KeyError):
            return True

    def not_the_users(self, kinds: Iterable[str]) -> list[str]:
        """The kinds of image that may be written."""
        return [kind for kind in kinds if not any(self.is_the_users(kind + own) for own in ("", ".fits"))]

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
                if len(os.fsencode(self._prefix.name)) > 220:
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
        if not may_replace and (found := self.existing()):
            raise OutputError(
                f"{found[0]} exists. Use overwrite=True to replace the outputs, restart=True to go on from them, "
                "or another imagename."
            )

    def check_space(self, pixels: int, images: int) -> None:
        """casacore may end the whole process if the disk fills while it closes a table, so look first."""
        needed, free = 2 * (4 * pixels + 1e5 * images) + 2e6, shutil.disk_usage(self._folder).free
        if free < needed:
            raise OSError(f"they need {needed / 1e6:.0f} MB and the disk has {free / 1e6:.0f} MB free")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Write to `staged` paths inside this block; leaving it without an error puts them in place."""
        try:
            try:
                (self._folder / "new").mkdir()
                yield
                (self._folder / "old").mkdir()
                spared = [f"!{suffix}" for suffix in _MASKS if self.is_the_users(suffix)]
                self._marker.write_text("\n".join([*spared, *(path.name for path in (self._folder / "new").iterdir())]))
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

    def _clear_away(self) -> None:
        names = self._marker.read_text().split() if self._marker.exists() else []
        if names:
            for suffix in reversed(SUFFIXES):
                is_old = f"!{suffix}" not in names and (suffix not in names or self.staged(suffix).exists())
                if is_old and os.path.lexists(self.path(suffix)):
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
                way_out = (
                    "Pass parallel=True to share one job among the ranks, or choose"
                    if launched_size() > 1
                    else "Choose"
                )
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
    before = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for held in caught:
            signal.raise_signal(held)
