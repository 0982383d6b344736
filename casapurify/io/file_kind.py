"""Telling a FITS file by its first bytes."""

from pathlib import Path

from casapurify.errors import DataError

_FITS_START = b"SIMPLE"
_GZIP_START = b"\x1f\x8b"


def is_fits(path: Path, or_gzip: bool = False) -> bool:
    """Tell whether a path is a FITS file. With `or_gzip`, any file that gzip has compressed is taken for one."""
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(len(_FITS_START))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    return start == _FITS_START or (or_gzip and start.startswith(_GZIP_START))
