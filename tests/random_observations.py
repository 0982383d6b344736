"""Small random observations of known skies, with at most one fault, made by direct sums and without casapurify."""

from dataclasses import dataclass, field

import numpy as np
import truth
from astropy.io import fits
from scipy.special import j1

# Each fault, with the cause that the verdict should name.
FAULTS = {
    "slow gains": "calibration",
    "fast gains": "calibration",
    "one station": "calibration",
    "bandpass": "bandpass",
    "baselines": "baselines",
    "leakage": "leakage",
    "pointing": "direction",
    "flare": "variability",
    "line": "spectrum",
    "absorption": "absorption",
    "mask": "mask",
    "outside": "outside",
    "interference": "interference",
    "niter": "iterations",
    "timebin": "smearing",
}
NOISE = 1e-3  # Jy/beam


@dataclass
class Gaussian:
    """Its offsets and deviation are in radians, and its fluxes in Jy at the middle of the band."""

    place: np.ndarray
    width: float
    stokes: np.ndarray
    index: float = 0.0

    def visibilities(self, window):
        """(row, channel, Stokes)."""
        lengths = np.hypot(*window.uvw.T[:2])[:, None] * window.frequencies / truth.LIGHT
        fringes = truth.fringes(window.uvw, window.frequencies, *self.place)[..., 0]
        spectrum = (window.frequencies / window.frequencies.mean()) ** self.index
        return (fringes * spectrum * np.exp(-2 * (np.pi * self.width * lengths) ** 2))[..., None] * self.stokes


@dataclass
class Observation:
    window: truth.Window
    sources: list
    task: str
    parameters: dict
    fault: str | None = None
    cell: float = field(default=0.0)

    def error(self, summary):
        """The image's rms error over the thermal noise, in its worst plane: over the field, or on the sources."""
        image, header = fits.getdata(summary["outputs"]["image.fits"], header=True)
        image = image[0]
        size = image.shape[-1]
        offsets = np.stack(truth.cosines(*np.indices((size, size)), size, self.cell / truth.ARCSEC), -1)
        angle = np.radians(header["BPA"])
        axes = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
        axes = axes * np.radians([header["BMAJ"], header["BMIN"]]) / np.sqrt(8 * np.log(2))
        beam, expected = axes @ axes.T, np.zeros(image.shape)
        for source in self.sources:
            covariance, apart = beam + source.width**2 * np.eye(2), offsets - source.place
            shape = np.exp(-np.sum(apart @ np.linalg.inv(covariance) * apart, -1) / 2)
            expected += np.multiply.outer(source.stokes[: len(image)], shape) * np.sqrt(
                np.linalg.det(beam) / np.linalg.det(covariance)
            )
        squares = ((image - expected) / NOISE) ** 2
        on_source = np.abs(expected[0]) > 3 * NOISE
        return float(np.sqrt(max(squares.mean(axis=(1, 2)).max(), squares[:, on_source].mean(axis=1).max())))


def _empty_track(random, channels):
    """A track with noise alone, and a cell that samples its longest baseline's fringe three to five times."""
    options = {
        "antennas": int(random.integers(10, 22)),
        "steps": 4 * int(random.integers(5, 11)),
        "channels": channels,
        "correlations": (truth.CIRCULAR, truth.LINEAR)[random.integers(2)],
    }
    samples = options["antennas"] * (options["antennas"] - 1) // 2 * options["steps"] * channels
    window = truth.observe(
        {(0, 0): (0, 0, 0, 0)}, sigma=NOISE * np.sqrt(2 * samples), seed=random.integers(1 << 30), **options
    )
    window.uvw = window.uvw * [*random.uniform(0.7, 1, 2), 1] * 10 ** random.uniform(0, 1)
    # Files seldom have weights of the right scale.
    window.weight *= 10 ** random.uniform(-2, 2) if random.random() < 0.5 else 1
    longest = np.hypot(*window.uvw.T[:2]).max() * window.frequencies.max() / truth.LIGHT
    return window, 1 / longest / random.uniform(3, 5)


def draw(seed, fault=None):
    random = np.random.default_rng([seed, 26])
    channels = int(random.choice([8, 12] if fault in ("bandpass", "line") else [1, 2, 4, 8]))
    window, cell = _empty_track(random, channels)
    size = int(random.choice([96, 112, 128]))
    is_polarized = fault == "leakage" or random.random() < 0.25
    brightest = NOISE * 10 ** (random.uniform(2.3, 3.3) if fault else random.uniform(1, 3.5))
    sources = []
    for rank in range(1, random.integers(3, 10)):
        width = cell * random.uniform(1, 3.5) * (random.random() < 0.35)
        flux = brightest / rank**1.2 * (1 + (width / cell / 2) ** 2)
        fractions = random.normal(0, 0.08, 2) * is_polarized
        place = random.uniform(-0.38, 0.38, 2) * size * cell
        sources.append(Gaussian(place, width, flux * np.array([1, *fractions, 0]), random.normal(-0.6, 0.4)))
    parameters = {
        "imsize": size,
        "cell": f"{cell / truth.ARCSEC:.10g}arcsec",
        **({"stokes": "IQU"} if is_polarized else {}),
    }
    observation = Observation(window, sources, "tpolsara" if is_polarized else "tpurify", parameters, fault, cell)
    stokes = np.array([source.visibilities(window) for source in sources])
    stokes = _with_faulty_sky(observation, stokes, random)
    signal = stokes @ np.array([truth.RESPONSE[name] for name in window.correlations]).T
    window.data += _with_faulty_data(observation, signal, random)
    return observation


def _station_gains(random, window, spread, run):
    """g_a·conj(g_b) as (row, 1), with new gains after each run of times."""
    bins = np.unique(window.time, return_inverse=True)[1] // run
    gains = np.exp(random.normal(0, spread, (bins.max() + 1, window.second.max() + 1, 2)) @ [0.5, 1j])
    return (gains[bins, window.first] * gains[bins, window.second].conj())[:, None]


def _with_faulty_sky(observation, stokes, random):
    """From (source, row, channel, Stokes) to the sum over the sources."""
    window, parameters, fault = observation.window, observation.parameters, observation.fault
    first, size, cell = observation.sources[0], parameters["imsize"], observation.cell
    if fault == "pointing":
        for values in stokes:
            values *= _station_gains(random, window, 0.25, 4)[..., None]
    elif fault == "flare":
        phases = 2 * np.pi * random.uniform(1, 3) * (window.time - window.time[0]) / np.ptp(window.time)
        stokes[0] *= (1 + 0.6 * (np.sin(phases) - np.sin(phases).mean()))[:, None, None]
    elif fault == "line":
        line = np.eye(len(window.frequencies))[random.integers(1, len(window.frequencies) - 1)]
        stokes[0] *= (1 + 3 * (line - line.mean()))[:, None]
    elif fault in ("absorption", "outside"):
        turn = np.exp(2j * np.pi * random.random())
        place = (
            np.array([turn.real, turn.imag])
            * size
            * cell
            * (0.3 if fault == "absorption" else random.uniform(0.75, 1.5))
        )
        sign = -0.5 if fault == "absorption" else 3
        observation.sources.append(
            Gaussian(place, cell * random.uniform(0, 4), np.array([sign * first.stokes[0], 0, 0, 0]))
        )
        return stokes.sum(axis=0) + observation.sources[-1].visibilities(window)
    elif fault == "mask":
        x, y = size // 2 + first.place * [-1, 1] / cell
        parameters["mask"] = f"circle[[{x:.1f}pix,{y:.1f}pix],12pix]"
    elif fault == "niter":
        parameters |= {"niter": int(random.integers(2, 8)), "points": False}
    elif fault == "timebin":
        parameters["timebin"] = "scan"
    return stokes.sum(axis=0)


def _with_faulty_data(observation, signal, random):
    """`signal` is (row, channel, correlation)."""
    window, fault = observation.window, observation.fault
    first, second = window.first, window.second
    stations, spread = second.max() + 1, random.uniform(0.08, 0.3)
    if fault in ("slow gains", "fast gains"):
        return signal * _station_gains(random, window, spread, 4 if fault == "slow gains" else 1)[..., None]
    if fault == "one station":
        gains = np.where(np.arange(stations) == random.integers(stations), 1.5 * np.exp(1j), 1)
        return signal * (gains[first] * gains[second].conj())[:, None, None]
    if fault == "bandpass":
        gains = np.exp(random.normal(0, spread, (stations, len(window.frequencies), 2)) @ [1, 1j])
        return signal * (gains[first] * gains[second].conj())[..., None]
    if fault == "baselines":
        return signal * (1 + random.normal(0, spread, (stations, stations, 2)) @ [1, 1j])[first, second, None, None]
    if fault == "leakage":
        jones = np.eye(2) + (1 - np.eye(2)) * (random.normal(0, spread / 2, (stations, 2, 2, 2)) @ [1, 1j])
        matrices = signal.reshape(*signal.shape[:2], 2, 2)
        return (jones[first, None] @ matrices @ jones[second, None].conj().swapaxes(2, 3)).reshape(signal.shape)
    if fault == "interference":
        observation.parameters["downweight"] = False
        hit = random.random(signal.shape[:2]) < 0.005
        return signal + (hit * 60 * window.data.std() * np.exp(2j * np.pi * random.random(hit.shape)))[..., None]
    return signal


def disk(seed, missed, peak):
    """A uniform disk, ten beams across and `peak` times the noise, of which the shortest baseline misses this share.

    Returns the window, the parameters and the true flux. The seed draws only the noise.
    """
    window = truth.observe({(0, 0): (0, 0, 0, 0)}, sigma=1, seed=seed, antennas=24, steps=40, channels=1)
    lengths = np.hypot(*window.uvw.T[:2]) * window.frequencies[0] / truth.LIGHT
    cell = 1 / lengths.max() / 4
    radius = 22 * cell
    trials = np.linspace(1e-6, 3.8, 2000)
    shortest = np.interp(missed, 1 - 2 * j1(trials) / trials, trials) / (2 * np.pi * radius)
    # The few shortest baselines are moved in, to where they miss that share.
    is_short = lengths < max(np.quantile(lengths, 0.03), shortest)
    scales = np.where(
        is_short, np.maximum(shortest, 1e-3 * lengths) * (1 + lengths / lengths[is_short].max()) / lengths, 1
    )
    window.uvw, lengths = window.uvw * scales[:, None], lengths * scales
    flux = peak * NOISE * np.pi * radius**2 / (50 * cell**2)
    phases = 2 * np.pi * radius * lengths
    sigma = NOISE * np.sqrt(2 * len(lengths))
    window.data = sigma * window.data + (flux * 2 * j1(phases) / phases)[:, None, None] * [1, 0, 0, 1]
    window.weight /= sigma**2
    window.uvw[:, 2] = 0
    return window, {"imsize": 128, "cell": f"{cell / truth.ARCSEC:.10g}arcsec"}, flux
