"""The reference cases and the real files, with default settings: python benchmarks/fidelity.py [section …]

The rows that are timed beside WSClean are in all_cases.py.
"""

import shutil
import sys
from dataclasses import replace

import numpy as np
from casacore import tables
from harness import M87, OBSERVED, OUT, pixels, reference, run_sections, timed, wsclean
from peers import CASA

from casapurify import tmeasure, tpolsara, tpurify


def run(data, **parameters):
    task = tpolsara if len(data.sky) > 1 else tpurify
    summary = task(data.vis, OUT / "fidelity", overwrite=True, **data.grid, **parameters)
    return {**data.score(summary), "model": pixels(summary["outputs"]["model.fits"])}


def reweighed(data, factor):
    copy = OUT / "reweighed.ms"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(data.vis, copy)
    with tables.table(str(copy), readonly=False, ack=False) as table:
        table.putcol("WEIGHT", table.getcol("WEIGHT") * factor)
        table.putcol("SIGMA", table.getcol("SIGMA") / np.sqrt(factor))
    return replace(data, vis=copy)


def simulated(report):
    report.table("Polarized skies", "Case", "NRMSE I", "NRMSE P", "Pixels with I < |P|")
    for name, seeds in (("forward-jet", 5), ("counter-jet", 5), ("cyga-pol", 1)):
        scores = [run(reference(name, seed)) for seed in range(seeds)]
        means = [np.mean([score[key] for score in scores]) for key in ("nrmse_i", "nrmse_p", "unphysical_pixels")]
        report.row(f"{name}, mean of {seeds}", *(f"{mean:.4g}" for mean in means))
    report.table("Point sources, IQUV", "Case", "Peaks on their pixels", "Largest error in 3 × 3 pixels (Jy)")
    for name in ("points-circular", "points-linear"):
        sky, model = reference(name).sky, run(reference(name), stokes="IQUV")["model"]
        boxes = [np.s_[:, y - 1 : y + 2, x - 1 : x + 2] for y, x in np.argwhere(sky[0])]
        error = max(np.abs((model - sky)[box].sum(axis=(1, 2))).max() for box in boxes)
        report.row(name, all(model[box][0].argmax() == 4 for box in boxes), f"{error:.4f}")
    report.table("SNR of Stokes I in dB", "Case", "Default", "Weights × 100", "Weights × 0.01", "solver='pd'")
    for name in ("m31", "forward-jet"):
        data = reference(name)
        scores = [run(data), run(reweighed(data, 100)), run(reweighed(data, 0.01)), run(data, solver="pd")]
        report.row(name, *(f"{score['snr_db']:.2f}" for score in scores))


def real(report):
    summary = tpolsara(OBSERVED / "eht-m87-apr11-lo.uvfits", OUT / "m87", overwrite=True, **M87)
    ring = tmeasure(summary["outputs"]["model"], blur="5uas")
    report.table("EHT, M87, no calibration", "Diameter (µas)", "Brightest side (°)", "Flux (Jy)")
    report.row(f"{ring['diameter']:.1f}", f"{ring['orientation']:.0f}", f"{ring['flux']:.2f}")

    vlba = OBSERVED / "vlba-m87.uvfits"
    summary = tpurify(vlba, OUT / "vlba", imsize=512, cell="0.15mas", overwrite=True)
    shutil.rmtree(OUT / "vlba.ms", ignore_errors=True)
    convert = "import sys, casatasks; casatasks.importuvfits(*sys.argv[1:])"
    timed([sys.executable, "-c", convert, vlba, OUT / "vlba.ms"], **CASA)
    wsclean(OUT / "vlba.ms", 512, 0.15e-3, "-weight natural")
    report.table("VLBA, M87", "Imager", "Peak (Jy/beam)", "Model (Jy)", "Jet (°)", "Residual rms (mJy/beam)")
    for name, pattern in (("casapurify", "vlba.{}.fits"), ("WSClean", "wsclean-{}.fits")):
        image, model, residual = (pixels(OUT / pattern.format(kind)) for kind in ("image", "model", "residual"))
        north, west = np.mgrid[-256:256, -256:256]
        jet = np.where((np.hypot(north, west) > 20) & (np.hypot(north, west) < 130), model, 0)
        angle = np.degrees(np.arctan2(-np.sum(jet * west), np.sum(jet * north))) % 360
        report.row(name, f"{image.max():.3f}", f"{model.sum():.2f}", f"{angle:.0f}", f"{1e3 * residual.std():.2f}")


if __name__ == "__main__":
    run_sections("fidelity", simulated, real)
