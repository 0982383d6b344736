import importlib.util
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import images, tables
from test_calibration import leaky
from test_islands import BLOBS, FIELD, blob, islands_from, islands_of, measured
from test_spectra import spectrum, wide
from truth import GRID, assert_sources_found, listed, observe, pixels, snapshot, write_ms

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


@pytest.mark.parametrize("work", ["likelihood.likelihood.Likelihood.fit", "products.image_files.write_fits_image"])
def test_a_rank_that_fails_ends_the_job_with_its_message(work):
    write_ms("a.ms", observe())
    casapurify.tpurify("a.ms", "two", niter=0, **GRID)
    before = snapshot(".")
    script = f"""
from mpi4py import MPI
import casapurify, casapurify.run.execution
def fail(*arguments):
    raise OSError("this rank lost its disk")
if MPI.COMM_WORLD.rank == 1:
    casapurify.{work} = fail
casapurify.tpurify("a.ms", "two", parallel=True, overwrite=True, **{GRID})
"""
    done = launched("-c", script)
    assert done.returncode and "this rank lost its disk" in done.stderr
    # Only a run that has found its model leaves a state to go on from.
    solved = "image_files" in work
    assert {name: own for name, own in snapshot(".").items() if not (solved and ".state" in name)} == before


@pytest.mark.parametrize("image_heavy", [False, True])
def test_ranks_share_the_islands_and_one_process_goes_on_from_them(image_heavy):
    with tables.table(str(measured(BLOBS)), readonly=False, ack=False) as table:
        # The second rank reads this row.
        table.putcell("DATA", table.nrows() - 1, 0 * table.getcell("DATA", 0))
    script = f"""
import dataclasses, casapurify, casapurify.imaging.islands as islands, casapurify.run.pipeline as pipeline
pipeline._is_image_heavy = lambda job, dataset: {image_heavy}
casapurify.likelihood.visibility_store.SMALL_DATA = casapurify.likelihood.slopes._MANY_TERMS = 0
islands.ISLANDS = dataclasses.replace(islands.ISLANDS, smallest_field=0)
casapurify.tpurify("a.ms", "two", parallel=True, **{FIELD})
checkpoint = casapurify.run.checkpoint
checkpoint._LEAST_INTERVAL, checkpoint._PATIENCE, checkpoint.Checkpoint.discard = 0, 0, lambda self: None
casapurify.tpurify("a.ms", "begun", parallel=True, niter=20, **{FIELD})
"""
    assert (done := launched("-c", script)).returncode == 0, done.stderr
    [warning] = json.loads(Path("two.summary.json").read_text())["warnings"]
    assert "exactly zero" in warning and done.stderr.count(warning) == 2
    model = read_image(Path("begun.model.fits"))
    with np.load("begun.state/0-I.npz") as state:
        assert state["model"].any() and np.array_equal(state["model"], model.points.split(model.data[0], 0)[0])
    one = casapurify.tpurify("a.ms", "begun", restart=True, **FIELD)
    assert json.loads(Path("two.summary.json").read_text())["solutions"]["I"]["islands"] == 2 and one["converged"]
    assert Path("two.png").read_bytes().startswith(b"\x89PNG")
    assert np.abs(fits.getdata("two.image.fits") - fits.getdata("begun.image.fits")).max() < 4 * one["noise"]["I"]


def test_tiles_give_the_image_of_one_with_spectra_rotation_a_beam_and_a_source_outside(monkeypatch):
    """Four tiles meet in the middle of the point, the islands change lanes in every cycle, and one rank has two."""
    shape = {place: (flux[0],) for place, flux in blob(-25, 30, 4, 1.0).items()}
    sky = [(shape, spectrum(0.5, -1.0, 0.2, 40)), ({(31.6, 31.4): (1,)}, spectrum(0.2, -0.7, 0.1, 100))]
    write_ms("wide.ms", wide(sky, channels=12))
    measured({**BLOBS, (150.3, -90.2): (0.4, 0, 0, 0)})
    calls = [
        ("tpolsara", "wide.ms", {**FIELD, "cell": 8.0, "faraday": 200}),
        ("tpurify", "a.ms", {**FIELD, "pb": "airy"}),
    ]
    script = f"""
import dataclasses, casapurify, casapurify.imaging.islands as islands, casapurify.run.pipeline as pipeline
pipeline._is_image_heavy = lambda job, dataset: True
islands.ISLANDS = dataclasses.replace(islands.ISLANDS, smallest_field=0, largest_share=0.7)
from casapurify.core.ranks import launched_rank
casapurify.imaging.island_set.evened_out = lambda batches, cost: batches[1:] + batches[:1]
for task, vis, options in {calls}:
    getattr(casapurify, task)(vis, task, parallel=True, nthreads=1 + (launched_rank() == 1), **options)
"""
    islands_from(monkeypatch, 0)
    alone = [getattr(casapurify, task)(vis, f"one-{task}", **options) for task, vis, options in calls]
    assert (done := launched("-c", script, ranks=4)).returncode == 0, done.stderr
    for (task, _, _), one in zip(calls, alone, strict=True):
        four = json.loads(Path(f"{task}.summary.json").read_text())
        assert four["converged"] and islands_of(four) and four["points_outside"] == (task == "tpurify")
        assert np.nanmax(np.abs(pixels(four, "image") - pixels(one, "image"))) < one["noise"]["I"]
        for kind in ("alpha", "rm") if task == "tpolsara" else ():
            errors = np.abs(pixels(four, kind) - pixels(one, kind)) / pixels(one, f"{kind}.error")
            assert np.isfinite(errors).sum() > 0.9 * np.isfinite(pixels(one, kind)).sum() and np.nanmax(errors) < 1


def test_no_rank_has_a_whole_model_or_residual_and_every_output_is_one_processs(monkeypatch):
    """Three tiles, whose edges cut a blob and a point, under weights, a beam that blanks one of them, and a mask."""
    sky = {**BLOBS, **blob(0, 40, 2, 0.2, (0.2, 0.1, 0)), (63.6, 20.2): (0.1, 0, 0.03, 0)}
    shutil.copytree(measured(sky), "b.ms")
    options = {**FIELD, "weighting": "briggs", "pbcor": True, "pb": "airy:40m", "savemodel": "modelcolumn", "niter": 36}
    options.update(mask="box[[5pix, 5pix], [180pix, 185pix]]", errormaps=2, nthreads=1)
    script = f"""
import dataclasses, casapurify, casapurify.imaging.islands as islands, casapurify.run.pipeline as pipeline
pipeline._is_image_heavy = lambda job, dataset: True
islands.ISLANDS = dataclasses.replace(islands.ISLANDS, smallest_field=0, largest_share=0.7)
casapurify.imaging.sweeps._FEWEST_LANES = 3
del casapurify.core.tile.Tile.whole
casapurify.tpolsara("b.ms", "three", parallel=True, **{options})
"""
    assert (done := launched("-c", script, ranks=3)).returncode == 0, done.stderr
    islands_from(monkeypatch, 0)
    monkeypatch.setattr("casapurify.imaging.sweeps._FEWEST_LANES", 3)
    one, three = casapurify.tpolsara("a.ms", "one", **options), json.loads(Path("three.summary.json").read_text())
    assert list(three["outputs"]) == list(one["outputs"]) and islands_of(three) >= 2
    tolerance = 0.05 * one["noise"]["I"]
    for kind in ("image", "model", "residual", "psf", "pb", "mask", "image.pbcor", "image.error", "poli"):
        np.testing.assert_allclose(pixels(three, kind), pixels(one, kind), atol=tolerance, rtol=1e-4, err_msg=kind)
    for name in ("flux", "peak", "residual_rms", "noise"):
        assert three[name] == pytest.approx(one[name], rel=1e-3, abs=tolerance)
    assert three["beam"]["major"] == pytest.approx(one["beam"]["major"])
    np.testing.assert_allclose(listed(three)["E_I"], listed(one)["E_I"], rtol=0.01)
    ours, theirs = (read_image(Path(f"{name}.model")) for name in ("three", "one"))
    np.testing.assert_allclose(*(own.points.split(own.data[0], 0)[0] for own in (ours, theirs)), atol=tolerance)
    with tables.table("a.ms", ack=False) as a, tables.table("b.ms", ack=False) as b:
        np.testing.assert_allclose(b.getcol("MODEL_DATA"), a.getcol("MODEL_DATA"), atol=1e-3)


def test_one_thread_two_threads_and_two_ranks_find_the_same_image(monkeypatch):
    """With several islands in each lane, and a point at the edge, around which the search's filter wraps."""
    places = np.mgrid[-40:110:72, -40:110:72].reshape(2, -1).T
    sky = {place: flux for n, (y, x) in enumerate(places) for place, flux in blob(y, x, 2, 0.1 + 0.05 * n).items()}
    measured({**sky, (-61.4, 0.3): (0.4, 0, 0, 0), (124.5, 2.2): (0.03, 0, 0, 0)})
    script = f"""
import dataclasses, casapurify, casapurify.imaging.islands as islands, casapurify.run.pipeline as pipeline
pipeline._is_image_heavy = lambda job, dataset: True
islands.ISLANDS = dataclasses.replace(islands.ISLANDS, smallest_field=0, largest_share=0.9)
casapurify.imaging.scout._LEAST_SHARE = 0
casapurify.tpurify("a.ms", "two", parallel=True, nthreads=1, **{FIELD})
"""
    islands_from(monkeypatch, 0, 0.9)
    assert (done := launched("-c", script)).returncode == 0, done.stderr
    for threads in (1, 2):
        one = casapurify.tpurify("a.ms", f"one-{threads}", nthreads=threads, **FIELD)
        assert islands_of(one) >= 6 and one["converged"]
        assert np.abs(fits.getdata("two.image.fits")[0] - pixels(one, "image")).max() < 0.05 * one["noise"]["I"]


def test_tiles_fetch_and_paste_any_window_and_partners_do_each_piece_of_work_once():
    script = """
import time, numpy as np
from casapurify.core.packed_image import PackedImage
from casapurify.core.lending import map_with_partner
from casapurify.core.ranks import world
from casapurify.core.tile import Tile
from casapurify.core.grid import Grid
from casapurify.model.low_waves import LowWaves
from casapurify.sky.canvas import Beam, Canvas, Points, Sky
ranks = world()
for seed in range(20):
    random = np.random.default_rng(seed)
    image = random.random((2, *random.integers(3, 200, 2)))
    tile = Tile(image.shape[1:], ranks)
    windows = [tuple(slice(*sorted(random.choice(n + 1, 2, replace=False))) for n in tile.field) for _ in range(7)]
    own, wanted = tile.cut(image).copy(), windows[ranks.rank :: ranks.size]
    assert all(np.array_equal(a, image[:, *b]) for a, b in zip(tile.fetch(own, wanted), wanted, strict=True))
    y, x = random.integers(0, tile.field, (5, 2)).T
    assert np.array_equal(tile.at(own, y, x), image[:, y, x])
    for window in windows:
        image[:, *window] += (piece := random.random(image[:, *window].shape))
        tile.paste(own, [(window, piece)], add=True)
    assert np.array_equal(tile.whole(own), image)
    assert np.array_equal(tile.whole_on(own, seed % 3), image if ranks.rank == seed % 3 else image[:, :0, :0])
    assert tile.extremes(own[0]) == (image[0].min(), image[0].max())
    assert np.isclose(tile.deviation(own[0]), image[0].std())
    grid, beam = Grid(*tile.field, 1e-5, 2e-5), Beam(*random.uniform(1e-5, 2e-4, 2).cumsum()[::-1], seed)
    places, sizes = grid.places_of(random.uniform(-0.1, 1.1, (30, 2)) * tile.field), random.uniform(-1, 1, (30, 1))
    points = Points(random.random((2, 30)), places, sizes.clip(0) * [4e-9, 1e-9, 1e-9], np.zeros((30, 2)))
    canvas, support = Canvas(grid, tile), image[0] > 0.2
    drawn = canvas.restored(Sky(own, points), beam), canvas.points(points, support)
    wholes = Sky(image, points).under(beam, grid), points.on_pixels(grid, support)
    assert all(np.allclose(part, tile.cut(whole), atol=1e-5) for part, whole in zip(drawn, wholes))
    packed = np.vstack(list(PackedImage.gathered(own * (own > 0.5), tile).strips())).reshape(image.shape)
    assert np.array_equal(packed, image * (image > 0.5) * ranks.is_root)
    margins = random.integers(0, 300, 2)
    y, x = (np.arange(span.start - n, span.stop + n) % size for span, n, size in zip(tile.window, margins, tile.field))
    tile.wrap_around(own, margins, wrapped := np.empty((2, len(y), len(x))))
    assert np.array_equal(wrapped, image[:, y][:, :, x])
    waves = LowWaves(tile, tuple(random.integers(3, np.add(tile.field, 1))), 1)
    spectrum, target = np.fft.rfft2(image[0])[waves.rows, : waves.shape[1] // 2 + 1], Tile(waves.shape, ranks)
    coarse = target.cut(np.fft.irfft2(spectrum, waves.shape, norm="forward"))
    assert np.allclose(waves.image(waves.of(own[0]), target), coarse, atol=1e-6 * image[0].sum())
    # Twice running, so that one call's messages could stray into the other's.
    batch, done = np.split(np.arange(30), sorted(random.integers(0, 31, 2)))[ranks.rank], []
    for power in (2, 3):
        assert map_with_partner(ranks, lambda n: done.append(n) or n**power, batch) == list(batch**power)
    assert sorted(sum(ranks.collect(done), [])) == sorted([*range(30)] * 2)
takers = map_with_partner(ranks, lambda n: time.sleep(0.2 * ranks.is_root) or ranks.rank, range(9))
assert takers.count(1) >= 5 if ranks.is_root else takers == [ranks.rank] * 9
"""
    assert (done := launched("-m", "mpi4py", "-c", script, ranks=3)).returncode == 0, done.stderr


def test_ranks_with_the_same_samples_share_facets_and_points():
    script = f"""
import sys; sys.path.append({str(Path(__file__).parent)!r})
import numpy as np, test_facets, truth
from casapurify.core.ranks import world
from casapurify.backends.direct_sum import DirectSum, SpectralSum
fourier, matrix = test_facets.drawn(0, (190, 261), 6e-4, copies=world())
test_facets.assert_is_the_sum(fourier, matrix, 2e-5)
assert fourier._facets.copies.size == 2
# The second rank's tile is empty, and it takes some of the first's rows.
fourier, matrix = test_facets.drawn(1, (20, 30), 6e-4, tiles=world())
own = fourier.forward(np.full((1, 20, 30), world().is_root, np.float32))
assert own.any() and np.allclose(world().total(own)[0], matrix.sum(axis=-1), atol=2e-2)
place = np.array([[0.01, -0.02]])
waves = truth.fringes(fourier.uvw, fourier.frequencies, *place.T)[None, ..., 0]
for kind, fluxes in ((DirectSum, np.ones((1, 1, 1))), (SpectralSum, np.ones((1, 3, 1)))):
    direct = kind(fourier.uvw, fourier.frequencies, place, np.zeros((1, 3)), copies=world())
    assert np.allclose(direct.forward(fluxes), waves, atol=1e-5)
    assert np.isclose(direct.adjoint(waves).reshape(6, -1)[0].sum(), waves.size, rtol=1e-5)
"""
    assert (done := launched("-c", script)).returncode == 0, done.stderr


def test_each_rank_sums_the_points_on_its_own_rows_and_all_get_the_whole_remainder():
    script = f"""
import sys; sys.path.append({str(Path(__file__).parent)!r})
from dataclasses import replace
import numpy as np, truth
from casapurify.core.grid import Grid
from casapurify.core.ranks import ALONE, world
from casapurify.core.timing import Stopwatch
from casapurify.data.stokes import Products
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Likelihood
from casapurify.sky.points import Points
random, frequencies = np.random.default_rng(0), np.array([1e9, 1.2e9])
points = Points(random.random((2, 70)), random.uniform(-1e-3, 1e-3, (70, 2)), np.zeros((70, 3)), np.zeros((70, 2)))
for rows in (2, 3, 50):
    uvw, shape = random.normal(0, 300, (rows, 3)), (2, rows, 2)
    chunks = [Products(uvw, frequencies, np.eye(2), np.ones(shape, "c8"), np.ones(shape, "f4"), 1.0)]
    statistics, ranks = gather_statistics(chunks, 2, ALONE), world().as_copies()
    shared = Likelihood(Grid(64, 64, 4e-5, 4e-5), lambda: chunks, statistics, Stopwatch(), ranks)
    # The second starts from the sum that is kept. The third has other rows, and must not.
    for likelihood, own in ((shared, points[:60]), (shared, points[5:]), (replace(shared, ranks=ALONE), points)):
        expected = np.einsum("rck,sk->src", truth.fringes(uvw, frequencies, *own.places.T), own.fluxes)
        np.testing.assert_allclose(likelihood.less(own).data_less_points(chunks[0]), 1 - expected, atol=1e-4)
"""
    assert (done := launched("-m", "mpi4py", "-c", script, ranks=3)).returncode == 0, done.stderr
