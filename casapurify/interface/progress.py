"""A progress bar on a terminal, and log lines elsewhere."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from casapurify.imaging.progress import Observer, Progress

log = logging.getLogger(__name__)

# A run's length is not known beforehand, so the bar starts at a usual one, and its end keeps this far ahead.
_USUAL_ITERATIONS = 150
_LEAD = 1.15


def _describe(stokes: str, progress: Progress) -> str:
    last = progress.history[-1]
    return f"{stokes}: {last['flux']:.4g} Jy, reduced chi2 {last['chi2_reduced']:.4g}, change {last['change']:.1e}"


class _Lines(Observer):
    def finished_round(self, stokes: str, progress: Progress) -> None:
        log.info(
            "Iteration %d, Stokes %s", progress.iterations, _describe(stokes, progress), extra={"is_progress": True}
        )


class _Bar(Observer):
    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def stepped(self, iterations: int) -> None:
        self._bar.total = max(self._bar.total, int(_LEAD * self._bar.n) + 1)
        self._bar.update(iterations)

    def finished_round(self, stokes: str, progress: Progress) -> None:
        self._bar.set_postfix_str(_describe(stokes, progress), refresh=False)


@contextmanager
def progress_display(shown: bool) -> Iterator[Observer]:
    if not (shown and sys.stderr.isatty()):
        yield _Lines()
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:16}| {n} iterations, {elapsed}{postfix}"
    with tqdm(total=_USUAL_ITERATIONS, leave=False, bar_format=layout) as bar:
        yield _Bar(bar)
