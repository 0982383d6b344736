"""Running a job: image it, write its files, and return its summary."""

import json
import logging
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from itertools import chain
from typing import Any

from casapurify.core.plain import plain
from casapurify.core.resources.timing import Stopwatch
from casapurify.imaging.progress import Observer
from casapurify.io.output_set import OutputSet
from casapurify.parallel.workers import Workers
from casapurify.run.job import Job
from casapurify.run.outputs.calibrated_data import writing_outputvis
from casapurify.run.outputs.concerns import concerns
from casapurify.run.outputs.files import write_files
from casapurify.run.outputs.images import Images
from casapurify.run.outputs.last_lines import last_lines, verdict_line
from casapurify.run.outputs.model_data import save_model
from casapurify.run.outputs.solutions import caltable_suffixes
from casapurify.run.outputs.summary import summarise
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
    outputs = OutputSet(job.imagename)
    is_first = workers.index == 0
    with outputs.claimed(job.overwrite or job.restart) if is_first else nullcontext():
        if not job.restart and outputs.path("state").exists():
            log.warning(
                "Starting afresh, though %s holds an unfinished run; restart=True goes on from it.",
                outputs.path("state"),
            )
        result = Pipeline(job, workers.timed_by(watch), watch).run(outputs, observer)
        # Only the first process speaks, so it repeats what others have met in their rows and channels.
        with watch.stage("exchange"):
            everyones_warnings = workers.gather_on_first(list(warnings()))
        for message in dict.fromkeys(chain(*everyones_warnings)):
            if message not in warnings():
                log.warning("%s", message)
        return _publish(result, parameters, outputs, watch, warnings) if is_first else {}


def _publish(
    result: Result, parameters: dict[str, Any], outputs: OutputSet, watch: Stopwatch, warnings: Callable[[], list[str]]
) -> dict[str, Any]:
    job = result.job
    try:
        with outputs.writing(), ExitStack() as last:
            # Another run may have taken the name while this one worked.
            outputs.refuse_existing(job.overwrite or job.restart)
            for concern in concerns(result):
                log.warning("%s", concern)
            with watch.stage("products"):
                images = Images(result, outputs.scratch)
                summary = summarise(result, images, parameters)
            with watch.stage("writing"):
                written = [*write_files(result, images, outputs), "summary.json"]
                if job.outputvis:
                    last.enter_context(writing_outputvis(job.outputvis, result.dataset, result.tabulation))
            if job.savemodel:
                with watch.stage("savemodel"):
                    save_model(result, outputs.scratch)
            paths = {suffix: str(outputs.path(suffix)) for suffix in (*written, "log")}
            paths |= {"outputvis": str(job.outputvis)} if job.outputvis else {}
            caltables = caltable_suffixes(result.tabulation) if result.tabulation else []
            summary["caltables"] = [paths[suffix] for suffix in caltables]
            level, verdict = verdict_line(summary["verdict"], is_asked_for=not job.deconvolves)
            told = [*warnings(), verdict] if level == logging.WARNING else warnings()
            summary = plain({**summary, "outputs": paths, "warnings": told, "seconds": watch.report()})
            outputs.staged("summary.json").write_text(json.dumps(summary, indent=1))
    except BaseException:
        result.checkpoint.save()
        raise
    result.checkpoint.discard()
    for level, line in last_lines(result, summary):
        log.log(level, "%s", line)
    return summary
