"""Self-calibration of gains, delays, bandpasses and leakage, and the calibration that goes out and comes in."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from signal_chains import CHANNELS, SIGMA, SKY, STATIONS, column, electronics, through
from truth import CIRCULAR, GRID, LINEAR, assert_sources_found, observe, pixels, snapshot, write_ms, write_uvfits

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.calibration.signal.smoothing import Quadratic, smoothed
from casapurify.data.conditioning import SCANS_A_FILE
from casapurify.jones.signal.slots import Steps
from casapurify.jones.station.interval import Interval

DIRTY = {"niter": 0, "overwrite": True, **GRID}


def test_the_banded_posterior_is_that_of_a_dense_gaussian_process():
    random = np.random.default_rng(0)
    slots, stations, variance = 9, 3, 0.7
    roots = random.standard_normal((slots, stations, 5))
    problem = Quadratic(
        hessians=roots @ roots.swapaxes(1, 2),
        gradients=random.standard_normal((slots, stations)),
        values=random.standard_normal((slots, stations)),
    )
    times = np.cumsum(random.uniform(1, 3, slots))
    steps = Steps.between(times, runs=np.arange(slots) // 4, stretches=np.zeros(slots))
    values, evidence, _ = smoothed(problem, steps, variance, np.log([0.8, 3.0, 0.5]), search=False)

    places = np.append(0, np.cumsum(steps.distances / 3.0 + 0.5 * steps.is_edge))
    prior = np.kron(0.8**2 * np.exp(-np.abs(places[:, None] - places)), np.eye(stations))
    hessian = np.einsum("st,sab->satb", np.eye(slots), problem.hessians).reshape(prior.shape) / variance
    right = problem.gradients.ravel() / variance + hessian @ problem.values.ravel()
    mean = np.linalg.solve(hessian + np.linalg.inv(prior), right)
    np.testing.assert_allclose(values.ravel(), mean, atol=1e-8)
    assert evidence == pytest.approx(right @ mean - np.linalg.slogdet(np.eye(len(prior)) + prior @ hessian)[1])


@pytest.mark.parametrize(("correlations", "terms"), [(CIRCULAR, "GKBD"), (LINEAR, "GKBDX")])
def test_auto_finds_the_whole_chain_and_its_files_apply_it_again(correlations, terms):
    window, clean = through(terms, correlations)
    Path("in").mkdir()
    vis = write_ms("in/a.ms", window)
    before = snapshot("in")
    summary = tpolsara(vis, "a", selfcal="auto", stokes="IQUV", outputvis="out/a.ms", **GRID)
    assert summary["terms"] == list(terms) and summary["verdict"]["grade"] == "good" and summary["converged"]
    assert_sources_found(summary, SKY, 0.02)
    calibrated = column("out/a.ms")
    # Gains leave a small shift free.
    assert (calibrated - clean).real.std() < 1.5 * SIGMA < (window.data - clean).real.std() / 4
    assert snapshot("in") == before and Path("a.calibration.png").exists()

    with h5py.File("a.h5") as file:
        # DP3 needs room for a null after the longest name.
        assert file["sol000/phase000/ant"].dtype.itemsize == len("A11") + 1
    by_term = [f"a.{letter}.cal" for letter in terms]
    for gaintable in (summary["caltables"], by_term, "a.h5"):
        tpolsara(vis, "b", gaintable=gaintable, outputvis="b.ms", **DIRTY)
        np.testing.assert_allclose(column("b.ms"), calibrated, atol=2e-5)


def test_dterms_pass_from_one_track_to_another():
    summary = tpolsara(write_ms("a.ms", through("D")[0].taken(slice(66 * 18))), "a", selfcal="auto", **GRID)
    assert summary["terms"] == ["D"]
    late, clean = through("D")
    tpolsara(write_ms("b.ms", late.taken(slice(66 * 18, None))), "b", gaintable="a.D.cal", outputvis="c.ms", **DIRTY)
    assert (column("c.ms") - clean[66 * 18 :]).real.std() < 1.05 * SIGMA


def test_named_terms_with_a_reference_station_and_a_flux_scale():
    vis = write_ms("a.ms", through("GK")[0])
    summary = tpurify(vis, "a", selfcal="g,k,b,d", refant="A3", totalflux=3.6, **GRID)
    assert summary["terms"] == ["G", "K"] and summary["flux"]["I"] == pytest.approx(3.6, rel=0.01)
    assert [sentence.split(",")[0] for sentence in summary["left_off"]] == [
        "The bandpasses (B) stayed off",
        "The D-terms (D) stayed off",
    ]
    assert np.abs(np.angle(column("a.G.cal", "CPARAM")[column("a.G.cal", "ANTENNA1") == 3])).max() < 1e-6
    phases = np.angle(electronics("K")[0, :, :, 0, 0])
    slopes = np.diff(phases, axis=0)[0] / (2 * np.pi * 0.02)
    np.testing.assert_allclose(column("a.K.cal", "FPARAM")[:STATIONS, 0, 0], slopes - slopes[3], atol=0.03)


@pytest.mark.parametrize("signal", [10, 50, 5000])
def test_perfect_data_get_no_term(signal):
    window = observe({(37, 28): (1.0, 0, 0, 0)}, channels=2, sigma=np.sqrt(2 * 2 * 66 * 24) / signal)
    # Noise must not pass for signal even with weights that claim far too little, and no scan to measure it in.
    window.weight *= 1e4
    window.columns["SCAN_NUMBER"] = np.unique(window.time, return_inverse=True)[1]
    vis = write_ms("a.ms", window)
    plain = tpurify(vis, "plain", **GRID)
    for selfcal in ("auto", "p", "ap"):
        summary = tpurify(vis, selfcal, selfcal=selfcal, **GRID)
        assert summary["terms"] == summary["caltables"] == [] and "too faint" in summary["left_off"][-1]
        assert summary["flux"]["I"] == pytest.approx(plain["flux"]["I"], abs=0.5 / signal)


def test_auto_starts_from_arbitrary_phases():
    window, _ = through("B", sky={(32, 32): (1.8, 0, 0, 0)})
    step = np.unique(window.time, return_inverse=True)[1] // 4
    random = np.random.default_rng(0)
    gains = np.exp(2j * np.pi * (random.random((6, STATIONS, 1)) + random.random((STATIONS, 2))))
    window.data *= (gains[step, window.first, :, None] * gains[step, window.second, None].conj()).reshape(-1, 1, 4)
    summary = tpurify(write_ms("a.ms", window), "a", selfcal="auto", **GRID)
    assert summary["start"] == "point" and {"G", "B"} <= set(summary["terms"])
    assert summary["flux"]["I"] == pytest.approx(1.8, rel=0.03) and summary["verdict"]["grade"] == "good"


@pytest.mark.parametrize("selfcal", ["auto", "ap"])
def test_the_channels_of_a_cube_share_their_gains(selfcal):
    window, clean = through("G")
    noise = observe({(0, 0): (0, 0, 0, 0)}, sigma=SIGMA, channels=CHANNELS).data
    window.data = noise + (window.data - noise) * np.array([1, 0, 0.05, 0, 0, 0, 0, 0])[:, None]
    vis = write_ms("a.ms", window.taken(channels=slice(3)))
    summary = tpurify(vis, "a", selfcal=selfcal, specmode="cubedata", **GRID)
    assert summary["terms"] == ["G"]
    if selfcal == "auto":
        assert tpurify(vis, "b", selfcal="G", specmode="cubedata", startmodel="a.model", **GRID)["terms"] == ["G"]
    np.testing.assert_allclose(fits.getdata("a.model.fits").sum(axis=(1, 2, 3)), [1.8, 0, 0.09], rtol=0.03, atol=0.003)


def test_data_in_the_feeds_frame_are_recognised_and_taken():
    window, clean = through("", frame="feeds")
    vis = write_ms("a.ms", window)
    verdict = tpolsara(vis, "a", **GRID)["verdict"]
    assert verdict["cause"] == "frame" and "parang=True" in verdict["text"]
    assert_sources_found(tpolsara(vis, "b", parang=True, outputvis="b.ms", **GRID), SKY, 0.01)
    assert (column("b.ms") - clean).real.std() < 1.02 * SIGMA


def test_leakage_that_is_left_is_named():
    verdict = tpolsara(write_ms("a.ms", through("D")[0]), "a", **GRID)["verdict"]
    assert verdict["cause"] == "leakage" and "selfcal='auto'" in verdict["text"]


@pytest.mark.parametrize("refant", ["", "A2"])
def test_the_leakage_that_only_turns_the_polarization_is_held(refant):
    vis = write_ms("a.ms", through("D")[0].taken(channels=slice(3, 5)))
    summary = tpolsara(vis, "a", leakage="all", refant=refant, imsize=48, cell="16arcsec")
    found = np.array([[complex(*dterms[hand]) for hand in "RL"] for dterms in summary["dterms"].values()])
    true = electronics("D")[0, 3:5].mean(axis=0)[:, [0, 1], [1, 0]]
    turn = (true[2, 0] - true[2, 1].conj()) / 2 if refant else 0
    np.testing.assert_allclose(found, true - [turn, -np.conj(turn)], atol=0.004)
    assert not summary["dterms_undetermined"]


def test_averaged_rows_share_their_times():
    window, _ = through("G")
    window.flag[np.random.default_rng(0).random(len(window.time)) < 0.2] = True
    summary = tpurify(write_ms("a.ms", window), "a", selfcal="ap", timebin="2000s", **GRID)
    assert len(np.unique(column("a.G.cal", "TIME"))) == 12 and summary["chi2_reduced"]["closure_phase"] is not None


def test_intervals_join_neither_days_nor_files():
    time = np.array([0, 10, 20, 30, 86400, 86410, 86420, 86430])
    scan = np.array([1, 1, 2, 2, 2, 2, 2 + SCANS_A_FILE, 2 + SCANS_A_FILE])
    assert Interval(np.inf).bins(time, scan).tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert Interval(np.inf, scans=8).bins(time, scan).tolist() == [0, 0, 0, 0, 1, 1, 2, 2]
    window, _ = through("G")
    window.columns["SCAN_NUMBER"] = 1
    files = [write_ms(f"{n}.ms", window.taken(slice(66 * 2 * n, 66 * 2 * (n + 1)))) for n in range(2)]
    tpurify(files, "a", timebin="scan", outputvis="b.ms", selfcal="ap", **GRID)
    assert len(np.unique(column("a.G.cal", "TIME"))) == 2


@pytest.mark.parametrize(
    ("write", "name"), [(write_ms, "b.uvfits"), (write_uvfits, "b.uvfits"), (write_uvfits, "b.ms")]
)
def test_outputvis_in_another_format_gives_the_same_image(write, name):
    window = observe()
    window.weight[:, 1] *= 3
    window.flag[::7, 2] = True
    first = tpolsara(write("a", window), "a", stokes="IQUV", outputvis=name, **DIRTY)
    second = tpolsara(name, "b", stokes="IQUV", **DIRTY)
    np.testing.assert_allclose(pixels(second, "image"), pixels(first, "image"), atol=2e-5)


def test_bad_tables_and_copies_are_refused_by_name():
    vis = write_ms("a.ms", through("GB")[0])
    tpurify(vis, "a", selfcal="G,B", **GRID)
    with tables.table("a.G.cal", readonly=False, ack=False) as table:
        table.putinfo({"type": "Calibration", "subType": "Fringe Jones", "readme": ""})
    with h5py.File("a.h5", "r+") as file:
        file["sol000/phase000"].attrs["TITLE"] = np.bytes_("tec")
    other = observe()
    other.frequencies *= 3
    Path("notes").mkdir()
    Path("text.h5").write_text("no")
    before = snapshot("a.ms")
    for options, message in (
        ({"gaintable": "a.G.cal"}, "'Fringe Jones'"),
        ({"gaintable": "a.h5"}, "'tec'"),
        ({"gaintable": "text.h5"}, "as an h5parm"),
        ({"gaintable": "a.ms"}, "holds no calibration"),
        ({"gaintable": "nothing"}, "Check its name"),
        ({"gaintable": "a.B.cal", "vis": write_ms("other.ms", other)}, "no solutions near"),
        ({"outputvis": "a.ms"}, "would overwrite"),
        ({"outputvis": "a.ms/copy"}, "would overwrite"),
        ({"outputvis": "b.image"}, "would overwrite"),
        ({"outputvis": "notes"}, "holds no visibilities"),
        ({"outputvis": "other.ms", "overwrite": False}, "overwrite=True"),
        ({"selfcal": "G,Z"}, "a list of G, K, B, D, X"),
        ({"selfcal": "auto", "refant": "LM", "niter": "auto"}, "refant"),
        ({"parang": True, "vis": write_ms("dual.ms", observe(correlations=("XX", "YY")))}, "parang needs"),
    ):
        with pytest.raises(CasapurifyError, match=message):
            tpurify(**{"vis": vis, "imagename": "b", **DIRTY, **options})
    assert snapshot("a.ms") == before
