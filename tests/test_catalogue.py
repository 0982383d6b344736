"""The source list, the measured spectra and the sky models that go out and come in."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from scipy.special import j1
from test_points import NOISE, QUIET, blob
from test_spectra import CELL, MIDDLE, SKY, point, spectrum, wide
from test_spectra import GRID as WIDE_GRID
from truth import ARCSEC, DEC, GRID, LIGHT, RA, listed, observe, pixels, write_ms

from casapurify import CasapurifyError, tplot, tpolsara, tpurify


def places(summary):
    found = listed(summary)
    return np.transpose(
        WCS(summary["outputs"]["image.fits"]).celestial.wcs_world2pix(found["RA"], found["DEC"], 0)[::-1]
    )


# Pixels alone can hold a point only on a pixel.
@pytest.mark.parametrize(("points", "place"), [(True, (46.3, 41.6)), (False, (46, 42))])
def test_an_extended_source_is_listed_once_with_its_size_and_polarization(points, place):
    sky = {place: (share, 0.1 * share, 0.1 * share, 0) for place, (share, *_) in blob(24, 26, 1, 3).items()}
    summary = tpolsara(write_ms("a.ms", observe(sky | {place: (0.05, 0, 0, 0)}, **QUIET)), "a", points=points, **GRID)
    wide_one, compact = listed(summary)
    assert places(summary) == pytest.approx(np.array([(24, 26), place]), abs=0.15)
    assert wide_one["EXTENDED"] and not compact["EXTENDED"] and compact["I"] == pytest.approx(0.05, rel=0.05)
    assert [wide_one[name] for name in ("I", "FRACTION", "EVPA")] == pytest.approx([1, 0.1414, 22.5], rel=0.02)
    cell = fits.getheader(summary["outputs"]["image.fits"])["CDELT2"]
    assert [wide_one["MAJ"], wide_one["MIN"]] == pytest.approx([3 * 2.355 * cell] * 2, rel=0.1)
    assert np.isnan(compact["EVPA"]) and compact["P"] < 3 * NOISE


@pytest.mark.parametrize("seed", range(3))
def test_gain_errors_neither_split_a_source_nor_add_one(seed):
    sky = {(40.3, 20.6): (1.0, 0, 0, 0), (18.2, 44.7): (0.2, 0, 0, 0), (50.5, 48.1): (0.03, 0, 0, 0)}
    window = observe(sky, **QUIET)
    slots = np.unique(window.time, return_inverse=True)[1] // 4
    gains = 1 + np.random.default_rng(seed).normal(0, 0.02, (6, 16, 2)) @ [1, 1j]
    window.data *= (gains[slots, window.first] * gains[slots, window.second].conj())[:, None, None]
    summary = tpurify(write_ms("a.ms", window), "a", **GRID)
    assert summary["verdict"]["grade"] == "limited"
    assert places(summary) == pytest.approx(np.array(list(sky)), abs=0.2)
    assert listed(summary)["I"] == pytest.approx([1, 0.2, 0.03], rel=0.06)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The brightest point also has a line in one channel, which the model cannot hold."""
    line = point(44.3, 20.6), lambda frequencies: np.outer(np.arange(len(frequencies)) == 7, [4e-3, 0, 0, 0])
    folder = tmp_path_factory.mktemp("catalogue")
    vis = write_ms(folder / "a.ms", wide([*SKY, line]))
    return vis, tpolsara(vis, folder / "a", faradaycube=True, faraday=400, **WIDE_GRID), line


def test_spectra_are_measured_on_the_data_and_scatter_as_their_errors_say(solved):
    _, summary, (_, line) = solved
    table = fits.getdata(summary["outputs"]["spectra.fits"])
    for row, (_, truth) in enumerate([SKY[2], SKY[0], SKY[1]]):
        found = table[table["SOURCE"] == row]
        expected = truth(found["FREQ"]) + (row == 1) * line(found["FREQ"])
        scores = [(found[name] - expected[:, number]) / found[f"E_{name}"] for number, name in enumerate("IQU")]
        assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.3)
        text = np.loadtxt(Path(summary["outputs"]["spectra"]) / f"{row}.dat")
        np.testing.assert_allclose(
            text.T, [found[name] for name in ("FREQ", "I", "Q", "U", "E_I", "E_Q", "E_U")], rtol=1e-8
        )
    with_line = table[table["SOURCE"] == 1][7]
    assert with_line["I"] - with_line["MODEL_I"] > 5 * with_line["E_I"]


def test_the_faraday_spectrum_is_drawn_with_its_peak_at_the_rm(solved):
    depths, heights = tplot(solved[1]["parameters"]["imagename"], show="spectrum", source=1).axes[2].lines[0].get_data()
    assert depths[heights.argmax()] == pytest.approx(180, abs=4)


def test_the_faraday_cube_has_the_companions_that_rm_tools_opens(solved):
    outputs = solved[1]["outputs"]
    widths = fits.getdata(outputs["FDF_clean_tot.fits"].replace("FDF_clean_tot", "RMSF_FWHM")).squeeze()
    squares = (LIGHT / np.loadtxt(outputs["frequencies.txt"])) ** 2
    assert widths.shape == (64, 64) and widths == pytest.approx(2 * np.sqrt(3) / np.ptp(squares))
    np.testing.assert_array_equal(fits.getdata(outputs["FDF_clean_im.fits"]), fits.getdata(outputs["fdf_im.fits"]))


def test_spectra_and_poli_are_corrected_for_the_beam():
    diameter = 1.029 * LIGHT / MIDDLE / (2 * 24 * CELL * ARCSEC)
    truth = spectrum(0.1, -0.5, 0.2, 40)

    def apparent(frequencies):
        x = np.pi * diameter * frequencies / LIGHT * 20 * CELL * ARCSEC
        return truth(frequencies) * ((2 * j1(x) / x) ** 2)[:, None]

    summary = tpolsara(write_ms("a.ms", wide([(point(44, 16), apparent)])), "a", pb=f"airy:{diameter}m", **WIDE_GRID)
    found = fits.getdata(summary["outputs"]["spectra.fits"])
    scores = [(found[name] - truth(found["FREQ"])[:, number]) / found[f"E_{name}"] for number, name in enumerate("IQU")]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.3) and found["E_I"][-1] > 1.5 * found["E_I"][0]
    assert pixels(summary, "poli.pbcor")[0, 44, 16] == pytest.approx(0.02, rel=0.02)
    assert pixels(summary, "poli")[0, 44, 16] < 0.015


def predicted(vis, model, **grid):
    tpolsara(vis, "b", startmodel=model, niter=0, savemodel="modelcolumn", overwrite=True, **grid)
    with tables.table(str(vis), ack=False) as table:
        return table.getcol("MODEL_DATA")


def test_our_sky_model_predicts_the_sky_again(solved):
    vis, summary, _ = solved
    clean = wide(SKY, noise=1e-12).data
    # The extended source has only the flux of its patch, which is right to 2%.
    assert np.abs(predicted(vis, summary["outputs"]["skymodel"], **WIDE_GRID) - clean).std() < 0.02 * 0.5


def test_a_rotating_point_has_the_trace_of_v_without_which_dp3_drops_its_polarization(solved):
    lines = Path(solved[1]["outputs"]["skymodel"]).read_text().splitlines()
    [values] = [line.split(",") for line in lines if line.startswith("s1c0,")]
    assert 0 < float(values[8]) < 1e-20 and float(values[-1]) == pytest.approx(180, abs=1)


def sexagesimal_lines(separator):
    """A point at the centre with a polynomial spectrum, and a rotating Gaussian 40″ to the north."""
    assert (np.degrees(RA), np.degrees(DEC)) == pytest.approx((150, 40))
    rows = [
        [
            "a",
            "POINT",
            "10:00:00.0",
            "+40.00.00.0",
            "0.5",
            "[-0.2, 0.1]",
            "false",
            "1.5e9",
            "0",
            "0",
            "0",
            "0",
            "0",
            "0",
        ],
        [
            "b",
            "GAUSSIAN",
            "10:00:00",
            "40.00.40",
            "0.2",
            "[-0.7]",
            "true",
            "1.5e9",
            "20",
            "10",
            "30",
            "50",
            "0.1",
            "0.3",
        ],
    ]
    return [separator.join(row) for row in rows]


COLUMNS = (
    "Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='1e9', MajorAxis, MinorAxis, "
    "Orientation, RotationMeasure, PolarizedFraction, PolarizationAngle"
)


@pytest.mark.parametrize(
    ("header", "separator", "encoding", "newline"),
    [
        (f"Format = {COLUMNS}", ",", "utf-8", "\n"),
        (f"# ({COLUMNS}) = format\n# Müller's field", ", ", "utf-8-sig", "\r\n"),
        (f"FORMAT = {COLUMNS.replace(',', '')}", "  ", "utf-16", "\n"),
    ],
)
def test_a_sky_model_is_predicted_as_a_direct_sum(header, separator, encoding, newline):
    window = wide([], noise=1e-3, channels=6)
    Path("sky.txt").write_text("\n".join([header, *sexagesimal_lines(separator), ""]), encoding, newline=newline)
    u, v, w = window.uvw.T[..., None] * window.frequencies / LIGHT
    north, shares = np.sin(40 * ARCSEC), window.frequencies / 1.5e9
    along = (v + 1j * u) * np.exp(-1j * np.radians(30))
    taper = np.exp(-((np.pi * ARCSEC) ** 2) / np.log(16) * ((20 * along.real) ** 2 + (10 * along.imag) ** 2))
    gaussian = 0.2 * shares**-0.7 * taper * np.exp(2j * np.pi * (v * north + w * (np.sqrt(1 - north**2) - 1)))
    found = predicted(write_ms("a.ms", window), "sky.txt", **WIDE_GRID)
    np.testing.assert_allclose(found[..., 0], 0.5 - 0.2 * (shares - 1) + 0.1 * (shares - 1) ** 2 + gaussian, atol=1e-4)
    rotation = 0.1 * np.exp(2j * (0.3 + 50 * (LIGHT / window.frequencies) ** 2))
    np.testing.assert_allclose(found[..., 1], gaussian * rotation, atol=1e-4)


def test_a_difmap_model_has_its_angles_from_north_through_east():
    window = observe(steps=4)
    Path("a.mod").write_text("! Flux Radius Theta Major Ratio Phi T\n 1.0v 0 0\n 0.5 90000v 60.0v 90000 0.8 -20 1\n")
    u, v, w = window.uvw.T[..., None] * window.frequencies / LIGHT
    east, north = 90 * ARCSEC * np.sin(np.radians(60)), 90 * ARCSEC * np.cos(np.radians(60))
    along = (v + 1j * u) * np.exp(1j * np.radians(20))
    taper = np.exp(-((np.pi * 90 * ARCSEC) ** 2) / np.log(16) * (along.real**2 + (0.8 * along.imag) ** 2))
    expected = 1 + 0.5 * taper * np.exp(2j * np.pi * (u * east + v * north - w * (east**2 + north**2) / 2))
    np.testing.assert_allclose(predicted(write_ms("a.ms", window), "a.mod", **GRID)[..., 0], expected, atol=1e-3)


def test_the_authors_model_of_3c111_fits_as_it_does_in_difmap(observed):
    vis = observed("vlba-3c111-15ghz.uvfits")
    summary = tpurify(vis, "a", startmodel=vis.with_suffix(".mod"), niter=0, imsize=512, cell="0.1mas")
    assert summary["flux"]["I"] == pytest.approx(3.474, abs=2e-3)
    assert summary["chi2_reduced"]["visibilities"] == pytest.approx(1.19, abs=0.03)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Format = Name, Type, Ra, Dec, I\na,SHAPELET,10:00:00,40.00.00,1", "line 2.*shapelet"),
        ("Format = Name, Type, Ra, Dec, I\na,POINT,10:00:00,40:00:00,1", "colons"),
        ("Format = Name, Type, Ra, Dec, I\na,POINT,10:00:00,40.00.00,1,5", "more than"),
        ("Format = Name, Type, Ra, Dec, I\na,POINT,10:00:00,40.00.00,nan", "finite"),
        ("Format = Name, Type, Ra, Dec, I\na,POINT,22:00:00,-40.00.00,1", "no component inside"),
        ("1.0 0.5 30 1 1 0 3", "type is 3"),
        ("1,0 0,5 30", "line 1"),
        ("", "no component inside"),
    ],
)
def test_a_faulty_list_of_components_is_refused_by_name(text, cause):
    Path("sky.txt").write_text(text)
    with pytest.raises(CasapurifyError, match=cause):
        tpurify(write_ms("a.ms", observe(steps=2)), "a", startmodel="sky.txt", **GRID)
