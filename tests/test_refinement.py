"""Bad samples, the gains' interval, and what the warnings blame."""

import numpy as np
import pytest
from test_points import BETWEEN, NOISE, QUIET
from truth import GRID, observe, pixels, restored_truth, scans, write_ms

from casapurify import tpurify
from casapurify.io.observations.syntax import format_time


def error_of(summary):
    return (pixels(summary, "image")[0] - restored_truth(summary, BETWEEN)[0]).std() / NOISE


@pytest.mark.parametrize("memory", ["auto", "10kB"])
def test_bad_samples_are_weighted_down_and_reported(memory):
    window = observe(BETWEEN, **QUIET)
    bad = (window.time == window.time[1000]) & (window.first == 3)
    window.data[bad, 1] += 2.0
    vis = write_ms("a.ms", window)
    summary = tpurify(vis, "a", memory=memory, **GRID)
    [period] = summary["outliers"]["periods"]
    assert summary["outliers"]["count"] == summary["outliers"]["stations"]["A3"] == bad.sum()
    assert period["start"].startswith(format_time(window.time[1000])) and error_of(summary) < 1.2
    assert error_of(tpurify(vis, "b", downweight=False, **GRID)) > 3


def test_emission_that_only_the_shortest_baselines_see_is_not_weighted_down():
    window = observe(BETWEEN, **QUIET)
    window.first, window.second = np.random.default_rng(0).permutation(np.c_[window.first, window.second]).T
    window.data[np.argsort(np.hypot(*window.uvw[:, :2].T))[:20]] += 0.1
    assert tpurify(write_ms("a.ms", window), "a", **GRID)["outliers"]["count"] == 0


@pytest.mark.parametrize("solint", ["scan", "int"])
def test_the_interval_comes_from_the_data_and_the_image_reaches_the_noise(solint):
    window = observe(BETWEEN, **QUIET)
    slot = scans(window.time) - 1 if solint == "scan" else np.unique(window.time, return_inverse=True)[1]
    errors = np.random.default_rng(1).normal(0, 0.05, (slot.max() + 1, 16, 2)) @ [1, 1j]
    gains = np.exp(errors - errors.mean(axis=1, keepdims=True))
    window.data = (
        observe(BETWEEN, sigma=0, antennas=16).data
        * (gains[slot, window.first] * gains[slot, window.second].conj())[:, None, None]
    )
    window.data += observe({(0, 0): (0, 0, 0, 0)}, **QUIET).data
    vis = write_ms("a.ms", window)
    summary = tpurify(vis, "a", selfcal="ap", **GRID)
    assert summary["solint"] == solint and not summary["warnings"] and summary["residual_rms"]["I"] < 1.1 * NOISE
    assert "calibration error" in tpurify(vis, "b", **GRID)["warnings"][0]


@pytest.mark.parametrize("memory", ["auto", "100kB"])
def test_a_station_that_is_out_all_night_is_weighted_down_and_named(memory):
    window = observe(BETWEEN, **QUIET)
    gains = np.where(np.arange(16) == 5, np.exp(1j), 1)
    window.data *= (gains[window.first] * gains[window.second].conj())[:, None, None]
    summary = tpurify(write_ms("a.ms", window), "a", memory=memory, **GRID)
    [warning] = summary["warnings"]
    assert "calibration error" in warning and "(A5 1.0" in warning and "selfcal='auto'" in warning
    left = tpurify("a.ms", "b", downweight=False, **GRID)
    assert error_of(summary) < error_of(left) / 10
    assert pixels(summary, "sumwt") == pytest.approx(pixels(left, "sumwt"), rel=0.01)


@pytest.mark.parametrize("spread", [0.05, 0.4])
def test_errors_of_single_baselines_are_not_blamed_on_the_gains(spread):
    window = observe(BETWEEN, **QUIET)
    window.data *= 1 + np.random.default_rng(0).normal(0, spread, (16, 16))[window.first, window.second, None, None]
    [warning] = tpurify(write_ms("a.ms", window), "a", **GRID)["warnings"]
    assert "not noise-like" in warning and "calibration error" not in warning
