"""Several Faraday depths and depolarization, against skies that were summed directly, channel by channel."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from scipy.optimize import least_squares
from signal_chains import column
from test_islands import islands_from, islands_of
from test_mosaics import POINTINGS, mosaic
from test_points import blob
from test_spectra import CELL, GRID, MIDDLE, point, spectrum, wide
from truth import LIGHT, listed, pixels, write_ms

from casapurify import CasapurifyError, tplot, tpolsara, tsimulate, tstat
from casapurify.core.grid import Grid
from casapurify.sky.band import Band
from casapurify.sky.cone_in_band import within_cone
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Screen, Spectra
from casapurify.spectra.qu_fitting import Spectrum, fit_spectra
from casapurify.spectra.twins import without_twins
from casapurify.steps.faraday_depths import FaradayDepths

FREQUENCIES = 1e9 + 31.25e6 * (np.arange(32) + 0.5)
SQUARES = (LIGHT / FREQUENCIES) ** 2
BAND = Band(FREQUENCIES, np.full(32, 1 / 32), np.full(32, 31.25e6), "IQU", terms=2, rotating=True, lossy=False)


def layered(flux, alpha, *screens, thickness=0.0, dispersion=0.0):
    """Each screen is a complex fraction and an RM."""

    def stokes(frequencies):
        squares = (LIGHT / frequencies) ** 2
        left = np.sinc(thickness * squares / np.pi) * np.exp(-2 * (dispersion * squares) ** 2)
        total = sum(spectrum(flux, alpha, fraction, rm)(frequencies) for fraction, rm in screens)
        return total * np.column_stack([0 * left + 1 / len(screens), left, left, left])

    return stokes


POINTS = {
    "thin": (point(50.3, 10.6), layered(0.05, -0.7, (0.1j, 130))),
    "two-thin": (point(52.2, 48.1), layered(0.06, 0.2, (0.12, -90), (0.06j, 40))),
    "slab": (point(10.4, 52.7), layered(0.1, -0.5, (0.2, 20), thickness=55)),
    "dispersion": (point(30.6, 55.2), layered(0.08, -0.9, (-0.15, -40), dispersion=14)),
}
CLOUD = blob(22, 22, 1, 3.5), layered(0.4, -0.8, (0.25, 70), (0.12j, -110))
SKY = [CLOUD, *POINTS.values()]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("depths")
    vis = write_ms(folder / "a.ms", wide(SKY, channels=32))
    return vis, tpolsara(vis, folder / "a", savemodel="modelcolumn", faradaycube=True, faraday=400, **GRID)


def test_extended_emission_gets_its_two_depths(solved):
    summary = solved[1]
    assert summary["faraday"]["screens"] == 2 and summary["verdict"]["grade"] == "good" and not summary["warnings"]
    assert "rm.complex" not in summary["outputs"] and summary["chi2_reduced"]["visibilities"] < 1.02
    at = {
        kind: pixels(summary, kind)[0, 22, 22]
        for kind in ("rm1", "rm2", "poli1", "poli2", "fdf.mom0", "fdf.mom1", "fdf.mom2")
    }
    assert [at["rm1"], at["rm2"]] == pytest.approx([70, -110], abs=1.5)
    assert at["poli2"] / at["poli1"] == pytest.approx(0.48, rel=0.04)
    assert at["fdf.mom0"] == pytest.approx(at["poli1"] + at["poli2"], rel=0.02)
    share = 0.12 / 0.37
    assert [at["fdf.mom1"], at["fdf.mom2"]] == pytest.approx(
        [70 - 180 * share, 180 * np.sqrt(share - share**2)], abs=2.5
    )
    assert pixels(summary, "ndepths")[0, [22, 50, 52, 60], [22, 11, 48, 30]].tolist() == [2, 1, 2, 0]


def test_rm_is_still_the_slope_of_the_angle(solved):
    summary = solved[1]
    frequencies = fits.getval(summary["outputs"]["rm.fits"], "CRVAL4") * np.array([1, 1.0001])
    for (_, stokes), pixel in ((CLOUD, (22, 22)), (POINTS["two-thin"], (52, 48))):
        linear = stokes(frequencies) @ [0, 1, 1j, 0]
        slope = np.angle(linear[1] / linear[0]) / 2 / np.diff((LIGHT / frequencies) ** 2)[0]
        assert abs(pixels(summary, "rm")[0, *pixel] - slope) < 4 * pixels(summary, "rm.error")[0, *pixel] < 30


def test_the_cube_has_no_ghosts(solved):
    cube, header = fits.getdata(solved[1]["outputs"]["fdf_tot.fits"], header=True)
    depths = header["CRVAL4"] + header["CDELT4"] * np.arange(len(cube))
    for pixel, truths in (((22, 22), (70, -110)), ((52, 48), (-90, 40))):
        is_between = np.abs(depths[:, None] - truths).min(axis=1) > 90
        assert cube[is_between, 0, *pixel].max() < 5e-4 and cube[:, 0, *pixel].max() > 5e-3


def test_each_point_gets_its_model(solved):
    found = listed(solved[1])
    by_model = {row["FARADAY"]: row for row in found[~found["EXTENDED"]]}
    assert set(by_model) == set(POINTS) and found[found["EXTENDED"]]["FARADAY"].tolist() == [""]
    truths = {
        "thin": {"RM1": 130, "FRACTION1": 0.1, "EVPA1": 45},
        "two-thin": {"RM1": -90, "RM2": 40, "FRACTION1": 0.12, "FRACTION2": 0.06, "EVPA1": 0, "EVPA2": 45},
        "slab": {"RM1": 20, "THICKNESS": 55, "FRACTION1": 0.2},
        "dispersion": {"RM1": -40, "DISPERSION": 14, "FRACTION1": 0.15},
    }
    for model, row in by_model.items():
        assert (row["EVIDENCE"] > 20) == (model != "thin")
        assert all(abs(row[name] - truth) < 4 * row[f"E_{name}"] for name, truth in truths[model].items())


def test_the_model_is_saved_started_from_and_restarted(solved):
    vis, summary = solved
    with tables.table(str(vis), ack=False) as table:
        assert np.abs(table.getcol("MODEL_DATA") - wide(SKY, channels=32, noise=1e-12).data).std() < 2.5e-3
    chi2 = pytest.approx(summary["chi2_reduced"]["visibilities"], abs=2e-3)
    model = summary["outputs"]["model"]
    assert tpolsara(vis, "b", startmodel=model, niter=0, **GRID)["chi2_reduced"]["visibilities"] == chi2
    wider = {**GRID, "imsize": 80}
    assert tpolsara(vis, "c", startmodel=model, niter=0, **wider)["chi2_reduced"]["visibilities"] == chi2
    again = tpolsara(vis, "b", restart=True, niter=12, **GRID)
    assert again["faraday"]["screens"] == 2 and again["chi2_reduced"]["visibilities"] < 1.02


def test_the_sky_model_holds_complex_points_as_thin_ones():
    vis = write_ms("a.ms", wide(list(POINTS.values()), channels=32))
    first = tpolsara(vis, "a", **GRID)
    again = tpolsara(vis, "b", startmodel=first["outputs"]["skymodel"], niter=0, **GRID)
    assert first["faraday"]["screens"] == 1 and again["chi2_reduced"]["visibilities"] < 1.02
    solved_on = tpolsara(vis, "c", startmodel=first["outputs"]["skymodel"], **GRID)
    assert solved_on["chi2_reduced"]["visibilities"] < 1.02 and set(listed(solved_on)["FARADAY"]) == set(POINTS)


def test_only_twins_in_depth_are_joined():
    grid = Grid(64, 64, 1e-5, 1e-5)
    pixels = np.array([[20, 20], [20.1, 20], [40, 40], [40.1, 40], [10, 50], [11.2, 50]])
    fluxes = np.zeros((6, 6))
    fluxes[:2] = np.resize([900, 100], 6), np.full(6, 80)
    carriers = np.column_stack([np.zeros(6), [200, 0, 50, 50, 200, 0]])
    points = Points(fluxes, grid.places_of(pixels), np.zeros((6, 3)), carriers, BAND)
    joined = without_twins(points, grid, sigma=1.0, width=2.5)
    np.testing.assert_allclose(joined.fluxes[:2].T, [[1000, 80], *fluxes[:2, 2:].T], rtol=1e-5)
    assert grid.pixels_of(joined.places)[0] == pytest.approx([20.01, 20])
    assert without_twins(joined, grid, sigma=1.0, width=2.5) is joined


def test_screens_that_are_just_resolved_are_solved_to_the_noise():
    cloud = blob(30, 30, 1, 4), layered(4.0, -0.8, (0.25, 70), (0.12j, -5))
    summary = tpolsara(write_ms("a.ms", wide([cloud], channels=32)), "a", faraday=300, **GRID)
    assert summary["faraday"]["screens"] == 2 and summary["chi2_reduced"]["visibilities"] < 1.02
    assert [pixels(summary, kind)[0, 30, 30] for kind in ("rm1", "rm2")] == pytest.approx([70, -5], abs=3)


def test_three_screens_whose_order_changes_across_the_source():
    sky = [
        (
            blob(30, x, 1, 4),
            layered(1.0, -0.8, *zip(np.roll([0.25, 0.15j, -0.08], shift), (70, -110, 250), strict=True)),
        )
        for shift, x in enumerate((20, 32, 44))
    ]
    summary = tpolsara(write_ms("a.ms", wide(sky, channels=32)), "a", faraday=400, **GRID)
    assert summary["faraday"]["screens"] == 3 and summary["chi2_reduced"]["visibilities"] < 1.03
    assert pixels(summary, "rm1")[0, 30, [20, 32, 44]] == pytest.approx([70, -110, 250], abs=2)


def test_looking_for_depths_leaves_a_sky_with_one_as_it_is(monkeypatch):
    islands_from(monkeypatch, 0)
    vis = write_ms("a.ms", wide([(blob(30, 30, 1, 3), spectrum(1.0, -0.5, 0.2, 60))], channels=16))
    looked = tpolsara(vis, "a", imsize=160, cell=CELL)
    for hook in ("after_round", "after_solve"):
        monkeypatch.setattr(FaradayDepths, hook, lambda *_: False)
    plain = tpolsara(vis, "b", imsize=160, cell=CELL)
    assert np.nanmax(np.abs(pixels(looked, "rm") - pixels(plain, "rm"))) < 0.01


def test_the_constraint_holds_in_every_channel(solved):
    with np.load(solved[1]["outputs"]["model.spectra.npz"]) as file:
        sky = Sky.from_arrays({key[4:]: file[key] for key in file if key.startswith("IQU/")}, "IQU")
    for frequency in FREQUENCIES:
        i, q, u = sky.at(frequency).image
        assert (i >= np.hypot(q, u) - 1e-5 * sky.image[0]).all()


def test_plots_and_statistics_follow(solved):
    name = solved[1]["outputs"]["image"].removesuffix(".image")
    for show in ("ndepths", "rm2", "poli2", "fdf.mom2"):
        drawn = tplot(name, show=show, zoom=False).axes[0].images[0].get_array()
        assert np.nanmax(drawn) == pytest.approx(np.nanmax(pixels(solved[1], show)))
        of_file = tplot(f"{name}.{show}.fits", zoom=False).axes[0].images[0].get_array()
        np.testing.assert_array_equal(of_file, drawn)
    with pytest.raises(CasapurifyError, match="no map rm3"):
        tplot(name, show="rm3")
    found = tstat(name, "circle[[22pix, 22pix], 16pix]")
    assert [found["Q"], found["U"]] == pytest.approx(CLOUD[1](np.array([found["FREQ"]]))[0, 1:3], abs=2e-3)


def test_the_errors_of_a_sum_over_two_depths_match_its_true_errors(solved):
    found = tstat(solved[1]["outputs"]["image"], "circle[[22pix, 22pix], 16pix]")
    frequencies = found["FREQ"] * np.array([1, 0.9999])
    here, lower = CLOUD[1](frequencies)[:, 1:3] @ [1, 1j]
    slope = np.angle(lower / here) / 2 / np.diff((LIGHT / frequencies) ** 2).item()
    for name, true, largest in (("Q", here.real, 2e-3), ("U", here.imag, 2e-3), ("RM", slope, 3)):
        assert abs(found[name] - true) / 4 < found[f"E_{name}"] < largest, name


def test_a_model_keeps_its_rotation_when_it_is_predicted_into_three_channels(solved):
    vis = write_ms("a.ms", window := wide(SKY, channels=32))
    tpolsara(vis, "a", startmodel=solved[1]["outputs"]["model"], niter=0, savemodel="modelcolumn", spw="0:0~2", **GRID)
    predicted, whole = (column(each, "MODEL_DATA")[:, :3] for each in (vis, solved[0]))
    assert np.abs(predicted - whole).max() < 0.01 * np.abs(window.data[:, :3]).max()


def test_a_compact_source_behind_emission_becomes_a_point():
    sky = [(blob(30, 30, 1, 4), spectrum(3.0, -0.7, 0.1, 40)), (point(33.2, 28.6), spectrum(0.02, 0, 0.2, -220))]
    summary = tpolsara(write_ms("a.ms", wide(sky, channels=32)), "a", **GRID)
    assert summary["faraday"]["screens"] == 1 and "rm.complex" not in summary["outputs"]
    assert pixels(summary, "rm2")[0, 33, 29] == pytest.approx(-220, abs=5)


def test_depolarized_emission_gets_another_term():
    cloud = blob(30, 30, 1, 3), layered(3.0, -0.7, (0.4, 30), dispersion=8.5)
    vis = write_ms("a.ms", wide([cloud], channels=32))
    summary = tpolsara(vis, "a", savemodel="modelcolumn", **GRID)
    assert (
        summary["nterms"] > 2 and summary["faraday"]["screens"] == 1 and summary["chi2_reduced"]["visibilities"] < 1.03
    )
    with tables.table(str(vis), ack=False) as table:
        pair = table.getcol("MODEL_DATA"), wide([cloud], channels=32, noise=1e-12).data
    found, truth = (np.abs(each[..., 1]).reshape(-1, 4, 8).sum(axis=(0, 2)) for each in pair)
    assert found == pytest.approx(truth, rel=0.03)


def test_two_depths_in_a_self_calibrated_field_under_a_beam():
    window = wide([CLOUD, (point(52.2, 48.1), layered(0.6, 0.2, (0.12, -90), (0.06j, 40)))], channels=24, steps=12)
    errors = np.random.default_rng(1).normal(0, 0.02, (14, 2)) @ [1, 1j]
    gains = np.exp(errors - errors.mean())
    window.data *= (gains[window.first] * gains[window.second].conj())[:, None, None]
    summary = tpolsara(write_ms("a.ms", window), "a", stokes="IQUV", selfcal="auto", pb="airy:3m", faraday=300, **GRID)
    assert summary["terms"] == ["G"] and summary["chi2_reduced"]["visibilities"] < 1.03
    assert [pixels(summary, kind)[0, 22, 22] for kind in ("rm1", "rm2")] == pytest.approx([70, -110], abs=2)


def test_tsimulate_makes_such_skies():
    planes = np.zeros((3, 32, 32))
    planes[:, 16, 16] = 1, 0.2, 0.1
    fits.writeto("sky.fits", planes)
    depths = {"rm": 50, "rm2": -120, "rm2share": 0.3, "rmthickness": 20, "rmdispersion": 5}
    band = {"frequency": "1015.625MHz", "chanwidth": "31.25MHz", "nchan": 32}
    tsimulate("sky.fits", "a.ms", cell=CELL, nvis=20, sigma=0, **band, **depths)
    with tables.table("a.ms", ack=False) as table:
        found = table.getcol("DATA")[0, :, 1]
    within = (LIGHT / (FREQUENCIES + 31.25e6 * np.linspace(-0.49, 0.49, 50)[:, None])) ** 2 - (LIGHT / MIDDLE) ** 2
    screens = (0.7 * np.exp(100j * within) + 0.3 * np.exp(-240j * within)).mean(axis=0)
    left = np.sin(20 * SQUARES) / (20 * SQUARES) * np.exp(-50 * SQUARES**2)
    assert found == pytest.approx((0.2 + 0.1j) * screens * left, abs=3e-4)
    with pytest.raises(CasapurifyError, match="rm2share"):
        tsimulate("sky.fits", "b.ms", cell=CELL, nvis=20, rm2share=1.5)


def test_two_depths_in_a_mosaic():
    cloud = blob(42, 54, 1, 4), CLOUD[1]
    vis = mosaic("a.ms", [cloud], POINTINGS[:2], np.linspace(1.02e9, 1.98e9, 16))
    summary = tpolsara(vis, "a", imsize=96, cell=CELL, phasecenter=0, faraday=250)
    assert summary["faraday"]["screens"] == 2 and summary["chi2_reduced"]["visibilities"] < 1.05
    assert [pixels(summary, kind)[0, 42, 54] for kind in ("rm1", "rm2")] == pytest.approx([70, -110], abs=2)


def test_two_depths_on_one_of_two_islands(monkeypatch):
    islands_from(monkeypatch, 0)
    sky = [(blob(-20, -20, 1, 3), CLOUD[1]), (blob(80, 80, 1, 3), spectrum(0.3, -0.5, 0.2, 150))]
    summary = tpolsara(write_ms("a.ms", wide(sky, channels=24)), "a", imsize=192, cell=CELL, stokes="IQUV", faraday=300)
    assert islands_of(summary) >= 2 and summary["chi2_reduced"]["visibilities"] < 1.03
    assert pixels(summary, "ndepths")[0, [44, 144], [44, 144]].tolist() == [2, 1]


def random_sky(seed):
    random = np.random.default_rng(seed)
    band = replace(BAND, stokes=("IQU", "IQUV")[seed % 2], terms=2 + seed // 2)
    alpha, rm, *others = random.uniform(-1, 1, (4, 6, 5)).astype(np.float32)
    spectra = Spectra(band, alpha, 100 * rm, tuple(Screen(300 * each, each > -0.5) for each in others))
    image, fluxes = (
        random.normal(0, 0.2, (spectra.planes, 6, 5)).astype(np.float32),
        random.normal(0, 0.5, (band.planes, 3)),
    )
    image[0] = fluxes[0] = 1
    fluxes[1] = 0.8
    structures = [[70, 0, 0.5, 0, 0, 0], [0, 25, 1, 0, 0, 0], [0, 0, -0.2, 150, 0.3, -0.4]]
    carriers = np.column_stack([alpha[0, :3], 100 * rm[0, :3], structures])
    return Sky.of(Pixels(image, spectra), Points(fluxes, np.zeros((3, 2)), np.zeros((3, 3)), carriers))


@pytest.mark.parametrize("seed", range(4))
def test_screens_add_up_and_have_an_adjoint(seed):
    sky = random_sky(seed)
    first, *further = (part.at(1.2e9).image for part in sky.pixels.by_screen())
    first = first + np.pad(sum(further), ((1, len(first) - 3), (0, 0), (0, 0)))
    carrier = sky.spectra.at(1.2e9)
    assert carrier.forward(sky.image) == pytest.approx(first, abs=1e-5)
    assert np.vdot(carrier.adjoint(first), sky.image) == pytest.approx(np.vdot(first, first), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_any_sky_is_brought_within_the_cone(seed):
    def least(sky):
        skies = [sky.at(frequency) for frequency in np.linspace(*FREQUENCIES[[0, -1]], 60)]
        parts = np.stack([each.image for each in skies], 1), np.stack([each.points.fluxes for each in skies], 1)
        return [(i - np.linalg.norm(rest, axis=0)).min() for i, *rest in parts]

    sky = random_sky(seed)
    assert max(least(sky)) < -0.05 and min(least(within_cone(sky))) > -2e-3
    faint = sky.scaled(np.r_[1, np.full(len(sky.spectra.band.stokes) - 1, 1e-3)], len(sky.spectra.band.stokes))
    assert np.median(within_cone(faint).image[1] / faint.image[1]) == 1


@pytest.mark.parametrize("seed", range(2))
def test_thin_screens_stand_for_a_thick_point(seed):
    points = random_sky(seed).points
    summed = points.as_thin_screens().by_channel(FREQUENCIES).sum(axis=2)
    assert summed == pytest.approx(points.by_channel(FREQUENCIES).sum(axis=2), abs=3e-4)


def noisy(linear, seed, sigma=1.0):
    noise = np.random.default_rng(seed).normal(0, sigma * np.sqrt(32), (32, 2)) @ [1, 1j]
    return Spectrum(BAND, linear + noise, np.full(32, 1000.0), np.full(32, 1 / 32 / sigma**2))


def test_thin_spectra_are_seldom_called_complex_and_noise_gets_no_fit():
    sizes = np.geomspace(10, 300, 60)
    fitted = fit_spectra(
        [noisy(size * np.exp(2j * (size - 150) * SQUARES), n) for n, size in enumerate(sizes)], (-500, 500)
    )
    assert sum(fit.model != "thin" for fit in fitted) <= 3
    assert fit_spectra([noisy(0, seed) for seed in range(20)], (-500, 500)) == [None] * 20


@pytest.mark.parametrize("apart", [30, 300])
def test_two_screens_are_fitted_as_a_generic_minimiser_fits_them(apart):
    def model(values):
        return values[2:].view(complex) @ np.exp(2j * np.outer(values[:2], SQUARES))

    truth = np.array([20, 20 + apart, 200, 50, -30, 90.0])
    observed = noisy(model(truth), seed=1)
    best = least_squares(lambda values: (model(values) - observed.observed).view(float) / np.sqrt(32), truth)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    [fit] = fit_spectra([observed], (-500, 500))
    means, deviations = np.transpose(sorted(map(fit.posterior.moments, fit.posterior.values.depths)))
    assert fit.model == "two-thin" and (np.abs(means - best.x[:2]) < 0.3 * errors[:2]).all()
    assert deviations == pytest.approx(errors[:2], rel=0.15)
