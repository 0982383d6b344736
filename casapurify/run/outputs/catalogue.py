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
from casapurify.sky.component import pattern_at
from casapurify.sky.points import Points

# A Gaussian's FWHM, in its deviations.
_FWHM = np.sqrt(8 * np.log(2))

Columns = dict[str, Array]


def source_list(
    channels: Iterable[ChannelImage | None], grid: Grid, spectrum: Spectrum, observation: Observation
) -> SourceList:
    """List the points of one channel after another. A channel that has no data is None."""
    parts = []
    for index, channel in enumerate(channels):
        if channel:
            columns = _channel_columns(channel, grid, observation.centre)
            count = len(columns["RA"])
            columns["CHAN"] = np.full(count, index)
            columns["FREQ"] = np.full(count, spectrum.frequencies[index])
            parts.append(columns)
    return SourceList({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, observation)


def _channel_columns(channel: ChannelImage, grid: Grid, centre: Direction) -> Columns:
    """Angles are in degrees. Fluxes are in Jy, and corrected for the primary beam where that is known."""
    sources = _matched([outcome.sources for outcome in channel.outcomes.values()], channel.beam)
    points = sources.points
    pattern = np.broadcast_to(np.float32(1), grid.shape) if channel.pb is None else channel.pb
    pb = pattern_at(pattern, grid, points.places)
    gains = np.nan_to_num(pb, nan=1)

    ra, dec = centre.at_cosines(points.places)
    to_sky = _to_local_axes(centre, ra, dec)
    place_covariances = to_sky @ sources.place_covariances @ to_sky.swapaxes(1, 2)
    columns = {
        "RA": np.degrees(ra),
        "E_RA": np.degrees(np.sqrt(place_covariances[:, 0, 0])),
        "DEC": np.degrees(dec),
        "E_DEC": np.degrees(np.sqrt(place_covariances[:, 1, 1])),
    }
    for name, fluxes, errors in zip("".join(channel.outcomes), points.fluxes, sources.flux_errors, strict=True):
        columns[name] = fluxes / gains
        columns[f"E_{name}"] = errors / gains
    columns.update(_shape_columns(to_sky @ points.covariances @ to_sky.swapaxes(1, 2)))
    # Only the first group's spectra are listed, and its points are the first rows.
    for name, values in next(iter(channel.outcomes.values())).columns.items():
        columns[name] = np.pad(values, (0, len(points) - len(values)), constant_values=np.nan)
    columns["PB"] = gains
    columns["OUTSIDE"] = np.isnan(pb)
    return columns


def _matched(groups: list[Measured], beam: Beam) -> Measured:
    """Join the points of groups of Stokes parameters that were solved apart.

    Points that coincide become one, with the place and the shape of the first. A flux that was not found is NaN.
    """
    places = np.zeros((0, 2))
    spreads = np.zeros((0, 3))
    place_covariances = np.zeros((0, 2, 2))
    rows_by_group = []
    for group in groups:
        rows = _rows_for(group.points.places, places, beam)
        is_new = rows >= len(places)
        places = np.vstack([places, group.points.places[is_new]])
        spreads = np.vstack([spreads, group.points.spreads[is_new]])
        place_covariances = np.vstack([place_covariances, group.place_covariances[is_new]])
        rows_by_group.append(rows)

    blocks = []
    for group, rows in zip(groups, rows_by_group, strict=True):
        block = np.full((2, len(group.points.fluxes), len(places)), np.nan)
        block[..., rows] = group.points.fluxes, group.flux_errors
        blocks.append(block)
    fluxes, flux_errors = np.concatenate(blocks, axis=1)
    return Measured(Points(fluxes, places, spreads, np.zeros((len(places), 2))), flux_errors, place_covariances)


def _rows_for(new_places: Array, listed_places: Array, beam: Beam) -> Array:
    """Return for each new place the nearest free row within the beam's half-power ellipse, or else a new row."""
    rows = []
    is_free = np.ones(len(listed_places), bool)
    next_row = len(listed_places)
    for place in new_places:
        nearness = np.where(is_free, beam.sample(*(listed_places - place).T), 0)
        if nearness.max(initial=0) > 0.5:
            row = int(nearness.argmax())
            is_free[row] = False
        else:
            row = next_row
            next_row += 1
        rows.append(row)
    return np.array(rows, np.intp)


def _to_local_axes(centre: Direction, ra: Array, dec: Array) -> Array:
    """Return matrices (point, 2, 2) from steps in l and m to steps east and north, which differ off the centre."""
    axes = np.array([Direction(*position).axes()[:2] @ centre.axes()[:2].T for position in zip(ra, dec, strict=True)])
    return np.linalg.inv(axes.reshape(-1, 2, 2).swapaxes(1, 2))


def _shape_columns(covariances: Array) -> Columns:
    """Return the FWHMs and the position angle, east of north. All are zero for a true point."""
    variances, axes = np.linalg.eigh(covariances)
    minor, major = _FWHM * np.sqrt(np.maximum(variances, 0)).T
    east, north = axes[..., 1].T
    angle = np.where(major > 0, np.arctan2(east, north) % np.pi, 0)
    return {"MAJ": np.degrees(major), "MIN": np.degrees(minor), "PA": np.degrees(angle)}
