"""The light curves of a list's sources, as the columns of a table."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import Direction, unit_vectors
from casapurify.jones.directions.light_curves import LightCurves


def light_curve_columns(
    term: LightCurves, listed: dict[str, Array], stokes: str, centre: Direction
) -> dict[str, Array]:
    """Each curve is that of the brightest listed source within its radius, whose flux is its mean.

    The factor of each time is measured in Stokes I, and holds for the other parameters too.
    """
    places = unit_vectors(*np.radians([listed["RA"], listed["DEC"]])) @ centre.axes()[:2].T
    curves = {}
    for place, factors, errors in zip(term.places, 1 + term.values.T, term.errors.T, strict=True):
        near = np.flatnonzero(np.linalg.norm(places - place, axis=1) < term.radius)
        if not len(near):
            continue
        row, has_data = int(near[np.argmax(listed["I"][near])]), np.isfinite(errors)
        curve = {"SOURCE": np.full(has_data.sum(), row), "TIME": term.times.middles[has_data]}
        for name in stokes:
            curve[name] = listed[name][row] * factors[has_data]
        curves[row] = curve | {"E_I": abs(listed["I"][row]) * errors[has_data]}
    names = ("SOURCE", "TIME", "I", "E_I", *stokes[1:]) if curves else ()
    return {name: np.concatenate([curves[row][name] for row in sorted(curves)]) for name in names}
