"""D-terms and their errors with the sky's polarization integrated out.

A station whose field angle turns slowly has leakage that looks much like polarization on its baselines. A sparse prior
settles that by calling it all leakage. Here the fractional polarization is a Gaussian random field instead, which
favours neither.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from casapurify.calibration.equations import Unknowns
from casapurify.core.arrays import Array
from casapurify.imaging.paths.few_beams import factorise
from casapurify.imaging.state import State
from casapurify.jones.station.leakage import Leakage
from casapurify.model.fast_normal import plain_convolution
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.optim.operators.lowrank import KERNEL_ACCURACY
from casapurify.optim.solvers.quadratic import conjugate_gradients
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra
from casapurify.steps.self_calibration.projection import besides_pixels, equation_for_images, linearisation_of

# The random fields that are tried have these rms fractions,
_FRACTIONS = (0.02, 0.05, 0.1, 0.2, 0.4)
# these correlation lengths over the image's width,
_LENGTHS = (0.02, 0.05, 0.1, 0.2, 0.4)
# and these slopes of their power spectra.
_SLOPES = (1.5, 3.0)
# No sky is one of those fields, so the evidence is believed only to this root.
_TEMPERATURE = 16.0
# Among many beams the field is white, with this share of the source's typical brightness in every pixel.
_WHITE_FRACTION = 0.3
_CONJUGATE_GRADIENT_STEPS = 60


class _Posterior(NamedTuple):
    step: Array
    covariance: Array
    log_evidence: float


@dataclass(frozen=True, eq=False, kw_only=True)
class _LeakageSystem:
    """The equations of the D-terms' next step, whose derivatives are T, about the sky's Stokes I alone."""

    hessian: Array  # T†WT
    gradient: Array  # T†W·residual
    images: Array  # Φ†WT, (value, plane, y, x)
    intensity: Array  # (y, x): the sky's Stokes I, with all its components on pixels
    variance: float
    values: Array
    spread: float

    def solve(self, absorbed_hessian: Array, absorbed_gradient: Array) -> _Posterior:
        """When the sky's polarization absorbs these parts of the equations."""
        eigenvalues, vectors = np.linalg.eigh(self.hessian - (absorbed_hessian + absorbed_hessian.T) / 2)
        precision = np.maximum(eigenvalues, 0) / self.variance + self.spread**-2
        scores = vectors.T @ ((self.gradient - absorbed_gradient) / self.variance - self.values / self.spread**2)
        return _Posterior(
            step=vectors @ (scores / precision),
            covariance=vectors / precision @ vectors.T,
            log_evidence=float(np.sum(scores**2 / precision) - np.sum(np.log(precision))) / 2,
        )


def refined_leakage(state: State, leakage: Leakage, *, variance: float, few_beams: bool) -> Leakage:
    """The state's `leakage` with its errors and, in a field of few beams, with better values."""
    sky = state.sky
    stokes = len(state.task.stokes)
    unpolarized = sky.scaled(np.arange(stokes) == 0, stokes)
    unknowns = Unknowns(state.chain, [leakage])
    linearisation = linearisation_of(state)
    hessian, gradient, _ = linearisation.normal_equations(unknowns, less=besides_pixels(unpolarized))
    images = linearisation.images(unknowns, equation_for_images(state, few_beams))
    held = sum((np.outer(gauge, gauge) for gauge in leakage.gauges(spectral=False)), np.zeros(hessian.shape))
    system = _LeakageSystem(
        hessian=hessian.toarray() + hessian.diagonal().max() * held,
        gradient=gradient - np.tensordot(images, unpolarized.image, 3),
        images=images,
        intensity=np.sum([component.on_pixels(state.data.grid)[0] for component in sky.components], axis=0),
        variance=variance,
        values=leakage.values,
        spread=leakage.spreads[0],
    )
    measured = hessian.diagonal() > 0
    if not few_beams:
        return leakage.with_estimate(
            covariance=_many_beam_covariance(state.data, system, sky.spectra), measured=measured
        )
    step, covariance = _few_beam_posterior(state.data, system, unpolarized)
    leakage = leakage.with_values(leakage.values + step).regauged(spectral=False)
    return leakage.with_estimate(covariance=covariance, measured=measured)


def _few_beam_posterior(data: VisibilityTerm, system: _LeakageSystem, unpolarized: Sky) -> tuple[Array, Array]:
    """The step and its covariance, averaged over the random fields by their evidence."""
    # The residual and the D-terms' images are taken to the low-rank form's coordinates, in which the noise is white.
    factor = factorise(data)
    roots = np.sqrt(factor.eigenvalues)
    residual = factor.analyse(data.with_equation(accuracy=KERNEL_ACCURACY).fit(unpolarized).residual) / roots
    derivatives = np.array([factor.analyse(image) for image in system.images]) / roots

    # Each coordinate's response to a fractional polarization, as a spectrum on a padded grid.
    ny, nx = data.grid.shape
    padded = (2 * ny, 2 * nx)
    frequency = np.hypot(np.fft.fftfreq(padded[0])[:, None], np.fft.fftfreq(padded[1]))
    in_reach = frequency < 1.5 * data.statistics.longest.distance * data.grid.dx + 6 / min(ny, nx)
    responses = np.array(
        [np.fft.fft2(factor.synthesise(unit) * system.intensity, padded)[:, in_reach] for unit in np.diag(roots)]
    )

    posteriors = []
    for length, slope in product(_LENGTHS, _SLOPES):
        power = (1 + (2 * np.pi * length * max(data.emitting.shape) * frequency) ** 2) ** -slope
        scaled = responses * np.sqrt(power[in_reach] / power.sum())
        rows = np.ascontiguousarray(scaled.reshape(factor.rank, -1)).view(float)
        covariance = rows @ rows.T / system.variance
        for fraction in _FRACTIONS:
            cholesky = cho_factor(np.eye(factor.rank) + fraction**2 * covariance)
            absorbed = derivatives - cho_solve(cholesky, derivatives.T).T
            step, of_step, log_evidence = system.solve(absorbed @ derivatives.T, absorbed @ residual)
            log_evidence -= residual @ cho_solve(cholesky, residual) / system.variance / 2
            log_evidence -= np.log(cholesky[0].diagonal()).sum()
            posteriors.append(_Posterior(step, of_step, log_evidence))
    steps, covariances, log_evidences = map(np.array, zip(*posteriors, strict=True))
    weights = softmax(log_evidences / _TEMPERATURE)
    mean_step = weights @ steps
    return mean_step, np.tensordot(weights, covariances, 1) + (steps - mean_step).T * weights @ (steps - mean_step)


def _many_beam_covariance(data: VisibilityTerm, system: _LeakageSystem, spectra: Spectra | None) -> Array:
    """That of the values alone, under a white field."""
    intensity = system.intensity.astype(float)
    shift = system.variance / (_WHITE_FRACTION * np.sum(intensity**2) / np.sum(intensity)) ** 2
    normal = plain_convolution(data, spectra)
    skies = [
        conjugate_gradients(normal, shift, image.astype(np.float32), _CONJUGATE_GRADIENT_STEPS)[0]
        for image in system.images
    ]
    absorbed = np.tensordot(system.images, np.array(skies), ((1, 2, 3), (1, 2, 3)))
    return system.solve(absorbed, system.gradient).covariance
