"""Skies with sources between pixels, bad samples and gain errors: python benchmarks/real_skies.py [section …]"""

import shutil

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from harness import OUT, ours, realistic, run_sections, scene_file
from scipy import ndimage

SEEDS = (0, 1, 2)
COLUMNS = ("Off source", "On source", "Worst", "Flux", "Seconds")


def errors(score):
    return [f"{score[key]:.3g}" for key in ("off_source_rms", "on_source_rms", "worst")] + [
        f"{score['flux_ratio']:.3f}"
    ]


def image(scene, vis, task="tpurify", **parameters):
    summary = ours(task, vis, **{"imsize": scene.size, "cell": f"{scene.cell}arcsec", **parameters})
    for warning in summary["warnings"]:
        print(warning)
    return summary


def row_of_ours(report, label, scene, vis, **parameters):
    summary = image(scene, vis, **parameters)
    report.row(label, *errors(realistic.score_outputs(scene, OUT / "ours")), f"{summary['wall']:.1f}")
    return summary


def listed_against_truth(scene):
    """For each point above 30σ and clear of the galaxy: its errors in flux, RA and Dec over the stated ones."""
    found, wcs = fits.getdata(OUT / "ours.sources.fits"), WCS(fits.getheader(OUT / "ours.image.fits")).celestial
    galaxy = ndimage.maximum_filter(scene.diffuse.flux > 0, 11)[tuple(np.rint(scene.places).astype(int).T)]
    wanted = (scene.points.flux > 30 * scene.noise) & ~galaxy
    ra, dec = wcs.wcs_pix2world(*scene.places[wanted].T[::-1], 0)
    east, north = (found["RA"][:, None] - ra) * np.cos(np.radians(dec)), found["DEC"][:, None] - dec
    rows, true = np.hypot(east, north).argmin(axis=0), np.arange(len(ra))
    offsets = found["I"][rows] - scene.points.flux[wanted], east[rows, true], north[rows, true]
    missing = np.hypot(*offsets[1:]) * 3600 > scene.cell
    return missing, np.array(
        [offset / found[f"E_{name}"][rows] for offset, name in zip(offsets, ("I", "RA", "DEC"), strict=True)]
    )


def deep_field(report):
    report.table("deep-field", "Run", *COLUMNS)
    lists = []
    for seed in SEEDS:
        scene = realistic.draw("deep-field", seed)
        row_of_ours(report, f"casapurify, seed {seed}", scene, scene_file("deep-field", scene, seed))
        lists.append(listed_against_truth(scene))
    report.table("Its list", "Seed", "Points above 30σ", "Missing", "Error over stated: flux", "RA", "Dec")
    for seed, (missing, scores) in zip(SEEDS, lists, strict=True):
        report.row(seed, len(missing), missing.sum(), *(f"{rms:.2f}" for rms in np.sqrt(np.mean(scores**2, axis=1))))


def outside(report):
    report.table("The central 256² pixels of deep-field", "Seed", "Residual rms", "Points outside", "Seconds")
    for seed in SEEDS:
        scene = realistic.draw("deep-field", seed)
        summary = image(scene, scene_file("deep-field", scene, seed), imsize=256)
        rms = summary["residual_rms"]["I"] / scene.noise
        report.row(seed, f"{rms:.2f}", summary["points_outside"], f"{summary['wall']:.1f}")


def bad_samples(report):
    report.table("deep-field with 0.2% of its samples raised by 30–3000σ", "Seed", *COLUMNS)
    for seed in SEEDS:
        scene, random, copy = realistic.draw("deep-field", seed), np.random.default_rng(seed), OUT / "spoilt.ms"
        shutil.rmtree(copy, ignore_errors=True)
        with tables.table(
            str(shutil.copytree(scene_file("deep-field", scene, seed), copy)), readonly=False, ack=False
        ) as table:
            data = table.getcol("DATA")
            bad = random.random(data.shape[:2]) < 0.002
            sizes = table.getcell("SIGMA", 0)[0] * 30 * 100 ** random.random(bad.sum())
            data[bad] += (sizes * np.exp(2j * np.pi * random.random(bad.sum())))[:, None]
            table.putcol("DATA", data)
        row_of_ours(report, seed, scene, copy)


def gain_errors(report):
    report.table("gain-errors, selfcal='ap'", "Seed", *COLUMNS)
    for seed in SEEDS:
        scene = realistic.draw("gain-errors", seed)
        row_of_ours(report, seed, scene, scene_file("gain-errors", scene, seed), selfcal="ap")


if __name__ == "__main__":
    run_sections("real-skies", deep_field, outside, bad_samples, gain_errors)
