"""The loops of a `Facet`: over its samples, and over its pixels."""

import numpy as np
from numpy import uintp

from casapurify.backends.fringes import half_turn
from casapurify.backends.vector_sizes import WIDTH
from casapurify.compiler.kernel import Instructions, kernel
from casapurify.core.arrays import Array

footprint = Instructions("casapurify.backends.facets.footprint")
# `first` is the first cell of a sample's footprint, and `index` its place in the data, or the complement of that if it
# stands for its mirror image. `along` and `down` run from −1 to 1 between two cells, and `depth` is z in table steps.
SAMPLE = np.dtype([("first", "i4"), ("index", "i4"), ("along", "f4"), ("down", "f4"), ("depth", "f4")], align=True)
MARGIN = WIDTH // 2
# Samples are sorted into tiles of 2⁵ × 2⁵ cells, which stay in the first-level cache.
_TILE = 5
_BLOCK = 1024


@kernel
def longest(uvw: Array, out: Array) -> None:
    """Of each axis; NaN if any value is not finite."""
    u = v = w = total = 0.0
    for row in range(len(uvw)):
        u, v, w = max(u, abs(uvw[row, 0])), max(v, abs(uvw[row, 1])), max(w, abs(uvw[row, 2]))
        total += uvw[row, 0] + uvw[row, 1] + uvw[row, 2]
    out[0], out[1], out[2] = (u, v, w) if np.isfinite(total) else (np.nan, np.nan, np.nan)


@kernel
def _cell(a: float, b: float, height: int, width: int) -> tuple[float, float, float]:
    """From cycles per pixel: whether the sample or its mirror image is on the grid, and where its footprint starts."""
    x = a - np.rint(a)
    sign = np.copysign(1.0, x)
    y = sign * b + (1 - MARGIN) / height
    return sign, abs(x) * width + 1, (y - np.floor(y)) * height


@kernel
def place(
    uvw: Array, per_metre: Array, mapping: Array, height: int, width: int, pitch: int, first: int, samples: Array,
    turns: Array, tiles: Array, angles: Array,
) -> None:  # fmt: skip
    """`mapping` (4, 3) takes uvw in wavelengths to cycles per pixel along and down, to z and to turns of phase.

    The samples are numbered from `first`. `tiles` and `angles` are room for a number each; they may be the two
    halves of the `turns`, in that order.
    """
    across, channels = (pitch >> _TILE) + 1, len(per_metre)
    starts = np.zeros(((height >> _TILE) + 1) * across + 1, np.uint32)
    for filling in range(2):
        for row in range(len(uvw)):
            u, v, w = uvw[row, 0], uvw[row, 1], uvw[row, 2]
            a, b = mapping[0, 0] * u + mapping[0, 2] * w, mapping[1, 1] * v + mapping[1, 2] * w
            for channel in range(channels):
                scale, index = per_metre[channel], row * channels + channel
                sign, x, y = _cell(a * scale, b * scale, height, width)
                column, line = int(x), int(y)
                if not filling:
                    tiles[index] = (line >> _TILE) * across + (column >> _TILE)
                    starts[tiles[index] + 1] += 1
                    continue
                at = starts[tiles[index]]
                own, starts[tiles[index]] = samples[at], at + 1
                turn = (mapping[3, 0] * u + mapping[3, 1] * v + mapping[3, 2] * w) * scale
                own.first, own.index = line * pitch + column, (first + index) ^ -int(sign < 0)
                own.along, own.down = 2 * (x - column) - 1, 2 * (y - line) - 1
                own.depth, angles[at] = sign * mapping[2, 2] * w * scale, sign * (turn - np.rint(turn))
        for tile in range(1, len(starts) * (not filling)):
            starts[tile] += starts[tile - 1]
    # A turn overwrites only angles that have been copied.
    copied = np.empty(_BLOCK, np.float32)
    for start in range(0, len(turns), _BLOCK):
        block, later = turns[start : start + _BLOCK], angles[start:]
        for n in range(len(block)):
            copied[n] = later[n]
        for n in range(len(block)):
            block[n] = complex(*half_turn(np.float32(np.pi) * copied[n]))


@kernel
def take_values(samples: Array, turns: Array, values: Array, out: Array) -> None:
    """In the samples' order, as the facet's centre sees them. `out` may be the `turns`."""
    for n in range(len(samples)):
        index = samples[n].index
        value = values[uintp(index ^ (index >> 31))]
        out[n] = complex(value.real, value.imag * np.float32(1 | (index >> 31))) * turns[n].conjugate()


@kernel
def add_values(samples: Array, turns: Array, own: Array, values: Array) -> None:
    """The adjoint of `take_values`."""
    for n in range(len(samples)):
        index, value = samples[n].index, own[n] * turns[n]
        values[uintp(index ^ (index >> 31))] += complex(value.real, value.imag * np.float32(1 | (index >> 31)))


@kernel
def _looked_up(table: Array, depth: float) -> float:
    at = uintp(np.int32(depth + np.float32(len(table) // 2)))
    return table[at] + (depth - np.float32(np.int32(at) - len(table) // 2)) * (table[at + uintp(1)] - table[at])


@kernel
def degrid(samples: Array, table: Array, odd: bool, least: float, taps: Array, cells: Array, out: Array) -> None:
    """A sample's coefficient is its entry of the `table`, times i if `odd`. Those of less depth are left out."""
    pitch = cells.shape[1]
    for n in range(len(samples)):
        own = samples[n]
        if abs(own.depth) >= least:
            share, value = (
                _looked_up(table, own.depth),
                footprint.read(cells, own.first, pitch, taps, own.along, own.down),
            )
            real, imag = (-value.imag, value.real) if odd else (value.real, value.imag)
            out[n] += complex(share * real, share * imag)


@kernel
def grid(samples: Array, table: Array, odd: bool, least: float, taps: Array, cells: Array, values: Array) -> None:
    """The adjoint of `degrid`."""
    pitch = cells.shape[1]
    for n in range(len(samples)):
        own = samples[n]
        if abs(own.depth) >= least:
            share, value = _looked_up(table, own.depth), values[n]
            real, imag = (value.imag, -value.real) if odd else (value.real, value.imag)
            footprint.add(cells, own.first, pitch, taps, own.along, own.down, complex(share * real, share * imag))


@kernel
def _screen(across: Array, down: Array, centre: Array, order: int, lines: Array) -> None:
    """lines[0] = gains·T_order(t) along one row, with t as in `Facet`. The other two lines are room to work in.

    `across` (3, x) and `down` (3) hold a pixel's gain, δ² and 2cδ + δ², for its offset δ from the centre's cosine c.
    `centre` holds n₀ there and 1/(2n₀Δ). The sphere lies |δ|²/2n₀ below its tangent, which loses no precision.
    """
    now, before, own = lines[0], lines[1], lines[2]
    gains, squares, rises, gain, square, rise = across[0], across[1], across[2], down[0], down[1], down[2]
    depth, scale = centre[0], centre[1]
    for x in range(len(now)):
        now[x] = gain * gains[x]
    if order:
        for x in range(len(now)):
            fall = (rises[x] + rise) / (depth + np.sqrt(depth * depth - rises[x] - rise))
            own[x] = np.float32(1) - scale * (squares[x] + square + fall * fall)
        for x in range(len(now)):
            before[x], now[x] = now[x], now[x] * own[x]
        for _ in range(order - 1):
            for x in range(len(now)):
                before[x], now[x] = now[x], (own[x] + own[x]) * now[x] - before[x]


@kernel
def spread(image: Array, across: Array, down: Array, centre: Array, order: int, rows: Array) -> None:
    """The image under a term's screen, padded, with its middle column first."""
    (ny, nx), width = image.shape, rows.shape[1]
    lines, half = np.empty((3, nx), np.float32), nx // 2
    for y in range(ny):
        _screen(across, down[y], centre, order, lines)
        line, row, now = image[y], rows[y], lines[0]
        for x in range(uintp(nx - half)):
            row[x] = line[uintp(half) + x] * now[uintp(half) + x]
        row[nx - half : width - half] = 0
        for x in range(uintp(half)):
            row[uintp(width - half) + x] = line[x] * now[x]


@kernel
def collect(image: Array, left: int, across: Array, down: Array, centre: Array, order: int, rows: Array) -> None:
    """Half the adjoint of `spread`, added to the image's columns from `left` on."""
    nx, width = across.shape[1], rows.shape[1]
    lines, half = np.empty((3, nx), np.float32), nx // 2
    for y in range(len(image)):
        _screen(across, down[y], centre, order, lines)
        line, row, now = image[y, left:], rows[y], lines[0]
        for x in range(uintp(nx - half)):
            line[uintp(half) + x] += np.float32(0.5) * row[x] * now[uintp(half) + x]
        for x in range(uintp(half)):
            line[x] += np.float32(0.5) * row[uintp(width - half) + x] * now[x]


@kernel
def unfold(spectra: Array, first: int, cells: Array) -> None:
    """Real rows' spectra → the columns from −MARGIN on. The rows count from `first`, and wrap around."""
    (ny, count), height, pitch = spectra.shape, len(cells) - WIDTH, cells.shape[1]
    inner = min(count, pitch - MARGIN)
    for y in range(ny):
        line, row = spectra[y], cells[(first + y) % height]
        for x in range(uintp(inner)):
            row[uintp(MARGIN) + x] = line[x]
        for x in range(MARGIN):
            row[x] = line[MARGIN - x].conjugate()
        for x in range(inner, pitch - MARGIN):
            row[MARGIN + x] = line[2 * (count - 1) - x].conjugate()


@kernel
def fold(spectra: Array, first: int, cells: Array) -> None:
    """The adjoint of `unfold`, for an inverse transform that counts every column but the first and last twice."""
    (ny, count), height, pitch = spectra.shape, len(cells) - WIDTH, cells.shape[1]
    inner = min(count, pitch - MARGIN)
    for y in range(ny):
        line, row = spectra[y], cells[(first + y) % height]
        for x in range(uintp(inner)):
            line[x] = row[uintp(MARGIN) + x]
        line[inner:] = 0
        for x in range(MARGIN):
            line[MARGIN - x] += row[x].conjugate()
        for x in range(inner, pitch - MARGIN):
            line[2 * (count - 1) - x] += row[MARGIN + x].conjugate()
        line[0], line[count - 1] = 2 * line[0].real, 2 * line[count - 1].real
