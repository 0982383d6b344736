"""Running a job: image it, write its files, and return its summary."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from tempfile import TemporaryDirectory
from typing import Any

from casapurify.core.resources.timing import Stopwatch
from casapurify.imaging.progress import Observer
from casapurify.io.output_set import OutputSet
from casapurify.parallel.workers import Workers
from casapurify.run.bands.grouping import files_by_band, job_of_files
from casapurify.run.inputs.leakage_sources import with_leakage_of_others
from casapurify.run.job import Job
from casapurify.run.outputs.publishing import Publisher
from casapurify.run.pipeline import Pipeline
from casapurify.run.results import Result

log = logging.getLogger(__name__)


def run_job(
    job: Job, parameters: dict[str, Any], workers: Workers, observer: Observer, warnings: Callable[[], list[str]]
) -> dict[str, Any]:
    """`parameters` are as the user gave them, and `warnings` lists those logged so far.

    Only the first process writes, and only it has the summary.
    """
    watch = Stopwatch()
    with ExitStack() as claims:
        runner = _Runner(workers.timed_by(watch), watch, observer, claims)
        runner.claim(job)
        result = runner.aligned(job) if job.align else runner.to_keep(job)
        # Only the first process speaks, so it repeats what others have met in their rows and channels.
        with watch.stage("exchange"):
            everyones_warnings = workers.gather_on_first(list(warnings()))
        for message in dict.fromkeys(chain(*everyones_warnings)):
            if message not in warnings():
                log.warning("%s", message)
        return Publisher(parameters, watch, warnings).publish(result) if workers.index == 0 else {}


class _Runner:
    """Runs the pipeline for a job, and for any others that it is made of. Their names are held by the `claims`."""

    def __init__(self, workers: Workers, watch: Stopwatch, observer: Observer, claims: ExitStack) -> None:
        self._workers = workers
        self._watch = watch
        self._observer = observer
        self._claims = claims

    def claim(self, job: Job) -> None:
        outputs = OutputSet(job.imagename)
        if self._workers.index == 0:
            self._claims.enter_context(outputs.claimed(job.overwrite or job.restart))
        if not job.restart and outputs.path("state").exists():
            log.warning(
                "Starting afresh, though %s holds an unfinished run; restart=True goes on from it.",
                outputs.path("state"),
            )

    def to_keep(self, job: Job) -> Result:
        job = with_leakage_of_others(job, self.to_look)
        return Pipeline(job, self._workers, self._watch).run(OutputSet(job.imagename), self._observer)

    def to_look(self, job: Job) -> Result:
        """It leaves no file, and goes on from none."""
        with TemporaryDirectory(dir=OutputSet(job.imagename).scratch) as folder:
            job = replace(job, imagename=f"{folder}/look", restart=False, savemodel=False, outputvis=None)
            job = replace(job, errormaps=0, diagnostics=False)
            with OutputSet(job.imagename).claimed(may_replace=False):
                return Pipeline(job, self._workers, self._watch).run(OutputSet(job.imagename), self._observer)

    def aligned(self, job: Job) -> Result:
        # SciPy's filters and optimisers are slow to load.
        from casapurify.run.bands.aligned_job import Imagers, solve_aligned

        bands = self._workers.once(partial(files_by_band, job))
        for band, files in enumerate(bands) if len(bands) > 1 else ():
            self.claim(job_of_files(job, files, band))
        return solve_aligned(job, bands, Imagers(self.to_keep, self.to_look))
