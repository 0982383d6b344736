"""How much of a residual each kind of fault would explain.

Each fault is a model V′ = V·(1 + ε), in which ε has a free value for each station, channel or time, and V is the sky or
a part of it. The least-squares ε takes something off χ². What it would take off pure noise is not counted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casapurify.calibration.averages import sum_by
from casapurify.core.arrays import Array
from casapurify.data.products import Products
from casapurify.data.views import SINGLE_DISH
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.sky import Sky

# Times are tried one by one and in runs of so many, and the band in so many parts at most.
_RUNS = (1, 4, 16, 1 << 30)
_MOST_PARTS = 64
_STEPS = 20


class Explained(NamedTuple):
    """What a fault takes off χ² beyond chance, in variances, and the number of real parameters that it has."""

    gain: float
    parameters: float

    @property
    def is_significant(self) -> bool:
        return self.gain > 6 * np.sqrt(2 * self.parameters) + 25

    @property
    def strength(self) -> float:
        """The rms of its parameters over their noise. That is about its error on a bright source, in σ."""
        return float(np.sqrt(max(self.gain, 0) / max(self.parameters, 1)))


_NOTHING = Explained(0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Sums:
    """For each entry, of some samples of one baseline: where it lies, and the sums with the weights W.

    V_k are the parts of the sky, and r is the residual.
    """

    slot: Array  # the number of its time, or of its part of the band
    first: Array
    second: Array
    grams: Array  # (entry, k, k): Σ W·conj(V_j)·V_k
    gradients: Array  # (entry, k): Σ W·conj(V_k)·r
    leaks: Array  # (entry, Stokes, k): Σ W·conj(I_k)·r of each further Stokes parameter
    leak_powers: Array  # (entry, Stokes): Σ W·|I|², for the whole sky
    chi2: Array
    counts: Array  # of real numbers
    lengths: Array  # of the baselines, in wavelengths, where the slots are times

    @property
    def of_whole_sky(self) -> tuple[Array, Array]:
        """The `grams` and the `gradients` of a single part."""
        return self.grams.sum(axis=(1, 2), keepdims=True), self.gradients.sum(axis=1, keepdims=True)


class ResidualPatterns:
    """One pass reduces the residual to sums by row, and by baseline and part of the band.

    The `parts` add up to the `sky`. `variance` is that of the residual image's thermal noise.
    """

    def __init__(self, data: VisibilityTerm, sky: Sky, parts: list[Sky], variance: float) -> None:
        self._data = data
        self._variance = variance
        frequencies = data.statistics.frequencies
        self.frequencies = frequencies[:: -(-len(frequencies) // _MOST_PARTS)]
        """The lowest of each part of the band."""
        of_array = data.residuals(sky).expand(lambda chunk: [] if chunk.view == SINGLE_DISH else [chunk])
        tables = of_array.collect(lambda chunk: self._tables(chunk, parts))
        by_row, by_channel = (
            [np.concatenate(column) for column in zip(*kind, strict=True)] for kind in zip(*tables, strict=True)
        )
        self.times, by_row[0] = np.unique(by_row[0], return_inverse=True)
        self.by_time = Sums(*by_row)
        self.by_frequency = Sums(*by_channel)

    def gains(self) -> Explained:
        """A complex gain for each station and time."""
        return self._best_in_time(*self.by_time.of_whole_sky)

    def gains_by_direction(self) -> Explained:
        """The same for each part of the sky."""
        return self._best_in_time(self.by_time.grams, self.by_time.gradients)

    def bandpasses(self) -> Explained:
        """A complex gain for each station and part of the band."""
        sums = self.by_frequency
        return self._by_station(sums, sums.slot, *sums.of_whole_sky)

    def leakage(self) -> Explained:
        """A share of the first Stokes parameter in each of the others, for each station and time."""
        sums = self.by_time
        by_plane = [
            self._best_in_time(powers[:, None, None], leaks[:, None], free_ends=True)
            for powers, leaks in zip(sums.leak_powers.T, sums.leaks.sum(axis=2).T, strict=True)
        ]
        return _total(by_plane)

    def polarized_beam(self) -> Explained:
        """A share of the first Stokes parameter in each of the others, for each part of the sky and each time."""
        sums = self.by_time
        powers = np.maximum(sums.grams.sum(axis=(1, 2)).real, 1e-300)
        by_plane = [
            self._by_slot(sums.slot, sums.grams * (leak_powers / powers)[:, None, None], leaks)
            for leak_powers, leaks in zip(sums.leak_powers.T, sums.leaks.swapaxes(0, 1), strict=True)
        ]
        return _total(by_plane)

    def baselines(self) -> Explained:
        """A constant complex factor for each baseline."""
        sums = self.by_time
        _, baseline = np.unique(sums.first * (sums.second.max() + 1) + sums.second, return_inverse=True)
        power = np.bincount(baseline, sums.grams.sum(axis=(1, 2)).real)
        gradient = sum_by(baseline, sums.gradients.sum(axis=1))[power > 0]
        return self._explained(np.sum(np.abs(gradient) ** 2 / power[power > 0]), 2 * len(gradient))

    def light_curves(self) -> Explained:
        """A flux for each part of the sky and each time."""
        return self._by_slot(self.by_time.slot, self.by_time.grams, self.by_time.gradients)

    def spectra(self) -> Explained:
        """A flux for each part of the sky and each part of the band."""
        return self._by_slot(self.by_frequency.slot, self.by_frequency.grams, self.by_frequency.gradients)

    def _explained(self, chi2: float, parameters: float) -> Explained:
        return Explained(float(chi2 / self._variance - parameters), float(parameters))

    def _by_slot(self, slot: Array, by_entry: Array, gradients_by_entry: Array) -> Explained:
        """Real factors on the parts that change from slot to slot. `by_entry` are the Gram matrices."""
        slots, parts = slot.max() + 1, by_entry.shape[1]
        grams, gradients = np.zeros((slots, parts, parts)), np.zeros((slots, parts))
        np.add.at(grams, slot, by_entry.real)
        np.add.at(gradients, slot, gradients_by_entry.real)

        def fitted(grams: Array, gradients: Array) -> float:
            return float(np.einsum("sj,sjk,sk->", gradients, np.linalg.pinv(grams, 1e-9, hermitian=True), gradients))

        constant = fitted(grams.sum(axis=0)[None], gradients.sum(axis=0)[None])
        return self._explained(fitted(grams, gradients) - constant, (slots - 1) * parts)

    def _best_in_time(self, grams: Array, gradients: Array, free_ends: bool = False) -> Explained:
        """Shorter runs of times must gain twice what chance would give them."""
        sums = self.by_time
        trials = [self._by_station(sums, sums.slot // run, grams, gradients, free_ends) for run in _RUNS]
        significant = (trial for trial in trials if trial.is_significant)
        return max(significant, key=lambda trial: trial.gain - trial.parameters, default=_NOTHING)

    def _by_station(
        self, sums: Sums, bins: Array, grams: Array, gradients: Array, free_ends: bool = False
    ) -> Explained:
        """ε = x_a + conj(x_b) for each bin and part, by damped steps. With `free_ends`, a station has two values."""
        stations = int(max(sums.first.max(), sums.second.max())) + 1
        cells, cell = np.unique((bins * stations + sums.first) * stations + sums.second, return_inverse=True)
        grams = np.array([[sum_by(cell, entry) for entry in row] for row in grams.transpose(1, 2, 0)])
        gradients = np.array([sum_by(cell, entry) for entry in gradients.T])
        size = (int(bins.max()) + 1) * stations
        first = cells // stations
        second = cells // stations**2 * stations + cells % stations + size * free_ends
        size *= 1 + free_ends
        powers = grams.diagonal().real.T
        precisions = np.array([np.bincount(first, power, size) + np.bincount(second, power, size) for power in powers])
        left = gradients.copy()
        errors = np.zeros_like(gradients)
        for _ in range(_STEPS):
            for part, precision in enumerate(np.maximum(precisions, 1e-300)):
                step = 0.6 * (sum_by(first, left[part], size) + sum_by(second, left[part].conj(), size)) / precision
                change = step[first] + step[second].conj()
                errors[part] += change
                left -= grams[:, part] * change
        chi2 = np.sum((errors.conj() * (gradients + left)).real)
        return self._explained(chi2, 2 * min(int(np.count_nonzero(precisions)), len(cells)))

    def _tables(self, chunk: Products, parts: list[Sky]) -> tuple[list[Array], list[Array]]:
        """The columns of `Sums` by row, and by baseline and part of the band."""
        weights = chunk.weights * np.float32(chunk.unit / self._data.weight)
        stokes = np.array([part.predict(self._data.aperture(chunk)) for part in parts])
        models = np.array([chunk.from_stokes(values) for values in stokes])
        weighted = models.conj() * weights
        intensity = stokes[:, 0].sum(axis=0)
        couplings = np.tensordot(np.abs(chunk.response.T[1:]) ** 2, weights, 1)
        # Each is (row, channel, …).
        columns = [
            np.einsum("jprc,kprc->rcjk", weighted, models),
            np.einsum("kprc,prc->rck", weighted, chunk.data),
            np.einsum("src,krc->rcsk", chunk.to_stokes(weights * chunk.data)[1:], stokes[:, 0].conj()),
            np.moveaxis(couplings * np.abs(intensity) ** 2, 0, -1),
            np.sum(weights * np.abs(chunk.data) ** 2, axis=0, dtype=float),
            2 * np.count_nonzero(weights, axis=0),
        ]
        first, second = chunk.antenna1.astype(np.int64), chunk.antenna2.astype(np.int64)
        lengths = np.hypot(chunk.u, chunk.v).mean(axis=1)
        by_row = [chunk.time, first, second, *(column.sum(axis=1) for column in columns), lengths]
        baselines = first * (second.max() + 1) + second
        order = np.argsort(baselines, kind="stable")
        _, starts = np.unique(baselines[order], return_index=True)
        slots = np.maximum(np.searchsorted(self.frequencies, chunk.frequencies, side="right") - 1, 0)
        by_channel = [
            np.tile(slots, len(starts)),
            *(np.repeat(ends[order[starts]], len(slots)) for ends in (first, second)),
            *(
                np.add.reduceat(column[order], starts).reshape(len(starts) * len(slots), *column.shape[2:])
                for column in columns
            ),
            np.zeros(len(starts) * len(slots)),
        ]
        return by_row, by_channel


def _total(parts: list[Explained]) -> Explained:
    return Explained(sum(part.gain for part in parts), sum(part.parameters for part in parts))
