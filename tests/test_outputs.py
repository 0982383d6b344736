import json
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import images
from matplotlib.image import imread
from truth import ARCSEC, DEC, GRID, RA, assert_sources_found, cosines, observe, pixels, python, snapshot, write_ms

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.core.beam import Beam, fit_beam
from casapurify.core.direction import Direction
from casapurify.core.grid import Grid
from casapurify.data.visibilities import Observation
from casapurify.io.images import image_files
from casapurify.io.images.cube import Cube, Planes, Spectrum
from casapurify.io.images.fits_image import write_fits_image
from casapurify.io.images.regions import region_mask

NAME = "Sgr A* $x^{ 'ü' \\frac " + "long " * 20 + "end"


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return write_ms(tmp_path_factory.mktemp("outputs") / "a.ms", observe(), fields={NAME: (RA, DEC)})


@pytest.fixture(scope="module")
def summary(vis):
    return tpolsara(vis, vis.with_name("it's a 50% $x$"), imsize=[64, 61], cell=GRID["cell"])


@pytest.mark.parametrize(
    ("kind", "unit"),
    [
        ("model", "Jy/pixel"),
        ("residual", "Jy/beam"),
        ("psf", "Jy/beam"),
        ("image", "Jy/beam"),
        ("poli", "Jy/beam"),
        ("polf", ""),
        ("pola", "deg"),
    ],
)
def test_both_formats_hold_the_same_image_at_the_right_place(summary, kind, unit):
    with warnings.catch_warnings(action="error"), fits.open(summary["outputs"][f"{kind}.fits"]) as hdus:
        hdus.verify("exception")
        header = hdus[0].header
        data = np.array(hdus[0].data)
        wcs = WCS(header)
    image = images.image(summary["outputs"][kind])
    assert header["BUNIT"] == image.unit().strip('"') == unit
    assert header["OBJECT"] == NAME.replace("ü", r"\xfc") and image.imageinfo()["objectname"] == NAME
    np.testing.assert_array_equal(image.getdata(), data)
    np.testing.assert_array_equal(image.getmask(), np.isnan(data))
    east, north = cosines(40, 20)
    dec = np.arcsin(north * np.cos(DEC) + np.sqrt(1 - east**2 - north**2) * np.sin(DEC))
    where = [RA + np.arcsin(east / np.cos(dec)), dec]
    ra, dec, _, frequency = wcs.pixel_to_world_values(20, 38, 0, 0)
    np.testing.assert_allclose([*np.radians([ra, dec]), frequency], [*where, 1.43e9], rtol=1e-11)
    np.testing.assert_allclose(image.toworld([0, 0, 38, 20])[:1:-1], where, rtol=1e-11)
    if unit == "Jy/beam":
        assert image.imageinfo()["restoringbeam"]["major"]["value"] == pytest.approx(3600 * header["BMAJ"])


def test_the_maps_mean_what_they_say(summary):
    assert pixels(summary, "psf")[:, 30, 32] == pytest.approx(1)
    assert pixels(summary, "image")[:, 38, 20] == pytest.approx([1, 0.3, -0.2], abs=0.04)
    found = [pixels(summary, kind)[0, 38, 20] for kind in ("poli", "polf", "pola")]
    assert found == pytest.approx([0.36, 0.36, -16.85], rel=0.04)
    assert np.isnan(pixels(summary, "pola")[0, 50:]).mean() > 0.99
    assert json.loads(Path(summary["outputs"]["summary.json"]).read_text()) == summary
    assert np.ptp(imread(summary["outputs"]["png"]), axis=2).max() > 0.5  # There are coloured ticks.


def small_cube(data, target="", cell=ARCSEC, beams=None, history=()):
    channels, _, rows, columns = data.shape
    centre = Direction(RA, DEC)
    return Cube(
        data,
        unit="Jy/beam",
        stokes="I",
        grid=Grid(rows, columns, cell, cell),
        spectrum=Spectrum(1e9, 1, channels),
        observation=Observation(centre, centre, target, "", 5e9, "TOPO", ()),
        beams=beams or [Beam(4 * cell, 3 * cell)],
        history=history,
    )


@pytest.mark.parametrize(("major", "minor", "angle"), [(9, 4, 30), (3.5, 2.5, -70), (30, 24, 5)])
def test_beam_fit(major, minor, angle):
    north, west = np.mgrid[-40:40, -50:50]
    turned = (north - 1j * west) * np.exp(-1j * np.radians(angle))
    beam = fit_beam(
        0.5 ** ((2 * turned.real / major) ** 2 + (2 * turned.imag / minor) ** 2), Grid(80, 100, ARCSEC, ARCSEC)
    )
    assert [beam.major / ARCSEC, beam.minor / ARCSEC, np.degrees(beam.angle)] == pytest.approx(
        [major, minor, angle], rel=0.01
    )


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [
        ("box[[2pix, 3pix], [5pix, 9pix]]\n-circle[[4pix,6pix],1pix]", [(2, 3), (5, 9)], [(6, 9), (4, 6)]),
        ("poly[[0pix,0pix],[10pix,0pix],[0pix,10pix]]", [(2, 2), (5, 5)], [(6, 6)]),
        ("ellipse[[10:00:00, +40.00.00], [8arcsec, 2arcsec], 45deg]", [(11, 21), (21, 11)], [(21, 21)]),
        ("rotbox[[150deg, 40deg], [2arcsec, 12arcsec], 90deg]", [(21, 16)], [(16, 21)]),
        ("annulus[[10h00m00s, 40d00m05s], [2pix, 3pix]]\nann circle[[16pix,21pix],9pix]", [(16, 24)], [(16, 21)]),
    ],
)
def test_regions(text, inside, outside):
    mask = region_mask(text, Grid(32, 32, ARCSEC, ARCSEC), Direction(RA, DEC))
    assert all(mask[y, x] for x, y in inside) and not any(mask[y, x] for x, y in outside)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_run_keeps_the_old_outputs(vis, fault, monkeypatch):
    tpolsara(vis, "out/a", niter=0, **GRID)
    before = snapshot("out")
    write = image_files.write_casa_image

    def failing(path, cube):
        if path.name == "psf":
            raise fault
        write(path, cube)

    monkeypatch.setattr(image_files, "write_casa_image", failing)
    with pytest.raises((CasapurifyError, KeyboardInterrupt)):
        tpurify(vis, "out/a", overwrite=True, **GRID)
    assert {name: digest for name, digest in snapshot("out").items() if ".state" not in name} == before
    monkeypatch.setattr(image_files, "write_casa_image", write)
    tpurify(vis, "out/a", overwrite=True, **GRID)
    assert not list(Path("out").glob("*pol*")) and not Path("out/a.state").exists()


@pytest.mark.parametrize("renames", [3, 14])
def test_a_kill_while_the_outputs_are_swapped_is_mended(vis, renames):
    tpurify(vis, "a", niter=0, **GRID)
    script = f"""
import itertools, os, pathlib, casapurify
count, rename = itertools.count(1), pathlib.Path.rename
pathlib.Path.rename = lambda self, to: os._exit(9) if next(count) == {renames} else rename(self, to)
casapurify.tpurify({str(vis)!r}, "a", overwrite=True, **{GRID})
"""
    assert python("-c", script).returncode == 9 and not Path("a.summary.json").exists()
    with pytest.raises(CasapurifyError, match="exists"):
        tpurify(vis, "a", **GRID)
    assert_sources_found(json.loads(Path("a.summary.json").read_text()))


def test_restart_goes_on_from_finished_outputs(vis):
    early = tpurify(vis, "a", niter=15, points=False, **GRID)
    assert (early["iterdone"], early["stopcode"], early["converged"]) == (15, 1, False)
    assert "did not converge" in early["warnings"][0]
    with pytest.raises(CasapurifyError, match="imsize"):
        tpurify(vis, "a", restart=True, imsize=80, cell=GRID["cell"])
    later = tpurify(vis, "a", restart=True, points=False, **GRID)
    assert later["converged"] and later["state"]["0-I"]["iterations"] == 15 + later["iterdone"]
    assert_sources_found(later)
    assert tpurify(vis, "a", restart=True, points=False, **GRID)["iterdone"] < later["iterdone"] / 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_restart_goes_on_after_an_interruption(vis, number):
    # A bound that cannot be met keeps the run going until it is stopped.
    command = [
        sys.executable,
        "-m",
        "casapurify",
        "tpurify",
        vis,
        "a",
        "imsize=64",
        "cell=12",
        "epsilon=0.98",
        "solver=pd",
    ]
    # A shell's background job inherits an ignored SIGINT.
    heed_interrupts = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts) as process:
        while process.poll() is None and not Path("a.state/0-I.npz").exists():
            time.sleep(0.05)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1] and process.returncode
    assert [path.name for path in Path().glob("a.*")] == ["a.state"]
    summary = tpurify(vis, "a", restart=True, **GRID)
    assert summary["state"]["0-I"]["iterations"] > summary["iterdone"] and not Path("a.state").exists()
    assert_sources_found(summary, tolerance=0.05)


@pytest.mark.parametrize("name", ["", "3C 'B'", "x" * 66 + "''" + "y" * 90, "M87 / &"])
def test_a_fits_header_keeps_any_name_a_vlbi_cell_and_the_history(name):
    cell = 2e-6 * ARCSEC
    write_fits_image(Path("a.fits"), small_cube(np.ones((1, 1, 8, 8)), name, cell, history=["h" * 100, "μ"]))
    with fits.open("a.fits") as hdus:
        hdus.verify("exception")
        header = hdus[0].header
    assert header["OBJECT"] == name and header["CDELT1"] == pytest.approx(-np.degrees(cell), rel=1e-12, abs=0)
    assert "".join(header["HISTORY"]) == "h" * 100 + "\\u03bc" and type(header["CRVAL3"]) is float


def test_a_fits_cube_is_written_a_channel_at_a_time_with_a_table_of_its_beams():
    channels = 64
    planes = Planes((channels, 1, 300, 300), Path())
    for channel in range(1, channels):
        planes[channel] = np.full((1, 300, 300), channel, np.float32)
    cube = small_cube(planes, beams=[Beam((4 + channel) * ARCSEC, 3 * ARCSEC) for channel in range(channels)])
    write_fits_image(Path("a.fits"), cube)  # This one loads astropy's modules, and the next replaces it.
    tracemalloc.start()
    write_fits_image(Path("a.fits"), cube)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < Path("a.fits").stat().st_size / 8
    with fits.open("a.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "BEAMS"] and hdus[0].header["CASAMBM"]
        np.testing.assert_array_equal(hdus[0].data[:, 0, -1, -1], [np.nan, *range(1, channels)])
        np.testing.assert_allclose(hdus["BEAMS"].data["BMAJ"], 4 + np.arange(channels), rtol=1e-6)
