"""Where the package's log goes while a task runs."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from casapurify.core.ranks import launched_rank

_LOGGER = logging.getLogger("casapurify")


class _Messages(logging.Handler):
    """Keeps the warnings, and passes messages to CASA's log if CASA is loaded and to stderr if nothing else listens."""

    def __init__(self, task: str, quiet: bool) -> None:
        super().__init__()
        self._task, self._quiet = task, quiet
        self._to_console = not _LOGGER.hasHandlers()
        # The logger is opened to INFO for CASA's log, so the user's own handlers hear through this one, at their level.
        self._theirs = logging.Logger(_LOGGER.name, _LOGGER.level if self._to_console else _LOGGER.getEffectiveLevel())
        self._theirs.handlers, self._theirs.parent = _LOGGER.handlers, _LOGGER.parent
        self._theirs.propagate = _LOGGER.propagate
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message, serious = record.getMessage(), record.levelno >= logging.WARNING
        if serious:
            self.warnings.append(message)
        heard = record.levelno >= self._theirs.level
        if heard and not self._to_console:
            self._theirs.callHandlers(record)
        if self._quiet and record.levelno < logging.ERROR:
            return
        casalog = getattr(sys.modules.get("casatasks"), "casalog", None)
        if casalog:
            casalog.origin(self._task)
            casalog.post(message, "SEVERE" if record.levelno >= logging.ERROR else "WARN" if serious else "INFO")
        # CASA shows its own warnings on the console.
        if heard and self._to_console and not (casalog and serious):
            _print(f"{self._task}: {record.levelname.lower() + ': ' if serious else ''}{message}")


def _print(line: str) -> None:
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr, flush=True)


@contextmanager
def task_messages(task: str, parallel: bool = False) -> Iterator[None]:
    """With `parallel`, only the first rank speaks, but for errors."""
    handlers, propagate, level = _LOGGER.handlers, _LOGGER.propagate, _LOGGER.level
    handler, least = _Messages(task, parallel and launched_rank() > 0), min(_LOGGER.getEffectiveLevel(), logging.INFO)
    _LOGGER.handlers, _LOGGER.propagate = [handler], False
    _LOGGER.setLevel(least)
    try:
        yield
    finally:
        _LOGGER.handlers, _LOGGER.propagate = handlers, propagate
        _LOGGER.setLevel(level)


def logged_warnings() -> list[str]:
    """Those of the task that is running."""
    return next((handler.warnings for handler in reversed(_LOGGER.handlers) if isinstance(handler, _Messages)), [])
