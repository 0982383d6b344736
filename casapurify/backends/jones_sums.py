"""Adding up what a Jones matrix at each end of a baseline changes of a source's visibilities.

Each kernel adds fringe · (what the stations see − `usual` · flux) to `out` (Stokes, row, channel). `fringe` is (row,
channel), `usual` is (channel,), `fluxes` is (Stokes, channel), and `first` and `second` give each row's sightings. A
row's flux is also times its entry of `factors`.
"""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel


@kernel
def add_scalar(
    out: Array, fringe: Array, fluxes: Array, usual: Array, gains: Array, first: Array, second: Array, factors: Array
) -> None:
    """`gains` are (sighting, channel), and the same for both hands."""
    change = np.empty(len(usual), np.complex64)
    for row in range(len(first)):
        a, b, factor = gains[first[row]], gains[second[row]], factors[row]
        for channel in range(len(usual)):
            change[channel] = fringe[row, channel] * (a[channel] * np.conj(b[channel]) * factor - usual[channel])
        for plane in range(len(out)):
            for channel in range(len(usual)):
                out[plane, row, channel] += change[channel] * fluxes[plane, channel]


@kernel
def add_full(
    out: Array, fringe: Array, fluxes: Array, usual: Array, jones: Array, first: Array, second: Array, factors: Array
) -> None:
    """`jones` is (sighting, 4, channel), row by row, for linear hands to the north and to the east. Stokes is IQUV."""
    half, turn = np.float32(0.5), np.complex64(1j)
    left = np.empty_like(jones)
    for sighting in range(len(jones)):
        for channel in range(len(usual)):
            i, q, u, v = fluxes[0, channel], fluxes[1, channel], fluxes[2, channel], fluxes[3, channel]
            for top in (0, 2):
                x, y = jones[sighting, top, channel], jones[sighting, top + 1, channel]
                left[sighting, top, channel] = (x * (i + q) + y * (u - turn * v)) * half
                left[sighting, top + 1, channel] = (x * (u + turn * v) + y * (i - q)) * half
    right = np.conj(jones)
    for row in range(len(first)):
        a, b, factor = left[first[row]], right[second[row]], factors[row]
        for channel in range(len(usual)):
            xx = a[0, channel] * b[0, channel] + a[1, channel] * b[1, channel]
            xy = a[0, channel] * b[2, channel] + a[1, channel] * b[3, channel]
            yx = a[2, channel] * b[0, channel] + a[3, channel] * b[1, channel]
            yy = a[2, channel] * b[2, channel] + a[3, channel] * b[3, channel]
            seen, plain = fringe[row, channel] * factor, fringe[row, channel] * usual[channel]
            out[0, row, channel] += seen * (xx + yy) - plain * fluxes[0, channel]
            out[1, row, channel] += seen * (xx - yy) - plain * fluxes[1, channel]
            out[2, row, channel] += seen * (xy + yx) - plain * fluxes[2, channel]
            out[3, row, channel] += seen * turn * (yx - xy) - plain * fluxes[3, channel]
