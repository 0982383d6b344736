"""A Jones term that is solved with the image: a delay for each station.

tpurify("my.ms", "out", jones=[Delay]) writes the delays to out.calibration.json.
"""

import numpy as np

from casapurify import parts


class Delay(parts.StationTerm):
    """J = exp(2πi·τ·(ν − ν₀)), for a station's delay τ and the middle ν₀ of the band.

    The solver wants values of about one, so each is the phase in radians that τ gives at the top of the band.
    """

    varies_with = parts.Varies.STATION | parts.Varies.FREQUENCY

    def __init__(self, schedule):
        self.names = schedule.station_names
        lowest, highest = schedule.frequencies[[0, -1]]
        self.middle = (lowest + highest) / 2
        self.half_width = (highest - lowest) / 2
        self.values = np.zeros(len(self.names))
        self.spreads = np.ones(len(self.names))  # The deviation of each value's prior.

    def matrices(self, chunk, stations):
        """J for each row and channel. It is a scalar, as both hands have the same delay."""
        return np.exp(1j * np.outer(self.values[stations], self.place_in_band(chunk)))

    def derivatives(self, chunk, stations):
        """Each row's J depends on one value, which is that of its station."""
        yield stations, 1j * self.place_in_band(chunk) * self.matrices(chunk, stations)

    def record(self):
        nanoseconds = 1e9 * self.values / (2 * np.pi * self.half_width)
        return {"delays_ns": dict(zip(self.names, nanoseconds.tolist(), strict=True))}

    def place_in_band(self, chunk):
        """Of each channel, from −1 at the bottom of the band to 1 at the top."""
        return (chunk.frequencies - self.middle) / self.half_width
