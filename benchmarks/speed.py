"""Time and memory of whole processes, beside the peers: python benchmarks/speed.py [section …]

Run it on an idle machine. `jets` needs EHTIM_PYTHON, the interpreter of an environment with eht-imaging.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import OUT, cases, nrmse, observed, ours, pixels, reference, run_sections, timed, wsclean
from scipy.ndimage import gaussian_filter, maximum_filter

STAGES = ("reading", "set-up", "gridding", "iterations", "exchange", "products", "writing")
MPIRUN = ("mpirun", "--allow-run-as-root", "-n", "2")


def warm_cache():
    ours("tpolsara", reference("forward-jet").vis, niter=2, **reference("forward-jet").grid)
    ours("tpurify", reference("m31").vis, **reference("m31").grid)


def quality(score):
    return f"I {score['nrmse_i']:.4f}, P {score['nrmse_p']:.4f}" if "nrmse_p" in score else f"{score['snr_db']:.1f} dB"


def best_blurred(name, data):
    """The NRMSE of a CLEAN model under the beam that suits it best."""
    model = pixels(OUT / name)
    if not np.isfinite(model).all():
        sys.exit(f"WSClean diverged: {name} is not finite. Change its options for this case.")
    return min(nrmse(gaussian_filter(model, sigma), data.sky[0]) for sigma in np.arange(0, 3, 0.1))


def stages(report, runs):
    report.table("Seconds by stage", "Run", "start-up", *STAGES, "total", "total / (reading + gridding)", "Passes")
    for name, run in runs.items():
        seconds = run["seconds"]
        cells = [run["wall"] - seconds["total"], *(seconds.get(stage, 0) for stage in STAGES), run["wall"]]
        floor = seconds["reading"] + seconds["gridding"]
        report.row(name, *(f"{cell:.2f}" for cell in cells), f"{run['wall'] / floor:.1f}", run["nmajordone"])


def beside_wsclean(report):
    warm_cache()
    report.table("Beside WSClean", "Case", "Ours", "Seconds", "MB", "WSClean", "Seconds", "Ratio of times")
    runs = {}
    for name, repeats in (("m31", 5), ("30dor", 5), ("cyga", 1), ("cyga-pol", 1)):
        data, joint = reference(name), name == "cyga-pol"
        options = "-weight briggs 0" + " -pol IQU -join-polarizations" * joint
        pairs = [
            (
                ours("tpolsara" if joint else "tpurify", data.vis, **data.grid),
                wsclean(data.vis, data.grid["imsize"], data.cell, options),
            )
            for _ in range(repeats)
        ]
        runs[name] = run = sorted((own for own, _ in pairs), key=lambda own: own["wall"])[repeats // 2]
        peer = np.median([seconds for _, seconds in pairs])
        best = best_blurred("wsclean-I-model.fits" if joint else "wsclean-model.fits", data)
        theirs = f"I {best:.4f}" if joint else f"{-20 * np.log10(best):.1f} dB"
        times = f"{run['wall']:.2f}", f"{run['megabytes']:.0f}", theirs, f"{peer:.2f}", f"{run['wall'] / peer:.2f}"
        report.row(name, quality(data.score(run)), *times)
    stages(report, runs)


def jets(report):
    warm_cache()
    if "EHTIM_PYTHON" not in os.environ:
        sys.exit("Set EHTIM_PYTHON to the Python of an environment with: pip install ehtim")
    report.table("Beside eht-imaging", "Case", "Ours (IQU)", "Seconds", "eht-imaging (I)", "Seconds", "Ratio of times")
    for name in ("forward-jet", "counter-jet"):
        data, case = reference(name), cases.CASES[name]()
        run = ours("tpolsara", data.vis, **data.grid)
        correlations, sigma = cases.observe(case, 0)
        np.savez(
            OUT / "peer.npz", uv=case.uvw[:, :2] * case.freqs[0] / cases.LIGHT, baselines=case.baselines,
            vis=correlations[:, 0, [0, 3]].mean(axis=1), sigma=sigma / 2**0.5, cell=case.cell * cases.ARCSEC,
            size=case.sky.shape[-1], flux=case.sky[0].sum(),
        )  # fmt: skip
        script = Path(__file__).with_name("ehtim_peer.py")
        seconds, _ = timed([os.environ["EHTIM_PYTHON"], script, OUT / "peer.npz", OUT / "peer.npy"], MPLBACKEND="agg")
        theirs = f"I {nrmse(np.load(OUT / 'peer.npy'), data.sky[0]):.4f}"
        report.row(
            name,
            quality(data.score(run)),
            f"{run['wall']:.1f}",
            theirs,
            f"{seconds:.1f}",
            f"{run['wall'] / seconds:.2f}",
        )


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


def more_pixels(report, sizes=(512, 2048)):
    data, runs = reference("cyga"), {}
    report.table("cyga with more pixels of the same size", "imsize", "SNR (dB)", "Converged", "Seconds", "MB")
    for size in sizes:
        runs[f"cyga at {size}²"] = run = ours("tpurify", data.vis, **{**data.grid, "imsize": size})
        figures = f"{run['wall']:.1f}", f"{run['megabytes']:.0f}"
        report.row(size, f"{data.score(run)['snr_db']:.2f}", run["converged"], *figures)
    stages(report, runs)


def crowded(size):
    """cyga among 300 points of 1 to 100 mJy that fill a field of `size` pixels."""
    case, random = cases.CASES["cyga"](), np.random.default_rng(6)
    sky = np.pad(case.sky, ((0, 0), *[((size - 512) // 2,) * 2] * 2))
    sky[0, *random.integers(10, size - 10, (2, 300))] += 10 ** random.uniform(-3, -1, 300)
    return observed(f"crowded-{size}", replace(case, sky=sky))


def full_field(report, size=1024):
    data = crowded(size)
    run = ours("tpurify", data.vis, **data.grid)
    # With its own choice of scales, WSClean's model of this field is NaN.
    seconds = wsclean(data.vis, size, data.cell, "-weight briggs 0 -multiscale-max-scales 5")
    report.table(f"cyga among 300 points at {size}²", "Imager", "SNR (dB)", "Converged", "Seconds", "MB")
    figures = f"{run['wall']:.0f}", f"{run['megabytes']:.0f}"
    report.row("casapurify", f"{data.score(run)['snr_db']:.1f}", run["converged"], *figures)
    report.row("WSClean", f"{-20 * np.log10(best_blurred('wsclean-model.fits', data)):.1f}", "", f"{seconds:.0f}", "")
    stages(report, {f"cyga among points at {size}²": run})


def largest(report):
    more_pixels(report, (4096,))
    # Without reweighting there is no window, and every array is in use from the first round.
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
    run_sections("speed", beside_wsclean, jets, scale, more_pixels, full_field, wide_field, largest)
