"""Reading the text files that users write."""

import codecs
from pathlib import Path

from casapurify.errors import DataError

# The longer marks come first, as UTF-32's starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, or else as UTF-8.

    Numbers are ASCII, so another code page can only garble labels. A typeset minus sign becomes a plain one.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8")
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise DataError(f"{path} is not a text file in UTF-8, or in UTF-16 with a byte-order mark. Save it as UTF-8.")
    return text.replace("\N{MINUS SIGN}", "-").rstrip(_DOS_END_OF_FILE)
