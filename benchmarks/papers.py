"""The papers' comparisons, as tables and plots: python benchmarks/papers.py [section …]"""

import runpy
import shutil
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from astropy.io import fits
from harness import OUT, ROOT, cases, nrmse, observed, pixels, reference, run_sections
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from casapurify import parts, tpolsara, tpurify, tsimulate

# Carrillo et al. (2014), section 6: each prior plain and reweighted, and the SNRs that it gives.
METHODS = {
    "BP": ("dirac", 0),
    "BPDb8": ("db8", 0),
    "BPSA": ("sara", 0),
    "TV": ("tv", 0),
    "RWBP": ("dirac", "auto"),
    "RWBPDb8": ("db8", "auto"),
    "SARA": ("sara", "auto"),
    "RWTV": ("tv", "auto"),
}
PUBLISHED = {
    "m31": {"SARA": 32.4, "RWBPDb8": 30.6, "RWTV": 28.6, "RWBP": 23.4},
    "30dor": {"SARA": 25.3, "RWBPDb8": 22.6, "RWTV": 24.1, "RWBP": 18.8},
}
COUNTS = (13107, 26374, 65536)
# Birdi et al. (2018), Tables 1 and 2: NRMSE of I and P without and with the constraint, and N_p.
BIRDI = {
    ("forward-jet", "tv"): (0.2549, 0.3063, 0.2442, 0.2876, 20.47),
    ("forward-jet", "l1+tv"): (0.2542, 0.2944, 0.2378, 0.2878, 16.14),
    ("forward-jet", "sara"): (0.1912, 0.2527, 0.1906, 0.2350, 15.02),
    ("counter-jet", "tv"): (0.5269, 0.7781, 0.5089, 0.6500, 62.97),
    ("counter-jet", "l1+tv"): (0.5268, 0.7469, 0.5090, 0.6449, 59.96),
    ("counter-jet", "sara"): (0.4502, 0.6374, 0.4337, 0.6215, 41.97),
}


def snr(data, **parameters):
    summary = tpurify(data.vis, OUT / "papers", overwrite=True, **data.grid, **{"epsilon": "chi2", **parameters})
    return data.score(summary)["snr_db"], summary


def with_count(name, count):
    if count == 26374:
        return reference(name)
    case = cases.CASES[name]()
    drawn = np.random.default_rng(1).normal(0, 0.125, (2 * count, 2))
    metres = drawn[(abs(drawn) < 0.5).all(1)][:count] / cases.ARCSEC * cases.LIGHT / case.freqs[0]
    return observed(f"{name}-{count}", replace(case, uvw=np.pad(metres, ((0, 0), (0, 1)))))


def purify(report):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for name, axes in zip(PUBLISHED, figure.subplots(1, 2), strict=True):
        report.table(f"{name}: SNR in dB", "Method", *(f"M = {count}" for count in COUNTS), "Paper at 26374")
        for index, (method, (prior, reweights)) in enumerate(METHODS.items()):
            runs = [snr(with_count(name, count), prior=prior, reweights=reweights) for count in COUNTS]
            cells = [f"{value:.1f}" + ("" if summary["converged"] else " (not converged)") for value, summary in runs]
            report.row(method, *cells, PUBLISHED[name].get(method, ""))
            style = "o-" if reweights else "o--"
            axes.plot(
                np.divide(COUNTS, 256**2), [value for value, _ in runs], style, color=f"C{index % 4}", label=method
            )
        axes.set(title=name, xlabel="M / N", ylabel="SNR (dB)")
    axes.legend(ncols=2, fontsize=8)
    figure.savefig(OUT / "purify.png", dpi=90)


def sara(report):
    report.table("m31: the methods of the SARA paper", "Prior", "Reweights", "Solver", "Neighbourhood", "SNR (dB)")
    for prior, reweights, solver, neighbourhood in (
        ("sara", "auto", "sdmm", 1),
        ("sara", "auto", "dr", 1),
        ("iuwt", 0, "sdmm", "auto"),
        ("iuwt", "auto", "sdmm", 1),
        ("iuwt-synthesis", 0, "sdmm", "auto"),
    ):
        value, _ = snr(reference("m31"), prior=prior, reweights=reweights, solver=solver, neighbourhood=neighbourhood)
        report.row(prior, reweights, solver, neighbourhood, f"{value:.1f}")
    report.table("Spread spectrum: 30dor at 64², M = 0.2 N", "chirp", "BPDb8 (dB)", "SARA (dB)")
    sky = cases.sky("30dor")[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))
    fits.writeto(OUT / "chirp.fits", sky, overwrite=True)
    for chirp in (0, 0.5):
        tsimulate(OUT / "chirp.fits", OUT / "chirp.ms", cell="4arcsec", nvis=820, chirp=chirp, overwrite=True)
        data = replace(reference("30dor"), vis=OUT / "chirp.ms", sky=sky[None], cell=4.0)
        report.row(chirp, f"{snr(data, prior='db8', reweights=0)[0]:.1f}", f"{snr(data)[0]:.1f}")


def polarized(report):
    figure, widths = Figure(figsize=(10, 7), layout="constrained"), np.linspace(0, 1, 11)
    panels = dict(zip(("forward-jet", "counter-jet"), figure.subplots(2, 2).T, strict=True))
    report.table(
        "Polarized SARA, mean of five seeds (the paper's in brackets)",
        "Sky",
        "Prior",
        "I, without",
        "P, without",
        "I, with",
        "P, with",
        "N_p without (%)",
    )
    for (name, prior), published in BIRDI.items():
        runs = [[_jet(reference(name, seed), prior, kind) for seed in range(5)] for kind in ("none", "epigraph")]
        free, held = (np.mean([scores for scores, _ in trials], axis=0) for trials in runs)
        ours = (*free[:2], *held[:2], free[2])
        report.row(name, prior, *(f"{a:.4g} ({b})" for a, b in zip(ours, published, strict=True)))
        if prior != "sara":
            exact = [_jet(reference(name), prior, kind, epsilon="chi2")[0] for kind in ("none", "epigraph")]
            figures = (f"{a:.4g}" for a in (*exact[0][:2], *exact[1][:2], exact[0][2]))
            report.row(name, f"{prior}, epsilon='chi2', one seed", *figures)
        truth = reference(name).sky
        for label, model in [(prior, runs[1][0][1])] + [("true sky", truth)] * (prior == "sara"):
            # The diffraction limit, λ / B_max, is 28 pixels.
            blurred = [gaussian_filter(model, (0, sigma, sigma), mode="constant") for sigma in widths * 28 / 2.355]
            for axes, planes, title in zip(panels[name], (slice(1), slice(1, 3)), "IP", strict=True):
                axes.plot(widths, [nrmse(image[planes], truth[planes]) for image in blurred], label=label)
                axes.set(title=f"{name}, {title}", xlabel="Restoring beam / diffraction limit", ylabel="NRMSE")
    panels["forward-jet"][0].legend()
    figure.savefig(OUT / "restoring-beam.png", dpi=90)


def _jet(data, prior, constraint, **options):
    options.update(prior=prior, constraint=constraint, reweights="auto" if prior == "sara" else 0)
    summary = tpolsara(data.vis, OUT / "jet", overwrite=True, **options, **data.grid)
    model, score = pixels(summary["outputs"]["model.fits"]), data.score(summary)
    # The paper's threshold is three times the residual's rms; here that is put into Jy/pixel.
    beam = summary["beam"]["major"]["value"] * summary["beam"]["minor"]["value"] * 1.133 / data.cell**2
    unphysical = np.hypot(*model[1:]) - model[0] > 3 * summary["residual_rms"]["I"] / beam
    return (score["nrmse_i"], score["nrmse_p"], 100 * unphysical.mean()), model


def splitting(report):
    data, figure = reference("m31"), Figure(figsize=(12, 7), layout="constrained")
    report.table(
        "m31, BPSA through tpurify", "Blocks", "Solver", "SNR (dB)", "Iterations", "Seconds", "Residual / bound"
    )
    for blocks, column in zip((4, 16, 64), figure.subplots(2, 3).T, strict=True):
        for solver in ("sdmm", "admm", "pd", "rpd"):
            value, summary = snr(data, solver=solver, blocks=blocks, reweights=0)
            over = f"{summary['residual_over_bound']:.4f}"
            report.row(
                blocks, solver, f"{value:.2f}", summary["iterdone"], f"{summary['seconds']['iterations']:.1f}", over
            )
            seconds, curve = _trace(data, solver, blocks)
            column[0].semilogx(1 + np.arange(len(curve)), curve, label=solver)
            column[1].semilogx(seconds, curve)
        column[0].set(title=f"{blocks} blocks", xlabel="Iteration", ylabel="SNR (dB)", ylim=(0, None))
        column[1].set(xlabel="Seconds", ylabel="SNR (dB)", ylim=(0, None))
    column[0].legend()
    figure.savefig(OUT / "splitting.png", dpi=90)


def _trace(data, solver, blocks):
    grid, image, positive = parts.Grid(256, 256, cases.ARCSEC, cases.ARCSEC), slice(1), parts.Positive()
    bases = [parts.Identity(), *(parts.Wavelet(grid.shape, order) for order in range(1, 9))]
    problem = parts.Problem(
        (1, 256, 256),
        1,
        parts.load(data.vis, grid).constraint(blocks=blocks),
        [parts.Term(parts.L1(1 / 3), image, basis, 1 / 9) for basis in bases],
        [parts.Term(positive, image)],
        lambda x: positive.prox(x, 1),
        threshold=1e-3,
        nthreads=2,
    )
    chosen, trace, start = parts.SOLVERS[solver](problem), [], time.perf_counter()
    parts.iterate(
        chosen,
        300,
        callback=lambda iterate: trace.append((time.perf_counter() - start, nrmse(iterate.image, data.sky))),
    )
    seconds, errors = np.transpose(trace)
    return seconds, -20 * np.log10(errors)


def direction_dependent(report):
    direct = SimpleNamespace(**runpy.run_path(ROOT / "tests" / "truth.py"))

    def imaged(task, sources, **options):
        shutil.rmtree(OUT / "direct.ms", ignore_errors=True)
        vis = direct.write_ms(OUT / "direct.ms", direct.observe(sources))
        summary = task(vis, OUT / "direct", overwrite=True, **direct.GRID, **options)
        return np.array([direct.box_flux(direct.pixels(summary, "model"), place) for place in sources])

    report.table("A source of 2 Jy at the half-power point", "pb", "Flux (Jy)")
    # The dish is as large as puts the half-power point 20 pixels from the centre.
    diameter = 1.029 * cases.LIGHT / 1.43e9 / (40 * direct.CELL * cases.ARCSEC)
    for shape in ("airy", "gaussian"):
        report.row(shape, f"{imaged(tpurify, {(44, 16): (1, 0, 0, 0)}, pb=f'{shape}:{diameter}m').item():.4f}")

    report.table("Sources of 1 and 0.5 Jy in IQUV", "Leakage", "Largest error of a flux (mJy)")
    random = np.random.default_rng(0)
    leakage = np.tensordot(random.normal(0, 0.15, (4, 4, 2)), np.mgrid[-32:32, -32:32] / 32, 1)
    mueller = np.eye(4)[..., None, None] + leakage
    leaked = {(y, x): mueller[:, :, y, x] @ stokes for (y, x), stokes in direct.SOURCES.items()}
    for name, sources, options in (
        ("none", direct.SOURCES, {}),
        ("ignored", leaked, {}),
        ("given as mueller", leaked, {"mueller": mueller}),
    ):
        errors = imaged(tpolsara, sources, stokes="IQUV", **options) - list(direct.SOURCES.values())
        report.row(name, f"{1e3 * np.abs(errors).max():.1f}")


if __name__ == "__main__":
    run_sections("papers", purify, sara, polarized, splitting, direction_dependent)
