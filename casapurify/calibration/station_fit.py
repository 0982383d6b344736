"""Station gains from averaged data and a model, however large they are, and how far each can be trusted."""

import numpy as np

from casapurify.calibration.averages import Averages
from casapurify.core.arrays import Array
from casapurify.jones.station.gains import LEAST_SPREAD

# Steps of the power method that follow the eigenvector, with every gain held on the unit circle.
_POLISHING_STEPS = 30


class LogAmplitudes:
    """r = G·a + noise, where G adds a sample's two stations and a has a Gaussian prior of each station's `spreads`.

    With a integrated out, r has the covariance C = diag(variance) + G·diag(spreads²)·Gᵀ.
    """

    def __init__(self, table: Averages, variance: Array, spreads: Array) -> None:
        bins, stations = table.shape
        self._weights = 1 / variance
        self._spreads = spreads
        self._first = table.bin * stations + table.first
        self._second = table.bin * stations + table.second
        precision = np.zeros((bins, stations, stations))
        for one in (table.first, table.second):
            for other in (table.first, table.second):
                np.add.at(precision, (table.bin, one, other), self._weights)
        self.present = precision.diagonal(axis1=1, axis2=2) > 0
        """(bin, station): whether it has data."""
        self._covariance = np.linalg.inv(precision + np.diag(spreads[:stations] ** -2.0))

    def gains(self, residual: Array) -> Array:
        """The posterior mean of a, (bin, station)."""
        weighted = self._weights * residual
        size = self.present.size
        gradient = np.bincount(self._first, weighted, size) + np.bincount(self._second, weighted, size)
        return np.einsum("bst,bt->bs", self._covariance, gradient.reshape(self.present.shape))

    def whitened(self, residual: Array) -> Array:
        """C⁻¹r."""
        gains = self.gains(residual).ravel()
        return self._weights * (residual - gains[self._first] - gains[self._second])

    def learned_spreads(self, residual: Array) -> Array:
        """The spreads after one step of expectation–maximisation."""
        squares = self.gains(residual) ** 2 + self._covariance.diagonal(axis1=1, axis2=2)
        counts = self.present.sum(axis=0)
        learned = np.sqrt(np.sum(squares, axis=0, where=self.present) / np.maximum(counts, 1))
        with_data = np.flatnonzero(counts)
        spreads = self._spreads.copy()
        spreads[with_data] = np.maximum(learned[with_data], LEAST_SPREAD)
        return spreads


def synchronised(products: Array) -> Array:
    """Phases θ (…, station) that best explain Hermitian (…, station, station) weights × exp(i(θ_a − θ_b)).

    The leading eigenvector needs no start (Singer 2011). Each set's mean phase is zero.
    """
    present = products.any(axis=-1)
    scale = np.where(present, np.abs(products).sum(axis=-1), 1)
    gains = np.linalg.eigh(products / np.sqrt(scale[..., None] * scale[..., None, :])).eigenvectors[..., -1]
    for _ in range(_POLISHING_STEPS):
        gains = np.exp(1j * np.angle(gains))
        gains = gains + np.einsum("...st,...t->...s", products, gains) / scale
    gains = np.exp(1j * np.angle(gains)) * present
    return np.angle(gains * gains.sum(axis=-1, keepdims=True).conj())


def station_phases(table: Averages, model: Array) -> Array:
    """The phases (bin, station) that take the `model` of each entry to its data."""
    bins, stations = table.shape
    # Where the model is fainter than the data, its phase is less sure.
    variance = table.phase_variance * np.maximum(np.abs(table.data) / (np.abs(model) + 1e-30), 1)
    products = np.zeros((bins, stations, stations), complex)
    products[table.bin, table.first, table.second] = np.exp(1j * np.angle(table.data * model.conj())) / variance
    return synchronised(products + products.conj().swapaxes(1, 2))
