"""Quick solutions for station gains against a fixed sky: which interval the data call for, and what it gains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from casapurify.calibration.averages import sum_by
from casapurify.calibration.interval import Interval, candidates, session_starts
from casapurify.core.arrays import Array
from casapurify.data.stokes import Products
from casapurify.data.visibilities import Visibilities
from casapurify.likelihood.likelihood import Likelihood
from casapurify.likelihood.visibility_store import VisibilityStore
from casapurify.sky.model import Sky

# The prior's deviation of each part of a gain about one, between those that `Gains` has for phase and amplitude.
_SPREAD = 0.3
_STEPS = 24
# The sky has absorbed part of the errors, which biases the evidence towards long intervals. So scans, between which
# gains are expected to change, are joined only while a gain's error would be above this.
_PRECISE = 0.03
# The evidence is taken under the best of these, or small gains that change quickly would never pay for themselves.
_SPREADS = _SPREAD / 2.0 ** np.arange(9)


@dataclass(frozen=True, eq=False)
class Trial:
    interval: Interval
    products: Array  # g_a·conj(g_b) of every rank's rows
    chi2: float
    parameters: float  # how many of them the data fix
    penalty: float  # −2 ln of the Occam factor and of the prior
    cells: int  # baselines × intervals with data
    error: float  # of a typical gain
    gains: Array  # by bin, then by station
    share: float  # of what a free factor on each cell would take off χ², both less what they take off noise


@dataclass(frozen=True, eq=False)
class Offsets:
    """What each baseline is out by throughout a session, as a factor on the model less one, and the stations' share.

    The arrays are (window, session, station, station), or without the last axis.
    """

    windows: Array  # their first frequencies
    starts: Array  # of the sessions
    errors: Array
    variances: Array  # of one part of an error; ∞ with no data
    gains: Array
    share: float  # as of a `Trial`


class GainTrials:
    """One pass reduces each row to Σ W|M|² and Σ W·conj(M)·(V − M), which is all that gains depend on."""

    def __init__(self, store: VisibilityStore, likelihood: Likelihood, sky: Sky, stokes: str, calibrated: bool) -> None:
        """If `calibrated`, the trials are of what the store's corrections leave."""
        self._store, self._likelihood, self._sky = store, likelihood, sky
        self._stokes, self._calibrated = stokes, calibrated
        own, chi2 = [np.zeros((0, 8))], 0.0
        for chunk, products, model in self._predicted():
            weights = products.weights * np.float64(products.unit / likelihood.weight)
            residual = products.data - model
            chi2 += float(np.sum(weights * np.abs(residual) ** 2))
            power, pull = (np.einsum("prc,prc->r", weights * model.conj(), own) for own in (model, residual))
            window = np.full(len(power), chunk.frequencies[0])
            own.append(np.column_stack([window, chunk.scan, chunk.origins, power.real, pull.real, pull.imag]))
        ranks = likelihood.ranks
        parts = ranks.collect(np.concatenate(own))
        self._first_row = sum(map(len, parts[: ranks.rank]))
        rows, self._chi2 = np.concatenate(parts), float(ranks.total(np.array([chi2]))[0])
        # Rows of one window and time stamp are binned together, so only those are sorted for each interval.
        _, first, self._stamp = np.unique(rows[:, 2] + 1j * rows[:, 0], return_index=True, return_inverse=True)
        self._window, self._scan, self._time = rows[first, :3].T
        self._ends, self._power, self._pull = rows[:, 3:5].T.astype(np.int64), rows[:, 5], rows[:, 6] + 1j * rows[:, 7]

    def best(self, amplitudes: bool) -> Trial:
        """The interval with the greatest evidence, under the noise that the closest fit leaves."""
        freedom = self._likelihood.freedom
        intervals, variance = candidates(self._time, self._scan), self._chi2 / freedom
        finest = self._solve(intervals[-1], amplitudes, variance)
        variance = min(variance, max(finest.chi2 / max(freedom - finest.parameters, 1), 1e-6 * variance))
        best, least = finest, np.inf
        for interval in reversed(intervals):
            trial = finest if interval is intervals[-1] else self._solve(interval, amplitudes, variance)
            if (cost := trial.chi2 / variance + trial.penalty) < least:
                best, least = trial, cost
            if np.isinf(interval.seconds) and trial.error < _PRECISE:
                break
        return self._likelihood.ranks.agree(best)

    def offsets(self) -> Offsets:
        variance, stations = self._chi2 / self._likelihood.freedom, len(self._store.observation.stations)
        (windows, window), starts = np.unique(self._window, return_inverse=True), session_starts(self._time)
        bins = window * len(starts) + np.searchsorted(starts, self._time, side="right") - 1
        trial, shape = (
            self._solve_bins(bins, Interval(np.inf), True, variance),
            (len(windows), len(starts), stations, stations),
        )
        keys = (bins[self._stamp] * stations + self._ends[0]) * stations + self._ends[1]
        power, pull = (sum_by(keys, own, int(np.prod(shape))).reshape(shape) for own in (self._power, self._pull))
        power, pull = (power + power.swapaxes(2, 3)).real, pull + pull.swapaxes(2, 3).conj()
        gains = np.append(trial.gains, np.ones(np.prod(shape[:3]) - len(trial.gains))).reshape(shape[:3])
        with np.errstate(divide="ignore"):
            return Offsets(windows, starts, pull / np.where(power > 0, power, 1), variance / power, gains, trial.share)

    def residual_with(self, trial: Trial) -> Array:
        """The residual image if the sky is seen through a trial's gains."""

        def chunks() -> Iterator[Products]:
            row = self._first_row
            for _, products, model in self._predicted():
                gains, row = trial.products[row : row + model.shape[1], None], row + model.shape[1]
                yield replace(products, data=(products.data - gains * model).astype(np.complex64))

        likelihood = replace(self._likelihood, chunks=chunks, points=None, nuisance=None)
        return likelihood.fit(np.zeros(likelihood.shape, np.float32)).residual

    def _predicted(self) -> Iterator[tuple[Visibilities, Products, Array]]:
        for chunk in self._store.corrected(calibrated=self._calibrated):
            products = self._store.preparation.products(chunk, self._stokes)
            if len(products.response):
                yield chunk, products, self._likelihood.expected(products, self._sky)

    def _solve(self, interval: Interval, amplitudes: bool, variance: float) -> Trial:
        bins = np.zeros(len(self._time), np.int64)
        for window in np.unique(self._window):
            own = self._window == window
            bins[own] = bins.max() + 1 + interval.bins(self._time[own], self._scan[own])
        return self._solve_bins(bins, interval, amplitudes, variance)

    def _solve_bins(self, bins: Array, interval: Interval, amplitudes: bool, variance: float) -> Trial:
        """Damped alternating least squares, with a Gaussian prior about one."""
        stations = len(self._store.observation.stations)
        keys = (bins[self._stamp] * stations + self._ends[0]) * stations + self._ends[1]
        cells, cell = np.unique(keys, return_inverse=True)
        first, second = cells // stations, cells // stations**2 * stations + cells % stations
        power, pull = np.bincount(cell, self._power), sum_by(cell, self._pull, len(cells))
        ends, others = np.concatenate([first, second]), np.concatenate([second, first])
        powers, seen = np.tile(power, 2), np.concatenate([power + pull, power + pull.conj()])
        gains, prior = np.ones(ends.max() + 1, complex), variance / _SPREAD**2
        for _ in range(_STEPS):
            precision = np.bincount(ends, powers * np.abs(gains[others]) ** 2) + prior
            gains = (gains + (sum_by(ends, seen * gains[others], len(gains)) + prior) / precision) / 2
            gains = gains if amplitudes else np.exp(1j * np.angle(gains))
        change, parts = gains[first] * gains[second].conj() - 1, 1 + amplitudes
        chi2 = self._chi2 + float(np.sum(power * np.abs(change) ** 2 - 2 * (change.conj() * pull).real))
        errors, spreads = variance / precision, _SPREADS[:, None] ** 2
        terms = parts * np.log1p(spreads / errors) + np.abs(gains - 1) ** 2 / (spreads + errors)
        penalty = float(np.min(np.sum(terms, axis=1, where=precision > prior)))
        fixed, error = parts * float(np.sum(1 - prior / precision)), float(np.sqrt(np.median(errors[ends])))
        by_baseline = float(np.sum(np.abs(pull[power > 0]) ** 2 / power[power > 0])) - 2 * len(cells) * variance
        share = (self._chi2 - chi2 - fixed * variance) / max(by_baseline, np.sqrt(len(cells)) * variance)
        return Trial(interval, 1 + change[cell], chi2, fixed, penalty, len(cells), error, gains, share)
