"""One sweep over an image, which moves compact sources from the pixels to the points, and back."""

from dataclasses import dataclass, field

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.ranks import Ranks
from casapurify.core.record import record
from casapurify.core.threads import shared_out
from casapurify.likelihood.likelihood import Likelihood
from casapurify.priors.detection import detection_limit
from casapurify.sky.model import Sky
from casapurify.sky.points import Points
from casapurify.sources import thresholds
from casapurify.sources.description import Description, describe, is_oversized
from casapurify.sources.hessian import clusters, sensitivities
from casapurify.sources.peaks import Peaks, local_maxima
from casapurify.sources.site import Patch, Site
from casapurify.sources.verdict import Attitude, beneath, is_compact, is_hopeless, is_promising, stays_compact

# In σ: what the residual or the pixels must show beside a point for its site to be looked at again.
_RESTLESS = 3.0


@dataclass(eq=False)
class History:
    """Where sweeps have changed something. A site that went back to the pixels counts for half of its edits."""

    places: Array = field(default_factory=lambda: np.zeros((0, 2)))
    refused: dict[tuple[float, ...], tuple[float, float]] = field(default_factory=dict)
    """The height and the noise at which a peak was left in the pixels."""

    def was_refused(self, place: Array, height: float, noise: float) -> bool:
        """And nothing has changed since that could change the verdict."""
        before, old_noise = self.refused.get(tuple(place), (np.inf, 0))
        return noise > old_noise / 1.5 and abs(height - before) < max(noise, abs(height) / 20)

    def note(self, place: Array, edits: int) -> None:
        self.places = np.vstack([self.places, *[place] * edits])

    def is_spent(self, patch: Patch, place: Array) -> bool:
        near = patch.coverage.distances(place[None], self.places) < 1
        return bool(near.sum() >= thresholds.MOST_EDITS)


@record
class Rules:
    """`allowed` (y, x) is where points may be found; None is anywhere. Known ones change only if `revisit`."""

    signed: bool
    attitude: Attitude
    allowed: Array | None
    revisit: bool


class Sweep:
    """Sites are taken from the brightest down. One near a change waits for the next sweep, and its fresh residual."""

    def __init__(
        self,
        likelihood: Likelihood,
        patch: Patch,
        peaks: Peaks,
        rules: Rules,
        history: History,
        sky: Sky,
        residual: Array,
    ) -> None:
        self._likelihood, self._patch, self._peaks, self._rules = likelihood, patch, peaks, rules
        self._history, self._residual, self._before = history, residual, sky.points
        self._pixels, self._kept = sky.pixels.copy(), np.ones(len(sky.points), bool)
        self._spectra, self._original = sky.spectra, sky.pixels
        self._added: list[Points] = []
        self._changed = np.zeros((0, 2))
        self._refused: dict[tuple[float, ...], tuple[float, float]] = {}
        self._seen = ~(patch.grid.contains(sky.points.places) & rules.revisit)
        if rules.allowed is not None:
            self._seen |= ~rules.allowed[patch.grid.nearest(sky.points.places)]
        beams = patch.grid.size * patch.pixel_area / (2 * np.pi)
        self._least = max(detection_limit(beams), np.sqrt(thresholds.POINT_COST))
        self._least *= thresholds.SIDELOBE_MARGIN if peaks.is_confused or rules.attitude is Attitude.EAGER else 1

    def run(self) -> Sky | None:
        """The new sky, or None if nothing has changed. Its fluxes may break their constraint."""
        patch, peaks, points = self._patch, self._peaks, self._before
        total = peaks.total
        found = local_maxima(np.abs(total) if self._rules.signed else total, self._least * peaks.noise)
        if self._rules.allowed is not None:
            found = found[self._rules.allowed[tuple(found.T)]]
        found = found[~is_hopeless(patch, total[tuple(found.T)], patch.floors(self._pixels[0], found), peaks.noise)]
        team, known = self._likelihood.ranks.team, len(self._history.places)
        found = team.agree(found)
        mine = self._share(np.vstack([points.places, patch.grid.places_of(found)]), team)
        for index in np.argsort(-np.abs(points.fluxes[0])):
            if mine[index] and not self._seen[index]:
                self._revisit(points.places[index], float(points.fluxes[0, index]))
        for pixel in found[mine[len(points) :]]:
            self._discover(patch.grid.places_of(pixel), float(total[tuple(pixel)]))
        if team.size > 1:
            self._join(team, indices_of(self._pixels != self._original), known)
        return (
            Sky(self._pixels, Points.joined([points[self._kept], *self._added]), self._spectra)
            if len(self._changed)
            else None
        )

    def _share(self, places: Array, team: Ranks) -> Array:
        """Which sites are this rank's. Those that could touch the same pixels go together."""
        mine = np.full(len(places), team.size == 1)
        groups = clusters(self._patch.coverage, places, 2 * self._patch.ring + 2) if team.size > 1 else []
        for members in team.agree(shared_out(groups, len, [0] * team.size))[team.rank]:
            mine[members] = True
        return mine

    def _join(self, team: Ranks, edited: tuple[Array, ...], known: int) -> None:
        """Take in every rank's changes. The history had `known` places before them."""
        history = self._history
        own = (
            edited,
            self._pixels[edited],
            self._kept,
            self._added,
            self._changed,
            history.places[known:],
            self._refused,
        )
        self._added, self._changed, history.places = [], self._changed[:0], history.places[:known]
        for at, values, kept, added, changed, places, refused in team.collect(own):
            self._pixels[at], self._kept = values, self._kept & kept
            self._added += added
            self._changed = np.vstack([self._changed, changed])
            history.places = np.vstack([history.places, places])
            history.refused.update(refused)

    def _discover(self, place: Array, height: float) -> None:
        if self._history.was_refused(place, height, self._peaks.noise) or len(self._members(place)):
            return
        if abs(height) < thresholds.SIDELOBE_MARGIN * self._peaks.sidelobes_at(place) or not self._is_open(place):
            return
        site = self._site(place[None])
        start, attitude = np.array([[height, *site.centre, 0, 0, 0]]), self._rules.attitude
        if is_promising(site, start, attitude):
            found = describe(site, start)
            if len(found.blobs) and is_compact(site, found, attitude):
                self._adopt(place, site, found, site.floor > 0)
                return
        self._history.refused[tuple(place)] = self._refused[tuple(place)] = height, self._peaks.noise

    def _revisit(self, place: Array, flux: float) -> None:
        members = self._members(place)
        self._seen[members] = True
        points = self._before[members]
        simple = len(points) == 1 and not points.resolved.any()
        if simple and self._peaks.highest_near(place) < _RESTLESS * self._peaks.noise:
            return
        if not self._kept[members].all() or not self._is_open(place):
            return
        places = np.vstack([place, points.places])
        site = self._site(places)
        if simple and np.abs(site.near_probes @ site.without_background(site.data[0])).max() < _RESTLESS * site.sigma:
            return
        # Pixels around a point that was wrong only make up for it, and would hold it where it is.
        if site.floor < thresholds.EMBEDDED_SHARE * abs(flux) and self._drops_its_surroundings(places, points):
            self._kept[members] = False
            return
        start, found = _described(site, points)
        if len(found.blobs) and not stays_compact(site, found, self._rules.attitude):
            self._pixels += points.on_pixels(self._patch.grid)
            self._history.note(place, thresholds.MOST_EDITS // 2)
            self._changed = np.vstack([self._changed, place])
        elif _is_better(site, start, found, with_background=True):
            self._adopt(place, site, found, _has_background(site, found))
        else:
            return
        self._kept[members] = False

    def _drops_its_surroundings(self, places: Array, points: Points) -> bool:
        site = self._site(places, wide=True)
        if not site.takes_pixels:
            return False
        start, found = _described(site, points)
        if not 0 < len(found.blobs) <= len(start) + 1 or is_oversized(found.blobs):
            return False
        if better := _is_better(site, start, found, with_background=False):
            self._adopt(places[0], site, found, with_background=False)
        return better

    def _adopt(self, place: Array, site: Site, found: Description, with_background: bool) -> None:
        if len(found.blobs):
            fluxes, backgrounds = site.amounts(found.blobs)
            self._added.append(site.coverage.points(found.blobs, fluxes, site.origin, self._carrier_at(place)))
            self._pixels[site.window] = site.cleared + (site.background_image(backgrounds) if with_background else 0)
        self._history.note(place, 1)
        self._changed = np.vstack([self._changed, place])

    def _carrier_at(self, place: Array) -> Array:
        """That of the point that stands there, or else of the pixels."""
        if len(members := self._members(place)):
            return self._before.carriers[members[0]]
        maps = (self._spectra.alpha, self._spectra.rm) if self._spectra else np.zeros((2, 1, 1))
        return np.array([self._patch.grid.sampled(own, place[None])[0] for own in maps])

    def _members(self, place: Array) -> Array:
        return np.flatnonzero(self._patch.coverage.distances(place[None], self._before.places)[0] <= self._patch.core)

    def _is_open(self, place: Array) -> bool:
        distances = self._patch.coverage.distances(place[None], self._changed)
        return not (distances < 2 * self._patch.core).any() and not self._history.is_spent(self._patch, place)

    def _site(self, places: Array, wide: bool = False) -> Site:
        sensitivity = sensitivities(self._likelihood, places[:1])[:, 0]
        noise = max(self._peaks.noise, self._peaks.sidelobes_at(places[0]) / 4)
        return Site(self._patch, places, self._pixels, self._residual, sensitivity, noise, wide)


def _described(site: Site, points: Points) -> tuple[Array, Description]:
    """The blobs of a site's points as they are, and its best description."""
    start = site.coverage.blobs(points, site.origin)
    site.data += points.fluxes @ site.coverage.units(start).view(float)
    return start, describe(site, start)


def _has_background(site: Site, found: Description) -> bool:
    return site.floor > 0 or beneath(site, found) > _RESTLESS * site.sigma


def _is_better(site: Site, start: Array, found: Description, with_background: bool) -> bool:
    """It fits as well, and differs in kind or in what it takes from the pixels. The joint fit sees to the rest."""
    dropped = max(len(start) - len(found.blobs), 0)
    if site.worsening(found.blobs, with_background) > (1 + dropped) * thresholds.POINT_COST * site.sigma**2:
        return False
    if (len(start), np.any(start[:, 3:], axis=1).sum()) != (len(found.blobs), found.resolved.sum()):
        return True
    old, new = (blobs[:, 0] @ site.coverage.units(blobs) for blobs in (start, found.blobs))
    return bool(site.takes_pixels and np.linalg.norm(old - new) > _RESTLESS * max(site.sigma, 2 * found.scatter))
