"""Iterating on islands gives what iterating on the whole field does."""

import numpy as np
import pytest
from astropy.io import fits
from test_spectra import spectrum, wide
from truth import observe, pixels, write_ms

from casapurify import tpolsara, tpurify
from casapurify.imaging.islands.island import Island, IslandResult
from casapurify.imaging.islands.layout import IslandMap
from casapurify.imaging.islands.scout import Scout
from casapurify.imaging.progress import Progress
from casapurify.imaging.schedule import ISLANDS
from casapurify.model.fit import Fit
from casapurify.sky.pixels import Pixels
from casapurify.sky.sky import Sky

FIELD = {"imsize": 192, "cell": "6arcsec", "normal": "toeplitz"}
# The truth's pixels count from the corner of a 64² image with the same centre.
OFFSET = 64


def islands_from(monkeypatch, size, share=0.7):
    """This field is so small that margins take much of it."""
    monkeypatch.setitem(vars(ISLANDS), "smallest_field", size)
    monkeypatch.setitem(vars(ISLANDS), "largest_share", share)


@pytest.fixture(autouse=True)
def _small_fields(monkeypatch):
    islands_from(monkeypatch, 0)


def blob(y, x, width, flux, polarization=(0, 0, 0)):
    offsets = np.mgrid[-2 * width : 2 * width + 1, -2 * width : 2 * width + 1].reshape(2, -1).T
    profile = np.exp(-np.sum(offsets**2, axis=1) / 2 / max(width, 1) ** 2)
    shares = flux * profile / profile.sum()
    return {
        (y + down, x + along): share * np.array([1, *polarization])
        for (down, along), share in zip(offsets, shares, strict=True)
    }


BLOBS = {**blob(-30, -20, 3, 0.5, (0.3, -0.2, 0)), **blob(85, 90, 3, 0.2, (-0.1, 0.4, 0)), **blob(32, 32, 0, 0.3)}


def measured(sources):
    return write_ms("a.ms", observe(sources, cell=6.0, antennas=20))


def islands_of(summary):
    [solution] = summary["solutions"].values()
    return solution.get("islands")


@pytest.mark.parametrize("task", [tpurify, tpolsara])
def test_islands_give_the_whole_fields_image(task, monkeypatch):
    vis = measured(BLOBS)
    parts = task(vis, "a", **FIELD)
    islands_from(monkeypatch, 1 << 30)
    whole = task(vis, "b", **FIELD)
    assert islands_of(parts) == 2 and islands_of(whole) is None and parts["converged"] and not parts["warnings"]
    difference = (pixels(parts, "image") - pixels(whole, "image")) / whole["noise"]["I"]
    assert difference.std() < 0.2 and np.abs(difference).max() < 2
    for rows, flux in ((slice(10, 60), 0.5), (slice(125, 175), 0.2)):
        assert pixels(parts, "model")[0, rows].sum() == pytest.approx(flux, rel=0.03)


@pytest.mark.parametrize("width", [0, 5])
def test_faint_emission_far_from_the_rest_gets_an_island(width):
    summary = tpurify(
        measured({**blob(32, 32, 3, 1.0), **blob(95, -25, width, 0.02)}), "a", points=bool(width), **FIELD
    )
    assert islands_of(summary) and summary["converged"]
    assert pixels(summary, "model")[0, 147:172, 27:52].sum() == pytest.approx(0.02, rel=0.2)


def test_emission_that_fills_the_field_is_solved_whole(monkeypatch):
    islands_from(monkeypatch, 0, 0.4)
    places = np.mgrid[-44:120:30, -44:120:30].reshape(2, -1).T
    summary = tpurify(measured({k: v for y, x in places for k, v in blob(y, x, 2, 0.1).items()}), "a", **FIELD)
    assert islands_of(summary) is None and summary["converged"] and summary["residual_noise_like"]
    assert summary["flux"]["I"] == pytest.approx(3.6, rel=0.05)


def test_islands_have_their_own_spectra_and_rotation():
    shapes = ({place: (flux[0],) for place, flux in blob(y, x, 4, 1.0).items()} for y, x in ((-25, -20), (90, 80)))
    sky = zip(shapes, (spectrum(0.5, -1.0, 0.2, 40), spectrum(0.2, 0.3, 0.3j, -70)), strict=True)
    summary = tpolsara(write_ms("a.ms", wide(list(sky), channels=12)), "a", **{**FIELD, "cell": 8.0}, faraday=200)
    assert islands_of(summary) and summary["converged"] and summary["flux"]["I"] == pytest.approx(0.7, rel=0.03)
    for kind, truths, tolerance in (("alpha", (-1.0, 0.3), 0.08), ("rm", (40, -70), 2)):
        np.testing.assert_allclose(pixels(summary, kind)[0, [39, 154], [44, 144]], truths, atol=tolerance)


def test_a_slight_cycle_is_not_followed_by_a_pass_and_the_image_is_the_same(monkeypatch):
    vis = measured(BLOBS)
    spared = tpolsara(vis, "a", **FIELD)
    monkeypatch.setitem(vars(ISLANDS), "slight", 0.0)
    monkeypatch.setitem(vars(ISLANDS), "modest", 0.0)
    full = tpolsara(vis, "b", **FIELD)
    assert spared["converged"] and spared["nmajordone"] < full["nmajordone"]
    assert np.abs(pixels(spared, "image") - pixels(full, "image")).max() < full["noise"]["I"]


def test_a_slower_solver_converges_on_islands():
    summary = tpurify(measured(BLOBS), "a", solver="pd", **FIELD)
    assert islands_of(summary) and summary["converged"] and summary["flux"]["I"] == pytest.approx(1.0, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [{"nterms": 2, "pb": "airy"}, {"solver": "admm", "prior": "iuwt-synthesis", "mueller": np.eye(2)}, {"prior": "tv"}],
)
def test_any_method_gives_the_same_islands_on_one_thread_and_on_three(options):
    vis, options = measured(BLOBS), {**FIELD, **options, "niter": 24}
    one, three = (tpolsara(vis, f"a{threads}", nthreads=threads, **options) for threads in (1, 3))
    assert islands_of(one) and np.nanstd(pixels(one, "image") - pixels(three, "image")) < 0.02 * one["noise"]["I"]


def test_noise_has_no_island():
    summary = tpurify(measured({(0, 0): (0, 0, 0, 0)}), "a", **FIELD)
    assert islands_of(summary) == 0 and summary["converged"] and not pixels(summary, "model").any()


def test_niter_counts_all_cycles_and_a_restart_goes_on():
    vis = measured(BLOBS)
    first = tpurify(vis, "a", niter=40, **FIELD)
    assert first["iterdone"] == 40 and not first["converged"]
    second = tpurify(vis, "a", restart=True, **FIELD)
    assert second["converged"] and second["flux"]["I"] == pytest.approx(1.0, rel=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_islands_hold_what_they_are_given_and_do_not_overlap(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(100, 900, 2))
    found, given, counts = IslandMap(shape, random.uniform(1, 6)), random.integers(0, shape, (12, 2)), np.zeros(shape)
    found.cover(given, random.uniform(0, 20, 12))
    for window in found.windows:
        counts[window] += 1
    assert counts.max() == 1 and counts[*given.T].all()


@pytest.mark.parametrize("kind", ["pb", "mueller", "stations"])
def test_a_response_is_cut_to_the_islands(kind):
    power = 0.7 + 0.3 * np.mgrid[:192, :192][1] / 192
    fits.writeto("pb.fits", power / power.max())
    power /= power.max()
    jones = np.eye(2)[..., None, None] * np.sqrt(power)
    given = {"pb": {"pb": "pb.fits"}, "mueller": {"mueller": jones}, "stations": {"mueller": {"*": jones}}}[kind]
    seen = {place: np.multiply(flux, power[tuple(np.add(place, OFFSET))]) for place, flux in BLOBS.items()}
    summary = tpolsara(measured(seen), "a", **FIELD, **given)
    assert islands_of(summary) == 2 and 150 < min(summary["solutions"]["IQU"]["window"]) <= 192
    for rows, flux in ((slice(10, 60), [0.5, 0.15, -0.1]), (slice(125, 175), [0.2, -0.02, 0.08])):
        np.testing.assert_allclose(pixels(summary, "model")[:, rows].sum(axis=(1, 2)), flux, atol=0.02)


def test_a_lone_peak_that_is_left_in_an_island_is_found_and_wide_emission_there_is_not():
    def bump(y, x, width):
        return np.exp(-np.sum((np.indices((256, 256)) - [[[y]], [[x]]]) ** 2, axis=0) / 2 / width**2)

    (islands := IslandMap((256, 256), 1.5)).cover(np.array([[96, 96]]), 55)
    residual = 11 * bump(60, 70, 1.5) + 9 * bump(120, 120, 8) + 8 * bump(200, 210, 1.5)
    found = Scout(bump(128, 128, 1.5), 1).look(residual, 1.0, islands, None, False)
    assert (found.pixels.tolist(), found.held.tolist()) == ([[60, 70], [200, 210]], [True, False])


@pytest.mark.parametrize(("overshoot", "damped"), [(1.9, True), (0.6, False)])
def test_an_island_that_swings_is_stopped_where_it_would_end(overshoot, damped):
    goal, model = np.random.default_rng(0).uniform(50, 60, (2, 1, 8, 8)).astype(np.float32)
    island = Island(np.s_[0:8, 0:8], Progress(Sky.of(Pixels(model))), noise=1.0)
    for _ in range(2):
        residual = overshoot * (goal - model)
        alone = Progress(Sky.of(Pixels(model + residual)))
        fit = Fit(residual=0 * model, chi2=0, freedom=1, least_noise=0)
        taken = island.accept(IslandResult(progress=alone, fit=fit, converged=True, duals=None), model, residual, 1.0)
        model = taken.progress.sky.image
    assert taken.converged != damped and np.allclose(model, goal if damped else alone.sky.image, atol=1e-3)
