"""What every gridder offers, and the geometry that the gridders share."""

from typing import Protocol

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import Grid, Window

FINEST_SINGLE_ACCURACY = 1.1e-5
"""The finest relative error that single precision reaches. A finer accuracy is computed in double precision."""

COARSEST_ACCURACY = 0.03
"""A coarser transform would save no more time."""

SMALLEST_W_FIELD = 1e-7
"""In radians. In a smaller field n − 1 rounds to zero, and ducc0's w-gridding returns NaN."""


class FourierTransform(Protocol):
    """V(u, v, w) = Σ_pixels x(l, m) · exp(+2πi(ul + vm + w(n − 1))) for each plane, with n = √(1 − l² − m²)."""

    def forward(self, image: Array) -> Array:
        """Predict visibilities (plane, row, channel) in Jy from an image (plane, y, x) in Jy/pixel."""

    def adjoint(self, values: Array) -> Array:
        """Return Re Σ_samples values · exp(−2πi(ul + vm + w(n − 1))), (plane, y, x). `values` may be real."""


class Gridder(Protocol):
    """A way to compute Fourier transforms between images and visibilities."""

    @property
    def name(self) -> str:
        """The gridder's name in the log."""

    def transform(
        self,
        grid: Grid,
        uvw: Array,
        frequencies: Array,
        *,
        accuracy: float = FINEST_SINGLE_ACCURACY,
        w_terms: bool = True,
        centre: tuple[float, float] = (0.0, 0.0),
        active: Array | None = None,
        nthreads: int = 1,
    ) -> FourierTransform:
        """Return the transform between a grid and the samples at `uvw` (row, 3) in metres and `frequencies` in Hz.

        The relative error is about `accuracy`, which also sets the precision of the results. Without `w_terms`, w
        is taken as zero. `centre` is the l and m of the grid's central pixel. Samples where `active` (row, channel)
        is zero are skipped, and are predicted as zero. Raises ValueError unless `uvw` and `frequencies` are finite.
        """


def require_finite(longest: Array | float) -> None:
    """Check the longest baselines in wavelengths, which are not finite if any coordinate or frequency is not."""
    if not np.isfinite(longest).all():
        raise ValueError("uvw and frequencies must be finite")


def needs_w_terms(grid: Grid, centre: tuple[float, float], longest_w: float, accuracy: float) -> bool:
    """Tell whether a w of `longest_w` wavelengths turns the phase by more than `accuracy` anywhere on the grid."""
    east, north = centre
    # The field about the phase centre that holds the grid.
    field = grid.resized(grid.ny + round(2 * abs(north) / grid.dy), grid.nx + round(2 * abs(east) / grid.dx))
    return field.w_phase(longest_w) > accuracy and field.corner > SMALLEST_W_FIELD


def subgrid(grid: Grid, centre: tuple[float, float], window: Window) -> tuple[Grid, tuple[float, float]]:
    """Return the grid of a window, and the l and m of its central pixel. `centre` is that of the whole grid."""
    part, (east, north) = grid.placed(window)
    return part, (centre[0] + east, centre[1] + north)


def emission_box(image: Array, window: Window) -> Window | None:
    """Return the least part of a window that holds all its emission in every plane, or None if it is empty."""
    emitting = (image[:, *window] != 0).any(axis=0)
    rows = np.flatnonzero(emitting.any(axis=1)) + window[0].start
    if len(rows) == 0:
        return None
    columns = np.flatnonzero(emitting.any(axis=0)) + window[1].start
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
