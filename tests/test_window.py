"""Iterating in a central window gives what iterating on the whole field does."""

import numpy as np
import pytest
from astropy.io import fits
from truth import box_flux, observe, pixels, write_ms

from casapurify import tpolsara, tpurify
from casapurify.imaging import solve, window

FIELD = {"imsize": 192, "cell": "6arcsec", "normal": "toeplitz"}
# The truth's pixels count from the corner of a 64² image with the same centre.
OFFSET = 64
CENTRAL = {(40, 24): (1.0, 0.3, -0.2, 0), (26, 37): (0.5, -0.1, 0.2, 0)}


@pytest.fixture(autouse=True)
def _small_windows(monkeypatch):
    monkeypatch.setattr(solve, "SMALLEST_FIELD", 0)
    monkeypatch.setattr(window, "_SMALLEST_SIDE", 64)


def measured(sources):
    return write_ms("a.ms", observe(sources, cell=6.0, antennas=20))


def flux_at(summary, place):
    return box_flux(pixels(summary, "model"), np.add(place, OFFSET))


def window_of(summary):
    [solution] = summary["solutions"].values()
    return solution.get("window")


@pytest.mark.parametrize("task", [tpurify, tpolsara])
def test_a_compact_sky_has_the_whole_fields_image(task, monkeypatch):
    vis = measured(CENTRAL)
    windowed = task(vis, "a", **FIELD)
    monkeypatch.setattr(solve, "SMALLEST_FIELD", 1 << 30)
    whole = task(vis, "b", **FIELD)
    assert window_of(windowed) == [64, 64] and window_of(whole) is None and windowed["converged"]
    np.testing.assert_allclose(pixels(windowed, "image"), pixels(whole, "image"), atol=5e-3)


@pytest.mark.parametrize("width", [0, 5])
def test_faint_emission_outside_widens_the_window(width):
    offsets = np.mgrid[-2 * width : 2 * width + 1, -2 * width : 2 * width + 1].reshape(2, -1).T
    profile = np.exp(-np.sum(offsets**2, axis=1) / 2 / max(width, 1) ** 2)
    faint = {
        (95 + y, -25 + x): (0.02 * share, 0, 0, 0)
        for (y, x), share in zip(offsets, profile / profile.sum(), strict=True)
    }
    summary = tpurify(measured({**CENTRAL, **faint}), "a", points=bool(width), **FIELD)
    assert window_of(summary) is None and summary["converged"]
    assert pixels(summary, "model")[0, 147:172, 27:52].sum() == pytest.approx(0.02, rel=0.2)


def test_niter_counts_all_windows_and_a_restart_goes_on():
    vis = measured({**CENTRAL, (95, -25): (0.02, 0, 0, 0)})
    first = tpurify(vis, "a", niter=12, **FIELD)
    assert first["iterdone"] == 12 and not first["converged"]
    second = tpurify(vis, "a", restart=True, **FIELD)
    assert second["converged"] and flux_at(second, (95, -25))[0] == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("kind", ["pb", "mueller", "stations"])
def test_a_response_is_cut_to_the_window(kind):
    power = 0.7 + 0.3 * np.mgrid[:192, :192][1] / 192
    fits.writeto("pb.fits", power / power.max())
    power /= power.max()
    jones = np.eye(2)[..., None, None] * np.sqrt(power)
    given = {"pb": {"pb": "pb.fits"}, "mueller": {"mueller": jones}, "stations": {"mueller": {"*": jones}}}[kind]
    seen = {place: np.multiply(flux, power[tuple(np.add(place, OFFSET))]) for place, flux in CENTRAL.items()}
    summary = tpolsara(measured(seen), "a", **FIELD, **given)
    assert window_of(summary) == [64, 64]
    for place, flux in CENTRAL.items():
        np.testing.assert_allclose(flux_at(summary, place), flux[:3], atol=0.02)
