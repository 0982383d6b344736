"""Solving for the ratios of right and left gains, where the data need them.

They follow from RR/LL, less the sky's V. What all stations share would be a net V and a turn of the EVPA, which the
data cannot tell from the sky's. So as few stations as possible get a ratio, by the relevance vector machine of Tipping
(2001). A ratio has a constant part and a part that changes from scan to scan.
"""

import math
from collections.abc import Callable

import numpy as np

from casapurify.calibration.averages import SYSTEMATIC, sum_by
from casapurify.calibration.station_fit import synchronised
from casapurify.core.arrays import Array
from casapurify.data.stream import Stream
from casapurify.data.visibilities import Visibilities
from casapurify.jones.schedule import window_key
from casapurify.jones.station.hand_ratio import HandRatio

# A station has a ratio if that is this many errors from the others'.
_SIGNIFICANT = 4.0
# Below this signal-to-noise ratio, a logarithm is too far from Gaussian to count.
_LEAST_SNR = 3.0
# Steps of the relevance vector machine. Stations are dropped after the first third of them.
_STEPS = 30
# How often the constant and the changing parts are solved in turn.
_ALTERNATIONS = 3
# In radians: phases that are further apart than this are unwrapped first.
_WRAPPING = 0.5
# The prior variance that stands for "no ratio".
_NO_VARIANCE = 1e-14


def solve_hand_ratio(
    term: HandRatio, chunks: Stream[Visibilities], model: Callable[[Visibilities], Array] | None, variance: float
) -> tuple[HandRatio, float]:
    """The new term and the largest change of a ratio, from data that the `term` as it stands has corrected.

    The `model` gives a chunk's correlations, if the sky has any V. The noise's
    `variance` is relative to what the weights claim.
    """
    stations = len(term.schedule.station_names)
    # Σ w·RR, Σ w·LL and Σ w for each scan and baseline.
    sums = {key: np.zeros((3, len(logs) * stations**2), complex) for key, logs in term.logs.items()}

    def add(chunk: Visibilities) -> None:
        if not {"RR", "LL"} <= set(chunk.correlations):
            return
        right, right_weight = chunk.plane("RR")
        left, left_weight = chunk.plane("LL")
        weights = right_weight * (left_weight / np.maximum(right_weight.astype(float) + left_weight, 1e-300)) / variance
        if model:
            planes = dict(zip(chunk.correlations, model(chunk), strict=True))
            circular = (planes["RR"] - planes["LL"]) / 2
            right = right - circular
            left = left + circular
        cell = (term.scans(chunk) * stations + chunk.antenna1) * stations + chunk.antenna2
        for total, values in zip(sums[window_key(chunk)], (right, left, 1.0), strict=True):
            total += sum_by(cell, np.sum(weights * values, axis=1), len(total))

    totals = chunks.accumulate(add, *(total.view(float) for total in sums.values()))
    found = {
        key: _fitted(total.view(complex), logs, term.amplitudes)
        for (key, logs), total in zip(term.logs.items(), totals, strict=True)
    }
    change = max(float(np.abs(np.exp(2 * found[key]) - np.exp(2 * logs)).max()) for key, logs in term.logs.items())
    return term.with_logs(found), change / 2


def _fitted(sums: Array, logs: Array, amplitudes: bool) -> Array:
    """New `logs` r (scan, station) of one window, from ln(RR/LL) = 2·(r_a + conj(r_b))."""
    right, left, weight = sums
    power = np.abs(right * left) / np.maximum(weight.real, 1e-300)
    # Each hand's weight is twice that of their difference.
    cells = np.flatnonzero(2 * power > _LEAST_SNR**2)
    if not len(cells):
        return logs
    scans, stations = logs.shape
    scan, first, second = np.unravel_index(cells, (scans, stations, stations))
    measured = np.log(right[cells] / left[cells]) + 2 * (logs[scan, first] + logs[scan, second].conj())
    weights = 1 / (1 / power[cells] + (SYSTEMATIC / 4) ** 2)

    phases = measured.imag
    if not logs.any() and np.abs(phases[weights > np.median(weights) / 2]).max() > _WRAPPING:
        products = np.zeros((scans, stations, stations), complex)
        products[scan, first, second] = weights * np.exp(1j * phases)
        station_phases = _unwrapped(products + products.conj().swapaxes(1, 2))
        start = station_phases[scan, first] - station_phases[scan, second]
        phases = start + np.angle(np.exp(1j * (phases - start)))

    def design(sign_of_second: int) -> Array:
        matrix = np.zeros((len(cells), stations))
        matrix[np.arange(len(cells)), first] = 1
        matrix[np.arange(len(cells)), second] = sign_of_second
        return matrix

    found = 0.5j * _sparse_terms(design(-1), phases, weights=weights, scan=scan, scans=scans, levels=False)
    if amplitudes:
        found += 0.5 * _sparse_terms(design(1), measured.real, weights=weights, scan=scan, scans=scans, levels=True)
    return found


def _unwrapped(products: Array) -> Array:
    """Phases (scan, station) that are within half a turn of those of all the scans together."""
    constant = synchronised(products.sum(axis=0))
    turn = np.exp(1j * constant)
    return constant + synchronised(products * turn.conj()[:, None] * turn)


def _sparse_terms(design: Array, values: Array, *, weights: Array, scan: Array, scans: int, levels: bool) -> Array:
    """The terms (scan, station) of values = design · terms. With `levels`, each scan also has a free constant."""
    if levels:
        totals = np.bincount(scan, weights, scans) + 1e-300
        means = np.array([np.bincount(scan, weights * column, scans) / totals for column in (values, *design.T)])
        values = values - means[0, scan]
        design = design - means[1:, scan].T
    by_scan = [scan == number for number in range(scans)]
    hessians = np.array([design[rows].T @ (design[rows] * weights[rows, None]) for rows in by_scan])
    gradients = np.array([(weights * values)[rows] @ design[rows] for rows in by_scan])

    # What no station terms can explain measures the noise, and all else that does not close.
    best = np.einsum("bst,bt->bs", np.linalg.pinv(hessians, 1e-9, hermitian=True), gradients)
    freedom = len(values) - np.linalg.matrix_rank(hessians, rtol=1e-9).sum() - (len(np.unique(scan)) if levels else 0)
    variance = max((weights @ values**2 - np.sum(best * gradients)) / freedom, 0.25) if freedom > 10 else 1.0
    hessians = hessians / variance
    gradients = gradients / variance

    scatter = np.full(design.shape[1], _NO_VARIANCE)
    for _ in range(_ALTERNATIONS):
        # What changes from scan to scan is integrated out of the constants' problem.
        remaining = np.eye(len(scatter)) - hessians @ np.linalg.inv(hessians + np.diag(1 / scatter))
        hessian = (remaining @ hessians).sum(axis=0)
        gradient = np.einsum("bst,bt->s", remaining, gradients)
        constant, _ = _relevant(hessian[None], gradient[None])
        varying, scatter = _relevant(hessians, gradients - hessians @ constant[0])
    return constant + varying


def _relevant(hessians: Array, gradients: Array) -> tuple[Array, Array]:
    """The posterior means (set, station), and each station's prior variance, which is zero unless it is needed."""
    variances = np.ones(gradients.shape[1])
    needed = np.ones(gradients.shape[1], bool)
    for step in range(_STEPS):
        covariances = np.linalg.inv(hessians + np.diag(1 / variances))
        means = np.einsum("bst,bt->bs", covariances, gradients)
        posterior_variances = covariances.diagonal(axis1=1, axis2=2)
        determined = np.maximum(np.sum(1 - posterior_variances / variances, axis=0), 1e-9)
        # Twice the log of the evidence for a station's terms, the others' being as they are.
        evidence = np.sum(means**2 / posterior_variances + np.log(posterior_variances / variances), axis=0)
        weak = np.flatnonzero((evidence < _SIGNIFICANT**2) & needed)
        if step > _STEPS // 3:
            # Stations that trade against each other are weak only together, so the weaker half goes at each step.
            needed[weak[np.argsort(evidence[weak])][: math.ceil(len(weak) / 2)]] = False
        variances = np.maximum(needed * np.sum(means**2, axis=0) / determined, _NO_VARIANCE)
    return means * needed, variances
