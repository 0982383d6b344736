"""The light curves of a list's sources, as the columns of a table."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction, unit_vectors
from casapurify.jones.directions.light_curves import LightCurves
from casapurify.jones.directions.sightings import Directions
from casapurify.sky.points import Points


def light_curve_columns(
    term: LightCurves, points: Points, listed: dict[str, Array], stokes: str, centre: Direction
) -> dict[str, Array]:
    """Each listed source varies as those of the model's `points` do that are nearest to it, about its listed flux.

    The factor of each time is measured in Stokes I, and holds for the other parameters too.
    """
    curves = Directions(points.places, np.ones(len(points), bool)).near(term.places, term.radius)
    varying, has_data = np.flatnonzero(curves >= 0), np.isfinite(term.errors).all(axis=1)
    if not (len(varying) and len(listed["I"])):
        return {}
    places = unit_vectors(*np.radians([listed["RA"], listed["DEC"]])) @ centre.axes()[:2].T
    rows = np.linalg.norm(points.places[varying, None] - places, axis=-1).argmin(axis=1)
    # The share of each source's flux that follows each curve.
    sources, source = np.unique(rows, return_inverse=True)
    shares = np.zeros((len(sources), len(term.places)))
    np.add.at(shares, (source, curves[varying]), points.fluxes[0, varying] / (listed["PB"] * listed["I"])[rows])
    factors, errors = 1 + shares @ term.values[has_data].T, np.sqrt(shares**2 @ term.errors[has_data].T ** 2)
    return {
        "SOURCE": np.repeat(sources, has_data.sum()),
        "TIME": np.tile(term.times.middles[has_data], len(sources)),
        "I": (listed["I"][sources, None] * factors).ravel(),
        "E_I": (np.abs(listed["I"][sources, None]) * errors).ravel(),
        **{name: (listed[name][sources, None] * factors).ravel() for name in stokes[1:]},
    }
