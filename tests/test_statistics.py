"""tstat and tmeasure, against sums and scatters that are worked out here."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter
from test_plots import EVPA, WIDE, write_cube
from test_spectra import GRID, MIDDLE, SKY, wide
from truth import write_ms

from casapurify import CasapurifyError, tmeasure, tpolsara, tstat
from casapurify.analysis.polarization import linear_polarization
from casapurify.interface.command_line import main

ON_SOURCE = "circle[[10:00:01.0443, +39.59.53], 12arcsec]"
EMPTY = "box[[70pix, 70pix], [90pix, 90pix]]"


@pytest.mark.parametrize("layout", [{}, {"flip": True}, {"turn": 25}])
@pytest.mark.parametrize("region", [ON_SOURCE, 'fk5; circle(10:00:01.0443, +39:59:53, 12")'])
def test_a_region_holds_the_source_however_the_pixels_lie(layout, region):
    found = tstat(write_cube(**layout), region)
    assert [found[name] for name in ("I", "P", "FRACTION", "EVPA")] == pytest.approx([1, 0.2, 0.2, EVPA], rel=3e-3)
    assert np.isnan([found["I_LIMIT"], found["P_LIMIT"]]).all()


def test_a_cube_gives_the_index_and_the_rm_and_its_polarization_does_not_cancel():
    found = tstat(write_cube(**WIDE), ON_SOURCE)
    assert [found[name] for name in ("ALPHA", "RM", "FRACTION")] == pytest.approx([-0.8, 55, 0.2], rel=3e-3)
    assert tstat("a.fits", ON_SOURCE, channel=0)["I"] == pytest.approx(1.4**0.8, rel=3e-3)


def test_errors_follow_correlated_noise_and_the_primary_beam():
    _, header = fits.getdata(write_cube(size=512), header=True)
    # Noise that is smoothed by a Gaussian has the correlation of one √2 times as wide.
    noise = gaussian_filter(np.random.default_rng(1).standard_normal((1, 3, 512, 512)), (0, 0, 1.5, 1.5))
    header.update(BMAJ=1.5 * np.sqrt(2 * np.log(256)) / 3600, BMIN=1.5 * np.sqrt(2 * np.log(256)) / 3600)
    fits.writeto("b.image.fits", noise, header)
    fits.writeto("b.pb.fits", np.broadcast_to(np.linspace(0.2, 1, 512), noise.shape).copy(), header)
    rows = tstat(
        "b", [f"circle[[{x}pix, {y}pix], {3 + y // 40}pix]" for x in range(20, 500, 40) for y in range(20, 500, 40)]
    )
    scores = np.array([[row[name] / row[f"E_{name}"] for name in "IQU"] for row in rows])
    assert scores[:72].std() == pytest.approx(1, abs=0.12) and scores[72:].std() == pytest.approx(1, abs=0.12)
    beam = np.linspace(0.2, 1, 512)
    assert rows[0]["E_I"] / rows[-12]["E_I"] == pytest.approx(beam[460] / beam[20], rel=0.02)
    limits = np.array([[row["I_LIMIT"], row["P_LIMIT"]] for row in rows])
    assert np.mean(limits > 0) > 0.97 and np.mean(np.isnan([row["EVPA"] for row in rows])) > 0.95


@pytest.mark.parametrize("signal", [2, 3, 10])
def test_polarized_flux_loses_most_of_its_bias(signal):
    q, u = np.random.default_rng(0).standard_normal((2, 100_000)) + [[0.6 * signal], [0.8 * signal]]
    found = linear_polarization({"Q": q, "U": u, "E_Q": np.ones(1), "E_U": np.ones(1)})
    assert abs(found["P"].mean() - signal) < 0.25 * (np.hypot(q, u).mean() - signal)


def test_a_wide_band_gives_each_source_its_index_and_rm():
    tpolsara(write_ms("a.ms", wide(SKY)), "a", **GRID)
    rows = tstat("a", [f"circle[[{x}pix, {y}pix], {r}pix]" for x, y, r in ((21, 44, 9), (48, 15, 9), (24, 24, 13))])
    for row, (_, spectrum), alpha, rm in zip(rows, SKY, (-0.7, 0.4, -1.1), (180, -90, 45), strict=True):
        i, q, u, _ = spectrum(np.array([row["FREQ"]]))[0]
        for name, value in {"I": i, "P": np.hypot(q, u), "ALPHA": alpha, "RM": rm}.items():
            assert abs(row[name] - value) < 4 * row[f"E_{name}"] < 0.4 * abs(value), name
    assert row["FREQ"] == pytest.approx(MIDDLE)


@pytest.mark.parametrize(
    "text",
    [
        f"#CRTFv0\nglobal coord=J2000\n{ON_SOURCE}\nsymbol [[1pix, 1pix], .]\n{EMPTY}\n-circle[[80pix,80pix],2pix]\n",
        "# Region file format: DS9\nglobal color=red\nfk5\n"
        'circle(150.004351,39.998056,12") # text={a}\nimage;box(81,81,20,20,0)\n',
    ],
)
def test_a_file_of_shapes_becomes_a_table(text, capsys):
    Path("shapes").write_text(text)
    assert main(["tstat", write_cube(), "shapes", "separate=True", "outfile=a.ecsv"]) == 0
    first, second = json.loads(capsys.readouterr().out)
    assert first["I"] == pytest.approx(1, rel=3e-3) and second["EVPA"] is None and 0 < second["I_LIMIT"] < 0.01
    assert Table.read("a.ecsv")["I"].quantity.to_value("Jy").tolist() == [first["I"], second["I"]]
    assert tstat("a.fits", "shapes", outfile="a.tex")["I"] == pytest.approx(first["I"] + second["I"])
    assert r"E\_I" in Path("a.tex").read_text()


def test_blank_pixels_are_reported_and_empty_regions_refused(caplog):
    with fits.open(write_cube(), "update") as hdus:
        hdus[0].data[..., 80:] = np.nan
    with caplog.at_level(logging.WARNING):
        assert np.isfinite(tstat("a.fits", EMPTY)["E_I"]) and "52% of its pixels" in caplog.text
    for region, cause in (
        ("circle[[90pix,9pix],3pix]", "blank"),
        ("circle[[0deg,0deg],3arcsec]", "no pixel"),
        ("absent.crtf", "absent"),
    ):
        with pytest.raises(CasapurifyError, match=cause):
            tstat("a.fits", region)


def ring(noise=0.0, seed=0):
    north, west = np.mgrid[-48:48, -48:48] - np.array([3.0, -5.0])[:, None, None]
    angle = np.arctan2(-west, north)
    intensity = 0.5 ** ((np.hypot(north, west) - 21) ** 2 / 16) * (1 + 0.5 * np.cos(angle - np.radians(160)))
    polarized = 0.2 * intensity * np.exp(2j * angle + np.radians(-140) * 1j)
    errors = noise * gaussian_filter(np.random.default_rng(seed).standard_normal((3, 96, 96)), (0, 2, 2))
    fits.writeto(
        "ring.fits", np.array([intensity, polarized.real, polarized.imag]) + errors * (intensity > 0.01), overwrite=True
    )
    return tmeasure("ring.fits", cell="1uas")


def test_tmeasure_on_an_analytic_ring():
    found = ring()
    expected = {"diameter": 42, "width": 8, "orientation": 160, "east": 5, "north": 3}
    expected |= {"m_avg": 0.2, "beta2_amplitude": 0.2, "beta2_phase": -140}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.04) and found["m_net"] < 1e-3
    assert found["ring"] is True and tmeasure("ring.fits", cell="1uas", blur="20uas")["m_avg"] < 0.17


def test_a_rings_errors_match_the_scatter_of_noisy_ones():
    rings = [ring(0.8, seed) for seed in range(16)]
    for name in ("diameter", "width", "east", "orientation", "asymmetry", "m_avg", "beta2_amplitude", "beta2_phase"):
        values, errors = np.array([[each[name], each[f"{name}_error"]] for each in rings]).T
        assert 0.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.7, name


@pytest.mark.parametrize(
    "knots", [[(48, 48, 1)], [(48, 48, 1), (54, 38, 0.5), (60, 28, 0.3)], [(48, 36, 1), (48, 60, 1)]]
)
def test_a_blob_a_jet_and_a_double_are_no_rings(knots, caplog):
    image = np.zeros((96, 96))
    for y, x, flux in knots:
        image[y, x] = flux
    fits.writeto("a.fits", gaussian_filter(image, 3))
    found = tmeasure("a.fits", cell="1uas")
    assert found["ring"] is False and np.isnan(found["diameter"]) and "no ring" in caplog.text
    assert found["flux"] == pytest.approx(image.sum())
