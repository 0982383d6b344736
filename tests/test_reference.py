"""The fidelity targets, on the reference cases and the real observations."""

import re

import numpy as np
import pytest
from casacore import tables
from conftest import ROOT
from truth import box_flux, dirty_image, pixels, python

from casapurify import CasapurifyError, tmeasure, tpolsara, tpurify

M87 = {"imsize": 64, "cell": "2uas", "uvrange": ">0.1Glambda"}


def image(cases, name, seed=0, **options):
    case = cases.CASES[name]()
    cases.write(case, f"{seed}.ms", seed)
    task = tpolsara if len(case.sky) > 1 else tpurify
    summary = task(f"{seed}.ms", f"{seed}", imsize=case.sky.shape[-1], cell=f"{case.cell}arcsec", **options)
    assert summary["converged"] and not summary["warnings"]
    return {**summary, **cases.score(case.sky, summary["outputs"]["model.fits"])}


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [("m31", {}, 32.4), ("m31", {"solver": "pd"}, 32.4), ("30dor", {}, 27), ("cyga", {}, 32)],
)
def test_stokes_i(cases, name, options, least):
    assert image(cases, name, **options)["snr_db"] >= least


@pytest.mark.parametrize(
    ("name", "seeds", "most"), [("forward-jet", 1, (0.158, 0.215)), ("counter-jet", 5, (0.41, 0.59))]
)
def test_polarized(cases, name, seeds, most):
    scores = [image(cases, name, seed) for seed in range(seeds)]
    assert (np.mean([(score["nrmse_i"], score["nrmse_p"]) for score in scores], axis=0) <= most).all()
    assert not any(score["unphysical_pixels"] for score in scores)


@pytest.mark.parametrize(
    ("name", "prior", "papers"), [("m31", "dirac", 23.4), ("30dor", "dirac", 18.8), ("m31", "tv", 28.6)]
)
def test_the_constrained_problem_is_within_a_decibel_of_purify(cases, name, prior, papers):
    assert image(cases, name, prior=prior, epsilon="chi2")["snr_db"] >= papers - 1


@pytest.mark.parametrize(("name", "papers"), [("forward-jet", (0.2442, 0.2876)), ("counter-jet", (0.5089, 0.6500))])
def test_total_variation_makes_no_terraces_of_the_jets(cases, name, papers):
    score = image(cases, name, prior="tv", reweights=0)
    assert score["nrmse_i"] <= papers[0] and score["nrmse_p"] <= papers[1]


@pytest.mark.parametrize("name", ["points-circular", "points-linear"])
def test_points_in_a_wide_field(cases, name):
    model, sky = pixels(image(cases, name, stokes="IQUV"), "model"), cases.CASES[name]().sky
    for y, x in np.argwhere(sky[0]):
        assert model[0, y - 1 : y + 2, x - 1 : x + 2].argmax() == 4
        np.testing.assert_allclose(box_flux(model, (y, x), 1), sky[:, y, x], atol=0.02)


def test_the_ring_of_m87(observed):
    ring = tmeasure(tpolsara(observed("eht-m87-apr11-lo.uvfits"), "a", **M87)["outputs"]["model"], blur="5uas")
    assert 38 < ring["diameter"] < 45 and 150 < ring["orientation"] < 200 and 0.4 < ring["flux"] < 0.8


def test_the_polarized_ring_of_m87(observed):
    done = python(ROOT / "tasks" / "reduce_eht.py", "raw", observed("eht-m87-apr11-lo-raw.uvfits"))
    raw = {
        name: np.array([complex(a), complex(b)]) / 100
        for name, a, b in re.findall(r"(..): D_R (\S+)%, D_L (\S+)%", done.stdout)
    }
    known = tpolsara(observed("eht-m87-apr11-hi.uvfits"), "hi", leakage="LM,AZ,PV", **M87)["dterms"]
    for name in ("raw", "hi"):
        ring = tmeasure(f"{name}.model.fits", blur="20uas", ringblur="5uas")
        assert 39 < ring["diameter"] < 45 and 150 < ring["orientation"] < 200
        assert 0.057 < ring["m_avg"] < 0.107 and 0.01 < ring["m_net"] < 0.037
        assert 0.04 < ring["beta2_amplitude"] < 0.07 and -163 < ring["beta2_phase"] < -129
    for name, hands in known.items():
        assert np.abs(raw[name] - [complex(*hands[hand]) for hand in "RL"]).max() < 0.03


def test_the_jet_of_m87(observed):
    summary = tpurify(observed("vlba-m87.uvfits"), "a", imsize=512, cell="0.15mas")
    assert summary["peak"]["I"] == pytest.approx(1.53, rel=0.05) and 2.4 < summary["flux"]["I"] < 3.1
    north, west = np.mgrid[-256:256, -256:256]
    jet = pixels(summary, "model")[0] * (abs(np.hypot(north, west) - 75) < 55)
    assert np.degrees(np.arctan2(-np.sum(jet * west), np.sum(jet * north))) % 360 == pytest.approx(285, abs=10)
    assert summary["residual_rms"]["I"] < 1e-3


def test_bad_samples_do_not_spoil_the_ring_of_april_5(observed):
    summary = tpolsara(observed("eht-m87-apr05-hi.uvfits"), "a", leakage="LM,AZ,PV", **M87)
    ring = tmeasure("a.model", blur="20uas", ringblur="5uas")
    assert 0.057 < ring["m_avg"] < 0.107 and 0.04 < ring["beta2_amplitude"] < 0.07 and -163 < ring["beta2_phase"] < -129
    assert summary["outliers"]["count"] < 50 and not summary["points"]


def test_a_deep_field_reaches_the_noise(realistic):
    scene = realistic.draw("deep-field", 5)
    realistic.write(scene, "a.ms", 5)
    assert not tpurify("a.ms", "a", imsize=scene.size, cell=scene.cell)["warnings"]
    score = realistic.score_outputs(scene, "a")
    assert score["off_source_rms"] < 1.15 and score["on_source_rms"] < 1.3 and score["worst"] < 7
    assert score["flux_ratio"] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("name", "cell", "hands"), [("alma", 0.5, [0, 1]), ("lwa", 1800, [0, 1])])
def test_dirty_images_are_the_direct_sum(observed, name, cell, hands):
    vis = observed(name)
    with tables.table(str(vis), ack=False) as table, tables.table(f"{vis}/SPECTRAL_WINDOW", ack=False) as windows:
        cross = table.getcol("ANTENNA1") != table.getcol("ANTENNA2")
        uvw, data, sigma = (table.getcol(column)[cross] for column in ("UVW", "DATA", "SIGMA"))
        frequencies = windows.getcell("CHAN_FREQ", 0)
    weight = np.broadcast_to(1 / np.sum(sigma[:, None, hands] ** 2, axis=2), data.shape[:2])
    # A hand that is exactly zero is left out, and the other then serves as I.
    there = data[..., hands] != 0
    weight = np.where(there.all(axis=2), 4 * weight, np.sum(there / sigma[:, None, hands] ** 2, axis=2))
    expected = dirty_image(uvw, frequencies, data[..., hands].sum(axis=2) / there.sum(axis=2), weight, 24, cell)
    found = pixels(tpurify(vis, "a", imsize=24, cell=cell, niter=0), "residual")[0]
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_the_mwa_file_is_refused(observed):
    with pytest.raises(CasapurifyError, match="nothing to image.*autocorrelation"):
        tpurify(observed("mwa"), "a")
