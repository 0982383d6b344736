"""Quick solutions for station gains against a fixed sky: which interval the data call for, and what it gains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casapurify.calibration.averages import sum_by
from casapurify.core.arrays import Array
from casapurify.data.conditioning import sessions
from casapurify.data.products import Products
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import window_key
from casapurify.jones.station.interval import Interval, candidates
from casapurify.model.store import VisibilityStore
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.sky import Sky

# The prior's deviation of each part of a gain about one, between those that `Gains` has for phase and amplitude.
_SPREAD = 0.3
# The evidence is taken under the best of these, or small gains that change quickly would never pay for themselves.
_SPREADS = _SPREAD / 2.0 ** np.arange(9)
# Steps of alternating least squares.
_STEPS = 24
# The sky has absorbed part of the errors, which biases the evidence towards long intervals. So scans, between which
# gains are expected to change, are joined only while a gain's error would be above this.
_PRECISE = 0.03


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One solution for the gains. A cell is a baseline within a bin, which is a window and an interval."""

    interval: Interval
    bins: Array  # of each time stamp of each window
    gains: Array  # (bin, station)
    chi2: float
    parameters: float  # how many of them the data fix
    penalty: float  # −2 ln of the Occam factor and of the prior
    cells: int  # that have data
    error: float  # of a typical gain
    share: float  # of what a free factor on each cell would take off χ², both less what they take off noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Offsets:
    """What each baseline is out by throughout a session, as a factor on the model less one, and the stations' share."""

    windows: Array  # the `window_key` of each
    starts: Array  # of the sessions
    errors: Array  # (window, session, station, station)
    variances: Array  # of one part of each error; ∞ with no data
    gains: Array  # (window, session, station)
    share: float  # as of a `Trial`
    explained: float  # what the gains take off χ²


class GainTrials:
    """Trial gains for what the store's calibration leaves in the data V of some Stokes parameters.

    One pass reduces each row to its power Σ W|M|² and its gradient Σ W·conj(M)·(V − M) for the sky's visibilities M,
    which is all that gains depend on.
    """

    def __init__(self, store: VisibilityStore, data: VisibilityTerm, sky: Sky, stokes: str) -> None:
        self._store = store
        self._data = data
        self._sky = sky
        self._stokes = stokes
        self._stations = len(store.observation.stations)
        rows = np.concatenate(self._predicted().collect(lambda triple: self._row_sums(*triple)))
        window, scan, time, first, second, chi2, self._power, real, imaginary = rows.T
        self.chi2 = float(chi2.sum())
        """That of every sample, without trial gains."""
        self.freedom = store.averaged.count if store.averaged else data.freedom
        self._gradient = real + 1j * imaginary
        self._first = first.astype(np.int64)
        self._second = second.astype(np.int64)
        # Rows of one window and time stamp are binned together, so only those are sorted for each interval.
        self._stamps, first_row, self._stamp = np.unique(time + 1j * window, return_index=True, return_inverse=True)
        self._window = window[first_row]
        self._scan = scan[first_row]
        self._time = time[first_row]

    def best(self, amplitudes: bool) -> Trial:
        """The interval with the greatest evidence, under the noise that the closest fit leaves."""
        freedom = self.freedom
        variance = self.chi2 / freedom
        shortest, *longer = reversed(candidates(self._time, self._scan))
        closest = self._for_interval(shortest, amplitudes=amplitudes, variance=variance)
        variance = min(variance, max(closest.chi2 / max(freedom - closest.parameters, 1), 1e-6 * variance))
        trials = [closest]
        for interval in longer:
            if np.isinf(trials[-1].interval.seconds) and trials[-1].error < _PRECISE:
                break
            trials.append(self._for_interval(interval, amplitudes=amplitudes, variance=variance))
        return min(trials, key=lambda trial: trial.chi2 / variance + trial.penalty)

    def offsets(self) -> Offsets:
        variance = self.chi2 / self.freedom
        windows, window = np.unique(self._window, return_inverse=True)
        session = sessions(self._time, self._scan)
        starts = np.full(session.max() + 1, np.inf)
        np.minimum.at(starts, session, self._time)
        bins = window * len(starts) + session
        trial = self._solve(bins, Interval(np.inf), amplitudes=True, variance=variance)

        shape = (len(windows), len(starts), self._stations, self._stations)
        cells = self._cells(bins)
        power = np.bincount(cells, self._power, math.prod(shape)).reshape(shape)
        power = power + power.swapaxes(2, 3)
        gradient = sum_by(cells, self._gradient, math.prod(shape)).reshape(shape)
        gradient = gradient + gradient.swapaxes(2, 3).conj()
        gains = np.ones(shape[:3], complex)
        gains.flat[: trial.gains.size] = trial.gains.ravel()
        return Offsets(
            windows=windows,
            starts=starts,
            errors=gradient / np.where(power > 0, power, 1),
            variances=np.divide(variance, power, out=np.full(shape, np.inf), where=power > 0),
            gains=gains,
            share=trial.share,
            explained=self.chi2 - trial.chi2,
        )

    def _predicted(self) -> Stream[tuple[Visibilities, Products, Array]]:
        """Each chunk that measures these Stokes parameters, with its products and their model."""

        def predict(chunk: Visibilities) -> Iterator[tuple[Visibilities, Products, Array]]:
            products = self._store.preparation.products(chunk, self._stokes)
            if len(products.response):
                yield chunk, products, self._data.expected(products, self._sky)

        return self._store.corrected.expand(predict)

    def _row_sums(self, chunk: Visibilities, products: Products, model: Array) -> Array:
        weights = products.weights * np.float64(products.unit / self._data.weight)
        residual = products.data - model
        weighted_model = weights * model.conj()
        chi2 = np.einsum("prc,prc->r", weights, np.abs(residual) ** 2)
        power = np.einsum("prc,prc->r", weighted_model, model).real
        gradient = np.einsum("prc,prc->r", weighted_model, residual)
        window = np.full(len(power), window_key(chunk))
        return np.column_stack([window, chunk.scan, chunk.origins, chi2, power, gradient.real, gradient.imag])

    def _cells(self, bins: Array) -> Array:
        """Each row's flat index in (bin, station, station)."""
        return (bins[self._stamp] * self._stations + self._first) * self._stations + self._second

    def _for_interval(self, interval: Interval, *, amplitudes: bool, variance: float) -> Trial:
        bins = interval.bins_by_window(self._window, self._time, self._scan)
        return self._solve(bins, interval, amplitudes=amplitudes, variance=variance)

    def _solve(self, bins: Array, interval: Interval, *, amplitudes: bool, variance: float) -> Trial:
        """Damped alternating least squares, with a Gaussian prior about one."""
        stations = self._stations
        cells, cell = np.unique(self._cells(bins), return_inverse=True)
        power = np.bincount(cell, self._power)
        gradient = sum_by(cell, self._gradient, len(cells))
        # The gains at the two ends of each cell, as flat indices of (bin, station).
        first = cells // stations
        second = cells // stations**2 * stations + cells % stations
        # Each cell counts once for the gain at either end.
        near = np.concatenate([first, second])
        far = np.concatenate([second, first])
        powers = np.tile(power, 2)
        correlations = np.concatenate([power + gradient, power + gradient.conj()])

        prior = variance / _SPREAD**2
        gains = np.ones((bins.max() + 1) * stations, complex)
        for _ in range(_STEPS):
            precision = np.bincount(near, powers * np.abs(gains[far]) ** 2, len(gains)) + prior
            best = (sum_by(near, correlations * gains[far], len(gains)) + prior) / precision
            gains = (gains + best) / 2
            if not amplitudes:
                gains = np.exp(1j * np.angle(gains))

        change = gains[first] * gains[second].conj() - 1
        chi2 = self.chi2 + float(np.sum(power * np.abs(change) ** 2 - 2 * (change.conj() * gradient).real))
        parts = 2 if amplitudes else 1
        gain_variances = variance / precision
        prior_variances = _SPREADS[:, None] ** 2
        penalties = parts * np.log1p(prior_variances / gain_variances)
        penalties += np.abs(gains - 1) ** 2 / (prior_variances + gain_variances)
        parameters = parts * float(np.sum(1 - prior / precision))
        by_stations = self.chi2 - chi2 - parameters * variance
        by_baselines = float(np.sum(np.abs(gradient[power > 0]) ** 2 / power[power > 0])) - 2 * len(cells) * variance
        return Trial(
            interval=interval,
            bins=bins,
            gains=gains.reshape(-1, stations),
            chi2=chi2,
            parameters=parameters,
            penalty=float(np.min(np.sum(penalties, axis=1, where=precision > prior))),
            cells=len(cells),
            error=float(np.sqrt(np.median(gain_variances[near]))),
            share=by_stations / max(by_baselines, np.sqrt(len(cells)) * variance),
        )
