"""Running a job: image it, write its files, and return its summary."""

import json
import logging
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.core.version import FORMAT_VERSION
from casapurify.imaging.method import Observer
from casapurify.products.fits_image import write_fits_image
from casapurify.products.image_files import write_images
from casapurify.products.output_set import OutputSet
from casapurify.products.picture import draw_picture, save_picture
from casapurify.products.source_list import write_source_regions, write_source_table
from casapurify.run.catalogue import source_list
from casapurify.run.job import Job
from casapurify.run.pipeline import Pipeline, Result
from casapurify.run.publish import Images, save_model
from casapurify.run.second_writer import SecondWriter
from casapurify.run.start_model import SPECTRA, write_spectra
from casapurify.run.summary import concerns, plain, summarise

log = logging.getLogger(__name__)


def run_job(
    job: Job,
    parameters: dict[str, Any],
    ranks: Ranks,
    observer: Observer,
    warnings: Callable[[], list[str]],
) -> dict[str, Any]:
    """`parameters` are as the user gave them; `warnings` lists those logged so far."""
    watch, outputs = Stopwatch(), OutputSet(job.imagename)
    if not job.restart and outputs.path("state").exists():
        log.warning(
            "Starting afresh, though %s holds an unfinished run; restart=True goes on from it.", outputs.path("state")
        )
    pipeline = Pipeline(job, ranks, watch)
    second = SecondWriter(job, ranks, outputs)
    result = pipeline.run(outputs, observer, second.writes_pb)
    job = result.job
    if not ranks.is_root:
        second.take_over(result)
        _pool_warnings(ranks, warnings())
        return ranks.agree({})
    for concern in concerns(job, result):
        log.warning("%s", concern)
    try:
        with outputs.writing():
            # Another run may have taken the name while this one worked.
            outputs.refuse_existing(job.overwrite or job.restart)
            with watch.stage("writing"), second.handed_over(result):
                with watch.stage("products"):
                    images = Images(job, result, outputs.scratch)
                    summary = summarise(job, result, images, parameters)
                written = [*_write(job, result, images, outputs, second.kinds), "summary.json"]
            if job.savemodel:
                with watch.stage("savemodel"):
                    save_model(result, job.stokes, job.nthreads)
            _pool_warnings(ranks, warnings())
            paths = {suffix: str(outputs.path(suffix)) for suffix in written}
            summary = plain({**summary, "outputs": paths, "warnings": warnings(), "seconds": watch.report()})
            outputs.staged("summary.json").write_text(json.dumps(summary, indent=1))
    except BaseException:
        result.checkpoint.save()
        raise
    result.checkpoint.discard()
    return ranks.agree(summary)


def _pool_warnings(ranks: Ranks, own: list[str]) -> None:
    """Only the root speaks, so it repeats what others have met in their own rows and channels."""
    for message in dict.fromkeys(chain(*ranks.gather(own))):
        if message not in own:
            log.warning("%s", message)


def _write(job: Job, result: Result, images: Images, outputs: OutputSet, handed_over: Sequence[str]) -> list[str]:
    kinds = outputs.not_the_users(images.cubes)
    outputs.check_space(sum(cube.data.size for cube in images.cubes.values()), len(images.cubes))
    extras, picture = _write_extras(job, result, images, outputs), draw_picture(*images.picture())
    cubes = {kind: images.cubes[kind] for kind in kinds if kind not in handed_over}
    write_images(outputs.staged(""), cubes, job.nthreads, lambda: save_picture(picture, outputs.staged("png")))
    return ["png", *extras, *(kind + ending for kind in kinds for ending in ("", ".fits"))]


def _write_extras(job: Job, result: Result, images: Images, outputs: OutputSet) -> list[str]:
    written, first = list[str](), images.first
    if job.method.points and (job.method.niter != 0 or images.cubes["model"].points):
        sources = source_list(result.channels, result.grid, result.spectrum, result.dataset.observation)
        write_source_table(outputs.staged("sources.fits"), sources)
        write_source_regions(outputs.staged("sources.crtf"), sources)
        written += ["sources.fits", "sources.crtf"]
    for kind, cube in images.depth_cubes():
        write_fits_image(outputs.staged(f"{kind}.fits"), cube)
        written.append(f"{kind}.fits")
    if any(sky.spectra for sky in first.skies.values()):
        skies = {group: images.true_sky(first, sky) for group, sky in first.skies.items()}
        write_spectra(outputs.staged(SPECTRA), skies, images.cubes["model"].data)
        written.append(SPECTRA)
    if first.samples:
        from casapurify.products.diagnostics import write_diagnostics  # Loads matplotlib.

        history = first.outcomes[job.groups[0]].state["history"]
        write_diagnostics(outputs.staged("diagnostics.png"), first.samples, job.stokes, history, first.calibration)
        written.append("diagnostics.png")
    if first.calibration:
        solutions = [channel.calibration if channel else None for channel in result.channels]
        record = {"format_version": FORMAT_VERSION, **({"channels": solutions} if job.channels else first.calibration)}
        outputs.staged("calibration.json").write_text(json.dumps(plain(record), indent=1))
        written.append("calibration.json")
    return written
