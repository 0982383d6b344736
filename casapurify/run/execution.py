"""Running a job: image it, write its files, and return its summary."""

import json
import logging
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from PIL.Image import Image as Picture

from casapurify.core.ranks import ALONE, Ranks
from casapurify.core.threads import map_threads
from casapurify.core.timing import Stopwatch
from casapurify.core.version import FORMAT_VERSION
from casapurify.imaging.method import Observer
from casapurify.products.fits_image import write_fits_image
from casapurify.products.output_set import OutputSet
from casapurify.products.picture import draw_picture, save_picture
from casapurify.products.source_list import write_source_regions, write_source_table
from casapurify.run.catalogue import source_list
from casapurify.run.job import Job
from casapurify.run.pipeline import Pipeline, Result
from casapurify.run.publish import Images, save_model
from casapurify.run.second_writer import answer_the_root, casa_images_by_second_writer, write_casa_images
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
    result = Pipeline(job, ranks, watch).run(outputs, observer)
    # The channels of a cube are on the root alone.
    job, writers = result.job, ranks if len(result.channels) == 1 else ALONE
    if not ranks.is_root:
        if writers.size > 1:
            answer_the_root(writers, lambda: Images(job, result, None).cubes)
        return ranks.agree({})
    for concern in concerns(job, result):
        log.warning("%s", concern)
    try:
        with watch.stage("products"):
            images = Images(job, result, outputs.scratch)
            summary = summarise(job, result, images, parameters)
        with outputs.writing():
            # Another run may have taken the name while this one worked.
            outputs.refuse_existing(job.overwrite or job.restart)
            with watch.stage("writing"):
                written = [*_write(job, result, images, outputs, writers), "summary.json"]
            if job.savemodel:
                with watch.stage("savemodel"):
                    save_model(result, job.stokes, job.nthreads)
            paths = {suffix: str(outputs.path(suffix)) for suffix in written}
            summary = plain({**summary, "outputs": paths, "warnings": warnings(), "seconds": watch.report()})
            outputs.staged("summary.json").write_text(json.dumps(summary, indent=1))
    except BaseException:
        result.checkpoint.save()
        raise
    result.checkpoint.discard()
    return ranks.agree(summary)


def _write(job: Job, result: Result, images: Images, outputs: OutputSet, writers: Ranks) -> list[str]:
    cubes = {
        kind: cube
        for kind, cube in images.cubes.items()
        if not any(outputs.is_the_users(kind + own) for own in ("", ".fits"))
    }
    outputs.check_space(2 * sum(cube.data.size * 4 + 1e5 for cube in images.cubes.values()) + 2e6)
    folder = outputs.staged("")

    def write_others(picture: Picture) -> None:
        save_picture(picture, outputs.staged("png"))
        for kind, cube in cubes.items():
            write_fits_image(outputs.staged(f"{kind}.fits"), cube)

    with casa_images_by_second_writer(writers, folder, cubes) if writers.size > 1 else nullcontext():
        tasks = [partial(write_casa_images, folder, cubes)] * (writers.size == 1)
        tasks.append(partial(write_others, draw_picture(*images.picture())))
        map_threads(
            lambda batch: [task() for task in batch], [[task] for task in tasks] if job.nthreads > 1 else [tasks]
        )
        extras = _write_extras(job, result, images, outputs)
    return ["png", *(kind + ending for kind in cubes for ending in ("", ".fits")), *extras]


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
