"""Writing a result's files."""

import json
import logging
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from casapurify.core.plain import plain
from casapurify.core.version import FORMAT_VERSION
from casapurify.io.images.image_files import write_images
from casapurify.io.output_set import OutputSet
from casapurify.io.plots.closures import write_closures_picture
from casapurify.io.plots.diagnostics import write_diagnostics
from casapurify.io.plots.in_time import write_panels
from casapurify.io.plots.solutions import write_solutions_picture
from casapurify.io.sources.source_list import write_tables
from casapurify.run.outputs.catalogue import write_catalogue
from casapurify.run.outputs.direction_panels import direction_panels
from casapurify.run.outputs.faraday_cube import write_faraday_cube
from casapurify.run.outputs.images import Images
from casapurify.run.outputs.picture import write_picture
from casapurify.run.outputs.solutions import write_solutions
from casapurify.run.results import Result
from casapurify.run.stored_spectra import SPECTRA, write_spectra

log = logging.getLogger(__name__)

_PICTURES = ("png", "diagnostics.png", "calibration.png", "closures.png", "directions.png")


def write_files(result: Result, images: Images, outputs: OutputSet) -> list[str]:
    """All but the summary are staged. Returns their suffixes."""
    kinds = outputs.not_the_users(images.cubes)
    outputs.check_space(sum(cube.size for cube in images.cubes.values()), len(images.cubes))
    extras = list(_write_extras(result, images, outputs))
    write_images(
        outputs.staged(""),
        {kind: images.cubes[kind] for kind in kinds},
        result.nthreads,
        meanwhile=partial(_draw, partial(write_picture, images), outputs.staged("png")),
    )
    pictures = [suffix for suffix in _PICTURES if outputs.staged(suffix).exists()]
    return [*pictures, *extras, *(kind + ending for kind in kinds for ending in ("", ".fits"))]


def _draw(write: Callable[[Path], None], path: Path) -> None:
    """A picture that cannot be drawn must not cost the images. A fault of the disk would, so it is passed on."""
    try:
        write(path)
    except OSError:
        raise
    except Exception as error:
        path.unlink(missing_ok=True)
        log.warning("The .%s could not be drawn (%r). The images are not affected.", path.name, error)


def _write_extras(result: Result, images: Images, outputs: OutputSet) -> Iterator[str]:
    """Those that only some jobs have. Each suffix, but for a picture's, is yielded once its file is written."""
    job, first = result.job, images.first
    if any(sky.spectra for sky in first.skies.values()):
        skies = {group: images.true_sky(first, sky) for group, sky in first.skies.items()}
        write_spectra(outputs.staged(SPECTRA), skies, images.cubes["model"].data)
        yield SPECTRA
    if job.deconvolves or images.cubes["model"].points:
        yield from write_catalogue(result, outputs)
    yield from write_faraday_cube(images, outputs)
    if first.samples:
        history = first.outcomes[job.groups[0]].state["history"]
        samples, calibration = first.samples, result.solved.record
        _draw(
            lambda path: write_diagnostics(path, samples, job.stokes, history, calibration),
            outputs.staged("diagnostics.png"),
        )
    observation = result.dataset.observation
    if report := first.closures:
        parts = {"CLOSURES": report.closures, "RESIDUALS": report.residuals}
        write_tables(
            outputs.staged("closures.fits"), {name: table for name, table in parts.items() if table}, observation
        )
        yield "closures.fits"
        _draw(partial(write_closures_picture, report=report), outputs.staged("closures.png"))
    if first.components:
        write_tables(outputs.staged("components.fits"), {"COMPONENTS": first.components}, observation)
        yield "components.fits"
    if result.tabulation or result.solved.by_direction:
        yield from write_solutions(result, outputs)
    if panels := list(direction_panels(result.solved.by_direction, observation)):
        _draw(partial(write_panels, panels=panels), outputs.staged("directions.png"))
    if tabulation := result.tabulation:
        names, hands = observation.station_names, tabulation.feeds.usual_hands
        tables = tabulation.by_term or tabulation.for_applycal
        _draw(lambda path: write_solutions_picture(path, tables, names, hands), outputs.staged("calibration.png"))
    if job.calibration.wanted:
        solutions = result.solved.record
        if job.channels:
            solutions = {"channels": [solutions if channel else None for channel in result.channels]}
        record = plain({"format_version": FORMAT_VERSION, **solutions})
        outputs.staged("calibration.json").write_text(json.dumps(record, indent=1))
        yield "calibration.json"
