"""The summary of a run, as plain data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from casapurify.core.units import format_angle
from casapurify.core.version import FORMAT_VERSION, VERSION
from casapurify.imaging.path import CONVERGED, ITERATION_LIMIT, STALLED
from casapurify.imaging.reports import BoundedReport
from casapurify.run.job import Job
from casapurify.run.pipeline import Result
from casapurify.run.publish import Images
from casapurify.run.results import ChannelImage

# tclean's codes, from the worst outcome to the best.
_STOP_CODES = {STALLED: 4, ITERATION_LIMIT: 1, CONVERGED: 2}


def summarise(job: Job, result: Result, images: Images, parameters: dict[str, Any]) -> dict[str, Any]:
    """For a cube, the figures at the top are those of its first channel with data, and the counts are totals."""
    grid, first = result.grid, images.first
    outcomes = [outcome for channel in result.channels if channel for outcome in channel.outcomes.values()]
    stop = next(stop for stop in _STOP_CODES if any(outcome.stop == stop for outcome in outcomes))
    channels = [
        _describe(job, images, index, channel) if channel else None for index, channel in enumerate(result.channels)
    ]
    resolved = {
        "imsize": [grid.nx, grid.ny],
        "cell": [format_angle(step, 12) for step in (grid.dx, grid.dy)],
        "phasecenter": str(result.dataset.observation.centre),
        "stokes": job.stokes,
        "solver": job.method.solver,
        "nthreads": job.nthreads,
        "pb": job.pb,
    }
    if "mueller" in parameters:
        resolved["mueller"] = _abridged(parameters["mueller"])
    return {
        "format_version": FORMAT_VERSION,
        "version": VERSION,
        "converged": stop == CONVERGED,
        "stopcode": _STOP_CODES[stop],
        "stopDescription": stop,
        "iterdone": sum(outcome.iterdone for outcome in outcomes),
        "nmajordone": sum(outcome.nmajordone for outcome in outcomes),
        "parameters": {**parameters, **resolved},
        **next(channel for channel in channels if channel),
        "residual_noise_like": None if job.method.niter == 0 else not any(outcome.complaint for outcome in outcomes),
        **{key: value for key, value in first.calibration.items() if key not in ("gains", "right_left")},
        **({"channels": channels} if job.channels else {}),
        "ignored": dict(job.ignored),
        "streamed": result.streamed,
        "geometry": result.checkpoint.geometry,
        "state": {
            f"{index}-{group}": outcome.state
            for index, channel in enumerate(result.channels)
            for group, outcome in (channel.outcomes.items() if channel else ())
        },
    }


def _abridged(given: Any) -> Any:
    """Whole images would swamp the summary."""
    if isinstance(given, Mapping):
        return {name: _abridged(own) for name, own in given.items()}
    return given if np.size(given) <= 16 else f"an array of the shape {np.shape(given)}"


def concerns(job: Job, result: Result) -> list[str]:
    """What the user should be warned of."""
    found = []
    for index, channel in enumerate(result.channels):
        if not channel:
            continue
        for group, outcome in channel.outcomes.items():
            where = f"Channel {index}, Stokes {group}" if job.channels else f"Stokes {group}"
            if not outcome.converged and job.method.niter != 0:
                over = outcome.path.residual_over_bound if isinstance(outcome.path, BoundedReport) else 0
                advice = (
                    f"The residual is {over:.3f} times the bound, which may be too tight: try epsilon='auto'."
                    if over > 1.005 and job.method.epsilon is not None
                    else "Go on with restart=True."
                )
                found.append(f"{where} did not converge ({outcome.stop}). {advice}")
            if outcome.complaint:
                found.append(f"{where}: {outcome.complaint}")
            if (
                group[0] == "I"
                and not channel.sky.flux(result.grid, channel.canvas.tile)
                and job.method.niter != 0
                and not job.channels
            ):
                found.append(f"{where}: nothing is detected above the noise, so the model is empty.")
        if channel.spectral and "rm.complex" in channel.spectral.maps:
            found.append(
                "The model leaves polarization unfitted at the pixels marked in rm.complex: a second Faraday depth, or "
                "a faint compact source with an RM of its own. Distrust rm there; faradaycube=True shows all depths."
            )
        if job.spectral.depth_cube and not (channel.spectral and channel.spectral.depths):
            found.append(
                "No faradaycube is written, as the solve has no Faraday rotation. Ask for it with faraday=True."
            )
        if channel.calibration.get("start_ambiguous"):
            found.append(
                "Different starts fit the closure quantities about as well with different images, which correlate at "
                f"only {channel.calibration['start_agreement']:.2f}: the data may not determine this one. Add data, "
                "narrow the field, or give a startmodel."
            )
        if weak := channel.calibration.get("dterms_undetermined"):
            found.append(
                f"The field-angle coverage cannot determine the D-terms of {', '.join(weak)}: they trade against the "
                "source's polarization. Use a longer track, or leave those stations out of leakage."
            )
    empty = all(channel.sky.is_empty_on(channel.canvas.tile) for channel in result.channels if channel)
    if job.channels and empty and job.stokes[0] == "I" and job.method.niter != 0:
        found.append("Nothing is detected above the noise in any channel, so the model is empty.")
    return found


def _describe(job: Job, images: Images, index: int, channel: ChannelImage) -> dict[str, Any]:
    def by_stokes(values: Any) -> dict[str, float]:
        return dict(zip(job.stokes, values, strict=True))

    model, image = images.cubes["model"], images.cubes["image"].data[index]
    leading, tile = channel.outcomes[job.groups[0]].record(), channel.canvas.tile
    return {
        "frequency": model.spectrum.frequencies[index],
        "normal": leading.get("normal"),
        "flux": by_stokes(tile.sum(model.data[index].sum(axis=(1, 2), dtype=float))),
        "peak": by_stokes(max(reversed(tile.extremes(plane)), key=abs) for plane in image),
        "residual_rms": by_stokes(map(tile.deviation, channel.residual)),
        "noise": by_stokes(channel.noise),
        "points": len(channel.sky.points),
        "points_outside": np.count_nonzero(~model.grid.contains(channel.sky.points.places)),
        "outliers": channel.outliers,
        **(channel.spectral.record if channel.spectral else {}),
        "sigma_scale": leading["sigma_scale"],
        "residual_over_bound": leading.get("residual_over_bound"),
        "chi2_reduced": {"visibilities": leading["chi2_reduced"], **(channel.chi2 or {})},
        "beam": images.beams[index].record(),
        "solutions": {group: outcome.record() for group, outcome in channel.outcomes.items()},
    }


def plain(value: Any) -> Any:
    """With only the types that JSON has, so that the returned summary equals the stored one."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
