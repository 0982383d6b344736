"""Which of a job's files share a band, and the job of each band."""

from dataclasses import replace

import numpy as np

from casapurify.errors import ParameterError
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.output_set import MOST_BANDS
from casapurify.run.inputs.spectral_axis import continuum_axis
from casapurify.run.job import Job

# Files whose frequencies are within this factor of the lowest one's see the same sky.
_ONE_BAND = 1.05


def files_by_band(job: Job) -> list[list[int]]:
    """The numbers of the files, in bands from the lowest frequency up."""
    frequencies = [continuum_axis(open_dataset([entry], job.datacolumn)).first for entry in job.inputs]
    bands: list[list[int]] = []
    for number in np.argsort(frequencies, kind="stable").tolist():
        if not bands or frequencies[number] > _ONE_BAND * frequencies[bands[-1][0]]:
            bands.append([])
        bands[-1].append(number)
    _check(job, bands)
    return [sorted(files) for files in bands]


def job_of_files(job: Job, files: list[int], band: int | None) -> Job:
    """An ordinary job. That of one `band` among several has names of its own, and no say in their maps."""
    job = replace(job, inputs=tuple(job.inputs[number] for number in files), align=frozenset())
    if band is None:
        return job
    copy = job.outputvis
    return replace(
        job,
        imagename=f"{job.imagename}.band{band + 1}",
        outputvis=copy and copy.with_suffix(f".band{band + 1}{copy.suffix}"),
        spectral=replace(job.spectral, frequency=0.0, limits=None, rotating=job.spectral.rotating and None),
    )


def _check(job: Job, bands: list[list[int]]) -> None:
    if len(bands) > MOST_BANDS:
        raise ParameterError(f"align takes at most {MOST_BANDS} bands, and these files have {len(bands)}.")
    if len(bands) > 1 and job.calibration.flux:
        raise ParameterError("totalflux is one number, and align has found several bands. Leave totalflux out.")
    if len(bands) == len(job.inputs) == 2 and (asked := sorted(job.align - {"shift"})):
        raise ParameterError(
            f"align cannot solve for {' or '.join(asked)} between two bands, as a flux scale is then a spectral index, "
            "and an EVPA offset an RM. Add a third band, or use align=True."
        )
