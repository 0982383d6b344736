"""The source as its closure quantities show it: the best of several images, in a given field or in one of its own."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve

from casapurify.calibration.averages import Averages
from casapurify.calibration.start.closure_image import Candidate, ClosureImager, SeparableTransform
from casapurify.calibration.start.closure_points import PointModel, fitted_points
from casapurify.calibration.start.phases import COHERENT, best_place
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.jones.station.gains import FIRST_SPREAD, LEAST_SPREAD

# The closure image has about this many pixels on a side,
_USUAL_PIXELS = 48
# but between so many to a fringe,
_PIXELS_A_FRINGE = (3.0, 6.0)
# and it covers only the middle of a field that would need more than this on a side.
_MOST_PIXELS = 96
# It is made of at most so many averages, and of fewer where several fields are tried.
_MOST_ENTRIES = 2000
_MOST_SEARCHED_ENTRIES = 800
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
# An image whose cost is within this of the best one's is its rival.
_RIVAL_COST = 25.0
# Images that correlate above this are alike.
_ALIKE = 0.9
# What an image's freedom takes off χ² by chance, beyond what one point's does.
_IMAGE_COST = 60.0
# The widths of the fields that are tried in turn, in fringes.
_FIELDS = (6, 9, 13, 19, 28)
# An image fits if the mean χ² of the closure phases and that of the amplitudes add up to less than this.
_FITS = 5.0
# Below this, a wider field has nothing left to explain.
_AT_NOISE = 2.0
# The source ends where this share of its flux is inside.
_HELD = 0.97


@dataclass(frozen=True, eq=False, kw_only=True)
class ClosureSource:
    image: Array  # (y, x), Jy/pixel
    grid: Grid
    points: PointModel | None
    """What stands for the image, if a few points fit as well."""
    spreads: Array  # of each station's ln|g|
    place: Array
    """Where the grid's centre lies, east and north. It is zero unless the data's phases are `coherent`."""
    coherent: bool
    fits: bool
    agreement: float
    """The lowest correlation of the image with another that fits about as well."""

    @property
    def is_ambiguous(self) -> bool:
        return self.agreement < _ALIKE

    @property
    def reach(self) -> float:
        """Half the side of the square about the phase centre that holds it, in radians."""
        offsets = np.abs(self.grid.places + self.place).max(axis=-1).ravel()
        order = np.argsort(offsets)
        held = np.cumsum(self.image.ravel()[order])
        return float(offsets[order[np.searchsorted(held, _HELD * held[-1])]])

    def visibilities(self, table: Averages) -> Array:
        if self.points:
            centred = self.points.visibilities(table)
        else:
            blocks = np.array_split(np.arange(len(table)), math.ceil(len(table) / _MOST_ENTRIES))
            centred = np.concatenate([SeparableTransform(self.grid, table[b]).forward(self.image) for b in blocks])
        return centred * np.exp(2j * np.pi * (table.u * self.place[0] + table.v * self.place[1]))


def source_in(table: Averages, field: Grid, *, stations: int, amplitudes: bool) -> ClosureSource | None:
    """None if the data are too weak, or have no closed triangle."""
    search = _Search(table.thinned(_MOST_ENTRIES), stations, amplitudes)
    trial = search.in_field(field.ny * field.dy, field.nx * field.dx)
    if trial is None:
        return None
    grid = trial.grid
    return search.source(trial, Grid(4 * grid.ny, 4 * grid.nx, grid.dy / 4, grid.dx / 4))


def compact_source(table: Averages, *, stations: int, amplitudes: bool) -> ClosureSource | None:
    """The same for the smallest field that fits, and that the next wider one does not improve on."""
    search = _Search(table.thinned(_MOST_SEARCHED_ENTRIES), stations, amplitudes)
    best = None
    for fringes in _FIELDS:
        width = fringes * search.table.fringe
        trial = search.in_field(width, width, earlier=best)
        if trial is None:
            return None
        if best is None or trial.cost < best.cost - 2 * _RIVAL_COST:
            best = trial
        elif best.fits:
            break
        if best.cheapest.chi2 < _AT_NOISE:
            break
    return search.source(best, None) if best else None


@dataclass(frozen=True, eq=False)
class _Trial:
    """The images of one field, from all the starts."""

    grid: Grid
    imager: ClosureImager
    images: list[Candidate]

    @property
    def cheapest(self) -> Candidate:
        return min(self.images, key=lambda candidate: candidate.cost)

    @property
    def cost(self) -> float:
        return self.cheapest.cost

    @property
    def fits(self) -> bool:
        return self.cheapest.chi2 < _FITS

    def most_typical(self) -> Candidate:
        """Of those that are like the best. The best itself has often followed the errors that do not close."""
        costs = np.array([candidate.cost for candidate in self.images])
        blurred = [self.imager.blurred(candidate.image) for candidate in self.images]
        likeness = np.array([[_correlation(first, second) for second in blurred] for first in blurred])
        alike = np.flatnonzero((likeness[costs.argmin()] > _ALIKE) & (costs < costs.min() + 2 * _RIVAL_COST))
        return self.images[min(alike, key=lambda index: (-round(likeness[index, alike].sum(), 6), costs[index]))]

    def agreement(self, best: Candidate) -> float:
        blurred = self.imager.blurred(best.image)
        rivals = [candidate for candidate in self.images if candidate.cost - best.cost < _RIVAL_COST]
        return min(1.0, *(_correlation(blurred, self.imager.blurred(rival.image)) for rival in rivals))


class _Search:
    def __init__(self, table: Averages, stations: int, amplitudes: bool) -> None:
        self.table = table
        self._spreads = np.full(stations, FIRST_SPREAD if amplitudes else LEAST_SPREAD)
        self._learn = amplitudes

    def in_field(self, height: float, width: float, earlier: _Trial | None = None) -> _Trial | None:
        """From Gaussians of several widths, the data's phases, random lumps, and the best of an `earlier` field."""
        table, fringe = self.table, self.table.fringe
        if np.quantile(np.abs(table.data) ** 2 / table.variance, 0.75) < _LEAST_SNR**2:
            return None
        fewest, most = _PIXELS_A_FRINGE
        step = np.clip(max(height, width) / _USUAL_PIXELS, fringe / most, fringe / fewest)
        ny, nx = (int(np.clip(2 * round(extent / step / 2), 8, _MOST_PIXELS)) for extent in (height, width))
        grid = Grid(ny, nx, step, step)
        imager = ClosureImager(table, grid, self._spreads, learn=self._learn)
        if not imager.has_closures:
            return None
        widest = np.clip(_FIELD_SHARE * min(grid.shape) * step / fringe, _NARROWEST, _WIDEST)
        widths = np.geomspace(_NARROWEST, widest, _STARTS) * fringe
        images = [
            *(imager.image(width) for width in widths),
            imager.image(widths[1], from_phases=True),
            *(imager.image(width, seed=seed) for seed, width in enumerate(widths[1:])),
        ]
        if earlier:
            places = grid.places.reshape(-1, 2)
            start = earlier.grid.sampled(earlier.cheapest.image, places) * earlier.grid.contains(places)
            images.append(imager.image(widths[-1], start=start.reshape(grid.shape)))
        return _Trial(grid, imager, images)

    def source(self, trial: _Trial, places: Grid | None) -> ClosureSource:
        """Its place is looked for among some `places`, or over all that the baselines see."""
        table, best = self.table, trial.most_typical()
        points = fitted_points(table, best.image, trial.grid, spreads=best.spreads, learn=self._learn)
        points_suffice = points.misfit < best.misfit + _IMAGE_COST / len(table)
        source = ClosureSource(
            image=best.image,
            grid=trial.grid,
            points=points if points_suffice else None,
            spreads=points.spreads if points_suffice else best.spreads,
            place=np.zeros(2),
            coherent=False,
            fits=trial.fits,
            agreement=trial.agreement(best),
        )
        coherence, place = best_place(table, source.visibilities(table), places)
        return replace(source, place=place, coherent=True) if coherence > COHERENT else source


def _correlation(first: Array, second: Array) -> float:
    """Pearson's, at the best shift by whole pixels."""
    overlap = fftconvolve(first, second[::-1, ::-1]).max() - first.size * first.mean() * second.mean()
    return float(overlap / (np.linalg.norm(first - first.mean()) * np.linalg.norm(second - second.mean())))
