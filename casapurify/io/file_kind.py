"""Telling a FITS file by its first bytes."""

from pathlib import Path

from casapurify.errors import DataError


def is_fits(path: Path, or_gzip: bool = False) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(6)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    return start == b"SIMPLE" or (or_gzip and start.startswith(b"\x1f\x8b"))
