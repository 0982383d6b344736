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


@pytest.mark.parametrize("image_heavy", [False, True])
def test_ranks_share_the_islands_and_one_process_goes_on_from_them(image_heavy):
    measured(BLOBS)
    script = f"""
import dataclasses, casapurify, casapurify.imaging.islands as islands, casapurify.run.pipeline as pipeline
pipeline._is_image_heavy = lambda job, dataset: {image_heavy}
islands.ISLANDS = dataclasses.replace(islands.ISLANDS, smallest_field=0)
casapurify.tpurify("a.ms", "two", parallel=True, **{FIELD})
casapurify.tpurify("a.ms", "begun", parallel=True, niter=20, **{FIELD})
"""
    assert (done := two_ranks("-c", script)).returncode == 0, done.stderr
    one = casapurify.tpurify("a.ms", "begun", restart=True, **FIELD)
    assert json.loads(Path("two.summary.json").read_text())["solutions"]["I"]["islands"] == 2 and one["converged"]
    assert Path("two.png").read_bytes().startswith(b"\x89PNG")
    assert np.abs(fits.getdata("two.image.fits") - fits.getdata("begun.image.fits")).max() < 4 * one["noise"]["I"]


def test_ranks_with_the_same_samples_share_facets_and_points():
    script = f"""
import sys; sys.path.append({str(Path(__file__).parent)!r})
import numpy as np, test_facets, truth
from casapurify.core.ranks import world
from casapurify.operators.direct_sum import DirectSum, SpectralSum
fourier, matrix = test_facets.drawn(0, (190, 261), 6e-4, copies=world())
test_facets.assert_is_the_sum(fourier, matrix, 2e-5)
assert fourier._facets.copies.size == 2
place = np.array([[0.01, -0.02]])
waves = truth.fringes(fourier.uvw, fourier.frequencies, *place.T)[None, ..., 0]
for kind, fluxes in ((DirectSum, np.ones((1, 1, 1))), (SpectralSum, np.ones((1, 3, 1)))):
    direct = kind(fourier.uvw, fourier.frequencies, place, np.zeros((1, 3)), copies=world())
    assert np.allclose(direct.forward(fluxes), waves, atol=1e-5)
    assert np.isclose(direct.adjoint(waves).reshape(6, -1)[0].sum(), waves.size, rtol=1e-5)
"""
    assert (done := two_ranks("-c", script)).returncode == 0, done.stderr
