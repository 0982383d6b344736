import json

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from truth import (
    ARCSEC,
    CELL,
    CIRCULAR,
    DEC,
    GRID,
    LIGHT,
    LINEAR,
    RA,
    RESPONSE,
    SOURCES,
    assert_sources_found,
    box_flux,
    cosines,
    fringes,
    observe,
    pixels,
    snapshot,
    write_ms,
)  # fmt: skip

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.priors.catalogue import PRIORS


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return write_ms(tmp_path_factory.mktemp("imaging") / "a.ms", observe())


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    """A small array with no w-terms, on 32² pixels, for which the low-rank form is quick."""
    window = observe({(36, 27): (1.0, 0.3, -0.2, 0.1)}, steps=12, channels=1, sigma=0)
    window.uvw[:, 2] = 0
    noise = np.random.default_rng(0).standard_normal((*window.data.shape, 2)).view(complex)[..., 0]
    window.data = (
        fringes(window.uvw, window.frequencies, *cosines(36, 27)) * [1.1, 0.3 - 0.2j, 0.3 + 0.2j, 0.9] + 0.05 * noise
    )
    window.weight *= 400
    return write_ms(tmp_path_factory.mktemp("flat") / "a.ms", window)


SMALL, SMALL_SOURCE = {"imsize": 32, "cell": GRID["cell"]}, {(20, 11): (1.0, 0.3, -0.2, 0.1)}


@pytest.mark.parametrize("names", [CIRCULAR, LINEAR])
@pytest.mark.parametrize("task", [tpurify, tpolsara])
def test_sources_come_back_on_their_pixels(task, names):
    summary = task(write_ms("a.ms", observe(correlations=names)), "a", stokes="IQUV", **GRID)
    assert summary["converged"] and summary["residual_noise_like"] and not summary["warnings"]
    assert_sources_found(summary)
    model = pixels(summary, "model")
    assert np.unravel_index(model[0].argmax(), model[0].shape) == (40, 20)
    assert (model[0] >= (np.linalg.norm(model[1:], axis=0) - 1e-6 if task is tpolsara else 0)).all()


@pytest.mark.parametrize("normal", ["toeplitz", "lowrank"])
@pytest.mark.parametrize(
    ("task", "options"),
    [
        (tpurify, {}),
        (tpurify, {"stokes": "U"}),
        (tpolsara, {}),
        (tpolsara, {"constraint": "cone"}),
        (tpolsara, {"constraint": "none"}),
    ],
)
def test_both_tasks_run_on_both_forms(flat, task, options, normal, caplog):
    caplog.set_level("INFO")
    summary = task(flat, "a", normal=normal, **SMALL, **options)
    assert summary["normal"] == normal and normal in caplog.text.lower().replace("-", "")
    assert_sources_found(summary, SMALL_SOURCE, 0.03)


@pytest.mark.parametrize("prior", [name for name in PRIORS if name not in [f"db{order}" for order in range(1, 8)]])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_meets_the_bound_with_every_prior(flat, solver, prior):
    summary = tpurify(
        flat,
        "a",
        solver=solver,
        prior=prior,
        epsilon=1.1,
        reweights=0,
        normal="toeplitz",
        nthreads=1,
        **SMALL,
    )
    # Of several blocks, some end inside their bounds.
    assert (0.9 if solver == "rpd" else 0.97) < summary["residual_over_bound"] < 1.03
    assert box_flux(pixels(summary, "model"), (20, 11), 5)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("normal", ["toeplitz", "lowrank"])
def test_the_reported_residual_is_that_of_the_papers_bound(flat, normal):
    summary = tpurify(flat, "a", epsilon="chi2", normal=normal, **SMALL)
    with tables.table(str(flat), ack=False) as table:
        uvw, data = table.getcol("UVW"), table.getcol("DATA")[:, 0, [0, 3]].mean(axis=1)
    model = fringes(uvw, [1.4e9], *cosines(*np.mgrid[:32, :32], 32))[:, 0] @ pixels(summary, "model").ravel()
    ratio = np.linalg.norm(data - model) / np.sqrt((2 * len(data) + 4 * len(data) ** 0.5) / 800)
    assert summary["converged"] and ratio == pytest.approx(1, abs=0.006)
    assert summary["residual_over_bound"] == pytest.approx(ratio, abs=1e-3)


def test_a_bound_that_cannot_be_met_is_reported(flat):
    with pytest.raises(CasapurifyError, match="epsilon='auto'"):
        tpurify(flat, "a", epsilon=0.5, normal="lowrank", **SMALL)
    summary = tpurify(flat, "a", epsilon=0.5, normal="toeplitz", niter=200, **SMALL)
    assert not summary["converged"] and "too tight" in summary["warnings"][0]


def test_odd_oblong_and_automatic_grids(vis):
    summary = tpurify(vis, "odd", imsize=[51, 77], cell=["12arcsec", "6arcsec"])
    model = pixels(summary, "model")[0]
    assert model.shape == (77, 51) and np.unravel_index(model.argmax(), model.shape) == (38 + 16, 25 - 12)
    summary = tpurify(vis, "auto")
    # On this grid the sources fall between pixels, where a positive model overstates a point by a few percent.
    assert summary["flux"]["I"] == pytest.approx(1.5, rel=0.06)
    assert summary["beam"]["minor"]["value"] / float(summary["parameters"]["cell"][0].removesuffix("arcsec")) > 3


@pytest.mark.parametrize("task", [tpurify, tpolsara])
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_comes_out_empty(task, seed):
    summary = task(write_ms("a.ms", observe({(0, 0): (0, 0, 0, 0)}, seed=seed)), "a", **GRID)
    assert summary["converged"] and summary["flux"]["I"] < summary["noise"]["I"]
    if task is tpolsara:
        assert np.isnan(pixels(summary, "polf")).all()


def test_no_pedestal_without_short_baselines(vis):
    assert tpurify(vis, "a", uvrange=">300m", **GRID)["flux"]["I"] == pytest.approx(1.5, abs=0.03)


def test_without_points_a_source_outside_the_field_is_named():
    summary = tpurify(write_ms("a.ms", observe({**SOURCES, (32, -30): (5.0, 0, 0, 0)})), "a", points=False, **GRID)
    assert not summary["residual_noise_like"] and "outside the field, 12.4arcmin east" in summary["warnings"][0]
    assert pixels(summary, "image")[0, 40, 20] == pytest.approx(1, abs=3 * summary["noise"]["I"])


def test_calibration_errors_are_named():
    window, gains = observe(), 1 + 0.1 * np.random.default_rng(0).standard_normal((12, 2)).view(complex)[:, 0]
    window.data *= (gains[window.first] * gains[window.second].conj())[:, None, None]
    summary = tpurify(write_ms("a.ms", window), "a", **GRID)
    assert not summary["residual_noise_like"] and "calibration" in summary["warnings"][0]
    assert summary["flux"]["I"] == pytest.approx(1.5, rel=0.25)


def test_a_wide_field_converges_to_the_noise():
    window = observe(sigma=1e-3, cell=900)
    window.frequencies /= 75
    window.data = observe(sigma=1e-3, sources={(0, 0): (0, 0, 0, 0)}).data
    for pixel, stokes in SOURCES.items():
        window.data += stokes[0] * fringes(window.uvw, window.frequencies, *cosines(*pixel, cell=900)) * [1, 0, 0, 1]
    summary = tpurify(write_ms("a.ms", window), "a", imsize=64, cell="900arcsec")
    assert summary["converged"] and summary["residual_rms"]["I"] < 1.3e-3 / np.sqrt(2 * window.data[..., 0].size)


def test_phasecenter_moves_the_source_to_the_middle(vis):
    east, north = cosines(40, 20)
    dec = np.arcsin(north * np.cos(DEC) + np.sqrt(1 - east**2 - north**2) * np.sin(DEC))
    centre = f"J2000 {RA + np.arcsin(east / np.cos(dec)):.12f}rad {dec:.12f}rad"
    assert_sources_found(tpurify(vis, "a", phasecenter=centre, imsize=96, cell=CELL), {(48, 48): SOURCES[40, 20]})


def test_masks(tmp_path):
    vis = write_ms("a.ms", observe({**SOURCES, (18, 37): (0.02, 0, 0, 0)}))
    # Threads add in any order, and these models are compared to the last bit.
    summary = tpurify(vis, "text", mask="circle[[20pix, 40pix], 60arcsec]", nthreads=1, **GRID)
    model, inside = pixels(summary, "model")[0], np.hypot(*(np.mgrid[:64, :64] - [[[40]], [[20]]])) <= 5
    assert not model[~inside].any() and model.sum() == pytest.approx(1, abs=0.05)
    (tmp_path / "a.crtf").write_text("#CRTFv0\r\ncircle [[20pix, 40pix], 5pix] coord=J2000, color=red\r\n", "utf-16")
    fits.writeto("mask.fits", inside.astype("f4"))
    for mask in ("a.crtf", "mask.fits"):
        np.testing.assert_array_equal(
            pixels(tpurify(vis, "file", mask=mask, overwrite=True, nthreads=1, **GRID), "model")[0], model
        )
    coarse = pixels(tpurify(vis, "coarse", mask="text.model", imsize=50, cell="16arcsec"), "model")[0]
    assert coarse[25 + 6, 25 - 9] > 0.5 and not coarse[:25].any()


def test_startmodel_is_regridded_and_subtracted(vis):
    first = tpurify(vis, "first", **GRID)
    for start in ("first.model", "first.model.fits"):
        again = tpurify(vis, "again", startmodel=start, niter=0, overwrite=True, imsize=80, cell=CELL)
        assert again["flux"]["I"] == pytest.approx(first["flux"]["I"], rel=1e-5)
        assert again["residual_rms"]["I"] < 2 * first["residual_rms"]["I"]
    assert tpurify(vis, "fine", startmodel="first.model", niter=0, imsize=160, cell=5)["flux"]["I"] == pytest.approx(
        first["flux"]["I"], rel=1e-5
    )


def test_weighting_and_the_restoring_beam(vis):
    def width(**options):
        return tpurify(vis, "a", niter=0, overwrite=True, **GRID, **options)["beam"]["major"]["value"]

    assert width(weighting="uniform") < width(weighting="briggs", robust=0) < width() < width(uvtaper="60arcsec")
    assert width(weighting="briggs", robust=2) == pytest.approx(width(), rel=0.01)
    summary = tpurify(vis, "b", restoringbeam=["120arcsec", "48arcsec", "90deg"], **GRID)
    image = pixels(summary, "image")[0]
    np.testing.assert_allclose([image[40, 20], image[40, 25], image[42, 20]], [1, 0.5, 0.5], atol=0.04)


def test_savemodel_touches_only_the_selected_model_data():
    window = observe()
    vis = write_ms("a.ms", window, window)
    with tables.table(str(vis), ack=False) as table:
        before = {name: table.getcol(name) for name in ("DATA", "FLAG", "WEIGHT", "UVW")}
    subtables = snapshot(vis / "FIELD")
    tpolsara(vis, "a", stokes="IQUV", spw="1:1~3", antenna="!0", savemodel="modelcolumn", **GRID)
    with tables.table(str(vis), ack=False) as table:
        model = table.getcol("MODEL_DATA").reshape(2, -1, 4, 4)
        for name, values in before.items():
            np.testing.assert_array_equal(table.getcol(name), values)
    chosen = np.zeros(model.shape[:3], bool)
    chosen[1, window.first > 0, 1:] = True
    assert (model[~chosen] == [1, 0, 0, 1]).all() and snapshot(vis / "FIELD") == subtables
    assert np.abs(model[1] - observe(sigma=0).data)[chosen[1]].mean() < 0.01


@pytest.mark.parametrize("pb", ["gaussian", "airy", "image"])
def test_a_source_at_half_power_has_its_true_flux(pb):
    # The dish is as large as puts the half-power point 20 pixels from the centre.
    diameter = 1.029 * LIGHT / 1.43e9 / (2 * 20 * CELL * ARCSEC)
    fits.writeto("pb.fits", 0.5 ** (np.sum((np.mgrid[:64, :64] - 32) ** 2, axis=0) / 400))
    vis = write_ms("a.ms", observe({(44, 16): (0.5 * 2.0, 0, 0, 0)}))
    summary = tpurify(vis, "a", pb="pb.fits" if pb == "image" else f"{pb}:{diameter}m", pbcor=True, pblimit=0.3, **GRID)
    assert box_flux(pixels(summary, "model"), (44, 16))[0] == pytest.approx(2, rel=0.02)
    assert pixels(summary, "pb")[0, 44, 16] == pytest.approx(0.5, abs=2e-3)
    assert pixels(summary, "image.pbcor")[0, 44, 16] == pytest.approx(2 * pixels(summary, "image")[0, 44, 16], rel=0.01)
    assert np.isnan(pixels(summary, "image.pbcor")[0, 0, 0])


@pytest.mark.parametrize("kind", ["mueller", "jones"])
def test_a_known_leakage_is_removed(kind):
    y, x = (np.mgrid[:64, :64] - 32) / 32
    jones = np.array([[1 + 0.05 * y, 0.2 * x + 0.1j], [0.15j * y - 0.05, 1 + 0 * x]])
    to_hands = np.array([RESPONSE[name] for name in CIRCULAR])
    brightness = np.einsum("ijyx,jks,lkyx->ilsyx", jones, to_hands.reshape(2, 2, 4), jones.conj()).reshape(4, 4, 64, 64)
    mueller = np.einsum("sp,ptyx->styx", np.linalg.inv(to_hands), brightness).real
    vis = write_ms("a.ms", observe({(y, x): mueller[:, :, y, x] @ stokes for (y, x), stokes in SOURCES.items()}))
    np.save("jones.npy", jones)
    summary = tpolsara(vis, "a", stokes="IQUV", mueller=mueller if kind == "mueller" else "jones.npy", **GRID)
    assert_sources_found(summary, tolerance=0.01)
    assert summary["chi2_reduced"]["visibilities"] == pytest.approx(1, abs=0.03)
    with pytest.raises(AssertionError):
        assert_sources_found(tpolsara(vis, "b", stokes="IQUV", **GRID), tolerance=0.05)


def test_streaming_gives_the_same_image():
    vis = write_ms("a.ms", observe(channels=24))
    kept, streamed = (
        tpurify(vis, "a", weighting="briggs", **GRID),
        tpurify(vis, "b", weighting="briggs", memory="100kB", **GRID),
    )
    assert streamed["streamed"] and not kept["streamed"]
    np.testing.assert_allclose(pixels(streamed, "image"), pixels(kept, "image"), atol=1e-4)


def test_cube_with_a_flagged_channel_and_its_rotation_measure():
    window = observe({(40, 20): (1.0, 0.3, 0, 0)}, channels=6, sigma=0.02)
    turn = np.exp(2j * (np.radians(25) + 120 * (LIGHT / window.frequencies) ** 2))
    window.data[..., 1] *= turn
    window.data[..., 2] /= turn
    window.data *= np.linspace(1, 2, 6)[:, None]
    window.flag[:, 2] = True
    vis = write_ms("a.ms", window)
    summary = tpolsara(vis, "a", specmode="cube", **GRID)
    with fits.open("a.image.fits") as hdus:
        cube, beams = hdus[0].data, hdus["BEAMS"].data["BMAJ"][:6]
        assert np.isnan(cube[2]).all() and summary["channels"][2] is None
        assert beams[0] / beams[5] == pytest.approx(1.5 / 1.4, rel=0.01)
    fluxes = [channel["flux"]["I"] for channel in summary["channels"] if channel]
    np.testing.assert_allclose(fluxes, [1, 1.2, 1.6, 1.8, 2], atol=0.03)
    assert pixels(summary, "rm")[0, 40, 20] == pytest.approx(120, abs=1.5)
    assert pixels(summary, "pola0")[0, 40, 20] == pytest.approx(25, abs=4) and np.isnan(pixels(summary, "rm")[0, 5, 55])
    for axis in ({"start": 3, "width": 2, "nchan": 1}, {"start": "1.47GHz", "width": "40MHz", "nchan": 1}):
        binned = tpurify(vis, "b", specmode="cubedata", overwrite=True, **axis, **GRID)
        assert binned["frequency"] == pytest.approx(1.47e9) and binned["flux"]["I"] == pytest.approx(1.7, abs=0.03)


def test_error_maps_match_the_scatter_of_fresh_noise():
    def run(seed, **options):
        return tpolsara(
            write_ms(f"{seed}.ms", observe(seed=seed, channels=1)), f"{seed}", nthreads=1, **GRID, **options
        )

    claimed, fresh = run(0, errormaps=10), [run(seed) for seed in range(1, 11)]
    source = pixels(claimed, "poli")[0] > 0.05
    for kind in ("image", "poli", "pola"):
        scatter = np.std([pixels(other, kind)[0][source] for other in fresh], axis=0, ddof=1)
        assert 1 / 1.5 < np.median(pixels(claimed, f"{kind}.error")[0][source] / scatter) < 1.5


def test_sysnoise_and_averaging_change_chi2_as_they_should():
    window = observe({(32, 32): (1.0, 0, 0, 0)})
    vis = write_ms("a.ms", window)
    assert tpurify(vis, "a", sysnoise=0.05, **GRID)["chi2_reduced"]["visibilities"] == pytest.approx(0.5, abs=0.03)
    summary = tpolsara(vis, "b", timebin="scan", diagnostics=True, **GRID)
    assert summary["chi2_reduced"] == pytest.approx(dict.fromkeys(summary["chi2_reduced"], 1), abs=0.15)
    assert len(summary["chi2_reduced"]) == 5 and "diagnostics.png" in summary["outputs"]
    with open("b.summary.json") as file:  # noqa: PTH123
        assert json.load(file) == summary
