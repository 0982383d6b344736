"""A few points that fit the closure quantities. A smooth image would swell them, and the gains would follow."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from casapurify.calibration.averages import Averages
from casapurify.calibration.closure_fit import ClosureFit, triangles_of
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

_MOST_POINTS, _FAINTEST, _ROUNDS = 8, 0.02, 4
# What a point must take off χ², in its units.
_POINT_COST = 20.0


@dataclass(frozen=True, eq=False)
class PointModel:
    fluxes: Array
    places: Array  # (point, 2): east and north
    spreads: Array
    misfit: float

    def visibilities(self, table: Averages) -> Array:
        return np.exp(2j * np.pi * np.column_stack([table.u, table.v]) @ self.places.T) @ self.fluxes


def fitted_points(table: Averages, image: Array, grid: Grid, spreads: Array, learn: bool) -> PointModel:
    """The best number of points, started at the `image`'s highest peaks."""
    peaks = np.argwhere((image == maximum_filter(image, 3)) & (image > _FAINTEST * image.max()))
    peaks, triangles = peaks[np.argsort(-image[tuple(peaks.T)])], triangles_of(table)
    fringe = 1 / np.hypot(table.u, table.v).max()
    turns = 2 * np.pi * fringe * np.column_stack([table.u, table.v])

    def terms(unknowns: Array) -> Array:
        """(entry, point), for each point's log flux and its place in fringes."""
        own = unknowns.reshape(-1, 3)
        return np.exp(np.minimum(own[:, 0], 80) + 1j * turns @ own[:, 1:].T)

    def objective(unknowns: Array, fit: ClosureFit) -> tuple[float, Array]:
        value, pull = fit((own := terms(unknowns)).sum(axis=1))
        products = pull.conj()[:, None] * own
        return value, np.column_stack([products.real.sum(axis=0), -products.imag.T @ turns]).ravel()

    found = []
    for count in range(1, min(len(peaks), _MOST_POINTS) + 1):
        heights, own = image[tuple(peaks[:count].T)], spreads
        fluxes = heights / heights.sum() * np.quantile(table.amplitude, 0.9)
        unknowns = np.column_stack([np.log(fluxes), grid.places_of(peaks[:count]) / fringe]).ravel()
        for _ in range(_ROUNDS):
            fit = ClosureFit(table, triangles, own)
            unknowns = minimize(objective, unknowns, (fit,), "L-BFGS-B", True, options={"maxiter": 40}).x
            own = fit.learned_spreads(terms(unknowns).sum(axis=1)) if learn else own
        misfit = ClosureFit(table, triangles, own).cost(terms(unknowns).sum(axis=1)) + _POINT_COST * (count - 1) / len(
            table
        )
        fluxes, places = np.exp(unknowns[::3]), unknowns.reshape(-1, 3)[:, 1:] * fringe
        # Closures say nothing of where the whole is, so it may have drifted anywhere.
        found.append(PointModel(fluxes, places - fluxes @ places / fluxes.sum(), own, misfit))
    return min(found, key=lambda model: model.misfit)
