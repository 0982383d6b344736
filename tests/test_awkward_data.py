"""Keywords, columns and subtables of visibility files are honoured, or refused by name."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from test_files import edit
from truth import DEC, GRID, LIGHT, RA, cosines, observe, pixels, write_ms, write_uvfits

from casapurify import CasapurifyError, tpurify

ONE = {(40, 20): (1.0, 0, 0, 0)}
CLEAN = observe(ONE, sigma=1e-6)
DIRTY = {"niter": 0, "overwrite": True, **GRID}


def peak(vis, **options):
    return pixels(tpurify(vis, "a", **DIRTY, **options), "image")[0, 40, 20]


def test_descending_channels_in_imaging_and_in_savemodel():
    vis = write_ms("a.ms", CLEAN.taken(channels=[3, 1, 2, 0]))
    tpurify(vis, "a", savemodel="modelcolumn", points=False, **GRID)
    with edit(vis) as table:
        np.testing.assert_allclose(table.getcol("MODEL_DATA"), table.getcol("DATA"), atol=0.02)


@pytest.mark.parametrize(
    ("frame", "centre"), [("galactic", (0.5, 0.1)), ("fk5", (0.0, np.pi / 2)), ("fk4", (1.0, -1.5))]
)
def test_north_is_that_of_the_baselines(frame, centre):
    name = {"galactic": "GALACTIC", "fk5": "J2000", "fk4": "B1950"}[frame]
    tpurify(write_ms("a.ms", CLEAN, fields={"a": centre}, frame=name), "a", **DIRTY)
    image, header = fits.getdata("a.image.fits", header=True)
    found = WCS(header).celestial.pixel_to_world(*np.unravel_index(image.argmax(), (64, 64))[::-1])
    east, north = cosines(40, 20)
    truth = SkyCoord(*centre, unit="rad", frame=frame).spherical_offsets_by(east * units.rad, north * units.rad)
    assert found.separation(truth).arcsec < 9


def test_a_moving_field_is_refused():
    vis = write_ms("a.ms", CLEAN)
    with edit(vis / "FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.array([[RA, DEC], [1e-7, 0]]))
    with pytest.raises(CasapurifyError, match="moves"):
        peak(vis)
    with edit(vis / "FIELD") as table:
        table.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
    (vis / "FIELD" / "EPHEM0_Mars.tab").mkdir()
    with pytest.raises(CasapurifyError, match="ephemeris"):
        peak(vis)


def test_placeholder_and_partial_weights():
    wild = np.arange(len(CLEAN.uvw))[:, None, None] % 2
    weights = np.where(wild, 1e-6, 1e2) + 0 * CLEAN.weight
    columns = {"WEIGHT_SPECTRUM": weights, "SIGMA_SPECTRUM": 1 + 0 * weights}
    assert peak(write_ms("a.ms", replace(CLEAN, data=CLEAN.data * (1 + 4 * wild), columns=columns))) == pytest.approx(
        1, abs=1e-3
    )
    vis = write_ms("b.ms", CLEAN, declared=["WEIGHT_SPECTRUM"])
    with edit(vis) as table:
        table.putcol("WEIGHT_SPECTRUM", weights[:-3], 0, len(weights) - 3)
    assert "no array in some rows" in tpurify(vis, "b", **DIRTY)["warnings"][0]


def test_weights_that_are_the_same_in_all_rows_but_the_last_are_read():
    last = np.arange(len(CLEAN.uvw))[:, None, None] == len(CLEAN.uvw) - 1
    spoilt = replace(CLEAN, data=CLEAN.data + 1e3 * last, weight=np.where(last, 0, CLEAN.weight))
    assert peak(write_ms("a.ms", spoilt)) == pytest.approx(1, abs=1e-3)


def test_weights_are_surveyed_to_the_last_slab_and_a_first_zero_is_no_variation(monkeypatch):
    monkeypatch.setattr("casapurify.io.observations.ms_columns.SLAB_ROWS", 100)
    rows = np.arange(len(CLEAN.uvw))[:, None]
    wild = rows > len(rows) - 50
    columns = {"SIGMA": np.where(rows, 1.0, 0.0) + np.zeros(4), "WEIGHT": np.where(wild, 1e-9, 1.0) + np.zeros(4)}
    vis = write_ms("a.ms", replace(CLEAN, data=CLEAN.data + 1e3 * wild[..., None]))
    with edit(vis) as table:
        for name, values in columns.items():
            table.putcol(name, values[:, : len(CLEAN.correlations)])
    assert peak(vis) == pytest.approx(1, abs=1e-3)


def test_files_are_not_averaged_together():
    compact = observe(ONE, sigma=1e-6, cell=6.0)
    compact.uvw /= 2
    assert peak([write_ms("a.ms", CLEAN), write_ms("b.ms", compact)], timebin="60s") == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("telescope", "diameter", "width"), [("ALMA", 12.0, 1.155), ("EVLA", 25.0, 1.02), ("MeerKAT", 13.5, 1.16)]
)
def test_the_telescopes_beam_lies_where_the_dishes_point(telescope, diameter, width):
    vis = write_ms("a.ms", CLEAN)
    with edit(vis / "OBSERVATION") as table:
        table.putcell("TELESCOPE_NAME", 0, telescope)
    with edit(vis / "ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.full(12, diameter))
    with edit(vis / "FIELD") as table:
        table.putcell("REFERENCE_DIR", 0, np.array([[RA, DEC + width / 2 * LIGHT / 1.43e9 / diameter]]))
    assert pixels(tpurify(vis, "a", **DIRTY), "pb")[0, 32, 32] == pytest.approx(0.5, abs=0.025)


def test_savemodel_supersedes_a_virtual_model():
    vis = write_ms("a.ms", CLEAN)
    with edit(vis) as table:
        table.putkeyword("definedmodel_field_0", "model_0")
    with pytest.raises(CasapurifyError, match="virtual"):
        peak(vis, datacolumn="model")
    assert "virtual" in tpurify(vis, "a", savemodel="modelcolumn", **DIRTY)["warnings"][0]
    with edit(vis) as table:
        assert "definedmodel_field_0" not in table.keywordnames()


def test_uvfits_offsets_lines_frames_and_flags():
    window = CLEAN.taken()
    window.frequencies = window.frequencies - 3e7
    spoilt = (window.first == 2) | (window.second == 2)
    window.data[spoilt, 1:3, 0] = 100
    with fits.open(write_uvfits("a.uvfits", window, "casa")) as hdus:
        extra = fits.ColDefs([fits.Column("FREQOFF", "D", array=[3e7]), fits.Column("RESTFREQ", "D", array=[1.42e9])])
        hdus["AIPS SU"] = fits.BinTableHDU.from_columns(hdus["AIPS SU"].columns + extra, name="AIPS SU")
        cells = {
            "SOURCE": ("J", 0),
            "SUBARRAY": ("J", 0),
            "FREQ ID": ("J", -1),
            "ANTS": ("2J", [3, 0]),
            "IFS": ("2J", [1, 0]),
            "TIME RANGE": ("2E", [-9, 9]),
            "CHANS": ("2J", [2, 3]),
            "PFLAGS": ("4X", [True, False, False, False]),
        }
        hdus.append(
            fits.BinTableHDU.from_columns(
                [fits.Column(k, kind, array=[v]) for k, (kind, v) in cells.items()], name="AIPS FG"
            )
        )
        hdus[0].header["SPECSYS"] = "BARYCENT"
        hdus.writeto("b.uvfits")
    assert peak("b.uvfits") == pytest.approx(1, abs=1e-3)
    header = fits.getheader("a.image.fits")
    assert (header["RESTFRQ"], header["SPECSYS"], header["CRVAL4"]) == (1.42e9, "BARYCENT", pytest.approx(1.43e9))
    assert "niter=0" in str(header["HISTORY"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"'UU--    '", b"'UU---NCP'", "NCP projection"),
        (b"EXTEND  =                    T", b"BUNIT   = 'K str'             ", "in 'K str'"),
    ],
)
def test_uvfits_that_cannot_be_imaged(old, new, message):
    vis = write_uvfits("a.uvfits", CLEAN)
    vis.write_bytes(vis.read_bytes().replace(old, new))
    with pytest.raises(CasapurifyError, match=message):
        peak(vis)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["ms", "uvfits"])
def test_files_that_pyuvdata_writes(kind, observed, monkeypatch):
    from astropy.coordinates import EarthLocation
    from astropy.utils import data as downloads
    from astropy.utils import iers
    from pyuvdata import UVData

    original = observed("vla")
    options = {"imsize": 64, "cell": "0.4arcsec", "stokes": "IQUV", "niter": 0}
    # pyuvdata would download astropy's list of observatories.
    monkeypatch.setattr(EarthLocation, "get_site_names", lambda **_: [])
    # It pads the names of UVFITS parameters, which astropy 8 no longer takes.
    groups = fits.GroupData
    monkeypatch.setattr(
        fits,
        "GroupData",
        lambda *data, parnames, **rest: groups(*data, parnames=list(map(str.strip, parnames)), **rest),
    )
    with iers.conf.set_temp("auto_download", False), downloads.conf.set_temp("allow_internet", False):
        data = UVData.from_file(str(original), ignore_single_chan=False)
        getattr(data, f"write_{kind}")(f"copy.{kind}")
    from_copy = pixels(tpurify(f"copy.{kind}", "a", **options), "image")
    from_original = pixels(tpurify(original, "b", **options), "image")
    np.testing.assert_allclose(from_copy, from_original, atol=2e-3 * np.abs(from_original).max())


@pytest.mark.parametrize("options", [{}, {"imsize": 512}, {"cell": "1deg"}])
def test_an_all_sky_array_gets_the_sky_to_the_horizon(observed, options):
    geometry = tpurify(observed("lwa"), "a", niter=0, **options)["geometry"]
    assert geometry["imsize"][0] * geometry["cell"][0] == pytest.approx(2, rel=0.05)
