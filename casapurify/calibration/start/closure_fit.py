"""How well a model fits what station gains cannot touch."""

from itertools import combinations

import numpy as np

from casapurify.calibration.averages import SYSTEMATIC, Averages
from casapurify.calibration.station_fit import LogAmplitudes
from casapurify.core.arrays import Array

# A large array has far more triangles than independent phases, so only so many are drawn for each entry.
_TRIANGLES_PER_ENTRY = 4
# In radians: the error of a baseline's phase, for a fit that believes those.
_ROUGH_PHASE = 0.5
# The closure phase is ab + bc − ac.
_SIGNS = np.array([1.0, 1.0, -1.0])


class ClosureFit:
    """The mean χ² of the closure phases, plus that of the log amplitudes with the gains integrated out.

    `spreads` are the deviations of the stations' log amplitudes. A `floor` in Jy is added in quadrature to the
    amplitudes and their errors, which keeps nulls from trapping a fit. With no `triangles`, the phases are believed.
    """

    def __init__(self, table: Averages, triangles: Array | None, spreads: Array, floor: float = 0.0) -> None:
        self._table = table
        self._triangles = triangles
        self._spreads = spreads
        self._least_power = floor**2 + 1e-12 * table.amplitude.max() ** 2
        self._powers = table.amplitude**2 + self._least_power
        self._amplitudes = LogAmplitudes(table, (table.variance + floor**2) / self._powers + SYSTEMATIC**2, spreads)
        variance = table.phase_variance + floor**2 / (np.abs(table.data) ** 2 + table.variance)
        variance = variance + _ROUGH_PHASE**2 if triangles is None else variance[triangles].sum(axis=0)
        self._phase_weights = 1 / variance / len(variance)

    def misfit(self, model: Array) -> tuple[float, Array]:
        """The misfit, and its derivative by each entry's real part plus i times that by its imaginary part."""
        table = self._table
        residual = self._log_residual(model)
        whitened = self._amplitudes.whitened(residual) / len(table)
        errors = np.angle(table.data * model.conj())
        if self._triangles is not None:
            errors = _SIGNS @ errors[self._triangles]
        by_phase = -2 * self._phase_weights * np.sin(errors)
        if self._triangles is not None:
            by_phase = np.bincount(self._triangles.ravel(), np.outer(_SIGNS, by_phase).ravel(), len(table))
        value = residual @ whitened + 2 * self._phase_weights @ (1 - np.cos(errors))
        power = np.abs(model) ** 2
        return float(value), model * (-2 * whitened / (power + self._least_power) + 1j * by_phase / (power + 1e-300))

    def learned_spreads(self, model: Array) -> Array:
        return self._amplitudes.learned_spreads(self._log_residual(model))

    def cost(self, model: Array) -> float:
        """The misfit plus a price for the gains' freedom, as looser gains fit anything better."""
        present = self._amplitudes.present
        price = 2 * float(np.sum(present * np.log(self._spreads[: present.shape[1]])))
        return self.misfit(model)[0] + price / len(self._table)

    def _log_residual(self, model: Array) -> Array:
        return np.log(self._powers / (np.abs(model) ** 2 + self._least_power)) / 2


def triangles_of(table: Averages) -> Array:
    """(3, triangle): the entries ab, bc and ac."""
    bins, stations = table.shape
    entry = np.full((bins, stations, stations), -1)
    entry[table.bin, table.first, table.second] = np.arange(len(table))
    a, b, c = np.array(list(combinations(np.union1d(table.first, table.second), 3)), int).reshape(-1, 3).T
    sides = np.array([entry[:, a, b].ravel(), entry[:, b, c].ravel(), entry[:, a, c].ravel()])
    sides = sides[:, (sides >= 0).all(axis=0)]
    shuffled = np.random.default_rng(0).permutation(sides.shape[1])
    return sides[:, shuffled[: _TRIANGLES_PER_ENTRY * len(table)]]
