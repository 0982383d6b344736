"""The result of several bands together: their images under one beam, their maps, and the core shift."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.analysis.bands.core import core_of
from casapurify.analysis.bands.maps import Aligned, Rotation, index_maps, rotation_maps
from casapurify.analysis.polarization import POLARIZED_SIGMAS
from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.units import ARCSEC, format_angle
from casapurify.imaging.progress import CONVERGED
from casapurify.run.bands.alignment import BandChain, Offset
from casapurify.run.job import Job
from casapurify.run.results import ChannelImage, Outcome, Result, SpectralImages
from casapurify.run.verdict.overall import job_verdict
from casapurify.run.verdict.verdict import GOOD
from casapurify.sky.carrier import rotate

log = logging.getLogger(__name__)

# A shift is poorly known if its error is above this share of the beam.
_POOR_SHIFT = 0.1
# An ambiguity is worth a warning if it holds for this share of the RM map. Else the rest of the map settles it.
_AMBIGUOUS_SHARE = 0.8


def combined_image(
    job: Job, results: list[Result], top: int, chain: BandChain, offsets: list[Offset], beam: Beam
) -> ChannelImage:
    """That of the `top` band under the common beam, with the maps and the fit of all the bands."""
    images = [image for result in results for image in result.channels if image]
    grid = results[top].grid
    surfaces, noises = zip(*(image.under(beam) for image in chain.images), strict=True)
    noise = np.array([each * offset.placement.scale for each, offset in zip(noises, offsets, strict=True)])
    placed = list(zip(surfaces, offsets, strict=True))
    planes = np.array([_corrected(each.at(grid.places - offset.origin), offset) for each, offset in placed])
    is_seen = np.count_nonzero(planes[:, 0] > POLARIZED_SIGMAS * noise[:, 0, None, None], axis=0) > 1
    places = grid.places[is_seen]
    aligned = Aligned(
        frequencies=np.array([image.frequency for image in chain.images]),
        values=planes[..., is_seen].astype(float),
        errors=np.broadcast_to(noise[..., None], (*noise.shape, len(places))),
        slopes=np.array([_corrected(each.slopes_at(places - offset.origin), offset) for each, offset in placed]),
        moved=chain.moved,
        covariances=chain.covariances,
    )
    values = index_maps(aligned)
    record: dict[str, Any] = {"core_shift": _core_shift(chain, beam)}
    if job.stokes.startswith("IQU") and job.spectral.rotating is not False:
        rotation = rotation_maps(aligned, job.spectral.limits)
        values |= rotation.maps
        record["faraday"] = {"searched": rotation.searched, **_ambiguity(rotation)}
    maps = {kind: np.full(grid.shape, np.nan, np.float32) for kind in values}
    for kind, plane in maps.items():
        plane[is_seen] = values[kind]
    for each, offset, image in zip(planes, offsets, chain.images, strict=True):
        each[:, ~image.grid.contains(grid.places - offset.origin)] = np.nan

    weights = np.array([result.dataset.samples for result in results], float)
    factors = _corrected(np.eye(len(job.stokes)), offsets[top])
    return replace(
        images[top],
        skies={group: sky.at(aligned.frequencies[top]) for group, sky in images[top].skies.items()},
        sky=images[top].sky.mixed(factors),
        residual=_corrected(chain.images[top].residual_under(beam), offsets[top]),
        beam=beam,
        noise=noise[top],
        outcomes={group: _joint_outcome(results, top, group, weights) for group in job.groups},
        spectral=SpectralImages(maps=maps, record=record, bands=list(zip(aligned.frequencies, planes, strict=True))),
        chi2=_mean_chi2(images, weights),
        errors={},
        samples=None,
        closures=None,
    )


def _corrected(planes: Array, offset: Offset) -> Array:
    """(Stokes, …) with a band's flux scale and EVPA offset."""
    scale, turn = offset.placement.scale, offset.placement.turn
    angle = np.array([np.cos(2 * turn), np.sin(2 * turn)]) if turn else None
    return rotate((planes * scale).astype(planes.dtype), angle, sense=1)


def _core_shift(chain: BandChain, beam: Beam) -> list[dict[str, float]]:
    """Each band's core from that of the highest, in arcseconds."""
    cores = [core_of(image, chain.core - origin) for image, origin in zip(chain.images, chain.origins, strict=True)]
    last = len(cores) - 1
    entries = []
    for band, (place, covariance) in enumerate(cores):
        shift = place + chain.origins[band] - cores[last][0] - chain.origins[last]
        of_alignment = chain.covariance(band, last)
        covariance = (of_alignment + covariance + cores[last][1]) * (band != last)
        distance, frequency = float(np.linalg.norm(shift)), chain.images[band].frequency
        along = shift / (distance or 1)
        error, angle = float(np.sqrt(along @ covariance @ along)), float(np.degrees(np.arctan2(*shift)))
        figures = {**place_record(shift, covariance), "distance": distance / ARCSEC, "distance_error": error / ARCSEC}
        entries.append({"frequency": frequency, **figures, "positionangle": angle})
        if band == last:
            continue
        where = f"{frequency / 1e9:.4g} GHz"
        sizes = (format_angle(size, 2) for size in (distance, error))
        log.info("The core at %s lies %s ± %s from the highest band's, at %.0f deg", where, *sizes, angle)
        if (worst := np.sqrt(np.linalg.eigvalsh(of_alignment)[-1])) > _POOR_SHIFT * beam.minor:
            log.warning(
                "The shift at %s is uncertain by %s, as little optically thin emission stands clear of the core. The "
                "maps' errors include that.",
                where,
                format_angle(worst, 2),
            )
    return entries


def place_record(place: Array, covariance: Array) -> dict[str, float]:
    """In arcseconds."""
    values = np.append(place, np.sqrt(covariance.diagonal())) / ARCSEC
    return dict(zip(("east", "north", "east_error", "north_error"), values.tolist(), strict=True))


def _ambiguity(rotation: Rotation) -> dict[str, Any]:
    steps, count = rotation.step[np.isfinite(rotation.step)], np.isfinite(rotation.maps["rm"]).sum()
    if not len(steps):
        return {"ambiguity": None, "ambiguous_pixels": 0}
    step = float(np.median(steps))
    log.log(
        logging.WARNING if len(steps) > _AMBIGUOUS_SHARE * count else logging.INFO,
        "The RM has an nπ ambiguity in %.0f%% of its map: adding a multiple of about %.0f rad/m² fits as well there, "
        "and changes pola0. The RM nearest to %.0f is written. Add a band, or give the range with faraday=.",
        100 * len(steps) / count,
        step,
        rotation.middle,
    )
    return {"ambiguity": step, "ambiguous_pixels": len(steps)}


def _joint_outcome(results: list[Result], top: int, group: str, weights: Array) -> Outcome:
    """The verdict is that of the worst band."""
    outcomes = [image.outcomes[group] for result in results for image in result.channels if image]
    worst = max(range(len(results)), key=lambda band: job_verdict(results[band]).severity)
    verdict = job_verdict(results[worst])
    if verdict.grade != GOOD:
        where = f"Band {worst + 1}, at {results[worst].spectrum.first / 1e9:.4g} GHz"
        verdict = replace(verdict, text=f"{where}: {verdict.text}")
    return replace(
        outcomes[top],
        verdict=verdict,
        reweighting="",
        stop=next((outcome.stop for outcome in outcomes if not outcome.converged), CONVERGED),
        is_noise_like=all(outcome.is_noise_like for outcome in outcomes),
        iterdone=sum(outcome.iterdone for outcome in outcomes),
        nmajordone=sum(outcome.nmajordone for outcome in outcomes),
        chi2_reduced=float(np.average([outcome.chi2_reduced for outcome in outcomes], weights=weights)),
    )


def _mean_chi2(images: list[ChannelImage], weights: Array) -> dict[str, float | None] | None:
    tables = [image.chi2 for image in images if image.chi2]
    if len(tables) < len(images):
        return None
    columns = {name: [table[name] for table in tables] for name in tables[0]}
    return {
        name: None if None in values else float(np.average(np.array(values), weights=weights))
        for name, values in columns.items()
    }
