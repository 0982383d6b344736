"""Running a job: image it, write its files, and return its summary."""

import json
import logging
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

from casapurify.core.ranks import Ranks
from casapurify.core.timing import Stopwatch
from casapurify.core.version import FORMAT_VERSION
from casapurify.imaging.method import Observer
from casapurify.io.images.fits_image import write_fits_image
from casapurify.io.images.source_list import write_source_regions, write_source_table
from casapurify.io.output_set import OutputSet
from casapurify.io.plots.picture import draw_picture, save_picture
from casapurify.run.catalogue import source_list
from casapurify.run.job import Job
from casapurify.run.model_data import save_model
from casapurify.run.pipeline import Pipeline, Result
from casapurify.run.publish import Images
from casapurify.run.start_model import SPECTRA, write_spectra
from casapurify.run.summary import concerns, plain, summarise
from casapurify.run.writers import Writers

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
    if not ranks.is_root:
        if result.ranks.size > 1:
            _publish(result, parameters, outputs, watch)
        _pool_warnings(ranks, warnings())
        return ranks.agree({})
    try:
        with outputs.writing():
            # Another run may have taken the name while this one worked.
            outputs.refuse_existing(job.overwrite or job.restart)
            summary = _publish(result, parameters, outputs, watch)
            _pool_warnings(ranks, warnings())
            summary = plain({**summary, "warnings": warnings(), "seconds": watch.report()})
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


def _publish(result: Result, parameters: dict[str, Any], outputs: OutputSet, watch: Stopwatch) -> dict[str, Any]:
    """On all the ranks that have the result. It stages the files, and the root's summary lists them."""
    job = result.job
    for concern in concerns(job, result):
        if result.ranks.is_root:
            log.warning("%s", concern)
    with watch.stage("products"):
        images = Images(job, result, outputs.scratch)
        summary = summarise(job, result, images, parameters)
    with watch.stage("writing"):
        written = [*_write(result, images, outputs), "summary.json"]
    if job.savemodel:
        with watch.stage("savemodel"):
            save_model(result)
    return {**summary, "outputs": {suffix: str(outputs.path(suffix)) for suffix in written}}


def _write(result: Result, images: Images, outputs: OutputSet) -> list[str]:
    ranks, kinds, extras = result.ranks, list[str](), ["png"]
    if ranks.is_root:
        kinds = outputs.not_the_users(images.cubes)
        outputs.check_space(sum(cube.size for cube in images.cubes.values()), len(images.cubes))
    if any(sky.spectra for sky in images.first.skies.values()):
        skies, model = images.true_skies_on_root(), images.whole_on("model", 0)
        if ranks.is_root:
            write_spectra(outputs.staged(SPECTRA), skies, model.data)
        extras.append(SPECTRA)
        del skies, model
    folder, kinds = ranks.agree((outputs.staged("").absolute(), kinds))
    writers = Writers(ranks, images, folder, result.job.nthreads)
    writers.write_tiles([kind for kind in kinds if images.is_in_tiles(kind)])
    shown, meanwhile = images.picture(), lambda: None
    if ranks.is_root:
        writers.attempt(lambda: extras.extend(_write_extras(result.job, result, images, outputs)))
        meanwhile = partial(save_picture, draw_picture(*shown), outputs.staged("png"))
    writers.write_whole([kind for kind in kinds if not images.is_in_tiles(kind)], meanwhile)
    writers.finish()
    return [*extras, *(kind + ending for kind in kinds for ending in ("", ".fits"))]


def _write_extras(job: Job, result: Result, images: Images, outputs: OutputSet) -> list[str]:
    written, first = list[str](), images.first
    if job.method.points and (job.method.niter != 0 or len(images.points)):
        sources = source_list(result.channels, result.grid, result.spectrum, result.dataset.observation)
        write_source_table(outputs.staged("sources.fits"), sources)
        write_source_regions(outputs.staged("sources.crtf"), sources)
        written += ["sources.fits", "sources.crtf"]
    for kind, cube in images.depth_cubes():
        write_fits_image(outputs.staged(f"{kind}.fits"), cube)
        written.append(f"{kind}.fits")
    if first.samples:
        from casapurify.io.plots.diagnostics import write_diagnostics  # Loads matplotlib.

        history = first.outcomes[job.groups[0]].state["history"]
        write_diagnostics(outputs.staged("diagnostics.png"), first.samples, job.stokes, history, first.calibration)
        written.append("diagnostics.png")
    if first.calibration:
        solutions = [channel.calibration if channel else None for channel in result.channels]
        record = {"format_version": FORMAT_VERSION, **({"channels": solutions} if job.channels else first.calibration)}
        outputs.staged("calibration.json").write_text(json.dumps(plain(record), indent=1))
        written.append("calibration.json")
    return written
