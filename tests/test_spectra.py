"""Spectral indices and Faraday rotation, against skies that were summed directly, channel by channel."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import ROOT
from scipy.special import j1
from test_points import blob
from truth import (
    ARCSEC,
    CIRCULAR,
    LIGHT,
    RESPONSE,
    cosines,
    fringes,
    listed,
    observe,
    pixels,
    python,
    stations,
    write_ms,
)

from casapurify import CasapurifyError, tpolsara, tpurify, tsimulate
from casapurify.model.equation.sub_bands import sub_bands

CELL = 8.0
MIDDLE = 1.5e9
GRID = {"imsize": 64, "cell": CELL}


def spectrum(flux=1.0, alpha=0.0, fraction=0.0, rm=0.0, curvature=0.0):
    def stokes(frequencies):
        log = np.log(frequencies / MIDDLE)
        i = flux * np.exp(alpha * log + curvature * log**2)
        p = i * fraction * np.exp(2j * rm * (LIGHT / frequencies) ** 2)
        return np.column_stack([i, p.real, p.imag, 0 * i])

    return stokes


def wide(sources, channels=25, noise=1e-4, seed=0, steps=8, span=1e9, averaged=1):
    """`sources` pairs a dict of places and shares with a spectrum. `noise` is the image's."""
    window = observe(steps=steps, channels=channels, antennas=14)
    width = span / channels
    frequencies = MIDDLE + width * (np.arange(channels) - (channels - 1) / 2)
    sigma = noise * np.sqrt(window.data.size / 2)
    data = sigma * np.random.default_rng(seed).standard_normal((*window.data.shape, 2)) @ [1, 1j]
    for places, stokes in sources:
        shares = [fluxes[0] for fluxes in places.values()]
        shape = fringes(window.uvw, frequencies, *cosines(*np.transpose(list(places)), cell=CELL)) @ shares
        mean = np.mean([stokes(frequencies + width * ((k + 0.5) / averaged - 0.5)) for k in range(averaged)], axis=0)
        data += shape[..., None] * (mean @ np.array([RESPONSE[name] for name in CIRCULAR]).T)
    return replace(window, frequencies=frequencies, data=data, weight=0 * window.weight + sigma**-2)


def point(y, x):
    return {(y, x): (1,)}


SKY = [
    (point(44.3, 20.6), spectrum(0.3, -0.7, 0.1 * np.exp(1j), 180)),
    (point(15.2, 48.1), spectrum(0.05, 0.4, 0.2j, -90)),
    (blob(24, 24, 1, 3), spectrum(0.5, -1.1, 0.3, 45)),
]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    window = wide(SKY, averaged=9)
    window.flag[:, [3, 4, 11, 20]] = True
    folder = tmp_path_factory.mktemp("spectra")
    vis = write_ms(folder / "a.ms", window.taken(channels=slice(12)), window.taken(channels=slice(None, 11, -1)))
    return vis, tpolsara(vis, folder / "a", savemodel="modelcolumn", faradaycube=True, faraday=400, **GRID)


def test_maps_and_list_hold_the_truth(solved):
    summary = solved[1]
    assert summary["converged"] and not summary["warnings"] and summary["faraday"]["loss_in_channels"]
    assert summary["faraday"]["resolution"] == pytest.approx(54, rel=0.02)
    for kind, truths, tolerance in (
        ("alpha", (-0.7, 0.4, -1.1), 0.04),
        ("rm", (180, -90, 45), 1),
        ("pola0", (28.6, 45, 0), 3),
    ):
        assert pixels(summary, kind)[0, [44, 15, 24], [21, 48, 24]] == pytest.approx(truths, abs=tolerance)
        assert np.isnan(pixels(summary, kind)[0, 60, 60])
    found = listed(summary)
    assert found["EXTENDED"].tolist() == [True, False, False]
    assert [found[0][name] for name in ("I", "ALPHA", "RM")] == pytest.approx([0.5, -1.1, 45], rel=0.02)
    found = found[1:]
    model = pixels(summary, "model")
    for name, truths in (("I", (0.3, 0.05)), ("ALPHA", (-0.7, 0.4)), ("RM", (180, -90))):
        assert (np.abs(found[name] - truths) < 4 * found[f"E_{name}"]).all()
    assert (model[0] >= np.hypot(*model[1:]) * (1 - 1e-5)).all() and model[0].sum() == pytest.approx(0.85, rel=0.01)


def test_the_cube_in_faraday_depth(solved):
    cube, header = fits.getdata(solved[1]["outputs"]["fdf_tot.fits"], header=True)
    depths = header["CRVAL4"] + header["CDELT4"] * cube[:, 0, [44, 24], [21, 24]].argmax(axis=0)
    assert header["CTYPE4"] == "FDEP" and depths == pytest.approx([180, 45], abs=header["CDELT4"])


def test_savemodel_and_a_stored_model_have_the_spectra(solved):
    vis, summary = solved
    clean = wide(SKY, noise=1e-12, averaged=9).data
    with tables.table(str(vis), ack=False) as table:
        assert np.abs(table.getcol("MODEL_DATA", 0, len(clean)) - clean[:, :12]).std() < 2e-3
    for ending in ("", ".fits"):
        again = tpolsara(vis, f"b{ending}", startmodel=summary["outputs"][f"model{ending}"], niter=0, **GRID)
        assert again["chi2_reduced"]["visibilities"] == pytest.approx(summary["chi2_reduced"]["visibilities"], abs=1e-3)
    cube = tpurify(vis, "c", startmodel=summary["outputs"]["model"], specmode="cubedata", nchan=2, niter=0, **GRID)
    assert cube["flux"]["I"] == pytest.approx(sum(stokes(np.array([1.02e9]))[0, 0] for _, stokes in SKY), rel=0.02)


def test_taylor_terms_reference_frequency_and_restart():
    vis = write_ms("a.ms", wide([(point(44, 20), spectrum(1, -0.7))]))
    options = {"reffreq": "1.2GHz", **GRID}
    summary = tpurify(vis, "a", deconvolver="mtmfs", nterms=3, stokes="IV", **options)
    terms = [pixels(summary, f"image.tt{order}")[0, 44, 20] for order in range(3)]
    assert np.divide(terms, 0.8**-0.7) == pytest.approx([1, -0.7, 0.7 * 1.7 / 2], abs=0.02)
    assert fits.getval("a.image.fits", "CRVAL4") == 1.2e9
    starts = {"startmodel": [f"a.model.tt{order}" for order in range(3)]}
    assert tpurify(vis, "b", niter=0, **starts, **options)["residual_rms"]["I"] < 0.01
    assert tpurify(vis, "a", restart=True, niter=0, stokes="IV", **options)["residual_rms"]["I"] < 1.2e-4


def test_terms_are_added_when_the_data_ask():
    curved = tpurify(write_ms("a.ms", wide([(point(44.3, 20.6), spectrum(1, -0.7, curvature=-0.8))])), "a", **GRID)
    assert curved["nterms"] >= 3 and curved["peak"]["I"] < 1 and listed(curved)["I"][0] == pytest.approx(1, abs=2e-3)
    narrow = tpolsara(write_ms("b.ms", wide(SKY[:1], span=2e7, noise=1e-3)), "b", **GRID)
    assert narrow["nterms"] == 1 and not {"alpha", "rm"} & set(narrow["outputs"])


def test_a_source_at_one_sigma_a_channel_is_found_with_its_rm():
    sky = [(point(44.3, 20.6), spectrum(4e-3, 0, 0.283, -420))]
    found = listed(tpolsara(write_ms("a.ms", wide(sky, channels=128, steps=4, averaged=5)), "a", **GRID))
    assert len(found) == 1 and abs(found["RM"][0] + 420) < 3 * found["E_RM"][0] < 10


def test_an_unpolarized_sky_gets_no_rm():
    sky = [(point(44.3, 20.6), spectrum(0.3, -0.7)), (blob(24, 24, 1, 3), spectrum(0.2, -1))]
    summary = tpolsara(write_ms("a.ms", wide(sky)), "a", **GRID)
    assert "rm" not in summary["outputs"] and np.isnan(listed(summary)["RM"]).all()
    assert pixels(summary, "poli").max() < 5e-4


def test_more_depths_than_a_point_can_have_are_marked():
    sky = [(point(44.3, 20.6), spectrum(0.1, 0, 0.2, rm)) for rm in (-300, -130, 10, 120, 250, 390)]
    summary = tpolsara(write_ms("a.ms", wide(sky)), "a", **GRID)
    marks = pixels(summary, "rm.complex")[0]
    assert marks[44, 21] > 0 and np.isnan(marks[15, 50])
    assert any("rm.complex" in warning for warning in summary["warnings"])


def test_the_beam_does_not_steepen_the_index():
    diameter = 1.029 * LIGHT / MIDDLE / (2 * 20 * CELL * ARCSEC)

    def through_the_beam(frequencies):
        x = np.pi * diameter * frequencies / LIGHT * 20 * CELL * ARCSEC
        return spectrum()(frequencies) * ((2 * j1(x) / x) ** 2)[:, None]

    summary = tpurify(
        write_ms("a.ms", wide([(point(44, 16), through_the_beam)])), "a", pb=f"airy:{diameter}m", pbcor=True, **GRID
    )
    assert abs(pixels(summary, "alpha")[0, 44, 16]) < 0.01
    assert pixels(summary, "image.pbcor")[0, 44, 16] == pytest.approx(1, abs=0.005)


def test_the_error_of_a_flux_on_the_beams_flank_allows_for_its_unknown_slope():
    diameter = 1.029 * LIGHT / MIDDLE / (2 * 14 * CELL * ARCSEC)

    def beam(frequencies):
        x = np.pi * diameter * frequencies / LIGHT * 20 * CELL * ARCSEC
        return (2 * j1(x) / x) ** 2

    window = wide([(point(44, 16), lambda frequencies: spectrum(0.1)(frequencies) * beam(frequencies)[:, None])])
    [found] = listed(tpurify(write_ms("a.ms", window), "a", pb=f"airy:{diameter}m", pbcor=True, pblimit=0.1, **GRID))
    design = beam(window.frequencies)[:, None] * np.vander(np.log(window.frequencies / found["FREQ"]), 2, True)
    expected = 1e-4 * np.sqrt(np.linalg.inv(design.T @ design / len(design))[0, 0])
    assert expected > 1.5e-4 / found["PB"] and found["E_I"] == pytest.approx(expected, rel=0.15)


def test_self_calibration_leakage_and_error_maps_use_the_spectra():
    window = wide(SKY[:2], channels=12, steps=12)
    errors = np.random.default_rng(1).normal(0, 0.03, (14, 2)) @ [1, 1j]
    gains = np.exp(errors - errors.mean())
    window.data *= (gains[window.first] * gains[window.second].conj())[:, None, None]
    summary = tpolsara(
        write_ms("a.ms", window), "a", selfcal="ap", leakage="1~3", errormaps=2, weighting="briggs", **GRID
    )
    assert summary["chi2_reduced"]["visibilities"] < 1.05
    assert np.abs([leakage["R"] for leakage in summary["dterms"].values()]).max() < 5e-3
    assert listed(summary)["RM"] == pytest.approx([180, -90], abs=1)
    assert np.median(pixels(summary, "image.error")) < 3e-4


@pytest.mark.parametrize(
    "options", [{"nterms": 2, "epsilon": "chi2"}, {"nterms": 1, "faraday": True}, {"faraday": [3, 1]}]
)
def test_what_cannot_go_together_is_refused(solved, options):
    with pytest.raises(CasapurifyError, match="[Ff]araday"):
        tpolsara(solved[0], "a", **options, **GRID)


@pytest.mark.parametrize("seed", range(5))
def test_sub_bands_interpolate_to_their_accuracy(seed):
    random = np.random.default_rng(seed)
    frequencies = random.uniform(1e9, 2e9, 200)
    rate = random.uniform(1, 30)
    bands = sub_bands(frequencies, steepness=rate, accuracy=1e-4, image_cost=random.uniform(2, 100))
    assert sorted(np.concatenate([band.channels for band in bands])) == list(range(200)) and len(bands) < 100
    for band in bands:
        np.testing.assert_allclose(
            band.shares @ band.nodes ** (1j * rate), frequencies[band.channels] ** (1j * rate), atol=1.5e-4
        )


def test_the_tutorial():
    done = python(ROOT / "tasks" / "image_wide_band.py", "wide")
    alpha, rm = (float(line.split()[-1]) for line in done.stdout.splitlines()[:2])
    # The RM changes by 13 rad/m² across a beam.
    assert alpha < 0.05 and rm < 4 and "warning" not in done.stderr


def narrow_band(array, cell, **options):
    """The summary for five bright points, seen in a band of 14% by a dozen stations."""
    sky = np.zeros((64, 64))
    sky[[42, 52, 32, 7, 16], [54, 14, 32, 22, 47]] = 2, 1.5, 1, 0.8, 0.5
    fits.writeto("sky.fits", sky)
    np.savetxt("array.txt", array)
    band = {"frequency": "1.2GHz", "chanwidth": "30MHz", "nchan": 6}
    tsimulate("sky.fits", "a.ms", cell=cell, coverage="array.txt", integration="15min", sigma=0.01, **band, **options)
    return tpurify("a.ms", "a", imsize=64, cell=cell)


def test_bright_slopes_in_a_narrow_band_are_fitted_under_a_poor_psf():
    summary = narrow_band(stations(), "3arcsec", alpha=-1.0)
    assert summary["verdict"]["grade"] == "good"
    assert listed(summary)["ALPHA"] == pytest.approx([-1.0] * 5, abs=0.02)


@pytest.mark.parametrize("seed", [1, 7])
def test_slopes_that_were_first_held_flat_do_not_stay_as_smearing(seed):
    array = stations().mean(axis=0) + np.random.default_rng(seed).uniform(-100, 100, (12, 3))
    summary = narrow_band(array, "60arcsec", pb="gaussian:13.5m", duration="6h")
    assert summary["verdict"]["grade"] == "good"
    assert len(listed(summary)) == 5
