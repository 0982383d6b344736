"""Data whose gains are unknown, right–left ratios, and the leakage of linear and mixed feeds."""

import json
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from truth import DEC, GRID, LATITUDE, LINEAR, assert_sources_found, hour_angle, observe, pixels, scans, write_ms

from casapurify import CasapurifyError, tmeasure, tpolsara, tpurify

M87 = {"imsize": 64, "cell": "2uas", "uvrange": ">0.1Glambda"}
# A field of few beams for this array, with no w-terms to speak of.
FEW = {"imsize": 32, "cell": "4e-6arcsec"}
TRIPLE = {(32, 32): (1.0, 0, 0, 0), (38, 25): (0.6, 0, 0, 0), (27, 36): (0.3, 0, 0, 0)}
TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)


def correlation(first, second, sigma):
    first, second = (gaussian_filter(image.astype(float), sigma, mode="constant") for image in (first, second))
    overlap = fftconvolve(first, second[::-1, ::-1]).max() / first.size
    return (overlap - first.mean() * second.mean()) / (first.std() * second.std())


def scrambled(window, seed=0):
    """Arbitrary phases in each scan, amplitudes of 5%, and a fourth station that is off by factors of two."""
    random = np.random.default_rng(seed)
    scan = scans(window.time)
    logs = random.standard_normal((7, 12)) * np.where(np.arange(12) == 3, 0.7, 0.05)
    gains = np.exp(logs + 2j * np.pi * random.random((7, 12)))
    product = (gains[scan, window.first] * gains[scan, window.second].conj())[:, None, None]
    window.data = window.data * product
    window.weight = window.weight / np.abs(product) ** 2
    return window


def few_beams(sources=TRIPLE, **options):
    window = observe(sources, channels=1, cell=4.0, **options)
    window.uvw *= 1e6
    return window


def drawn(sources, size):
    sky = np.zeros((64, 64))
    sky[tuple(np.transpose(list(sources)))] = [flux[0] for flux in sources.values()]
    return sky[32 - size // 2 : 32 + size // 2, 32 - size // 2 : 32 + size // 2]


@pytest.mark.parametrize(("make", "grid", "normal"), [(few_beams, FEW, "lowrank"), (observe, GRID, "toeplitz")])
def test_arbitrary_phases_and_a_bad_station(make, grid, normal):
    window = make(TRIPLE) if make is few_beams else make(TRIPLE, channels=1)
    summary = tpurify(write_ms("a.ms", scrambled(window)), "a", selfcal="ap", **grid)
    assert (summary["normal"], summary["start"]) == (normal, "closure") and not summary["warnings"]
    assert correlation(pixels(summary, "model")[0], drawn(TRIPLE, grid["imsize"]), 2) > 0.97
    assert summary["flux"]["I"] == pytest.approx(1.9, rel=0.05) and summary["chi2_reduced"]["visibilities"] < 1.1
    spreads = summary["gain_spread"]
    assert spreads.pop("A3") > 0.3 and max(spreads.values()) < 0.12


def test_two_points_seen_by_few_stations_stay_points():
    sources = {(32, 32): (1.0, 0, 0, 0), (38, 25): (0.5, 0, 0, 0)}
    summary = tpurify(write_ms("a.ms", scrambled(few_beams(sources, antennas=6))), "a", selfcal="ap", **FEW)
    assert summary["points"] == 2 and summary["converged"] and not summary["warnings"]
    assert summary["flux"]["I"] == pytest.approx(1.5, rel=0.05)


def test_phases_that_are_roughly_right_keep_the_position_and_totalflux_sets_the_scale():
    summary = tpurify(
        write_ms("a.ms", few_beams({(37, 28): (1.0, 0, 0, 0)})), "a", selfcal="ap", totalflux="2500mJy", **FEW
    )
    model = pixels(summary, "model")[0]
    assert np.unravel_index(model.argmax(), model.shape) == (21, 12) and model.sum() == pytest.approx(2.5, rel=0.01)
    gains = [abs(complex(*entry["gain"])) for entry in json.loads(Path("a.calibration.json").read_text())["gains"]]
    np.testing.assert_allclose(gains, 2.5**-0.5, rtol=0.05)
    with pytest.raises(CasapurifyError, match="above zero"):
        tpurify("a.ms", "b", totalflux=0, selfcal="ap", **FEW)


def test_a_start_model_serves_for_arbitrary_phases():
    tpurify(write_ms("clean.ms", observe(TRIPLE, channels=1)), "start", **GRID)
    vis = write_ms("a.ms", scrambled(observe(TRIPLE, channels=1, seed=1)))
    summary = tpurify(vis, "a", selfcal="ap", startmodel="start.model", **GRID)
    assert summary["start"] == "model"
    assert_sources_found(summary, TRIPLE, 0.05)


def test_starts_that_disagree_are_reported():
    """Three stations have one closure phase at a time, and no closure amplitude."""
    sources = {(26, 26): (1, 0, 0, 0), (38, 27): (0.9, 0, 0, 0), (33, 39): (0.8, 0, 0, 0), (30, 33): (0.7, 0, 0, 0)}
    summary = tpurify(write_ms("a.ms", scrambled(few_beams(sources, antennas=3, sigma=0.02))), "a", selfcal="ap", **FEW)
    assert summary["start_agreement"] < 0.9 and any("Different starts" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("stokes", ["IQU", "IQUV"])
def test_right_left_ratios_go_to_the_stations_that_have_them(stokes):
    sources = {(40, 20): (1.0, 0.3, -0.2, 0.1 if "V" in stokes else 0), (18, 37): (0.5, -0.1, 0.2, 0)}
    window = observe(sources, channels=2)
    ratios = np.ones((7, 12), complex)
    ratios[:, 2] = 1.2 * np.exp(2.5j)
    ratios[:, 7] = np.exp(0.4j * np.arange(7))
    hands = np.stack([ratios**0.5, ratios**-0.5], -1)
    scan = scans(window.time)
    window.data *= (hands[scan, window.first, :, None] * hands[scan, window.second, None].conj()).reshape(-1, 1, 4)
    summary = tpolsara(write_ms("a.ms", window), "a", selfcal="ap", stokes=stokes, **GRID)
    assert summary["right_left_stations"] == ["A2", "A7"] and summary["chi2_reduced"]["cross_hands"] < 1.1
    assert_sources_found(summary, sources, 0.03)
    solved = [complex(*entry["ratio"]) for entry in json.loads(Path("a.calibration.json").read_text())["right_left"]]
    np.testing.assert_allclose(solved, ratios[1:, [2, 7]].ravel(), atol=0.04)


@pytest.mark.parametrize("circular", [(), (2, 5, 6)])
def test_leakage_of_linear_and_mixed_feeds(circular):
    """Each station's voltages are turned to its feed, mixed there, and turned back."""
    sources = {(40, 20): (1.0, 0.1, -0.2, 0), (18, 37): (0.5, -0.1, 0.05, 0)}
    window = observe(sources, LINEAR, sigma=0, channels=2)
    random = np.random.default_rng(5)
    dterms = random.uniform(0.02, 0.1, (12, 2)) * np.exp(7j * random.random((12, 2))) * (np.arange(12) > 0)[:, None]
    hour = hour_angle(window.time)
    latitude = LATITUDE + np.radians(0.18)  # Geodetic.
    angle = np.arctan2(np.sin(hour), np.tan(latitude) * np.cos(DEC) - np.sin(DEC) * np.cos(hour))
    bases = np.array([TO_CIRCULAR if n in circular else np.eye(2) for n in range(12)])
    offsets = np.where(np.isin(range(12), circular), 0.0, 0.6)

    def jones(end):
        cos = np.cos(angle + offsets[end])
        sin = np.sin(angle + offsets[end])
        one = np.ones(len(end))
        to_feed = bases[end] @ np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
        mixing = np.array([[one, dterms[end, 0]], [dterms[end, 1], one]]).transpose(2, 0, 1)
        # A circular feed's correlations are stored as they were made.
        return bases[end] @ np.linalg.inv(to_feed) @ mixing @ to_feed

    seen = np.einsum(
        "rij,rcjk,rlk->rcil", jones(window.first), window.data.reshape(-1, 2, 2, 2), jones(window.second).conj()
    )
    window.data = seen.reshape(window.data.shape) + observe({(0, 0): (0, 0, 0, 0)}, sigma=0.01, channels=2).data
    window.weight *= 1e4
    hands = np.array(["RL" if n in circular else "XY" for n in range(12)])
    parts = []
    for first, second in sorted(set(zip(hands[window.first], hands[window.second], strict=True))):
        parts.append(window.taken((hands[window.first] == first) & (hands[window.second] == second)))
        parts[-1].correlations = tuple(a + b for a in first for b in second)
    vis = write_ms("a.ms", *parts)
    solved = [f"A{n}" for n in range(1, 12)]
    with tables.table(f"{vis}/FEED", readonly=False, ack=False) as feeds:
        feeds.putcol("POLARIZATION_TYPE", np.array(list(map(list, hands))))
        feeds.putcol("RECEPTOR_ANGLE", offsets[:, None] + [0, np.pi / 2])
    summary = tpolsara(vis, "a", leakage=solved, savemodel="modelcolumn", **GRID)
    found = [[complex(*summary["dterms"][f"A{n}"][hand]) for hand in hands[n]] for n in range(1, 12)]
    errors = [[max(summary["dterm_errors"][f"A{n}"][hand]) for hand in hands[n]] for n in range(1, 12)]
    assert (np.abs(found - dterms[1:]) < np.minimum(4 * np.array(errors), 0.006)).all()
    assert_sources_found(summary, sources, 0.01)
    with tables.table(str(vis), ack=False) as table:
        assert np.std(table.getcol("MODEL_DATA") - table.getcol("DATA")) < 0.15


def test_error_maps_hold_the_gains():
    def run(seed, **options):
        window = observe(TRIPLE, channels=1, antennas=5, seed=seed)
        gains = np.exp(0.1 * np.random.default_rng(seed).standard_normal((7, 5)))
        scan = scans(window.time)
        window.data *= (gains[scan, window.first] * gains[scan, window.second])[:, None, None]
        return tpurify(
            write_ms(f"{seed}.ms", window), f"{seed}", selfcal="ap", solint="scan", nthreads=1, **GRID, **options
        )

    claimed = pixels(run(0, errormaps=8), "image.error")[0, 32, 32]
    thermal = pixels(tpurify("0.ms", "fixed", errormaps=4, **GRID), "image.error")[0, 32, 32]
    real = np.std([pixels(run(seed), "image")[0, 32, 32] for seed in range(1, 9)], ddof=1)
    assert 0.5 < claimed / real < 2 and thermal < real / 2


def test_the_ring_of_m87_from_the_network_calibrated_file(observed):
    summary = tpurify(observed("eht-m87-apr11-lo-netcal.uvfits"), "a", selfcal="ap", totalflux=0.6, **M87)
    ring = tmeasure("a.model", blur="5uas")
    known = tpurify(observed("eht-m87-apr11-lo.uvfits"), "known", **M87)
    assert summary["converged"] and 39 < ring["diameter"] < 45 and 150 < ring["orientation"] < 200
    assert max(summary["chi2_reduced"][name] for name in ("closure_phase", "log_closure_amplitude")) < 2
    assert correlation(pixels(summary, "model")[0], pixels(known, "model")[0], 7.5 / 2.355) > 0.96
    assert summary["flux"]["I"] == pytest.approx(0.6, rel=0.01) and summary["gain_spread"]["LM"] > 0.2
