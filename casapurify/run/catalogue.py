"""From each channel's measured points to the source list."""

from collections.abc import Iterable

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.direction import Direction
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Observation
from casapurify.io.images.cube import Spectrum
from casapurify.io.images.source_list import SourceList
from casapurify.points.uncertainty import Measured
from casapurify.run.results import ChannelImage
from casapurify.sky.model import gains_at

_FWHM = np.sqrt(8 * np.log(2))
Columns = dict[str, Array]


def source_list(
    channels: Iterable[ChannelImage | None], grid: Grid, spectrum: Spectrum, observation: Observation
) -> SourceList:
    parts = []
    for index, channel in enumerate(channels):
        if channel:
            own, count = _of_channel(channel, grid, observation.centre)
            parts.append({**own, "CHAN": np.full(count, index), "FREQ": np.full(count, spectrum.frequencies[index])})
    return SourceList({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, observation)


def _of_channel(channel: ChannelImage, grid: Grid, centre: Direction) -> tuple[Columns, int]:
    """Stokes parameters that were solved apart share a row where their points coincide, and are NaN elsewhere."""
    stokes = "".join(channel.outcomes)
    places, spreads, errors = np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros((0, 2, 2))
    fluxes = np.zeros((2, len(stokes), 0))
    spectral = next(iter(channel.outcomes.values())).columns
    for group, outcome in channel.outcomes.items():
        found = outcome.sources
        rows = _rows_for(found, places, channel.beam)
        new = rows >= len(places)
        places, spreads = (
            np.vstack([places, found.points.places[new]]),
            np.vstack([spreads, found.points.covariances[new]]),
        )
        errors = np.vstack([errors, found.place_covariances[new]])
        fluxes = np.pad(fluxes, ((0, 0), (0, 0), (0, new.sum())), constant_values=np.nan)
        fluxes[:, stokes.index(group) : stokes.index(group) + len(group), rows] = found.points.fluxes, found.flux_errors
    gains = gains_at(np.broadcast_to(np.float32(1), grid.shape) if channel.pb is None else channel.pb, grid, places)
    fluxes /= np.nan_to_num(gains, nan=1)
    ra, dec = centre.at_cosines(places)
    # Away from the centre, north is turned against m.
    axes = np.array([Direction(*own).axes()[:2] @ centre.axes()[:2].T for own in zip(ra, dec, strict=True)])
    to_sky = np.linalg.inv(axes.reshape(-1, 2, 2).swapaxes(1, 2))
    spreads, errors = (to_sky @ own @ to_sky.swapaxes(1, 2) for own in (spreads, errors))
    variances, vectors = np.linalg.eigh(spreads)
    minor, major = _FWHM * np.sqrt(np.maximum(variances, 0)).T
    angles = {"RA": ra, "E_RA": np.sqrt(errors[:, 0, 0]), "DEC": dec, "E_DEC": np.sqrt(errors[:, 1, 1])}
    shapes = {"MAJ": major, "MIN": minor, "PA": np.arctan2(*vectors[..., 1].T) % np.pi * (major > 0)}
    return {
        **{name: np.degrees(own) for name, own in angles.items()},
        **{kind + name: fluxes[k, s] for s, name in enumerate(stokes) for k, kind in enumerate(("", "E_"))},
        **{name: np.degrees(own) for name, own in shapes.items()},
        **{name: np.pad(own, (0, len(places) - len(own)), constant_values=np.nan) for name, own in spectral.items()},
        "PB": np.nan_to_num(gains, nan=1),
        "OUTSIDE": np.isnan(gains),
    }, len(places)


def _rows_for(found: Measured, places: Array, beam: Beam) -> Array:
    """For each point, the nearest free row within the beam's half-power ellipse, or else a new one."""
    rows, free, count = [], np.ones(len(places), bool), len(places)
    for place in found.points.places:
        nearness = beam.sample(*(places - place).T) * free
        if nearness.max(initial=0) > 0.5:
            rows.append(int(nearness.argmax()))
            free[rows[-1]] = False
        else:
            rows.append(count)
            count += 1
    return np.array(rows, np.intp)
