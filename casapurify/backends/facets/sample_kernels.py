"""The loops that place samples on a facet's uv grid, and that carry values between the data's order and the grid's."""

import numpy as np
from numpy import uintp

from casapurify.core.arrays import Array
from casapurify.core.kernels import kernel

SAMPLE = np.dtype(
    [
        ("first_cell", "i4"),  # The flat index of the first cell of its footprint.
        ("index", "i4"),  # Its number in the data, or the complement of that if it stands for its mirror image.
        ("x", "f4"),  # Its place between two columns, from −1 to 1.
        ("y", "f4"),  # Its place between two rows, from −1 to 1.
        ("phase", "f4"),  # The z of the w-series, in steps of the tables.
    ],
    align=True,
)

# Samples are sorted into tiles of 2⁵ × 2⁵ cells, which stay in the first-level cache.
_TILE_BITS = 5


@kernel
def _locate(cycles_x: float, cycles_y: float, height: int, width: int, margin: int) -> tuple[float, float, float]:
    """Return −1 if a sample must be mirrored and +1 if not, and the x and y where its footprint then starts.

    The sample is given in cycles per pixel, and the results are in cells.
    """
    aliased_x = cycles_x - np.rint(cycles_x)
    sign = np.copysign(1.0, aliased_x)
    start_y = sign * cycles_y + (1 - margin) / height
    return sign, abs(aliased_x) * width + 1, (start_y - np.floor(start_y)) * height


@kernel
def place(
    uvw: Array,
    per_metre: Array,
    mapping: Array,
    height: int,
    width: int,
    columns: int,
    margin: int,
    first_index: int,
    tiles: Array,
    samples: Array,
    turns: Array,
) -> None:
    """Fill `samples`, sorted by tile, and `turns` with the phase of each at the facet's centre.

    The rows of `mapping` (4, 3) take uvw in wavelengths to cycles per pixel along x and y, to z, and to turns. The uv
    grid has a period of `height` by `width` cells, and stores `columns` of them, of which `margin` are below zero.
    The samples are numbered from `first_index`. `tiles` is room for a number for each.
    """
    channels = len(per_metre)
    tiles_in_row = (columns >> _TILE_BITS) + 1
    # This is a counting sort. First find where each tile's samples start.
    starts = np.zeros(((height >> _TILE_BITS) + 1) * tiles_in_row + 1, np.uint32)
    for row in range(len(uvw)):
        cycles_x = mapping[0, 0] * uvw[row, 0] + mapping[0, 2] * uvw[row, 2]
        cycles_y = mapping[1, 1] * uvw[row, 1] + mapping[1, 2] * uvw[row, 2]
        for channel in range(channels):
            scale = per_metre[channel]
            _, x, y = _locate(cycles_x * scale, cycles_y * scale, height, width, margin)
            tile = (int(y) >> _TILE_BITS) * tiles_in_row + (int(x) >> _TILE_BITS)
            tiles[row * channels + channel] = tile
            starts[tile + 1] += 1
    for tile in range(1, len(starts)):
        starts[tile] += starts[tile - 1]

    for row in range(len(uvw)):
        u, v, w = uvw[row, 0], uvw[row, 1], uvw[row, 2]
        cycles_x = mapping[0, 0] * u + mapping[0, 2] * w
        cycles_y = mapping[1, 1] * v + mapping[1, 2] * w
        for channel in range(channels):
            scale = per_metre[channel]
            index = row * channels + channel
            sign, x, y = _locate(cycles_x * scale, cycles_y * scale, height, width, margin)
            position = starts[tiles[index]]
            starts[tiles[index]] = position + 1
            sample = samples[position]
            sample.first_cell = int(y) * columns + int(x)
            # The complement is taken without a branch, which would be mispredicted half the time.
            sample.index = (first_index + index) ^ -int(sign < 0)
            sample.x = 2 * (x - int(x)) - 1
            sample.y = 2 * (y - int(y)) - 1
            sample.phase = sign * mapping[2, 2] * w * scale
            turn = (mapping[3, 0] * u + mapping[3, 1] * v + mapping[3, 2] * w) * scale
            turns[position] = sign * (turn - np.rint(turn))


@kernel
def _decode(index: int) -> tuple[np.uintp, np.float32]:
    """Return a sample's number in the data, and the sign that conjugates its value if it is mirrored."""
    all_ones_if_mirrored = index >> 31
    return uintp(index ^ all_ones_if_mirrored), np.float32(1 | all_ones_if_mirrored)


@kernel
def take_values(samples: Array, phasors: Array, values: Array, sorted_values: Array) -> None:
    """Put `values` in the samples' order, and shift their phase to the facet's centre.

    `sorted_values` may be the `phasors` themselves.
    """
    for n in range(len(samples)):
        index, sign = _decode(samples[n].index)
        value = values[index]
        sorted_values[n] = complex(value.real, value.imag * sign) * phasors[n].conjugate()


@kernel
def add_values(samples: Array, phasors: Array, sorted_values: Array, values: Array) -> None:
    """Add the adjoint of `take_values` to `values`."""
    for n in range(len(samples)):
        index, sign = _decode(samples[n].index)
        value = sorted_values[n] * phasors[n]
        values[index] += complex(value.real, value.imag * sign)
