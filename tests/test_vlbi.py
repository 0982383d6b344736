"""VLBI's field, its start, its components and closures, and D-terms by window and from several sources."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from casacore import tables
from jets import FWHM, MAS, across_the_earth, vlbi_window
from truth import CIRCULAR, DEC, GRID, LATITUDE, LIGHT, hour_angle, observe, pixels, scans, write_ms

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.calibration.averages import Averages
from casapurify.calibration.start.phases import are_calibrated
from casapurify.jones.station.leakage_estimate import PRIOR_SPREAD, LeakageEstimate

FREQUENCY = 15e9
# Flux, east, north and FWHM, in Jy and mas.
KNOTS = np.array([[1.0, 0, 0, 0], [0.5, 1.6, 0.8, 0.6]])


def knots(u, v, frequency, parts=KNOTS):
    uv = np.column_stack([u, v]) * MAS
    taper = np.outer(np.sum(uv**2, axis=1), 2 * (np.pi * parts[:, 3] / FWHM) ** 2)
    return np.outer([1, 0, 0], np.exp(2j * np.pi * uv @ parts[:, 1:3].T - taper) @ parts[:, 0])


def scramble(window):
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random((7, 12)))
    window.data *= (gains[scans(window.time), window.first] * gains[scans(window.time), window.second].conj())[
        :, None, None
    ]
    return window


def test_a_sparse_array_needs_no_grid_and_its_site_baseline_gets_a_component():
    halo = np.array([[1.0, 0, 0, 0], [0.5, 0.7, 0.3, 0], [0.8, 0, 0, 25]])
    window = vlbi_window(lambda *uv: knots(*uv, parts=halo), FREQUENCY, antennas=6, has_twin=True)
    clean = window.data.copy()
    vis = across_the_earth(write_ms("a.ms", scramble(window)))
    summary = tpurify(vis, "a", selfcal="ap", savemodel="modelcolumn")
    assert summary["start"] == "closure" and summary["converged"] and summary["chi2_reduced"]["closure_phase"] < 1.5
    assert summary["flux"]["I"] == pytest.approx(1.5, rel=0.05)
    assert summary["large_scale"]["flux"]["I"] == pytest.approx(0.8, rel=0.1)
    model = pixels(summary, "model")[0]
    assert model[8:-8, 8:-8].sum() > 0.99 * model.sum()
    with tables.table(str(vis), ack=False) as table:
        np.testing.assert_allclose(np.abs(table.getcol("MODEL_DATA")[..., 0]), np.abs(clean[..., 0]), atol=0.15)

    # The same field serves a restart, and the same start a field three times as wide.
    side, cell = summary["parameters"]["imsize"][0], summary["parameters"]["cell"]
    image = pixels(summary, "image")[0]
    assert tpurify(vis, "a", restart=True, niter=0)["geometry"] == summary["geometry"]
    wide = tpurify(vis, "wide", selfcal="ap", imsize=3 * side, cell=cell)
    assert wide["normal"] == summary["normal"]
    middle = pixels(wide, "image")[0, side:-side, side:-side]
    assert np.corrcoef(middle.ravel(), image.ravel())[0, 1] > 0.995


def test_a_field_that_cuts_the_source_off_is_named():
    blob = np.array([[1.0, 0, 0, 0.3], [1.0, 2.2, 0, 1.2]])
    vis = across_the_earth(write_ms("a.ms", vlbi_window(lambda *uv: knots(*uv, parts=blob), FREQUENCY, antennas=6)))
    summary = tpurify(vis, "a", imsize=32, cell="0.15mas", points=False)
    assert any("edge of the image" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("offset", [0, 40])
@pytest.mark.parametrize("errors", ["none", "by scan", "constant"])
def test_whether_phases_are_calibrated_is_told_with_no_grid(errors, offset):
    window = vlbi_window(lambda *uv: knots(*uv, parts=KNOTS + [0, offset, 0, 0]), FREQUENCY, antennas=10)
    stamp = np.unique(window.time, return_inverse=True)[1]
    phases = np.random.default_rng(1).uniform(0, 7, (stamp.max() + 1, 12))[stamp * (errors == "by scan")] * (
        errors != "none"
    )
    rows = np.arange(len(stamp))
    u, v = window.uvw[:, :2].T * FREQUENCY / LIGHT
    data = window.data[:, 0, 0] * np.exp(1j * (phases[rows, window.first] - phases[rows, window.second]))
    ends = {"first": window.first, "second": window.second}
    table = Averages(window=0 * u, time=window.time, bin=stamp, u=u, v=v, data=data, variance=1e-4 + 0 * u, **ends)
    assert are_calibrated(table) == (errors == "none")


def test_components_and_closures_of_a_jet():
    window = vlbi_window(knots, FREQUENCY, antennas=9)
    window.weight[(window.first == 3) | (window.second == 3)] *= 4
    summary = tpurify(across_the_earth(write_ms("a.ms", window)), "a", imsize=96, cell="0.15mas", diagnostics=True)
    core, knot = Table.read(summary["outputs"]["components.fits"], mask_invalid=False)
    assert core["UNRESOLVED"] and core["FWHM"] < 0.15 and not knot["UNRESOLVED"]
    for name, value in zip(("I", "EAST", "NORTH", "FWHM"), KNOTS[1], strict=True):
        assert abs(knot[name] - value) < 4 * knot[f"E_{name}"] < 0.03
    assert knot["TB"] == pytest.approx(1.222e12 * 0.5 / (15 * 0.6) ** 2, rel=0.05) and core["TB"] > 10 * knot["TB"]

    closures = Table.read(summary["outputs"]["closures.fits"], "CLOSURES")
    row = closures[closures["KIND"] == "phase"][5]
    stations = [int(name[1:]) for name in row["LOOP"].split("-")]
    product = 1
    for a, b in zip(stations, np.roll(stations, -1), strict=True):
        (sample,) = window.data[
            (abs(window.time - row["TIME"]) < 1) & (window.first == min(a, b)) & (window.second == max(a, b))
        ]
        product *= sample[0, ::3].mean() if a < b else sample[0, ::3].mean().conj()
    assert row["VALUE"] == pytest.approx(np.degrees(np.angle(product)), abs=1e-3)
    by_station = summary["chi2_by_station"]
    assert by_station.pop("A3") == pytest.approx(4, rel=0.2) and max(by_station.values()) < 2
    assert Path(summary["outputs"]["closures.png"]).stat().st_size > 10_000


def leaky(sources, dterms, seed, sigma=0.01, shift=0.0):
    """J = [[1, D_R·e^{2iχ}], [D_L·e^{−2iχ}, 1]] for each station."""
    window = observe(sources, CIRCULAR, sigma=0, channels=1, antennas=8)
    hour, latitude = hour_angle(window.time), LATITUDE + np.radians(0.18)
    turn = np.exp(2j * np.arctan2(np.sin(hour), np.tan(latitude) * np.cos(DEC) - np.sin(DEC) * np.cos(hour)))
    first, second = (
        np.array([[turn**0, dterms[end, 0] * turn], [dterms[end, 1] / turn, turn**0]]).transpose(2, 0, 1)
        for end in (window.first, window.second)
    )
    seen = first @ window.data.reshape(-1, 2, 2) @ second.conj().transpose(0, 2, 1)
    window.data = (
        seen.reshape(-1, 1, 4) + observe({(0, 0): (0,) * 4}, sigma=sigma, channels=1, antennas=8, seed=seed).data
    )
    window.weight /= sigma**2
    window.frequencies = window.frequencies + shift
    window.uvw *= 1.4e9 / window.frequencies
    return window


def some_dterms(seed):
    return np.random.default_rng(seed).normal(0, 0.03, (8, 2, 2)).view(complex)[..., 0] * (np.arange(8) > 0)[:, None]


def as_array(table):
    return np.array([[complex(*table[f"A{n}"][hand]) for hand in "RL"] for n in range(1, 8)])


LEAKY = {"leakage": [f"A{n}" for n in range(1, 8)], **GRID}
TARGET = {(40, 20): (1.0, 0.1, -0.2, 0)}


@pytest.mark.parametrize("difference", [0, 0.5])
def test_each_window_has_its_own_dterms_only_if_they_differ(difference):
    truths = some_dterms(0), some_dterms(0) + difference * some_dterms(1)
    windows = [leaky(TARGET, dterms, seed, shift=seed * 1e7) for seed, dterms in enumerate(truths)]
    summary = tpolsara(write_ms("a.ms", *windows), "a", **LEAKY)
    found = [as_array(entry["dterms"]) for entry in summary["dterms_by_window"]]
    np.testing.assert_allclose(found, np.array(truths)[:, 1:], atol=0.005)
    assert np.array_equal(*found) == (not difference) and summary["chi2_reduced"]["cross_hands"] < 1.1
    with tables.table(summary["outputs"]["D.cal"], ack=False) as table:
        stored = table.query("ANTENNA1 == 2 AND SPECTRAL_WINDOW_ID == 1").getcol("CPARAM")[0, 0]
    np.testing.assert_allclose(stored, found[1][1], atol=1e-5)


def test_a_bright_source_of_the_session_gives_a_faint_target_its_dterms():
    dterms = some_dterms(2)
    write_ms("bright.ms", leaky({(30, 35): (8.0, -0.3, 0.2, 0)}, dterms, 1, sigma=0.05))
    target = write_ms("a.ms", leaky(TARGET, dterms, 0, sigma=0.05))
    alone = tpolsara(target, "alone", **LEAKY)
    joint = tpolsara(target, "joint", leakagesources="bright.ms", **LEAKY)
    errors = [np.std((as_array(run["dterms"]) - dterms[1:]).view(float)) for run in (alone, joint)]
    assert errors[1] < errors[0] / 4 and 0.25 < errors[1] / as_array(joint["dterm_errors"]).view(float).mean() < 1.5
    assert json.loads(Path("joint.calibration.json").read_text())["dterms"] == joint["dterms"]
    assert not list(Path().glob(".*partial")) and not list(Path().glob("*look*"))
    with pytest.raises(CasapurifyError, match="neither a file .* nor a field"):
        tpolsara(target, "b", leakagesources="absent.ms", **LEAKY)


def test_estimates_of_different_stations_combine_as_one_least_squares_fit():
    random = np.random.default_rng(0)
    designs = [random.standard_normal((30, 8)) for _ in range(2)]
    data = random.standard_normal((2, 30))
    estimates = []
    for names, design, values in zip(("AB", "CB"), designs, data, strict=True):
        covariance = np.linalg.inv(design.T @ design + np.eye(8) / PRIOR_SPREAD**2)
        mean = covariance @ design.T @ values
        estimates.append(LeakageEstimate(stations=tuple(names), values=mean, covariance=covariance, measured=mean != 0))
    whole = np.zeros((60, 12))
    whole[:30, :8], whole[30:, 8:], whole[30:, 4:8] = designs[0], designs[1][:, :4], designs[1][:, 4:]
    expected = np.linalg.lstsq(np.vstack([whole, np.eye(12) / PRIOR_SPREAD]), np.append(data, np.zeros(12)))[0]
    np.testing.assert_allclose(LeakageEstimate.combined(estimates, "AB").values, expected[:8], atol=1e-12)
