"""Writing a result's files."""

import json
from collections.abc import Iterator
from functools import partial

from casapurify.core.version import FORMAT_VERSION
from casapurify.io.images.fits_image import write_fits_image
from casapurify.io.images.image_files import write_images
from casapurify.io.images.source_list import write_source_regions, write_source_table
from casapurify.io.output_set import OutputSet
from casapurify.io.plots.diagnostics import write_diagnostics
from casapurify.run.outputs.catalogue import source_list
from casapurify.run.outputs.images import Images
from casapurify.run.outputs.picture import write_picture
from casapurify.run.outputs.summary import plain
from casapurify.run.results import Result
from casapurify.run.stored_spectra import SPECTRA, write_spectra


def write_files(result: Result, images: Images, outputs: OutputSet) -> list[str]:
    """All but the summary are staged. Returns their suffixes."""
    kinds = outputs.not_the_users(images.cubes)
    outputs.check_space(sum(cube.size for cube in images.cubes.values()), len(images.cubes))
    extras = list(_write_extras(result, images, outputs))
    write_images(
        outputs.staged(""),
        {kind: images.cubes[kind] for kind in kinds},
        result.nthreads,
        meanwhile=partial(write_picture, images, outputs.staged("png")),
    )
    return ["png", *extras, *(kind + ending for kind in kinds for ending in ("", ".fits"))]


def _write_extras(result: Result, images: Images, outputs: OutputSet) -> Iterator[str]:
    """Those that only some jobs have. Each suffix is yielded once its file is written."""
    job, first = result.job, images.first
    if any(sky.spectra for sky in first.skies.values()):
        skies = {group: images.true_sky(first, sky) for group, sky in first.skies.items()}
        write_spectra(outputs.staged(SPECTRA), skies, images.cubes["model"].data)
        yield SPECTRA
    if job.method.points and (job.deconvolves or images.cubes["model"].points):
        sources = source_list(result.channels, result.grid, result.spectrum, result.dataset.observation)
        write_source_table(outputs.staged("sources.fits"), sources)
        write_source_regions(outputs.staged("sources.crtf"), sources)
        yield from ("sources.fits", "sources.crtf")
    for kind, cube in images.depth_cubes():
        write_fits_image(outputs.staged(f"{kind}.fits"), cube)
        yield f"{kind}.fits"
    if first.samples:
        history = first.outcomes[job.groups[0]].state["history"]
        write_diagnostics(outputs.staged("diagnostics.png"), first.samples, job.stokes, history, first.calibration)
        yield "diagnostics.png"
    if first.calibration:
        solutions = first.calibration
        if job.channels:
            solutions = {"channels": [channel.calibration if channel else None for channel in result.channels]}
        record = plain({"format_version": FORMAT_VERSION, **solutions})
        outputs.staged("calibration.json").write_text(json.dumps(record, indent=1))
        yield "calibration.json"
