"""Telling from the dirty image that there is nothing to solve, as in most channels of a line cube."""

from casapurify.imaging.progress import CONVERGED, Solution
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.schedule import PENALISED
from casapurify.imaging.state import State
from casapurify.model.fast_normal import plain_convolution
from casapurify.priors.detection import Detector

# Sidelobes of emission, or bad samples, raise the image's scatter or the largest misfit beyond so many σ.
_MOST_SCATTER = 1.25
_MOST_MISFIT = 6.5
# The PSF only shapes the matched filters.
_PSF_ACCURACY = 1e-2


def empty_solution(state: State) -> Solution | None:
    """The empty sky, if nothing stands above the noise's highest peak at any scale."""
    if not state.sky.is_empty:
        return None
    fit = state.fit
    sigma = fit.thermal_noise
    if fit.noise > _MOST_SCATTER * sigma or fit.worst_term > (_MOST_MISFIT * sigma) ** 2:
        return None
    convolution = plain_convolution(state.data.with_equation(accuracy=_PSF_ACCURACY), wide=False)
    if Detector(convolution, state.sky.image.shape, state.data.nthreads).shows_anything(fit.residual, sigma):
        return None
    report = PenalisedReport(PENALISED.penalty * sigma)
    return Solution(sky=state.sky, fit=state.final_fit(), variance=sigma**2, stop=CONVERGED, report=report)
