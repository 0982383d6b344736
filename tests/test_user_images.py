"""Images and regions that users give land where their coordinates say, in the right units."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import images
from truth import ARCSEC, CELL, DEC, GRID, LIGHT, RA, cosines, observe, pixels, write_ms

from casapurify import CasapurifyError, tpurify, tsimulate

DIRTY = {"niter": 0, "overwrite": True, **GRID}
CENTRE = SkyCoord(RA, DEC, unit="rad", frame="fk5")
SOURCE = CENTRE.spherical_offsets_by(*cosines(40, 20) * units.rad)


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return write_ms(tmp_path_factory.mktemp("images") / "a.ms", observe())


def cutout(seed):
    """1 Jy at SOURCE, in a turned cutout of a far larger image."""
    random = np.random.default_rng(seed)
    kind = random.choice(["SIN", "TAN", "NCP", "ARC", "ZEA"])
    galactic, swapped = random.random(2) < 0.4
    galactic &= kind != "NCP"
    place = SOURCE.transform_to("galactic" if galactic else "fk5").spherical
    turn = random.uniform(0, 6)
    order = slice(None, None, -1 if swapped else 1)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-{kind}" for axis in (("GLON", "GLAT") if galactic else ("RA--", "DEC-"))][order]
    world = np.array([place.lon.deg, place.lat.deg])[order]
    wcs.wcs.crval = world + random.uniform(-2, 2, 2)
    wcs.wcs.cdelt = [-1e-3, 1e-3]
    wcs.wcs.equinox = 2000
    wcs.wcs.pc = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    wcs.wcs.crpix = np.array([10, 25]) - wcs.wcs_world2pix([world], 0)[0]
    sky = np.zeros((40, 30), "f4")
    sky[25, 10] = 1
    fits.writeto("cut.fits", sky, wcs.to_header(), overwrite=True)


@pytest.mark.parametrize("seed", range(8))
def test_any_projection_rotation_and_reference_pixel(vis, seed):
    cutout(seed)
    images.image("cut.fits").saveas("cut.image")
    for path in ("cut.fits", "cut.image"):
        assert pixels(tpurify(vis, "a", startmodel=path, **DIRTY), "model")[0, 40, 20] == pytest.approx(1)
    assert np.argwhere(pixels(tpurify(vis, "a", mask="cut.fits", **DIRTY), "mask")[0]).tolist() == [[40, 20]]
    tsimulate("cut.fits", "cut.ms", sigma=0)
    centre = f"J2000 {SOURCE.ra.deg}deg {SOURCE.dec.deg}deg"
    image = pixels(tpurify("cut.ms", "b", phasecenter=centre, imsize=33, cell=3.6, niter=0), "image")[0]
    assert np.abs(np.subtract(np.unravel_index(image.argmax(), image.shape), 16)).max() <= 1 and image.max() > 0.8


def write(data, unit="", spectral=("FREQ", "Hz", 1.4e9, 2e7), **cards):
    axes = [("RA---SIN", "deg", 150, -CELL / 3600), ("DEC--SIN", "deg", 40, CELL / 3600), spectral]
    header = fits.Header({"BUNIT": unit, **cards})
    for n, axis in enumerate(axes, start=1):
        header.update(
            {f"{key}{n}": value for key, value in zip(("CTYPE", "CUNIT", "CRVAL", "CDELT"), axis, strict=True)}
        )
        header[f"CRPIX{n}"] = 33 if n < 3 else 1
    fits.writeto("given.fits", data, header, overwrite=True)
    return "given.fits"


PIXEL = (CELL * ARCSEC) ** 2


@pytest.mark.parametrize(
    ("unit", "value"),
    [
        ("JY/PIXEL", 1),
        ("mJy/pixel", 1e3),
        ("Jy/beam", np.pi / np.log(16) * 25),
        ("MJy/sr", 1e-6 / PIXEL),
        ("Jy arcsec-2", CELL**-2),
        ("K", 1e-26 * (LIGHT / 1.4e9) ** 2 / 2 / 1.380649e-23 / PIXEL),
    ],
)
def test_units_of_brightness(vis, unit, value):
    sky = np.full((1, 64, 64), value / 64**2)
    start = write(sky, unit, BMAJ=5 * CELL / 3600, BMIN=5 * CELL / 3600)
    assert tpurify(vis, "a", startmodel=start, **DIRTY)["flux"]["I"] == pytest.approx(1, rel=1e-4)
    with pytest.raises(CasapurifyError, match="unit 'Jy/beam.km/s'"):
        tpurify(vis, "a", startmodel=write(sky, "Jy/beam.km/s"), **DIRTY)


@pytest.mark.parametrize(
    "axis",
    [
        ("FREQ", "GHz", 1.46, -0.02),
        ("VRAD", "km/s", LIGHT / 1e3 * (1 - 1.46 / 1.42), LIGHT / 71e3),
        ("WAVE", "cm", 20.53, 0.29),
    ],
)
def test_a_masks_spectral_axis_and_its_empty_channels(vis, axis):
    mask = np.zeros((4, 64, 64), "f4")
    mask[[0, 2]] = 1
    options = {**DIRTY, "niter": 12, "specmode": "cube", "mask": write(mask, spectral=axis, RESTFRQ=1.42e9)}
    fluxes = [channel["flux"]["I"] for channel in tpurify(vis, "a", **options)["channels"]]
    assert fluxes == pytest.approx([0, 1.5, 0, 1.5], abs=0.02)


def mask_of(vis, text, **options):
    Path("a.region").write_text(text)
    tpurify(vis, "a", mask="a.region", **DIRTY, **options)
    return fits.getdata("a.mask.fits")[:, 0] > 0


def test_ds9_regions(vis):
    where = f"{SOURCE.ra.deg}, {SOURCE.dec.deg}"
    lines = [
        "# Region file format: DS9",
        "fk5",
        f'-circle({where}, 30")',
        f'circle({where}, 66")',
        "image",
        "box(6,9,3,1,0)",
    ]
    found = mask_of(vis, "\n".join(lines))
    expected = np.abs(np.hypot(*np.mgrid[-40:24, -20:44]) - 4) < 1.5
    expected[8, 4:7] = True
    np.testing.assert_array_equal(found[0], expected)
    with pytest.raises(CasapurifyError, match="DS9"):
        mask_of(vis, "# Region file format: DS9\nfk5\ncircle(1, 2, 3)\nblob(1, 2)\n")


def test_crtf_frames_and_ranges(vis):
    galactic = CENTRE.galactic
    text = f"ellipse[[{galactic.l.deg}deg, {galactic.b.deg}deg], [300arcsec, 20arcsec], 0deg] coord=GALACTIC"
    text += ", range=[1.41GHz, 1.45GHz]"
    found = mask_of(vis, text, specmode="cube")
    y, x = np.nonzero(found[1])
    north = CENTRE.position_angle(galactic.spherical_offsets_by(0 * units.deg, 0.01 * units.deg)).rad
    assert np.arctan2(*np.linalg.eigh(np.cov(-x, y))[1][:, 1]) % np.pi == pytest.approx(north % np.pi, abs=0.02)
    assert found.any(axis=(1, 2)).tolist() == [False, True, True, False]


def test_a_users_mask_under_the_outputs_name_is_kept(vis):
    Path(write(np.ones((1, 64, 64)))).rename("a.mask.fits")
    before = Path("a.mask.fits").read_bytes()
    for overwrite in (False, True):
        tpurify(vis, "a", mask="a.mask.fits", niter=0, overwrite=overwrite, **GRID)
    assert Path("a.mask.fits").read_bytes() == before
