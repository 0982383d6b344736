"""Jones beams and terms by direction: python benchmarks/directions.py [section …]

`scenes` takes about an hour. SEEDS and SCENES in the environment, as '0,2', choose among them. `meerkat` needs
Codex Africanus, in this Python or in the one that AFRICANUS_PYTHON names. Every job has one thread.
"""

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import measures, quanta, tables
from harness import OUT, SHARED, ours, pixels, pointing_job, realistic, run_sections, telescope, timed

import casapurify

SEEDS = [int(seed) for seed in os.environ.get("SEEDS", "0,1,2").split(",")]
_ALL = "perfect,off-axis,off-axis-linear,mispointed,mispointed-curved,ionosphere,flaring,everything"
SCENES = os.environ.get("SCENES", _ALL).split(",")
FIGURES = ("i_off", "p_off", "v_off", "i_on", "i_on_aligned", "p_on", "v_on")


@dataclass
class Curved(realistic.Emission):
    curvature: np.ndarray | float = 0.0

    def stokes(self, frequency):
        return super().stokes(frequency) * np.exp(self.curvature * np.log(frequency / realistic.REFERENCE) ** 2)


def drawn(name, seed):
    scene = telescope.draw(name.removesuffix("-linear").removesuffix("-curved"), seed)
    if name.endswith("-curved"):
        curvatures = np.random.default_rng(seed).normal(-0.05, 0.12, len(scene.sky.places))
        return replace(scene, sky=replace(scene.sky, points=Curved(**vars(scene.sky.points), curvature=curvatures)))
    return replace(scene, feeds="linear") if name.endswith("-linear") else scene


def scenes(report):
    report.table("Errors in σ", "Scene", "Seed", *FIGURES, "Terms", "Light curves", "Grade", "Seconds")
    for seed in SEEDS:
        for name in SCENES:
            scene = drawn(name, seed)
            case = pointing_job(name, scene, seed)
            run = case.run(selfcal="" if name.startswith("off-axis") else "auto", nthreads=1)
            score = case.score(run)
            figures, curves = (f"{score[figure]:.3g}" for figure in FIGURES), light_curves(scene, seed, OUT / "ours")
            report.row(
                name, seed, *figures, " ".join(run["terms"]), curves, run["verdict"]["grade"], f"{run['wall']:.0f}"
            )


def light_curves(scene, seed, prefix):
    """For each curve: which point of the scene it is, and the rms of its error about its mean over the stated one."""
    if not Path(f"{prefix}.lightcurves.fits").exists():
        return "none"
    curves, sources = (fits.getdata(f"{prefix}.{name}.fits") for name in ("lightcurves", "sources"))
    x, y = WCS(fits.getheader(f"{prefix}.image.fits")).celestial.all_world2pix(sources["RA"], sources["DEC"], 0)
    truths, found = dict(zip(telescope.FLARING, telescope.light_curves(scene, seed).T, strict=True)), []
    for row in np.unique(curves["SOURCE"]):
        point = np.linalg.norm(scene.sky.places - [y[row], x[row]], axis=1).argmin()
        curve = curves[curves["SOURCE"] == row]
        # Beyond pblimit the list has the apparent flux.
        flux = curve["I"].mean() if sources["OUTSIDE"][row] else scene.sky.points.stokes(sources["FREQ"][row])[0, point]
        errors = (curve["I"] - curve["I"].mean() - flux * (truths.get(point, 1) - 1)) / curve["E_I"]
        found.append(f"{point}: {np.sqrt(np.mean(errors**2)):.2f}")
    return ", ".join(found)


def faint_emission(report):
    """A Gaussian two beams wide, with a peak of about 15σ, towards the centre from the image's brightest source."""
    report.table("Flux 3′ from the brightest source, in mJy", "Scene", "Put in", "Perfect twin", "Scene", "Ratio")
    for name in ("mispointed", "ionosphere"):
        scene = telescope.draw(name, SEEDS[0])
        sky = scene.sky
        brightest = next(place for place in sky.places if np.abs(place - sky.size / 2).max() < sky.size / 2)
        inwards = sky.size / 2 - brightest
        middle = brightest + inwards / np.linalg.norm(inwards) * 180 / sky.cell
        radii = np.hypot(*(np.indices(sky.diffuse.flux.shape) - middle[:, None, None]))
        blob = np.exp(-(radii**2) / 2 / 4.5**2) * (radii < 12)
        blob *= 100 * sky.noise / blob.sum()
        scene = replace(scene, sky=replace(sky, diffuse=replace(sky.diffuse, flux=sky.diffuse.flux + blob)))
        fluxes = []
        for label, each, selfcal in ((f"{name}-twin", telescope.twin(scene), ""), (name, scene, "auto")):
            pointing_job(f"faint-{label}", each, SEEDS[0]).run(selfcal=selfcal, nthreads=1)
            fluxes.append(_flux_without_points(radii < 9))
        figures = (f"{1e3 * flux:.3f}" for flux in (blob[radii < 9].sum(), *fluxes))
        report.row(name, *figures, f"{fluxes[1] / fluxes[0]:.3f}")


def _flux_without_points(region):
    """That of the restored image, less the listed points that lie outside the region."""
    image, header = fits.getdata(OUT / "ours.image.pbcor.fits", header=True)
    sources, cell = fits.getdata(OUT / "ours.sources.fits"), abs(header["CDELT1"])
    image, (rows, columns) = np.squeeze(image)[0][region].astype(float), np.nonzero(region)
    x, y = WCS(header).celestial.all_world2pix(sources["RA"], sources["DEC"], 0)
    for source, *place in zip(sources, y, x, strict=True):
        offsets = ((rows - place[0]) - 1j * (columns - place[1])) * cell * np.exp(-1j * np.radians(header["BPA"]))
        if not source["EXTENDED"] and np.abs(offsets).min() > cell:
            shape = np.exp(
                -4 * np.log(2) * ((offsets.real / header["BMAJ"]) ** 2 + (offsets.imag / header["BMIN"]) ** 2)
            )
            image -= (
                source["I"] * shape * source["PB"] / pixels(OUT / "ours.pb.fits").reshape(-1, *region.shape)[0][region]
            )
    return image.sum() * cell**2 * 4 * np.log(2) / np.pi / header["BMAJ"] / header["BMIN"]


def meerkat(report):
    """Thirty unpolarized points of up to 2000σ, within 0.75° of the centre."""
    pattern, vis, size, cell = str(SHARED / "data/beams/meerkat_$(corr)_$(reim).fits"), OUT / "meerkat.ms", 256, 24
    fits.writeto(OUT / "empty.fits", np.zeros((size, size), np.float32), overwrite=True)
    track = {"coverage": "spiral", "duration": "8h", "integration": "240s", "phasecenter": "J2000 12h00m00 -50d00m00"}
    band = {"frequency": "1.1GHz", "nchan": 16, "chanwidth": "20MHz", "feeds": "linear"}
    casapurify.tsimulate(OUT / "empty.fits", vis, cell=f"{cell}arcsec", sigma=0.2, overwrite=True, **track, **band)
    random = np.random.default_rng(0)
    places = np.radians(0.75) * np.sqrt(random.random(30)) * np.exp(2j * np.pi * random.random(30))
    _add_by_africanus(vis, pattern, np.column_stack([places.real, places.imag]), np.geomspace(0.5, 0.05, 30))
    report.table("Rms on the points within a gain of 0.3, in σ", "pb", "Q", "U", "V", "Largest", "Verdict")
    x, y = (np.rint(size / 2 + np.degrees(part) * 3600 / cell).astype(int) for part in (-places.real, places.imag))
    for pb in ("airy:13.5m", pattern):
        run = ours("tpolsara", vis, imsize=size, cell=f"{cell}arcsec", stokes="IQUV", pb=pb, nthreads=1)
        within = pixels(OUT / "ours.pb.fits").reshape(-1, size, size)[0][y, x] > 0.3
        values = pixels(OUT / "ours.image.fits")[1:, y, x][:, within] / (0.2 / np.sqrt(2 * 16 * 120 * 153))
        figures = (f"{figure:.2f}" for figure in (*np.sqrt(np.mean(values**2, axis=1)), np.abs(values).max()))
        report.row(Path(pb).name, *figures, run["verdict"]["grade"])


def _add_by_africanus(vis, pattern, places, fluxes):
    def column(table, name):
        with tables.table(str(vis / table), ack=False) as opened:
            return opened.getcol(name)

    times, slots = np.unique(column("", "TIME"), return_inverse=True)
    frame = measures.measures()
    frame.do_frame(frame.position("itrf", *(f"{value}m" for value in column("ANTENNA", "POSITION").mean(axis=0))))
    centre = frame.direction("j2000", *(f"{value}rad" for value in column("FIELD", "PHASE_DIR").ravel()))
    angles = []
    for time in times:
        frame.do_frame(frame.epoch("utc", quanta.quantity(time, "s")))
        angles.append(frame.posangle(centre, frame.direction("azelgeo", "0deg", "90deg")).get_value("rad"))
    np.savez(
        OUT / "africanus.npz",
        pattern=pattern,
        places=places,
        fluxes=fluxes,
        frequencies=column("SPECTRAL_WINDOW", "CHAN_FREQ")[0],
        angles=np.outer(angles, np.ones(len(column("ANTENNA", "POSITION")))),
        slots=slots,
        **{key: column("", name) for key, name in (("uvw", "UVW"), ("first", "ANTENNA1"), ("second", "ANTENNA2"))},
    )
    python = os.environ.get("AFRICANUS_PYTHON", sys.executable)
    timed([python, Path(__file__).with_name("africanus_peer.py"), OUT / "africanus.npz", OUT / "africanus.npy"])
    with tables.table(str(vis), readonly=False, ack=False) as table:
        data = table.getcol("DATA")
        table.putcol("DATA", data + np.load(OUT / "africanus.npy").reshape(data.shape))


if __name__ == "__main__":
    run_sections("directions", scenes, faint_emission, meerkat)
