"""Mosaics, mixed arrays and short spacings, against skies that were summed directly under their beams."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from scipy.ndimage import gaussian_filter
from scipy.special import j1
from test_files import edit
from test_points import blob
from test_spectra import spectrum
from truth import ARCSEC, CIRCULAR, DEC, LIGHT, RA, RESPONSE, cosines, listed, observe, pixels, python, write_ms

from casapurify import CasapurifyError, tpolsara, tpurify

CELL, DISH = 12.0, 120.0
GRID = {"imsize": 96, "cell": CELL, "phasecenter": 0}
POINTINGS = [(0, 0), (200, 30), (-110, 170), (-90, -190)]


def axes(ra, dec):
    sin, cos = np.sin, np.cos
    return np.array(
        [
            [-sin(ra), cos(ra), 0],
            [-sin(dec) * cos(ra), -sin(dec) * sin(ra), cos(dec)],
            [cos(dec) * cos(ra), cos(dec) * sin(ra), sin(dec)],
        ]
    )


def voltage(diameter, angle, frequencies, blockage=0.0):
    x, share = (
        np.pi * np.multiply.outer(diameter, np.outer(frequencies / LIGHT, angle)) + 1e-9,
        np.reshape(blockage / diameter, (-1, 1, 1)),
    )
    return 2 * (j1(x) - share * j1(share * x)) / x / (1 - share**2)


def mosaic(
    path,
    sources,
    pointings=POINTINGS,
    frequencies=(1.4e9,),
    dishes=(DISH,) * 12,
    blockage=0.0,
    shrink=1,
    gains=None,
    shortest=0,
):
    """Places are pixels of a 96² image. Each pointing is phased to its own centre."""
    windows, fields, frequencies = [], {}, np.array(frequencies)
    for number, (east, north) in enumerate(pointings):
        window = observe({(0, 0): (0, 0, 0, 0)}, sigma=0.003, seed=number, channels=len(frequencies), steps=10)
        window = window.taken(np.hypot(*window.uvw[:, :2].T) > shortest)
        fields[f"field{number}"] = centre = RA + east * ARCSEC / np.cos(DEC), DEC + north * ARCSEC
        window.uvw /= shrink
        for places, stokes in sources:
            offsets = np.array(cosines(*np.transpose(list(places)), size=96))
            lmn = axes(*centre) @ axes(RA, DEC).T @ np.vstack([offsets, np.sqrt(1 - np.sum(offsets**2, axis=0))])
            pattern = voltage(np.array(dishes), np.hypot(*lmn[:2]), frequencies, blockage)
            waves = np.exp(2j * np.pi * (window.uvw @ (lmn - [[0], [0], [1]]))[:, None] * frequencies[:, None] / LIGHT)
            shape = (waves * pattern[window.first] * pattern[window.second]) @ [place[0] for place in places.values()]
            window.data += shape[..., None] * (stokes(frequencies) @ np.array([RESPONSE[name] for name in CIRCULAR]).T)
        if gains is not None:
            window.data *= (gains[window.first] * gains[window.second].conj())[:, None, None]
        windows.append(
            replace(window, frequencies=frequencies, time=window.time + number, columns={"FIELD_ID": number})
        )
    with edit(write_ms(path, *windows, fields=fields) / "ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.array(dishes))
    return path


SKY = [({(60.3, 30.6): (1,)}, spectrum(0.4)), (blob(42, 54, 1, 4), spectrum(1.0))]


def test_a_mosaic_gives_the_true_sky_and_its_model_column():
    summary = tpurify(mosaic("a.ms", SKY), "a", savemodel="modelcolumn", **GRID)
    assert summary["converged"] and not summary["warnings"] and summary["flux"]["I"] == pytest.approx(1.4, rel=0.01)
    extended, point = listed(summary)["I"]
    assert point == pytest.approx(0.4, abs=1e-3) and extended == pytest.approx(1, rel=0.02)
    image, pb, corrected, weight = (pixels(summary, kind) for kind in ("image", "pb", "image.pbcor", "weight"))
    np.testing.assert_allclose([image, weight], [corrected * pb, pb**2], atol=1e-6)
    assert np.nanmax(pb) == pytest.approx(1, abs=1e-3)
    with tables.table("a.ms", ack=False) as table:
        assert (table.getcol("DATA") - table.getcol("MODEL_DATA")).real.std() == pytest.approx(0.003, rel=0.05)


def test_the_grid_covers_the_pointings_of_several_files():
    files = [mosaic(f"{k}.ms", SKY, POINTINGS[2 * k : 2 * k + 2]) for k in (0, 1)]
    summary = tpurify(files, "a")
    pb = pixels(summary, "pb")[0]
    assert np.isnan(pb[[0, -1]]).all() and np.isnan(pb[:, [0, -1]]).all() and np.isfinite(pb).mean() > 0.4
    assert summary["flux"]["I"] == pytest.approx(1.4, rel=0.01)
    with pytest.raises(CasapurifyError, match="4 pointings, and mueller"):
        tpolsara(files, "b", mueller=np.eye(4))


@pytest.mark.parametrize("selfcal", ["ap", "auto"])
def test_a_polarized_wide_band_mosaic_with_self_calibration(selfcal):
    errors = np.random.default_rng(0).normal(0, 0.03, (12, 2)) @ [1, 1j]
    sky = [({(60.3, 30.6): (1,)}, spectrum(0.4, -0.8, 0.2, 70)), ({(35.5, 55.1): (1,)}, spectrum(0.2, 0.3, 0.1j, -30))]
    vis = mosaic("a.ms", sky, POINTINGS[:2], np.linspace(1.2e9, 1.7e9, 8), gains=np.exp(errors - errors.mean()))
    summary = tpolsara(vis, "a", selfcal=selfcal, solint="inf", reffreq="1.5GHz", **GRID)
    # A solve that diverges on the way can still end well, after hundreds more.
    assert summary["converged"] and summary["iterdone"] < 300
    found = np.sort(listed(summary), order="I")[::-1]
    assert [found[name].tolist() for name in ("I", "ALPHA", "RM")] == [
        pytest.approx([0.4, 0.2], rel=0.01), pytest.approx([-0.8, 0.3], abs=0.03), pytest.approx([70, -30], abs=1),
    ]  # fmt: skip


def test_each_kind_of_baseline_has_its_own_beam():
    # At 16 GHz ALMA's beams are as wide as the others' here.
    sky = [({place: (1,)}, spectrum()) for place in ((48.2, 47.5), (60.3, 44.6), (35.5, 63.1))]
    mosaic("a.ms", sky, [(0, 0)], (16e9,), (10.7,) * 7 + (6.25,) * 5, 0.75, shrink=12)
    with edit("a.ms/ANTENNA") as antennas, edit("a.ms/OBSERVATION") as observation:
        antennas.putcol("DISH_DIAMETER", np.array([12.0] * 7 + [7.0] * 5))
        observation.putcell("TELESCOPE_NAME", 0, "ALMA")
    found = listed(tpurify("a.ms", "a", pbcor=True, **GRID))
    assert found["I"] == pytest.approx([1, 1, 1], abs=0.003) and 0.3 < found["PB"].min() < 0.5


def single_dish(sky, fwhm):
    header = fits.Header(
        {"BUNIT": "Jy/beam", "BMAJ": fwhm * CELL / 3600, "BMIN": fwhm * CELL / 3600, "BPA": 0.0, "EQUINOX": 2000.0}
    )
    for n, axis in enumerate((("RA---SIN", 150.0, -CELL / 3600, 49), ("DEC--SIN", 40.0, CELL / 3600, 49)), start=1):
        header.update(zip((f"CTYPE{n}", f"CRVAL{n}", f"CDELT{n}", f"CRPIX{n}"), axis, strict=True))
    width = fwhm / np.sqrt(np.log(256))
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(sky.shape), width)
    fits.writeto("dish.fits", gaussian_filter(sky, width) * 2 * np.pi * width**2 + 1e-3 * noise / noise.std(), header)
    return "dish.fits"


def test_a_single_dish_gives_the_flux_that_the_array_misses():
    y, x = np.mgrid[:96, :96]
    sky = np.exp(-((y - 48) ** 2 + (x - 48) ** 2) / 200) / (200 * np.pi) + np.exp(
        -((y - 52) ** 2 + (x - 40) ** 2) / 8
    ) / (8 * np.pi)
    places = {(a, b): (sky[a, b],) for a, b in np.argwhere(sky > 1e-6)}
    vis = mosaic("a.ms", [(places, spectrum(0.1))], shortest=150)
    assert tpurify(vis, "a", **GRID)["flux"]["I"] < 0.13
    assert tpurify(vis, "b", sdimage=single_dish(0.1 * sky, 10), **GRID)["flux"]["I"] == pytest.approx(0.2, rel=0.05)


def test_the_antennae_beside_tclean(observed, casa_config):
    script = f"""
import numpy as np, casatasks, casapurify
from casacore.images import image
common = dict(vis={str(observed("antennae"))!r}, niter=0)
common.update(imsize=360, cell="0.25arcsec", phasecenter=12, gridder="mosaic")
casatasks.tclean(imagename="theirs", **common)
casapurify.tpurify(imagename="ours", **common)
seen = image("theirs.pb").getdata() > 0.3
for kind in ("image", "pb"):
    theirs, ours = (image(f"{{who}}.{{kind}}").getdata()[seen] for who in ("theirs", "ours"))
    print(abs(theirs - ours).max() / theirs.max())
"""
    done = python("-c", script)
    assert done.returncode == 0 and max(map(float, done.stdout.split()[-2:])) < 0.03, done.stdout + done.stderr[-2000:]
