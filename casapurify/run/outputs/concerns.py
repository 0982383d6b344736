"""What the user should be warned of, once a job has been imaged."""

from collections.abc import Iterator
from typing import Any

from casapurify.imaging.reports import BoundedReport
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Outcome, Result

# A residual that is this far beyond a bound which the user has set shows that the bound is the trouble.
_BEYOND_BOUND = 1.005


def concerns(result: Result) -> Iterator[str]:
    job = result.job
    is_empty = True
    for index, channel in enumerate(result.channels):
        if not channel:
            continue
        is_empty &= channel.sky.is_empty
        for group, outcome in channel.outcomes.items():
            where = f"Channel {index}, Stokes {group}" if job.channels else f"Stokes {group}"
            if job.deconvolves and not outcome.converged:
                yield f"{where} did not converge ({outcome.stop}). {_way_on(job, outcome)}"
            if outcome.complaint:
                yield f"{where}: {outcome.complaint}"
            if job.deconvolves and group[0] == "I" and not job.channels and not channel.sky.flux(result.grid):
                yield f"{where}: nothing is detected above the noise, so the model is empty."
        yield from _of_spectra(job, channel)
        yield from _of_calibration(channel.calibration)
    if job.deconvolves and job.stokes[0] == "I" and job.channels and is_empty:
        yield "Nothing is detected above the noise in any channel, so the model is empty."


def _way_on(job: Job, outcome: Outcome) -> str:
    report = outcome.report
    if (
        isinstance(report, BoundedReport)
        and job.method.epsilon is not None
        and report.residual_over_bound > _BEYOND_BOUND
    ):
        return (
            f"The residual is {report.residual_over_bound:.3f} times the bound, which may be too tight: "
            "try epsilon='auto'."
        )
    return "Go on with restart=True."


def _of_spectra(job: Job, channel: ChannelImage) -> Iterator[str]:
    if channel.spectral and "rm.complex" in channel.spectral.maps:
        yield (
            "The model leaves polarization unfitted at the pixels marked in rm.complex: a second Faraday depth, or "
            "a faint compact source with an RM of its own. Distrust rm there; faradaycube=True shows all depths."
        )
    if job.spectral.depth_cube and not (channel.spectral and channel.spectral.depths):
        yield "No faradaycube is written, as the solve has no Faraday rotation. Ask for it with faraday=True."


def _of_calibration(record: dict[str, Any]) -> Iterator[str]:
    if record.get("start_ambiguous"):
        yield (
            "Different starts fit the closure quantities about as well with different images, which correlate at "
            f"only {record['start_agreement']:.2f}: the data may not determine this one. Add data, "
            "narrow the field, or give a startmodel."
        )
    if weak := record.get("dterms_undetermined"):
        yield (
            f"The field-angle coverage cannot determine the D-terms of {', '.join(weak)}: they trade against the "
            "source's polarization. Use a longer track, or leave those stations out of leakage."
        )
