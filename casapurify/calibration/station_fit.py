"""Station gains from averaged data and a model, however large they are, and how far each can be trusted."""

import numpy as np

from casapurify.calibration.averages import Averages
from casapurify.core.arrays import Array

# Deviations of a station's log amplitude: before anything is known, and the least that is ever believed.
FIRST_SPREAD, LEAST_SPREAD = 0.1, 0.03


class LogAmplitudes:
    """r = G·a + noise, where G adds a sample's two stations and a has a Gaussian prior of each station's `spreads`.

    With a integrated out, r has the covariance C = diag(variance) + G·diag(spreads²)·Gᵀ.
    """

    def __init__(self, table: Averages, variance: Array, spreads: Array) -> None:
        (bins, stations), self._weights, self._spreads = table.shape, 1 / variance, spreads
        self._ends = table.bin * stations + table.first, table.bin * stations + table.second
        precision = np.zeros((bins, stations, stations))
        for one in (table.first, table.second):
            for other in (table.first, table.second):
                np.add.at(precision, (table.bin, one, other), self._weights)
        self.present = precision.diagonal(axis1=1, axis2=2) > 0
        self._covariance = np.linalg.inv(precision + np.diag(spreads[:stations] ** -2.0))

    def gains(self, residual: Array) -> Array:
        """The posterior mean of a, (bin, station)."""
        pull = sum(np.bincount(end, self._weights * residual, self.present.size) for end in self._ends)
        return np.einsum("bst,bt->bs", self._covariance, np.reshape(pull, self.present.shape))

    def whitened(self, residual: Array) -> Array:
        """C⁻¹r."""
        gains = self.gains(residual).ravel()
        return self._weights * (residual - gains[self._ends[0]] - gains[self._ends[1]])

    def learned_spreads(self, residual: Array) -> Array:
        """One step of expectation–maximisation."""
        squares = self.gains(residual) ** 2 + self._covariance.diagonal(axis1=1, axis2=2)
        counts, spreads = self.present.sum(axis=0), self._spreads.copy()
        learned = np.sqrt(np.sum(squares, axis=0, where=self.present) / np.maximum(counts, 1))
        spreads[: len(counts)] = np.where(counts > 0, np.maximum(learned, LEAST_SPREAD), spreads[: len(counts)])
        return spreads


def synchronised(products: Array) -> Array:
    """Phases θ (…, station) that best explain Hermitian (…, station, station) weights × exp(i(θ_a − θ_b)).

    The leading eigenvector needs no start (Singer 2011). Each set's mean phase is zero.
    """
    present = products.any(axis=-1)
    scale = np.abs(products).sum(axis=-1) + ~present
    gains = np.linalg.eigh(products / np.sqrt(scale[..., None] * scale[..., None, :]))[1][..., -1]
    for _ in range(30):
        gains = np.exp(1j * np.angle(gains))
        gains = gains + np.einsum("...st,...t->...s", products, gains) / scale
    gains = np.exp(1j * np.angle(gains)) * present
    return np.angle(gains * gains.sum(axis=-1, keepdims=True).conj())


def station_phases(table: Averages, model: Array) -> Array:
    """(bin, station)."""
    bins, stations = table.shape
    products, ratio = np.zeros((bins, stations, stations), complex), table.data * model.conj()
    variance = table.phase_variance * np.maximum(np.abs(table.data) / (np.abs(model) + 1e-30), 1)
    products[table.bin, table.first, table.second] = np.exp(1j * np.angle(ratio)) / variance
    return synchronised(products + products.conj().swapaxes(1, 2))
