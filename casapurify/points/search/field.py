"""One search of a whole field for points: which sites are due, and the sky that their edits make."""

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.points import thresholds
from casapurify.points.clusters import clusters
from casapurify.points.cutout import Cutout
from casapurify.points.search.colours import Colours
from casapurify.points.search.compactness import Attitude, is_hopeless
from casapurify.points.search.group import GroupSearch, Rules
from casapurify.points.search.history import Edits, History
from casapurify.points.search.peaks import Peaks
from casapurify.priors.detection import detection_limit
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky

# This bounds the size of the table of distances from new peaks to bright ones.
_PEAKS_AT_ONCE = 256


def search_field(
    data: VisibilityTerm, sky: Sky, residual: Array, *, peaks: Peaks, rules: Rules, history: History
) -> Sky | None:
    """Return the sky with its compact sources moved to the points, or None if nothing has changed.

    The points are not yet fitted together, and their fluxes may break their constraint.
    """
    whole_sky, sky = sky, sky.on_first_screen()
    patch = peaks.patch
    known = _restless_points(peaks, rules, sky.points)
    new_places, new_heights = _new_peaks(peaks, rules, history, sky.points)
    certain = history.certain[patch.coverage.count_near(history.certain, sky.points.places, patch.core) == 0]
    new_places, new_heights = np.vstack([certain, new_places]), np.append(np.full(len(certain), np.inf), new_heights)
    places = np.vstack([sky.points.places[known], new_places])
    colours = Colours(data, patch.coverage, sky.spectra, places) if sky.spectra and len(places) else None
    # Sites that could touch the same pixels go together.
    groups = clusters(patch.coverage, places, link=2 * patch.ring + 2)

    def search(members: Array) -> Edits:
        window = patch.window_around(places[members])
        cutout = Cutout(window, sky.image[:, *window].copy(), residual[: len(sky.image), *window])
        old = known[members[members < len(known)]]
        new = members[members >= len(known)] - len(known)
        group = GroupSearch(data, sky, cutout, peaks=peaks, rules=rules, history=history, colours=colours)
        return group.run(old, new_places[new], new_heights[new])

    # The work is mostly Python's, so threads would only wait for each other.
    all_edits = data.workers.with_threads(1).map(search, groups, cost=len)
    history.record(all_edits, peaks.noise)
    if not any(edits.places for edits in all_edits):
        return None

    image = sky.image.copy()
    kept = np.ones(len(sky.points), bool)
    added = []
    for members, edits in zip(groups, all_edits, strict=True):
        if edits.pixel_change is not None:
            image[:, *patch.window_around(places[members])] += edits.pixel_change
        kept[edits.dropped] = False
        added += edits.added
    _constrain(image, np.asarray((image != sky.image).any(axis=0)), rules)
    return _with_first_screen(whole_sky, image).with_points(Points.joined([sky.points[kept], *added]))


def _with_first_screen(sky: Sky, image: Array) -> Sky:
    """The pixels' further screens lose the share that their I has lost. The residual then shows it to the points."""
    if len(image) == len(sky.image):
        return sky.with_image(image)
    before = sky.image[0]
    shares = np.divide(image[0], before, out=np.ones_like(before), where=np.abs(image[0]) < np.abs(before))
    return sky.with_image(np.concatenate([image, sky.image[len(image) :] * shares]))


def _restless_points(peaks: Peaks, rules: Rules, points: Points) -> Array:
    """Return the numbers of the points to look at again: all but the lone, true ones that have nothing beside them."""
    patch = peaks.patch
    due = patch.grid.contains(points.places) & rules.revisit
    if rules.allowed is not None:
        due &= rules.allowed[patch.grid.nearest(points.places)]
    unresolved = np.flatnonzero(due & ~points.resolved)
    quiet = unresolved[peaks.highest_near(points.places[unresolved]) < thresholds.RESTLESS * peaks.noise]
    due[quiet] = patch.coverage.count_near(points.places[quiet], points.places, patch.core) > 1
    return np.flatnonzero(due)


def _new_peaks(peaks: Peaks, rules: Rules, history: History, points: Points) -> tuple[Array, Array]:
    """Return the places (peak, 2) and the heights of the peaks that are worth a site."""
    patch = peaks.patch
    least = max(detection_limit(patch.grid.size / patch.beam_pixels), np.sqrt(thresholds.POINT_COST))
    if peaks.is_confused or rules.attitude is Attitude.EAGER:
        least *= thresholds.SIDELOBE_MARGIN
    pixels, heights, floors = peaks.above(least * peaks.noise, rules.signed)
    places = patch.grid.places_of(pixels)

    due = ~is_hopeless(patch, heights, floors, peaks.noise)
    if rules.allowed is not None:
        due &= rules.allowed[*pixels.T]
    for batch in np.array_split(np.flatnonzero(due), len(due) // _PEAKS_AT_ONCE + 1):
        due[batch] = np.abs(heights[batch]) >= thresholds.SIDELOBE_MARGIN * peaks.sidelobes_at(places[batch])
    due[due] = patch.coverage.count_near(places[due], points.places, patch.core) == 0
    for index in np.flatnonzero(due):
        due[index] = not history.was_refused(places[index], float(heights[index]), peaks.noise)
    return places[due], heights[due]


def _constrain(image: Array, edited: Array, rules: Rules) -> None:
    """Make the `edited` pixels obey their constraint, in place. Rounding the others would wake every island."""
    y, x = indices_of(edited)
    values = rules.physical().prox(np.ascontiguousarray(image[:, None, y, x]), 1.0)[:, 0]
    image[:, y, x] = values if rules.allowed is None else np.where(rules.allowed[y, x], values, 0)
