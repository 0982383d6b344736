"""Gains for data whose phases mean nothing yet, from the best of several closure images."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve

from casapurify.calibration.averages import SYSTEMATIC, Averages
from casapurify.calibration.closure_image import Candidate, ClosureImager, Transform
from casapurify.calibration.closure_points import PointModel, fitted_points
from casapurify.calibration.station_fit import FIRST_SPREAD, LEAST_SPREAD, LogAmplitudes, station_phases
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

# The image's pixels to a fringe and on a side: fewer of the first as the field grows, and then only its middle.
_SAMPLING, _LEAST_SAMPLING, _USUAL_PIXELS, _MOST_PIXELS = 6.0, 3.0, 48, 96
# It is made of no more data than this.
_MOST_ENTRIES, _MOST_STATIONS = 2000, 24
# The starts' FWHM in fringes: from barely resolved up to a share of the field.
_NARROWEST, _WIDEST, _FIELD_SHARE, _STARTS = 1.4, 8.0, 0.6, 3
# Phases that agree with an image this well, at its best place, are roughly right, and say where it is. Errors of
# 0.55 rad at each station give it.
_COHERENT = 0.75
# An image whose cost is within this of the best one's is its rival, if they correlate below the second figure.
_RIVAL_COST, _ALIKE = 25.0, 0.9
# What an image's freedom takes off χ² by chance, beyond what one point's does.
_IMAGE_COST = 60.0
_LEAST_SNR = 3.0


@dataclass(frozen=True, eq=False)
class FirstGains:
    table: Averages
    log_gains: Array  # (bin, station): ln|g| + i·phase
    spreads: Array  # of each station's ln|g|
    coherent: bool  # whether the data's own phases are roughly right
    agreement: float | None = None  # the lowest correlation of the best image with one that fits about as well
    points: PointModel | None = None  # what they come from, if a few points fit as well as an image

    @property
    def is_ambiguous(self) -> bool:
        return self.agreement is not None and self.agreement < _ALIKE


def from_closures(table: Averages, field: Grid, stations: int, amplitudes: bool) -> FirstGains | None:
    """None if the data are too weak, or have no closed triangle."""
    some = _subset(table)
    if np.quantile(np.abs(some.data) ** 2 / some.variance, 0.75) < _LEAST_SNR**2:
        return None
    fringe = 1 / float(np.hypot(some.u, some.v).max())
    width = max(field.ny * field.dy, field.nx * field.dx)
    step = np.clip(width / _USUAL_PIXELS, fringe / _SAMPLING, fringe / _LEAST_SAMPLING)
    sides = [
        int(np.clip(2 * round(size / step / 2), 8, _MOST_PIXELS)) for size in (field.ny * field.dy, field.nx * field.dx)
    ]
    grid = Grid(sides[0], sides[1], step, step)
    imager = ClosureImager(some, grid, np.full(stations, FIRST_SPREAD if amplitudes else LEAST_SPREAD), amplitudes)
    if not imager.has_closures:
        return None
    widest = np.clip(_FIELD_SHARE * min(sides) * step / fringe, _NARROWEST, _WIDEST)
    widths = np.geomspace(_NARROWEST, widest, _STARTS) * fringe
    found = [imager.image(width) for width in widths] + [imager.image(widths[1], from_phases=True)]
    found += [imager.image(width, seed=seed) for seed, width in enumerate(widths[1:])]
    best = _most_typical(imager, found)
    points, spreads = fitted_points(some, best.image, grid, best.spreads, amplitudes), best.spreads

    def visibilities(own: Averages) -> Array:
        blocks = np.array_split(np.arange(len(own)), -(-len(own) // _MOST_ENTRIES))
        return np.concatenate([Transform(grid, own[block]).forward(best.image) for block in blocks])

    predict: Callable[[Averages], Array] = visibilities
    if is_points := points.misfit < best.misfit + _IMAGE_COST / len(some):
        predict, spreads = points.visibilities, points.spreads
    model, (coherence, east, north) = predict(table), _best_place(some, predict(some), grid)
    if coherent := coherence > _COHERENT:
        model *= np.exp(2j * np.pi * (table.u * east + table.v * north))
        points = replace(points, places=points.places + [east, north])
    agreement, gains = _agreement(imager, best, found), _log_gains(table, model, spreads)
    return FirstGains(table, gains, spreads, coherent, agreement, points if is_points else None)


def from_model(table: Averages, model: Array, stations: int) -> FirstGains:
    """`model` is the visibilities of a sky that the user gave."""
    spreads = np.full(stations, FIRST_SPREAD)
    for _ in range(8):
        spreads = LogAmplitudes(table, table.phase_variance, spreads).learned_spreads(_log_ratio(table, model))
    phasors, weights = _phasors(table, model)
    return FirstGains(table, _log_gains(table, model, spreads), spreads, bool(weights @ phasors.real > _COHERENT))


def _subset(table: Averages) -> Averages:
    """The most sensitive stations, in bins that are spread over the observation."""
    weight = sum(np.bincount(end, 1 / table.variance, table.shape[1]) for end in (table.first, table.second))
    kept = np.argsort(-np.asarray(weight))[:_MOST_STATIONS]
    table = table[np.isin(table.first, kept) & np.isin(table.second, kept)]
    return table[table.bin % -(-len(table) // _MOST_ENTRIES) == 0]


def _log_ratio(table: Averages, model: Array) -> Array:
    floor = table.variance + (SYSTEMATIC * np.abs(model).mean()) ** 2
    return np.log((table.amplitude**2 + floor) / (np.abs(model) ** 2 + floor)) / 2


def _log_gains(table: Averages, model: Array, spreads: Array) -> Array:
    amplitudes = LogAmplitudes(table, table.phase_variance, spreads).gains(_log_ratio(table, model))
    return amplitudes + 1j * station_phases(table, model)


def _phasors(table: Averages, model: Array) -> tuple[Array, Array]:
    """Of the data over the model, with weights that sum to one and are alike for all that are well measured."""
    weights = 1 / (table.phase_variance + 0.1) ** 2
    return np.exp(1j * np.angle(table.data * model.conj())), weights / weights.sum()


def _best_place(table: Averages, model: Array, grid: Grid) -> tuple[float, float, float]:
    """The mean cosine of the phases' errors at the model's best shift, and that shift east and north."""
    phasors, weights = _phasors(table, model)
    fine = Grid(4 * grid.ny, 4 * grid.nx, grid.dy / 4, grid.dx / 4)
    image = Transform(fine, table).adjoint(phasors * weights)
    y, x = np.unravel_index(image.argmax(), image.shape)
    return float(image[y, x]), float(fine.east[0, x]), float(fine.north[y, 0])


def correlation(first: Array, second: Array) -> float:
    """Pearson's, at the best shift by whole pixels."""
    centred = [own - own.mean() for own in (first, second)]
    overlap = fftconvolve(first, second[::-1, ::-1]).max() - first.size * first.mean() * second.mean()
    return float(overlap / (np.linalg.norm(centred[0]) * np.linalg.norm(centred[1])))


def _most_typical(imager: ClosureImager, found: list[Candidate]) -> Candidate:
    """Of those that are like the best. The best itself has often followed the errors that do not close."""
    costs, blurred = np.array([own.cost for own in found]), [imager.blurred(own.image) for own in found]
    likeness = np.array([[correlation(first, second) for second in blurred] for first in blurred])
    alike = np.flatnonzero((likeness[costs.argmin()] > _ALIKE) & (costs < costs.min() + 2 * _RIVAL_COST))
    return found[min(alike, key=lambda own: (-round(likeness[own, alike].sum(), 6), costs[own]))]


def _agreement(imager: ClosureImager, best: Candidate, found: list[Candidate]) -> float:
    rivals = [own for own in found if own.cost - best.cost < _RIVAL_COST]
    return min(min(correlation(imager.blurred(best.image), imager.blurred(own.image)) for own in rivals), 1.0)
