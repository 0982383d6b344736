"""Observations through effects that differ with direction, summed directly and without casapurify."""

import numpy as np
from astropy.io import fits
from signal_chains import rotations
from truth import ARCSEC, CIRCULAR, LIGHT, RESPONSE, cosines, fringes, observe, stations

SKY = {
    (44, 18): (1.0, 0.1, -0.05, 0),
    (16, 40): (0.7, 0, 0, 0),
    (36, 50): (0.5, 0, 0, 0),
    (31, 30): (0.4, 0, 0, 0),
    (52, 38): (0.4, 0, 0, 0),
    (20, 16): (0.3, 0, 0, 0),
}
STATIONS, STEPS, SIGMA = 12, 24, 0.02
NOISE = SIGMA / np.sqrt(2 * 4 * STEPS * 66)
DISH = "gaussian:80m"


def voltage(across, up, frequency):
    return np.exp(-2 * np.log(2) * (across**2 + up**2) * (80 * frequency / LIGHT / 1.029) ** 2)


def round_beam(across, up, frequency):
    return voltage(across, up, frequency)[..., None, None] * np.eye(2)


def polarized_beam(across, up, frequency):
    """Squinted, elliptical and leaking, with no symmetry that would hide a wrong sign."""
    leak = voltage(across, up, frequency) * (20 * across + 15j * up + 1e4 * across * up)
    hands = voltage(across - 8 * ARCSEC, 1.03 * up, frequency), voltage(across, up - 6 * ARCSEC, frequency)
    return np.moveaxis(np.array([[hands[0], leak], [0.5j * leak, hands[1]]]), (0, 1), (-2, -1))


def write_beam(prefix, hands="rl", beam=polarized_beam, sign=1):
    frequencies, step = 1.38e9 + 2.5e7 * np.arange(5), 20 / 3600
    up, across = np.radians(step) * np.mgrid[-40:41, -40:41]
    cube, header = np.array([beam(sign * across, up, frequency) for frequency in frequencies], complex), fits.Header()
    for number, axis in enumerate([("L", 41, 0, step), ("M", 41, 0, step), ("FREQ", 1, 1.38e9, 2.5e7)], start=1):
        header.update(
            {f"{key}{number}": value for key, value in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT"), axis, strict=True)}
        )
    for row, column in np.ndindex(2, 2):
        for name, part in (("re", np.real), ("im", np.imag)):
            fits.writeto(f"{prefix}_{hands[row]}{hands[column]}_{name}.fits", part(cube[..., row, column]), header)
    return f"{prefix}_$(corr)_$(reim).fits"


def wander(*shape, seed=0):
    """(step, …), smooth, with a mean of zero and an rms of one."""
    walk = np.cumsum(np.random.default_rng(seed).standard_normal((STEPS, *shape)), axis=0)
    return (walk - walk.mean(axis=0)) / (walk - walk.mean(axis=0)).std()


def screen_phases(window, places):
    """(step, station, source): two travelling waves 300 km away, seen from each station's u and v."""
    ends = window.uvw[window.first == 0].reshape(STEPS, STATIONS - 1, 3)[..., :2]
    pierced = np.pad(ends, ((0, 0), (1, 0), (0, 0)))[:, :, None] + 3e5 * places
    steps = np.arange(STEPS)[:, None, None]
    return np.sin(pierced @ [9e-4, 3e-4] + 0.4 * steps) + np.sin(pierced @ [-2e-4, 8e-4] - 0.3 * steps)


def seen(
    correlations=CIRCULAR,
    beam=round_beam,
    pointing=0.0,
    gains=None,
    curves=1.0,
    sky=SKY,
    sigma=SIGMA,
    beam_of_first_two=None,
):
    """`pointing` is (step, station, 2), `curves` (step, source), and `gains` gives (step, station, source, channel)."""
    window = observe({(0, 0): (0, 0, 0, 0)}, correlations, sigma=sigma)
    step, turn = np.unique(window.time, return_inverse=True)[1], rotations(window)
    angle = np.angle(turn[:, 1, 1]) if correlations == CIRCULAR else np.arctan2(turn[:, 0, 1], turn[:, 0, 0])
    east, north = cosines(*np.transpose(list(sky)))
    on_dish = np.outer(np.exp(1j * angle), east + 1j * north)
    errors = np.broadcast_to(pointing, (STEPS, len(stations()), 2)) @ [1, 1j]
    factors = gains(window, np.column_stack([east, north])) if gains else np.ones((STEPS, STATIONS, 1, 1))

    def jones(station):
        offsets = (on_dish - errors[step, station, None])[..., None]
        matrices = beam(offsets.real, offsets.imag, window.frequencies)
        if beam_of_first_two:
            matrices[station < 2] = beam_of_first_two(offsets.real, offsets.imag, window.frequencies)[station < 2]
        matrices = matrices * factors[step, station, ..., None, None]
        return turn.conj().swapaxes(1, 2)[:, None, None] @ matrices @ turn[:, None, None]

    brightness = (np.array(list(sky.values())) @ np.array([RESPONSE[name] for name in correlations]).T).reshape(
        -1, 1, 2, 2
    )
    each = jones(window.first) @ brightness @ jones(window.second).conj().swapaxes(-1, -2)
    weights = (
        fringes(window.uvw, window.frequencies, east, north) * np.broadcast_to(curves, (STEPS, len(sky)))[step, None]
    )
    window.data += np.einsum("rcs,rscij->rcij", weights, each).reshape(window.data.shape)
    return window
