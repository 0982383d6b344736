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
from casapurify.calibration.start.closure_fit import ClosureFit, triangles_of
from casapurify.core.arrays import Array
from casapurify.core.grid import Grid

# The factor of ∫q·ln(q/start).
_ENTROPY = 30.0
# The factor of ∫|∇q|².
_SMOOTHNESS = 2.0
# Above this, the smoothness term counts by its logarithm, or it would swell every compact source.
_ROUGH = 20.0
# The factor of ∫ln(1 + q/faint),
_SPARSITY = 9.4
# and the q that counts as faint.
_FAINT = 0.03
# Each round's w, and a floor under the amplitudes as a share of the largest, which keeps nulls from trapping the fit.
_ROUNDS = ((3, 0.08), (10, 0.027), (100, 0.008), (100, 0.0), (100, 0.0), (100, 0.0))
# Of L-BFGS, in each round.
_ITERATIONS = 150
# A start from the data's phases believes them for this many rounds.
_ROUNDS_WITH_PHASES = 2
# The FWHM of the blur between rounds, and of that under which images are compared.
_BLUR = 0.6
_SIGMA_OVER_FWHM = 1 / np.sqrt(8 * np.log(2))
# The deviation of a random start's log brightness.
_LUMPINESS = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """The image that one start has led to."""

    image: Array  # (y, x), Jy/pixel
    spreads: Array  # of each station's log amplitude
    cost: float
    misfit: float  # the part of the cost, over w, that is not the prior's
    chi2: float  # the part of the misfit that is not the price of the gains' freedom


class SeparableTransform:
    """V = Σ image · exp(2πi(u·east + v·north)), from (y, x) to the table's entries, as two small matrix products."""

    def __init__(self, grid: Grid, table: Averages) -> None:
        self._along_x = np.exp(2j * np.pi * grid.east.T * table.u)
        self._along_y = np.exp(2j * np.pi * grid.north * table.v)

    def forward(self, image: Array) -> Array:
        return np.einsum("yk,yk->k", (image @ self._along_x.view(float)).view(complex), self._along_y)

    def adjoint(self, values: Array) -> Array:
        return (self._along_y.conj() * values).view(float) @ self._along_x.view(float).T


class ClosureImager:
    """`spreads` are the deviations of the stations' log amplitudes, which each image refines if it may `learn`."""

    def __init__(self, table: Averages, grid: Grid, spreads: Array, *, learn: bool) -> None:
        self._table = table
        self._grid = grid
        self._spreads = spreads
        self._learn = learn
        self._fringe = table.fringe
        self._pixel_area = grid.dx * grid.dy / self._fringe**2
        self._transform = SeparableTransform(grid, table)
        self._triangles = triangles_of(table)
        self._largest_amplitude = float(np.quantile(table.amplitude, 0.98))

    @property
    def has_closures(self) -> bool:
        return bool(self._triangles.size)

    def blurred(self, image: Array) -> Array:
        widths = _BLUR * _SIGMA_OVER_FWHM * self._fringe / np.array([self._grid.dy, self._grid.dx])
        return gaussian_filter(image, widths, mode="constant")

    def image(
        self, width: float, *, from_phases: bool = False, seed: int | None = None, start: Array | None = None
    ) -> Candidate:
        """Start from a Gaussian of this FWHM in radians, which a `seed` breaks into random lumps.

        If `from_phases`, the first rounds believe the data's phases. With a `start`, the Gaussian is only the prior.
        """
        grid = self._grid
        log_start = -(grid.east**2 + grid.north**2) / (2 * (_SIGMA_OVER_FWHM * width) ** 2)
        log_start = np.logaddexp(log_start, -14.0)
        log_start -= np.log(np.exp(log_start).sum())
        logits = log_start
        if seed is not None:
            lumps = self.blurred(np.random.default_rng(seed).standard_normal(grid.shape))
            logits = log_start + _LUMPINESS * lumps / np.std(lumps)
        if start is not None:
            logits = np.logaddexp(np.log(start / start.sum() + 1e-300), log_start - 3)
        image = _softmax(logits) * 1.5 * self._largest_amplitude

        spreads = self._spreads
        for number, (weight, floor) in enumerate(_ROUNDS):
            triangles = None if from_phases and number < _ROUNDS_WITH_PHASES else self._triangles
            fit = ClosureFit(self._table, triangles, spreads, floor * self._largest_amplitude)
            if number:
                image = self.blurred(image)
                # Only phases hold the image in its place.
                if not (from_phases and number <= _ROUNDS_WITH_PHASES):
                    image = _centred(image)
            image = self._minimised(image + 1e-6 * image.max(), weight, fit, log_start)
            model = self._transform.forward(image)
            if self._learn:
                spreads = fit.learned_spreads(model)
        # The entropy is left out of the cost, as it depends on the start.
        fit = ClosureFit(self._table, self._triangles, spreads)
        misfit = fit.cost(model)
        penalty, _ = self._penalty(image / image.sum())
        return Candidate(
            image=image, spreads=spreads, cost=weight * misfit + penalty, misfit=misfit, chi2=fit.misfit(model)[0]
        )

    def _minimised(self, image: Array, weight: float, fit: ClosureFit, log_start: Array) -> Array:
        found = minimize(
            self._objective,
            np.append(np.log(image), np.log(image.sum())),
            args=(weight, fit, log_start),
            method="L-BFGS-B",
            jac=True,
            options={"maxiter": _ITERATIONS},
        )
        return _softmax(found.x[:-1]).reshape(image.shape) * np.exp(found.x[-1])

    def _objective(self, unknowns: Array, weight: float, fit: ClosureFit, log_start: Array) -> tuple[float, Array]:
        """With its gradient. The image is exp(the last unknown) times the softmax of the others."""
        shares = _softmax(unknowns[:-1]).reshape(log_start.shape)
        flux = np.exp(np.clip(unknowns[-1], -80, 80))
        misfit, by_visibility = fit.misfit(self._transform.forward(shares) * flux)
        by_share = weight * flux * self._transform.adjoint(by_visibility)
        by_log_flux = float(np.sum(by_share * shares))
        log_ratio = np.log(shares + 1e-300) - log_start
        penalty, penalty_by_share = self._penalty(shares)
        by_share += penalty_by_share + _ENTROPY * log_ratio
        value = weight * misfit + penalty + _ENTROPY * np.sum(shares * log_ratio)
        return float(value), np.append(shares * (by_share - np.sum(shares * by_share)), by_log_flux)

    def _penalty(self, shares: Array) -> tuple[float, Array]:
        """The smoothness and sparsity terms, and their gradient."""
        area = self._pixel_area
        density = shares / area
        padded = np.pad(density, 1)
        along_y = np.diff(padded[:, 1:-1], axis=0)
        along_x = np.diff(padded[1:-1], axis=1)
        curvature = np.diff(along_y, axis=0) + np.diff(along_x, axis=1)
        roughness = 1 + _SMOOTHNESS * (np.sum(along_y**2) + np.sum(along_x**2)) / _ROUGH
        value = _ROUGH * np.log(roughness) + _SPARSITY * area * np.sum(np.log1p(density / _FAINT))
        return float(value), _SPARSITY / (_FAINT + density) - 2 * _SMOOTHNESS / roughness / area * curvature


def _centred(image: Array) -> Array:
    """On the centroid of its brighter part."""
    bright = np.maximum(image - 0.1 * image.max(), 0)
    profiles = bright.sum(axis=1), bright.sum(axis=0)
    offsets = [len(profile) // 2 - profile @ np.arange(len(profile)) / profile.sum() for profile in profiles]
    return shift(image, offsets, order=1)


def _softmax(logits: Array) -> Array:
    shares = np.exp(logits - logits.max())
    return shares / shares.sum()
