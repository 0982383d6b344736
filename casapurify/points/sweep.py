"""One look over a field for points: which sites are due, and which rank takes each."""

from dataclasses import replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.lending import map_with_partner
from casapurify.likelihood.likelihood import Likelihood
from casapurify.parallel.threads import shared_out
from casapurify.points import thresholds
from casapurify.points.cutout import Cutout
from casapurify.points.hessian import clusters
from casapurify.points.peaks import Peaks
from casapurify.points.search import Edits, History, Rules, Search
from casapurify.points.site import Patch
from casapurify.points.verdict import Attitude, is_hopeless
from casapurify.priors.detection import detection_limit
from casapurify.sky.model import Sky
from casapurify.sky.points import Points

_PEAKS_AT_ONCE = 256


def sweep(
    likelihood: Likelihood, patch: Patch, peaks: Peaks, rules: Rules, history: History, sky: Sky, residual: Array
) -> Sky | None:
    """The new sky, or None if nothing has changed. Its fluxes may break their constraint."""
    tile, team, points = likelihood.tile, likelihood.ranks.team, sky.points
    known = team.agree(tile.joined(_restless(likelihood, patch, peaks, rules, points)))
    new = team.agree(tile.joined(_new_peaks(patch, peaks, rules, history, points)))
    places = np.vstack([points.places[known], new[:, :2]])
    # Sites that could touch the same pixels go together.
    groups = team.agree(clusters(patch.coverage, places, 2 * patch.ring + 2))
    numbers = shared_out(range(len(groups)), lambda number: len(groups[number]), [0] * team.size)[team.rank]
    windows = patch.around(places, [groups[number] for number in numbers])
    cutouts = map(Cutout, windows, tile.fetch(sky.pixels, windows), tile.fetch(residual, windows))

    def search(site: tuple[int, Cutout]) -> Edits:
        members, cutout = groups[site[0]], site[1]
        old, found = known[members[members < len(known)]], new[members[members >= len(known)] - len(known)]
        return Search(likelihood, patch, peaks, rules, history, sky, cutout).run(old, found[:, :2], found[:, 2])

    done = map_with_partner(team, search, list(zip(numbers, cutouts, strict=True)))
    with likelihood.watch.stage("exchange"):
        everyone = list(team.merged(dict(zip(numbers, done, strict=True))).values())
    history.take_in(everyone)
    if not any(own.noted for own in everyone):
        return None
    pixels, kept = sky.pixels.copy(), np.ones(len(points), bool)
    for edits in everyone:
        tile.paste(pixels, edits.moves, add=True)
        kept[edits.dropped] = False
    added = [own for edits in everyone for own in edits.added]
    return replace(sky, pixels=pixels, points=Points.joined([points[kept], *added]))


def _restless(likelihood: Likelihood, patch: Patch, peaks: Peaks, rules: Rules, points: Points) -> Array:
    """The numbers of the tile's points, less the lone and true ones that have nothing beside them."""
    y, x = patch.grid.nearest(points.places)
    due = patch.grid.contains(points.places) & rules.revisit & likelihood.tile.holds(y, x)
    due &= True if rules.allowed is None else rules.allowed[y, x]
    quiet = np.flatnonzero(due & ~points.resolved)
    quiet = quiet[peaks.highest_near(points.places[quiet]) < thresholds.RESTLESS * peaks.noise]
    due[quiet] = patch.coverage.count_near(points.places[quiet], points.places, patch.core) > 1
    return np.flatnonzero(due)


def _new_peaks(patch: Patch, peaks: Peaks, rules: Rules, history: History, points: Points) -> Array:
    """(peak, 3): l, m and the height of those on the tile that are worth a site."""
    least = max(detection_limit(patch.grid.size * patch.pixel_area / (2 * np.pi)), np.sqrt(thresholds.POINT_COST))
    least *= thresholds.SIDELOBE_MARGIN if peaks.is_confused or rules.attitude is Attitude.EAGER else 1
    pixels, heights, floors = peaks.on_tile(least * peaks.noise, rules.signed)
    due, places = ~is_hopeless(patch, heights, floors, peaks.noise), patch.grid.places_of(pixels)
    due &= True if rules.allowed is None else rules.allowed[*pixels.T]
    for own in np.array_split(np.flatnonzero(due), len(due) // _PEAKS_AT_ONCE + 1):
        due[own] = np.abs(heights[own]) >= thresholds.SIDELOBE_MARGIN * peaks.sidelobes_at(places[own])
    due[due] = patch.coverage.count_near(places[due], points.places, patch.core) == 0
    for index in np.flatnonzero(due):
        due[index] = not history.was_refused(places[index], float(heights[index]), peaks.noise)
    return np.column_stack([places, heights])[due]
