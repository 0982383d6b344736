"""Round Gaussians that are fitted to visibilities, as VLBI astronomers describe a jet."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from casapurify.core.arrays import Array

# V falls as exp(−_TAPER · FWHM² · (u² + v²)).
_TAPER = np.pi**2 / (4 * np.log(2))
_MOST_EVALUATIONS = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussians:
    """`values` (component, 4) are the flux in Jy, the place east and north, and the square of the FWHM."""

    values: Array
    covariance: Array  # (component, 4, component, 4)
    misfit: float
    """The reduced χ², by which the covariance has been scaled if it is above one."""


def gaussian_terms(uv: Array, values: Array) -> Array:
    """(sample, component): the visibilities of each at unit flux. Angles and uv are in reciprocal units."""
    return np.exp(2j * np.pi * uv @ values[:, 1:3].T - _TAPER * np.outer(np.sum(uv**2, axis=1), values[:, 3]))


def fit_gaussians(uv: Array, data: Array, errors: Array, start: Array) -> Gaussians:
    """By least squares from a `start`, with no flux and no size below zero. `errors` are those of one real part."""
    by_value = np.column_stack([2j * np.pi * uv, -_TAPER * np.sum(uv**2, axis=1)])

    def residuals(flat: Array) -> Array:
        values = flat.reshape(-1, 4)
        return ((gaussian_terms(uv, values) @ values[:, 0] - data) / errors).view(float)

    def jacobian(flat: Array) -> Array:
        values = flat.reshape(-1, 4)
        terms = (gaussian_terms(uv, values) / errors[:, None])[..., None]
        columns = np.concatenate([terms, terms * values[:, :1] * by_value[:, None]], axis=2).reshape(len(uv), -1)
        return np.stack([columns.real, columns.imag], axis=1).reshape(2 * len(uv), -1)

    lower = np.tile([0, -np.inf, -np.inf, 0], len(start))
    found = least_squares(
        residuals, start.ravel(), jacobian, (lower, np.inf), x_scale="jac", ftol=1e-4, max_nfev=_MOST_EVALUATIONS
    )
    misfit = 2 * found.cost / max(2 * len(uv) - start.size, 1)
    scales = np.linalg.norm(found.jac, axis=0) + 1e-300
    scaled = found.jac / scales
    covariance = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(start.size)) / np.outer(scales, scales)
    return Gaussians(
        values=found.x.reshape(-1, 4), covariance=(max(misfit, 1) * covariance).reshape(2 * start.shape), misfit=misfit
    )
