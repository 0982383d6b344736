"""How the D-terms differ from one spectral window to the next."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from casapurify.calibration.equations import Linearisation, Unknowns
from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities
from casapurify.jones.chain import Chain
from casapurify.jones.schedule import window_key
from casapurify.jones.station.leakage import Leakage
from casapurify.jones.station_term import Derivative, StationTerm

# The rms differences that are tried. One must raise the logarithm of the evidence by the second figure.
_SPREADS = np.geomspace(1e-4, 0.3, 36)
_DECISIVE = 5.0


class _ByWindow(StationTerm):
    """A leakage as it stands, with derivatives by the D-terms of each window."""

    is_near_identity = True

    def __init__(self, leakage: Leakage) -> None:
        super().__init__(leakage.schedule)
        self._leakage = leakage
        self.keys = list(leakage.schedule.windows)
        self.values = np.zeros(len(self.keys) * len(leakage.values))

    def matrices(self, chunk: Visibilities, stations: Array) -> Array:
        return self._leakage.matrices(chunk, stations)

    def derivatives(self, chunk: Visibilities, stations: Array) -> Iterator[Derivative]:
        first = self.keys.index(window_key(chunk)) * len(self._leakage.values)
        for indices, derivative in self._leakage.derivatives(chunk, stations):
            yield np.where(indices >= 0, first + indices, -1), derivative


def with_window_deviations(linearisation: Linearisation, chain: Chain, variance: float) -> Chain:
    """The chain with each window's D-terms less their mean, at a fixed sky. `variance` is that of the dirty image.

    They have a Gaussian prior whose spread has the greatest evidence, so alike windows keep one solution.
    """
    leakage = chain.first(Leakage)
    if leakage is None or not len(leakage.values) or len(leakage.schedule.windows) < 2:
        return chain
    term = _ByWindow(leakage)
    hessian, gradient, _ = linearisation.normal_equations(Unknowns(chain.replacing(leakage, term), [term]))
    estimate = leakage.estimate
    present = np.concatenate([estimate.in_window(key)[0] - estimate.values for key in term.keys])
    # Only differences between the windows are free, as the mean is solved with the image.
    contrasts = np.kron(null_space(np.ones((1, len(term.keys)))), np.eye(len(leakage.values)))
    precisions, vectors = np.linalg.eigh(contrasts.T @ (hessian @ contrasts) / variance)
    modes, precisions = contrasts @ vectors, np.maximum(precisions, 0)
    scores = modes.T @ (gradient + hessian @ present) / variance
    variances = 1 / (precisions + _SPREADS[:, None] ** -2.0)
    evidences = np.sum(scores**2 * variances + np.log(variances / _SPREADS[:, None] ** 2), axis=1) / 2
    deviations = {}
    if evidences.max() > _DECISIVE:
        best = variances[evidences.argmax()]
        found = np.array([modes @ (scores * best), modes**2 @ best]).reshape(2, len(term.keys), -1)
        deviations = {key: found[:, number] for number, key in enumerate(term.keys)}
    return chain.replacing(leakage, leakage.with_estimate(deviations=deviations))
