"""VLBI with no grid given, and bands far apart: python benchmarks/bands.py [section …]"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import OBSERVED, OUT, ours, run_sections
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import fftconvolve

from casapurify import tmeasure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from jets import FWHM, LIGHT, Jet, beam_of, places_of

BANDS = {band: OBSERVED / f"vlba-3c111-{band}ghz.uvfits" for band in (5, 8, 15)}
# Each with the blur in µas under which its images are compared.
SOURCES = {
    "3C 279": (OBSERVED / "eht-3c279-apr11-lo-netcal.uvfits", 20),
    "M87": (OBSERVED / "eht-m87-apr11-lo-netcal.uvfits", 20),
    "3C 111": (BANDS[15], 800),
}


def blurred(run, blur):
    """The model on a common grid, and the share of its flux in the outer tenth of each side."""
    model, header = fits.getdata(run["outputs"]["model.fits"], header=True)
    model, cell = model[0, 0].astype(float), header["CDELT2"] * 3.6e9
    rim = round(len(model) / 10)
    pixels = (np.arange(256) - 128) * blur / 10 / cell + len(model) // 2
    smooth = gaussian_filter(model, blur / FWHM / cell, mode="constant")
    return map_coordinates(smooth, np.meshgrid(pixels, pixels, indexing="ij")), 1 - model[
        rim:-rim, rim:-rim
    ].sum() / model.sum()


def correlation(first, second):
    overlap = fftconvolve(first, second[::-1, ::-1]).max() / first.size
    return (overlap - first.mean() * second.mean()) / (first.std() * second.std())


def grids(report):
    titles = "Source", "Grid", "Converged", "Closure-phase χ²", "Rim (%)", "Correlation", "Ring (µas)", "Seconds"
    report.table("With selfcal='ap' alone, and on other grids. The correlation is with the first row", *titles)
    for name, (vis, blur) in SOURCES.items():
        run = ours("tpurify", vis, selfcal="ap")
        side, cell = run["geometry"]["imsize"][0], np.degrees(run["geometry"]["cell"][0]) * 3.6e9
        first, _ = blurred(run, blur)
        others = [(side // 2, cell), (2 * side, cell), (2 * side, cell / 2), (side // 2, 2 * cell)]
        choices = [{"imsize": pixels, "cell": f"{size:.4g}uas"} for pixels, size in others]
        if name == "3C 279":
            choices.append({"imsize": 80, "cell": "4uas", "uvrange": ">0.1Glambda"})
        for choice in ({}, *choices):
            run = ours("tpurify", vis, selfcal="ap", **choice) if choice else run
            image, rim = blurred(run, blur)
            report.row(
                name,
                ", ".join(map(str, choice.values())) or f"automatic: {side}, {cell:.4g}uas",
                run["converged"],
                f"{run['chi2_reduced']['closure_phase']:.2f}",
                f"{100 * rim:.1f}",
                f"{correlation(image, first):.3f}",
                f"{tmeasure(run['outputs']['model'], blur='5uas')['diameter']:.1f}" if name == "M87" else "",
                f"{run['wall']:.0f}",
            )


def real_bands(report):
    report.table("3C 111 with align=True", "Bands (GHz)", "χ²", "Core shifts (mas)", "Directions (°)", "Seconds")
    for bands in ((8, 15), (5, 8, 15)):
        run = ours("tpurify", ",".join(str(BANDS[band]) for band in bands), align=True)
        cores = run["core_shift"][:-1]
        report.row(
            ", ".join(map(str, bands)),
            f"{run['chi2_reduced']['visibilities']:.2f}",
            ", ".join(f"{1e3 * core['distance']:.2f} ± {1e3 * core['distance_error']:.2f}" for core in cores),
            ", ".join(f"{core['positionangle']:.0f}" for core in cores),
            f"{run['wall']:.0f}",
        )


def observed(jet, band, seed):
    """A copy of a real file that holds the jet, centred on its peak, with the file's noise. Returns that place too."""
    path, random = OUT / f"jet-{seed}-{band}.uvfits", np.random.default_rng([seed, band])
    with fits.open(BANDS[band]) as file:
        groups, header = file[0].data, file[0].header
        frequencies = header["CRVAL4"] + file["AIPS FQ"].data["IF FREQ"][0]
        origin = jet.peak(frequencies.mean(), np.eye(2) * (13e9 / frequencies.mean() / FWHM) ** 2)
        u, v = (groups.par(index).astype(float) for index in (0, 1))
        cells = groups.data[:, 0, 0, :, 0]
        for window, frequency in enumerate(frequencies):
            i, q, p = jet.visibilities(u * frequency, v * frequency, frequency, origin)
            clean = np.column_stack([i, i, q + 1j * p, q - 1j * p])
            sigma = np.maximum(np.abs(cells[:, window, :, 2]), 1e-9)[..., None] ** -0.5
            cells[:, window, :, :2] = np.stack([clean.real, clean.imag], -1) + sigma * random.standard_normal(
                (*clean.shape, 2)
            )
        file.writeto(path, overwrite=True, output_verify="ignore")
    return path, origin


def map_scores(run, jet, origin):
    """The errors of the index and of the RM over the stated ones, and the RM, where each is mapped."""
    header = fits.getheader(run["outputs"]["image.fits"])
    frequencies = np.array([band["frequency"] for band in run["bands"]])
    maps = {
        kind: fits.getdata(run["outputs"][f"{kind}.fits"])[0, 0] for kind in ("alpha", "alpha.error", "rm", "rm.error")
    }
    shown = np.isfinite(maps["alpha"])
    maps = {kind: values[shown] for kind, values in maps.items()}
    true = np.array(
        [jet.image(frequency, places_of(header)[shown] + origin, beam_of(header)) for frequency in frequencies]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        alpha = np.polyfit(np.log(frequencies), np.log(true[:, 0] + 1e-12), 1)[0]
    angles = np.unwrap(np.angle(true[:, 1] + 1j * true[:, 2]), axis=0) / 2
    rm = np.polyfit((LIGHT / frequencies) ** 2, angles, 1)[0]
    has_rm = np.isfinite(maps["rm"])
    return (maps["alpha"] - alpha) / maps["alpha.error"], ((maps["rm"] - rm) / maps["rm.error"])[has_rm]


def rms(values):
    return f"{np.sqrt(np.mean(np.square(values))):.2f}"


def simulated(report, seeds=range(5)):
    titles = "Seed", "Worst shift over the beam", "Shift", "Core shift", "Index", "RM", "Seconds"
    report.table("A jet on 3C 111's coverages: rms of the errors over the stated ones. The last has one RM", *titles)
    for seed in (*seeds, 5):
        jet = Jet.drawn(seed, gradient=seed != 5)
        paths, origins = zip(*(observed(jet, band, seed) for band in BANDS), strict=True)
        run = ours("tpolsara", ",".join(map(str, paths)), align=True)
        shifts = 1e3 * np.array(
            [
                [[entry[axis + end] for axis in ("east", "north")] for entry in run["alignment"][:-1]]
                for end in ("", "_error")
            ]
        )
        errors = shifts[0] - (np.array(origins[:-1]) - origins[-1])
        highest = jet.core(run["core_shift"][-1]["frequency"])
        cores = [
            (1e3 * core["distance"] - np.linalg.norm(jet.core(core["frequency"]) - highest))
            / (1e3 * core["distance_error"])
            for core in run["core_shift"][:-1]
        ]
        worst = np.linalg.norm(errors, axis=1).max() / (1e3 * run["beam"]["major"]["value"])
        report.row(
            seed,
            f"{worst:.3f}",
            rms(errors / shifts[1]),
            rms(cores),
            *map(rms, map_scores(run, jet, origins[-1])),
            f"{run['wall']:.0f}",
        )


if __name__ == "__main__":
    run_sections("bands", grids, real_bands, simulated)
