"""Writing a lone file, such as a figure or a table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casapurify.errors import OutputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write to, with the same suffix. An earlier file stays as it is unless the new one is whole."""
    partial = path.with_name(f".{os.getpid()}.partial{path.suffix.lower()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {error.strerror}. Choose another outfile.") from error
