"""Spectra, Faraday rotation, mosaics and cubes: python benchmarks/wide_fields.py [section …]"""

import shutil
import sys
import tarfile
from dataclasses import replace

import numpy as np
from astropy.io import fits
from casacore import tables
from harness import OBSERVED, OUT, ours, pixels, realistic, run_sections, scene_file, timed, wsclean
from peers import CASA, cropped, tclean
from real_skies import COLUMNS, SEEDS, errors, image

SPECTRAL = {
    "alpha_rms": "Index",
    "poli_nrmse": "poli NRMSE",
    "rm_median_error": "RM, median",
    "rm_90_percent_error": "RM, 90%",
}


def row(report, label, score, seconds):
    report.row(
        label, *errors(score), f"{seconds:.1f}", *(f"{score[key]:.3g}" if key in score else "" for key in SPECTRAL)
    )


def solved(report, label, scene, vis, task="tpurify", **parameters):
    summary = image(scene, vis, task, **parameters)
    row(report, label, realistic.score_outputs(scene, OUT / "ours"), summary["wall"])
    return summary


def errors_over_stated(scene):
    """The median |error| of the index and of the RM over what their error maps imply."""
    header = fits.getheader(OUT / "ours.image.fits")
    here, above = (realistic.restored(scene, header, header["CRVAL4"] * step) for step in (1, 1.0001))
    p, turned = (planes[1] + 1j * planes[2] for planes in (here, above))
    with np.errstate(all="ignore"):
        truths = {
            "alpha": np.log(above[0] / here[0]) * 1e4,
            "rm": np.angle(turned / p) / -4e-4 * (header["CRVAL4"] / 299792458) ** 2,
        }
    for (kind, truth), bright in zip(truths.items(), (here[0], abs(p)), strict=True):
        scores = (pixels(OUT / f"ours.{kind}.fits") - truth) / pixels(OUT / f"ours.{kind}.error.fits")
        yield f"{1.483 * np.nanmedian(np.abs(scores[bright > 30 * scene.noise])):.2f}"


def wide_band(report):
    report.table("wide-band", "Run", *COLUMNS, *SPECTRAL.values())
    for seed in SEEDS:
        scene = realistic.draw("wide-band", seed)
        solved(report, f"casapurify, seed {seed}", scene, scene_file("wide-band", scene, seed))


def mtmfs(report):
    report.table("wide-band, seed 2", "Run", *COLUMNS, *SPECTRAL.values())
    scene = realistic.draw("wide-band", 2)
    seconds = tclean(
        scene_file("wide-band", scene, 2),
        ["image.tt0", "alpha"],
        imsize=320,
        cell=f"{scene.cell}arcsec",
        nterms=3,
        deconvolver="mtmfs",
        scales=[0, 6, 18],
        niter=20000,
        nsigma=3,
        pblimit=-1e-4,
    )
    names = [cropped(OUT / "tclean" / f"a.{kind}.fits", scene.size) for kind in ("image.tt0", "alpha")]
    row(report, "tclean, mtmfs", realistic.score(scene, *names), seconds)


def faraday(report):
    report.table("faraday", "Run", *COLUMNS, *SPECTRAL.values())
    checks = []
    for seed in SEEDS:
        scene = realistic.draw("faraday", seed)
        solved(report, f"casapurify, seed {seed}", scene, scene_file("faraday", scene, seed), "tpolsara")
        model = pixels(OUT / "ours.model.fits")
        checks.append([seed, *errors_over_stated(scene), np.sum(np.hypot(*model[1:]) > model[0] * (1 + 1e-5))])
    report.table("Its errors over the stated ones", "Seed", "Index", "RM", "Pixels with I < |P|")
    for check in checks:
        report.row(*check)


def hard_faraday(report):
    report.table("faraday, made harder", "Run", *COLUMNS, *SPECTRAL.values())
    scene = realistic.draw("faraday")
    shutil.rmtree(flagged := OUT / "flagged.ms", ignore_errors=True)
    with tables.table(str(shutil.copytree(scene_file("faraday", scene), flagged)), readonly=False, ack=False) as table:
        flags = table.getcol("FLAG")
        flags[:, np.random.default_rng(0).permutation(32)[:11]] = True
        table.putcol("FLAG", flags)
    solved(report, "A third of the channels flagged", scene, flagged, "tpolsara")
    behind = {name: replace(emission := getattr(scene, name), rm=emission.rm + 1000) for name in ("diffuse", "points")}
    scene = replace(scene, freqs=1e9 + (np.arange(128) + 0.5) * 1e9 / 128, ntimes=15, **behind)
    solved(report, "Behind 1000 rad/m², 128 channels", scene, scene_file("deep-screen", scene), "tpolsara")


def channels(report):
    report.table("wide-band with more channels", "Channels", "Seconds", "MB", "On source")
    for count in (32, 256):
        scene = replace(realistic.draw("wide-band"), freqs=1e9 + (np.arange(count) + 0.5) * 1e9 / count)
        summary = image(scene, scene_file("wide-band" if count == 32 else f"wide-band-{count}", scene))
        report.row(
            count,
            f"{summary['wall']:.0f}",
            f"{summary['megabytes']:.0f}",
            errors(realistic.score_outputs(scene, OUT / "ours"))[1],
        )


def mosaic(report):
    report.table("mosaic", "Run", *COLUMNS, *SPECTRAL.values())
    for seed in SEEDS:
        scene = realistic.draw("mosaic", seed)
        vis = scene_file("mosaic", scene, seed)
        solved(report, f"casapurify, seed {seed}", scene, vis, pb="airy", pbcor=True, phasecenter=0)


def antennae_file():
    if not (folder := OUT / "antennae").exists():
        with tarfile.open(OBSERVED / "antennae.ms.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    return next(folder.glob("*.ms"))


def antennae(report):
    report.table("The Antennae, where the beam is above 0.5", "Imager", "Peak", "Robust rms", "Lowest", "Seconds")

    def describe(label, prefix, seconds):
        seen = pixels(f"{prefix}.image.fits")[pixels(f"{prefix}.pb.fits") > 0.5]
        report.row(
            label,
            f"{seen.max():.3f}",
            f"{1.483 * np.median(np.abs(seen - np.median(seen))):.4f}",
            f"{seen.min():.3f}",
            f"{seconds:.0f}",
        )

    describe("casapurify", OUT / "ours", ours("tpurify", antennae_file())["wall"])
    seconds = tclean(
        antennae_file(),
        ["image", "pb"],
        imsize=512,
        cell="0.2arcsec",
        phasecenter=12,
        gridder="mosaic",
        deconvolver="multiscale",
        scales=[0, 6, 15],
        nsigma=2,
        usemask="pb",
        pbmask=0.2,
        niter=1000000,
    )
    describe("tclean", OUT / "tclean" / "a", seconds)


def pointings(report):
    report.table("Pointings with the same data in each", "Pointings", "Pixels", "Seconds", "MB")
    for columns, rows in ((5, 2), (10, 10)):
        # Each pointing has ten time stamps, and a point and a nebula of its own.
        scene, step = realistic.draw("mosaic"), 28
        places = step * (np.mgrid[:rows, :columns].reshape(2, -1).T - [(rows - 1) / 2, (columns - 1) / 2]) + 200
        sky = np.zeros((400, 400))
        sky[tuple((places + 7).astype(int).T)] = 0.02
        scene = replace(
            scene,
            diffuse=realistic.Emission(realistic.ndimage.gaussian_filter(sky, 2)),
            cell=30.0,
            ntimes=10 * len(places),
            points=realistic.Emission(np.full(len(places), 0.005)),
            places=places + 0.3,
            freqs=scene.freqs,
            pointings=[(30.0 * (200 - x), 30.0 * (y - 200)) for y, x in places],
            noise=1e-4 / np.sqrt(len(places)),
        )
        summary = ours("tpurify", scene_file(f"pointings-{len(places)}", scene), pb="airy", uvrange="<500m")
        report.row(
            len(places), summary["parameters"]["imsize"], f"{summary['wall']:.1f}", f"{summary['megabytes']:.0f}"
        )


def short_spacings(report):
    report.table("A nebula with no baselines below 100 m", "Run", *COLUMNS, "Model flux")
    scene = replace(realistic.draw("mosaic"), ntimes=210)
    vis, sky, width = scene_file("nebula", scene), scene.diffuse.flux.copy(), 50 / np.sqrt(np.log(256))
    np.add.at(sky, tuple(np.rint(scene.places).astype(int).T), scene.points.flux)
    options = {"pb": "airy", "phasecenter": 0, "uvrange": ">100m"}

    def describe(label, summary):
        report.row(
            label,
            *errors(realistic.score_outputs(scene, OUT / "ours")),
            f"{summary['wall']:.0f}",
            f"{summary['flux']['I'] / sky.sum():.3f}",
        )

    describe("The array alone", image(scene, vis, **options))
    # A dish with a beam of 5′, and a peak 300 times its noise.
    header = fits.getheader(OUT / "ours.image.fits")
    header.update(BMAJ=5 / 60, BMIN=5 / 60, BPA=0.0)
    seen, noise = (
        realistic.ndimage.gaussian_filter(image, width, mode="constant")
        for image in (sky, np.random.default_rng(0).standard_normal(sky.shape))
    )
    fits.writeto(
        OUT / "dish.fits",
        2 * np.pi * width**2 * (seen + seen.max() / 300 * noise / noise.std())[None, None],
        header,
        overwrite=True,
    )
    shutil.rmtree(OUT / "feathered", ignore_errors=True)
    script = f"import os, casatasks as c; os.chdir({str(OUT)!r}); c.importfits('dish.fits', 'dish', overwrite=True); "
    script += "c.feather('feathered', 'ours.image.pbcor', 'dish'); "
    script += "c.exportfits('feathered', 'feathered.fits', overwrite=True)"
    seconds = timed([sys.executable, "-c", script], **CASA)[0]
    report.row(
        "That, with CASA's feather", *errors(realistic.score(scene, str(OUT / "feathered.fits"))), f"{seconds:.0f}", ""
    )
    describe("With sdimage", image(scene, vis, sdimage=OUT / "dish.fits", **options))


def cube(report):
    report.table("A 256² cube with a line in 30 channels", "Imager", "Channels", "Seconds", "MB")

    class Line(realistic.Emission):
        def stokes(self, frequency):
            return super().stokes(frequency) * (abs(frequency - 1.5e9) < 15e4)

    for count in (50, 200):
        scene = replace(
            realistic.draw("wide-band"), freqs=1.5e9 + 1e4 * (np.arange(count) - (count - 1) / 2), ntimes=20
        )
        scene = replace(
            scene, diffuse=Line(scene.diffuse.flux), points=Line(scene.points.flux), noise=1e-3 / np.sqrt(count)
        )
        summary = image(scene, vis := scene_file(f"line-{count}", scene), specmode="cube")
        report.row("casapurify", count, f"{summary['wall']:.1f}", f"{summary['megabytes']:.0f}")
    report.row("WSClean", count, f"{wsclean(vis, scene.size, scene.cell, '-weight natural -channels-out 200'):.1f}", "")


if __name__ == "__main__":
    run_sections(
        "wide-fields",
        wide_band,
        mtmfs,
        faraday,
        hard_faraday,
        channels,
        mosaic,
        antennae,
        short_spacings,
        pointings,
        cube,
    )
