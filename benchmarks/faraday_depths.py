"""Several Faraday depths and depolarization: python benchmarks/faraday_depths.py [section …]

The peers need WSClean, and RM-Tools with bilby and finufft<2.5, in this Python or in that of RM_TOOLS_PYTHON.
`points_peer` takes about an hour. SEEDS in the environment, as '0,2', chooses among them. Every job has one thread.
"""

import os
import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from harness import OUT, ours, pixels, realistic, run_sections, scene_file, timed, wsclean

SEEDS = [int(seed) for seed in os.environ.get("SEEDS", "0,1,2").split(",")]
RM_TOOLS = Path(os.environ.get("RM_TOOLS_PYTHON", sys.executable))
KINDS = ("thin", "two-thin", "slab", "dispersion")
OF_DEPTHS = ("depth_median_error", "depth_90_percent_error", "ghost_rms", "depth_off_source_rms")
OF_I = ("off_source_rms", "on_source_rms")


@dataclass
class Depolarized(realistic.TwoScreens):
    thickness: np.ndarray | float = 0.0
    dispersion: np.ndarray | float = 0.0

    def stokes(self, frequency):
        square = (realistic.LIGHT / frequency) ** 2
        left = np.sinc(self.thickness * square / np.pi) * np.exp(-2 * (self.dispersion * square) ** 2)
        i, q, u = super().stokes(frequency)
        return np.array([i, q * left, u * left])


class ThreeScreens(realistic.TwoScreens):
    def stokes(self, frequency):
        i, q, u = super().stokes(frequency)
        third = 0.05 * i * np.exp(2j * 260 * (realistic.LIGHT / frequency) ** 2)
        return np.array([i, q + third.real, u + third.imag])


def image(name, scene, seed, **parameters):
    grid = {"imsize": scene.size, "cell": f"{scene.cell}arcsec"}
    return ours("tpolsara", scene_file(name, scene, seed), **grid, nthreads=1, **parameters)


def scenes(report):
    report.table("Errors", "Scene", "Seed", *OF_I, "Depths or RM", "Screens", "Two depths", "Grade", "Seconds")
    for seed in SEEDS:
        for name in os.environ.get("SCENES", "faraday,two-screens").split(","):
            scene = realistic.draw(name, seed)
            run = image(name, scene, seed, faradaycube=name != "polarized-survey")
            score, counts = realistic.score_outputs(scene, OUT / "ours"), pixels(OUT / "ours.ndepths.fits")
            of_p = (score[key] for key in (*OF_DEPTHS, "rm_median_error", "rm_90_percent_error") if key in score)
            report.row(
                name,
                seed,
                *(f"{score[key]:.3g}" for key in OF_I),
                " / ".join(f"{figure:.3g}" for figure in of_p),
                run["faraday"]["screens"],
                f"{np.mean(counts[counts > 0] > 1):.1%}",
                run["verdict"]["grade"],
                f"{run['wall']:.0f}",
            )


def harder(report):
    """`two-screens`, with other depths in its galaxy."""
    report.table("Other depths", "Galaxy", *OF_I, "Screens", "Terms", "χ²", "Grade", "Seconds")
    scene = realistic.draw("two-screens", SEEDS[0])
    two = scene.diffuse
    first = two.flux, two.alpha, two.fraction, two.rm
    galaxies = {
        "close": replace(two, far_rm=two.rm - 75),
        "crossing": replace(two, far_rm=two.rm + np.linspace(-300, 300, scene.size)),
        "three": ThreeScreens(*first, two.far_fraction, two.far_rm),
        "slab": Depolarized(*first, thickness=90.0),
        "turbulent": Depolarized(*first, dispersion=20.0),
    }
    for name, galaxy in galaxies.items():
        sky = replace(scene, diffuse=galaxy)
        run, score = image(name, sky, SEEDS[0]), realistic.score(sky, str(OUT / "ours.image.fits"))
        model = run["faraday"]["screens"], run["nterms"], f"{run['chi2_reduced']['visibilities']:.4f}"
        report.row(name, *(f"{score[key]:.3g}" for key in OF_I), *model, run["verdict"]["grade"], f"{run['wall']:.0f}")


def scenes_peer(report):
    """WSClean images each channel under one beam, and RM-Tools does RM synthesis and RM-CLEAN of those cubes."""
    report.table("two-screens", "Run", *OF_DEPTHS, "Seconds")
    scene = realistic.draw("two-screens", SEEDS[0])
    run = image("two-screens", scene, SEEDS[0], faradaycube=True)
    score = realistic.score_outputs(scene, OUT / "ours")
    report.row("casapurify", *(f"{score[key]:.3g}" for key in OF_DEPTHS), f"{run['wall']:.0f}")
    options = (
        f"-j 1 -weight natural -channels-out {len(scene.freqs)} -pol IQU -join-polarizations -beam-shape 20 17.5 108"
    )
    seconds = wsclean(scene_file("two-screens", scene, SEEDS[0]), scene.size, scene.cell, options)
    for name in "QU":
        paths = sorted(OUT.glob(f"wsclean-0*-{name}-image.fits"))
        header = fits.getheader(paths[0])
        header["CDELT3"] = scene.freqs[1] - scene.freqs[0]
        fits.writeto(
            OUT / f"wsclean-{name}.fits", np.concatenate([fits.getdata(path) for path in paths], axis=1), header
        )
    np.savetxt(OUT / "wsclean-frequencies.txt", scene.freqs)
    inputs = (OUT / f"wsclean-{name}" for name in ("Q.fits", "U.fits", "frequencies.txt"))
    seconds += timed([RM_TOOLS.with_name("rmsynth3d"), *inputs, "-l", 600, "-s", 3, "-o", "wsclean-"])[0]
    dirty = OUT / "wsclean-FDF_tot_dirty.fits", OUT / "wsclean-RMSF_tot.fits"
    limits = "-c", 6 * scene.noise, "-w", 3 * scene.noise
    seconds += timed([RM_TOOLS.with_name("rmclean3d"), *dirty, *limits, "-o", "wsclean-"])[0]
    score = realistic.score_depths(scene, str(paths[0]), str(OUT / "wsclean-FDF_clean_tot.fits"))
    report.row("WSClean and RM-CLEAN", *(f"{score[key]:.3g}" for key in OF_DEPTHS), f"{seconds:.0f}")


def points_scene(seed):
    """200 points in turn of each kind, with an rms |P| of 10 to 300σ. Two screens are 0.4 to 5 resolutions apart."""
    random, kinds = np.random.default_rng(seed), np.arange(200) % 4

    def uniform(low, high):
        return random.uniform(low, high, 200)

    fraction, rm = uniform(0.04, 0.15) * np.exp(2j * uniform(0, np.pi)), uniform(-200, 200)
    second = (kinds == 1) * fraction * uniform(0.3, 0.9) * np.exp(2j * uniform(0, np.pi))
    apart = random.choice([-1, 1], 200) * np.exp(uniform(np.log(20), np.log(260)))
    widths = (kinds == 2) * uniform(15, 80), (kinds == 3) * uniform(4, 22)
    points = Depolarized(np.ones(200), random.normal(-0.7, 0.3, 200), fraction, rm, second, rm + apart, *widths)
    scene = realistic.draw("two-screens")
    sizes = np.sqrt(np.mean([np.sum(points.stokes(frequency)[1:] ** 2, axis=0) for frequency in scene.freqs], axis=0))
    points.flux = scene.noise * np.exp(uniform(np.log(10), np.log(300))) / sizes
    cells = np.transpose(np.divmod(random.permutation(225)[:200], 15))
    places = 46 + 30 * cells + random.uniform(-8, 8, (200, 2))
    return replace(scene, diffuse=realistic.Emission(np.zeros((512, 512))), points=points, places=places)


def listed_points(scene):
    """The row of the source list that is nearest to each point, and those rows."""
    sources = fits.getdata(OUT / "ours.sources.fits")
    x, y = WCS(fits.getheader(OUT / "ours.image.fits")).celestial.all_world2pix(sources["RA"], sources["DEC"], 0)
    rows = np.linalg.norm(scene.places[:, None] - np.column_stack([y, x]), axis=-1).argmin(axis=1)
    return rows, sources[rows]


def choices(names):
    """How many of each kind are right, and of all; and how many thin ones are called complex."""
    right = np.reshape(names, (-1, 4)) == np.array(KINDS)
    return *right.sum(axis=0), right.sum(), np.sum(~right[:, 0])


def points(report):
    columns = ("RM1", "RM2", "FRACTION1", "FRACTION2", "EVPA1", "EVPA2", "THICKNESS", "DISPERSION")
    report.table(
        "Right models; errors over stated ones", "Seed", *KINDS, "All", "Thin as complex", *columns, "Grade", "Seconds"
    )
    for seed in SEEDS:
        scene = points_scene(seed)
        run = image("depth-points", scene, seed)
        found, sky = listed_points(scene)[1], scene.points
        names = np.char.strip(np.asarray(found["FARADAY"]))
        is_right = names == np.resize(KINDS, 200)
        # Two screens of about the same size may be listed either way round.
        is_swapped = (found["RM2"] - found["RM1"]) * (sky.far_rm - sky.rm) < 0
        truth = {"THICKNESS": sky.thickness, "DISPERSION": sky.dispersion}
        for rank, is_far in ((1, is_swapped), (2, ~is_swapped)):
            fraction = np.where(is_far, sky.far_fraction, sky.fraction)
            truth[f"RM{rank}"] = np.where(is_far, sky.far_rm, sky.rm)
            truth[f"FRACTION{rank}"], truth[f"EVPA{rank}"] = np.abs(fraction), np.degrees(np.angle(fraction)) / 2
        ratios = []
        for name in columns:
            errors = (found[name] - truth[name] + 90) % 180 - 90 if "EVPA" in name else found[name] - truth[name]
            ratios.append(f"{np.sqrt(np.nanmean((errors / found[f'E_{name}'])[is_right] ** 2)):.2f}")
        report.row(seed, *choices(names), *ratios, run["verdict"]["grade"], f"{run['wall']:.0f}")


def points_peer(report):
    report.table("Right models", "Run", *KINDS, "All", "Thin as complex")
    scene = points_scene(SEEDS[0])
    image("depth-points", scene, SEEDS[0])
    rows, found = listed_points(scene)
    report.row("casapurify", *choices(np.char.strip(np.asarray(found["FARADAY"]))))
    spectra = shutil.copytree(OUT / "ours.spectra", OUT / "depth-spectra", dirs_exist_ok=True)
    script = Path(__file__).with_name("rm_tools_peer.py")
    timed([RM_TOOLS, script, OUT / "qufit.txt", *(spectra / f"{row}.dat" for row in rows)])
    report.row("RM-Tools", *choices(np.array(KINDS)[np.loadtxt(OUT / "qufit.txt")[:, 1:].argmax(axis=1)]))


def dispersion(report):
    """`faraday`, with its galaxy depolarized to a third at the bottom of the band."""
    report.table(
        "|P| over the truth, by quarter of the band", "Seed", 1, 2, 3, 4, "Terms", "χ²", "Q and U left", "Grade"
    )
    for seed in SEEDS:
        scene = realistic.draw("faraday", seed)
        near, deviation = scene.diffuse, np.sqrt(np.log(3) / 2) / (realistic.LIGHT / scene.freqs[0]) ** 2
        scene = replace(scene, diffuse=Depolarized(near.flux, near.alpha, near.fraction, near.rm, dispersion=deviation))
        run = image("dispersed", scene, seed)
        header, left = (
            fits.getheader(OUT / "ours.image.fits"),
            pixels(OUT / "ours.residual.fits")[1:].std() / scene.noise,
        )
        for name in ("model.fits", "model.spectra.npz"):
            shutil.copy(OUT / f"ours.{name}", OUT / f"dispersed.{name}")
        beam = f"{header['BMAJ']}deg,{header['BMIN']}deg,{header['BPA']}deg"
        start = {"startmodel": OUT / "dispersed.model.fits", "restoringbeam": beam}
        image("dispersed", scene, seed, specmode="cubedata", niter=0, **start)
        found = pixels(OUT / "ours.image.fits") - pixels(OUT / "ours.residual.fits")
        found = np.hypot(*np.moveaxis(found, found.shape.index(3), 0)[1:])
        truth = np.array([np.hypot(*realistic.restored(scene, header, frequency)[1:]) for frequency in scene.freqs])
        bright = truth.mean(axis=0) > 10 * scene.noise
        ratios = np.divide(*(each[:, bright].reshape(4, -1).sum(axis=1) for each in (found, truth)))
        figures = run["nterms"], f"{run['chi2_reduced']['visibilities']:.4f}", f"{left:.2f}", run["verdict"]["grade"]
        report.row(seed, *(f"{ratio:.3f}" for ratio in ratios), *figures)


if __name__ == "__main__":
    run_sections("faraday-depths", scenes, harder, points, dispersion, scenes_peer, points_peer)
