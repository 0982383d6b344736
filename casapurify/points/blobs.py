"""Blobs: points and small Gaussians in the coordinates q of a `Coverage`, in which the beam is round.

An array of blobs is (blob, 6). Its columns are the flux in Jy, the centre q in radii, and the covariances q₁q₁, q₁q₂
and q₂q₂. A blob whose covariances are zero is a true point.
"""

import numpy as np

from casapurify.core.arrays import Array

FLUX = 0
CENTRE = slice(1, 3)
SPREAD = slice(3, 6)
VARIANCES = [3, 5]


def point_blob(flux: float, centre: Array) -> Array:
    """Return the array of one true point."""
    return np.array([[flux, *centre, 0, 0, 0]], float)


def are_resolved(blobs: Array) -> Array:
    return np.any(blobs[:, SPREAD] != 0, axis=1)


def covariances(blobs: Array) -> Array:
    """Return the matrices (blob, 2, 2)."""
    return blobs[:, [[3, 4], [4, 5]]]


def spreads_of(matrices: Array) -> Array:
    """Return the three distinct entries of each symmetric matrix (…, 2, 2)."""
    return matrices[..., [0, 0, 1], [0, 1, 1]]


def sizes_squared(blobs: Array) -> Array:
    """Return the variances (blob, 2) along the minor and the major axis."""
    xx, xy, yy = blobs[:, SPREAD].T
    mean = (xx + yy) / 2
    half_difference = np.hypot((xx - yy) / 2, xy)
    return np.array([mean - half_difference, mean + half_difference]).T


def sizes(blobs: Array) -> Array:
    """Return the deviations (blob, 2) along the minor and the major axis."""
    return np.sqrt(np.maximum(sizes_squared(blobs), 0))


def with_real_shapes(blobs: Array) -> Array:
    """Return a copy with the nearest covariances that are not negative in any direction."""
    if (sizes_squared(blobs) >= 0).all():
        return blobs.copy()
    variances, axes = np.linalg.eigh(covariances(blobs))
    matrices = axes * np.maximum(variances, 0)[:, None] @ axes.swapaxes(1, 2)
    return np.column_stack([blobs[:, FLUX], blobs[:, CENTRE], spreads_of(matrices)])


def merged(blobs: Array) -> Array:
    """Return one blob with the flux, the centroid and the spread of them all."""
    shares = np.abs(blobs[:, FLUX]) / np.abs(blobs[:, FLUX]).sum()
    centroid = shares @ blobs[:, CENTRE]
    x, y = (blobs[:, CENTRE] - centroid).T
    spread = shares @ (blobs[:, SPREAD] + np.column_stack([x * x, x * y, y * y]))
    return np.array([[blobs[:, FLUX].sum(), *centroid, *spread]])


def free_parameters(resolved: Array) -> Array:
    """Return which entries (blob, 6) are fitted. A true point keeps its spread of zero."""
    return np.arange(6) < np.where(resolved, 6, 3)[:, None]
