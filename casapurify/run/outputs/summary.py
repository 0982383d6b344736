"""The summary of a run, as plain data."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import ARCSEC, format_angle
from casapurify.core.version import FORMAT_VERSION, VERSION
from casapurify.imaging.progress import CONVERGED, ITERATION_LIMIT, STALLED
from casapurify.run.checkpoint import component_record
from casapurify.run.job import Job
from casapurify.run.outputs.images import Images
from casapurify.run.outputs.polarization_reach import polarization_reach
from casapurify.run.results import ChannelImage, Result
from casapurify.run.verdict.overall import channel_verdict, job_verdict

# tclean's codes, from the worst outcome to the best.
_STOP_CODES = {STALLED: 4, ITERATION_LIMIT: 1, CONVERGED: 2}
# These have an entry for each interval, and are left to calibration.json.
_LONG_SOLUTIONS = ("gains", "right_left")


def summarise(result: Result, images: Images, parameters: dict[str, Any]) -> dict[str, Any]:
    """For a cube, the figures at the top are those of its first channel with data, and the counts are totals."""
    job, grid = result.job, result.grid
    outcomes = {
        f"{index}-{group}": outcome
        for index, channel in enumerate(result.channels)
        if channel
        for group, outcome in channel.outcomes.items()
    }
    stop = next(stop for stop in _STOP_CODES if any(outcome.stop == stop for outcome in outcomes.values()))
    channels = [
        _describe(job, images, index, channel) if channel else None for index, channel in enumerate(result.channels)
    ]
    resolved = {
        "imsize": [grid.nx, grid.ny],
        "cell": [format_angle(step, 12) for step in (grid.dx, grid.dy)],
        "phasecenter": str(result.dataset.observation.centre),
        "stokes": job.stokes,
        "solver": job.method.solver,
        "nthreads": result.nthreads,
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
        "iterdone": sum(outcome.iterdone for outcome in outcomes.values()),
        "nmajordone": sum(outcome.nmajordone for outcome in outcomes.values()),
        "parameters": {**parameters, **resolved},
        **next(channel for channel in channels if channel),
        "verdict": asdict(job_verdict(result)),
        "left_off": list(dict.fromkeys(chain(*(each.left_off for each in outcomes.values()), result.solved.left_off))),
        "residual_noise_like": all(outcome.is_noise_like for outcome in outcomes.values()) if job.deconvolves else None,
        **{key: value for key, value in result.solved.record.items() if key not in _LONG_SOLUTIONS},
        **({"channels": channels} if job.channels else {}),
        **({"large_scale": result.large_scale.record(job.stokes)} if result.large_scale else {}),
        **result.record,
        "terms": list(
            dict.fromkeys(
                [
                    *(result.tabulation.names if result.tabulation else []),
                    *(term.name for term in result.solved.by_direction),
                ]
            )
        ),
        "polarization_reach": {name: radius / ARCSEC for name, radius in polarization_reach(result).items()},
        "ignored": dict(job.ignored),
        "streamed": result.streamed,
        "geometry": result.checkpoint.geometry,
        "state": {key: outcome.state for key, outcome in outcomes.items()},
    }


def of_bands(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """What the summary of several bands takes from those of each."""
    names = (
        "frequency",
        "converged",
        "verdict",
        "flux",
        "flux_error",
        "beam",
        "chi2_reduced",
        "dterms",
        "dterm_errors",
    )
    return {
        "bands": [
            {name: each[name] for name in names if name in each} | {"summary": each["outputs"]["summary.json"]}
            for each in summaries
        ],
        **{name: list(dict.fromkeys(chain(*(each[name] for each in summaries)))) for name in ("terms", "caltables")},
    }


def _abridged(given: Any) -> Any:
    """Whole images would swamp the summary."""
    if isinstance(given, Mapping):
        return {name: _abridged(entry) for name, entry in given.items()}
    return given if np.size(given) <= 16 else f"an array of the shape {np.shape(given)}"


def _describe(job: Job, images: Images, index: int, channel: ChannelImage) -> dict[str, Any]:
    def by_stokes(values: Iterable[float]) -> dict[str, float]:
        return dict(zip(job.stokes, values, strict=True))

    model = images.cubes["model"]
    leading = channel.outcomes[job.groups[0]].record()
    description = {
        "frequency": model.spectrum.frequencies[index],
        "normal": leading.get("normal"),
        "flux": by_stokes(model.data[index].sum(axis=(1, 2), dtype=float)),
        "flux_error": by_stokes(error for outcome in channel.outcomes.values() for error in outcome.flux_errors),
        "rms_over_thermal": by_stokes(ratio for outcome in channel.outcomes.values() for ratio in outcome.over_thermal),
        "verdict": asdict(channel_verdict(channel)),
        "peak": by_stokes(map(_peak, images.cubes["image"].data[index])),
        "residual_rms": by_stokes(plane.std(dtype=float) for plane in channel.residual),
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
    if channel.closures:
        description["chi2_by_station"] = channel.closures.chi2_by_station
    if channel.sky.sources:
        description["components"] = list(map(component_record, images.true_sky(channel, channel.sky).sources))
    return description


def _peak(plane: Array) -> float:
    """The value that is farthest from zero, apart from blanks."""
    return float(max(np.fmax.reduce(plane, axis=None), np.fmin.reduce(plane, axis=None), key=abs))
