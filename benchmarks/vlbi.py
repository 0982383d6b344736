"""Leakage, gains and error maps on the EHT's coverage: python benchmarks/vlbi.py [section …]"""

import shutil
from dataclasses import replace

import numpy as np
from astropy.io import fits
from harness import M87, OBSERVED, OUT, cases, nrmse, pixels, reference, run_sections
from scipy.ndimage import fourier_shift
from scipy.optimize import minimize

from casapurify import tmeasure, tpolsara
from casapurify.jones.station.field_angle import field_angles, mount_name
from casapurify.simulate.coverage import borrowed
from casapurify.simulate.ms_writer import write_measurement_set

BANDS = {band: OBSERVED / f"eht-m87-apr11-{band}.uvfits" for band in ("lo", "hi")}


def m87(report):
    report.table(
        "M87 with leakage='LM,AZ,PV'",
        "Band",
        "Diameter (µas)",
        "Orientation (°)",
        "mean m (%)",
        "net m (%)",
        "β₂ amplitude",
        "β₂ phase (°)",
        "Seconds",
    )
    found = {}
    for name, vis in {**BANDS, "both": list(BANDS.values())}.items():
        summary = found[name] = tpolsara(vis, OUT / f"m87-{name}", overwrite=True, leakage="LM,AZ,PV", **M87)
        ring = tmeasure(summary["outputs"]["model"], blur="20uas", ringblur="5uas")
        report.row(
            name,
            f"{ring['diameter']:.1f}",
            f"{ring['orientation']:.0f}",
            f"{100 * ring['m_avg']:.1f}",
            f"{100 * ring['m_net']:.1f}",
            f"{ring['beta2_amplitude']:.3f}",
            f"{ring['beta2_phase']:.0f}",
            f"{summary['seconds']['total']:.0f}",
        )
    report.table("D-terms (%)", "Feed", "lo", "hi", "Difference", "Error of lo")
    for station, hand in ((station, hand) for station in ("LM", "AZ", "PV") for hand in "RL"):
        low, high = (100 * complex(*found[band]["dterms"][station][hand]) for band in BANDS)
        error = 100 * max(found["lo"]["dterm_errors"][station][hand])
        report.row(f"{station} {hand}", f"{low:.1f}", f"{high:.1f}", f"{abs(low - high):.1f}", f"{error:.1f}")


def corrupted(seed, leaky=False, drifting=False, sigma=None):
    """The forward jet on the low band's coverage, through the full Jones product. `sigma` None is the file's noise."""
    case, coverage, random = cases.CASES["forward-jet"](), borrowed(BANDS["lo"], ""), np.random.default_rng(seed)
    (chunk,), observation = coverage.chunks, coverage.observation
    count, rows = len(observation.stations), np.arange(len(chunk.uvw))
    clean = cases.observe(replace(case, uvw=chunk.uvw, freqs=list(chunk.frequencies), sigma=1e-30), 0)[0]
    dterms = leaky * random.uniform(0.02, 0.15, (count, 2)) * np.exp(2j * np.pi * random.random((count, 2)))
    amplitude, phase = drifting * random.standard_normal((2, chunk.scan.max() + 1, count))
    gains = (1 + 0.1 * amplitude) * np.exp(1j * np.radians(20) * phase)
    angles = [
        field_angles(station, mount_name(station.mount), observation.centre, chunk.time)
        for station in observation.stations
    ]

    def jones(antennas):
        turn, one = np.exp(2j * np.array(angles)[antennas, rows]), np.ones(len(rows))
        matrix = np.array([[one, dterms[antennas, 0] * turn], [dterms[antennas, 1] / turn, one]])
        return (matrix * gains[chunk.scan, antennas]).transpose(2, 0, 1)

    seen = jones(chunk.antenna1) @ clean.reshape(-1, 2, 2) @ jones(chunk.antenna2).conj().transpose(0, 2, 1)
    data = seen.reshape(-1, 4).T[[0, 3, 1, 2], :, None]
    weights = np.full(data.shape, sigma**-2.0) if sigma else _file_weights()
    data = data + random.standard_normal((*data.shape, 2)).view(complex)[..., 0] / np.sqrt(weights)
    shutil.rmtree(OUT / "jones.ms", ignore_errors=True)
    write_measurement_set(OUT / "jones.ms", observation, [replace(chunk, data=data.astype("c8"), weights=weights)], 2e9)
    return replace(reference("forward-jet"), vis=OUT / "jones.ms"), dict(
        zip(observation.station_names, dterms, strict=True)
    )


def _file_weights():
    return fits.getdata(BANDS["lo"]).data[..., 2].reshape(-1, 4).T[..., None].astype(float)


def image(data, **parameters):
    summary = tpolsara(data.vis, OUT / "jones", overwrite=True, **data.grid, **parameters)
    spectrum = np.fft.fft2(pixels(summary["outputs"]["model.fits"])[0])
    aligned = minimize(
        lambda shift: nrmse(np.fft.ifft2(fourier_shift(spectrum, shift)).real, data.sky[0]),
        [0.1, 0.1],
        method="Nelder-Mead",
    )
    return {**summary, **data.score(summary), "aligned": aligned.fun}


def jones(report):
    report.table(
        "The forward jet with D-terms of 2–15%, or gain errors of 10% and 20°",
        "Noise",
        "Seed",
        "Worst D-term error",
        "Worst but for PV and SM",
        "NRMSE P: clean, solved",
        "NRMSE I: clean, self-calibrated",
    )
    for sigma, seed in ((5e-3 / 2**0.5, 0), (5e-3 / 2**0.5, 1), (None, 0)):
        clean = image(corrupted(seed, sigma=sigma)[0])
        data, truth = corrupted(seed, leaky=True, sigma=sigma)
        solved = image(data, leakage="all")
        errors = {
            name: max(
                abs(complex(*solved["dterms"][name][hand]) - value)
                for hand, value in zip("RL", true_terms, strict=True)
            )
            for name, true_terms in truth.items()
        }
        gained = image(corrupted(seed, drifting=True, sigma=sigma)[0], selfcal="ap")
        report.row(
            "the jet case's" if sigma else "the file's",
            seed,
            f"{max(errors.values()):.4f}",
            f"{max(error for name, error in errors.items() if name not in ('PV', 'SM')):.4f}",
            f"{clean['nrmse_p']:.3f}, {solved['nrmse_p']:.3f}",
            f"{clean['aligned']:.3f}, {gained['aligned']:.3f}",
        )


def dterm_errors(report, seeds=10):
    scores = {}
    for seed in range(seeds):
        data, truth = corrupted(seed, leaky=True)
        solved = image(data, leakage="all")
        for name, true_terms in truth.items():
            found, stated = (np.array(list(solved[key][name].values())) for key in ("dterms", "dterm_errors"))
            scores.setdefault(name, []).append((found - true_terms.view(float).reshape(2, 2)) / stated)
    report.table(f"D-terms at the file's noise: rms of the error over the stated error, {seeds} seeds", *scores)
    report.row(*(f"{np.sqrt(np.mean(np.square(errors))):.2f}" for errors in scores.values()))


def error_maps(report):
    data, kinds, draws = reference("forward-jet"), ("model", "image", "poli", "pola"), 10
    outputs = tpolsara(data.vis, OUT / "errors", overwrite=True, errormaps=draws, **data.grid)["outputs"]
    claimed = {kind: pixels(outputs[f"{kind}.error.fits"]) for kind in kinds}
    runs = []
    for seed in range(1, draws + 1):
        fresh = tpolsara(reference("forward-jet", seed).vis, OUT / "fresh", overwrite=True, **data.grid)["outputs"]
        runs.append({kind: pixels(fresh[f"{kind}.fits"]) for kind in kinds})
    source = runs[0]["image"][0] > 0.1 * runs[0]["image"][0].max()
    report.table(f"Error maps over the scatter of {draws} fresh seeds, median on the source", *kinds)
    ratios = [claimed[kind] / np.std([run[kind] for run in runs], axis=0, ddof=1) for kind in kinds]
    report.row(*(f"{np.nanmedian(ratio[..., source]):.2f}" for ratio in ratios))


if __name__ == "__main__":
    run_sections("vlbi", m87, jones, dterm_errors, error_maps)
