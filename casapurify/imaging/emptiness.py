"""Telling from the dirty image that there is nothing to solve, as in most channels of a line cube."""

from dataclasses import replace

import numpy as np

from casapurify.imaging.method import Progress, Solution
from casapurify.imaging.path import CONVERGED
from casapurify.imaging.reports import PenalisedReport
from casapurify.imaging.schedule import PENALISED
from casapurify.likelihood.convolution import convolution
from casapurify.likelihood.likelihood import Likelihood
from casapurify.priors.detection import Detector, robust_deviation

# Sidelobes of emission, or bad samples, raise the image's scatter or the largest misfit beyond these many σ.
_MOST_SCATTER, _MOST_MISFIT = 1.25, 6.5


def empty_solution(likelihood: Likelihood, start: Progress) -> Solution | None:
    """The empty sky, if nothing stands above the noise's highest peak at any scale."""
    if not start.sky.is_empty:
        return None
    fit = likelihood.fit(start.pixels)
    sigma = float(np.sqrt(variance := fit.chi2 / likelihood.freedom))
    if robust_deviation(fit.residual[0]) > _MOST_SCATTER * sigma or fit.tails[0] > _MOST_MISFIT**2 * variance:
        return None
    detector = Detector(
        convolution(replace(likelihood, accuracy=1e-2), whole_field=False), likelihood.shape, likelihood.nthreads
    )
    if detector.shows_anything(fit.residual, sigma):
        return None
    return Solution(start, fit, variance, True, CONVERGED, PenalisedReport(PENALISED.penalty * sigma))
