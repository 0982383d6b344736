"""A single dish's image as more visibilities, on the short spacings that the array lacks."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.stokes import Products
from casapurify.data.views import SINGLE_DISH

# Spacings at which the dish's beam has fallen below this are left to the array.
_WEAKEST = 0.1
# Of all the weight. More would make the PSF, and with it the restoring beam and the search for points, the dish's.
_LARGEST_SHARE = 0.02
# The prior charges for flux in every pixel, and would outvote the few samples that measure it at their statistical
# weight. So they get as much as adds this share of the array's noise to the dirty image, and stay out of χ².
_NOISE_SHARE = 0.6
# The image is transformed as if it were this much larger, so that its edges do not meet.
_PADDING = 1.5


def short_spacings(
    image: Array, window: Array, covariance: Array, grid: Grid, frequency: float, planes: int, weight: float
) -> Products:
    """V(u) = FT[window·image](u) / FT[beam](u), with a weight ∝ FT[beam]², for Stokes I of `planes`.

    `image` (y, x) is in Jy/pixel under a Gaussian beam of this `covariance`. Its noise is taken from its own values
    below zero. `weight` is the array's.
    """
    reach = np.sqrt(-np.log(_WEAKEST) / 2 / np.linalg.eigvalsh(covariance)[0]) / np.pi
    steps = 1 / (_PADDING * np.array([grid.nx * grid.dx, grid.ny * grid.dy]))
    us, vs = (step * np.arange(-int(reach / step), int(reach / step) + 1) for step in steps)
    spectrum = (
        np.exp(2j * np.pi * vs[:, None] * grid.north.T) @ (image * window) @ np.exp(2j * np.pi * grid.east.T * us)
    )
    uv = np.stack(np.meshgrid(us, vs), axis=-1)
    response = np.exp(-2 * np.pi**2 * np.einsum("vua,ab,vub->vu", uv, covariance, uv))
    kept = (response > _WEAKEST) & ((uv[..., 1] > 0) | ((uv[..., 1] == 0) & (uv[..., 0] >= 0)))
    below = image[(window > 0.5) & (image < 0)]
    beam_pixels = 2 * np.pi * np.sqrt(np.linalg.det(covariance)) / (grid.dx * grid.dy)
    noise = 1.4826 * float(np.median(-below)) if len(below) else 0.0
    variance = noise**2 * 2 * beam_pixels * float(np.sum(window**2)) * _PADDING**2
    weights = response[kept] ** 2
    quiet = _NOISE_SHARE * np.sqrt(weight / max(variance * weights.sum(), 1e-300))
    unit = float(min(quiet, _LARGEST_SHARE * weight / weights.sum()))
    return Products(
        np.pad(uv[kept], ((0, 0), (0, 1))) * LIGHT_SPEED / frequency, np.array([frequency]), np.eye(1, planes,
        dtype=complex),
        (spectrum[kept] / response[kept]).astype(np.complex64)[None, :, None], weights.astype(np.float32)[None, :,
        None], unit,
        view=SINGLE_DISH,
    )  # fmt: skip
