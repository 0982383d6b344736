import json
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from truth import (
    DEC,
    GRID,
    LATITUDE,
    RA,
    assert_sources_found,
    hour_angle,
    observe,
    scans,
    snapshot,
    stations,
    write_ms,
    write_uvfits,
)

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.core.direction import Direction
from casapurify.data.visibilities import Station
from casapurify.jones.station.field_angle import field_angles

DTERMS = np.random.default_rng(1).uniform(0.02, 0.15, (12, 2)) * np.exp(7j * np.random.default_rng(2).random((12, 2)))
# Stations that share one parallactic angle fix only the differences of their D-terms, so A0 is the reference.
DTERMS[0] = 0
SOLVED = [f"A{i}" for i in range(1, 12)]
SOURCES = {(40, 20): (1.0, 0.1, -0.2, 0), (18, 37): (0.5, -0.1, 0.05, 0)}


def leaky(sky=SOURCES, rotation=1, offset=0.0, cell=12.0):
    window = observe(sky, sigma=0, channels=2, cell=cell)
    hour = hour_angle(window.time)
    latitude = LATITUDE + np.radians(0.18)  # Geodetic.
    angle = np.arctan2(np.sin(hour), np.tan(latitude) * np.cos(DEC) - np.sin(DEC) * np.cos(hour))
    turn = np.exp(2j * (rotation * angle + offset))
    one = np.ones(len(hour))
    a, b = (
        np.array([[one, DTERMS[end, 0] * turn], [DTERMS[end, 1] / turn, one]]) for end in (window.first, window.second)
    )
    seen = np.einsum("ijr,rcjk,lkr->rcil", a, window.data.reshape(-1, 2, 2, 2), b.conj()).reshape(window.data.shape)
    window.data = seen + observe({(0, 0): (0, 0, 0, 0)}, sigma=0.01, channels=2).data
    window.weight *= 1e4
    return window


def assert_dterms_found(summary):
    found = np.array([[complex(*summary["dterms"][name][hand]) for hand in "RL"] for name in SOLVED])
    np.testing.assert_allclose(found, DTERMS[1:], atol=0.004)
    assert not summary["dterms_undetermined"] and summary["converged"]


@pytest.mark.parametrize(("mount", "elevations"), [("alt-az", 0), ("nasmyth-r", 1), ("nasmyth-l", -1)])
def test_field_angles_against_astropys_horizon(mount, elevations):
    times = np.unique(observe().time)
    site = EarthLocation.from_geocentric(*stations()[0], unit=units.m)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = AltAz(obstime=Time(times / 86400, format="mjd"), location=site)
        source = SkyCoord(RA, DEC, unit="rad", frame="fk5")
        zenith = SkyCoord(az=0 * times * units.deg, alt=(90 + 0 * times) * units.deg, frame=frame).transform_to("fk5")
        expected = source.position_angle(zenith).rad + elevations * source.transform_to(frame).alt.rad
    found = field_angles(Station("A", tuple(stations()[0]), mount, 25), mount, Direction(RA, DEC), times)
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * expected), atol=0.004)


@pytest.mark.parametrize("write", [write_ms, write_uvfits])
def test_dterms_from_the_full_jones_product(write, tmp_path):
    (tmp_path / "in").mkdir()
    vis = write("in/a", leaky())
    before = snapshot("in")
    summary = tpolsara(vis, "a", leakage=SOLVED, **GRID)
    assert_dterms_found(summary)
    assert_sources_found(summary, SOURCES, 0.01)
    assert summary["normal"] == "toeplitz" and snapshot("in") == before
    assert json.loads(Path("a.calibration.json").read_text())["dterms"] == summary["dterms"]
    assert 1e-5 < summary["dterm_errors"]["A1"]["R"][0] < 0.004


def test_dterms_on_the_low_rank_form_with_a_mount_and_an_offset_given():
    window = leaky({(32, 32): (1.0, 0.1, -0.2, 0)}, offset=np.radians(20))
    window.uvw[:, 2] = 0
    summary = tpolsara(
        write_ms("a.ms", window, mount="X-Y"),
        "a",
        leakage=SOLVED,
        mounts=dict.fromkeys(SOLVED, "alt-az"),
        feedoffset=",".join(f"{name}:20deg" for name in SOLVED),
        imsize=12,
        cell="12arcsec",
    )
    assert summary["normal"] == "lowrank"
    assert_dterms_found(summary)


def test_leakage_says_what_it_cannot_do():
    summary = tpolsara(
        write_ms("fixed.ms", leaky(rotation=0), mount="EQUATORIAL"), "a", leakage="all", niter=100, **GRID
    )
    assert len(summary["dterms_undetermined"]) == 12 and "cannot determine" in " ".join(summary["warnings"])
    for vis, leakage, message in (
        (write_ms("stokes.ms", observe(correlations="IQUV")), "all", "own correlations"),
        (write_ms("xy.ms", observe(), mount="ORBITING"), "A1", "mounts='A1"),
        ("fixed.ms", "LM", "matches none"),
    ):
        with pytest.raises(CasapurifyError, match=message):
            tpolsara(vis, "b", leakage=leakage, **GRID)


@pytest.mark.parametrize(("task", "mode"), [(tpurify, "p"), (tpolsara, "ap")])
def test_selfcal_finds_the_gains(task, mode):
    window = observe(channels=2)
    amplitude, phase = np.random.default_rng(0).standard_normal((2, 7, 12))
    gains = np.exp(0.1 * (mode == "ap") * (amplitude - amplitude[1:].mean()) + 0.35j * phase)
    scan = scans(window.time)
    window.data *= (gains[scan, window.first] * gains[scan, window.second].conj())[:, None, None]
    summary = task(write_ms("a.ms", window), "a", selfcal=mode, stokes="IQUV", **GRID)
    assert summary["converged"] and summary["chi2_reduced"]["visibilities"] < 1.05
    assert_sources_found(summary, tolerance=0.03)
    solved = json.loads(Path("a.calibration.json").read_text())["gains"]
    ratio = np.array([complex(*entry["gain"]) for entry in solved]).reshape(6, 12) / gains[1:]
    # Each interval has a free common phase, and the position a free slope of phase over the array.
    np.testing.assert_allclose(np.abs(ratio), 1, atol=0.03)
    assert np.angle(ratio / ratio.mean(axis=1, keepdims=True)).std() < 0.1
