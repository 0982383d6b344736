"""The loops over a facet's pixels, on either side of the FFT along its rows.

A term's screen is the grid correction times T_order(t), with t as in `w_series`. Let δ be a pixel's offset from the
facet's centre along one axis, and c the centre's direction cosine on that axis. Then `x_factors` (3, x) and
`y_factors` (y, 3) hold the grid correction, δ² and 2cδ + δ². `sphere` holds the centre's n₀, and 1/(2n₀Δ).

Indices are unsigned where a loop must be vectorised, as a signed one needs a test for counting from the end.
"""

import numpy as np
from numpy import uintp

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel


@kernel
def _screen_row(x_factors: Array, row_factors: Array, sphere: Array, order: int, work: Array) -> None:
    """Write the screen along one row to `work[0]`. The other two lines of `work` (3, x) are overwritten."""
    screen = work[0]
    previous = work[1]
    t = work[2]
    x_corrections, x_squares, x_rises = x_factors[0], x_factors[1], x_factors[2]
    y_correction, y_square, y_rise = row_factors[0], row_factors[1], row_factors[2]
    n_centre = sphere[0]
    scale = sphere[1]
    for x in range(len(screen)):
        screen[x] = y_correction * x_corrections[x]
    if order == 0:
        return
    # A point of the unit sphere at a distance d from the centre lies d²/2n₀ below the tangent plane.
    # Unlike a difference of two values of n, this loses no precision.
    for x in range(len(screen)):
        n_fall = (x_rises[x] + y_rise) / (n_centre + np.sqrt(n_centre * n_centre - x_rises[x] - y_rise))
        t[x] = np.float32(1) - scale * (x_squares[x] + y_square + n_fall * n_fall)
    for x in range(len(screen)):
        previous[x] = screen[x]
        screen[x] *= t[x]
    # T_(k+1) = 2t·T_k − T_(k−1).
    for _ in range(order - 1):
        for x in range(len(screen)):
            following = (t[x] + t[x]) * screen[x] - previous[x]
            previous[x] = screen[x]
            screen[x] = following


@kernel
def pad_rows(image: Array, x_factors: Array, y_factors: Array, sphere: Array, order: int, rows: Array) -> None:
    """Write the image times a term's screen to the longer `rows`, with the central column first and zeros between."""
    ny, nx = image.shape
    width = rows.shape[1]
    half = nx // 2
    work = np.empty((3, nx), np.float32)
    screen = work[0]
    for y in range(ny):
        _screen_row(x_factors, y_factors[y], sphere, order, work)
        pixels = image[y]
        row = rows[y]
        for x in range(uintp(nx - half)):
            row[x] = pixels[uintp(half) + x] * screen[uintp(half) + x]
        row[nx - half : width - half] = 0
        for x in range(uintp(half)):
            row[uintp(width - half) + x] = pixels[x] * screen[x]


@kernel
def add_rows(
    rows: Array, x_factors: Array, y_factors: Array, sphere: Array, order: int, first_column: int, image: Array
) -> None:
    """Add half the adjoint of `pad_rows` to the image, from `first_column` on. The inverse FFT doubles the rows."""
    nx = x_factors.shape[1]
    width = rows.shape[1]
    half = nx // 2
    work = np.empty((3, nx), np.float32)
    screen = work[0]
    for y in range(len(image)):
        _screen_row(x_factors, y_factors[y], sphere, order, work)
        pixels = image[y, first_column:]
        row = rows[y]
        for x in range(uintp(nx - half)):
            pixels[uintp(half) + x] += np.float32(0.5) * row[x] * screen[uintp(half) + x]
        for x in range(uintp(half)):
            pixels[x] += np.float32(0.5) * row[uintp(width - half) + x] * screen[x]


@kernel
def spectra_to_cells(spectra: Array, first_row: int, margin: int, cells: Array) -> None:
    """Copy the half spectra of real rows to the uv grid, whose columns start at the frequency −`margin`.

    The rows go to `first_row` and those after it, and wrap around. Columns beyond either end of a half spectrum
    follow from its conjugate symmetry.
    """
    ny, frequencies = spectra.shape
    height, columns = cells.shape
    copied = min(frequencies, columns - margin)
    for y in range(ny):
        spectrum = spectra[y]
        row = cells[(first_row + y) % height]
        for x in range(uintp(copied)):
            row[uintp(margin) + x] = spectrum[x]
        for x in range(margin):
            row[x] = spectrum[margin - x].conjugate()
        for x in range(copied, columns - margin):
            row[margin + x] = spectrum[2 * (frequencies - 1) - x].conjugate()


@kernel
def cells_to_spectra(cells: Array, first_row: int, margin: int, spectra: Array) -> None:
    """Apply the adjoint of `spectra_to_cells`."""
    ny, frequencies = spectra.shape
    height, columns = cells.shape
    copied = min(frequencies, columns - margin)
    for y in range(ny):
        spectrum = spectra[y]
        row = cells[(first_row + y) % height]
        for x in range(uintp(copied)):
            spectrum[x] = row[uintp(margin) + x]
        spectrum[copied:] = 0
        for x in range(margin):
            spectrum[margin - x] += row[x].conjugate()
        for x in range(copied, columns - margin):
            spectrum[2 * (frequencies - 1) - x] += row[margin + x].conjugate()
        # The inverse FFT counts every frequency twice but these two.
        spectrum[0] = 2 * spectrum[0].real
        spectrum[frequencies - 1] = 2 * spectrum[frequencies - 1].real
