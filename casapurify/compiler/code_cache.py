"""Machine code on disk: beside the kernel's module or, if that cannot be written, in the user's cache."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

_DIGEST = 16


def read(function: Callable[..., Any], recipe: object) -> bytes | None:
    """The code that was made to this recipe, if a whole copy is kept."""
    for path in _paths(function, recipe):
        with suppress(OSError):
            stored = path.read_bytes()
            if _digest(stored[_DIGEST:]) == stored[:_DIGEST]:
                return stored[_DIGEST:]
    return None


def write(function: Callable[..., Any], recipe: object, code: bytes) -> None:
    for path in _paths(function, recipe):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            # Ranks compile at the same time, so the file appears whole.
            with NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(_digest(code) + code)
            Path(file.name).chmod(0o644)
            Path(file.name).replace(path)
            return


@cache
def stamp(path: str | Path) -> str:
    """It changes with the file's content."""
    return _digest(Path(path).read_bytes()).hex()


def _paths(function: Callable[..., Any], recipe: object) -> Iterator[Path]:
    module = Path(function.__code__.co_filename)
    name = f"{module.stem}.{function.__name__}.{_digest(repr(recipe).encode()).hex()}.kernel"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "casapurify", name)
    yield module.parent / "__pycache__" / name
    with suppress(RuntimeError):  # The user has no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "casapurify", name)


def _digest(content: bytes) -> bytes:
    return blake2b(content, digest_size=_DIGEST).digest()
