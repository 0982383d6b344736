"""Which sources an image holds, whether the model has them as points, as pixels or not at all."""

from dataclasses import replace
from itertools import compress

import numpy as np

from casapurify.analysis.emission import DETECTED, Patch, patches, point_like_peaks
from casapurify.analysis.photometry import beam_scatter
from casapurify.core.arrays import Array
from casapurify.core.maxima import highest_in
from casapurify.core.windows import corner_of
from casapurify.run.catalogue.entry import Entry, centre_and_spread, with_spectrum
from casapurify.run.catalogue.points import PointEntries
from casapurify.run.results import ChannelImage
from casapurify.sky.component import pattern_at
from casapurify.sky.points import Points

# An artefact has holes beside it. So in a faulty image a source must be this many times the deepest that lies within
# so many beams.
_OVER_HOLES = 1.5
_HOLE_BEAMS = 8
# In σ: a resolved point is a knot of the emission beneath it if that is this bright.
_BENEATH = 3.0
# In σ: in a sound image, the search for points tells a peak this high from a knot better than the image can.
_JUDGED = 100.0
# A point within this share of a patch's length from the middle of it is that source's core.
_CORE = 0.1
# A patch is extended if its emission has this share of the beam's variance.
_EXTENDED = 0.5
# Self-calibration can leave a skirt around a point, up to so many beams wide and with this share of its flux.
_SKIRT_BEAMS = 3
_SKIRT_SHARE = 0.02


def find_sources(image: ChannelImage, frequency: float, *, in_pixels: bool, has_points: bool) -> list[Entry]:
    """From the brightest down. Unless they are looked for `in_pixels`, the list is that of the points as they are."""
    points = PointEntries(image, frequency)
    entries = _ImageSearch(image, frequency, points, has_points).entries() if in_pixels else points.each()
    return sorted(entries, key=lambda entry: -np.nan_to_num(abs(entry.fluxes[0]) * entry.gain))


class _ImageSearch:
    """Looks in the first Stokes plane of the restored image, less the points. `has_points` is the run's `points`."""

    def __init__(self, image: ChannelImage, frequency: float, points: PointEntries, has_points: bool) -> None:
        self._has_points = has_points
        self._image = image
        self._frequency = frequency
        self._points = points
        self._grid, self._beam = image.grid, image.beam
        self._sigma = max(float(image.noise[0]), 1e-30)
        self._is_faulty = not next(iter(image.outcomes.values())).is_noise_like
        self._pb = image.pattern
        self._is_shown = np.isfinite(self._pb)
        self._rest = image.sky.without_points().restored(image.beam, image.grid)
        self._model = np.abs(self._rest[0]) * self._is_shown
        self._rest += image.residual
        self._rest *= self._is_shown
        self._holes = -image.residual[0]

    def entries(self) -> list[Entry]:
        grid = self._grid
        blends = self._points.blended(is_faulty=self._is_faulty)
        blends = [entry for entry in blends if self._is_real(entry.place, abs(entry.fluxes[0]) * entry.gain)]
        peaks = self._take_peaks(np.array([entry.place for entry in blends]).reshape(-1, 2))
        compact, found = [*blends, *peaks], []
        pixels = np.transpose(grid.nearest(np.array([entry.place for entry in compact]).reshape(-1, 2)))
        is_absorbed = np.zeros(len(compact), bool)
        for patch in patches(np.abs(self._rest[0]), self._model, grid, self._beam, self._sigma):
            hosts = np.flatnonzero(_holds(patch, pixels) & ~is_absorbed)
            if entry := self._of_patch(patch, [compact[number] for number in hosts]):
                knots = [number for number in hosts if self._is_knot(compact[number], entry)]
                is_absorbed[knots] = True
                found.append(self._with_knots(entry, [compact[number] for number in knots]))
        return [*compress(compact, ~is_absorbed), *found]

    def _is_real(self, place: Array, height: float) -> bool:
        grid = self._grid
        if not (self._is_faulty and grid.contains(place) and np.isfinite(height)):
            return True
        reach = _HOLE_BEAMS * self._beam.major / np.array([grid.dy, grid.dx])
        corners = (grid.pixels_of(place) + np.array([-reach, reach + 1])).astype(int)
        hole = float(highest_in(self._holes, corners[:1], corners[1:])[0])
        return height > max(_OVER_HOLES * hole, DETECTED * self._sigma)

    def _is_knot(self, compact: Entry, extended: Entry) -> bool:
        """Whether it is resolved and on the emission, or buried in that, or the faint core between two lobes."""
        beneath = self._model[self._grid.nearest(compact.place[None])][0]
        flux = abs(compact.fluxes[0]) * compact.gain
        length = np.sqrt(12 * np.trace(extended.spread))
        is_core = np.linalg.norm(compact.place - extended.place) < _CORE * length and flux < _JUDGED * self._sigma
        return bool(beneath > (_BENEATH * self._sigma if compact.spread.any() else flux) or is_core)

    def _take_peaks(self, listed: Array) -> list[Entry]:
        """Take the points that the model has missed out of the image. Those beside `listed` places are their errors."""
        grid, beam, noise = self._grid, self._beam, self._image.noise
        peaks = point_like_peaks(self._rest, grid, beam, self._sigma)
        highest = _JUDGED * self._sigma if self._has_points and not self._is_faulty else np.inf
        kept = [
            number
            for number, place in enumerate(peaks.places)
            if peaks.heights[0, number] < highest
            and beam.sample(*(listed - place).T).max(initial=0) < 0.02
            and self._is_real(place, peaks.heights[0, number])
        ]
        places, heights = peaks.places[kept], peaks.heights[:, kept]
        drawn = Points(heights, places, np.zeros((len(kept), 3)), np.zeros((len(kept), 2))).restored(beam, grid)
        self._rest -= drawn
        self._model = np.maximum(self._model - drawn[0], 0)
        return [
            Entry(
                place=place,
                place_covariance=2 * beam.covariance * (self._sigma / fluxes[0]) ** 2,
                spread=np.zeros((2, 2)),
                fluxes=fluxes / pb,
                errors=peaks.noise_gain * noise / pb,
                pb=pb,
            )
            for place, fluxes, pb in zip(places, heights.T, pattern_at(self._pb, grid, places).tolist(), strict=True)
        ]

    def _of_patch(self, patch: Patch, hosts: list[Entry]) -> Entry | None:
        """None if it is not detected, or if it is only what one of the `hosts` in it has left around itself."""
        grid, beam, window = self._grid, self._beam, patch.window
        steps, to_jansky = np.diag([-grid.dx, grid.dy]), grid.dx * grid.dy / beam.area
        weights = np.nan_to_num(patch.mask * to_jansky / self._pb[window])
        rest = self._rest[:, *window]
        fluxes = np.sum(rest * weights, axis=(1, 2), dtype=float)
        errors = self._image.noise * beam_scatter(weights, beam, steps)
        peak = float(np.abs(rest[0, patch.mask]).max())
        if abs(fluxes[0]) < DETECTED * errors[0] and peak < DETECTED * self._sigma:
            return None

        places = np.stack(np.broadcast_arrays(grid.east[:, window[1]], grid.north[window[0]]), axis=-1)[patch.mask]
        brightness = np.where(np.abs(rest[0]) > 3 * self._sigma, np.abs(rest[0]), self._model[window])
        parts = (brightness * weights)[patch.mask]
        place, spread = centre_and_spread(parts, places)
        spread = spread - beam.covariance
        size = float(np.trace(np.linalg.solve(beam.covariance, spread))) / 2
        is_leftover = any(self._is_leftover(fluxes[0], size, host) for host in hosts)
        if is_leftover or abs(fluxes[0]) < 2 * errors[0] or not self._is_real(place, peak):
            return None

        return Entry(
            place=place,
            place_covariance=(spread + beam.covariance) * (errors[0] / fluxes[0]) ** 2,
            spread=_without_negative_axes(spread),
            fluxes=fluxes,
            errors=errors,
            pb=float(np.average(np.nan_to_num(self._pb[window][patch.mask]), weights=parts)),
            patch=patch,
        )

    def _is_leftover(self, flux: float, size: float, host: Entry) -> bool:
        """`size` is the patch's variance over the beam's."""
        could_be_halo = size > _EXTENDED and not self._is_faulty and host.fluxes[0] * flux > 0
        if not could_be_halo:
            return bool(abs(host.fluxes[0]) > 3 * abs(flux))
        return bool(size < _SKIRT_BEAMS**2 and abs(flux) < _SKIRT_SHARE * abs(host.fluxes[0]))

    def _with_knots(self, entry: Entry, knots: list[Entry]) -> Entry:
        parts = [entry, *knots]
        fluxes = np.nan_to_num([part.fluxes for part in parts])
        places, spreads = np.array([part.place for part in parts]), np.array([part.spread for part in parts])
        place, spread = centre_and_spread(np.abs(fluxes[:, 0]), places, spreads)
        members = np.concatenate([part.members for part in parts])
        entry = replace(entry, place=place, spread=spread, fluxes=fluxes.sum(axis=0), members=members)
        return with_spectrum(entry, next(iter(self._image.skies.values())), self._frequency)


def _without_negative_axes(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.maximum(variances, 0) @ axes.T


def _holds(patch: Patch, pixels: Array) -> Array:
    """For each of some pixels (pixel, 2): whether it is in the patch's window."""
    offsets = pixels - corner_of(patch.window)
    return np.all((offsets >= 0) & (offsets < patch.mask.shape), axis=1)
