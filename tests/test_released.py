"""What was released keeps working: its names, signatures, flags, summary keys and stored files."""

import inspect
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from released.record import GRID, HERE, PRIVATE_DEFAULT, RUNS, keys, observation, surface, wide_observation
from truth import ARCSEC, cosines, fringes, observe, pixels

import casapurify
from casapurify import parts
from casapurify.interface.command_line import main

VERSIONS = sorted(int(path.stem.removeprefix("interface-")) for path in HERE.glob("interface-*.json"))
VERSIONS_WITH_POINTS = [version for version in VERSIONS if version >= 2]
# Defaults that are chosen from the data, where a release had a fixed value. That value is still taken.
NEW_DEFAULTS = {"solint": "'auto'"}


def unpack(version):
    with tarfile.open(HERE / f"format-{version}.tar.gz") as archive:
        archive.extractall(filter="data")


@pytest.fixture(params=VERSIONS)
def interface(request):
    return json.loads((HERE / f"interface-{request.param}.json").read_text())


@pytest.fixture(params=VERSIONS)
def vis(request):
    """The observation, beside the files that a release made of it."""
    unpack(request.param)
    return observation()


@pytest.fixture(params=VERSIONS_WITH_POINTS)
def wide_vis(request):
    """The wide-band observation, beside the files that a release made of it."""
    unpack(request.param)
    return wide_observation()


def stored(name):
    return json.loads(Path(name).read_text())


def iterations_in_all(summary):
    return sum(state["iterations"] for state in summary["state"].values())


def assert_same_tables(path, released_path, extensions):
    for extension in extensions:
        table = fits.getdata(path, extension)
        released = fits.getdata(released_path, extension)
        assert len(released) and table.dtype == released.dtype
        np.testing.assert_allclose(table.tolist(), released.tolist(), rtol=1e-5, atol=1e-9)


def assert_same_sky(path, released):
    """`released` has the arrays of a sky in I, Q and U, under the names of a restart state."""
    assert len(released["points"]) >= 2 and released["model"].any() and released["rm"].any()
    with np.load(path) as sky:
        for name in ("form", "channels", "points", "model", "alpha", "rm"):
            np.testing.assert_allclose(sky[f"IQU/{name}"], released[name], rtol=1e-4, atol=1e-7, err_msg=name)


def released_wide_sky():
    with np.load("wide.model.spectra.npz") as sky:
        return {name.removeprefix("IQU/"): sky[name] for name in sky}


def test_every_name_and_signature_is_kept(interface):
    present = surface()
    assert len(interface) > 100 and not set(interface) - set(present)
    for name, released in interface.items():
        unmatched = {parameter: (kind, default) for parameter, kind, default in present[name]}
        for place, (parameter, released_kind, released_default) in enumerate(released):
            kind, default = unmatched.pop(parameter)
            assert kind == released_kind, (name, parameter)
            if released_default == PRIVATE_DEFAULT:
                assert default is not None, (name, parameter)
            else:
                assert default == NEW_DEFAULTS.get(parameter, released_default), (name, parameter)
            assert kind == "KEYWORD_ONLY" or present[name][place][0] == parameter, (name, parameter)
        assert all(default is not None for _, default in unmatched.values()), f"{name} has a new required parameter"


@pytest.mark.parametrize("by_keyword", [True, False])
@pytest.mark.parametrize(
    ("accuracy", "real_type", "complex_type"), [(1e-4, np.float32, np.complex64), (1e-8, np.float64, np.complex128)]
)
def test_fourier_takes_every_released_argument(by_keyword, accuracy, real_type, complex_type):
    window = observe(steps=4, channels=2)
    declared = inspect.signature(parts.Fourier).parameters
    given = {
        "grid": parts.Grid(64, 64, 12 * ARCSEC, 12 * ARCSEC),
        "uvw": window.uvw,
        "frequencies": window.frequencies,
        "accuracy": accuracy,
        "nthreads": 1,
        "w_terms": True,
        "active": None,
        "offset": (1e-4, -2e-4),
        "copies": declared["copies"].default,
        "tiles": declared["tiles"].default,
    }
    fourier = parts.Fourier(**given) if by_keyword else parts.Fourier(*given.values())
    assert all(getattr(fourier, name) is value for name, value in given.items())
    assert fourier.real is real_type and fourier.complex is complex_type

    image = np.zeros((1, 64, 64), fourier.real)
    image[0, 40, 20] = 1
    east, north = np.add(cosines(40, 20), fourier.offset)
    predicted = fourier.forward(image)
    assert predicted.dtype == fourier.complex
    np.testing.assert_allclose(
        predicted[0], fringes(window.uvw, window.frequencies, east, north)[..., 0], rtol=0, atol=10 * accuracy
    )
    dirty = fourier.adjoint(predicted)
    assert dirty.dtype == fourier.real and dirty[0, 40, 20] == pytest.approx(predicted.size, rel=10 * accuracy)


@pytest.mark.parametrize("task", ["tpurify", "tpolsara"])
def test_the_command_line_takes_every_flag_at_its_released_default(interface, task, capsys):
    flags = [f"--{name}={default}" for name, _, default in interface[f"casapurify.{task}"][2:] if name != "niter"]
    assert main([task, str(observation()), "a", "niter=0", *flags]) == 0 and Path("a.image.fits").exists()
    assert main(["--version"]) == main(["--help"]) == main([task, "-h"]) == 0
    assert capsys.readouterr().out.startswith("casapurify ")
    assert main([task, "a.ms", "b", "imsize=0"]) == 2 and main([task, "absent.ms", "b"]) == 1


@pytest.mark.parametrize("name", RUNS)
def test_summaries_and_calibration_files_keep_their_keys(vis, name):
    task, options = RUNS[name]
    summary = getattr(casapurify, task)(vis, "new", **GRID, **options)
    assert keys(stored(f"{name}.summary.json")) <= keys(summary)
    if "selfcal" in options:
        assert keys(stored(f"{name}.calibration.json")) <= keys(stored("new.calibration.json"))


@pytest.mark.parametrize("name", RUNS)
def test_a_restart_goes_on_from_stored_outputs(vis, name):
    task, options = RUNS[name]
    before = stored(f"{name}.summary.json")
    options = {**options, "niter": "auto", "errormaps": 0}
    summary = getattr(casapurify, task)(vis, name, restart=True, **GRID, **options)
    assert summary["converged"] and iterations_in_all(summary) == iterations_in_all(before) + summary["iterdone"]


def test_a_restart_goes_on_from_a_stored_state(vis):
    with np.load("stopped.state/0-I.npz") as state:
        model = state["model"]
    summary = casapurify.tpurify(vis, "stopped", restart=True, niter=0, **GRID)
    assert model.any() and summary["state"]["0-I"]["iterations"] == 12
    np.testing.assert_array_equal(pixels(summary, "model"), model)


@pytest.mark.parametrize("ending", ["", ".fits"])
def test_stored_images_open_whole(vis, ending):
    summary = casapurify.tpolsara(vis, "a", startmodel=f"whole.model{ending}", niter=0, **GRID)
    np.testing.assert_allclose(pixels(summary, "model"), fits.getdata("whole.model.fits")[0], atol=1e-7)
    assert casapurify.tpurify(vis, "b", mask=f"whole.image{ending}", niter=6, **GRID)["flux"]["I"] > 1


@pytest.mark.parametrize("version", VERSIONS_WITH_POINTS)
@pytest.mark.parametrize("ending", ["", ".fits"])
def test_a_stored_model_keeps_its_points(version, ending):
    unpack(version)
    casapurify.tpolsara(observation(), "a", startmodel=f"whole.model{ending}", niter=0, **GRID)
    assert_same_tables("a.model.fits", "whole.model.fits", ["POINTS", "BENEATH"])
    with tables.table("a.model", ack=False) as model, tables.table("whole.model", ack=False) as released:
        assert set(released.keywordnames()) <= set(model.keywordnames())
        for name in ("POINTS", "BENEATH"):
            np.testing.assert_allclose(model.getkeyword(name), released.getkeyword(name), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("ending", ["", ".fits"])
def test_a_stored_model_keeps_its_spectra_and_its_faraday_rotation(wide_vis, ending):
    summary = casapurify.tpolsara(wide_vis, "a", startmodel=f"wide.model{ending}", niter=0, **GRID)
    assert_same_sky("a.model.spectra.npz", released_wide_sky())
    np.testing.assert_allclose(pixels(summary, "model"), fits.getdata("wide.model.fits")[0], atol=1e-6)
    assert np.abs(pixels(summary, "residual")).max() < 6 * stored("wide.summary.json")["noise"]["I"]


def test_a_restart_from_stored_outputs_keeps_the_points_and_the_spectra(wide_vis):
    released = released_wide_sky()
    casapurify.tpolsara(wide_vis, "wide", restart=True, niter=0, **GRID)
    assert_same_sky("wide.model.spectra.npz", released)


def test_a_restart_from_a_stored_state_keeps_the_points_and_the_spectra(wide_vis):
    with np.load("wide-stopped.state/0-IQU.npz") as state:
        released = dict(state)
    summary = casapurify.tpolsara(wide_vis, "wide-stopped", restart=True, niter=0, **GRID)
    assert_same_sky("wide-stopped.model.spectra.npz", released)
    assert iterations_in_all(summary) == json.loads(str(released["record"]))["iterations"] > 0
    assert casapurify.tpolsara(wide_vis, "wide-stopped", restart=True, **GRID)["converged"]


def test_a_wide_band_run_keeps_its_keys_and_the_columns_of_its_source_list(wide_vis):
    summary = casapurify.tpolsara(wide_vis, "new", **GRID)
    assert keys(stored("wide.summary.json")) <= keys(summary)
    with np.load("wide.model.spectra.npz") as released, np.load("new.model.spectra.npz") as sky:
        assert set(released) <= set(sky)
    with fits.open("wide.sources.fits") as released, fits.open("new.sources.fits") as sources:
        assert set(released["SOURCES"].header) <= set(sources["SOURCES"].header)
        assert {"ALPHA", "E_ALPHA", "RM", "E_RM"} <= set(released["SOURCES"].columns.names)
        for column in released["SOURCES"].columns:
            present = sources["SOURCES"].columns[column.name]
            assert (present.format, present.unit) == (column.format, column.unit)
        points = sources["SOURCES"].data[~sources["SOURCES"].data["EXTENDED"]]
        for name in ("RA", "DEC", "I", "ALPHA", "RM"):
            brightest = released["SOURCES"].data[0]
            assert abs(points[0][name] - brightest[name]) < 3 * brightest[f"E_{name}"]
    assert Path("new.sources.crtf").read_text().splitlines()[0] == Path("wide.sources.crtf").read_text().splitlines()[0]
