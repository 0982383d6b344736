"""What the user should be warned of, once a job has been imaged."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.imaging.progress import STALLED
from casapurify.imaging.reports import BoundedReport
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Outcome, Result
from casapurify.run.verdict.data_faults import TRY_SELFCAL
from casapurify.run.verdict.verdict import GOOD
from casapurify.run.vlbi.field import rim_share
from casapurify.spectra.complexity import BRIGHT_UNFITTED, WIDE_UNFITTED

# A residual that is this far beyond a bound which the user has set shows that the bound is the trouble.
_BEYOND_BOUND = 1.005
# A source is cut off if this share of its flux lies on the rim. A haze that the baselines leave free puts less there.
_CUT_OFF = 0.12
_SMEARINGS = {
    "frequency": ("The width of the channels", "Use data with narrower ones."),
    "time": ("The integration time", "Use data with a shorter one."),
    "timebin": ("The averaging by timebin", "Shorten it."),
}


def concerns(result: Result) -> Iterator[str]:
    job = result.job
    is_empty = True
    for index, channel in enumerate(result.channels):
        if not channel:
            continue
        is_empty &= channel.sky.is_empty and all(outcome.is_noise_like for outcome in channel.outcomes.values())
        for group, outcome in channel.outcomes.items():
            where = f"Channel {index}, Stokes {group}" if job.channels else f"Stokes {group}"
            # The verdict says why a solve that is above the noise has been stopped.
            is_told = outcome.stop == STALLED and not outcome.is_noise_like and job.method.epsilon is None
            if job.deconvolves and not (outcome.converged or is_told):
                yield f"{where} did not converge ({outcome.stop}). {_way_on(job, outcome)}"
            for kind, loss in outcome.smearing.items():
                yield _of_smearing(kind, loss)
            if outcome.reweighting and outcome.verdict.grade == GOOD:
                yield f"{where}: {outcome.reweighting} {TRY_SELFCAL}"
            is_undetected = outcome.is_noise_like and not channel.sky.flux(result.grid)
            if job.deconvolves and group[0] == "I" and not job.channels and is_undetected:
                yield f"{where}: nothing is detected above the noise, so the model is empty."
        yield from _of_spectra(job, channel)
        if result.dataset.observation.is_vlbi and not job.channels and (share := rim_share(channel)) > _CUT_OFF:
            yield (
                f"{share:.0%} of the flux lies at the edge of the image, so the field may be too small for the source. "
                + ("Leave out imsize, or raise it." if job.imsize else "Give a larger imsize.")
            )
    yield from _of_calibration(result.solved.record)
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
    if outcome.stop == STALLED:
        return "Its residual is noise, but the model goes on changing in ways that the data hardly see."
    return "Go on with restart=True."


def _of_smearing(kind: str, loss: float) -> str:
    averaging, advice = _SMEARINGS[kind]
    return (
        f"{averaging} smears the emission far from the phase centre. Fluxes are kept and listed points are corrected, "
        f"but other peaks are up to {loss:.0%} too low. {advice}"
    )


def _of_spectra(job: Job, channel: ChannelImage) -> Iterator[str]:
    if (
        channel.spectral
        and "rm.complex" in channel.spectral.maps
        and _matters(channel.spectral.maps["rm.complex"], channel)
    ):
        yield (
            "The model leaves polarization unfitted at the pixels marked in rm.complex: more Faraday depths than it "
            "can hold, or errors of the data. Distrust rm there; faradaycube=True shows all depths."
            + " The range of faraday may be too narrow."
            * bool(job.spectral.limits)
        )
    if job.spectral.depth_cube and not (channel.spectral and channel.spectral.depths):
        yield "No faradaycube is written, as the solve has no Faraday rotation. Ask for it with faraday=True."


def _matters(unfitted: Array, channel: ChannelImage) -> bool:
    beams = np.isfinite(unfitted).sum() * channel.grid.dx * channel.grid.dy / channel.beam.area
    return bool(np.nanmax(unfitted) > BRIGHT_UNFITTED * channel.noise[1] or beams > WIDE_UNFITTED)


def _of_calibration(record: dict[str, Any]) -> Iterator[str]:
    if record.get("start_ambiguous"):
        yield (
            "Different starts fit the closure quantities about as well with different images, which correlate at "
            f"only {record['start_agreement']:.2f}: the data may not determine this one. Add data, "
            "narrow the field, or give a startmodel."
        )
    noisy = record.get("dterms_noisy", [])
    if weak := [name for name in record.get("dterms_undetermined", []) if name not in noisy]:
        yield (
            f"The field-angle coverage cannot determine the D-terms of {', '.join(weak)}: they trade against the "
            "source's polarization. Use a longer track, or leave those stations out of leakage."
        )
    if noisy:
        yield (
            f"The D-terms of {', '.join(noisy)} are lost in the noise. Use a brighter source, or leave those stations "
            "out of leakage."
        )
