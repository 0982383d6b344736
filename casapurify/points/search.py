"""One sweep over an image, which moves compact sources from the pixels to the points, and back."""

from dataclasses import dataclass, field

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Window
from casapurify.likelihood.likelihood import Likelihood
from casapurify.points import thresholds
from casapurify.points.cutout import Cutout
from casapurify.points.description import Description, describe, is_oversized
from casapurify.points.hessian import sensitivities
from casapurify.points.peaks import Peaks
from casapurify.points.site import Patch, Site
from casapurify.points.verdict import Attitude, beneath, is_compact, is_overdrawn, is_promising, stays_compact
from casapurify.sky.model import Sky
from casapurify.sky.points import Points


@dataclass(eq=False)
class Edits:
    """What a search has done: the old points that are `dropped`, and the `moves` of the pixels on some windows.

    The places that are `noted` and `refused` are for the `History`.
    """

    dropped: list[int] = field(default_factory=list)
    added: list[Points] = field(default_factory=list)
    moves: list[tuple[Window, Array]] = field(default_factory=list)
    noted: list[Array] = field(default_factory=list)
    refused: dict[tuple[float, ...], tuple[float, float]] = field(default_factory=dict)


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

    def take_in(self, searches: list[Edits]) -> None:
        self.places = np.vstack([self.places, *(place for edits in searches for place in edits.noted)])
        for edits in searches:
            self.refused.update(edits.refused)

    def is_spent(self, patch: Patch, place: Array) -> bool:
        near = patch.coverage.distances(place[None], self.places) < 1
        return bool(near.sum() >= thresholds.MOST_EDITS)


@dataclass(frozen=True, eq=False)
class Rules:
    """`allowed` (y, x) is where points may be found; None is anywhere. Known ones change only if `revisit`."""

    signed: bool
    attitude: Attitude
    allowed: Array | None
    revisit: bool


class Search:
    """Some neighbouring sites, from the brightest down. One near a change waits for the next sweep's fresh residual.

    `history` is as it stood before the sweep.
    """

    def __init__(
        self, likelihood: Likelihood, patch: Patch, peaks: Peaks, rules: Rules, history: History, sky: Sky,
        cutout: Cutout,
    ) -> None:  # fmt: skip
        self._likelihood, self._patch, self._peaks, self._rules = likelihood, patch, peaks, rules
        self._history, self._cutout, self._edits = history, cutout, Edits()
        self._before, self._spectra, self._changed = sky.points, sky.spectra, np.zeros((0, 2))
        self._seen: set[int] = set()

    def run(self, known: Array, places: Array, heights: Array) -> Edits:
        """`known` are the numbers of the points to look at again, and the rest are new peaks."""
        points, original = self._before, self._cutout.pixels.copy()
        for index in known[np.argsort(-np.abs(points.fluxes[0, known]))].tolist():
            if index not in self._seen:
                self._revisit(points.places[index], float(points.fluxes[0, index]))
        for index in np.argsort(-np.abs(heights), kind="stable"):
            self._discover(places[index], float(heights[index]))
        if (move := self._cutout.pixels - original).any():
            self._edits.moves.append((self._cutout.window, move))
        return self._edits

    def _discover(self, place: Array, height: float) -> None:
        if not self._is_open(place):
            return
        site = self._site(place[None])
        start, attitude = np.array([[height, *site.centre, 0, 0, 0]]), self._rules.attitude
        if is_promising(site, start, attitude):
            found = describe(site, start)
            if len(found.blobs) and is_compact(site, found, attitude):
                self._adopt(place, site, found, site.floor > 0)
                return
        self._edits.refused[tuple(place)] = height, self._peaks.noise

    def _revisit(self, place: Array, flux: float) -> None:
        members = self._members(place)
        self._seen.update(members.tolist())
        points = self._before[members]
        simple = len(points) == 1 and not points.resolved.any()
        if np.isin(members, self._edits.dropped).any() or not self._is_open(place):
            return
        places = np.vstack([place, points.places])
        site = self._site(places)
        if (
            simple
            and np.abs(site.near_probes @ site.without_background(site.data[0])).max()
            < thresholds.RESTLESS * site.sigma
        ):
            return
        # Pixels around a point that was wrong only make up for it, and would hold it where it is.
        if site.floor < thresholds.EMBEDDED_SHARE * abs(flux) and self._drops_its_surroundings(places, points):
            self._edits.dropped += members.tolist()
            return
        start, found = _described(site, points)
        if len(found.blobs) and not stays_compact(site, found, self._rules.attitude):
            self._give_back(place, points)
        elif _is_better(site, start, found, with_background=True):
            self._adopt(place, site, found, _has_background(site, found))
        elif not self._rules.signed and is_overdrawn(site, start):
            self._give_back(place, points)
        else:
            return
        self._edits.dropped += members.tolist()

    def _give_back(self, place: Array, points: Points) -> None:
        self._cutout.draw(points, self._patch.grid)
        self._edits.noted += [place] * (thresholds.MOST_EDITS // 2)
        self._changed = np.vstack([self._changed, place])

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
            self._edits.added.append(site.coverage.points(found.blobs, fluxes, site.origin, self._carrier_at(place)))
            site.cutout.pixels[:] = site.cleared + (site.background_image(backgrounds) if with_background else 0)
        self._edits.noted.append(place)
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
        noise = max(self._peaks.noise, float(self._peaks.sidelobes_at(places[:1])[0]) / 4)
        return Site(self._patch, places, self._cutout, sensitivity, noise, wide)


def _described(site: Site, points: Points) -> tuple[Array, Description]:
    """The blobs of a site's points as they are, and its best description."""
    start = site.coverage.blobs(points, site.origin)
    site.data += points.fluxes @ site.coverage.units(start).view(float)
    return start, describe(site, start)


def _has_background(site: Site, found: Description) -> bool:
    return site.floor > 0 or beneath(site, found) > thresholds.RESTLESS * site.sigma


def _is_better(site: Site, start: Array, found: Description, with_background: bool) -> bool:
    """It fits as well, and differs in kind or in what it takes from the pixels. The joint fit sees to the rest."""
    dropped = max(len(start) - len(found.blobs), 0)
    if site.worsening(found.blobs, with_background) > (1 + dropped) * thresholds.POINT_COST * site.sigma**2:
        return False
    if (len(start), np.any(start[:, 3:], axis=1).sum()) != (len(found.blobs), found.resolved.sum()):
        return True
    old, new = (blobs[:, 0] @ site.coverage.units(blobs) for blobs in (start, found.blobs))
    return bool(
        site.takes_pixels and np.linalg.norm(old - new) > thresholds.RESTLESS * max(site.sigma, 2 * found.scatter)
    )
