"""How time and memory grow with the data, the field and the ranks: python benchmarks/speed.py [section …]

Run it on an idle machine.
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import (
    OUT,
    cases,
    nrmse,
    observed,
    ours,
    pixels,
    realistic,
    reference,
    run_sections,
    scene_file,
    timed,
    wsclean,
)
from scipy.ndimage import maximum_filter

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


def solver_megabytes(vis, launcher, parameters):
    """Of the rank that holds the most, without and with the libraries' code. It leaves its images as `ours` does."""
    with tempfile.TemporaryDirectory() as folder:
        ours("tpurify", vis, launcher, (Path(__file__).with_name("solver_memory.py"), folder), **parameters)
        rise, code = max(tuple(map(int, path.read_text().split())) for path in Path(folder).glob("*.txt"))
        return rise - code, rise


def even_job(launcher):
    return {"wall": timed([*launcher, sys.executable, Path(__file__).with_name("even_job.py")])[0]}


def in_turn(jobs, count):
    """Each one's median run, with all its `walls`. A machine whose speed drifts is then as kind to each."""
    trials, medians = [{name: job() for name, job in jobs.items()} for _ in range(count)], {}
    for name in jobs:
        runs = [own[name] for own in trials]
        walls = ", ".join(f"{run['wall']:.1f}" for run in runs)
        medians[name] = {**sorted(runs, key=lambda run: run["wall"])[count // 2], "walls": walls}
    return medians


def ranks(report):
    warm_cache()
    launchers, runs = {"one thread": (), "two ranks of one thread": MPIRUN}, {}
    errors = "Off source", "On source", "Differs by (σ)"
    times = "Seconds", "Gain", "An even job's gain"
    report.table("survey", "Seed", "Run", *errors, *times, "MB", "The solver's MB", "With code")
    # Skies differ in how evenly their work divides, and a shared machine moves the ratio of one pair by a fifth.
    for seed in range(3):
        vis = scene_file("survey", scene := realistic.draw("survey", seed), seed)
        parameters = {"imsize": scene.size, "cell": f"{scene.cell}arcsec", "nthreads": 1}
        jobs = {name: partial(ours, "tpurify", vis, how, **parameters) for name, how in launchers.items()}
        own, images = in_turn(jobs | {("even", name): partial(even_job, how) for name, how in launchers.items()}, 7), []
        for name in launchers:
            run, even = own[name], own["even", name]
            # The gaps in a rank's heap depend on what it was lent.
            solver = np.transpose([solver_megabytes(vis, launchers[name], parameters) for _ in range(3)])
            images.append(pixels(OUT / "ours.image.fits"))
            # A score takes four times as long as an image.
            score = {} if seed else realistic.score_outputs(scene, OUT / "ours")
            report.row(
                seed, name, score.get("off_source_rms", ""), score.get("on_source_rms", ""),
                f"{np.abs(images[-1] - images[0]).max() / scene.noise:.3f}", run["walls"],
                f"{own['one thread']['wall'] / run['wall']:.2f}",
                f"{own['even', 'one thread']['wall'] / even['wall']:.2f}", f"{run['megabytes']:.0f}",
                *(", ".join(map(str, sizes)) for sizes in solver),
            )  # fmt: skip
            runs[f"{seed}, {name}"] = run
    stages(report, runs)


def four_surveys():
    """Side by side, under the same noise."""
    parts = [realistic.draw("survey", seed) for seed in range(4)]
    corners = parts[0].size * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    return replace(
        parts[0],
        diffuse=realistic.Emission(np.block([[own.diffuse.flux for own in row] for row in (parts[:2], parts[2:])])),
        points=realistic.Emission(np.concatenate([own.points.flux for own in parts])),
        places=np.concatenate([own.places + corner for own, corner in zip(parts, corners, strict=True)]),
    )


def larger_survey(report):
    warm_cache()
    report.table("survey's density of sources", "imsize", "Converged", "Residual rms (σ)", "Flux", "Seconds", "MB")
    scenes = {"survey": realistic.draw("survey"), "four-surveys": four_surveys()}
    jobs = {
        name: partial(ours, "tpurify", scene_file(name, own), imsize=own.size, cell=f"{own.cell}arcsec")
        for name, own in scenes.items()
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


def more_ranks(report):
    """Their memory can be measured on few cores, though their time cannot."""
    warm_cache()
    vis, first = scene_file("four-surveys", scene := four_surveys()), None
    report.table("survey's density over 4096²", "Ranks", "Converged", "Differs by (σ, rms)", "MB of the largest rank")
    for count in (1, 2, 4, 8):
        crowded = f"--oversubscribe --bind-to none --mca mpi_yield_when_idle 1 -n {count}".split()
        run = ours("tpurify", vis, (*MPIRUN[:2], *crowded), imsize=scene.size, cell=f"{scene.cell}arcsec", nthreads=1)
        image = pixels(OUT / "ours.image.fits")
        first = image if first is None else first
        report.row(count, run["converged"], f"{np.std(image - first) / scene.noise:.3f}", f"{run['megabytes']:.0f}")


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
    run_sections("speed", scale, ranks, larger_survey, more_ranks, wide_field, largest)
