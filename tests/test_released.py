"""What was released keeps working: its names, signatures, flags, summary keys and stored files."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from released.record import GRID, HERE, RUNS, keys, observation, surface
from truth import pixels

import casapurify
from casapurify.interface.command_line import main

VERSIONS = sorted(int(path.stem.removeprefix("interface-")) for path in HERE.glob("interface-*.json"))
# Defaults that are now chosen from the data. The released value is still taken.
NEW_DEFAULTS = {"solint": "'auto'"}


@pytest.fixture(params=VERSIONS)
def interface(request):
    return json.loads((HERE / f"interface-{request.param}.json").read_text())


@pytest.fixture(params=VERSIONS)
def vis(request):
    """The observation, beside the files that a release made of it."""
    with tarfile.open(HERE / f"format-{request.param}.tar.gz") as archive:
        archive.extractall(filter="data")
    return observation()


def stored(name):
    return json.loads(Path(name).read_text())


def test_every_name_and_signature_is_kept(interface):
    present = surface()
    assert len(interface) > 100 and not set(interface) - set(present)
    for name, released in interface.items():
        now = {parameter: (kind, default) for parameter, kind, default in present[name]}
        for place, (parameter, kind, default) in enumerate(released):
            assert now.pop(parameter) == (kind, NEW_DEFAULTS.get(parameter, default)), (name, parameter)
            assert kind == "KEYWORD_ONLY" or present[name][place][0] == parameter, (name, parameter)
        assert all(default is not None for _, default in now.values()), f"{name} has a new required parameter"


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
    (task, options), before = RUNS[name], stored(f"{name}.summary.json")
    options = {**options, "niter": "auto", "errormaps": 0}
    summary = getattr(casapurify, task)(vis, name, restart=True, **GRID, **options)
    done = [sum(state["iterations"] for state in own["state"].values()) for own in (before, summary)]
    assert summary["converged"] and done[1] == done[0] + summary["iterdone"]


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
