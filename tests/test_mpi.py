import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from test_calibration import leaky
from test_islands import BLOBS, FIELD, measured
from truth import GRID, assert_sources_found, observe, write_ms

import casapurify

pytestmark = pytest.mark.skipif(
    not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")), reason="needs Open MPI and the 'mpi' extra"
)


def two_ranks(*arguments):
    # There may be fewer cores than ranks, so a waiting rank must give its core away.
    options = "--allow-run-as-root --oversubscribe --bind-to none --mca mpi_yield_when_idle 1 -n 2"
    command = ["mpirun", *options.split(), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def on_two_ranks(task, **options):
    done = two_ranks("-m", "casapurify", task, "a.ms", "two", *(f"{k}={v}" for k, v in {**GRID, **options}.items()))
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("The picture is") == 1
    return json.loads(Path("two.summary.json").read_text())


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("tpurify", {"weighting": "briggs"}),
        ("tpolsara", {"memory": "10kB", "leakage": "1~11", "niter": 150}),
        ("tpolsara", {"specmode": "cube"}),
    ],
)
def test_two_ranks_give_the_image_of_one(task, options):
    write_ms("a.ms", leaky() if "leakage" in options else observe(channels=3))
    on_two_ranks(task, **options)
    getattr(casapurify, task)("a.ms", "one", **GRID, **options)
    np.testing.assert_allclose(fits.getdata("two.image.fits"), fits.getdata("one.image.fits"), atol=2e-3)


@pytest.mark.parametrize("solver", ["sdmm", "rpd"])
def test_block_solvers_spread_their_blocks(solver):
    write_ms("a.ms", observe(channels=1))
    summary = on_two_ranks("tpurify", solver=solver, blocks=4, epsilon=1.05, prior="dirac", reweights=0)
    assert summary["solutions"]["I"]["blocks"] == 4 and summary["residual_over_bound"] < 1.01
    assert_sources_found(summary, tolerance=0.05)


def test_a_rank_that_fails_ends_the_job_with_its_message():
    write_ms("a.ms", observe())
    script = f"""
from mpi4py import MPI
import casapurify, casapurify.likelihood.likelihood as likelihood
def fail(*arguments):
    raise OSError("this rank lost its disk")
if MPI.COMM_WORLD.rank == 1:
    likelihood.Likelihood.fit = fail
casapurify.tpurify("a.ms", "two", parallel=True, **{GRID})
"""
    done = two_ranks("-c", script)
    assert done.returncode and "this rank lost its disk" in done.stderr and not list(Path().glob("two.*"))


def test_ranks_share_the_islands_and_one_process_goes_on_from_them():
    measured(BLOBS)
    script = f"""
import dataclasses, casapurify, casapurify.imaging.islands as islands
islands.ISLANDS = dataclasses.replace(islands.ISLANDS, smallest_field=0)
casapurify.tpurify("a.ms", "two", parallel=True, **{FIELD})
casapurify.tpurify("a.ms", "begun", parallel=True, niter=20, **{FIELD})
"""
    assert (done := two_ranks("-c", script)).returncode == 0, done.stderr
    one = casapurify.tpurify("a.ms", "begun", restart=True, **FIELD)
    assert json.loads(Path("two.summary.json").read_text())["solutions"]["I"]["islands"] == 2 and one["converged"]
    assert np.abs(fits.getdata("two.image.fits") - fits.getdata("begun.image.fits")).max() < 4 * one["noise"]["I"]
