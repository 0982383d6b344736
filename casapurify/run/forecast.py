"""An estimate of the time and the memory that a run needs, from its first cycle."""

import logging
import resource
import sys

from casapurify.core.resources.timing import Stopwatch
from casapurify.imaging.progress import Observer, Progress

log = logging.getLogger(__name__)

# A solve and its outputs take between these multiples of the time to the end of its first cycle.
_TIMES = (2.0, 8.0)
# The last pass and the outputs raise the peak of memory by up to this factor.
_MEMORY = 1.5
# In seconds: nobody plans by a first cycle that is shorter.
_BRIEF = 2.0


class Forecast(Observer):
    """Logs the estimate once, and passes all on to an `observer`. The process has so many `solves` to make."""

    def __init__(self, observer: Observer, watch: Stopwatch, solves: int) -> None:
        self._observer = observer
        self._watch = watch
        self._solves = solves
        self._start = watch.report()["total"]
        self._is_due = True

    def stepped(self, iterations: int) -> None:
        self._observer.stepped(iterations)

    def finished_round(self, stokes: str, progress: Progress) -> None:
        self._observer.finished_round(stokes, progress)
        if not self._is_due:
            return
        self._is_due = False
        cycle = self._watch.report()["total"] - self._start
        if cycle * self._solves < _BRIEF:
            return
        least, most = (_duration(self._start + factor * cycle * self._solves) for factor in _TIMES)
        # Linux counts in kB.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        log.info(
            "Expect this run to take %s to %s in all, and up to %.1f GB; self-calibration or faulty data take longer",
            least,
            most,
            _MEMORY * peak / 1e9,
        )


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
