"""A job with `align`, from its files to the results of each band and of all together."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casapurify.calibration.request import Calibration
from casapurify.core.beam import Beam, common_beam
from casapurify.data.placement import Placement
from casapurify.run.bands.alignment import BandChain, Offset, band_image, offset_in_band
from casapurify.run.bands.combined import combined_image, place_record
from casapurify.run.bands.grouping import job_of_files
from casapurify.run.job import Job
from casapurify.run.results import Result, Solved

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Imagers:
    """Each runs an ordinary job: one whose outputs will be written, and one that is only looked at."""

    to_keep: Callable[[Job], Result]
    to_look: Callable[[Job], Result]


def solve_aligned(job: Job, bands: list[list[int]], imagers: Imagers) -> Result:
    """`bands` are the numbers of each one's files."""
    results = []
    within: dict[int, Offset] = {}
    for band, files in enumerate(bands):
        log.info("Band %d of %d: %s", band + 1, len(bands), ", ".join(job.inputs[file][0].name for file in files))
        band_job = job_of_files(job, files, band if len(bands) > 1 else None)
        offsets = _offsets_in_band(band_job, job.align, imagers) if len(files) > 1 else []
        results.append(imagers.to_keep(replace(band_job, placements=tuple(each.placement for each in offsets))))
        within |= dict(zip(files, offsets or [_own_centre(results[-1])], strict=True))
    if len(bands) == 1:
        return replace(results[0], record={"alignment": _record(job, bands, [Offset.none()], within)})

    images = list(map(band_image, results))
    frequencies = np.array([image.frequency for image in images])
    top = int(np.abs(np.log(frequencies / (job.spectral.frequency or frequencies[-1]))).argmin())
    chain = BandChain(images, top)
    beam = job.restoringbeam if isinstance(job.restoringbeam, Beam) else common_beam([image.beam for image in images])
    offsets = chain.offsets(top, job.align, beam)
    # Each band's own outputs have its calibration, its model's visibilities and its further terms.
    spectral = replace(job.spectral, terms=None, depth_cube=False)
    return replace(
        results[top],
        job=replace(job, calibration=Calibration(), savemodel=False, outputvis=None, spectral=spectral),
        channels=[combined_image(job, results, top, chain, offsets, beam)],
        solved=Solved(),
        tabulation=None,
        record={"alignment": _record(job, bands, offsets, within)},
        bands=tuple(results),
    )


def _offsets_in_band(job: Job, asked: frozenset[str], imagers: Imagers) -> list[Offset]:
    """Those of its files in the first one's image, from an image of each."""
    first, *others = [imagers.to_look(replace(job, inputs=(entry,))) for entry in job.inputs]
    offsets = [Offset.none(), *(offset_in_band(band_image(first), band_image(other), asked) for other in others)]
    return [offset.after(_own_centre(result)) for offset, result in zip(offsets, (first, *others), strict=True)]


def _own_centre(result: Result) -> Offset:
    """Where a file's phase centre lies in its image, which `phasecenter` may have moved."""
    if result.job.phasecenter is None:
        return Offset.none()
    east, north, _ = result.dataset.observation.centre.cosines_of(result.dataset.pieces[0].field.centre)
    return Offset(Placement(origin=(float(east), float(north))), np.zeros((4, 4)))


def _record(job: Job, bands: list[list[int]], offsets: list[Offset], within: dict[int, Offset]) -> list[dict[str, Any]]:
    """An entry for each file, in the user's order."""
    entries = {}
    for band, files in enumerate(bands):
        for file in files:
            offset = offsets[band].after(within[file])
            scale, (scale_error, turn_error) = offset.placement.scale, np.sqrt(offset.covariance.diagonal()[2:])
            entry = {
                "vis": str(job.inputs[file][0]),
                "band": band + 1,
                **place_record(offset.origin, offset.covariance[:2, :2]),
            }
            if "flux" in job.align:
                entry |= {"scale": scale, "scale_error": scale * scale_error}
            if "evpa" in job.align:
                entry |= {"evpa": np.degrees(offset.placement.turn), "evpa_error": np.degrees(turn_error)}
            entries[file] = entry
    return [entries[file] for file in sorted(entries)]
