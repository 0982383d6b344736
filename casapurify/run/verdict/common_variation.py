"""The test for light curves that are the telescope's, and not the sky's."""

import numpy as np

from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.sightings import Directions
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.verdict import Cause

_FEWEST_CURVES = 3
# In σ: a point would have been given a curve, had its flux varied by this rms.
_WOULD_SHOW = 10.0


def common_variation(case: Case) -> Cause | None:
    """Few real sources vary within a track, but nearly all do under a wrong beam that turns. The curves absorb that."""
    curves = next((term for term in case.channel.effects.terms if isinstance(term, LightCurves)), None)
    if curves is None or (count := len(curves.places)) < _FEWEST_CURVES:
        return None
    points = case.solution.sky.points
    is_steady = ~curves.reaches(Directions(points.places, np.ones(len(points), bool)))
    variation = np.median(curves.values.std(axis=0))
    steady = np.count_nonzero(points.fluxes[0, is_steady] * variation > _WOULD_SHOW * case.evidence.sigmas[0])
    if steady >= count:
        return None
    advice = "Check its orientation with pbflip." if case.channel.context.cubes else "Give a Jones beam as pb."
    return Cause(
        "beam",
        f"Of the {count + steady} points bright enough to show it, {count} vary in time, as under a wrong beam "
        f"that turns on the sky. Distrust their light curves and fluxes. {advice}",
    )
