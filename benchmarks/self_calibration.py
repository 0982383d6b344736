"""Self-calibration of the signal chain: python benchmarks/self_calibration.py [section …]

`scenes` takes about a quarter of an hour. `bandpass` needs the casa extra, `h5parm` needs DP3, and `peer` needs WSClean
and QuartiCal. DP3 and QuartiCal install from PyPI. SEEDS in the environment, as '0,2', chooses among the scenes' seeds.
"""

import os
import shutil
import sys
import tarfile
from importlib.resources import files

import numpy as np
import peers
from astropy.io import fits
from casacore import tables
from harness import FAULTY, OBSERVED, OUT, WSCLEAN, described, job, ours, pixels, run_sections, telescope, timed

SEEDS = [int(seed) for seed in os.environ.get("SEEDS", "0,1,2").split(",")]
FIGURES = ("i_off", "p_off", "v_off", "i_on_aligned", "p_on", "shift_in_beams")


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


def fresh(name):
    shutil.rmtree(folder := OUT / name, ignore_errors=True)
    folder.mkdir()
    return folder


def casa(folder, script):
    return timed(
        [sys.executable, "-c", f"import os, casatasks as casa; os.chdir({str(folder)!r})\n{script}"], **peers.CASA
    )[0]


def scenes(report):
    report.table("With selfcal='auto', in σ", "Scene", "Seed", *FIGURES, "Terms", "Grade", "Seconds")
    for seed in SEEDS:
        for name in FAULTY:
            case = job(name, seed)
            run = case.run(selfcal="auto")
            score = case.score(run)
            figures = (f"{score[figure]:.3g}" for figure in FIGURES)
            report.row(name, seed, *figures, "".join(run["terms"]), run["verdict"]["grade"], f"{run['wall']:.0f}")


def narrow_band(report):
    report.table("Stokes I", "Scene", "selfcal", "Error", "Terms", "Seconds")
    for name, selfcal in (("deep-field", ""), ("deep-field", "auto"), ("gain-errors", "auto"), ("gain-errors", "ap")):
        case = job(name)
        run = case.run(selfcal=selfcal)
        report.row(name, selfcal, described(case.score(run)), "".join(run["terms"]), f"{run['wall']:.1f}")


def antennae(report):
    with tarfile.open(OBSERVED / "antennae.ms.tar.gz") as archive:
        archive.extractall(folder := fresh("antennae"), filter="data")
    run = ours("tpurify", next(folder.glob("*.ms")), imsize=512, cell="0.2arcsec", phasecenter=12, selfcal="auto")
    values = 1e3 * pixels(OUT / "ours.image.fits")[pixels(OUT / "ours.pb.fits") > 0.5]
    report.table("The Antennae, in mJy/beam", "Robust rms", "Lowest", "Converged", "Seconds")
    rms = 1.4826 * np.median(np.abs(values - np.median(values)))
    report.row(f"{rms:.2f}", f"{values.min():.0f}", run["converged"], f"{run['wall']:.0f}")


def dterms(report):
    vis = OBSERVED / "vla-3c273.uvfits"
    antennas = fits.getdata(vis, "AIPS AN")
    names = [name.strip() for name in antennas["ANNAME"]]
    report.table("3C 273's D-terms", "parang", "Hand", "Mean (%)", "Correlation with AIPS's", "Verdict's cause")
    for parang in (False, True):
        run = ours("tpolsara", vis, imsize=128, cell="0.7arcsec", leakage="all", parang=parang)
        for hand, key in zip("RL", ("POLCALA", "POLCALB"), strict=True):
            found = np.array([complex(*of_station[hand]) for of_station in run["dterms"].values()])
            aips = (antennas[key] @ [1, 1j])[[names.index(name) for name in run["dterms"]]]
            correlation = abs(np.corrcoef(found, aips)[0, 1])
            report.row(parang, hand, f"{100 * abs(found.mean()):.2f}", f"{correlation:.3f}", run["verdict"]["cause"])


def bandpass(report):
    """Both are divided by their means over the band and over the stations, which self-calibration leaves free."""
    folder = fresh("ngc5921")
    casa(
        folder,
        f"casa.importuvfits({str(files('casadata') / '__data__' / 'demo' / 'NGC5921.fits')!r}, 'raw.ms')\n"
        "casa.flagdata('raw.ms', autocorr=True)\n"
        "common = dict(vis='raw.ms', field='0', refant='15', spw='0:4~58')\n"
        "casa.gaincal(caltable='G', solint='int', **common)\n"
        "casa.bandpass(caltable='B', gaintable='G', combine='scan', **common)",
    )
    run = ours("tpurify", folder / "raw.ms", field="0", spw="0:4~58", imsize=128, cell="15arcsec", selfcal="auto")
    stations = column(OUT / "ours.B.cal", "ANTENNA1")
    present, rows = np.unique(stations, return_index=True)
    logs = np.log(column(OUT / "ours.B.cal", "CPARAM")[rows])
    if "K" in run["terms"]:
        offsets = column(OUT / "ours.B.cal" / "SPECTRAL_WINDOW", "CHAN_FREQ")[0, :, None] / 1e9
        logs += 2j * np.pi * column(OUT / "ours.K.cal", "FPARAM")[rows] * (offsets - offsets.mean())
    theirs, signals = (column(folder / "B", name)[present] for name in ("CPARAM", "SNR"))
    found, expected = (each - each.mean(axis=1, keepdims=True) for each in (logs, np.log(theirs / theirs[:, 27:28])))
    found, expected = (each - each.mean(axis=0) for each in (found, expected))
    report.table("1331+305, rms in %", "CASA's bandpass", "Ours less CASA's", "CASA's error", "Terms", "Verdict")
    figures = expected.std(), (found - expected).std(), np.sqrt(2 * np.mean(signals**-2.0))
    report.row(*(f"{100 * figure:.2f}" for figure in figures), "".join(run["terms"]), run["verdict"]["grade"])


def h5parm(report):
    """DP3 applies the h5parm of a short run."""
    report.table("DP3's applycal", "Scene", "Largest difference from outputvis (Jy)")
    for name in FAULTY:
        case, folder = job(name), fresh("dp3")
        run = case.run(selfcal="auto", niter=37, outputvis=folder / "ours.ms")
        is_full = "D" in run["terms"] or "linear" in name
        steps = "correction=fulljones soltab=[amplitude000,phase000]" if is_full else "steps=[amplitude,phase]"
        steps += "" if is_full else " amplitude.correction=amplitude000 phase.correction=phase000"
        options = [f"applycal.{word}" for word in (*steps.split(), f"parmdb={run['outputs']['h5']}")]
        timed(
            [
                shutil.which("DP3") or "DP3.py",
                f"msin={case.vis}",
                f"msout={folder / 'dp3.ms'}",
                "steps=[applycal]",
                *options,
            ],
            OPENBLAS_NUM_THREADS="1",
        )
        difference = np.abs(column(folder / "dp3.ms", "DATA") - column(folder / "ours.ms", "DATA")).max()
        report.row(name, f"{difference:.1e}")


def peer(report):
    """Three rounds of WSClean, with QuartiCal's gains and a full matrix for each channel between them."""
    sky, folder = telescope.draw("electronics").sky, fresh("peer")
    shutil.copytree(job("electronics").vis, folder / "a.ms")
    size = ["-size", sky.size, sky.size, "-scale", f"{sky.cell}asec", "-name", folder / "a"]
    solve = (
        f"goquartical input_ms.path={folder}/a.ms input_ms.time_chunk=0 input_ms.freq_chunk=0 "
        "input_model.recipe=MODEL_DATA solver.terms=[G,B] solver.iter_recipe=[25,25,25,25] solver.threads=2 "
        "G.type=diag_complex G.time_interval=1 G.freq_interval=0 B.type=complex B.time_interval=0 B.freq_interval=1 "
        "output.products=[corrected_data] output.columns=[CORRECTED_DATA] output.overwrite=True dask.threads=1 "
        f"output.gain_directory={folder}/gains output.log_directory={folder}/logs"
    )
    report.table("WSClean and QuartiCal on electronics: residual rms in σ", "Round", "I", "Q", "V", "Seconds so far")
    seconds = 0.0
    for number in range(3):
        seconds += timed(solve.split())[0] if number else 0.0
        command = ["wsclean", *WSCLEAN.split(), *peers.JOINED.split(), *size, folder / "a.ms"]
        seconds += timed(command, OPENBLAS_NUM_THREADS="1")[0]
        scatters = (pixels(folder / f"a-MFS-{name}-residual.fits").std() / sky.noise for name in "IQV")
        report.row(number + 1, *(f"{scatter:.1f}" for scatter in scatters), f"{seconds:.0f}")


if __name__ == "__main__":
    run_sections("self-calibration", scenes, narrow_band, antennae, dterms, bandpass, h5parm, peer)
