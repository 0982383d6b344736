"""A smooth image from what station gains cannot touch, to start self-calibration from.

The objective follows Chael et al. (2018), with the amplitudes' gains integrated out (Blackburn et al. 2020):

    w·(mean χ² of closure phases + mean χ² of log amplitudes) + entropy + smoothness + sparsity.

Lengths are in fringes of the longest baseline, and q is the share of the flux in a square fringe.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, shift
from scipy.optimize import minimize

from casapurify.calibration.averages import Averages
from casapurify.calibration.closure_fit import ClosureFit, triangles_of
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

# Factors of ∫q·ln(q/start), of ∫|∇q|² and of ∫ln(1 + q/faint).
_ENTROPY, _SMOOTHNESS, _SPARSITY, _FAINT = 30.0, 2.0, 9.4, 0.03
# Above this, the second counts by its logarithm, or it would swell every compact source.
_ROUGH = 20.0
# Each round's w, and a floor under the amplitudes as a share of the largest, which keeps nulls from trapping the fit.
_ROUNDS = ((3, 0.08), (10, 0.027), (100, 0.008), (100, 0.0), (100, 0.0), (100, 0.0))
_ITERATIONS = 150
# The FWHM of the blur between rounds, and of that under which images are compared.
BLUR = 0.6
_SIGMA = 1 / np.sqrt(8 * np.log(2))
_LUMPINESS = 2.0


@dataclass(frozen=True, eq=False)
class Candidate:
    image: Array  # (y, x), Jy/pixel
    spreads: Array
    cost: float
    misfit: float  # the part of the cost, over w, that is not the prior's


class Transform:
    """V = Σ image · exp(2πi(u·east + v·north)), as two small matrix products."""

    def __init__(self, grid: Grid, table: Averages) -> None:
        self._along_x = np.exp(2j * np.pi * grid.east.T * table.u)
        self._along_y = np.exp(2j * np.pi * grid.north * table.v)

    def forward(self, image: Array) -> Array:
        return np.einsum("yk,yk->k", (image @ self._along_x.view(float)).view(complex), self._along_y)

    def adjoint(self, values: Array) -> Array:
        return (self._along_y.conj() * values).view(float) @ self._along_x.view(float).T


class ClosureImager:
    def __init__(self, table: Averages, grid: Grid, spreads: Array, learn: bool) -> None:
        """`spreads` are those of the stations' log amplitudes, which are refined if `learn`."""
        self._table, self._grid, self._spreads, self._learn = table, grid, spreads, learn
        self.fringe = 1 / float(np.hypot(table.u, table.v).max())
        self._area, self._transform = grid.dx * grid.dy / self.fringe**2, Transform(grid, table)
        self._triangles = triangles_of(table)
        self._largest = float(np.quantile(table.amplitude, 0.98))

    @property
    def has_closures(self) -> bool:
        return bool(self._triangles.size)

    def blurred(self, image: Array) -> Array:
        widths = BLUR * _SIGMA * self.fringe / np.array([self._grid.dy, self._grid.dx])
        return gaussian_filter(image, widths, mode="constant")

    def image(self, width: float, from_phases: bool = False, seed: int | None = None) -> Candidate:
        """From a Gaussian of this FWHM in radians, which a `seed` breaks into random lumps.

        If `from_phases`, the first rounds believe the data's phases.
        """
        table, grid, spreads = self._table, self._grid, self._spreads
        log_start = -(grid.east**2 + grid.north**2) / (2 * (_SIGMA * width) ** 2)
        log_start = np.logaddexp(log_start, -14.0)
        log_start -= np.log(np.exp(log_start).sum())
        lumps = 0.0 if seed is None else self.blurred(np.random.default_rng(seed).standard_normal(grid.shape))
        image = _shares(log_start + _LUMPINESS * lumps / (np.std(lumps) or 1)) * 1.5 * self._largest
        for number, (weight, floor) in enumerate(_ROUNDS):
            fit = ClosureFit(
                table, None if from_phases and number < 2 else self._triangles, spreads, floor * self._largest
            )
            if number:
                image = self.blurred(image) if from_phases and number < 3 else self._centred(self.blurred(image))
            image = image + 1e-6 * image.max()
            found = minimize(
                self._objective, np.append(np.log(image), np.log(image.sum())),
                (weight, fit, log_start), "L-BFGS-B", True, options={"maxiter": _ITERATIONS},
            )  # fmt: skip
            image = _shares(found.x[:-1]).reshape(grid.shape) * np.exp(found.x[-1])
            model = self._transform.forward(image)
            spreads = fit.learned_spreads(model) if self._learn else spreads
        # The entropy is left out, as it is each start's own.
        misfit = ClosureFit(table, self._triangles, spreads).cost(model)
        return Candidate(image, spreads, weight * misfit + self._penalty(image / image.sum())[0], misfit)

    def _centred(self, image: Array) -> Array:
        """On the centroid of its brighter part."""
        bright = np.maximum(image - 0.1 * image.max(), 0)
        offsets = [
            len(own) // 2 - own @ np.arange(len(own)) / own.sum() for own in (bright.sum(axis=1), bright.sum(axis=0))
        ]
        return shift(image, offsets, order=1)

    def _objective(self, unknowns: Array, weight: float, fit: ClosureFit, log_start: Array) -> tuple[float, Array]:
        """The image is exp(the last unknown) times the softmax of the others."""
        shares, flux = _shares(unknowns[:-1]).reshape(log_start.shape), np.exp(np.clip(unknowns[-1], -80, 80))
        misfit, pull = fit(self._transform.forward(shares) * flux)
        slope = weight * flux * self._transform.adjoint(pull)
        by_flux, surprise = float(np.sum(slope * shares)), np.log(shares + 1e-300) - log_start
        penalty, by_share = self._penalty(shares)
        slope += by_share + _ENTROPY * surprise
        value = weight * misfit + penalty + _ENTROPY * np.sum(shares * surprise)
        return float(value), np.append(shares * (slope - np.sum(shares * slope)), by_flux)

    def _penalty(self, shares: Array) -> tuple[float, Array]:
        density = np.pad(shares / self._area, 1)
        along_y, along_x = np.diff(density[:, 1:-1], axis=0), np.diff(density[1:-1], axis=1)
        curvature, density = np.diff(along_y, axis=0) + np.diff(along_x, axis=1), density[1:-1, 1:-1]
        roughness = 1 + _SMOOTHNESS * (np.sum(along_y**2) + np.sum(along_x**2)) / _ROUGH
        value = _ROUGH * np.log(roughness) + _SPARSITY * self._area * np.sum(np.log1p(density / _FAINT))
        return float(value), _SPARSITY / (_FAINT + density) - 2 * _SMOOTHNESS / roughness / self._area * curvature


def _shares(logits: Array) -> Array:
    shares = np.exp(logits - logits.max())
    return shares / shares.sum()
