"""How many Faraday screens the extended emission has, and where each lies.

The peaks in Faraday depth of a lattice of places are joined into layers that are continuous on the sky.
"""

from dataclasses import replace
from functools import cached_property
from itertools import permutations, zip_longest

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.points.clusters import linked
from casapurify.sky.band import Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.spectra import Screen, Spectra
from casapurify.spectra.complexity import BRIGHT_UNFITTED, WIDE_UNFITTED, least_unfitted
from casapurify.spectra.faraday import DETECTED, Sightlines, peak_depths, synthesis, thin_screens, trial_depths
from casapurify.spectra.lattice import Lattice

MOST_SCREENS = 3
# A screen is taken out of a spectrum with this many terms, so that its depolarization does not pass for another.
_TERMS = 3
# In resolutions: those terms hold whatever lies this near, and their remainder lies within the second figure.
_APART = 1.0
_SKIRT = 3.0
# That remainder is below this share of the screen.
_SKIRT_SHARE = 0.03
# In resolutions: a screen that depolarizes more than its terms can follow leaves a peak within this of it.
_BESIDE = 2.0
# Below this share of the highest that is left anywhere, a peak may be its sidelobe.
_SIDELOBES = 0.03
# A screen or a point is added only for a peak above this share of it.
_STANDS_OUT = 0.3
# The screens are too few if this share of the places that need them all has yet another peak.
_TOO_FEW = 0.4
# In resolutions: a peak is fitted by a screen that lies this near, and goes on a neighbour's layer within the second.
_SAME_DEPTH = 0.4
_SAME_LAYER = 1.5
# In spacings of the lattice: how far a screen reaches beyond the places that show it, and a place's neighbours lie.
_REACH = 3.0
# In the beam's deviations: the places that show a compact source's peak span no more than this.
_COMPACT = 8.0


class DepthSurvey:
    """What the `lines` of a sky show beyond the screens of its pixels' `spectra`.

    `sigma` is the residual image's noise, and `width` is the beam's deviation in pixels.
    """

    def __init__(
        self,
        spectra: Spectra,
        lines: Sightlines,
        grid: Grid,
        limits: tuple[float, float],
        *,
        sigma: float,
        width: float,
    ) -> None:
        band, depths = lines.band, trial_depths(lines.band, limits)
        left = np.abs(synthesis(band, lines.residual, depths)) / sigma
        highest, left, lines = left.max(initial=0), left[:, lines.point_count :], lines.lattice
        self._lattice = lattice = Lattice(grid, lines.places, lines.spacing)
        self._present = present = _present_depths(spectra, lattice)
        self._resolution, self._width = band.resolution, width
        # The channels must leave as many values free as the screens take.
        most = len(present) + (len(band.frequencies) >= 2 * _TERMS * (len(present) + 1))
        self._peaks = peaks = _peaks(
            lines.observed / sigma, band, depths, lattice, most, max(DETECTED, _SIDELOBES * highest)
        )
        is_near = np.abs(peaks[:, None] - present) < _SAME_DEPTH * band.resolution
        heights = np.take_along_axis(left, np.searchsorted(depths, peaks).clip(0, len(depths) - 1), axis=0)
        heights *= np.isfinite(peaks) & ~is_near.any(axis=1)
        is_beside = (np.abs(peaks[:, None] - present) < _BESIDE * band.resolution).any(axis=1)
        is_slight = heights < _STANDS_OUT * np.abs(lines.model).mean(axis=0) / sigma
        self._is_skirt = (is_beside & is_slight)[heights.argmax(axis=0), np.arange(heights.shape[1])]
        """Where the highest unfitted peak may be a screen's depolarization, which is for another term to hold."""
        heights = heights.max(axis=0)
        self._highest = highest
        self._unfitted = heights * (heights > least_unfitted(lines, 0.0, sigma))
        """The most that each place has in the residual at a peak that none of its screens is near, in σ."""
        self._is_full = is_near.any(axis=0).all(axis=0)
        """Which places have a peak for every screen."""

    @property
    def compact(self) -> Array:
        """The places (source, 2) of bright, compact sources that have a depth of their own, as background ones do."""
        heights, places = self._unfitted, self._lattice.places
        patches = [patch for patch in self._patches if not self._is_wide(patch)]
        # Beside a screen that is still to come, a compact patch may be just its brightest part.
        if self._opens_one(for_compact=False):
            patches = []
        return np.reshape(
            [np.average(places[patch], axis=0, weights=heights[patch] ** 4) for patch in patches], (-1, 2)
        )

    def rescreened(self, pixels: Pixels, for_compact: bool) -> Pixels:
        """Return the pixels on new screens, or as they are if theirs will do. `for_compact` sources open one too."""
        assert pixels.spectra
        count, opens = len(self._present), self._opens_one(for_compact)
        if not (opens or self._is_misplaced):
            return pixels
        layers = _layers(self._peaks[: count + opens], self._present, self._lattice, self._resolution)
        return _handed_over(pixels, _with_layers(pixels.spectra, layers, self._lattice))

    def _opens_one(self, for_compact: bool) -> bool:
        has_room = len(self._present) < MOST_SCREENS
        return has_room and any(for_compact or self._is_wide(patch) for patch in self._patches)

    @property
    def _is_misplaced(self) -> bool:
        """Whether a screen has missed a peak that it was free to take."""
        return self._matters(self._unfitted[~self._is_full], _STANDS_OUT / 3)

    @cached_property
    def _patches(self) -> list[Array]:
        """The sets of neighbouring places that have more peaks than screens, where that matters."""
        is_crowded, count = self._is_full, len(self._present)
        # Layers that are out of place leave peaks of their own, so they are mended first, unless they are too few.
        if count > 1 and self._is_misplaced:
            found = np.isfinite(self._peaks).sum(axis=0)
            is_crowded = found > count
            if is_crowded.sum() < _TOO_FEW * np.count_nonzero(found >= count):
                return []
        crowded = np.flatnonzero(is_crowded & (self._unfitted > _SIDELOBES * self._highest))
        pixels = self._lattice.grid.pixels_of(self._lattice.places[crowded])
        patches = (crowded[members] for members in linked(pixels @ [1, 1j], 2 * self._lattice.spacing))
        return [
            patch
            for patch in patches
            if self._matters(self._unfitted[patch], _STANDS_OUT)
            and (self._is_wide(patch) or not self._is_skirt[patch[self._unfitted[patch].argmax()]])
        ]

    def _matters(self, heights: Array, share: float) -> bool:
        """For what is unfitted at some places, above a share of the highest. Faint sources have RMs of their own."""
        heights = heights[heights > share * self._highest]
        return bool(heights.max(initial=0) > BRIGHT_UNFITTED or len(heights) > WIDE_UNFITTED)

    def _is_wide(self, patch: Array) -> bool:
        return bool(
            self._lattice.distances[np.ix_(patch, patch)].max() * self._lattice.spacing > _COMPACT * self._width
        )


def _present_depths(spectra: Spectra, lattice: Lattice) -> Array:
    """(screen, place), and NaN where a screen is not."""
    pixels, shape = lattice.grid.nearest(lattice.places), lattice.grid.shape
    maps = (np.broadcast_to(np.where(screen.support, screen.rm, np.nan), shape) for screen in spectra.screens)
    return np.array([rm[pixels] for rm in maps])


def _peaks(spectra: Array, band: Band, depths: Array, lattice: Lattice, count: int, least: float) -> Array:
    """(peak, place): the depths of the highest peaks of some spectra in σ, each found with those before it taken out.

    They are NaN from the first that is below the `least`.
    """
    roots = np.sqrt(band.shares)
    terms = replace(band, terms=_TERMS).polynomials(band.frequencies, in_squares=True) * roots
    left, found, columns = spectra, [], []
    bar = np.full((len(depths), spectra.shape[1]), least)
    is_detected = np.ones(spectra.shape[1], bool)
    for _ in range(count):
        power = lattice.averaged(np.abs(synthesis(band, left, depths)) ** 2)
        depth, height = peak_depths(power * (power > bar**2), depths)
        is_detected &= height > least**2
        found.append(np.where(is_detected, depth, np.nan))
        apart = np.abs(depths[:, None] - depth) / band.resolution
        bar = np.where(apart < _APART, np.inf, np.maximum(bar, (apart < _SKIRT) * _SKIRT_SHARE * np.sqrt(height)))
        columns.append((thin_screens(band, depth)[..., None] * terms.T).astype(np.complex64))
        basis = np.linalg.qr(np.concatenate(columns, axis=-1))[0]
        fitted = basis @ (basis.conj().swapaxes(1, 2) @ (spectra.T * roots)[..., None].astype(np.complex64))
        left = spectra - fitted[..., 0].T / roots[:, None]
    return np.array(found)


def _layers(peaks: Array, present: Array, lattice: Lattice, resolution: float) -> Array:
    """(layer, place): the peaks of each place, in the order that best follows its nearest neighbour's.

    Each patch of emission is grown from its brightest place with several peaks, which follows the `present` screens.
    """
    count = len(peaks)
    layers, expected = np.full((2, *peaks.shape), np.nan)
    known = np.isfinite(peaks).sum(axis=0)
    waiting = known > 0
    distances, parents = np.full(len(known), np.inf), np.zeros(len(known), int)
    while waiting.any():
        in_reach = waiting & (distances <= _REACH)
        if in_reach.any():
            # A place with one peak says little of how the layers go on, so the others have their turn first.
            place = np.where(in_reach, distances + _REACH * (known < 2), np.inf).argmin()
            expected[:, place] = expected[:, parents[place]]
        else:
            place = (np.minimum(known, 2) * waiting).argmax()
            expected[: len(present), place] = present[:count, place]
        found = peaks[: known[place], place]
        costs = np.abs(found[:, None] - expected[:, place]) / resolution
        # A layer beyond those that the peaks need takes only a peak that goes on it.
        costs[:, len(found) :][~(costs[:, len(found) :] < _SAME_LAYER)] = np.inf
        costs[np.isnan(costs)] = _SAME_LAYER
        order = list(min(permutations(range(count), len(found)), key=lambda each: costs[range(len(found)), each].sum()))
        layers[order, place] = expected[order, place] = found
        waiting[place] = False
        is_nearer = lattice.distances[place] < distances
        distances[is_nearer], parents[is_nearer] = lattice.distances[place, is_nearer], place
    return layers


def _with_layers(spectra: Spectra, layers: Array, lattice: Lattice) -> Spectra:
    """A screen keeps the pixels that it has, and its RM where that is near its layer's."""
    screens = []
    for depths, old in zip_longest(layers, spectra.screens):
        if not (known := np.isfinite(depths)).any():
            screens.append(old)
            continue
        rm, support = lattice.moved(np.zeros((1, 1)), depths, known, known), lattice.around(known, _REACH)
        if old:
            rm = np.where(np.abs(old.rm - rm) < _SAME_DEPTH * spectra.band.resolution, old.rm, rm)
            support |= old.support
        screens.append(Screen(rm.astype(np.float32), support))
    return replace(spectra, rm=screens[0].rm, further=tuple(screens[1:]))


def _handed_over(pixels: Pixels, new: Spectra) -> Pixels:
    """Each pixel's old screens give their Q and U to the new one that is nearest in depth, if that can hold them."""
    old, shape = pixels.spectra, pixels.image.shape[1:]
    assert old
    image = np.zeros((new.planes, *shape), np.float32)
    image[: new.band.planes] = pixels.first_screen.image
    image[new.linear_planes[0]] = 0
    for screen, planes in zip(old.screens, old.linear_planes, strict=True):
        apart = np.array(
            [
                np.broadcast_to(np.where(each.support, np.abs(each.rm - screen.rm), np.inf), shape)
                for each in new.screens
            ]
        )
        is_held = screen.support & (apart.min(axis=0) < old.band.resolution / 2)
        for number, (target, target_planes) in enumerate(zip(new.screens, new.linear_planes, strict=True)):
            part = Pixels(pixels.image[planes] * (is_held & (apart.argmin(axis=0) == number)), old.of_screen(screen))
            image[target_planes] += part.on_band(new.of_screen(target)).image
    return Pixels(image, new)
