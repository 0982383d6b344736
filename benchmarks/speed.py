"""How time and memory grow with the data, the field and the ranks: python benchmarks/speed.py [section …]

Run it on an idle machine.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from harness import (
    OUT,
    cases,
    in_turn,
    job,
    nrmse,
    observed,
    ours,
    pixels,
    realistic,
    reference,
    run_sections,
    scene_file,
    wsclean,
)
from scipy.ndimage import maximum_filter

from casapurify import tpurify

STAGES = ("reading", "set-up", "gridding", "points", "iterations", "exchange", "products", "writing")
MPIRUN = ("mpirun", "--allow-run-as-root", "-n", "2")


def warm_cache():
    ours("tpolsara", reference("forward-jet").vis, niter=2, **reference("forward-jet").grid)
    ours("tpurify", reference("m31").vis, **reference("m31").grid)


def stages(report, runs):
    report.table("Seconds by stage", "Run", "start-up", *STAGES, "total", "total / (reading + gridding)", "Passes")
    for name, run in runs.items():
        seconds = run["seconds"]
        cells = [run["wall"] - seconds["total"], *(seconds.get(stage, 0) for stage in STAGES), run["wall"]]
        floor = seconds["reading"] + seconds["gridding"]
        report.row(name, *(f"{cell:.2f}" for cell in cells), f"{run['wall'] / floor:.1f}", run["nmajordone"])


def scale(report):
    warm_cache()
    small, large = reference("cyga"), reference("cyga-10x")
    report.table("More data", "Run", "SNR (dB)", "Seconds", "MB", "Model's difference from cyga-10x")
    runs, whole = {}, None
    for name, data, parameters in (
        ("cyga", small, {}),
        ("cyga-10x", large, {}),
        ("cyga-10x, memory=100MB", large, {"memory": "100MB"}),
        ("cyga-10x, one thread", large, {"nthreads": 1}),
        ("cyga-10x, two ranks of one thread", large, {"nthreads": 1, "launcher": MPIRUN}),
    ):
        runs[name] = run = ours("tpurify", data.vis, **{**data.grid, **parameters})
        model = pixels(run["outputs"]["model.fits"])
        whole = model if name == "cyga-10x" else whole
        difference = "" if whole is None else f"{nrmse(model, whole):.1e}"
        report.row(
            name, f"{data.score(run)['snr_db']:.2f}", f"{run['wall']:.1f}", f"{run['megabytes']:.0f}", difference
        )
    stages(report, runs)


def ranks(report):
    warm_cache()
    report.table("Two ranks against one thread", "Sky", "One thread (s)", "Two ranks (s)", "Gain", "MB", "MB of a rank")
    runs = {}
    for name in ("survey", "cyga-10x"):
        one, two = (job(name).run(launcher=launcher, nthreads=1) for launcher in ((), MPIRUN))
        seconds = f"{one['wall']:.1f}", f"{two['wall']:.1f}", f"{one['wall'] / two['wall']:.2f}"
        report.row(name, *seconds, f"{one['megabytes']:.0f}", f"{two['megabytes']:.0f}")
        runs |= {f"{name}, one thread": one, f"{name}, two ranks": two}
    stages(report, runs)


def difference(run, image):
    """The rms of a run's Stokes I less another's image, in σ."""
    return np.sqrt(np.nanmean((intensity(run) - image) ** 2)) / run["noise"]["I"]


def intensity(run):
    image = pixels(run["outputs"]["image.fits"])
    return image.reshape(-1, *image.shape[-2:])[0]


def workers(report):
    """At 768², the field with gain errors has islands too."""
    crowded = (*MPIRUN[:2], "--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1", "-n", "3")
    others = {"Two threads": ((), 2), "Two ranks": (MPIRUN, 1), "Three ranks": (crowded, 1)}
    report.table("The rms difference from one thread's image, in σ", "Sky", "Islands", *others)
    for name, parameters in (("survey", {}), ("gain-errors", {}), ("gain-errors", {"imsize": 768})):
        image = intensity(first := job(name).run(nthreads=1, **parameters))
        differences = [
            difference(job(name).run(launcher=launcher, nthreads=nthreads, **parameters), image)
            for launcher, nthreads in others.values()
        ]
        report.row(
            f"{name} {parameters or ''}", first["solutions"]["I"].get("islands", 0), *(f"{d:.3f}" for d in differences)
        )


def engines(report):
    warm_cache()
    report.table(
        "engine='ducc0' against the default", "Sky", "Default (s)", "ducc0 (s)", "Ratio", "Difference (σ, rms)"
    )
    for name in ("m31", "cyga", "cyga-pol", "deep-field", "mosaic", "wide-band", "faraday", "survey"):
        image = intensity(default := job(name).run())
        ducc0 = job(name).run(engine="ducc0")
        seconds = f"{default['wall']:.1f}", f"{ducc0['wall']:.1f}", f"{ducc0['wall'] / default['wall']:.2f}"
        report.row(name, *seconds, f"{difference(ducc0, image):.3f}")


WITH_LIBRARY_FILTER = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from casapurify.__main__ import run
from casapurify.backends.convolution.library_filter import LibraryFilter
from casapurify.optim.operators import toeplitz
toeplitz.FILTER = LibraryFilter
run()
"""


def convolution(report):
    warm_cache()
    report.table("The fused convolution against its twin on ducc0's FFTs", "Sky", "Fused (s)", "Twin (s)", "Ratio")
    for name in ("cyga", "cyga-pol", "deep-field", "mosaic", "wide-band", "faraday", "survey"):
        twin = partial(job(name).run, program=("-c", WITH_LIBRARY_FILTER))
        fused, twin = (run["wall"] for run in in_turn({"fused": job(name).run, "twin": twin}, 3).values())
        report.row(name, f"{fused:.1f}", f"{twin:.1f}", f"{twin / fused:.2f}")


def second_call(report):
    """As in a reduction script or the CASA shell, where the libraries and the kernels are loaded already."""
    data = reference("m31")

    def call():
        start = time.perf_counter()
        tpurify(data.vis, OUT / "ours", overwrite=True, **data.grid)
        return {"wall": time.perf_counter() - start}

    call()
    runs = in_turn({"ours": call, "peer": lambda: {"wall": wsclean(data.vis, data.grid["imsize"], data.cell)}}, 7)
    ours_seconds, peer_seconds = (run["wall"] for run in runs.values())
    report.table("m31 as a second call in one process", "Seconds", "WSClean's", "Ratio")
    report.row(f"{ours_seconds:.2f}", f"{peer_seconds:.2f}", f"{ours_seconds / peer_seconds:.2f}")


def four_surveys():
    """Side by side, under the same noise."""
    parts = [realistic.draw("survey", seed) for seed in range(4)]
    corners = parts[0].size * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    return replace(
        parts[0],
        diffuse=realistic.Emission(np.block([[part.diffuse.flux for part in row] for row in (parts[:2], parts[2:])])),
        points=realistic.Emission(np.concatenate([part.points.flux for part in parts])),
        places=np.concatenate([part.places + corner for part, corner in zip(parts, corners, strict=True)]),
    )


def larger_survey(report):
    warm_cache()
    report.table("survey's density of sources", "imsize", "Converged", "Residual rms (σ)", "Flux", "Seconds", "MB")
    scenes = {"survey": realistic.draw("survey"), "four-surveys": four_surveys()}
    jobs = {
        name: partial(ours, "tpurify", scene_file(name, scene), imsize=scene.size, cell=f"{scene.cell}arcsec")
        for name, scene in scenes.items()
    }
    runs = in_turn(jobs, 3)
    for scene, run in zip(scenes.values(), runs.values(), strict=True):
        flux = run["flux"]["I"] / (scene.diffuse.flux.sum() + scene.points.flux.sum())
        figures = (
            f"{run['residual_rms']['I'] / scene.noise:.2f}",
            f"{flux:.3f}",
            run["walls"],
            f"{run['megabytes']:.0f}",
        )
        report.row(scene.size, run["converged"], *figures)
    stages(report, runs)


def largest(report):
    # Without reweighting there are no islands, and every array is in use from the first round.
    data = reference("cyga")
    report.table("Memory for the whole field, 12 iterations", "Task", "imsize", "Seconds", "MB")
    for task, size in (("tpurify", 1024), ("tpurify", 2048), ("tpurify", 4096), ("tpolsara", 2048)):
        run = ours(task, data.vis, **{**data.grid, "imsize": size}, niter=12, reweights=0)
        report.row(task, size, f"{run['wall']:.0f}", f"{run['megabytes']:.0f}")


def wide_field(report):
    size, random = 512, np.random.default_rng(5)
    sky = np.zeros((1, size, size))
    sky[0, *random.integers(size // 20, size - size // 20, (2, 200))] = [1, *10 ** random.uniform(-4, -1, 199)]
    for _ in range(5):
        offsets = np.mgrid[:size, :size] - random.integers(size // 8, size - size // 8, (2, 1, 1))
        blob = np.exp(-np.sum(offsets**2, axis=0) / 2 / random.uniform(3, 10) ** 2)
        sky[0] += blob / blob.sum() * random.uniform(0.05, 0.5)
    uvw = cases.vla("c", 200)
    data = observed("wide", cases.Case(sky, 36000 / size, uvw, [100e6], sigma=1e-5 * np.sqrt(4 * len(uvw)) / 2**0.5))
    off = maximum_filter(sky[0] > 1e-7, 15) == 0
    run = ours("tpurify", data.vis, **data.grid)
    seconds = wsclean(data.vis, size, data.cell, "-weight natural")
    report.table("A 10° field, 1 Jy over 7 µJy/beam", "Imager", "Converged", "Off-source rms (µJy/beam)", "Seconds")
    report.row(
        "casapurify", run["converged"], f"{1e6 * pixels(OUT / 'ours.image.fits')[off].std():.1f}", f"{run['wall']:.1f}"
    )
    report.row("WSClean", "", f"{1e6 * pixels(OUT / 'wsclean-image.fits')[off].std():.1f}", f"{seconds:.1f}")


if __name__ == "__main__":
    run_sections("speed", scale, ranks, workers, engines, convolution, second_call, larger_survey, wide_field, largest)
