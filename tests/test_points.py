"""Compact sources between pixels, against skies that were summed directly."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import WCS
from casacore import tables
from scipy.sparse.csgraph import connected_components
from truth import GRID, fringes, listed, observe, pixels, restored_truth, write_ms

from casapurify import tpolsara, tpurify
from casapurify.backends.direct_sum import DirectSum
from casapurify.data.stream import Stream
from casapurify.model.predictions import PointCache
from casapurify.points import thresholds
from casapurify.points.clusters import clusters
from casapurify.points.coverage import Coverage
from casapurify.points.fitting.problem import PointsProblem
from casapurify.points.search.compactness import is_overdrawn
from casapurify.points.search.history import Edits, History
from casapurify.sky.points import Points

BETWEEN = {(40.37, 20.52): (1.0, 0.3, -0.2, 0), (18.81, 37.25): (0.1, -0.06, 0.08, 0)}
QUIET = {"sigma": 0.005, "antennas": 16}
NOISE = 0.005 / np.sqrt(2 * 120 * 24 * 4)


def coverage_with(metric):
    return Coverage(metric, np.zeros((2, 1)), np.ones(1), np.ones(1), np.ones((1, 1)))


def blob(y, x, flux, width):
    """A Gaussian as a fine lattice of points."""
    offsets = np.mgrid[-8:9, -8:9].reshape(2, -1).T / 2
    shares = np.exp(-np.sum(offsets**2, axis=1) / 2)
    return {
        (y + width * dy, x + width * dx): (flux * share / shares.sum(), 0, 0, 0)
        for (dy, dx), share in zip(offsets, shares, strict=True)
    }


@pytest.mark.parametrize("seed", range(4))
def test_the_direct_sum_and_its_slopes(seed):
    random = np.random.default_rng(seed)
    uvw = random.normal(0, 3e3, (300, 3))
    frequencies = random.uniform(1e9, 2e9, 3)
    places = random.normal(0, 0.1, (7, 2))
    fluxes = random.normal(size=(2, 1, 7))
    values = random.normal(size=(2, 300, 3, 2)) @ [1, 1j]
    operator = DirectSum(uvw, frequencies, places, np.zeros((7, 3)), nthreads=2)
    waves = fringes(uvw, frequencies, *places.T)
    np.testing.assert_allclose(operator.forward(fluxes), np.einsum("rck,sk->src", waves, fluxes[:, 0]), atol=1e-5)

    def sums(east, north):
        return np.einsum("rck,src->sk", fringes(uvw, frequencies, *(places + [east, north]).T).conj(), values).real

    slopes = [(sums(*step) - sums(*-step)) / 2e-10 for step in 1e-10 * np.eye(2)]
    for found, expected in zip(operator.adjoint(values).swapaxes(0, 1), [sums(0, 0), *slopes], strict=False):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(3))
def test_faint_points_are_summed_roughly_but_far_below_the_noise(seed):
    random = np.random.default_rng(seed)
    uvw = random.normal(0, 3e3, (3000, 3))
    frequencies = random.uniform(1e9, 2e9, 2)
    places = random.normal(0, 0.02, (12, 2))
    fluxes = np.logspace(4.5, 0.5, 12)
    waves = fringes(uvw, frequencies, *places.T)
    exact = DirectSum(uvw, frequencies, places, np.zeros((12, 3)))
    found = replace(exact, noise=1.0).forward(fluxes[None, None])[0]
    assert not np.array_equal(found, exact.forward(fluxes[None, None])[0])
    # The image of the error, at the points, in units of the noise.
    assert np.abs(np.einsum("rck,rc->k", waves.conj(), found - waves @ fluxes)).max() / found.size < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_kept_sum_follows_the_points_and_sums_only_what_has_changed(seed, monkeypatch):
    counts = []

    def predict(points, aperture):
        counts.append(len(points))
        return points.fluxes[0] @ np.exp(1j * points.places)

    monkeypatch.setattr(Points, "predict", predict)
    chunk = SimpleNamespace(from_stokes=lambda values: values)
    cache = PointCache(Stream.of([chunk]), SimpleNamespace(aperture=lambda rows, noise: None))
    random = np.random.default_rng(seed)
    table = random.normal(size=(60, 6))
    for _ in range(6):
        points = Points.from_flat_table(table)
        (found,) = cache.of(points, noise=1.0)
        np.testing.assert_allclose(found, points.fluxes[0] @ np.exp(1j * points.places))
        # Two go, one is new, and one is there twice.
        table = np.vstack([random.permutation(table)[2:], random.normal(size=(1, 6)), table[:1]])
    assert counts[0] == 60 and max(counts[1:]) < 8
    cache.of(points, noise=0.4)
    assert counts[-1] == 60


SKIES = {
    "lone": BETWEEN,
    "resolved": blob(40.37, 20.52, 1.0, 0.4),
    "pair": {(40.37, 20.52): (1.0, 0, 0, 0), (41.2, 21.9): (0.6, 0, 0, 0)},
    "embedded": {**blob(33.0, 30.0, 1.0, 3.5), (34.37, 28.61): (0.5, 0, 0, 0)},
    "outside": {**BETWEEN, (32.4, -30.7): (5.0, 0, 0, 0)},
}


@pytest.mark.parametrize("name", SKIES)
def test_the_restored_image_reaches_the_noise(name):
    summary = tpurify(write_ms("a.ms", observe(SKIES[name], **QUIET)), "a", **GRID)
    error = (pixels(summary, "image")[0] - restored_truth(summary, SKIES[name])[0]) / NOISE
    assert summary["converged"] and not summary["warnings"]
    assert error.std() < 1.2 and np.abs(error).max() < 6
    assert summary["points_outside"] == (name == "outside") == listed(summary)["OUTSIDE"].sum()


@pytest.mark.parametrize(
    ("way", "fewest"),
    [
        ({}, 50),
        ({"FEW_MOVING": 0.0, "PLATEAU_SHARE": 0.05}, 50),
        ({"FEW_MOVING": 0.9, "FEWEST_AT_REST": 20, "LEAST_SHARE_AT_REST": 2}, 20),
    ],
)
def test_points_that_are_left_out_of_later_fits_or_steps_are_as_good_as_the_rest(way, fewest, monkeypatch):
    for name, value in way.items():
        monkeypatch.setattr(thresholds, name, value)
    random = np.random.default_rng(0)
    places = np.mgrid[-22:100:14, -22:100:14].reshape(2, -1).T[:64] + random.uniform(-2, 2, (64, 2))
    fluxes = NOISE * np.append(np.logspace(3, 2, 54), np.logspace(1.5, 1, 10))
    sky = {tuple(place): (flux, 0, 0, 0) for place, flux in zip(places, fluxes, strict=True)}
    holding = PointsProblem.holding
    spared = []

    def counted_holding(problem, points):
        spared.append(len(points))
        return holding(problem, points)

    monkeypatch.setattr(PointsProblem, "holding", counted_holding)
    summary = tpurify(write_ms("a.ms", observe(sky, **QUIET)), "a", **{**GRID, "imsize": 128})
    assert max(spared) >= fewest and summary["converged"] and not summary["warnings"]
    found = listed(summary)
    x, y = WCS(summary["outputs"]["image.fits"]).celestial.wcs_world2pix(found["RA"], found["DEC"], 0)
    nearest = np.hypot(*(places[:54, :, None] + 32 - [y, x]).swapaxes(0, 1)).argmin(axis=1)
    errors = (found["I"][nearest] - fluxes[:54]) / NOISE
    assert errors.std() < 1.4 and np.abs(errors).max() < 4 and (np.diff(found["I"]) <= 0).all()


def test_the_list_and_its_errors_match_the_truth():
    scores = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        places = (np.mgrid[12:60:20, 12:60:20].reshape(2, -1).T + random.uniform(-3, 3, (9, 2))).tolist()
        sky = {tuple(place): (flux, 0.2 * flux, 0, 0) for place, flux in zip(places, 0.5 ** np.arange(9), strict=True)}
        summary = tpolsara(write_ms(f"{seed}.ms", observe(sky, seed=seed, **QUIET)), f"{seed}", **GRID)
        found = listed(summary)
        truth = np.array(list(sky.values()))
        ra, dec = WCS(summary["outputs"]["image.fits"]).celestial.wcs_pix2world(*np.transpose(places)[::-1], 0)
        offsets = {"RA": (found["RA"] - ra) * np.cos(np.radians(dec)), "DEC": found["DEC"] - dec}
        offsets.update({name: found[name] - truth[:, s] for s, name in enumerate("IQU")})
        scores.append([offset / found[f"E_{name}"] for name, offset in offsets.items()])
    assert np.sqrt(np.mean(np.square(scores), axis=(0, 2))) == pytest.approx(np.ones(5), abs=0.35)
    table = Table.read(summary["outputs"]["sources.fits"])
    assert (table["RA"].unit, table["E_I"].unit) == ("deg", "Jy")
    assert Path(summary["outputs"]["sources.crtf"]).read_text().count("symbol") == 9


def test_points_obey_the_cone():
    summary = tpolsara(write_ms("a.ms", observe({(40.37, 20.52): (1.0, 0.8, 0.62, 0)})), "a", **GRID)
    found = listed(summary)
    model = pixels(summary, "model")
    assert len(found) == 1 and found["I"] >= np.hypot(found["Q"], found["U"]) * (1 - 1e-6)
    assert (model[0] >= np.hypot(*model[1:]) * (1 - 1e-5)).all()


def test_the_model_image_keeps_flux_and_centroid():
    model = pixels(tpurify(write_ms("a.ms", observe(BETWEEN, **QUIET)), "a", **GRID), "model")[0]
    for (y, x), stokes in BETWEEN.items():
        near = model * (np.hypot(*(np.indices(model.shape) - np.array([y, x])[:, None, None])) < 4)
        assert near.sum() == pytest.approx(stokes[0], abs=5 * NOISE)
        assert np.sum(np.indices(model.shape) * near, axis=(1, 2)) / near.sum() == pytest.approx([y, x], abs=0.01)


@pytest.mark.parametrize("again", [{"startmodel": "a.model"}, {"startmodel": "a.model.fits"}, {"restart": True}])
def test_a_stored_model_loses_nothing(again):
    vis = write_ms("a.ms", observe(SKIES["outside"], **QUIET))
    options = {"pb": "airy", **GRID}
    first = tpolsara(vis, "a", **options)
    residual = pixels(first, "residual")
    second = tpolsara(vis, "a" if "restart" in again else "b", niter=0, **again, **options)
    np.testing.assert_allclose(pixels(second, "residual"), residual, atol=0.1 * NOISE)
    assert second["points"] == first["points"] == 3


def test_savemodel_predicts_points_exactly():
    vis = write_ms("a.ms", observe(SKIES["outside"], **QUIET))
    tpolsara(vis, "a", savemodel="modelcolumn", **GRID)
    with tables.table(str(vis), ack=False) as table:
        clean = observe(SKIES["outside"], **{**QUIET, "sigma": 0}).data
        np.testing.assert_allclose(table.getcol("MODEL_DATA"), clean, atol=15 * NOISE)


def test_points_are_seen_through_a_mueller_term():
    matrix = np.eye(4) * 0.8
    matrix[1, 0] = 0.1
    seen = {place: matrix @ stokes for place, stokes in BETWEEN.items()}
    found = listed(tpolsara(write_ms("a.ms", observe(seen, **QUIET)), "a", mueller=matrix, **GRID))
    np.testing.assert_allclose(
        [found[name] for name in "IQU"], np.transpose(list(BETWEEN.values()))[:3], atol=6 * NOISE
    )


@pytest.mark.parametrize("task", [tpurify, tpolsara])
def test_pure_noise_gives_an_empty_model_and_list(task):
    summary = task(write_ms("a.ms", observe({(0, 0): (0, 0, 0, 0)})), "a", **GRID)
    assert not pixels(summary, "model").any() and not len(listed(summary))


def test_points_can_be_turned_off():
    summary = tpurify(write_ms("a.ms", observe(BETWEEN)), "a", points=False, **GRID)
    assert summary["points"] == 0 and len(listed(summary)) == len(BETWEEN)


@pytest.mark.parametrize("count", [0, 1, 60, 400])
def test_clusters_are_the_connected_components_of_near_pairs(count):
    places = np.random.default_rng(count).uniform(0, 80, (count, 2))
    near = np.linalg.norm(places[:, None] - places, axis=-1) < 4
    labels = connected_components(near)[1] if count else []
    found = clusters(coverage_with(np.eye(2)), places, 4.0)
    expected = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    assert [members.tolist() for members in found] == expected


@pytest.mark.parametrize("count", [0, 1, 300])
def test_near_places_are_counted(count):
    places, others = np.random.default_rng(count).uniform(0, 80, (2, count, 2))
    metric = np.array([[1.0, 0.3], [0.3, 2.0]])
    near = np.linalg.norm((places[:, None] - others) @ metric, axis=-1) <= 6
    assert np.array_equal(coverage_with(metric).count_near(places, others, 6), near.sum(axis=1))


@pytest.mark.parametrize(
    ("width", "hole", "bump", "overdrawn"),
    [(0.8, 10, 2, True), (0.8, 4, 1, False), (0.8, 10, 8, False), (0.3, 10, 2, False)],
)
def test_a_knot_goes_back_to_the_pixels_only_for_a_lone_hole_and_if_they_can_hold_it(width, hole, bump, overdrawn):
    cutout = SimpleNamespace(residual=np.array([[[-hole, bump]]]))
    patch = SimpleNamespace(pixel_length=1.0)
    site = SimpleNamespace(takes_pixels=True, floor=0.0, patch=patch, noise=1.0, cutout=cutout)
    assert is_overdrawn(site, np.array([[900, 0, 0, width**2, 0, width**2]])) == overdrawn


def test_a_site_that_keeps_losing_a_neighbour_rests_until_the_noise_falls():
    coverage = Coverage(np.eye(2), *[np.zeros(0)] * 4)
    history, place = History(), np.array([3.0, 4.0])
    spent = []
    for _ in range(2):
        history.record([Edits(places=[place], thinned=[place])], noise=1.0)
        spent.append(history.is_spent(coverage, place, noise=1.0))
    assert spent == [False, True]
    assert not history.is_spent(coverage, place, noise=0.5) and not history.is_spent(coverage, place + 2, noise=1.0)
