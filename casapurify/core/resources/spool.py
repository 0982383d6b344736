"""A list that is kept on disk once it grows, so that memory does not follow the number of channels."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, TypeVar

from casapurify.errors import OutputError

Item = TypeVar("Item")

# A spool that is smaller than this never touches the disk.
_MEMORY_BYTES = 1 << 21


class Spool(Generic[Item]):
    """A list of fixed length, whose items are None until set. Its file has no name, and goes with this object."""

    def __init__(self, count: int, folder: Path | None) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(folder) if folder else None)  # noqa: SIM115
        self._offsets: list[int | None] = [None] * count
        self._read_lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._offsets)

    def __setitem__(self, index: int, item: Item) -> None:
        try:
            self._offsets[index] = self._file.seek(0, os.SEEK_END)
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise OutputError(
                f"Cannot keep the cube's channels on disk: {error.strerror}. Check the free space."
            ) from error

    def __getitem__(self, index: int) -> Item | None:
        offset = self._offsets[index]
        if offset is None:
            return None
        with self._read_lock:
            self._file.seek(offset)
            item: Item = pickle.load(self._file)
        return item

    def __iter__(self) -> Iterator[Item | None]:
        return (self[index] for index in range(len(self)))
