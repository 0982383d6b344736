"""A wide-band file of 10⁸ samples in four hands, imaged within a budget of 2 GB: python benchmarks/large_file.py

The file takes 4 GB of disk and a few minutes to make.
"""

import time

import numpy as np
from casacore import tables
from harness import OUT, Report, cases, ours, realistic, telescope

CHANNELS, SCANS, INTEGRATIONS, SECONDS = 1024, 28, 10, 4.0
CELL, NOISE = 7.0, 2e-5
FREQUENCIES = 1.2e9 + 600e6 / CHANNELS * (np.arange(CHANNELS) + 0.5)
# Jy, arcsec east and north, deviation in arcsec, fraction of Q + iU, and RM.
SOURCES = [(0.3, 900, -500, 0, 0.05, 20), (0.05, -300, 1100, 0, 0.08j, -60), (0.1, 100, 50, 50, 0.1, 35)]


def stokes_of(uvw):
    """I and Q + iU of the sky, and Q − iU, each (row, channel), by a direct sum. Every index is −0.7."""
    u, v, w = (np.outer(metres, FREQUENCIES / cases.LIGHT) for metres in uvw.T)
    total = np.zeros((3, *u.shape), np.complex64)
    for flux, east, north, size, fraction, rm in SOURCES:
        east, north, size = np.array([east, north, size]) * cases.ARCSEC
        turns = u * east + v * north + w * (np.sqrt(1 - east**2 - north**2) - 1)
        phases = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        size_of = flux * (FREQUENCIES / 1.5e9) ** -0.7 * np.exp(-2 * (np.pi * size) ** 2 * (u**2 + v**2))
        fringes = size_of.astype(np.float32) * (np.cos(phases) + 1j * np.sin(phases))
        polarized = fraction * np.exp(2j * rm * (cases.LIGHT / FREQUENCIES) ** 2)
        total += np.array([np.ones(CHANNELS), polarized, polarized.conj()], np.complex64)[:, None] * fringes
    return total


def write(path):
    track, (first, second) = telescope.track("d"), np.triu_indices(27, 1)
    offsets = track.positions - track.positions.mean(axis=0)
    seconds = (1000 * np.arange(SCANS)[:, None] + SECONDS * np.arange(INTEGRATIONS)).ravel()
    hours = (seconds - seconds.mean()) * telescope.SIDEREAL
    longitude = np.arctan2(*track.positions.mean(axis=0)[1::-1])
    uvw = [(offsets[second] - offsets[first]) @ realistic.axes(longitude - hour, cases.DEC).T for hour in hours]
    sigma = NOISE * np.sqrt(2 * len(hours) * len(first) * CHANNELS)
    random, rows = np.random.default_rng(0), len(first)
    case = cases.Case(np.zeros((1, 2, 2)), CELL, uvw[0], list(FREQUENCIES), "circular")
    cases.store(case, path, np.zeros((rows, CHANNELS, 4), np.complex64), sigma)
    with tables.table(path, readonly=False, ack=False) as table:
        same = {name: table.getcol(name) for name in ("FLAG", "WEIGHT", "SIGMA", "ANTENNA1", "ANTENNA2", "STATE_ID")}
        table.addrows(rows * (len(hours) - 1))
        for number, baselines in enumerate(uvw):
            data = np.stack(stokes_of(baselines)[[0, 1, 2, 0]], axis=-1)
            data += np.float32(sigma) * random.standard_normal((*data.shape, 2), np.float32).view(np.complex64)[..., 0]
            stamp = track.times.mean() + seconds[number] - seconds.mean()
            constant = {"TIME": stamp, "TIME_CENTROID": stamp, "INTERVAL": SECONDS, "EXPOSURE": SECONDS}
            columns = {name: np.full(rows, value) for name, value in constant.items()}
            columns["SCAN_NUMBER"] = np.full(rows, number // INTEGRATIONS + 1)
            for name, values in {**same, **columns, "DATA": data, "UVW": baselines}.items():
                table.putcol(name, values, number * rows, rows)
    with tables.table(f"{path}/SPECTRAL_WINDOW", readonly=False, ack=False) as table:
        for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
            table.putcol(name, np.full((1, CHANNELS), 600e6 / CHANNELS))


def reading_seconds(path):
    start = time.perf_counter()
    with tables.table(str(path), ack=False) as table:
        for row in range(0, table.nrows(), 1000):
            table.getcol("DATA", row, 1000)
            table.getcol("FLAG", row, 1000)
    return time.perf_counter() - start


def main():
    vis = OUT / "large.ms"
    if not vis.exists():
        write(str(vis.with_suffix(".partial")))
        vis.with_suffix(".partial").rename(vis)
    reading = reading_seconds(vis)
    run = ours("tpolsara", vis, imsize=512, cell=f"{CELL}arcsec", stokes="IQUV", memory="2GB")
    report = Report("large-file")
    report.table("10⁸ samples", "Seconds", "Reading once", "MB", "Residual (σ)", "Flux / truth", "Grade", "Stages")
    figures = run["wall"], reading, run["megabytes"], run["residual_rms"]["I"] / NOISE
    flux = run["flux"]["I"] / sum(source[0] for source in SOURCES)
    report.row(*(f"{figure:.4g}" for figure in (*figures, flux)), run["verdict"]["grade"], run["seconds"])


if __name__ == "__main__":
    main()
