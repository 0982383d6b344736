"""Files that do not share an origin: align, the core shift, and the maps of bands that lie far apart."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from jets import Jet, across_the_earth, beam_of, places_of, vlbi_window
from truth import GRID, LIGHT, LINEAR, SOURCES, assert_sources_found, fringes, observe, write_ms

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.analysis.bands.maps import Aligned, rotation_maps

JET = Jet.drawn(0, index_scatter=0.05)
FIELD = {"imsize": 192, "cell": "0.24mas"}


def band(frequency, scale=1.0, turn=0.0):
    """The jet about its core, with errors of the flux scale and of the EVPA."""
    window = vlbi_window(partial(JET.visibilities, origin=JET.core(frequency)), frequency, antennas=10)
    window.data *= scale * np.exp(2j * turn * np.array([0, 1, -1, 0]))
    window.weight /= scale**2
    return across_the_earth(write_ms(f"{frequency / 1e9:g}.ms", window))


def plane(summary, kind):
    return fits.getdata(summary["outputs"][f"{kind}.fits"])[0, 0]


def test_three_bands_give_their_shifts_the_core_shift_and_the_maps():
    frequencies = np.array([12e9, 5e9, 8e9])
    files = [band(12e9), band(5e9), band(8e9, scale=0.9, turn=np.radians(10))]
    summary = tpolsara(files, "a", align="shift,flux,evpa", **FIELD)
    for entry, frequency in zip(summary["alignment"][1:], frequencies[1:], strict=True):
        error = 1e3 * np.array([entry["east"], entry["north"]]) - (JET.core(frequency) - JET.core(12e9))
        assert (np.abs(error) < 4e3 * np.array([entry["east_error"], entry["north_error"]])).all()
        assert np.hypot(*error) < 1e3 * summary["beam"]["major"]["value"] / 20
    middle = summary["alignment"][2]
    assert abs(middle["scale"] - 1 / 0.9) < 3 * middle["scale_error"] < 0.08
    assert abs(middle["evpa"] + 10) < 3 * middle["evpa_error"] < 10
    lowest = summary["core_shift"][0]
    assert 1e3 * lowest["distance"] == pytest.approx(np.linalg.norm(JET.core(5e9) - JET.core(12e9)), abs=0.12)
    assert summary["chi2_reduced"]["visibilities"] < 1.1 and [each["frequency"] for each in summary["bands"]] == [
        5e9,
        8e9,
        12e9,
    ]

    header = fits.getheader(summary["outputs"]["image.band1.fits"])
    low, high = (JET.image(frequency, places_of(header) + JET.core(12e9), beam_of(header)) for frequency in (5e9, 12e9))
    assert header["CRVAL4"] == 5e9
    bright = high[0] > 0.03 * high[0].max()
    np.testing.assert_allclose(plane(summary, "image.band1")[bright], low[0, bright], rtol=0.1)
    alpha = np.log(high[0, bright] / low[0, bright]) / np.log(12 / 5)
    assert alpha.max() > 0.3 and alpha.min() < -0.6
    np.testing.assert_allclose(plane(summary, "alpha")[bright], alpha, atol=0.12)
    turned = np.angle((low[1] + 1j * low[2]) * (high[1] - 1j * high[2])) / 2
    scores = (plane(summary, "rm") - turned / ((LIGHT / 5e9) ** 2 - (LIGHT / 12e9) ** 2)) / plane(summary, "rm.error")
    assert np.isfinite(scores).sum() > 100 and 0.3 < np.sqrt(np.nanmean(scores**2)) < 1.6
    errors = (plane(summary, "pola0") - np.degrees(JET.angles[0]) + 90) % 180 - 90
    assert abs(np.nanmedian(errors)) < 2
    assert Path("a.band2.summary.json").exists() and not list(Path().glob(".*partial"))


def test_bands_that_are_not_aligned_are_named_and_get_no_index():
    files = [band(8e9), band(12e9)]
    with tables.table(str(files[0]), readonly=False, ack=False) as table:
        table.putcol("DATA", table.getcol("DATA") * fringes(table.getcol("UVW"), [8e9], 5e-9, 0))
    summary = tpurify(files, "a", imsize=128, cell="0.3mas")
    assert summary["verdict"]["cause"] == "alignment" and "align=True" in summary["verdict"]["text"]
    assert "alpha" not in summary["outputs"]


def test_files_of_one_band_share_an_image_once_they_are_aligned():
    moved = {(y + 0.6, x - 0.3): np.array(flux) for (y, x), flux in SOURCES.items()}
    cosine, sine = np.cos(0.5), np.sin(0.5)
    turn = np.array([[1, 0, 0, 0], [0, cosine, -sine, 0], [0, sine, cosine, 0], [0, 0, 0, 1]])
    other = observe({place: 1.2 * turn @ flux for place, flux in moved.items()}, LINEAR, seed=1, channels=1)
    other.time += 86400
    files = [write_ms("a.ms", observe(correlations=LINEAR, channels=1)), write_ms("b.ms", other)]
    verdict = tpolsara(files, "apart", stokes="IQUV", **GRID)["verdict"]
    assert verdict["cause"] == "alignment" and "shift,flux,evpa" in verdict["text"]

    summary = tpolsara(files, "a", stokes="IQUV", align="flux,evpa", savemodel="modelcolumn", **GRID)
    first, second = summary["alignment"]
    assert (first["east"], first["north"], first["scale"]) == (0, 0, 1)
    np.testing.assert_allclose([second["east"], second["north"]], [-3.6, -7.2], atol=0.15)
    assert second["scale"] == pytest.approx(1 / 1.2, rel=0.01) and second["evpa"] == pytest.approx(-14.3, abs=0.5)
    assert summary["verdict"]["grade"] == "good"
    assert_sources_found(summary, SOURCES, 0.01)
    with tables.table("b.ms", ack=False) as table:
        model, data = (table.getcol(name)[..., ::3].sum(axis=-1) for name in ("MODEL_DATA", "DATA"))
    assert np.std(1.2 * model - data) < 0.11


@pytest.mark.parametrize(
    ("frequencies", "limits", "expected"),
    [((8e9, 15e9), None, 2500 - 3127.7), ((8e9, 15e9), (1000, 4000), 2500), ((5e9, 8e9, 15e9), None, 2500)],
)
def test_half_turns_are_chosen_by_the_bands_or_the_user_and_else_named(frequencies, limits, expected):
    frequencies = np.array(frequencies)
    polarized = np.exp(2j * (0.4 + 2500 * (LIGHT / frequencies) ** 2))
    values = np.array([2 + 0 * frequencies, polarized.real, polarized.imag]).T[..., None]
    links = len(frequencies) - 1
    bands = Aligned(
        frequencies=frequencies,
        values=values,
        errors=np.full(values.shape, 0.01),
        slopes=np.zeros((*values.shape, 2)),
        moved=np.zeros((links, links + 1)),
        covariances=np.zeros((links, 2, 2)),
    )
    rotation = rotation_maps(bands, limits)
    assert rotation.maps["rm"][0] == pytest.approx(expected, abs=2)
    if expected == 2500:
        assert rotation.maps["pola0"][0] == pytest.approx(np.degrees(0.4))
    else:
        assert rotation.step[0] == pytest.approx(3127.7, abs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vis": "a.ms"}, "two files"),
        ({"specmode": "cube"}, "a cube"),
        ({"pb": "airy"}, "primary beam"),
        ({"align": "evpa"}, "Q and U"),
        ({"align": "flux"}, "third band"),
        ({"align": "rotate"}, "'shift', 'flux' and 'evpa'"),
        ({"selfcal": "ap", "totalflux": 1}, "totalflux"),
    ],
)
def test_what_align_cannot_do_is_refused_by_name(options, message):
    high = observe(channels=1, steps=4)
    high.frequencies = 2 * high.frequencies
    files = [write_ms("a.ms", observe(channels=1, steps=4)), write_ms("b.ms", high)]
    with pytest.raises(CasapurifyError, match=message):
        tpurify(**{"vis": files, "imagename": "out/a", "align": True, **GRID, **options})
    assert not Path("out").exists()
