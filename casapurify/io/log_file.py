"""A run's log as a file."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

_HEADING = b"casapurify "


def write_log(path: Path, call: Sequence[str], lines: Sequence[str], *, goes_on: bool) -> None:
    """It replaces the log of an earlier run, unless this one `goes_on` from that.

    Users give this name to files of their own, and redirect the console to it. Those are only added to.
    """
    text = "\n".join([" ".join(call), *lines, ""])
    try:
        if _is_the_console(path):
            return
        with path.open("a+b") as file:
            file.seek(0)
            if file.read(len(_HEADING)) == _HEADING and not goes_on:
                file.truncate(0)
            file.write(text.encode(errors="backslashreplace"))
    except OSError as error:
        log.warning("Cannot write the log %s: %s. The images are not affected.", path, error.strerror)


def _is_the_console(path: Path) -> bool:
    """Whether it is this process's stderr, which has all the lines already."""
    with suppress(OSError):
        return os.path.samestat(path.stat(), os.fstat(2))
    return False
