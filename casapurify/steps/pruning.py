"""Taking out of the model what the data do not detect, as a step of the major cycle."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.smoothing import smoothed
from casapurify.imaging.progress import Solution
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.state import State
from casapurify.imaging.step import Step
from casapurify.model.fast_normal import plain_convolution
from casapurify.priors.detection import Detector
from casapurify.spectra.smoothing import beam_width, pixels_in_beam

log = logging.getLogger(__name__)

# In σ: a patch of the model is outlined at the first brightness, and is surely real if it reaches the second.
_OUTLINE = 0.5
_SURE = 7.0
# So is one that the matched filters detect with this margin, which covers what it has fitted of the noise.
_SURE_MARGIN = 1.5
# Another solve is worth it if the patches that are not detected hold this share of the flux.
_LEAST_SHARE = 0.05
# In the beam's deviations: the room that is left around the patches that stay.
_MARGIN = 5.0
_PSF_ACCURACY = 1e-2


class Pruning(Step):
    """Where sidelobes are high, the first iterations copy a source onto them, and the prior's weights keep the copies.

    The copies also fit some noise, and nothing measures the flux that they add. So if much flux lies in doubtful
    patches once the solve has ended, it is solved again without them. Those that the residual then shows are let back.
    """

    def __init__(self) -> None:
        self._has_looked = False
        self._removed: _Removed | None = None

    def after_solve(self, state: State, solution: Solution) -> bool:
        if state.has_changed or state.exhausted or not isinstance(solution.report, PenalisedReport):
            return False
        if removed := self._removed:
            self._removed = None
            return _let_back(state, removed)
        if self._has_looked or not solution.converged:
            return False
        self._has_looked = True
        self._removed = _remove_doubtful(state)
        return self._removed is not None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Removed:
    patches: Array  # (y, x): the number of each pixel's patch, or zero
    image: Array  # the pixels as they were
    support: Array | None  # likewise
    detector: Detector
    margin: float  # pixels


def _remove_doubtful(state: State) -> _Removed | None:
    sky, sigma = state.sky, state.fit.noise
    sizes = np.abs(sky.image[0])
    least_flux = _LEAST_SHARE * (sizes.sum() + np.abs(sky.points.fluxes[0]).sum())
    if sizes.sum() <= least_flux:
        return None
    width = beam_width(state.data)
    restored = smoothed(sizes, width) * (pixels_in_beam(width) / sigma)
    if sizes[restored < _SURE].sum() <= least_flux:
        return None
    # SciPy is slow to load, and few runs come here.
    from scipy.ndimage import label

    patches, _ = label(restored > _OUTLINE)
    sure = _patches_with(patches, restored >= _SURE)
    if sizes[~sure].sum() <= least_flux:
        return None
    convolution = plain_convolution(state.data.with_equation(accuracy=_PSF_ACCURACY), wide=False)
    detector = Detector(convolution, (1, *state.data.grid.shape), state.data.nthreads)
    dirty = state.fit.residual[0] + convolution.first_plane(sky.image[0] * ~sure)
    sure |= _patches_with(patches, detector.stands_out(dirty, _SURE_MARGIN * sigma, wary=False))
    if sizes[~sure].sum() <= least_flux:
        return None
    log.info("Solving again without %.3g Jy in patches that may be sidelobes", sky.image[0][~sure].sum())
    removed = _Removed(
        patches=patches, image=sky.image, support=state.task.support, detector=detector, margin=_MARGIN * width
    )
    sure[state.data.grid.nearest(sky.points.places)] = True
    support = _around(sure, removed)
    state.task = replace(state.task, support=support)
    state.use_sky(sky.with_image(sky.image * support))
    return removed


def _let_back(state: State, removed: _Removed) -> bool:
    support = state.task.support
    assert support is not None
    shown = removed.detector.stands_out(state.fit.residual[0], state.fit.noise, wary=True) & ~support
    added = _around(shown | _patches_with(removed.patches, shown), removed) & ~support
    if not added.any():
        return False
    state.task = replace(state.task, support=support | added)
    same_planes = removed.image.shape == state.sky.image.shape
    state.use_sky(state.sky.with_image(state.sky.image + removed.image * added if same_planes else state.sky.image))
    return True


def _patches_with(patches: Array, marked: Array) -> Array:
    return np.isin(patches, patches[marked & (patches > 0)])


def _around(marked: Array, removed: _Removed) -> Array:
    """The pixels within the margin of some, as far as the support allowed them."""
    from scipy.ndimage import distance_transform_edt

    near = distance_transform_edt(~marked) <= removed.margin if marked.any() else marked
    return near if removed.support is None else near & removed.support
