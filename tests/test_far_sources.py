"""Sources far from the centre: beyond the beam's limit or the image, and smeared by averaging."""

from dataclasses import replace

import numpy as np
import pytest
import truth
from casacore import tables
from random_observations import Gaussian
from scipy.special import j1
from truth import ARCSEC, CELL, GRID, LIGHT, cosines, fringes, listed, observe, pixels, write_ms

from casapurify import tpurify

SIGMA = 0.01
NOTHING = {(0, 0): (0, 0, 0, 0)}
INSIDE = Gaussian(np.array(cosines(40, 20)), 0, np.array([0.02, 0, 0, 0]))


def with_sky(window, intensity):
    return replace(window, data=window.data + intensity[..., None] * [1, 0, 0, 1])


def assert_at_the_noise(summary, window):
    assert summary["verdict"]["grade"] == "good" and not summary["warnings"]
    assert np.nanstd(pixels(summary, "residual")) < 1.25 * SIGMA / np.sqrt(2 * window.data[..., 0].size)


def model_error(vis, intensity):
    with tables.table(str(vis), ack=False) as table:
        return np.abs(table.getcol("MODEL_DATA")[..., 0] - intensity).max()


@pytest.mark.parametrize("pixel", [(30, 63.4), (30, 66), (-30, 20)])
def test_a_resolved_source_on_the_edge_or_beyond_it(pixel):
    window = observe(NOTHING, sigma=SIGMA, antennas=16)
    far = Gaussian(np.array(cosines(*pixel)), 3 * CELL * ARCSEC, np.array([1.0, 0, 0, 0]))
    sky = (INSIDE.visibilities(window) + far.visibilities(window))[..., 0]
    vis = write_ms("a.ms", with_sky(window, sky))
    summary = tpurify(vis, "a", savemodel="modelcolumn", **GRID)
    assert_at_the_noise(summary, window)
    assert truth.box_flux(pixels(summary, "model"), (40, 20)) == pytest.approx(0.02, abs=1e-3)
    assert model_error(vis, sky) < 3 * SIGMA


DIAMETER = 85.0
BEAM = {"pb": f"airy:{DIAMETER}m", **GRID}


def through_the_beam(radius, width):
    """A wide band, and 1 Jy at so many pixels from the pointing, where 30 is at a gain of 0.2."""
    window = observe(NOTHING, sigma=SIGMA, channels=24, antennas=14).taken(channels=slice(None, None, 3))
    place = np.array([0.8, -0.6]) * radius * CELL * ARCSEC
    phases = np.pi * DIAMETER * window.frequencies / LIGHT * np.hypot(*place)
    far = Gaussian(place, width * CELL * ARCSEC, np.array([1.0, 0, 0, 0]), -0.7)
    return window, far.visibilities(window)[..., 0] * (2 * j1(phases) / phases) ** 2


@pytest.mark.parametrize(("radius", "width"), [(27, 0), (28, 0), (31, 0)])
def test_a_point_near_the_limit_of_the_beam_in_a_wide_band(radius, width):
    window, sky = through_the_beam(radius, width)
    summary = tpurify(write_ms("a.ms", with_sky(window, sky)), "a", **BEAM)
    assert_at_the_noise(summary, window)
    [source] = listed(summary)
    assert source["ALPHA"] == pytest.approx(-0.7, abs=0.05) and source["MAJ"] == 0


def test_a_resolved_source_beyond_the_limit_is_taken_out_but_not_shown():
    window = observe(NOTHING, sigma=SIGMA, antennas=16)
    far = Gaussian(np.array(cosines(10, 50)), 2.5 * CELL * ARCSEC, np.array([0.3, 0, 0, 0]))
    sky = (INSIDE.visibilities(window) + far.visibilities(window))[..., 0]
    summary = tpurify(write_ms("a.ms", with_sky(window, sky)), "a", **{**BEAM, "pb": "airy:130m", "pblimit": 0.3})
    assert_at_the_noise(summary, window)
    assert not pixels(summary, "model")[np.isnan(pixels(summary, "pb"))].any()


def test_a_model_of_format_2_has_the_apparent_spectra_beyond_the_limit():
    window, sky = through_the_beam(31, 0)
    vis = write_ms("a.ms", with_sky(window, sky))
    # Without a beam, the point is fitted as it appears.
    tpurify(vis, "old", nterms=4, **GRID)
    with np.load("old.model.spectra.npz") as file:
        arrays = {name: file[name] for name in file if name != "format_version"}
    np.savez("old.model.spectra.npz", **arrays)
    tpurify(vis, "new", startmodel="old.model", niter=0, savemodel="modelcolumn", **BEAM)
    assert model_error(vis, sky) < 0.01 * np.abs(sky).max()


def averaged(window, place, seconds, hertz):
    """A point of 1 Jy as a correlator sees it: the mean over a lattice of times and frequencies."""
    steps = (np.arange(9) - 4) / 9
    pole = np.array([0, np.cos(truth.DEC), np.sin(truth.DEC)])
    turning = 7.292115e-5 * np.cross(pole, window.uvw)
    means = [
        fringes(window.uvw + step * seconds * turning, window.frequencies + shift * hertz, *place)[..., 0]
        for step in steps
        for shift in steps
    ]
    return np.mean(means, axis=0)


@pytest.mark.parametrize(("seconds", "hertz"), [(600, 0), (0, 6e7), (600, 6e7), (0, 0)])
def test_a_smeared_point_is_one_point_of_its_whole_flux(seconds, hertz):
    """Every file declares both kinds of averaging, whether it has them or not."""
    window = observe(NOTHING, sigma=SIGMA, channels=7, antennas=14).taken(channels=[0, 3, 6])
    window.columns["INTERVAL"] = 600.0
    sky = averaged(window, cosines(55.3, 8.6), seconds, hertz)
    vis = write_ms("a.ms", with_sky(window, sky))
    with tables.table("a.ms/SPECTRAL_WINDOW", readonly=False, ack=False) as table:
        table.putcol("CHAN_WIDTH", np.full((1, 3), 6e7))
    summary = tpurify(vis, "a", savemodel="modelcolumn", **GRID)
    assert_at_the_noise(summary, window)
    [source] = listed(summary)
    assert source["I"] == pytest.approx(1, abs=2e-3) and source["MAJ"] * 3600 < 0.3 * CELL
    assert model_error(vis, sky) < 5e-3
    tpurify(vis, "a", restart=True, niter=0, savemodel="modelcolumn", **GRID)
    assert model_error(vis, sky) < 5e-3


def test_timebin_does_not_dim_a_point():
    window = observe({(55.3, 8.6): (1, 0, 0, 0)}, sigma=0.05, steps=200, channels=1)
    window.columns["SCAN_NUMBER"] = 1
    summary = tpurify(write_ms("a.ms", window), "a", timebin="1000s", **GRID)
    [source] = listed(summary)
    assert source["I"] == pytest.approx(1, abs=3e-3) and source["MAJ"] == 0 and not summary["warnings"]


def test_smearing_of_the_pixels_is_warned_of():
    window = observe({(55, 9): (1, 0, 0, 0)}, steps=200, channels=1)
    window.columns["SCAN_NUMBER"] = 1
    summary = tpurify(write_ms("a.ms", window), "a", timebin="2000s", points=False, **GRID)
    assert any("timebin smears" in warning for warning in summary["warnings"])
    assert not any("calibration" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("index", [-2.5, -0.7, 2.0])
def test_a_point_in_two_bands_far_apart(index):
    window = observe(NOTHING, sigma=SIGMA, channels=2, antennas=14)
    window = replace(window, frequencies=np.array([0.6e9, 1.8e9]))
    sky = Gaussian(np.array(cosines(40.3, 20.6)), 0, np.array([0.5, 0, 0, 0]), index).visibilities(window)[..., 0]
    summary = tpurify(write_ms("a.ms", with_sky(window, sky)), "a", reffreq="1.2GHz", **GRID)
    assert_at_the_noise(summary, window)
    [source] = listed(summary)
    assert source["I"] == pytest.approx(0.5, rel=0.01) and source["ALPHA"] == pytest.approx(index, abs=0.02)
