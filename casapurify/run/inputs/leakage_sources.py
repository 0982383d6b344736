"""D-terms from several sources of one session."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from casapurify.core.arrays import Array
from casapurify.errors import DataError, ParameterError
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.jones.station.leakage import Leakage
from casapurify.jones.station.leakage_estimate import LeakageEstimate
from casapurify.run.inputs.spectral_axis import channels_of
from casapurify.run.job import Job
from casapurify.run.results import Result

log = logging.getLogger(__name__)

# A source's channels must lie within this factor of the target's.
_SAME_BAND = 1.05


def with_leakage_of_others(job: Job, solve: Callable[[Job], Result]) -> Job:
    """The job with its D-terms held at what it and its `leakage_sources` give together.

    Each source is imaged with D-terms of its own, whose errors hold what its polarization could mimic. The sources'
    polarizations are independent, so these estimates combine by their covariances.
    """
    if not job.leakage_sources:
        return job
    alone = replace(job, leakage_sources=())
    others = {name: _job_of_source(alone, name) for name in job.leakage_sources}
    frequencies = _frequencies(alone)
    others = {name: other for name, other in others.items() if _overlap(_frequencies(other), frequencies)}
    if not others:
        raise DataError(
            f"None of leakagesources was observed near {frequencies.mean() / 1e9:.4g} GHz. Give sources of the same "
            "session and band."
        )
    estimates = []
    for name, each in (("the target", alone), *others.items()):
        log.info("Solving for the D-terms on %s", name)
        leakage = solve(each).solved.chain.first(Leakage)
        assert leakage
        estimates.append(leakage.estimate)
    log.info("Imaging the target with the D-terms of %d sources together", len(estimates))
    known = LeakageEstimate.combined(estimates, estimates[0].stations)
    return replace(alone, calibration=replace(job.calibration, known_leakage=known))


def _job_of_source(job: Job, name: str) -> Job:
    """A file, or else a field of the job's own files. Nothing that describes the target's sky holds for it."""
    inputs: tuple[tuple[Path, Selection], ...]
    if (path := Path(name).expanduser()).exists():
        inputs = ((path, Selection(uvrange=job.inputs[0][1].uvrange)),)
    else:
        fields = [replace(selection, field=name, scan="", timerange="", intent="") for _, selection in job.inputs]
        inputs = tuple((file, selection) for (file, _), selection in zip(job.inputs, fields, strict=True))
    try:
        open_dataset(inputs, job.datacolumn)
    except (ParameterError, DataError) as error:
        raise ParameterError(
            f"leakagesources has {name!r}, which is neither a file of one source nor a field of vis. {error}"
        ) from None
    sky = {"phasecenter": None, "masks": (), "startmodels": (), "components": (), "sdimage": None, "channels": None}
    return replace(job, inputs=inputs, placements=(), calibration=replace(job.calibration, flux=None), **sky)  # type: ignore[arg-type]


def _frequencies(job: Job) -> Array:
    return channels_of(open_dataset(job.inputs, job.datacolumn))[0]


def _overlap(first: Array, second: Array) -> bool:
    return bool(first.min() < _SAME_BAND * second.max() and second.min() < _SAME_BAND * first.max())
