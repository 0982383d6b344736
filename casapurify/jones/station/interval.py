"""The time over which a gain is held constant."""

from dataclasses import dataclass

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.conditioning import sessions, time_bins


@dataclass(frozen=True)
class Interval:
    """0 `seconds` is each time stamp, and ∞ is `scans` whole scans. None reaches from one session into the next."""

    seconds: float
    scans: int = 1

    def bins(self, time: Array, scan: Array) -> Array:
        """The number of the interval that each row falls in."""
        bins = time_bins(time, scan, self.seconds)
        if self.scans == 1:
            return bins
        session = sessions(time, scan)
        firsts = np.full(session.max() + 1, bins.max())
        np.minimum.at(firsts, session, bins)
        return np.unique(firsts[session] + (bins - firsts[session]) // self.scans, return_inverse=True)[1]

    def bins_by_window(self, window: Array, time: Array, scan: Array) -> Array:
        """Likewise for rows of several spectral windows, which never share a number."""
        bins = np.zeros(len(time), np.int64)
        for key in np.unique(window):
            rows = window == key
            bins[rows] = bins.max() + 1 + self.bins(time[rows], scan[rows])
        return bins

    def __lt__(self, other: "Interval") -> bool:
        return (self.seconds, self.scans) < (other.seconds, other.scans)

    def __str__(self) -> str:
        if np.isfinite(self.seconds):
            return f"{self.seconds:g}s" if self.seconds else "int"
        return "scan" if self.scans == 1 else f"{self.scans} scans"


def candidates(time: Array, scan: Array) -> list[Interval]:
    """From all the scans together down to single time stamps, by factors of two."""
    stamps, first = np.unique(time, return_index=True)
    scan_of_stamp = time_bins(stamps, scan[first], np.inf)
    doublings = int(np.ceil(np.log2(scan_of_stamp.max() + 1)))
    found = [Interval(np.inf, scans=2**power) for power in range(doublings, -1, -1)]
    longest_scan = np.bincount(scan_of_stamp).max()
    if longest_scan > 1:
        step = float(np.median(np.diff(stamps)[np.diff(scan_of_stamp) == 0]))
        doublings = int(np.ceil(np.log2(longest_scan))) - 1
        # Rounded to the digits that are printed, so that the logged solint can be given again.
        found += [Interval(float(f"{step * 2**power:.6g}")) for power in range(doublings, 0, -1)]
        found.append(Interval(0.0))
    return found
