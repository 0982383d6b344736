"""Putting a result's files in place, with its summary."""

import json
import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from casapurify.core.plain import plain
from casapurify.core.resources.timing import Stopwatch
from casapurify.io.output_set import OutputSet
from casapurify.run.outputs.calibrated_data import writing_outputvis
from casapurify.run.outputs.concerns import concerns
from casapurify.run.outputs.files import write_files
from casapurify.run.outputs.images import Images
from casapurify.run.outputs.last_lines import last_lines, verdict_line
from casapurify.run.outputs.model_data import save_model
from casapurify.run.outputs.solutions import caltable_suffixes
from casapurify.run.outputs.summary import of_bands, summarise
from casapurify.run.results import Result

log = logging.getLogger(__name__)


class Publisher:
    """`parameters` are as the user gave them, and `warnings` lists those logged so far."""

    def __init__(self, parameters: dict[str, Any], watch: Stopwatch, warnings: Callable[[], list[str]]) -> None:
        self._parameters = parameters
        self._watch = watch
        self._warnings = warnings

    def publish(self, result: Result) -> dict[str, Any]:
        """Each of several bands has a set of its own. No set takes its place until all have been written."""
        solved = result.bands or (result,)
        log_path = str(OutputSet(result.job.imagename).path("log"))
        try:
            with ExitStack() as sets:
                for each in (result, *result.bands):
                    sets.enter_context(OutputSet(each.job.imagename).writing())
                bands = []
                for number, band in enumerate(result.bands, start=1):
                    for concern in concerns(band):
                        log.warning("Band %d: %s", number, concern)
                    bands.append(self._stage(band, sets, log_path, {}))
                for concern in () if bands else concerns(result):
                    log.warning("%s", concern)
                summary = self._stage(result, sets, log_path, of_bands(bands) if bands else {})
        except BaseException:
            for each in solved:
                each.checkpoint.save()
            raise
        for each in solved:
            each.checkpoint.discard()
        for level, line in last_lines(result, summary):
            log.log(level, "%s", line)
        return summary

    def _stage(self, result: Result, sets: ExitStack, log_path: str, more: dict[str, Any]) -> dict[str, Any]:
        job, watch = result.job, self._watch
        outputs = OutputSet(job.imagename)
        # Another run may have taken the name while this one worked.
        outputs.refuse_existing(job.overwrite or job.restart)
        with watch.stage("products"):
            images = Images(result, outputs.scratch)
            summary = summarise(result, images, self._parameters)
        with watch.stage("writing"):
            written = [*write_files(result, images, outputs), "summary.json"]
            if job.outputvis:
                sets.enter_context(writing_outputvis(job.outputvis, result.dataset, result.tabulation))
        if job.savemodel:
            with watch.stage("savemodel"):
                save_model(result, outputs.scratch)
        paths = {suffix: str(outputs.path(suffix)) for suffix in written} | {"log": log_path}
        paths |= {"outputvis": str(job.outputvis)} if job.outputvis else {}
        caltables = caltable_suffixes(result.tabulation) if result.tabulation else []
        summary["caltables"] = [paths[suffix] for suffix in caltables]
        level, verdict = verdict_line(summary["verdict"], is_asked_for=not job.deconvolves)
        told = [*self._warnings(), verdict] if level == logging.WARNING else self._warnings()
        summary = plain({**summary, **more, "outputs": paths, "warnings": told, "seconds": watch.report()})
        outputs.staged("summary.json").write_text(json.dumps(summary, indent=1))
        return summary
