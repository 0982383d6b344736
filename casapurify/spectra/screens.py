"""How many Faraday screens the extended emission has, and where each lies.

The peaks in Faraday depth of a lattice of places are joined into layers that are continuous on the sky.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid
from casapurify.sky.band import Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.spectra import Screen, Spectra
from casapurify.spectra.complexity import is_worth_a_screen, least_unfitted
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
# Below this share of the highest that is left anywhere, a peak may be its sidelobe.
_SIDELOBES = 0.1
# In resolutions: a peak is fitted by a screen that lies this near, and goes on a neighbour's layer within the second.
_SAME_DEPTH = 0.4
_SAME_LAYER = 1.5
# In spacings of the lattice: how far a screen reaches beyond the places that show it, and a place's neighbours lie.
_REACH = 3.0


def with_screens_found(
    pixels: Pixels, lines: Sightlines, grid: Grid, limits: tuple[float, float], sigma: float
) -> Pixels:
    """Return the pixels on the screens that the `lines` of their sky show, or themselves if theirs will do."""
    spectra, band = pixels.spectra, lines.band
    assert spectra
    depths = trial_depths(band, limits)
    left = np.abs(synthesis(band, lines.residual, depths)) / sigma
    highest, left, lines = left.max(initial=0), left[:, lines.point_count :], lines.lattice
    if not len(lines.places) or (highest < DETECTED and not spectra.further):
        return pixels
    lattice = Lattice(grid, lines.places, lines.spacing)
    present = _present_depths(spectra, lattice)
    most = min(len(present) + 1, MOST_SCREENS, len(band.frequencies) // (2 * _TERMS))
    peaks = _peaks(lines.observed / sigma, band, depths, lattice, max(most, 1), max(DETECTED, _SIDELOBES * highest))

    is_fitted = (np.abs(peaks[:, None] - present) < _SAME_DEPTH * band.resolution).any(axis=1)
    heights = np.take_along_axis(left, np.searchsorted(depths, peaks).clip(0, len(depths) - 1), axis=0)
    is_unfitted = np.isfinite(peaks) & ~is_fitted & (heights > least_unfitted(lines, highest, sigma))
    lacks_a_screen = np.isfinite(peaks[len(present) :]).any(axis=0) & is_unfitted.any(axis=0)
    if not is_worth_a_screen((heights * is_unfitted).max(axis=0)[lacks_a_screen]):
        peaks = peaks[: len(present)]
        # One screen's map is searched as its carriers are renewed.
        if not spectra.further:
            return pixels
    layers = _layers(peaks, present, lattice, band.resolution)
    if np.isfinite(layers[1:]).any(axis=1).all() and not is_unfitted[: len(peaks)].any():
        return pixels
    return _handed_over(pixels, _with_layers(spectra, layers, present, lattice))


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

    Each patch of emission is grown from a place with the most peaks, which follows the `present` screens.
    """
    count = len(peaks)
    layers, expected = np.full((2, *peaks.shape), np.nan)
    known = np.isfinite(peaks).sum(axis=0)
    waiting = known > 0
    distances, parents = np.full(len(known), np.inf), np.zeros(len(known), int)
    while waiting.any():
        place = np.where(waiting, distances, np.inf).argmin()
        if waiting[place] and distances[place] <= _REACH:
            expected[:, place] = expected[:, parents[place]]
        else:
            place = (known * waiting).argmax()
            expected[: len(present), place] = present[:count, place]
        found = peaks[: known[place], place]
        costs = np.nan_to_num(np.abs(found[:, None] - expected[:, place]) / resolution, nan=_SAME_LAYER)
        # No layer is opened for a peak that has a lower one to go on.
        usable = range(max(len(found), *np.flatnonzero(np.isfinite(expected[:, place])) + 1))
        order = list(min(permutations(usable, len(found)), key=lambda each: costs[range(len(found)), each].sum()))
        layers[order, place] = expected[order, place] = found
        waiting[place] = False
        is_nearer = lattice.distances[place] < distances
        distances[is_nearer], parents[is_nearer] = lattice.distances[place, is_nearer], place
    return layers


def _with_layers(spectra: Spectra, layers: Array, present: Array, lattice: Lattice) -> Spectra:
    """A screen keeps its RM around the places where that is still right. A further one that no place has is closed."""
    screens = []
    for number, depths in enumerate(layers):
        is_old, known = number < len(present), np.isfinite(depths)
        rm = spectra.screens[number].rm if is_old else np.zeros((1, 1), np.float32)
        is_right = is_old and np.abs(depths - present[number]) < _SAME_DEPTH * spectra.band.resolution
        if known.any():
            rm = lattice.moved(rm, depths, known, known & ~np.asarray(is_right)).astype(np.float32)
            screens.append(Screen(rm, lattice.around(known, _REACH)))
        elif not number:
            screens.append(spectra.screens[0])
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
