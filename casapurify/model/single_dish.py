"""A single dish's image as more visibilities, on the short spacings that the array lacks."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.beam import Beam
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.products import Products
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
    image: Array, window: Array, *, beam: Beam, grid: Grid, frequency: float, planes: int, array_weight: float
) -> Products:
    """V(u) = FT[window·image](u) / FT[beam](u), with a weight ∝ FT[beam]², for Stokes I of so many `planes`.

    `image` (y, x) is in Jy/pixel under the dish's `beam`. Its noise is taken from its values below zero.
    """
    reach = np.sqrt(-np.log(_WEAKEST) / 2 / np.linalg.eigvalsh(beam.covariance)[0]) / np.pi
    steps = 1 / (_PADDING * np.array([grid.nx * grid.dx, grid.ny * grid.dy]))
    u, v = (step * np.arange(-int(reach / step), int(reach / step) + 1) for step in steps)
    spectrum = np.exp(2j * np.pi * v[:, None] * grid.north.T) @ (image * window) @ np.exp(2j * np.pi * grid.east.T * u)
    uv = np.stack(np.meshgrid(u, v), axis=-1)
    beam_transform = np.exp(-2 * np.pi**2 * np.einsum("vua,ab,vub->vu", uv, beam.covariance, uv))
    in_half_plane = (uv[..., 1] > 0) | ((uv[..., 1] == 0) & (uv[..., 0] >= 0))
    kept = (beam_transform > _WEAKEST) & in_half_plane

    negatives = image[(window > 0.5) & (image < 0)]
    noise = 1.4826 * float(np.median(-negatives)) if len(negatives) else 0.0
    variance = noise**2 * 2 * beam.area / (grid.dx * grid.dy) * float(np.sum(window**2)) * _PADDING**2
    weights = beam_transform[kept] ** 2
    quiet_unit = _NOISE_SHARE * np.sqrt(array_weight / max(variance * weights.sum(), 1e-300))
    no_station = np.zeros(len(weights), int)
    return Products(
        uvw=np.pad(uv[kept], ((0, 0), (0, 1))) * LIGHT_SPEED / frequency,
        frequencies=np.array([frequency]),
        time=np.zeros(len(weights)),
        antenna1=no_station,
        antenna2=no_station,
        view=SINGLE_DISH,
        response=np.eye(1, planes, dtype=complex),
        data=(spectrum[kept] / beam_transform[kept]).astype(np.complex64)[None, :, None],
        weights=weights.astype(np.float32)[None, :, None],
        unit=float(min(quiet_unit, _LARGEST_SHARE * array_weight / weights.sum())),
    )
