"""Channels, regions, start models, single dishes and beams mean what they do in CASA."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from truth import ARCSEC, CELL, DEC, GRID, LIGHT, RA, observe, stations, write_ms, write_uvfits

from casapurify import CasapurifyError, tpurify
from casapurify.data.views import Views
from casapurify.io.images.image_reader import read_image
from casapurify.io.images.sky_image import SkyImage
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.jones.beams.dishes import dish_of
from casapurify.run.inputs.single_dish_image import _mean_over

DIRTY = {"niter": 0, "overwrite": True, **GRID}
WINDOW = observe()
REST = 1.5e9


def write_image(name, data, axis=("FREQ", 1.43e9, 1e8), **cards):
    header = fits.Header({"EQUINOX": 2000.0, "BUNIT": "Jy/pixel", **cards})
    axes = [("RA---SIN", np.degrees(RA), -CELL / 3600, 33), ("DEC--SIN", np.degrees(DEC), CELL / 3600, 33), (*axis, 1)]
    for number, values in enumerate(axes, start=1):
        header.update(zip((f"{key}{number}" for key in ("CTYPE", "CRVAL", "CDELT", "CRPIX")), values, strict=True))
    fits.writeto(name, data, header, overwrite=True)
    return name


def model_column(vis):
    with tables.table(str(vis), ack=False) as table:
        return table.getcol("MODEL_DATA")


def test_a_cube_runs_upwards_from_a_start_in_hertz():
    vis = write_ms("a.ms", WINDOW.taken(channels=slice(None, None, -1)))
    summary = tpurify(vis, "a", specmode="cubedata", start="1.42GHz", nchan=2, **DIRTY)
    assert [channel["frequency"] for channel in summary["channels"]] == pytest.approx([1.42e9, 1.44e9])


@pytest.mark.parametrize(
    ("convention", "words", "veltype"),
    [("optical", ", veltype=OPTICAL, restfreq=1.5GHz", "radio"), ("optical", "", "optical"), ("radio", "", "radio")],
)
def test_a_range_takes_its_convention_from_its_line_or_the_cube(convention, words, veltype):
    ends = np.array([1.421e9, 1.419e9])
    low, high = LIGHT / 1e3 * (REST / ends - 1 if convention == "optical" else 1 - ends / REST)
    mask = f"box[[4pix, 4pix], [9pix, 9pix]] range=[{low}km/s, {high}km/s]{words}"
    tpurify(write_ms("a.ms", WINDOW), "a", specmode="cubedata", restfreq=REST, veltype=veltype, mask=mask, **DIRTY)
    assert fits.getdata("a.mask.fits")[:, 0, 6, 6].tolist() == [0, 1, 0, 0]


def test_the_start_models_of_mtmfs_are_taylor_terms_in_order():
    point = np.zeros((1, 64, 64))
    point[0, 32, 32] = 1
    models = [write_image("first.fits", point), write_image("second.fits", -point)]
    vis = write_ms("a.ms", WINDOW)
    tpurify(vis, "a", deconvolver="mtmfs", nterms=2, startmodel=models, savemodel="modelcolumn", **DIRTY)
    np.testing.assert_allclose(model_column(vis)[0, :, 0], 2 - WINDOW.frequencies / 1.43e9, rtol=1e-3)


def test_a_channel_takes_the_planes_of_a_single_dish_that_overlap_it():
    values = np.array([1.0, 2.0, 0.0, 4.0])
    image = SkyImage(Path("dish"), values.reshape(4, 1, 1, 1), ("I",), frequencies=1e9 + 1e5 * np.arange(4))
    for offset, width, expected in ((0, 1, 1), (0.25, 1, 1.25), (0.5, 2, 1.5), (2, 1, 0), (2, 3, 3), (4, 1, 0)):
        assert _mean_over(image, 1e9 + 1e5 * offset, 1e5 * width).item() == pytest.approx(expected)


@pytest.mark.parametrize("unit", ["K (Tmb)", "K_Tb", "K(Tb)"])
def test_the_headers_of_gildas(unit):
    cube = np.ones((3, 64, 64))
    plain = read_image(Path(write_image("a.fits", cube, ("VRAD", 0.0, 500.0), BUNIT="K", RESTFREQ=REST)))
    named = read_image(Path(write_image("b.fits", cube, ("VELOCITY", 0.0, 500.0), BUNIT=unit, RESTFREQ=REST)))
    np.testing.assert_array_equal(named.frequencies, plain.frequencies)
    assert named.jansky_per_pixel(REST) == plain.jansky_per_pixel(REST)


@pytest.mark.parametrize(
    ("gigahertz", "terms"),
    [(0.421, (-1.154e-3, 5.85e-7, -1.33e-10, 1.08e-14)), (0.975, (-1.529e-3, 8.69e-7, -1.88e-10))],
)
def test_the_evlas_beam_is_that_of_the_receiver(gigahertz, terms):
    offsets = np.linspace(0, 36, 7)
    voltage = dish_of("EVLA", 25).voltage(np.sin(np.radians(offsets / gigahertz / 60)), gigahertz * 1e9)
    np.testing.assert_allclose(voltage**2, np.polynomial.polynomial.polyval(offsets**2, [1, *terms]), atol=2e-3)


def test_every_view_of_a_row_is_listed():
    views = Views((None, None), kinds=np.array([0, 0, 2, 0, 4]))
    first, second = np.triu_indices(5)
    assert sorted(views.all()) == sorted(view for p in range(2) for view, _ in views.split(p, first, second))


def pointed(name, north, window=WINDOW):
    vis = write_ms(name, window)
    with tables.table(str(vis / "FIELD"), readonly=False, ack=False) as table:
        for column in ("DELAY_DIR", "REFERENCE_DIR"):
            table.putcell(column, 0, np.array([[RA, DEC + north * ARCSEC]]))
    return vis


def test_pointings_that_nearly_agree_are_one():
    summary = tpurify([pointed("a.ms", 0), pointed("b.ms", 2)], "a", **DIRTY)
    assert "weight" not in summary["outputs"]
    assert "weight" in tpurify([Path("a.ms"), pointed("c.ms", 60)], "b", **DIRTY)["outputs"]


def test_savemodel_with_a_pointing_that_is_all_flagged():
    lost = pointed("b.ms", 600, replace(WINDOW, flag=np.ones_like(WINDOW.flag)))
    tpurify([pointed("a.ms", 0), lost], "a", pb="gaussian", phasecenter=0, savemodel="modelcolumn", **GRID)
    assert 0.3 < np.abs(model_column(lost)).sum() / np.abs(model_column("a.ms")).sum() < 0.9


@pytest.mark.parametrize("first", [True, False])
def test_a_restart_with_pbcor_changed_saves_the_same_model(first):
    vis = pointed("a.ms", 900)
    tpurify(vis, "a", pbcor=first, savemodel="modelcolumn", nterms=1, **GRID)
    saved = model_column(vis)
    tpurify(vis, "a", pbcor=not first, savemodel="modelcolumn", restart=True, niter=0, **GRID)
    np.testing.assert_allclose(model_column(vis), saved, atol=1e-3)


@pytest.mark.parametrize("frame", ["", "wcs\n", "J2000; "])
@pytest.mark.parametrize("layout", ["circle({},{},{})", "circle {} {} {}"])
def test_ds9_regions_as_people_type_them(frame, layout):
    values = (np.degrees(RA), np.degrees(DEC), f'{10.5 * CELL}"') if frame else (33, 33, 10.5)
    Path("a.reg").write_text(frame + layout.format(*values) + "\n")
    tpurify(write_ms("a.ms", WINDOW), "a", mask="a.reg", **DIRTY)
    np.testing.assert_array_equal(fits.getdata("a.mask.fits")[0, 0] > 0, np.hypot(*np.mgrid[-32:32, -32:32]) < 10.5)


def test_a_start_cube_keeps_its_channels_in_the_outputs_frame():
    vis = write_ms("a.ms", replace(WINDOW, frequencies=1.42e9 + 1e4 * np.arange(4)))
    with tables.table(str(vis / "SPECTRAL_WINDOW"), readonly=False, ack=False) as table:
        table.putcell("MEAS_FREQ_REF", 0, 5)
        table.putcell("CHAN_WIDTH", 0, np.full(4, 1e4))
    tpurify(vis, "a", specmode="cube", **DIRTY)
    header = fits.getheader("a.image.fits")
    assert abs(header["CRVAL4"] - 1.42e9) > 1e4
    cube = np.zeros((4, 64, 64))
    cube[:, 32, 32] = 1, 2, 3, 4
    start = write_image("start.fits", cube, ("FREQ", header["CRVAL4"], header["CDELT4"]), SPECSYS="LSRK")
    tpurify(vis, "b", specmode="cube", startmodel=start, **DIRTY)
    np.testing.assert_allclose(fits.getdata("b.model.fits")[:, 0, 32, 32], [1, 2, 3, 4], rtol=1e-5)


def test_a_taper_that_leaves_no_weight_is_named():
    with pytest.raises(CasapurifyError, match="uvtaper"):
        tpurify(write_ms("a.ms", WINDOW), "a", uvtaper="10deg", **DIRTY)


def test_an_antenna_table_that_is_left_handed_and_has_junk_behind_a_name():
    path = write_uvfits("a.uvfits", WINDOW)
    with fits.open(path, mode="update") as file:
        file["AIPS AN"].header["XYZHAND"] = "LEFT"
    with fits.open(path) as file:
        start = file["AIPS AN"].fileinfo()["datLoc"]
    with path.open("r+b") as raw:
        raw.seek(start)
        raw.write(b"A0\0junk\xc1")
    found = open_dataset([(path, Selection())]).observation.stations
    assert [station.name for station in found[:2]] == ["A0", "A1"]
    np.testing.assert_allclose([station.position for station in found], stations() * [1, -1, 1])


def line_cube(planes, first, step):
    """An image whose planes hold these values on one pixel."""
    data = np.zeros((len(planes), 64, 64), np.float32)
    data[:, 40, 20] = planes
    return write_image("cube.fits", data, ("FREQ", first, step), SPECSYS="TOPO")


def test_a_start_cube_is_averaged_over_each_channel_and_is_empty_beyond_its_range():
    start = line_cube([1, 3, 5, 9], 1.395e9, 1e7)
    summary = tpurify(write_ms("a.ms", WINDOW), "a", specmode="cubedata", startmodel=start, **DIRTY)
    assert [channel["flux"]["I"] for channel in summary["channels"]] == pytest.approx([2, 7, 0, 0], abs=1e-4)


def test_a_mask_cube_counts_wherever_it_overlaps_a_channel():
    mask = line_cube([0, 1, 0, 0], 1.395e9, 1e7)
    summary = tpurify(write_ms("a.ms", WINDOW), "a", specmode="cubedata", mask=mask, **DIRTY)
    assert fits.getdata(summary["outputs"]["mask.fits"]).sum(axis=(1, 2, 3)).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("name", ["mask", "startmodel"])
def test_a_cube_of_other_frequencies_is_refused(name):
    with pytest.raises(CasapurifyError, match="none of the cube's channels"):
        tpurify(write_ms("a.ms", WINDOW), "a", specmode="cubedata", **{name: line_cube([1, 1], 5e9, 1e7)}, **DIRTY)


def test_taylor_terms_are_predicted_as_tclean_does():
    window, data = observe(channels=40).taken(channels=slice(None, None, 5)), np.zeros((1, 64, 64), np.float32)
    data[0, 32, 32] = 1
    terms = [write_image(f"t{order}.fits", flux * data, ("FREQ", 1.7e9, 1e9)) for order, flux in enumerate((1, -1))]
    tpurify(write_ms("a.ms", window), "a", deconvolver="mtmfs", startmodel=terms, savemodel="modelcolumn", **DIRTY)
    np.testing.assert_allclose(model_column("a.ms")[0, :, 0], 2 - window.frequencies / 1.7e9, atol=1e-3)


def test_each_file_has_the_beam_of_its_own_telescope():
    files = [write_ms(name, WINDOW) for name in ("a.ms", "b.ms")]
    with tables.table("b.ms/OBSERVATION", readonly=False, ack=False) as table:
        table.putcell("TELESCOPE_NAME", 0, "OTHER")
    tpurify(files, "a", pb="telescope", **DIRTY)
    assert "the old VLA's polynomial and the Airy pattern of 25 m" in Path("a.log").read_text()


@pytest.mark.parametrize("has_column", [True, False])
def test_a_failure_in_savemodel_leaves_the_column_as_it_was(has_column, monkeypatch):
    window = replace(WINDOW, columns={"MODEL_DATA": 2 * WINDOW.data} if has_column else {})
    vis, calls = write_ms("a.ms", window), []

    def fails_at_the_third(equation, sky, rows):
        calls.append(rows)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return np.ones((1, *rows.shape), np.complex64)

    monkeypatch.setattr("casapurify.run.outputs.model_data._predicted", fails_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        tpurify(vis, "a", specmode="cubedata", savemodel="modelcolumn", **DIRTY)
    with tables.table("a.ms", ack=False) as table:
        assert ("MODEL_DATA" in table.colnames()) == has_column
    assert not has_column or np.array_equal(model_column(vis), (2 * WINDOW.data).astype(np.complex64))


def test_a_taper_that_leaves_no_weight_is_refused_before_the_solve(monkeypatch):
    monkeypatch.setattr("casapurify.run.channel.GroupSolver", None)
    with pytest.raises(CasapurifyError, match="uvtaper"):
        tpurify(write_ms("a.ms", WINDOW), "a", uvtaper="100deg", **GRID)
