"""The ratio of each station's right and left gains, where the data need one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casapurify.calibration.averages import SYSTEMATIC, sum_by
from casapurify.calibration.station_fit import synchronised
from casapurify.core.arrays import Array
from casapurify.core.ranks import Ranks
from casapurify.data.conditioning import time_bins
from casapurify.data.visibilities import Observation, Visibilities

# A station has a ratio of its own if that is this many errors from the others'.
_SIGNIFICANT = 4.0
_LEAST_SNR = 3.0
_STEPS, _ALTERNATIONS = 30, 3
# In radians: phases that are further apart than this are unwrapped first.
_WRAPPING = 0.5


class HandRatio:
    """g_R = e^r and g_L = e^−r, with a complex r for each station and window, constant or by scan.

    It follows from RR/LL, less the sky's V. What all stations share would be a net V and a turn of the EVPA, which
    the data cannot tell from the sky's own. So as few stations as possible get a ratio (Tipping 2001).
    """

    def __init__(self, observation: Observation, schedule: Mapping[float, Array], amplitudes: bool) -> None:
        self._names, self._amplitudes = observation.station_names, amplitudes
        self._windows: dict[float, tuple[Array, Array, Array]] = {}
        """The time stamps, the scan of each, and r (scan, station)."""
        for frequency, rows in sorted(schedule.items()):
            stamps, first = np.unique(rows[:, 0], return_index=True)
            scans = time_bins(stamps, rows[first, 1], np.inf)
            self._windows[frequency] = stamps, scans, np.zeros((scans.max() + 1, len(self._names)), complex)

    def correct(self, chunk: Visibilities) -> Visibilities:
        ratios = self._windows[float(chunk.frequencies[0])][2]
        if not ratios.any() or not _has_hands(chunk, both=False):
            return chunk
        scan, signs = self._scans(chunk), {"R": 1, "L": -1}
        first, second = ratios[scan, chunk.antenna1], ratios[scan, chunk.antenna2].conj()
        logs = np.array([signs[name[0]] * first + signs[name[1]] * second for name in chunk.correlations])
        product = np.exp(logs).astype(np.complex64)[..., None]
        return replace(chunk, data=chunk.data / product, weights=chunk.weights * np.abs(product) ** 2)

    def solve(
        self, chunks: Iterable[Visibilities], model: Callable[[Visibilities], Array] | None, ranks: Ranks
    ) -> float:
        """From data that are corrected by the ratios as they stand. Returns the largest change."""
        count = len(self._names)
        sums = {key: np.zeros((3, len(own[2]) * count**2), complex) for key, own in self._windows.items()}
        for chunk in filter(_has_hands, chunks):
            (right, right_weight), (left, left_weight) = chunk.plane("RR"), chunk.plane("LL")
            weights = right_weight * (left_weight / np.maximum(right_weight.astype(float) + left_weight, 1e-300))
            circular: Array | float = 0.0
            if model:
                planes = dict(zip(chunk.correlations, model(chunk), strict=True))
                circular = (planes["RR"] - planes["LL"]) / 2
            cell, own = (
                (self._scans(chunk) * count + chunk.antenna1) * count + chunk.antenna2,
                sums[float(chunk.frequencies[0])],
            )
            for total, values in zip(own, (right - circular, left + circular, 1.0), strict=True):
                total += sum_by(cell, np.sum(weights * values, axis=1), len(total))
        change = 0.0
        for key, (stamps, scans, ratios) in self._windows.items():
            found = ranks.agree(self._fitted(ranks.total(sums[key].view(float)).view(complex), ratios))
            change = max(change, float(np.abs(np.exp(2 * found) - np.exp(2 * ratios)).max()) / 2)
            self._windows[key] = stamps, scans, found
        return change

    def record(self) -> dict[str, Any]:
        entries = [
            {"station": self._names[station], "frequency": frequency, "start": stamps[scans == scan][0],
             "end": stamps[scans == scan][-1], "ratio": [own.real, own.imag]}
            for frequency, (stamps, scans, ratios) in self._windows.items()
            for scan, station in np.argwhere(ratios)
            for own in [np.exp(2 * ratios[scan, station])]
        ]  # fmt: skip
        return {"right_left": entries, "right_left_stations": sorted({entry["station"] for entry in entries})}

    def _scans(self, chunk: Visibilities) -> Array:
        stamps, scans, _ = self._windows[float(chunk.frequencies[0])]
        return scans[np.searchsorted(stamps, chunk.time)]

    def _fitted(self, sums: Array, ratios: Array) -> Array:
        right, left, weight = sums[0], sums[1], sums[2].real
        power = np.abs(right * left) / np.maximum(weight, 1e-300)
        # Each hand's own weight is twice that of their difference.
        cells = np.flatnonzero(2 * power > _LEAST_SNR**2)
        if not len(cells):
            return ratios
        scan, first, second = np.unravel_index(cells, (len(ratios), *[len(self._names)] * 2))
        logs = np.log(right[cells] / left[cells]) + 2 * (ratios[scan, first] + ratios[scan, second].conj())
        weights, found = 1 / (1 / power[cells] + (SYSTEMATIC / 4) ** 2), np.zeros_like(ratios)
        design = np.zeros((2, len(cells), len(self._names)))
        design[:, np.arange(len(cells)), first], design[:, np.arange(len(cells)), second] = 1, [[1], [-1]]
        phases = logs.imag
        if not ratios.any() and np.abs(phases[weights > np.median(weights) / 2]).max() > _WRAPPING:
            products = np.zeros((*ratios.shape, len(self._names)), complex)
            products[scan, first, second] = weights * np.exp(1j * phases)
            turns = _unwrapped(products + products.conj().swapaxes(1, 2))
            start = turns[scan, first] - turns[scan, second]
            phases = start + np.angle(np.exp(1j * (phases - start)))
        found += 0.5j * _sparse_terms(design[1], phases, weights, scan, len(ratios))
        if self._amplitudes:
            found += 0.5 * _sparse_terms(design[0], logs.real, weights, scan, len(ratios))
        return found


def _has_hands(chunk: Visibilities, both: bool = True) -> bool:
    return {"RR", "LL"} <= set(chunk.correlations) if both else set("".join(chunk.correlations)) <= {"R", "L"}


def _unwrapped(products: Array) -> Array:
    """Phases (scan, station) that are within half a turn of those of all the scans together."""
    constant = synchronised(products.sum(axis=0))
    turn = np.exp(1j * constant)
    return constant + synchronised(products * turn.conj()[:, None] * turn)


def _sparse_terms(design: Array, values: Array, weights: Array, scan: Array, scans: int) -> Array:
    """(scan, station) for values = design · terms + a level of each scan, if the design can tell that from them."""
    totals = np.bincount(scan, weights, scans) + 1e-300
    if levels := design.min() >= 0:
        means = np.array([np.bincount(scan, weights * own, scans) / totals for own in (values, *design.T)])
        values, design = values - means[0, scan], design - means[1:, scan].T
    rows = [scan == number for number in range(scans)]
    hessians = np.array([design[own].T @ (design[own] * weights[own, None]) for own in rows])
    pulls = np.array([(weights * values)[own] @ design[own] for own in rows])
    # What no station terms can explain measures the noise, and all else that does not close.
    best = np.einsum("bst,bt->bs", np.linalg.pinv(hessians, 1e-9, hermitian=True), pulls)
    spare = len(values) - levels * len(np.unique(scan)) - np.linalg.matrix_rank(hessians, rtol=1e-9).sum()
    variance = max((weights @ values**2 - np.sum(best * pulls)) / spare, 0.25) if spare > 10 else 1.0
    hessians, pulls = hessians / variance, pulls / variance
    scatter = np.full(pulls.shape[1], 1e-14)
    for _ in range(_ALTERNATIONS):
        # What changes from scan to scan is integrated out of the constants' problem.
        left = np.eye(len(scatter)) - hessians @ np.linalg.inv(hessians + np.diag(1 / scatter))
        constant = _relevant((left @ hessians).sum(axis=0)[None], np.einsum("bst,bt->s", left, pulls)[None])[0]
        varying, scatter = _relevant(hessians, pulls - hessians @ constant[0])
    return constant + varying


def _relevant(hessians: Array, pulls: Array) -> tuple[Array, Array]:
    """The posterior means (set, station), and each station's prior variance, which is zero unless it is needed."""
    variances, kept = np.ones(pulls.shape[1]), np.ones(pulls.shape[1], bool)
    for step in range(_STEPS):
        covariances = np.linalg.inv(hessians + np.diag(1 / variances))
        means = np.einsum("bst,bt->bs", covariances, pulls)
        own = covariances.diagonal(axis1=1, axis2=2)
        determined = np.maximum(np.sum(1 - own / variances, axis=0), 1e-9)
        # Twice the log of the evidence for a station's terms, the others' being as they are.
        evidence = np.sum(means**2 / own + np.log(own / variances), axis=0)
        weak = np.flatnonzero((evidence < _SIGNIFICANT**2) & kept)
        if step > _STEPS // 3:
            # Stations that trade against each other are weak only together, so they go in turn.
            kept[weak[np.argsort(evidence[weak])][: -(-len(weak) // 2)]] = False
        variances = np.maximum(kept * np.sum(means**2, axis=0) / determined, 1e-14)
    return means * kept, variances
