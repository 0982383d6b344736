"""The verdict, the thermal noise that it rests on, the flux's error, and the log."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import random_observations
from scipy.ndimage import convolve1d
from truth import GRID, SOURCES, observe, python, write_ms

import casapurify
from casapurify import tpolsara, tpurify
from casapurify.run.verdict.judge import _is_above_noise


def imaged(observation):
    return getattr(casapurify, observation.task)(write_ms("a.ms", observation.window), "a", **observation.parameters)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_observation_is_good(seed):
    observation = random_observations.draw(seed)
    summary = imaged(observation)
    assert observation.error(summary) < 1.3 and not summary["warnings"]
    assert (summary["verdict"]["grade"], summary["verdict"]["cause"]) == ("good", None)


@pytest.mark.parametrize(
    ("seed", "fault"),
    [
        (115, "slow gains"),
        (116, "fast gains"),
        (118, "bandpass"),
        (119, "baselines"),
        (105, "leakage"),
        (121, "pointing"),
        (107, "flare"),
        (108, "line"),
        (124, "absorption"),
        (110, "mask"),
        (112, "interference"),
        (128, "niter"),
        (114, "timebin"),
    ],
)
def test_a_fault_is_named(seed, fault):
    summary = imaged(random_observations.draw(seed, fault))
    verdict = summary["verdict"]
    assert verdict["grade"] != "good" and verdict["cause"] == random_observations.FAULTS[fault]
    assert verdict["text"] in summary["warnings"][-1]


def with_gains(window, spread):
    slots = np.unique(window.time, return_inverse=True)[1]
    gains = np.exp(np.random.default_rng(1).normal(0, spread, (slots.max() + 1, 12, 2)) @ [0.3, 1j])
    window.data *= (gains[slots, window.first] * gains[slots, window.second].conj())[:, None, None]
    return window


def test_gains_that_change_at_every_time_do_not_pass_for_noise():
    window = with_gains(observe(sigma=0.005, channels=1, sources={(40, 20): (1, 0, 0, 0)}), 0.2)
    window.weight[:] = 1
    summary = tpurify(write_ms("a.ms", window), "a", **GRID)
    thermal = 0.005 / np.sqrt(2 * len(window.data))
    assert summary["rms_over_thermal"]["I"] == pytest.approx(summary["residual_rms"]["I"] / thermal, rel=0.15)
    assert summary["verdict"]["cause"] == "calibration" and "selfcal='auto'" in summary["verdict"]["text"]


def test_phases_that_mean_nothing_fail():
    summary = tpurify(write_ms("a.ms", with_gains(observe(), 1.2)), "a", **GRID)
    assert summary["verdict"]["grade"] == "failed" and "selfcal" in summary["verdict"]["text"]


def test_gains_for_each_integration_of_a_faint_point_fail():
    window = observe({(40, 20): (1, 0, 0, 0)}, sigma=0.04 * np.sqrt(2 * 66 * 24), channels=1)
    gains = np.exp(0.6j * np.random.default_rng(0).standard_normal(12))
    window.data *= (gains[window.first] * gains[window.second].conj())[:, None, None]
    verdict = tpurify(write_ms("a.ms", window), "a", selfcal="p", solint="int", **GRID)["verdict"]
    assert (verdict["grade"], verdict["cause"]) == ("failed", "faint")


def test_hanning_smoothed_channels_are_thermal_noise():
    window, clean = observe(channels=16), observe(channels=16, sigma=0)
    window.data = clean.data + convolve1d(window.data - clean.data, [0.25, 0.5, 0.25], axis=1, mode="wrap")
    summary = tpurify(write_ms("a.ms", window), "a", **GRID)
    assert summary["verdict"]["grade"] == "good" and 0.7 < summary["rms_over_thermal"]["I"] < 1.2


def test_a_cube_has_the_verdict_of_its_worst_channel():
    window = observe()
    window.data[:, 2] = with_gains(observe(), 0.3).data[:, 2]
    summary = tpurify(write_ms("a.ms", window), "a", specmode="cubedata", **GRID)
    assert [channel["verdict"]["grade"] == "good" for channel in summary["channels"]] == [True, True, False, True]
    assert "1 of 4 channels. Channel 2" in summary["verdict"]["text"] and len(summary["warnings"]) == 1


def test_a_dirty_image_is_limited_without_a_warning():
    summary = tpurify(write_ms("a.ms", observe()), "a", niter=0, **GRID)
    assert (summary["verdict"]["grade"], summary["verdict"]["cause"]) == ("limited", "iterations")
    assert not summary["warnings"]


def test_a_band_that_gets_no_rotation_is_told_why():
    window = observe(channels=12).taken(channels=[0, 5, 11])
    summary = tpolsara(write_ms("a.ms", window), "a", **GRID)
    [sentence] = summary["left_off"]
    assert (
        "No Faraday rotation" in sentence and "needs 4 channels" in sentence and sentence in Path("a.log").read_text()
    )


@pytest.mark.parametrize(
    ("missed", "peak", "seed"), [(0, 20, 0), (0, 20, 1), (0.1, 20, 0), (0.5, 20, 0), (0.7, 300, 0)]
)
def test_the_flux_of_a_disk_is_within_its_error(missed, peak, seed):
    window, parameters, flux = random_observations.disk(seed, missed, peak)
    summary = tpurify(write_ms("a.ms", window), "a", **parameters)
    error = summary["flux_error"]["I"]
    assert abs(summary["flux"]["I"] - flux) < 3 * error and (missed or error < 0.02 * flux)
    assert (summary["verdict"]["cause"] == "spacings") == (missed == 0.5)


def test_the_log_ends_with_the_verdict_and_leaves_out_the_iterations():
    vis = write_ms("a.ms", observe())
    for _ in range(2):
        summary = tpurify(vis, "a", overwrite=True, **GRID)
    *_, figures, verdict = lines = Path(summary["outputs"]["log"]).read_text().splitlines()
    assert verdict.startswith("Verdict: good") and len(set(lines)) == len(lines)
    assert all(word in figures for word in ("beam", "peak", "±", "times the thermal noise"))
    assert not any(line.startswith("Iteration") for line in lines)


def test_a_log_of_the_users_is_added_to_and_stops_no_run():
    Path("a.log").write_text("My notes\n")
    tpurify(write_ms("a.ms", observe()), "a", niter=0, **GRID)
    assert Path("a.log").read_text().startswith("My notes\ncasapurify")


def test_a_console_that_is_sent_to_the_log_is_not_written_twice():
    vis = write_ms("a.ms", observe(SOURCES))
    command = f"{sys.executable} -m casapurify tpurify {vis} a niter=0 imsize=64 > a.log 2>&1"
    assert python("-c", f"import os; raise SystemExit(os.system({command!r}))").returncode == 0
    assert Path("a.log").read_text().count("Verdict") == 1


@pytest.mark.parametrize(
    ("name", "options", "grades", "advice"),
    [
        ("eht-3c279-apr11-lo-netcal.uvfits", {}, {"failed"}, "selfcal='auto'"),
        ("vlba-3c111-15ghz.uvfits", {"imsize": 256, "cell": "0.15mas"}, {"good", "limited"}, ""),
    ],
)
def test_real_vlbi(observed, name, options, grades, advice):
    verdict = tpurify(observed(name), "a", **options)["verdict"]
    assert verdict["grade"] in grades and advice in verdict["text"] and "closure" in Path("a.log").read_text()


@pytest.mark.parametrize(("rms", "peak", "is_above"), [(2.0, 2.0, False), (2.0, 4.0, True), (4.0, 2.0, True)])
def test_a_high_rms_is_not_noise_even_if_it_lies_beside_bright_emission(rms, peak, is_above):
    evidence = SimpleNamespace(rms=np.array([rms]), peak=peak, misfit=1.0)
    assert _is_above_noise(SimpleNamespace(evidence=evidence, solution=SimpleNamespace(report=None))) == is_above
