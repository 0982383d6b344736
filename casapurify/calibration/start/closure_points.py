"""A few points that fit the closure quantities. A smooth image would swell them, and the gains would follow."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from casapurify.calibration.averages import Averages
from casapurify.calibration.start.closure_fit import ClosureFit, triangles_of
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

# A sky of more points than this is left to the smooth image.
_MOST_POINTS = 8
# A peak of the image starts a point if it is above this share of the highest.
_FAINTEST = 0.02
# The stations' spreads are learned again after each of so many fits,
_ROUNDS = 4
# which take at most so many iterations of L-BFGS.
_ITERATIONS = 40
# What a point must take off χ², in its units.
_POINT_COST = 20.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PointModel:
    fluxes: Array  # Jy
    places: Array  # (point, 2): east and north
    spreads: Array  # of each station's log amplitude
    misfit: float

    def visibilities(self, table: Averages) -> Array:
        return np.exp(2j * np.pi * np.column_stack([table.u, table.v]) @ self.places.T) @ self.fluxes


def fitted_points(table: Averages, image: Array, grid: Grid, *, spreads: Array, learn: bool) -> PointModel:
    """The best number of points, started at the `image`'s highest peaks. With `learn`, it refines `spreads`."""
    peaks = np.argwhere((image == maximum_filter(image, 3)) & (image > _FAINTEST * image.max()))
    peaks = peaks[np.argsort(-image[tuple(peaks.T)])]
    fitter = _PointFitter(table, spreads, learn)
    models = []
    for count in range(1, min(len(peaks), _MOST_POINTS) + 1):
        heights = image[tuple(peaks[:count].T)]
        fluxes = heights / heights.sum() * np.quantile(table.amplitude, 0.9)
        models.append(fitter.fit(fluxes, grid.places_of(peaks[:count])))
    return min(models, key=lambda model: model.misfit)


class _PointFitter:
    """Each point has three unknowns: its log flux, and its place east and north in fringes."""

    def __init__(self, table: Averages, spreads: Array, learn: bool) -> None:
        self._table = table
        self._spreads = spreads
        self._learn = learn
        self._triangles = triangles_of(table)
        self._phase_slopes = 2 * np.pi * table.fringe * np.column_stack([table.u, table.v])

    def fit(self, fluxes: Array, places: Array) -> PointModel:
        table = self._table
        unknowns = np.column_stack([np.log(fluxes), places / table.fringe]).ravel()
        spreads = self._spreads
        for _ in range(_ROUNDS):
            fit = ClosureFit(table, self._triangles, spreads)
            unknowns = minimize(
                self._objective, unknowns, args=(fit,), method="L-BFGS-B", jac=True, options={"maxiter": _ITERATIONS}
            ).x
            model = self._terms(unknowns).sum(axis=1)
            if self._learn:
                spreads = fit.learned_spreads(model)
        misfit = ClosureFit(table, self._triangles, spreads).cost(model) + _POINT_COST * (len(fluxes) - 1) / len(table)
        fluxes = np.exp(unknowns[::3])
        places = unknowns.reshape(-1, 3)[:, 1:] * table.fringe
        # Closures say nothing of where the whole is, so it may have drifted anywhere.
        centroid = fluxes @ places / fluxes.sum()
        return PointModel(fluxes=fluxes, places=places - centroid, spreads=spreads, misfit=misfit)

    def _terms(self, unknowns: Array) -> Array:
        """Each point's visibilities, (entry, point)."""
        by_point = unknowns.reshape(-1, 3)
        return np.exp(np.minimum(by_point[:, 0], 80) + 1j * self._phase_slopes @ by_point[:, 1:].T)

    def _objective(self, unknowns: Array, fit: ClosureFit) -> tuple[float, Array]:
        terms = self._terms(unknowns)
        value, by_visibility = fit.misfit(terms.sum(axis=1))
        products = by_visibility.conj()[:, None] * terms
        return value, np.column_stack([products.real.sum(axis=0), -products.imag.T @ self._phase_slopes]).ravel()
