"""Keeping a sky's points up to date with its residual."""

import weakref
from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.grid import Grid
from casapurify.core.noise import robust_deviation
from casapurify.core.windows import strips, whole
from casapurify.model.fit import Fit
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.proximal.pixelwise import Pixelwise
from casapurify.points import thresholds
from casapurify.points.blobs import merged
from casapurify.points.coverage import Coverage
from casapurify.points.cutout import Cutout
from casapurify.points.fitting.fitter import Fitter, Tune
from casapurify.points.patch import Patch
from casapurify.points.search.colours import Colours
from casapurify.points.search.compactness import Attitude
from casapurify.points.search.description import fit_blobs, shaped
from casapurify.points.search.field import search_field
from casapurify.points.search.group import Rules
from casapurify.points.search.history import History
from casapurify.points.search.peaks import Peaks, Sharpener, Sidelobes
from casapurify.points.sensitivity import plane_sensitivities
from casapurify.points.site import Site
from casapurify.points.uncertainty import Measured, measure
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky


@dataclass(frozen=True, eq=False)
class Revision:
    """A sky with new points, and its fit. A `slight` one does not call for more iterations."""

    sky: Sky
    fit: Fit
    slight: bool


class _Identities:
    """Recognises some objects that never change, without keeping them in memory."""

    def __init__(self, *objects: object) -> None:
        self._references = [weakref.ref(item) for item in objects]

    def are(self, *objects: object) -> bool:
        return all(reference() is item for reference, item in zip(self._references, objects, strict=True))


class Finder:
    """Moves compact sources between the pixels and the points, and fits the points to the visibilities.

    `physical` is the constraint on the fluxes, and `mask` (y, x) is where the user lets the sky be. `few_beams` says
    that the field is only a few beams wide, and `tune` renews the points' carriers before each fit.
    """

    def __init__(
        self, data: VisibilityTerm, physical: type[Pixelwise], *, mask: Array | None, few_beams: bool, tune: Tune
    ) -> None:
        self._physical = physical
        self._few_beams = few_beams
        with data.watch.stage("points"):
            self.coverage = Coverage.of(data)
            self._patch = Patch(self.coverage, data.grid)
            self._sidelobes = Sidelobes.of(data, self._patch)
        self._fitter = Fitter(self.coverage, data.grid, physical=physical, mask=mask, tune=tune)
        self._history = History()
        self._sharpeners: dict[Grid, Sharpener] = {}
        self._searched: _Identities | None = None
        """The residual in which the last search found nothing."""
        self._settled: _Identities | None = None
        """The pixels, the points, the samples and the equation of the last slight revision."""
        self._idle_revisions = 0
        """How many in a row have neither added a point nor lowered the noise."""
        self._most_points = 0
        self._last_noise = np.inf

    @property
    def beam_pixels(self) -> float:
        return max(self._patch.beam_pixels, 1.0)

    def revise(
        self,
        data: VisibilityTerm,
        sky: Sky,
        fit: Fit,
        *,
        support: Array | None,
        refit: bool,
        rough: bool,
        faint: Array | None = None,
    ) -> Revision | None:
        """Search once, and fit the points that are due, or all if `refit`. Return None if there is nothing to do.

        `faint` (peak, 2) are pixels of the residual that become points, though a search could not describe them.
        """
        with data.watch.stage("points"):
            if not refit and self._settled and self._settled.are(sky.image, sky.points, data.samples, data.equation):
                return None
            edited = None
            if not (self._searched and self._searched.are(fit.residual)):
                edited = self._search(data, sky, fit, self._rules(support, Attitude.USUAL, revisit=True))
            if faint is not None and len(faint):
                edited = self._with_faint(data, edited or sky, fit, faint)
            self._searched = None if edited else _Identities(fit.residual)

            staleness = self._fitter.staleness(data.grid, sky, fit, self._patience)
            stale = (staleness > 1) | refit
            may_wait = stale.sum() <= thresholds.FEW_STALE * len(stale) and (staleness < thresholds.VERY_STALE).all()
            if may_wait and not edited:
                return None
            revised, new_fit = self._fitter.refit(data, edited or sky, fit.noise, rough=rough, stale=stale)

            self._count_revision(len(revised.points), fit.noise)
            moved = _largest_change(fit.residual, new_fit.residual) / fit.noise
            slight = (self._idle_revisions > 0 or not edited) and moved < self._patience
            if slight:
                self._settled = _Identities(revised.image, revised.points, data.samples, data.equation)
            return Revision(revised, new_fit, slight)

    def gather(
        self, data: VisibilityTerm, sky: Sky, fit: Fit, allowed: Array | None, attitude: Attitude
    ) -> Revision | None:
        """Add what stands clear in the residual, for as long as taking out its sidelobes uncovers more."""
        revision = None
        rules = self._rules(allowed, attitude, revisit=attitude is Attitude.EAGER)
        with data.watch.stage("points"):
            while edited := self._search(data, sky, fit, rules):
                noise_before = fit.noise
                sky, fit = self._fitter.refit(data, edited, noise_before / thresholds.GATHERING_DEPTH, rough=False)
                revision = Revision(sky, fit, slight=False)
                if fit.noise > noise_before / thresholds.GATHERING_GAIN:
                    break
        return revision

    def insist_on(self, places: Array) -> None:
        """Have the next search make points of the sources there, and later ones leave them as they are."""
        self._history.certain = np.vstack([self._history.certain, places])
        self._searched = self._settled = None

    def confusion(self, data: VisibilityTerm, fit: Fit) -> float:
        """Return the residual's scatter on the scale of the beam, over that of thermal noise."""
        sharpener = self._sharpener_for(data)
        return robust_deviation(sharpener.of_residual(fit.residual[0])) / sharpener.noise_gain / fit.thermal_noise

    def measure(self, data: VisibilityTerm, sky: Sky, fit: Fit) -> Measured:
        """Return the sky's points with their errors."""
        with data.watch.stage("points"):
            sigma = fit.thermal_noise * max(self.confusion(data, fit), 1)
            sky = sky.on_first_screen()
            return measure(data, self._sharpener_for(data).patch, sky, fit.residual[: len(sky.image)], sigma)

    def as_gaussians(self, data: VisibilityTerm, sky: Sky, fit: Fit, sources: list[Points]) -> Array:
        """Return a blob for each of some sets of the sky's points: the one Gaussian that fits best in their place."""
        places = np.array([source.places.mean(axis=0) for source in sources])
        colours = Colours(data, self.coverage, sky.spectra, places) if sky.spectra else None
        sky = sky.on_first_screen()
        field = Cutout(whole(data.grid.shape), sky.image, fit.residual[: len(sky.image)])
        blobs = []
        for place, source in zip(places, sources, strict=True):
            site = Site(
                self._patch,
                np.vstack([place, source.places]),
                field,
                sensitivity=plane_sensitivities(data, place[None], len(sky.image))[:, 0],
                noise=fit.thermal_noise,
                colours=colours.at(place) if colours else None,
            )
            blobs.append(fit_blobs(site, shaped(merged(site.put_back(source)), 0), site.noise).blobs)
        return np.vstack(blobs)

    @property
    def _patience(self) -> float:
        """In σ: what points that trade flux with the pixels beneath them may leave in the residual."""
        return thresholds.REFIT_DUE_ON_PIXELS * (1 + self._idle_revisions / 2)

    def _count_revision(self, points: int, noise: float) -> None:
        is_idle = points <= self._most_points and noise > self._last_noise / thresholds.IDLE_GAIN
        self._idle_revisions = self._idle_revisions + 1 if is_idle else 0
        self._most_points = max(self._most_points, points)
        self._last_noise = noise

    def _rules(self, allowed: Array | None, attitude: Attitude, revisit: bool) -> Rules:
        attitude = Attitude.WARY if self._few_beams else attitude
        return Rules(physical=self._physical, attitude=attitude, allowed=allowed, revisit=revisit)

    def _sharpener_for(self, data: VisibilityTerm) -> Sharpener:
        """Only the latest grid's is kept, as its filters are as large as an image."""
        if data.grid not in self._sharpeners:
            self._sharpeners = {data.grid: Sharpener(self._patch.on(data.grid), data.nthreads)}
        return self._sharpeners[data.grid]

    def _search(self, data: VisibilityTerm, sky: Sky, fit: Fit, rules: Rules) -> Sky | None:
        peaks = Peaks(self._sharpener_for(data), self._sidelobes, sky.image[0], fit)
        return search_field(data, sky, fit.residual, peaks=peaks, rules=rules, history=self._history)

    def _with_faint(self, data: VisibilityTerm, sky: Sky, fit: Fit, pixels: Array) -> Sky:
        """Return the sky with a point at each of these pixels that has none near it."""
        neighbours = self.coverage.count_near(data.grid.places_of(pixels), sky.points.places, thresholds.CORE)
        pixels = pixels[neighbours == 0]
        places = data.grid.places_of(pixels)
        planes = len(sky.points.fluxes)
        fluxes = fit.residual[:planes, *pixels.T] / plane_sensitivities(data, places, planes)
        new = Points(fluxes, places, spreads=np.zeros((len(places), 3)), carriers=np.zeros((len(places), 2)))
        return sky.with_points(Points.joined([sky.points, new]))


def _largest_change(before: Array, after: Array) -> float:
    return max(largest(before[:, *strip] - after[:, *strip]) for strip in strips(whole(before.shape)))
