"""χ² between two passes over the data."""

import numpy as np

from casapurify.core.arrays import Array, largest, rms
from casapurify.imaging.schedule import PENALISED
from casapurify.model.data_term import DataTerm
from casapurify.model.fast_normal import FastNormal
from casapurify.model.fit import Fit
from casapurify.model.psf import WIDE_FIELD_PHASE
from casapurify.optim.operators.normal import Normal, scaled
from casapurify.priors.detection import Detector
from casapurify.sky.sky import Sky

# A wide field's mean PSF is too shallow in places, so the curvature starts this much higher.
_WIDE_DAMPING = 1.15
# A step has overshot if the true curvature along it is this many times the model's. The model's is then raised to
# within the second factor of the true one.
_OVERSHOOT = 1.5
_CURVATURE_SLACK = 1.2


class Expansion:
    """χ²(a + Δ) ≈ χ²(a) − 2rᵀΔ + ΔᵀNΔ about the `anchor` a, whose residual r a pass has measured.

    N is the data's fast normal operator. Each pass shows how wrong that is, and the solver's N is stiffened by a
    damping factor where it would overshoot.
    """

    normal: FastNormal
    detector: Detector
    _damping: float

    def __init__(self, data: DataTerm, sky: Sky, fit: Fit, wide: bool) -> None:
        self._data = data
        self.anchor = sky
        self.measured = fit
        self._use_normal(wide)
        self._relative_error = self.normal.error

    @property
    def damped_normal(self) -> Normal:
        return scaled(self.normal, self._damping)

    def foresee(self, image: Array) -> Fit:
        return self.measured.after(image - self.anchor.image, self.normal)

    def likely_error(self, foreseen: Fit) -> float:
        """The rms error of a foreseen residual."""
        return self._relative_error * rms(foreseen.residual - self.measured.residual)

    def is_far_out(self, marked: Array) -> bool:
        """Whether any marked pixel (y, x) is so far out that the central PSF, which is in use, is wrong for it."""
        return not self.normal.is_wide and reaches_far(self._data, marked)

    def learn(self, sky: Sky, foreseen: Fit, measured: Fit, widen: bool) -> float:
        """Move the anchor to a sky that has had a pass. Returns the size of what was foreseen wrongly."""
        move = sky.image - self.anchor.image
        expected = self.measured.residual - foreseen.residual
        found = self.measured.residual - measured.residual
        error = rms(found - expected)
        self._relative_error = error / max(rms(expected), error, 1e-300)

        curvature = float(np.sum(move * found)) / max(float(np.sum(move * expected)), 1e-300)
        overshot = self.normal.error and curvature > _OVERSHOOT * self._damping and measured.chi2 > self.measured.chi2
        has_wide_field = self._data.w_phase > WIDE_FIELD_PHASE
        if overshot and (self.normal.is_wide or (self.normal.has_views and not has_wide_field)):
            self._damping = min(curvature / _CURVATURE_SLACK, 2 * self._damping)
        elif widen or (overshot and has_wide_field):
            self._use_normal(wide=True)
        self.anchor = sky
        self.measured = measured
        return error_size(found - expected)

    def move_to(self, sky: Sky, measured: Fit) -> None:
        """Move the anchor to a sky that a step has revised."""
        if sky.spectra is not self.anchor.spectra:
            self.normal = self.normal.with_spectra(sky.spectra)
        self.anchor = sky
        self.measured = measured

    def _use_normal(self, wide: bool) -> None:
        self.normal = self._data.fast_normal(self.anchor.spectra, wide)
        self.detector = Detector(self.normal.convolution, self.anchor.image.shape, self._data.nthreads)
        self._damping = _WIDE_DAMPING if self.normal.is_wide else 1.0


def reaches_far(data: DataTerm, marked: Array) -> bool:
    """Whether the w-phase at any marked pixel (y, x) is too large for the central PSF."""
    grid = data.grid
    squared_offset = np.max(grid.east**2 + grid.north**2, where=marked, initial=0)
    return bool(squared_offset / grid.corner**2 * data.w_phase > WIDE_FIELD_PHASE)


def error_size(error: Array) -> float:
    """Its rms or, as around a bright source it can be large in a few beams alone, that of noise with its peak."""
    return max(rms(error), largest(error) / PENALISED.peak_over_rms)
