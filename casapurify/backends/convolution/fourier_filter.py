"""Convolving an image by transforms that are fused with the product, and so stay in the cache."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from ducc0 import fft

from casapurify.backends.convolution import filter_kernels as loops
from casapurify.backends.vector_sizes import LANES, SLOT
from casapurify.core.arrays import Array
from casapurify.core.scratch import scratch
from casapurify.parallel.threads import map_threads

# The shifts of the transforms' frequencies.
_DOWN, _ALONG = 0.25, 0.5


@dataclass(frozen=True, eq=False)
class FourierFilter:
    """x → F⁻¹(gains · Fx) on a plane (y, x), in single precision: three times as quick as with a library's FFTs.

    Along y the frequencies are odd, so the convolution wraps around with a change of sign, and 2m real rows take a
    complex transform of length m (the right-angle convolution of Crandall & Fagin 1994). Along x it is circular, or
    the mean of that and the one with a change of sign, in which nothing wraps around.
    """

    gains: Array

    @classmethod
    def of(cls, kernel: Array, shape: tuple[int, int], wraps: bool, even: bool) -> "FourierFilter":
        """`kernel` is centred, and holds every offset between two pixels of `shape`. If `even`, that part is kept.

        Unless it `wraps`, the convolution is linear.
        """
        down, along = _axis(_length(-(-shape[0] // (1 + wraps))), _DOWN), _axis(_length(shape[1]), _ALONG)
        columns = fft.c2c(_folded(kernel, shape[0], down.twist, -1j), axes=(0,))[down.order].T
        shifts = [(np.ones_like(along.twist), 1), (along.twist, -1)][: 2 - wraps]
        spectra = [fft.c2c(_folded(columns, shape[1], *shift), axes=(0,)) for shift in shifts]
        parts = np.array([[own.real] if even else [own.real, own.imag] for own in spectra])[:, :, along.order]
        return cls(np.ascontiguousarray(np.moveaxis(parts.reshape(*parts.shape[:3], -1, LANES), 3, 0)))

    @property
    def transposed(self) -> "FourierFilter":
        return FourierFilter(self.gains * np.array([1, -1], np.float32)[: self.gains.shape[2], None, None])

    def apply(self, plane: Array, out: Array, nthreads: int) -> None:
        (rows, twists, _, width, _), (ny, nx) = self.gains.shape, plane.shape
        down, along = _axis(rows * LANES, _DOWN), _axis(width, _ALONG)
        columns, direct = -(-nx // LANES), nx % LANES == 0 and out.dtype == np.float32 and out.flags.c_contiguous
        own = out if direct else np.zeros((ny, columns * LANES), np.float32)
        if not (direct and plane.dtype == np.float32 and plane.flags.c_contiguous):
            own[:, :nx], plane = plane, own
        # An odd pitch keeps the blocks out of each other's cache sets.
        work = scratch("lanes", (columns, (rows * LANES + 1) * SLOT), np.float32)
        for loop, array, axis, twist, count in (
            (loops.down, plane, down, down.twist, columns),
            (loops.along, self.gains, along, along.twist, rows),
            (loops.up, own, down, down.twist / np.float32(rows * LANES * width * twists), columns),
        ):
            calls = [
                (array, work, twist, axis.roots, axis.radices, count * n // nthreads, count * (n + 1) // nthreads)
                for n in range(nthreads)
            ]
            map_threads(lambda arguments, loop=loop: loop(*arguments), calls)  # type: ignore[misc]
        if not direct:
            out[:] = own[:, :nx]


def _length(size: int) -> int:
    return LANES * int(fft.good_size(-(-size // LANES), True))


@dataclass(frozen=True, eq=False)
class _Axis:
    radices: Array
    roots: Array
    twist: Array
    order: Array  # the frequency that a transform leaves in each place


@lru_cache(256)
def _axis(size: int, shift: float) -> _Axis:
    radices, left, turns = list[int](), size, -2j * np.pi * np.arange(size) / size
    for radix in (4, 2, 3, 5):
        while left % radix == 0:
            radices, left = [radix, *radices], left // radix
    order = np.arange(size).reshape(radices[::-1]).T.ravel()
    return _Axis(
        np.array(radices), np.exp(turns).astype(np.complex64), np.exp(turns * shift).astype(np.complex64), order
    )


def _folded(kernel: Array, size: int, twist: Array, phase: complex) -> Array:
    """The offsets below `size` along its first axis, wrapped onto the `twist`'s length with a `phase` at each lap."""
    length, middle = len(twist), len(kernel) // 2
    folded = np.zeros_like(kernel, np.complex64, shape=(length, kernel.shape[1]))
    for lap in range((1 - size) // length, (size - 1) // length + 1):
        start, stop = max(lap * length, 1 - size), min((lap + 1) * length, size)
        folded[start - lap * length : stop - lap * length] += kernel[middle + start : middle + stop] * complex(
            phase**lap
        )
    folded *= twist[:, None]
    return folded
