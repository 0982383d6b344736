"""Where the package's log goes while a task runs."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from casapurify.parallel.launcher import launched_rank

_LOGGER = logging.getLogger("casapurify")


class _Messages(logging.Handler):
    """Keeps the warnings, and passes messages to CASA's log if CASA is loaded and to stderr if nothing else listens."""

    def __init__(self, task: str, quiet: bool) -> None:
        super().__init__()
        self._task = task
        self._quiet = quiet
        self._to_console = not _LOGGER.hasHandlers()
        # The package's logger is opened to INFO for CASA's log. This copy keeps the user's handlers at their level.
        level = _LOGGER.level if self._to_console else _LOGGER.getEffectiveLevel()
        self._user_logger = logging.Logger(_LOGGER.name, level)
        self._user_logger.handlers = _LOGGER.handlers
        self._user_logger.parent = _LOGGER.parent
        self._user_logger.propagate = _LOGGER.propagate
        self.warnings: list[str] = []
        self.lines: dict[str, None] = {}
        """Each message once, in order, without those that only report progress."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        serious = record.levelno >= logging.WARNING
        if serious:
            # Each channel of a cube may meet the same fault.
            if record.levelno == logging.WARNING and message in self.warnings:
                return
            self.warnings.append(message)
        severity = f"{record.levelname.lower()}: " if serious else ""
        if record.levelno >= logging.INFO and not getattr(record, "is_progress", False):
            self.lines[severity + message] = None
        wanted = record.levelno >= self._user_logger.level
        if wanted and not self._to_console:
            self._user_logger.callHandlers(record)
        if self._quiet and record.levelno < logging.ERROR:
            return
        casalog = getattr(sys.modules.get("casatasks"), "casalog", None)
        if casalog:
            casalog.origin(self._task)
            casalog.post(message, _casa_priority(record.levelno))
        # CASA shows its own warnings on the console.
        if wanted and self._to_console and not (casalog and serious):
            _print(f"{self._task}: {severity}{message}")


def _casa_priority(level: int) -> str:
    if level >= logging.ERROR:
        return "SEVERE"
    return "WARN" if level >= logging.WARNING else "INFO"


def _print(line: str) -> None:
    """To stderr, above the progress bar if there may be one."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr, flush=True)


@contextmanager
def task_messages(task: str, parallel: bool = False) -> Iterator[None]:
    """With `parallel`, every MPI process but the first reports only its errors."""
    handlers = _LOGGER.handlers
    propagate = _LOGGER.propagate
    level = _LOGGER.level
    _LOGGER.handlers = [_Messages(task, quiet=parallel and launched_rank() > 0)]
    _LOGGER.propagate = False
    _LOGGER.setLevel(min(_LOGGER.getEffectiveLevel(), logging.INFO))
    try:
        yield
    finally:
        _LOGGER.handlers = handlers
        _LOGGER.propagate = propagate
        _LOGGER.setLevel(level)


def _running() -> _Messages | None:
    return next((handler for handler in reversed(_LOGGER.handlers) if isinstance(handler, _Messages)), None)


def logged_warnings() -> list[str]:
    """The warnings of the task that is running."""
    return messages.warnings if (messages := _running()) else []


def logged_lines() -> list[str]:
    """Its messages, for its log file."""
    return list(messages.lines) if (messages := _running()) else []
