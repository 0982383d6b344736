import importlib.util
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import wide_beams
from astropy.io import fits
from casacore import images, tables
from signal_chains import through
from test_calibration import leaky
from test_faraday_depths import SKY as LAYERED
from test_islands import BLOBS, FIELD, blob, islands_from, islands_of, measured
from test_spectra import spectrum, wide
from truth import ARCSEC, GRID, assert_sources_found, listed, observe, pixels, scans, snapshot, write_ms

import casapurify
from casapurify.io.images.image_reader import read_image

pytestmark = pytest.mark.skipif(
    not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")), reason="needs Open MPI and the 'mpi' extra"
)


def launched(*arguments, ranks=2):
    # There may be fewer cores than ranks, so a waiting rank must give its core away.
    options = f"--allow-run-as-root --oversubscribe --bind-to none --mca mpi_yield_when_idle 1 -n {ranks}"
    command = ["mpirun", *options.split(), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def on_two_ranks(task, **options):
    done = launched("-m", "casapurify", task, "a.ms", "two", *(f"{k}={v}" for k, v in {**GRID, **options}.items()))
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("The picture is") == 1
    return summary_of("two")


def on_islands(script, ranks, shared_transforms, share=0.7):
    """Run a script with islands in any field. The ranks share either the rows or each transform."""
    opening = f"""
import casapurify, casapurify.run.pipeline as pipeline
pipeline.Pipeline._is_image_heavy = lambda self, dataset: {shared_transforms}
vars(pipeline.ISLANDS).update(smallest_field=0, largest_share={share})
"""
    done = launched("-c", opening + script, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return done


def summary_of(name):
    return json.loads(Path(f"{name}.summary.json").read_text())


def rms_difference(first, second):
    """Of two runs' images, in σ."""
    return np.sqrt(np.nanmean((pixels(first, "image") - pixels(second, "image")) ** 2)) / first["noise"]["I"]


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
    for kind in ("image", "residual", "psf", "pb", "mask"):
        np.testing.assert_allclose(fits.getdata(f"two.{kind}.fits"), fits.getdata(f"one.{kind}.fits"), atol=2e-3)
        np.testing.assert_array_equal(images.image(f"two.{kind}").getdata(), fits.getdata(f"two.{kind}.fits"))


def test_weights_that_vary_only_in_the_second_ranks_rows_are_chosen():
    clean = observe()
    wild = np.arange(len(clean.uvw))[:, None] > len(clean.uvw) - 50
    vis = write_ms("a.ms", replace(clean, data=clean.data + 1e3 * wild[..., None]))
    with tables.table(str(vis), readonly=False, ack=False) as table:
        table.putcol("SIGMA", np.ones((len(wild), 4)))
        table.putcol("WEIGHT", np.where(wild, 1e-9, np.ones(4)))
    expected = casapurify.tpurify(write_ms("b.ms", clean), "one", niter=0, **GRID)
    assert on_two_ranks("tpurify", niter=0)["peak"] == pytest.approx(expected["peak"], rel=0.02)


@pytest.mark.parametrize("solver", ["sdmm", "rpd"])
def test_block_solvers_spread_their_blocks(solver):
    write_ms("a.ms", observe(channels=1, sigma=0.15))
    summary = on_two_ranks("tpurify", solver=solver, blocks=4, epsilon=1.05, prior="dirac", reweights=0)
    assert summary["solutions"]["I"]["blocks"] == 4 and summary["residual_over_bound"] < 1.01
    assert summary["converged"]
    assert_sources_found(summary, tolerance=0.05)


@pytest.mark.parametrize(
    ("rank", "work"), [(1, "model.visibility_term.VisibilityTerm.fit"), (0, "io.images.image_files.write_fits_image")]
)
def test_a_rank_that_fails_ends_the_job_with_its_message(rank, work):
    write_ms("a.ms", observe())
    casapurify.tpurify("a.ms", "two", niter=0, **GRID)
    before = snapshot(".")
    script = f"""
from mpi4py import MPI
import casapurify, casapurify.run.execution
def fail(*arguments, **options):
    raise OSError("this rank lost its disk")
if MPI.COMM_WORLD.rank == {rank}:
    casapurify.{work} = fail
casapurify.tpurify("a.ms", "two", parallel=True, overwrite=True, **{GRID})
"""
    done = launched("-c", script)
    assert done.returncode and "this rank lost its disk" in done.stderr
    # Only a run that has found its model leaves a state to go on from.
    solved = "image_files" in work
    assert {name: digest for name, digest in snapshot(".").items() if not (solved and ".state" in name)} == before


def test_a_rank_that_would_round_differently_stays_idle_and_gets_the_summary():
    write_ms("a.ms", observe())
    script = f"""
import casapurify, casapurify.parallel.ranks as ranks, casapurify.parallel.launcher as launcher
ranks._arithmetic = lambda: [launcher.launched_rank() == 1]
summary = casapurify.tpurify("a.ms", "three", parallel=True, nthreads=1 + launcher.launched_rank(), **{GRID})
assert summary["converged"] and summary["parameters"]["nthreads"] == 1
"""
    assert (done := launched("-c", script, ranks=3)).returncode == 0, done.stderr
    [warning] = summary_of("three")["warnings"]
    assert warning.startswith("Some ranks stay idle (1 of 3)")
    assert_sources_found(summary_of("three"))


@pytest.mark.parametrize("shared_transforms", [False, True])
def test_ranks_share_the_islands_and_one_process_goes_on_from_them(shared_transforms):
    with tables.table(str(measured(BLOBS)), readonly=False, ack=False) as table:
        # The second rank reads this row.
        table.putcell("DATA", table.nrows() - 1, 0 * table.getcell("DATA", 0))
    script = f"""
casapurify.model.store.SMALL_DATA = 0
casapurify.tpurify("a.ms", "two", parallel=True, **{FIELD})
checkpoint = casapurify.run.checkpoint
checkpoint._LEAST_INTERVAL, checkpoint._PATIENCE, checkpoint.Checkpoint.discard = 0, 0, lambda self: None
casapurify.tpurify("a.ms", "begun", parallel=True, niter=20, **{FIELD})
"""
    done, two = on_islands(script, 2, shared_transforms), summary_of("two")
    [warning] = two["warnings"]
    assert "exactly zero" in warning and done.stderr.count(warning) == 2
    model = read_image(Path("begun.model.fits"))
    with np.load("begun.state/0-I.npz") as state:
        assert state["model"].any() and np.array_equal(state["model"], model.points.split(model.data[0], 0)[0])
    one = casapurify.tpurify("a.ms", "begun", restart=True, **FIELD)
    assert islands_of(two) == 2 and one["converged"] and Path("two.png").read_bytes().startswith(b"\x89PNG")
    assert rms_difference(one, two) < 0.2


def test_ranks_give_the_image_of_one_with_spectra_rotation_a_beam_and_a_source_outside(monkeypatch):
    shape = {place: (flux[0],) for place, flux in blob(-25, 30, 4, 1.0).items()}
    sky = [(shape, spectrum(0.5, -1.0, 0.2, 40)), ({(31.6, 31.4): (1,)}, spectrum(0.2, -0.7, 0.1, 100))]
    write_ms("wide.ms", wide(sky, channels=12))
    measured({**BLOBS, (150.3, -90.2): (0.4, 0, 0, 0)})
    calls = [
        ("tpolsara", "wide.ms", {**FIELD, "cell": 8.0, "faraday": 200}),
        ("tpurify", "a.ms", {**FIELD, "pb": "airy"}),
    ]
    script = f"for task, vis, options in {calls}: getattr(casapurify, task)(vis, task, parallel=True, **options)"
    on_islands(script, 2, shared_transforms=True)
    islands_from(monkeypatch, 0)
    for task, vis, options in calls:
        one, two = getattr(casapurify, task)(vis, f"one-{task}", **options), summary_of(task)
        assert two["converged"] and islands_of(two) and two["points_outside"] == (task == "tpurify")
        assert np.nanmax(np.abs(pixels(two, "image") - pixels(one, "image"))) < one["noise"]["I"]
        for kind in ("alpha", "rm") if task == "tpolsara" else ():
            errors = np.abs(pixels(two, kind) - pixels(one, kind)) / pixels(one, f"{kind}.error")
            assert np.isfinite(errors).sum() > 0.9 * np.isfinite(pixels(one, kind)).sum() and np.nanmax(errors) < 1


def test_every_output_of_three_ranks_is_one_processs(monkeypatch):
    """The strips' edges cut a blob and a point, under weights, a beam that blanks part of the field, and a mask."""
    sky = {**BLOBS, **blob(0, 40, 2, 0.2, (0.2, 0.1, 0)), (63.6, 20.2): (0.1, 0, 0.03, 0)}
    shutil.copytree(measured(sky), "b.ms")
    options = {**FIELD, "weighting": "briggs", "pbcor": True, "pb": "airy:40m", "savemodel": "modelcolumn", "niter": 36}
    options.update(mask="box[[5pix, 5pix], [180pix, 185pix]]", errormaps=2, nthreads=1)
    on_islands(f'casapurify.tpolsara("b.ms", "three", parallel=True, **{options})', 3, shared_transforms=True)
    islands_from(monkeypatch, 0)
    one, three = casapurify.tpolsara("a.ms", "one", **options), summary_of("three")
    assert list(three["outputs"]) == list(one["outputs"]) and islands_of(three) >= 2
    tolerance = 0.05 * one["noise"]["I"]
    for kind in ("image", "model", "residual", "psf", "pb", "mask", "image.pbcor", "image.error", "poli"):
        np.testing.assert_allclose(pixels(three, kind), pixels(one, kind), atol=tolerance, rtol=1e-4, err_msg=kind)
    for name in ("flux", "peak", "residual_rms", "noise"):
        assert three[name] == pytest.approx(one[name], rel=1e-3, abs=tolerance)
    assert three["beam"]["major"] == pytest.approx(one["beam"]["major"])
    np.testing.assert_allclose(listed(three)["E_I"], listed(one)["E_I"], rtol=0.01)
    models = [read_image(Path(f"{name}.model")) for name in ("three", "one")]
    np.testing.assert_allclose(*(model.points.split(model.data[0], 0)[0] for model in models), atol=tolerance)
    with tables.table("a.ms", ack=False) as a, tables.table("b.ms", ack=False) as b:
        np.testing.assert_allclose(b.getcol("MODEL_DATA"), a.getcol("MODEL_DATA"), atol=1e-3)


@pytest.mark.parametrize("selfcal", ["", "ap"])
def test_any_number_of_threads_or_ranks_finds_the_same_image(selfcal, monkeypatch):
    """With several turns of islands, and a point at the edge, around which the search's filter wraps."""
    places = np.mgrid[-40:110:72, -40:110:72].reshape(2, -1).T
    sky = {place: flux for n, (y, x) in enumerate(places) for place, flux in blob(y, x, 2, 0.1 + 0.05 * n).items()}
    window = observe({**sky, (-61.4, 0.3): (0.4, 0, 0, 0), (124.5, 2.2): (0.03, 0, 0, 0)}, cell=6.0, antennas=20)
    options = {**FIELD, "nthreads": 1}
    if selfcal:
        gains = np.exp(0.03 * np.random.default_rng(1).standard_normal((7, 20, 2)).view(complex)[..., 0])
        errors = gains[scans(window.time), window.first] * gains[scans(window.time), window.second].conj()
        window.data *= errors[:, None, None]
        options.update(selfcal=selfcal, solint="inf")
    write_ms("a.ms", window)
    for ranks, shared_transforms in ((2, True), (3, False)):
        on_islands(f'casapurify.tpurify("a.ms", "{ranks}", parallel=True, **{options})', ranks, shared_transforms, 0.9)
    islands_from(monkeypatch, 0, 0.9)
    one = casapurify.tpurify("a.ms", "one", **options)
    assert islands_of(one) >= (3 if selfcal else 6) and one["converged"]
    for other in (
        casapurify.tpurify("a.ms", "threads", **{**options, "nthreads": 2}),
        summary_of("2"),
        summary_of("3"),
    ):
        assert rms_difference(one, other) < 0.1
        assert selfcal or np.abs(pixels(other, "image") - pixels(one, "image")).max() < 0.05 * one["noise"]["I"]


def test_ranks_solve_the_same_signal_chain():
    write_ms("a.ms", through("GKBD")[0])
    two = on_two_ranks("tpolsara", selfcal="auto", parallel=True, nthreads=1)
    one = casapurify.tpolsara("a.ms", "one", selfcal="auto", nthreads=1, **GRID)
    assert two["terms"] == one["terms"] == list("GKBD") and rms_difference(one, two) < 0.5


def test_ranks_solve_the_same_pointing_errors():
    write_ms("a.ms", wide_beams.seen(pointing=15 * ARCSEC * wide_beams.wander(wide_beams.STATIONS, 2)))
    options = {"pb": wide_beams.DISH, "selfcal": "auto", "nterms": 2, "nthreads": 1}
    two, one = on_two_ranks("tpurify", parallel=True, **options), casapurify.tpurify("a.ms", "one", **options, **GRID)
    assert two["terms"] == one["terms"] == ["pointing"] and rms_difference(one, two) < 0.5


def test_ranks_find_the_same_faraday_depths():
    write_ms("a.ms", wide(LAYERED, channels=24))
    two = on_two_ranks("tpolsara", parallel=True, nthreads=1)
    one = casapurify.tpolsara("a.ms", "one", nthreads=1, **GRID)
    assert two["faraday"]["screens"] == 2 and rms_difference(one, two) < 0.5
    assert listed(two)["FARADAY"].tolist() == listed(one)["FARADAY"].tolist()


def test_ranks_map_each_item_once_and_sum_over_all_their_chunks():
    script = """
import numpy as np
from casapurify.data.stream import Stream
from casapurify.parallel.ranks import on_all_ranks

def check(workers):
    done = []
    assert workers.map(lambda n: done.append(n) or n * n, range(11), cost=lambda n: n + 1) == [n * n for n in range(11)]
    assert done and sorted(sum(workers.gather(done), [])) == list(range(11))
    assert workers.map(abs, []) == [] and workers.once(lambda: workers.index) == 0
    stream = Stream(lambda: range(workers.index), holders=workers).followed_by([10])
    assert stream.sum(lambda n: np.array([n, 1]), 2).tolist() == [11, 4]
    assert sorted(stream.collect(int)) == [0, 0, 1, 10]
    return workers.index

assert on_all_ranks(check, nthreads=2) == 0
"""
    assert (done := launched("-c", script, ranks=3)).returncode == 0, done.stderr
