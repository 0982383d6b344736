"""The search of some neighbouring sites, which moves compact sources from the pixels to the points, and back."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.proximal.pixelwise import Pixelwise, Signed
from casapurify.points import thresholds
from casapurify.points.blobs import FLUX, are_resolved, point_blob
from casapurify.points.cutout import Cutout
from casapurify.points.search.colours import Colours
from casapurify.points.search.compactness import (
    Attitude,
    background_brightness,
    is_compact,
    is_overdrawn,
    is_promising,
    stays_compact,
)
from casapurify.points.search.description import Description, describe, fit_blobs, is_oversized
from casapurify.points.search.history import Edits, History, Refusal
from casapurify.points.search.peaks import Peaks
from casapurify.points.sensitivity import plane_sensitivities
from casapurify.points.site import Site
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """What a search may do."""

    physical: type[Pixelwise]
    """The constraint on the fluxes."""
    attitude: Attitude
    allowed: Array | None
    """(y, x): where points may be found. None is anywhere."""
    revisit: bool
    """Whether the known points may change."""

    @property
    def signed(self) -> bool:
        return self.physical is Signed


class GroupSearch:
    """Takes its sites from the brightest down. One that is near a change waits for the next search's fresh residual.

    It changes the pixels of the `cutout`. The `sky` and the `history` stay as they stood before the search.
    """

    def __init__(
        self,
        data: VisibilityTerm,
        sky: Sky,
        cutout: Cutout,
        *,
        peaks: Peaks,
        rules: Rules,
        history: History,
        colours: Colours | None,
    ) -> None:
        self._data = data
        self._sky = sky
        self._cutout = cutout
        self._peaks = peaks
        self._patch = peaks.patch
        self._coverage = peaks.patch.coverage
        self._rules = rules
        self._history = history
        self._colours = colours
        self._edits = Edits()
        self._changed_places = np.zeros((0, 2))

    def run(self, known: Array, places: Array, heights: Array) -> Edits:
        """`known` are the numbers of the points to look at again. The `places` and `heights` are of new peaks.

        The height of a source that is certain to be compact is infinite.
        """
        points = self._sky.points
        original = self._cutout.pixels.copy()
        visited: set[int] = set()
        for index in known[np.argsort(-np.abs(points.fluxes[0, known]))].tolist():
            if index not in visited:
                members = self._members(points.places[index])
                visited.update(members.tolist())
                self._revisit(points.places[index], float(points.fluxes[0, index]), members)
        for index in np.argsort(-np.abs(heights), kind="stable"):
            self._discover(places[index], float(heights[index]))
        change = self._cutout.pixels - original
        if change.any():
            self._edits.pixel_change = change
        return self._edits

    def _discover(self, place: Array, height: float) -> None:
        if not self._is_open(place):
            return
        site = self._site(place[None])
        if height == np.inf:
            self._take_certain(place, site)
            return
        is_taken = self._take(place, site, height)
        # Pixels that stand in for a bright point spread a faint halo around it, which is no background.
        if not is_taken and site.takes_pixels and site.floor < thresholds.EMBEDDED_SHARE * abs(height):
            is_taken = self._take(place, self._site(place[None], wide=True), height)
        if not is_taken:
            self._edits.refusals[tuple(place)] = Refusal(height, self._peaks.noise)

    def _take(self, place: Array, site: Site, height: float) -> bool:
        """Make points of a peak if it is compact. Return whether it is."""
        start = point_blob(height, site.centre)
        if not is_promising(site, start, self._rules.attitude):
            return False
        found = describe(site, start)
        if not (len(found.blobs) and is_compact(site, found, self._rules.attitude)):
            return False
        self._adopt(place, site, _clear_of_plateau(site, found, known=1).blobs, with_background=site.floor > 0)
        return True

    def _take_certain(self, place: Array, site: Site) -> None:
        """Its place is better known than the first plane would tell it."""
        blob = point_blob(1.0, site.centre)
        if site.amounts(blob)[0][0, 0] > thresholds.FADED * site.noise:
            self._adopt(place, site, blob, with_background=site.floor > 0)

    def _revisit(self, place: Array, flux: float, members: Array) -> None:
        is_certain = self._coverage.count_near(place[None], self._history.certain, self._patch.core).any()
        if is_certain or np.isin(members, self._edits.dropped).any() or not self._is_open(place):
            return
        if self._replace(place, flux, self._sky.points[members]):
            self._edits.dropped += members.tolist()

    def _replace(self, place: Array, flux: float, points: Points) -> bool:
        """Replace the points around a place by better ones or by pixels, if that is due. Return whether it was."""
        places = np.vstack([place, points.places])
        site = self._site(places)
        has_hole = not self._rules.signed and is_overdrawn(site, self._coverage.blobs(points, site.origin))
        if len(points) == 1 and not points.resolved.any() and not has_hole and _is_quiet(site):
            return False
        # Pixels around a point that was wrong only make up for it, and would hold it where it is.
        if site.floor < thresholds.EMBEDDED_SHARE * abs(flux) and self._replace_with_surroundings(places, points):
            return True
        start = site.put_back(points)
        found = _clear_of_plateau(site, describe(site, start), known=len(start))
        # Among rough emission a bright point may count as nothing, and its flux must not be lost.
        is_pixels = not stays_compact(site, found, self._rules.attitude) if len(found.blobs) else site.floor > 0
        if is_pixels:
            self._give_back(place, points)
        elif _is_better(site, start, found, with_background=True):
            self._adopt(place, site, found.blobs, with_background=_has_background(site, found))
            if len(found.blobs) < len(start):
                self._edits.thinned.append(place)
        elif has_hole:
            self._give_back(place, points)
        else:
            return False
        return True

    def _replace_with_surroundings(self, places: Array, points: Points) -> bool:
        """As `_replace`, but the new points must stand for all the pixels around as well."""
        site = self._site(places, wide=True)
        if not site.takes_pixels:
            return False
        start = site.put_back(points)
        found = describe(site, start)
        if not 0 < len(found.blobs) <= len(start) + 1 or is_oversized(found.blobs):
            return False
        if not _is_better(site, start, found, with_background=False):
            return False
        self._adopt(places[0], site, found.blobs, with_background=False)
        return True

    def _give_back(self, place: Array, points: Points) -> None:
        """Draw points on the pixels. This counts for half of a site's edits, so that it cannot go to and fro."""
        self._cutout.draw(points, self._patch.grid)
        self._note_change(place, edits=thresholds.MOST_EDITS // 2)

    def _adopt(self, place: Array, site: Site, blobs: Array, with_background: bool) -> None:
        """Make points of some blobs, and take what they stand for out of the pixels."""
        if len(blobs):
            fluxes, backgrounds = site.amounts(blobs)
            places, spreads = self._coverage.geometry(blobs, site.origin)
            carriers = np.tile(self._carrier_at(place), (len(places), 1))
            self._edits.added.append(Points(fluxes, places, spreads, carriers))
            site.cutout.pixels[:] = site.cleared + (site.background_image(backgrounds) if with_background else 0)
        self._note_change(place, edits=1)

    def _note_change(self, place: Array, edits: int) -> None:
        self._edits.places += [place] * edits
        self._changed_places = np.vstack([self._changed_places, place])

    def _carrier_at(self, place: Array) -> Array:
        """Return the carrier of the point that stands there, or else of the pixels."""
        members = self._members(place)
        if len(members):
            return self._sky.points.carriers[members[0]]
        spectra = self._sky.spectra
        return spectra.carriers_at(self._patch.grid, place[None])[0] if spectra else np.zeros(2)

    def _members(self, place: Array) -> Array:
        """Return the numbers of the known points in the core around a place."""
        return np.flatnonzero(self._coverage.distances(place[None], self._sky.points.places)[0] <= self._patch.core)

    def _is_open(self, place: Array) -> bool:
        is_near_change = (self._coverage.distances(place[None], self._changed_places) < 2 * self._patch.core).any()
        return not (is_near_change or self._history.is_spent(self._coverage, place, self._peaks.noise))

    def _site(self, places: Array, wide: bool = False) -> Site:
        sensitivity = plane_sensitivities(self._data, places[:1], len(self._sky.image))[:, 0]
        # The highest sidelobe that could be here is taken for a peak of 4σ.
        noise = max(self._peaks.noise, float(self._peaks.sidelobes_at(places[:1])[0]) / 4)
        colours = self._colours.at(places[0]) if self._colours else None
        return Site(self._patch, places, self._cutout, sensitivity=sensitivity, noise=noise, wide=wide, colours=colours)


def _clear_of_plateau(site: Site, found: Description, known: int) -> Description:
    """Without the faint blobs, beyond so many, that may only describe the sidelobes of neighbours.

    A later search finds those that are real.
    """
    if site.floor > 0 or len(found.blobs) <= known:
        return found
    fluxes = np.abs(found.blobs[:, FLUX])
    is_clear = fluxes >= min(2 * background_brightness(site, found), np.sort(fluxes)[-known])
    return found if is_clear.all() else fit_blobs(site, found.blobs[is_clear], site.sigma)


def _is_quiet(site: Site) -> bool:
    """Return whether the residual and the pixels show nothing in the core."""
    unexplained = site.dirty_core(site.without_background(site.data[0]))
    return bool(np.abs(unexplained).max() < thresholds.RESTLESS * site.sigma)


def _has_background(site: Site, found: Description) -> bool:
    """Where the pixels hold nothing, what looks like one is the sidelobes of emission elsewhere."""
    if site.floor > 0 or not site.takes_pixels:
        return site.floor > 0
    return background_brightness(site, found) > thresholds.RESTLESS * site.sigma


def _is_better(site: Site, start: Array, found: Description, with_background: bool) -> bool:
    """A better description fits as well, and differs in kind or in what it takes from the pixels.

    The joint fit sees to any other difference.
    """
    dropped = max(len(start) - len(found.blobs), 0)
    if site.worsening(found.blobs, with_background) > (1 + dropped) * thresholds.POINT_COST * site.sigma**2:
        return False
    # The pixels cannot take the free background as it is fitted, so it must not stand in for much of a bright source.
    lost = np.abs(start[:, FLUX]).sum() - np.abs(found.blobs[:, FLUX]).sum()
    if dropped and with_background and site.floor > 0 and lost > thresholds.MOST_TO_BACKGROUND * site.noise:
        return False
    if len(start) != len(found.blobs) or are_resolved(start).sum() != found.resolved.sum():
        return True
    difference = np.linalg.norm(site.coverage.vector(start) - site.coverage.vector(found.blobs))
    return bool(site.takes_pixels and difference > thresholds.RESTLESS * max(site.sigma, 2 * found.scatter))
