"""Keeping a sky's points up to date with its residual."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array, indices_of
from casapurify.core.grid import Grid
from casapurify.core.tile import Tile
from casapurify.likelihood.likelihood import FINEST_NOISE, Fit, Likelihood
from casapurify.likelihood.tiling import Retiling, on_tiles
from casapurify.optim.proximal.pixelwise import Pixelwise, Signed
from casapurify.points import thresholds
from casapurify.points.coverage import Coverage
from casapurify.points.hessian import clusters, sensitivities
from casapurify.points.joint_fit import fit_points
from casapurify.points.last_fit import LastFit
from casapurify.points.peaks import Peaks, Sharpener, Sidelobes
from casapurify.points.search import History, Rules
from casapurify.points.site import Patch
from casapurify.points.sweep import sweep
from casapurify.points.uncertainty import Measured, measure
from casapurify.points.verdict import Attitude
from casapurify.priors.detection import robust_deviation
from casapurify.sky.model import Sky
from casapurify.sky.points import Points

Tune = Callable[[Likelihood, Points, float], Points]
"""Renews the points' carriers, given their data term and its noise."""


@dataclass(frozen=True, eq=False)
class Revision:
    """A sky with new points, and its exact fit. A `slight` one does not call for more iterations."""

    sky: Sky
    fit: Fit
    slight: bool

    def retiled(self, way: Retiling) -> "Revision":
        return Revision(way.sky(self.sky), way.fit(self.fit), self.slight)


class Finder:
    """`physical` is the constraint on the fluxes, and `mask` (y, x) is where the user lets the sky be."""

    def __init__(
        self, likelihood: Likelihood, physical: type[Pixelwise], mask: Array | None, few_beams: bool, tune: Tune
    ) -> None:
        self._physical, self._mask, self._few_beams = physical, mask, few_beams
        self._tune = tune
        with likelihood.watch.stage("points"):
            self._coverage = Coverage.of(likelihood)
            self._patch = Patch(self._coverage, likelihood.grid)
            self._sidelobes = Sidelobes.of(likelihood, self._patch)
        self._history, self._idle, self._most, self._sigma = History(), 0, 0, np.inf
        self._tools: dict[tuple[Grid, bool], tuple[Patch, Sharpener]] = {}
        self._swept: int | None = None
        self._settled: tuple[int, Points, object] | None = None
        self._fitted = LastFit(Points.none(1), likelihood.grid, np.zeros((1, 4, 0)))

    def revise(
        self, likelihood: Likelihood, sky: Sky, fit: Fit, support: Array | None, refit: bool, faint: Array | None = None
    ) -> Revision | None:
        """None if `fit` shows no new point and there is no reason to `refit` the old ones.

        `faint` (peak, 2) are pixels of the residual that become points, though a sweep could not describe them. Images
        are on the likelihood's tile.
        """
        with likelihood.watch.stage("points"):
            tile = likelihood.tile
            if not refit and self._settled == (_checksum(tile, sky.pixels), sky.points, likelihood.chunks):
                return None
            sigma, rules = _noise(likelihood, sky, fit), self._rules(support, Attitude.USUAL, revisit=True)
            looked_at = _checksum(tile, fit.residual)
            edited = None if looked_at == self._swept else self._sweep(likelihood, sky, fit, rules)
            if faint is not None and len(faint):
                edited = self._with_faint(likelihood, edited or sky, fit, faint)
            self._swept = None if edited else looked_at
            staleness = likelihood.ranks.agree(
                self._fitted.staleness(likelihood, sky, fit.residual, sigma, self._patience)
            )
            stale = (staleness > 1) | refit
            few = stale.sum() <= thresholds.FEW_STALE * len(stale) and (staleness < thresholds.VERY_STALE).all()
            if few and not edited:
                return None
            sky = edited or sky
            revised, exact = self._refit(likelihood, sky, sigma, self._at_rest(likelihood, sky.points, stale))
            moved = _largest_change(tile, fit, exact) / sigma
            idle = len(revised.points) <= self._most and sigma > self._sigma / thresholds.IDLE_GAIN
            self._idle, self._most, self._sigma = (
                self._idle + 1 if idle else 0,
                max(self._most, len(revised.points)),
                sigma,
            )
            if slight := likelihood.ranks.agree(bool((idle or not edited) and moved < self._patience)):
                self._settled = _checksum(tile, revised.pixels), revised.points, likelihood.chunks
            return Revision(revised, exact, slight)

    def carry_over(self, likelihood: Likelihood, sky: Sky, rough: Fit, exact: Fit) -> None:
        """If a sweep has found nothing in a `rough` fit, none is due for an `exact` one that hardly differs."""
        tile = likelihood.tile
        if _checksum(tile, rough.residual) != self._swept:
            return
        limit = thresholds.REFIT_DUE * _noise(likelihood, sky, exact)
        if likelihood.ranks.agree(bool(_largest_change(tile, rough, exact) < limit)):
            self._swept = _checksum(tile, exact.residual)

    def gather(
        self, likelihood: Likelihood, sky: Sky, fit: Fit, allowed: Array | None, attitude: Attitude
    ) -> Revision | None:
        """Add what stands clear in the residual, for as long as taking out its sidelobes uncovers more."""
        likelihood, there = on_tiles(likelihood)
        sky, fit = there.sky(sky), there.fit(fit)
        revision, sigma = None, _noise(likelihood, sky, fit)
        rules = self._rules(allowed, attitude, revisit=attitude is Attitude.EAGER)
        with likelihood.watch.stage("points"):
            while edited := self._sweep(likelihood, sky, fit, rules):
                sky, fit = self._refit(likelihood, edited, sigma / thresholds.GATHERING_DEPTH)
                revision, before, sigma = Revision(sky, fit, False), sigma, _noise(likelihood, sky, fit)
                if likelihood.ranks.agree(sigma > before / thresholds.GATHERING_GAIN):
                    break
        return revision and revision.retiled(there.back)

    def confusion(self, likelihood: Likelihood, sky: Sky, fit: Fit) -> float:
        """The residual's scatter on the scale of the beam, over that of thermal noise."""
        likelihood, there = on_tiles(likelihood)
        sharpener = self._tools_for(likelihood)[1]
        scatter = sharpener.deviation(sharpener.residual(there.image(fit.residual[0])))
        return scatter / sharpener.noise_gain / _thermal_noise(likelihood, sky, fit)

    def measure(self, likelihood: Likelihood, sky: Sky, fit: Fit) -> Measured:
        with likelihood.watch.stage("points"):
            sigma = _thermal_noise(likelihood, sky, fit) * max(self.confusion(likelihood, sky, fit), 1)
            return measure(likelihood, self._patch.on(likelihood.grid), sky, fit.residual, sigma)

    @property
    def beam_pixels(self) -> float:
        return max(self._patch.beam_pixels, 1.0)

    @property
    def _patience(self) -> float:
        """In σ: what points that trade flux with the pixels under them may leave in the residual."""
        return thresholds.REFIT_DUE_ON_PIXELS * (1 + self._idle / 2)

    def _rules(self, allowed: Array | None, attitude: Attitude, revisit: bool) -> Rules:
        return Rules(self._physical is Signed, Attitude.WARY if self._few_beams else attitude, allowed, revisit)

    def _tools_for(self, likelihood: Likelihood) -> tuple[Patch, Sharpener]:
        if (key := (likelihood.grid, likelihood.divided)) not in self._tools:
            patch = self._patch.on(likelihood.grid)
            self._tools = {key: (patch, Sharpener(patch, likelihood.tile, likelihood.nthreads))}
        return self._tools[key]

    def _sweep(self, likelihood: Likelihood, sky: Sky, fit: Fit, rules: Rules) -> Sky | None:
        """The sky with its compact sources moved to the points, which are not yet fitted together."""
        (patch, sharpener), thermal = self._tools_for(likelihood), _thermal_noise(likelihood, sky, fit)
        peaks = Peaks(patch, self._sidelobes, sharpener, sky.pixels[0], fit.residual[0], thermal)
        if edited := sweep(likelihood, patch, peaks, rules, self._history, sky, fit.residual):
            y, x = indices_of((edited.pixels != 0).any(axis=0))
            values = self._physical().prox(np.ascontiguousarray(edited.pixels[:, None, y, x]), 1.0)[:, 0]
            edited.pixels[:, y, x] = values * (
                True if rules.allowed is None else likelihood.tile.cut(rules.allowed)[y, x]
            )
        return edited

    def _with_faint(self, likelihood: Likelihood, sky: Sky, fit: Fit, pixels: Array) -> Sky:
        near = self._coverage.count_near(likelihood.grid.places_of(pixels), sky.points.places, thresholds.CORE)
        pixels = pixels[near == 0]
        places, zeros = likelihood.grid.places_of(pixels), np.zeros((len(pixels), 3))
        new = Points(
            likelihood.tile.at(fit.residual, *pixels.T) / sensitivities(likelihood, places), places, zeros, zeros[:, :2]
        )
        return replace(sky, points=Points.joined([sky.points, new]))

    def _at_rest(self, likelihood: Likelihood, points: Points, stale: Array) -> Array | None:
        """Which can be left out of a fit, if so many can that it pays. `stale` is for those of the last fit."""
        if not likelihood.in_memory or np.count_nonzero(~stale) < thresholds.FEWEST_AT_REST:
            return None
        numbers = self._fitted.points.numbers_of(points)
        resting = (numbers >= 0) & ~stale[numbers] & likelihood.grid.contains(points.places)
        for members in clusters(self._coverage, points.places):
            resting[members] = resting[members].all()
        return likelihood.ranks.agree(resting if resting.mean() >= thresholds.LEAST_SHARE_AT_REST else None)

    def _refit(self, likelihood: Likelihood, sky: Sky, sigma: float, resting: Array | None = None) -> tuple[Sky, Fit]:
        """One major cycle, with the joint fit of the points that are not `resting` between its two halves."""
        rest = likelihood.less_pixels(sky.pixels)
        if resting is None:
            points = self._fitted_to(rest, sky.points, sigma)
        else:
            still = sky.points[resting]
            points = Points.joined([still, self._fitted_to(rest.without(still), sky.points[~resting], sigma)])
            points = likelihood.ranks.agree(points[np.argsort(-_strengths(likelihood, points), kind="stable")])
        fit = rest.less(points).fit(np.zeros_like(sky.pixels))
        fitted_now = LastFit.of(likelihood, points, fit.residual)
        self._fitted = fitted_now if resting is None else fitted_now.after(self._fitted)
        return replace(sky, points=points), fit

    def _fitted_to(self, likelihood: Likelihood, points: Points, sigma: float) -> Points:
        """`likelihood` has all else taken out."""
        for _ in range(thresholds.MOST_TUNINGS):
            if not len(points):
                break
            fitted = fit_points(likelihood, self._coverage, self._tune(likelihood, points, sigma), sigma)
            points = likelihood.ranks.agree(self._sound(likelihood, fitted, sigma))
            # A carrier that is out leaves a slope, and about the square of its share unfitted.
            first, *later = np.abs(np.split(points.fluxes, likelihood.terms))
            if not (later and (later[0] ** 2 > sigma * first.max(axis=0) + (4 * sigma) ** 2).any()):
                break
        return points

    def _sound(self, likelihood: Likelihood, points: Points, sigma: float) -> Points:
        """Those that obey the constraints and are still detected, from the brightest down."""
        fluxes = self._physical().prox(np.ascontiguousarray(points.fluxes[:, None]), 1.0)[:, 0]
        # Noise in a curvature that is not detected would only add to that of the flux.
        curved = fluxes[2 * len(fluxes) // likelihood.terms :]
        curved[np.abs(curved) < thresholds.FADED * sigma] = 0
        strengths = _strengths(likelihood, points := points.with_fluxes(fluxes))
        kept = strengths > thresholds.FADED * sigma
        if self._mask is not None:
            grid = likelihood.whole_field.grid
            kept &= self._mask[grid.nearest(points.places)] & grid.contains(points.places)
        order = np.argsort(-strengths, kind="stable")
        return points[order[kept[order]]]


def _thermal_noise(likelihood: Likelihood, sky: Sky, fit: Fit) -> float:
    """Of the residual image, by the scatter of the visibilities."""
    return max(float(np.sqrt(fit.chi2 / max(likelihood.freedom, 1))), FINEST_NOISE * sky.points.peak, 1e-30)


def _noise(likelihood: Likelihood, sky: Sky, fit: Fit) -> float:
    return max(_thermal_noise(likelihood, sky, fit), robust_deviation(fit.residual[0], likelihood.tile))


def _strengths(likelihood: Likelihood, points: Points) -> Array:
    return np.abs(points.fluxes[0]) * np.sqrt(sensitivities(likelihood, points.places)[0])


def _checksum(tile: Tile, image: Array) -> int:
    """It tells one image from the next, however the field is divided, and lets the first be freed."""
    return sum(tile.ranks.collect(int(image.view(f"u{image.itemsize}").sum(dtype=np.uint64)))) % 2**64


def _largest_change(tile: Tile, before: Fit, after: Fit) -> float:
    """Of the residual. By rows, which spares two whole images."""
    parts = (np.array_split(own, own.size // (1 << 16) + 1, axis=1) for own in (before.residual, after.residual))
    return float(tile.highest(max(np.abs(one - other).max(initial=0) for one, other in zip(*parts, strict=True))))
