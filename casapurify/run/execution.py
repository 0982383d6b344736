"""Running a job: image it, write its files, and return its summary."""

import json
import logging
from collections.abc import Callable
from typing import Any

from casapurify.core.ranks import Ranks
from casapurify.core.threads import map_threads
from casapurify.core.timing import Stopwatch
from casapurify.core.version import FORMAT_VERSION
from casapurify.imaging.method import Observer
from casapurify.products.casa_image import write_casa_image
from casapurify.products.fits_image import write_fits_image
from casapurify.products.output_set import OutputSet
from casapurify.products.picture import draw_picture, save_picture
from casapurify.products.source_list import write_source_regions, write_source_table
from casapurify.run.catalogue import source_list
from casapurify.run.job import Job
from casapurify.run.pipeline import Pipeline, Result
from casapurify.run.publish import Images, save_model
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
    job = result.job
    if not ranks.is_root:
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
                written = [*_write(job, result, images, outputs), "summary.json"]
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


def _write(job: Job, result: Result, images: Images, outputs: OutputSet) -> list[str]:
    cubes = {
        kind: cube
        for kind, cube in images.cubes.items()
        if not any(outputs.is_the_users(kind + own) for own in ("", ".fits"))
    }
    outputs.check_space(2 * sum(cube.data.size * 4 + 1e5 for cube in images.cubes.values()) + 2e6)
    written, first = ["png"], images.first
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
    picture = draw_picture(*images.picture())

    def write_casa() -> None:
        for kind, cube in cubes.items():
            write_casa_image(outputs.staged(kind), cube)

    def write_others() -> None:
        save_picture(picture, outputs.staged("png"))
        for kind, cube in cubes.items():
            write_fits_image(outputs.staged(f"{kind}.fits"), cube)

    tasks = [write_casa, write_others]
    map_threads(lambda batch: [task() for task in batch], [tasks[:1], tasks[1:]] if job.nthreads > 1 else [tasks])
    written += [kind + ending for kind in cubes for ending in ("", ".fits")]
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
