"""χ² of some points, and its derivatives."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.lending import map_with_partner
from casapurify.core.ranks import ALONE
from casapurify.data.stokes import Products
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.misfit import weighted_misfit
from casapurify.model.measurement import Brightness
from casapurify.sky.points import Points

# A rank's rows are cut at these shares, so that a quicker one can take the last of them. That pays for so many terms.
_CUTS, _MANY_TERMS = (0.0, 0.4, 0.65, 0.76, 0.85, 0.93, 1.0), 2e7


def slopes(likelihood: Likelihood, points: Points) -> tuple[float, Array]:
    """χ² of the points alone, and their `DirectSum.adjoint` of the weighted residual."""
    copies, whole = likelihood.ranks.copies, replace(likelihood.whole_field, ranks=ALONE)
    totals = np.zeros(len(points.fluxes) * 6 * len(points) + 1)
    for _, chunk, factor in likelihood.pieces():
        cuts = _CUTS if copies.size > 1 and chunk.data.size * len(points) > _MANY_TERMS * copies.size else (0.0, 1.0)
        parts = list(pairwise((copies.rank + cut) / copies.size for cut in cuts))
        totals += factor * sum(map_with_partner(copies, partial(_of_part, whole, points, chunk), parts))
    with likelihood.watch.stage("exchange"):
        totals = copies.total(likelihood.ranks.total(totals))
    return float(totals[-1]), totals[:-1].reshape(len(points.fluxes), 6, -1)


def _of_part(likelihood: Likelihood, points: Points, whole: Products, rows: tuple[float, float]) -> Array:
    if not len((chunk := whole.between(*rows)).uvw):
        return np.zeros(1)
    transform = likelihood.aperture(chunk).of_points(points.places, points.spreads, points.carriers)
    brightness = Brightness(chunk.response)
    model = brightness.forward(transform.forward(points.fluxes[:, None]))
    misfit, terms = weighted_misfit(chunk.data, model, chunk.weights)
    return np.append(transform.adjoint(brightness.adjoint(misfit)), terms[0])
