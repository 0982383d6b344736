"""The end of a run's log."""

import logging
from collections.abc import Iterator
from typing import Any

from casapurify.core.units import ARCSEC, format_angle
from casapurify.run.outputs.polarization_reach import TRUSTED_LEAKAGE
from casapurify.run.results import Result
from casapurify.run.verdict.verdict import GOOD

_CLOSURES = {"closure_phase": "phases", "log_closure_amplitude": "log amplitudes"}


def last_lines(result: Result, summary: dict[str, Any]) -> Iterator[tuple[int, str]]:
    """Each with its level. For a cube, the figures are those of its brightest channel."""
    job, stokes = result.job, result.job.stokes[0]
    outcome = f"{summary['stopDescription']} after {summary['iterdone']} iterations"
    outcome = outcome if job.deconvolves else "nothing deconvolved, as niter=0"
    yield logging.INFO, f"Wrote {job.imagename}.*: {outcome}, {summary['seconds']['total']:.1f} s"
    if picture := summary["outputs"].get("png"):
        yield logging.INFO, f"The picture is {picture}"
    for sentence in summary["left_off"]:
        yield logging.INFO, sentence
    if reach := summary["polarization_reach"]:
        limits = ", ".join(f"{name} {format_angle(radius * ARCSEC, 2)}" for name, radius in reach.items())
        yield (
            logging.INFO,
            f"With no Jones beam as pb, a typical dish leaks over {TRUSTED_LEAKAGE:.1%} of I into polarization beyond "
            f"these distances from a pointing centre: {limits}",
        )
    channels = {index: channel for index, channel in enumerate(summary.get("channels", [summary])) if channel}
    index, figures = max(channels.items(), key=lambda item: abs(item[1]["peak"][stokes] or 0))
    where = f"Channel {index}, Stokes {stokes}" if job.channels else f"Stokes {stokes}"
    yield logging.INFO, f"{where}: {_figures(figures, stokes)}"
    if large_scale := summary.get("large_scale"):
        total, beyond = (large_scale[name]["I"] for name in ("total_flux", "flux"))
        yield logging.INFO, f"The baselines within a site see {total:.3g} Jy, which is {beyond:.2g} Jy beyond the image"
    closures = [
        f"{chi2:.3g} for {name}" for key, name in _CLOSURES.items() if (chi2 := figures["chi2_reduced"].get(key))
    ]
    if closures and result.dataset.observation.is_vlbi:
        yield logging.INFO, f"The closure quantities have a reduced chi2 of {' and '.join(closures)}"
    yield verdict_line(summary["verdict"], is_asked_for=not job.deconvolves)


def verdict_line(verdict: dict[str, Any], is_asked_for: bool) -> tuple[int, str]:
    """It is a warning unless the image is good, or is the dirty one that the user has asked for."""
    level = logging.INFO if verdict["grade"] == GOOD or is_asked_for else logging.WARNING
    cause = f" ({verdict['cause']})" if verdict["cause"] else ""
    return level, f"Verdict: {verdict['grade']}{cause}. {verdict['text']}"


def _figures(figures: dict[str, Any], stokes: str) -> str:
    def of(name: str) -> float:
        return figures[name][stokes] or 0.0

    major, minor = (format_angle(figures["beam"][axis]["value"] * ARCSEC, 3) for axis in ("major", "minor"))
    return (
        f"beam {major} × {minor} at {figures['beam']['positionangle']['value']:.0f} deg, peak {of('peak'):.4g} "
        f"Jy/beam, flux {of('flux'):.4g} ± {of('flux_error'):.2g} Jy, residual rms {of('residual_rms'):.3g} "
        f"Jy/beam, which is {of('rms_over_thermal'):.2f} times the thermal noise"
    )
