"""Jones beams, the terms that differ with direction, light curves, and their files."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from signal_chains import column
from truth import ARCSEC, CELL, CIRCULAR, DEC, GRID, LIGHT, LINEAR, RA, SIZE, cosines, observe, pixels, write_ms
from wide_beams import (
    DISH,
    NOISE,
    SIGMA,
    SKY,
    STATIONS,
    STEPS,
    polarized_beam,
    round_beam,
    screen_phases,
    seen,
    wander,
    write_beam,
)

from casapurify import CasapurifyError, tplot, tpolsara, tpurify, tsimulate
from casapurify.calibration.directions.free_spectra import beside_free_spectra
from casapurify.calibration.signal.smoothing import Quadratic, SkyModes
from casapurify.jones.beams.dishes import MeerKat, Vla, katbeam_at
from casapurify.jones.signal.slots import Steps

# The band is narrow, yet the beam changes across it by more than the noise.
PLAIN = {"nterms": 2, **GRID}
FULL = {"stokes": "IQUV", **PLAIN}


def polarization_error(summary):
    """The largest error in Q, U or V at any of the points, in σ."""
    image, true = pixels(summary, "image"), np.array(list(SKY.values()))
    found = np.array([image[:, y, x] for y, x in SKY])
    return np.abs(found[:, 1:] - found[:, :1] * true[:, 1:] / true[:, :1]).max() / NOISE


def assert_at_the_noise(summary):
    assert summary["verdict"]["grade"] == "good"
    assert summary["chi2_reduced"]["visibilities"] < 1.05


@pytest.mark.parametrize(("correlations", "hands"), [(CIRCULAR, "rl"), (LINEAR, "xy")])
def test_a_jones_beam_takes_out_the_false_polarization(correlations, hands):
    vis = write_ms("a.ms", window := seen(correlations, polarized_beam))
    summary = tpolsara(
        vis, "a", pb=write_beam("beam", hands), savemodel="modelcolumn", faradaycube=True, faraday=True, **FULL
    )
    assert_at_the_noise(summary)
    assert polarization_error(summary) < 4
    assert summary["polarization_reach"] == {}
    assert np.std((column(vis, "MODEL_DATA") - window.data).real) == pytest.approx(SIGMA, rel=0.03)


def test_an_unpolarized_beam_says_how_far_it_holds_and_a_flipped_one_can_be_turned():
    vis = write_ms("a.ms", seen(beam=polarized_beam))
    plain = tpolsara(vis, "plain", pb=DISH, niter=60, **FULL)
    assert polarization_error(plain) > 20
    half_power = 1.029 / 2 * LIGHT / 1.46e9 / 25 / ARCSEC
    assert plain["polarization_reach"] == pytest.approx(
        {"Q": half_power / 10**0.5, "U": half_power / 10**0.5, "V": half_power / 10}
    )
    pb = write_beam("west", sign=-1)
    cube = tpolsara(vis, "cube", pb=pb, pbflip="l", specmode="cube", nchan=2, outframe="TOPO", **GRID)
    assert cube["verdict"]["grade"] == "good"


def test_pixels_follow_the_jones_beam_too():
    patch = {
        (y, x): (0.1 * np.exp(-((y - 44) ** 2 + (x - 20) ** 2) / 18), 0, 0, 0)
        for y in range(36, 53)
        for x in range(12, 29)
    }
    vis = write_ms("a.ms", seen(beam=polarized_beam, sky=patch))
    summary = tpolsara(vis, "a", pb=write_beam("beam"), **FULL)
    assert_at_the_noise(summary)
    assert np.sqrt(np.mean(pixels(summary, "image")[1:, 38:51, 14:27] ** 2)) < 2 * NOISE


def squinted(across, up, frequency):
    """The VLA's hands, 2.4′·GHz apart along a direction that the task is not told."""
    move = np.radians(1.2 / 60) * 1e9 / frequency * np.exp(0.7j)
    sines = [np.abs(across + 1j * up - sign * move) for sign in (1, -1)]
    hands = [
        np.stack([Vla(upgraded=False).voltage(sine[..., n], hertz) for n, hertz in enumerate(frequency)], -1)
        for sine in sines
    ]
    return np.stack(hands, -1)[..., None] * np.eye(2)


def two_hands(across, up, frequency):
    x, y = np.degrees(across[..., 0]), np.degrees(up[..., 0])
    model = katbeam_at(1.4e9)[0]
    hands = [[model.VV(x, y, hertz / 1e6), model.HH(x, y, hertz / 1e6)] for hertz in frequency]
    return np.moveaxis(hands, (0, 1), (-2, -1))[..., None] * np.eye(2)


@pytest.mark.parametrize(
    ("name", "correlations", "beam"), [("VLA", CIRCULAR, squinted), ("MeerKAT", LINEAR, two_hands)]
)
def test_the_telescopes_own_beam_has_its_published_hands(name, correlations, beam):
    vis = write_ms("a.ms", seen(correlations, beam, sigma=SIGMA / 10))
    with tables.table("a.ms/OBSERVATION", readonly=False, ack=False) as table:
        table.putcol("TELESCOPE_NAME", [name])
    with tables.table("a.ms/ANTENNA", readonly=False, ack=False) as table:
        table.putcol("DISH_DIAMETER", np.full(STATIONS, MeerKat.diameter if name == "MeerKAT" else 25.0))
    summary = tpolsara(vis, "a", pb="telescope", **FULL)
    assert "two hands" in Path("a.log").read_text()
    assert_at_the_noise(summary)
    assert polarization_error(summary) < 0.5


def test_pointing_errors_are_solved_written_and_read():
    errors = 15 * ARCSEC * wander(STATIONS, 2)
    vis = write_ms("a.ms", seen(pointing=errors))
    summary = tpurify(vis, "a", pb=DISH, selfcal="auto", **PLAIN)
    assert summary["terms"] == ["pointing"]
    assert_at_the_noise(summary)
    assert Path(summary["outputs"]["directions.png"]).stat().st_size > 1e4
    with h5py.File("a.h5") as file:
        assert np.std(file["sol001/pointing000/val"][()] - errors) < 0.3 * errors.std()
    assert_at_the_noise(tpurify(vis, "b", pb=DISH, gaintable="a.h5", **PLAIN))
    with pytest.raises(CasapurifyError, match="need the beam"):
        tpurify(vis, "c", gaintable="a.h5", **PLAIN)


def test_the_ionosphere_is_solved_written_and_read():
    def gains(window, places):
        return np.exp(0.3j * screen_phases(window, places)[..., None] * 1.43e9 / window.frequencies)

    vis = write_ms("a.ms", seen(gains=gains))
    summary = tpurify(vis, "a", pb=DISH, selfcal="auto", **PLAIN)
    assert "ionosphere" in summary["terms"]
    assert not {"pointing", "peeling", "lightcurves"} & set(summary["terms"])
    assert_at_the_noise(summary)
    assert_at_the_noise(tpurify(vis, "b", pb=DISH, gaintable="a.h5", **PLAIN))


def test_a_source_outside_the_image_is_peeled():
    logs = 0.1 * (wander(STATIONS, 2) @ [1, 1j])

    def gains(window, places):
        return np.exp(logs[..., None] * (np.arange(len(places)) == len(SKY)))[..., None]

    def no_beam(across, up, frequency):
        return round_beam(0 * across, 0 * up, frequency)

    vis = write_ms("a.ms", seen(beam=no_beam, gains=gains, sky={**SKY, (80, 45): (2.0, 0, 0, 0)}))
    summary = tpurify(vis, "a", selfcal="auto", **PLAIN)
    assert "peeling" in summary["terms"]
    assert_at_the_noise(summary)
    assert_at_the_noise(tpurify(vis, "b", gaintable="a.h5", **PLAIN))


def test_a_peeled_source_keeps_the_flux_that_its_phases_had_scattered():
    phases = 0.4 * wander(STATIONS)

    def gains(window, places):
        return np.exp(1j * phases[..., None] * (np.arange(len(places)) == 1))[..., None]

    vis = write_ms("a.ms", seen(gains=gains))
    assert tpurify(vis, "a", pb=DISH, selfcal="peeling", **PLAIN)["terms"] == ["peeling"]
    assert fits.getdata("a.sources.fits")["I"][1] == pytest.approx(0.7, rel=0.01)
    with pytest.raises(CasapurifyError, match="only for points"):
        tpurify(vis, "b", gaintable="a.h5", points=False, **PLAIN)


def test_light_curves_that_most_points_share_are_put_down_to_the_beam():
    def elliptical(across, up, frequency):
        return round_beam(1.15 * across, up / 1.15, frequency)

    vis = write_ms("a.ms", seen(beam=elliptical))
    verdict = tpurify(vis, "a", pb=DISH, selfcal="lightcurves", **PLAIN)["verdict"]
    assert (verdict["grade"], verdict["cause"]) == ("limited", "beam")
    assert "Distrust their light curves" in verdict["text"]


def test_a_narrow_band_gets_a_second_term_where_only_the_beam_changes_across_it():
    summary = tpurify(write_ms("a.ms", seen(sigma=SIGMA / 10)), "a", pb=DISH, **GRID)
    assert summary["nterms"] == 2
    assert_at_the_noise(summary)


def test_a_point_that_varies_gets_a_light_curve_and_no_other_does():
    curves = np.ones((STEPS, len(SKY)))
    curves[:, 1] += 0.3 * wander()
    summary = tpolsara(write_ms("a.ms", seen(curves=curves)), "a", pb=DISH, selfcal="auto", **FULL)
    assert summary["terms"] == ["lightcurves"]
    assert_at_the_noise(summary)
    curve, sources = fits.getdata("a.lightcurves.fits"), fits.getdata("a.sources.fits")
    assert curve.names == ["SOURCE", "TIME", "I", "E_I", "Q", "U", "V"]
    assert sources["I"][curve["SOURCE"]] == pytest.approx(0.7, rel=0.01)
    np.testing.assert_allclose(curve["TIME"], np.unique(column("a.ms", "TIME")), atol=1e-3, rtol=0)
    assert 0.6 < np.std((curve["I"] - 0.7 * curves[:, 1]) / curve["E_I"]) < 1.6
    drawn = tplot("a", show="lightcurve").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn / drawn.mean(), curves[:, 1], atol=0.01)
    with pytest.raises(CasapurifyError, match="has no light curve"):
        tplot("a", show="lightcurve", source=5)


def test_a_flash_is_a_light_curve_and_not_interference():
    curves = np.ones((STEPS, len(SKY)))
    curves[9, 3] = 3
    summary = tpurify(write_ms("a.ms", seen(curves=curves)), "a", pb=DISH, selfcal="auto", **PLAIN)
    assert (summary["terms"], summary["outliers"]["count"]) == (["lightcurves"], 0)
    np.testing.assert_allclose(fits.getdata("a.lightcurves.fits")["I"], 0.4 * curves[:, 3], atol=0.015)


def test_a_mosaic_has_its_jones_beam_and_its_pointing_errors_about_each_pointing():
    errors, move = 10 * ARCSEC * wander(STATIONS, 2), 12
    moved = {(y - move, x): fluxes for (y, x), fluxes in SKY.items()}
    first, second = (seen(beam=polarized_beam, pointing=errors, sky=sky) for sky in (SKY, moved))
    second.data += (
        observe({(0, 0): (0, 0, 0, 0)}, sigma=SIGMA, seed=1).data - observe({(0, 0): (0, 0, 0, 0)}, sigma=SIGMA).data
    )
    second.columns = {"FIELD_ID": 1}
    vis = write_ms("a.ms", first, second, fields={"a": (RA, DEC), "b": (RA, DEC + move * CELL * ARCSEC)})
    summary = tpolsara(vis, "a", pb=write_beam("beam"), phasecenter=0, selfcal="pointing", **FULL)
    assert summary["terms"] == ["pointing"]
    assert_at_the_noise(summary)
    assert polarization_error(summary) < 4


def test_a_restart_and_the_error_maps_keep_the_jones_beam():
    vis = write_ms("a.ms", seen(beam=polarized_beam))
    tpolsara(vis, "a", pb=write_beam("beam", sign=-1), pbflip="l", niter=6, **FULL)
    summary = tpolsara(vis, "a", restart=True, errormaps=3, **FULL)
    assert_at_the_noise(summary)
    assert polarization_error(summary) < 4
    assert 0.5 < np.sqrt(np.nanmean(pixels(summary, "image.error") ** 2)) / NOISE < 1.5


def test_a_cube_takes_the_pointing_errors_of_its_whole_band():
    vis = write_ms("a.ms", seen(pointing=15 * ARCSEC * wander(STATIONS, 2)))
    cube = {"specmode": "cube", "nchan": 2, "outframe": "TOPO", **GRID}
    summary = tpurify(vis, "a", pb=DISH, selfcal="pointing", **cube)
    assert summary["terms"] == ["pointing"]
    assert max(channel["chi2_reduced"]["visibilities"] for channel in summary["channels"]) < 1.1


def test_a_perfect_telescope_gets_no_term_and_named_ones_say_why():
    summary = tpurify(
        write_ms("a.ms", seen()), "a", pb=DISH, selfcal="pointing,ionosphere,peeling,lightcurves", **PLAIN
    )
    assert summary["terms"] == []
    assert sum("stayed off" in sentence for sentence in summary["left_off"]) == 4
    summary = tpurify("a.ms", "b", pb=DISH, selfcal="pointing", antenna="0,1,2,3&0,1,2,3", **PLAIN)
    assert any("needs 5 stations" in sentence for sentence in summary["left_off"])


def write_soltab(path, title, values, directions=(), **axes):
    with h5py.File(path, "a") as file:
        solset = file.require_group("sol000")
        solset["source"] = np.array(list(directions), [("name", "S128"), ("dir", "f4", 2)])
        group = solset.create_group(f"{title}000")
        group.attrs["TITLE"] = np.bytes_(title)
        group.update(axes)
        for name, array in (("val", values), ("weight", np.ones(values.shape))):
            group.create_dataset(name, data=array).attrs["AXES"] = np.bytes_(",".join(axes))
    return path


NAMES = np.array([f"A{number}" for number in range(STATIONS)], "S")


@pytest.mark.parametrize("correlations", [CIRCULAR, LINEAR])
def test_a_known_ionospheric_rm_is_taken_out(correlations):
    flux = np.array([1.0, 0.3, -0.2, 0.1])
    window = observe({(32, 32): flux}, correlations, sigma=0)
    clean, times = window.data.copy(), np.unique(window.time)
    turned = (0.3 - 0.2j) * np.exp(
        2j * np.outer(np.interp(window.time, times[[0, -1]], [2, 12]), (LIGHT / window.frequencies) ** 2)
    )
    for number, change in ((1, turned.real - 0.3), (2, turned.imag + 0.2)):
        window.data += change[..., None] * observe({(32, 32): np.eye(4)[number]}, correlations, sigma=0).data
    table = write_soltab(
        "rm.h5", "rotationmeasure", np.tile([2.0, 12.0], (STATIONS, 1)), ant=NAMES, time=times[[0, -1]]
    )
    tpolsara(write_ms("a.ms", window), "a", gaintable=table, outputvis="b.ms", niter=0, **GRID)
    np.testing.assert_allclose(column("b.ms"), clean, atol=1e-5)
    short = write_soltab("short.h5", "rotationmeasure", np.ones((STATIONS, 12)), ant=NAMES, time=times[:12])
    with pytest.raises(CasapurifyError, match="short of the data"):
        tpolsara("a.ms", "c", gaintable=short, niter=0, **GRID)


def test_gains_by_facet_from_another_program_are_applied():
    phases = 0.3 * wander(STATIONS, len(SKY))
    window = seen(gains=lambda window, places: np.exp(1j * phases)[..., None])
    east, north = cosines(*np.transpose(list(SKY)))
    directions = [
        (f"[patch{n}]", place) for n, place in enumerate(zip(RA + east / np.cos(DEC), DEC + north, strict=True))
    ]
    labels = np.array([name for name, _ in directions], "S")
    table = write_soltab("dd.h5", "phase", phases, directions, time=np.unique(window.time), ant=NAMES, dir=labels)
    assert_at_the_noise(tpurify(write_ms("a.ms", window), "a", pb=DISH, gaintable=table, **PLAIN))


def test_bad_beams_are_refused_by_name():
    vis, pb = write_ms("a.ms", seen()), write_beam("beam")
    lacking = write_beam("lacking")
    Path("lacking_lr_im.fits").unlink()
    blank = write_beam("blank")
    with fits.open("blank_rr_re.fits", "update") as file:
        file[0].data[2] = np.nan
    other = observe()
    other.frequencies *= 2
    for options, message in (
        ({"pb": lacking}, "lacks lacking_lr_im.fits"),
        ({"pb": "beam_$(corr)_re.fits"}, "needs .*reim"),
        ({"pb": pb, "vis": write_ms("other.ms", other)}, "for the whole band"),
        ({"pb": f"A1={pb};A2={pb}"}, "no Jones beam for A0"),
        ({"pb": f"A1*={pb}"}, "no Jones beam for A0"),
        ({"pb": blank}, "blank at 1.43 GHz"),
        ({"pb": pb, "stokes": "Q"}, "mixes the Stokes parameters"),
    ):
        with pytest.raises(CasapurifyError, match=message):
            tpurify(**{"vis": vis, "imagename": "a", **GRID, **options})


def write_sky():
    planes = np.zeros((4, SIZE, SIZE))
    for (y, x), fluxes in SKY.items():
        planes[:, y, x] = fluxes
    header = fits.Header({"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1})
    fits.writeto("sky.fits", planes, header)
    return "sky.fits"


@pytest.mark.parametrize(("correlations", "hands"), [(CIRCULAR, "rl"), (LINEAR, "xy")])
def test_tsimulate_observes_through_a_jones_beam(correlations, hands):
    window = seen(correlations, polarized_beam, sigma=0)
    given = {"coverage": str(write_ms("a.ms", window)), "cell": f"{CELL}arcsec", "sigma": 0}
    tsimulate(write_sky(), "b.ms", pb=write_beam("beam", hands), **given)
    # The direct sum's parallactic angles leave out precession.
    np.testing.assert_allclose(column("b.ms"), window.data, atol=2e-3)


def test_tsimulate_gives_the_gains_the_errors_that_are_asked_for():
    point = np.zeros((16, 16))
    point[8, 8] = 1
    fits.writeto("sky.fits", point)
    errors = {"amperror": 0.05, "phaseerror": "10deg", "gaintime": "2min"}
    tsimulate("sky.fits", "a.ms", cell="1arcsec", coverage="spiral", sigma=0, **errors)
    data = column("a.ms")[:, 0, 0].reshape(360, -1)
    logs = np.log(data)
    assert (logs.real.std(), logs.imag.std()) == pytest.approx(np.sqrt(2) * np.array([0.05, np.radians(10)]), rel=0.06)
    assert np.corrcoef(logs.imag[2:].ravel(), logs.imag[:-2].ravel())[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    np.testing.assert_allclose(np.angle(data[:, 0] * data[:, 17] / data[:, 1]), 0, atol=1e-5)


def moved_beam(curvatures, noise, are_power_laws=True):
    """One value, with a prior of one, changes eight sources as a beam does. The truth is 0.8.

    Returns our estimate, and that of least squares which knows that the sources are power laws.
    """
    random, logs = np.random.default_rng(0), np.linspace(-0.2, 0.2, 24)
    by_value = np.outer(random.normal(0, 0.01, 8), np.exp(2 * logs)).ravel()
    by_spectra = np.concatenate([np.kron(np.eye(8), logs**power) for power in range(3)])
    data = 0.8 * by_value + curvatures @ by_spectra[16:] + random.normal(0, noise, 192)
    problem = Quadratic(
        hessians=np.full((1, 1, 1), by_value @ by_value),
        gradients=np.full((1, 1), by_value @ data),
        values=np.zeros((1, 1)),
    )
    spectra = SkyModes(by_spectra @ by_spectra.T, (by_spectra @ by_value).reshape(-1, 1, 1), by_spectra @ data)
    steps = Steps.between(np.zeros(1), np.zeros(1, int), np.zeros(1, int))
    found = beside_free_spectra(problem, spectra, steps, noise**2, np.zeros(3), are_power_laws=are_power_laws)
    return found.item(), np.linalg.lstsq(np.vstack([by_value, by_spectra[:16]]).T, data)[0][0]


def test_a_move_of_the_beam_is_measured_by_power_laws_and_not_by_curved_spectra():
    assert abs(moved_beam(np.zeros(8), 5e-5)[0] - 0.8) < 0.2
    found, if_power_laws = moved_beam(np.linspace(-0.3, 0.3, 8), 5e-5)
    assert abs(found) < 1 and abs(if_power_laws) > 1.5
    # Curvatures that the model has fitted look like none, and so leave the value to its prior.
    assert moved_beam(np.zeros(8), 5e-4, are_power_laws=False)[0] < 0.4 < moved_beam(np.zeros(8), 5e-4)[0]


def test_a_hint_of_curvature_in_one_source_does_not_loosen_the_measure_of_a_move():
    found, best = moved_beam(0.02 * np.eye(8)[0], 2e-4)
    assert found == pytest.approx(best, abs=0.01)


def test_each_kind_of_station_has_its_own_jones_beam():
    def wider(across, up, frequency):
        return polarized_beam(-0.8 * across, 0.8 * up, frequency)

    vis = write_ms("a.ms", seen(beam=polarized_beam, beam_of_first_two=wider))
    usual, other = write_beam("usual"), write_beam("other", beam=wider)
    summary = tpolsara(vis, "a", pb=f"A[01]={other};*={usual}", **FULL)
    assert_at_the_noise(summary)
    assert polarization_error(summary) < 4
    assert tpolsara(vis, "b", pb=usual, niter=30, **FULL)["chi2_reduced"]["visibilities"] > 2
