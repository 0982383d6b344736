"""VLBI data that nobody has calibrated: python benchmarks/unknown_gains.py [section …]

`shapes` runs eht-imaging beside it if EHTIM_PYTHON is the interpreter of an environment that has it.
"""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import M87, OBSERVED, OUT, ours, pixels, run_sections, timed
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from casapurify import tmeasure
from casapurify.simulate.coverage import borrowed
from casapurify.simulate.ms_writer import write_measurement_set

NETCAL = OBSERVED / "eht-m87-apr11-lo-netcal.uvfits"
MICROARCSEC = np.pi / 180 / 3600e6
NORTH, WEST = 2.0 * np.mgrid[-32:32, -32:32]


def correlation(first, second):
    """Pearson's, after a blur of 15 µas, at the best shift."""
    first, second = (gaussian_filter(image, 7.5 / 2.3548, mode="constant") for image in (first, second))
    overlap = fftconvolve(first, second[::-1, ::-1]).max() / first.size
    return (overlap - first.mean() * second.mean()) / (first.std() * second.std())


def intensity(run):
    return pixels(run["outputs"]["model.fits"]).reshape(-1, 64, 64)[0]


def m87(report):
    report.table(
        "M87 with selfcal='ap'",
        "File",
        "Converged",
        "Diameter (µas)",
        "Orientation (°)",
        "Correlation",
        "mean m (%)",
        "net m (%)",
        "β₂ amplitude",
        "β₂ phase (°)",
        "Closure χ²",
        "Seconds",
    )
    calibrated = OBSERVED / "eht-m87-apr11-lo.uvfits"
    known = intensity(ours("tpurify", calibrated, **M87))
    leaky = ours("tpolsara", calibrated, leakage="LM,AZ,PV", **M87)
    for name, task, more in (
        ("netcal", "tpurify", {}),
        ("casa", "tpolsara", {}),
        ("raw", "tpolsara", {"leakage": "all"}),
    ):
        run = ours(task, OBSERVED / f"eht-m87-apr11-lo-{name}.uvfits", selfcal="ap", **M87, **more)
        ring, fit = tmeasure(run["outputs"]["model"], blur="20uas", ringblur="5uas"), run["chi2_reduced"]
        kinds = ("m_avg", 100, 1), ("m_net", 100, 1), ("beta2_amplitude", 1, 3), ("beta2_phase", 1, 0)
        report.row(
            name,
            run["converged"],
            f"{ring['diameter']:.1f}",
            f"{ring['orientation']:.0f}",
            f"{correlation(intensity(run), known):.3f}",
            *(f"{scale * ring[key]:.{digits}f}" if key in ring else "" for key, scale, digits in kinds),
            f"{fit['closure_phase']:.2f}, {fit['log_closure_amplitude']:.2f}",
            f"{run['wall']:.0f}",
        )
    report.table("D-terms (%)", "Feed", "From the raw file", "From the self-calibrated file", "Difference")
    for station, hand in ((station, hand) for station in ("LM", "AZ", "PV") for hand in "RL"):
        raw, other = (100 * complex(*summary["dterms"][station][hand]) for summary in (run, leaky))
        report.row(f"{station} {hand}", f"{raw:.1f}", f"{other:.1f}", f"{abs(raw - other):.1f}")


def skies():
    radius, angle = np.hypot(NORTH, WEST), np.arctan2(-WEST, NORTH)
    ring = np.exp(-((radius - 22) ** 2) / (2 * 4.25**2))
    found = {
        "ring": ring,
        "crescent": ring * (1 + 0.6 * np.cos(angle - 2.6)),
        "disk": gaussian_filter(1.0 * (radius < 35), 2.1),
        "double": np.exp(-(NORTH**2 + WEST**2) / 144) + 1.2 * np.exp(-((NORTH + 12) ** 2 + (WEST + 30) ** 2) / 144),
    }
    return {name: 0.6 * sky / sky.sum() for name, sky in found.items()}


def observed(sky, seed):
    """By a direct sum, with the file's noise, random phases and amplitude errors of 20% in each scan."""
    coverage, random = borrowed(NETCAL, ""), np.random.default_rng(seed)
    (chunk,), observation = coverage.chunks, coverage.observation
    uv = chunk.uvw[:, :2] * chunk.frequencies[0] / 299792458.0
    along_x, along_y = (
        np.exp(2j * np.pi * MICROARCSEC * np.outer(*pair)) for pair in ((uv[:, 0], -WEST[0]), (uv[:, 1], NORTH[:, 0]))
    )
    shape = chunk.scan.max() + 1, len(observation.stations)
    gains = np.exp(0.2 * random.standard_normal(shape) + 2j * np.pi * random.random(shape))
    clean = np.einsum("ry,yx,rx->r", along_y, sky, along_x, optimize=True)
    clean *= gains[chunk.scan, chunk.antenna1] * gains[chunk.scan, chunk.antenna2].conj()
    weights = fits.getdata(NETCAL).data[..., 2].reshape(-1, 4).T[:2, :, None].astype(float)
    data = clean[:, None] + random.standard_normal((*weights.shape, 2)).view(complex)[..., 0] / np.sqrt(weights)
    shutil.rmtree(OUT / "shape.ms", ignore_errors=True)
    chunk = replace(chunk, correlations=("RR", "LL"), data=data.astype("c8"), weights=weights)
    write_measurement_set(OUT / "shape.ms", observation, [chunk], 2e9)
    long = np.hypot(*uv.T) > 1e8
    np.savez(
        OUT / "peer.npz",
        uv=uv[long],
        baselines=np.column_stack([chunk.antenna1, chunk.antenna2])[long],
        vis=data.mean(axis=0)[long, 0],
        sigma=weights.sum(axis=0)[long, 0] ** -0.5,
        cell=2 * MICROARCSEC,
        size=64,
        flux=0.6,
        hours=(chunk.time[long] - chunk.time.min()) / 3600,
        positions=[station.position for station in observation.stations],
    )
    return OUT / "shape.ms"


def shapes(report):
    report.table(
        "Random phases and 20% amplitude errors",
        "Sky",
        "Correlation, three seeds",
        "Centre over peak",
        "Seconds",
        "eht-imaging, the last seed",
        "Seconds",
    )
    for name, sky in skies().items():
        scores, peer = [], ["", ""]
        for seed in range(3):
            run = ours("tpurify", observed(sky, seed), selfcal="ap", **M87)
            scores.append(f"{correlation(intensity(run), sky):.3f}" + "*" * bool(run["warnings"]))
        if python := os.environ.get("EHTIM_PYTHON"):
            script = Path(__file__).with_name("ehtim_closure_peer.py")
            seconds, _ = timed([python, script, OUT / "peer.npz", OUT / "peer.npy"], MPLBACKEND="agg")
            peer = [f"{correlation(np.load(OUT / 'peer.npy'), sky):.3f}", f"{seconds:.1f}"]
        blurred = gaussian_filter(intensity(run), 7.5 / 2.3548)
        centre = blurred[
            tuple(round(np.sum(index * blurred**2) / np.sum(blurred**2)) for index in np.indices(sky.shape))
        ]
        report.row(name, ", ".join(scores), f"{centre / blurred.max():.2f}", f"{run['wall']:.1f}", *peer)


if __name__ == "__main__":
    run_sections("unknown-gains", m87, shapes)
