"""Telling whether the data are smeared as their file says, as a step of the major cycle."""

import logging

import numpy as np

from casapurify.imaging.progress import Solution
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.model.equation.smearing import KINDS
from casapurify.model.streaks import streak_covariances
from casapurify.points.blobs import covariances
from casapurify.points.clusters import clusters
from casapurify.points.finder import Finder

log = logging.getLogger(__name__)

# In σ: a point that loses this much of its peak would have been given a shape.
_TELLING_LOSS = 6.0
# Only so many of the brightest sources are asked.
_MOST_SOURCES = 40
# The data are not smeared if this share of the points that can tell are too sharp for it.
_SHARP_SHARE = 1 / 3
# A source is as long as its streak within this factor of variance. A longer one is resolved, and tells nothing.
_ALIKE = 1.7


class SmearingChoice(Step):
    """A correlator averages over each channel and integration, but a simulator takes their middles.

    Both write the same columns. So a kind of smearing is applied once some points are bright enough to show it, and
    are as long as it makes them. Until then it is lost in the noise, or in the shapes of resolved sources.
    """

    def __init__(self, finder: Finder, *, given_points: bool) -> None:
        self._finder = finder
        # Points that were given have not yet been fitted to these data.
        self._given_points = given_points

    def begin(self, state: State) -> None:
        if not self._given_points:
            self._choose(state)

    def after_solve(self, state: State, solution: Solution) -> bool:
        return not state.exhausted and solution.iterated and self._choose(state)

    def _choose(self, state: State) -> bool:
        """Return whether a further kind is applied."""
        smearing, points = state.data.equation.smearing, state.sky.points
        if smearing is None or set(smearing.present) == set(KINDS) or not len(points):
            return False
        coverage = self._finder.coverage
        points = points[np.flatnonzero(state.data.grid.contains(points.places))]
        # A long streak may have been described by several points.
        sources = [points[members] for members in clusters(coverage, points.places)]
        sources = sorted(sources, key=lambda source: -abs(source.fluxes[0].sum()))[:_MOST_SOURCES]
        places = np.array([source.places.mean(axis=0) for source in sources]).reshape(-1, 2)
        streaks = coverage.metric @ streak_covariances(state.data, places) @ coverage.metric
        losses = 1 - 1 / np.sqrt(1 + np.trace(streaks, axis1=2, axis2=3))
        fluxes = np.array([abs(source.fluxes[0].sum()) for source in sources])
        can_tell = fluxes[:, None] * losses > _TELLING_LOSS * state.noise
        can_tell[:, [kind in smearing.present for kind in KINDS]] = False
        if not can_tell.any():
            return False
        shapes = covariances(self._finder.as_gaussians(state.data, state.sky, state.fit, sources))
        # The variance along each streak, over the streak's own.
        ratios = np.sum(shapes[:, None] * streaks, axis=(2, 3)) / np.maximum(np.sum(streaks**2, axis=(2, 3)), 1e-300)
        known = {}
        for kind, of_kind, telling in zip(KINDS, ratios.T, can_tell.T, strict=True):
            of_points = of_kind[telling & (of_kind < _ALIKE)]
            if len(of_points):
                known[kind] = bool(np.mean(of_points < 1 / _ALIKE) < _SHARP_SHARE)
        for kind, is_smeared in known.items():
            if is_smeared:
                log.info("The points are modelled with the file's smearing in %s", kind)
            else:
                log.info("The points are too sharp for the file's averaging in %s, as simulated ones are", kind)
        state.use_smearing(smearing.knowing(known))
        return any(known.values())
