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
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message, serious = record.getMessage(), record.levelno >= logging.WARNING
        if serious:
            self.warnings.append(message)
        if self._quiet and record.levelno < logging.ERROR:
            return
        casalog = getattr(sys.modules.get("casatasks"), "casalog", None)
        if casalog:
            casalog.origin(self._task)
            casalog.post(message, "SEVERE" if record.levelno >= logging.ERROR else "WARN" if serious else "INFO")
        # CASA shows its own warnings on the console.
        if self._to_console and not (casalog and serious):
            _print(f"{self._task}: {record.levelname.lower() + ': ' if serious else ''}{message}")


def _print(line: str) -> None:
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr, flush=True)


@contextmanager
def task_messages(task: str, parallel: bool = False) -> Iterator[None]:
    """With `parallel`, only the first rank speaks, but for errors."""
    handler, level = _Messages(task, parallel and launched_rank() > 0), _LOGGER.level
    _LOGGER.addHandler(handler)
    _LOGGER.setLevel(level or logging.INFO)
    try:
        yield
    finally:
        _LOGGER.removeHandler(handler)
        _LOGGER.setLevel(level)


def logged_warnings() -> list[str]:
    """Those of the task that is running."""
    return next((handler.warnings for handler in reversed(_LOGGER.handlers) if isinstance(handler, _Messages)), [])
