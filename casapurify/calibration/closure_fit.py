"""How well a model fits what station gains cannot touch."""

from itertools import combinations

import numpy as np

from casapurify.calibration.averages import SYSTEMATIC, Averages
from casapurify.calibration.station_fit import LogAmplitudes
from casapurify.core.arrays import Array

_TRIANGLES_PER_SAMPLE = 4
# In radians: the error of a baseline's phase, for a fit that believes those.
_ROUGH_PHASE = 0.5


class ClosureFit:
    """The mean χ² of the closure phases, plus that of the log amplitudes with the gains integrated out.

    `spreads` are the deviations of the stations' log amplitudes. A `floor` in Jy is added in quadrature to the
    amplitudes and their errors, which keeps nulls from trapping a fit. With no `triangles`, the phases are believed.
    """

    def __init__(self, table: Averages, triangles: Array | None, spreads: Array, floor: float = 0.0) -> None:
        self._table, self._triangles, self.spreads = table, triangles, spreads
        self._floor = floor**2 + 1e-12 * table.amplitude.max() ** 2
        self._powers = table.amplitude**2 + self._floor
        self._amplitudes = LogAmplitudes(table, (table.variance + floor**2) / self._powers + SYSTEMATIC**2, spreads)
        variance = table.phase_variance + floor**2 / (np.abs(table.data) ** 2 + table.variance)
        variance = variance + _ROUGH_PHASE**2 if triangles is None else variance[triangles].sum(axis=0)
        self._weights = 1 / variance / len(variance)

    def __call__(self, model: Array) -> tuple[float, Array]:
        """With its derivative by the model's real part + i times that by its imaginary part."""
        table, sides, signs = self._table, self._triangles, np.array([1.0, 1.0, -1.0])
        power, residual = np.abs(model) ** 2, self._residual(model)
        whitened, errors = self._amplitudes.whitened(residual) / len(table), np.angle(table.data * model.conj())
        errors = errors if sides is None else signs @ errors[sides]
        by_phase = -2 * self._weights * np.sin(errors)
        if sides is not None:
            by_phase = np.bincount(sides.ravel(), np.outer(signs, by_phase).ravel(), len(table))
        value = residual @ whitened + 2 * self._weights @ (1 - np.cos(errors))
        return float(value), model * (-2 * whitened / (power + self._floor) + 1j * by_phase / (power + 1e-300))

    def learned_spreads(self, model: Array) -> Array:
        return self._amplitudes.learned_spreads(self._residual(model))

    def cost(self, model: Array) -> float:
        """Looser gains fit anything better, so here they pay for their freedom."""
        present = self._amplitudes.present
        return self(model)[0] + 2 * float(np.sum(present * np.log(self.spreads[: present.shape[1]]))) / len(self._table)

    def _residual(self, model: Array) -> Array:
        return np.log(self._powers / (np.abs(model) ** 2 + self._floor)) / 2


def triangles_of(table: Averages) -> Array:
    """(3, triangle): the entries ab, bc and ac."""
    bins, stations = table.shape
    entry = np.full((bins, stations, stations), -1)
    entry[table.bin, table.first, table.second] = np.arange(len(table))
    a, b, c = np.array(list(combinations(np.union1d(table.first, table.second), 3)), int).reshape(-1, 3).T
    sides = np.array([entry[:, a, b].ravel(), entry[:, b, c].ravel(), entry[:, a, c].ravel()])
    sides = sides[:, (sides >= 0).all(axis=0)]
    return sides[:, np.random.default_rng(0).permutation(sides.shape[1])[: _TRIANGLES_PER_SAMPLE * len(table)]]
