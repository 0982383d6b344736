"""Gains for data whose phases mean nothing yet, from a given model or from the best of several closure images."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.signal import fftconvolve

from casapurify.calibration.averages import SYSTEMATIC, Averages
from casapurify.calibration.start.closure_image import Candidate, ClosureImager, SeparableTransform
from casapurify.calibration.start.closure_points import PointModel, fitted_points
from casapurify.calibration.station_fit import LogAmplitudes, station_phases
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.jones.station.gains import FIRST_SPREAD, LEAST_SPREAD

# The closure image has about this many pixels on a side,
_USUAL_PIXELS = 48
# but between so many to a fringe,
_PIXELS_A_FRINGE = (3.0, 6.0)
# and it covers only the middle of a field that would need more than this on a side.
_MOST_PIXELS = 96
# It is made of at most so many averages,
_MOST_ENTRIES = 2000
# from at most so many stations.
_MOST_STATIONS = 24
# A quarter of those averages must be above this signal-to-noise ratio.
_LEAST_SNR = 3.0
# There are so many Gaussian starts,
_STARTS = 3
# whose FWHM in fringes runs from barely resolved
_NARROWEST = 1.4
# up to this,
_WIDEST = 8.0
# or to this share of the field.
_FIELD_SHARE = 0.6
# Phases that agree with an image this well, at its best place, are roughly right, and say where it is. Errors of
# 0.55 rad at each station give it.
_COHERENT = 0.75
# An image whose cost is within this of the best one's is its rival.
_RIVAL_COST = 25.0
# Images that correlate above this are alike.
_ALIKE = 0.9
# What an image's freedom takes off χ² by chance, beyond what one point's does.
_IMAGE_COST = 60.0
# Steps of expectation–maximisation for the stations' spreads, against a given model.
_LEARNING_STEPS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstGains:
    table: Averages
    log_gains: Array  # (bin, station): ln|g| + i·phase
    spreads: Array  # of each station's ln|g|
    coherent: bool  # whether the data's phases were roughly right
    agreement: float | None = None  # the lowest correlation of the best image with one that fits about as well
    points: PointModel | None = None  # what they come from, if a few points fit as well as an image

    @property
    def is_ambiguous(self) -> bool:
        return self.agreement is not None and self.agreement < _ALIKE


def from_closures(table: Averages, field: Grid, *, stations: int, amplitudes: bool) -> FirstGains | None:
    """None if the data are too weak, or have no closed triangle."""
    subset = _subset(table)
    if np.quantile(np.abs(subset.data) ** 2 / subset.variance, 0.75) < _LEAST_SNR**2:
        return None
    grid = _closure_grid(field, subset.fringe)
    first_spreads = np.full(stations, FIRST_SPREAD if amplitudes else LEAST_SPREAD)
    imager = ClosureImager(subset, grid, first_spreads, learn=amplitudes)
    if not imager.has_closures:
        return None
    images = _images_from_all_starts(imager, grid, subset.fringe)
    best = _most_typical(imager, images)
    points = fitted_points(subset, best.image, grid, spreads=best.spreads, learn=amplitudes)

    points_suffice = points.misfit < best.misfit + _IMAGE_COST / len(subset)
    predict: Callable[[Averages], Array] = partial(_visibilities, best.image, grid)
    spreads = best.spreads
    if points_suffice:
        predict = points.visibilities
        spreads = points.spreads
    model = predict(table)
    coherence, east, north = _best_place(subset, predict(subset), grid)
    if coherence > _COHERENT:
        model *= np.exp(2j * np.pi * (table.u * east + table.v * north))
        points = replace(points, places=points.places + [east, north])
    return FirstGains(
        table=table,
        log_gains=_log_gains(table, model, spreads),
        spreads=spreads,
        coherent=coherence > _COHERENT,
        agreement=_agreement(imager, best, images),
        points=points if points_suffice else None,
    )


def from_model(table: Averages, model: Array, stations: int) -> FirstGains:
    """`model` is the visibilities of a sky that the user gave."""
    spreads = np.full(stations, FIRST_SPREAD)
    for _ in range(_LEARNING_STEPS):
        spreads = LogAmplitudes(table, table.phase_variance, spreads).learned_spreads(_log_ratio(table, model))
    phasors, weights = _phasors(table, model)
    return FirstGains(
        table=table,
        log_gains=_log_gains(table, model, spreads),
        spreads=spreads,
        coherent=bool(weights @ phasors.real > _COHERENT),
    )


def _subset(table: Averages) -> Averages:
    """The most sensitive stations, in bins that are spread over the observation."""
    _, stations = table.shape
    weights = 1 / table.variance
    sensitivity = np.bincount(table.first, weights, stations) + np.bincount(table.second, weights, stations)
    chosen = np.argsort(-sensitivity)[:_MOST_STATIONS]
    table = table[np.isin(table.first, chosen) & np.isin(table.second, chosen)]
    return table[table.bin % math.ceil(len(table) / _MOST_ENTRIES) == 0]


def _closure_grid(field: Grid, fringe: float) -> Grid:
    extents = field.ny * field.dy, field.nx * field.dx
    fewest, most = _PIXELS_A_FRINGE
    step = np.clip(max(extents) / _USUAL_PIXELS, fringe / most, fringe / fewest)
    ny, nx = (int(np.clip(2 * round(extent / step / 2), 8, _MOST_PIXELS)) for extent in extents)
    return Grid(ny, nx, step, step)


def _images_from_all_starts(imager: ClosureImager, grid: Grid, fringe: float) -> list[Candidate]:
    """From Gaussians of several widths, from the data's phases, and from random lumps."""
    widest = np.clip(_FIELD_SHARE * min(grid.shape) * grid.dx / fringe, _NARROWEST, _WIDEST)
    widths = np.geomspace(_NARROWEST, widest, _STARTS) * fringe
    return [
        *(imager.image(width) for width in widths),
        imager.image(widths[1], from_phases=True),
        *(imager.image(width, seed=seed) for seed, width in enumerate(widths[1:])),
    ]


def _visibilities(image: Array, grid: Grid, table: Averages) -> Array:
    blocks = np.array_split(np.arange(len(table)), math.ceil(len(table) / _MOST_ENTRIES))
    return np.concatenate([SeparableTransform(grid, table[block]).forward(image) for block in blocks])


def _log_ratio(table: Averages, model: Array) -> Array:
    """ln|data/model|, with a floor under both."""
    floor = table.variance + (SYSTEMATIC * np.abs(model).mean()) ** 2
    return np.log((table.amplitude**2 + floor) / (np.abs(model) ** 2 + floor)) / 2


def _log_gains(table: Averages, model: Array, spreads: Array) -> Array:
    amplitudes = LogAmplitudes(table, table.phase_variance, spreads).gains(_log_ratio(table, model))
    return amplitudes + 1j * station_phases(table, model)


def _phasors(table: Averages, model: Array) -> tuple[Array, Array]:
    """Those of the data over the model, with weights that sum to one and are alike for all that are well measured."""
    weights = 1 / (table.phase_variance + 0.1) ** 2
    return np.exp(1j * np.angle(table.data * model.conj())), weights / weights.sum()


def _best_place(table: Averages, model: Array, grid: Grid) -> tuple[float, float, float]:
    """The mean cosine of the phases' errors at the model's best shift, and that shift east and north."""
    phasors, weights = _phasors(table, model)
    fine = Grid(4 * grid.ny, 4 * grid.nx, grid.dy / 4, grid.dx / 4)
    image = SeparableTransform(fine, table).adjoint(phasors * weights)
    y, x = np.unravel_index(image.argmax(), image.shape)
    return float(image[y, x]), float(fine.east[0, x]), float(fine.north[y, 0])


def _correlation(first: Array, second: Array) -> float:
    """Pearson's, at the best shift by whole pixels."""
    overlap = fftconvolve(first, second[::-1, ::-1]).max() - first.size * first.mean() * second.mean()
    return float(overlap / (np.linalg.norm(first - first.mean()) * np.linalg.norm(second - second.mean())))


def _most_typical(imager: ClosureImager, images: list[Candidate]) -> Candidate:
    """Of those that are like the best. The best itself has often followed the errors that do not close."""
    costs = np.array([candidate.cost for candidate in images])
    blurred = [imager.blurred(candidate.image) for candidate in images]
    likeness = np.array([[_correlation(first, second) for second in blurred] for first in blurred])
    alike = np.flatnonzero((likeness[costs.argmin()] > _ALIKE) & (costs < costs.min() + 2 * _RIVAL_COST))
    return images[min(alike, key=lambda index: (-round(likeness[index, alike].sum(), 6), costs[index]))]


def _agreement(imager: ClosureImager, best: Candidate, images: list[Candidate]) -> float:
    blurred = imager.blurred(best.image)
    rivals = [candidate for candidate in images if candidate.cost - best.cost < _RIVAL_COST]
    return min(1.0, *(_correlation(blurred, imager.blurred(rival.image)) for rival in rivals))
