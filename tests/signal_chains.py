"""Observations through a faulty signal chain, multiplied out without casapurify."""

import numpy as np
from casacore import tables
from truth import CIRCULAR, DEC, LATITUDE, hour_angle, observe

SKY = {(40, 20): (1.0, 0.1, -0.2, 0), (18, 37): (0.5, -0.1, 0.05, 0), (30, 48): (0.3, 0, 0, 0)}
STATIONS, STEPS, CHANNELS, SIGMA = 12, 24, 8, 0.02


def rotations(window):
    """P, (row, 2, 2): the parallactic rotation, which the stations share."""
    hour, latitude = hour_angle(window.time), LATITUDE + np.radians(0.18)  # Geodetic.
    angle = np.arctan2(np.sin(hour), np.tan(latitude) * np.cos(DEC) - np.sin(DEC) * np.cos(hour))
    cos, sin = np.cos(angle), np.sin(angle)
    if window.correlations == CIRCULAR:
        return np.array([[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]]).transpose(2, 0, 1)
    return np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)


def electronics(terms, seed=0):
    """G·K·B·D·X as (time, channel, station, 2, 2). Each but X has a mean of zero over the stations."""
    random = np.random.default_rng(seed)

    def draw(*shape, size):
        values = size * random.standard_normal((*shape, STATIONS, 2, 2)).view(complex)[..., 0]
        return values - values.mean(axis=-2, keepdims=True)

    band = np.linspace(-0.5, 0.5, CHANNELS)[:, None, None]
    drift = np.cumsum(draw(STEPS, 1, size=0.02), axis=0)
    logs = ("G" in terms) * (drift + 2j * drift.imag[..., :1])
    logs = logs + ("K" in terms) * 1j * band * draw(size=0.5).real + ("B" in terms) * draw(CHANNELS, size=0.02)
    dterms = ("D" in terms) * (draw(size=0.03) + band * draw(size=0.03))
    one = np.ones(dterms.shape[:2])
    leakage = np.array([[one, dterms[..., 0]], [dterms[..., 1], one]]).transpose(2, 3, 0, 1)
    return np.exp(logs)[..., None] * leakage * [np.exp(0.5j * ("X" in terms)), 1]


def through(terms, correlations=CIRCULAR, sky=SKY, frame="sky"):
    """The window that the chain gives, in the sky's frame or the feeds', and the data of a perfect one."""
    window = observe(sky, correlations, sigma=0, channels=CHANNELS)
    clean, turn = window.data, rotations(window)[:, None]
    back = turn.conj().swapaxes(2, 3) if frame == "sky" else np.eye(2)
    chain, step = electronics(terms), np.unique(window.time, return_inverse=True)[1]
    first, second = (back @ chain[step, :, end] @ turn for end in (window.first, window.second))
    seen = first @ clean.reshape(-1, CHANNELS, 2, 2) @ second.conj().swapaxes(2, 3)
    window.data = seen.reshape(clean.shape) + observe({(0, 0): (0, 0, 0, 0)}, sigma=SIGMA, channels=CHANNELS).data
    window.weight /= SIGMA**2
    return window, clean


def column(path, name="DATA"):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)
