"""What no machine can do is refused at once, and what a host has set does not break a task."""

import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from threadpoolctl import threadpool_info
from truth import GRID, observe, write_ms

from casapurify import CasapurifyError, tpolsara, tpurify, tsimulate
from casapurify.core.resources import memory
from casapurify.interface.derived import stimela_cabs

DIRTY = {"niter": 0, **GRID}


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return write_ms(tmp_path_factory.mktemp("limits") / "a.ms", observe())


@pytest.mark.parametrize(
    ("task", "options", "named"),
    [
        (tpurify, {"specmode": "cube", "width": "0.01Hz"}, "width"),
        (tpurify, {"specmode": "cube", "nchan": 10**7}, "nchan"),
        (tpurify, {"errormaps": 10**6}, "errormaps"),
        (tpolsara, {"faraday": 1e9}, "faraday"),
    ],
)
def test_an_absurd_job_is_refused(vis, task, options, named):
    with pytest.raises(CasapurifyError, match=named):
        task(vis, "a", **GRID, **options)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "options", [{"nvis": 10**13}, {"nchan": 10**13}, {"coverage": "spiral", "integration": "1e-7s"}]
)
def test_an_absurd_simulation_is_refused(options):
    fits.writeto("sky.fits", np.ones((32, 32)))
    with pytest.raises(CasapurifyError, match="memory"):
        tsimulate("sky.fits", "a.ms", cell="1arcsec", **options)


@pytest.mark.parametrize(
    ("membership", "limit_file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:cpu,memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_any_enclosing_control_group_counts(monkeypatch, membership, limit_file):
    Path("membership").write_text(f"7:pids:/other\n{membership}\n")
    Path(limit_file).parent.mkdir(parents=True)
    Path(limit_file).write_text("12345\n")
    monkeypatch.setattr(memory, "_GROUPS", Path())
    monkeypatch.setattr(memory, "_MEMBERSHIP", Path("membership"))
    assert memory.available_memory() == 12345


@pytest.mark.parametrize(("name", "cause"), [("$RESULTS/a", "VARIABLE"), (os.fsdecode(b"caf\xe9"), "UTF-8")])
def test_a_name_that_casacore_would_misread_is_refused(vis, monkeypatch, name, cause):
    monkeypatch.setenv("RESULTS", "elsewhere")
    with pytest.raises(CasapurifyError, match=cause):
        tpurify(vis, name, **DIRTY)


def test_a_picture_that_fails_costs_no_image(vis, monkeypatch):
    monkeypatch.setattr("casapurify.run.outputs.picture.draw_picture", lambda *arguments: 1 / 0)
    summary = tpurify(vis, "a", **DIRTY)
    assert "could not be drawn" in summary["warnings"][0]
    assert "png" not in summary["outputs"] and fits.getdata("a.image.fits").max() > 0.9


def test_strict_numpy_errors_stay_the_callers(vis):
    with np.errstate(all="raise"):
        assert tpurify(vis, "a", uvtaper="3arcsec", **GRID)["flux"]["I"] == pytest.approx(1.5, rel=0.02)
        assert np.geterr()["under"] == "raise"


def test_tasks_in_two_threads_keep_their_warnings_apart(vis):
    def settings():
        logger = logging.getLogger("casapurify")
        return (
            list(logger.handlers),
            logger.level,
            logger.propagate,
            [pool["num_threads"] for pool in threadpool_info()],
        )

    tpurify(vis, "loaded", **DIRTY)
    before = settings()
    with ThreadPoolExecutor(2) as pool:
        warned = pool.submit(tpurify, vis, "a", robust=1.5, **DIRTY)
        silent = pool.submit(tpurify, vis, "b", **DIRTY)
    assert len(warned.result()["warnings"]) == 1 and not silent.result()["warnings"]
    assert settings() == before


def test_stimela_is_told_of_every_path_that_is_written():
    cabs = yaml.safe_load(stimela_cabs())["cabs"]
    inputs = cabs["tpolsara"]["inputs"]
    assert inputs["vis"]["writable"] and "bool" in inputs["errormaps"]["dtype"]
    assert all("File" in inputs[name]["dtype"] for name in ("imagename", "startmodel", "sdimage"))
    for made in (inputs["imagename"], cabs["tsimulate"]["inputs"]["vis"]):
        assert made["path_policies"]["write_parent"] and not made["must_exist"]
