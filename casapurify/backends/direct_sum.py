"""The visibilities of points and small Gaussians, by a direct Fourier sum."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from casapurify.backends import fringes
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED
from casapurify.core.kernels import read_only
from casapurify.parallel.threads import map_threads

# With fewer samples times sources than this, waking threads costs more than they save.
_THREADED_TERMS = 200_000
# The relative error of a fringe that is computed roughly.
_ROUGH_ERROR = 5e-5
# Its further error for each turn of its phase. This is a tenth of the rounding, which averages down over the samples.
_ROUGH_ERROR_PER_TURN = 3e-8
# In σ. A source is computed roughly if its error stays below this.
_NEGLIGIBLE = 0.03
# In σ. A source counts as at least this bright, as a residual may have peaks that high.
_LEAST_FLUX = 10
# About this many rows are enough to find the scale of the baselines.
_SCALE_ROWS = 1000


class Averaging(NamedTuple):
    """A sample is a mean over its channel and its time, which multiplies a fringe by sinc(x₀)·sinc(√(x₁² + x₂²)).

    The x are the turns that the fringe makes within the sample: the channel's width, or one of the row's two durations,
    times the product of that sweep with (u, v, w) in wavelengths.
    """

    widths: Array  # (channel,), as shares of the frequency
    durations: Array  # (row, 2), seconds
    sweeps: Array  # (source, 3, 3)


_INSTANT = Averaging(np.zeros(0), np.zeros((0, 2)), np.zeros((0, 3, 3)))


@dataclass(frozen=True, eq=False)
class _Geometry:
    """Samples and sources in the form that the kernels of `fringes` take, which describes the fields."""

    uvw: Array
    per_metre: Array
    directions: Array
    tapers: Array
    averaging: Averaging
    unit: float

    def predict(self, span: range, fluxes: Array, is_rough: Array, values: Array) -> None:
        fringes.predict(
            uvw=self.uvw,
            per_metre=self.per_metre,
            directions=self.directions,
            tapers=self.tapers,
            widths=self.averaging.widths,
            durations=self.averaging.durations,
            sweeps=self.averaging.sweeps,
            unit=self.unit,
            first=span.start,
            last=span.stop,
            is_rough=is_rough,
            fluxes=fluxes,
            values=values,
        )

    def correlate(self, span: range, values: Array, is_rough: Array, sums: Array) -> None:
        fringes.correlate(
            uvw=self.uvw,
            per_metre=self.per_metre,
            directions=self.directions,
            tapers=self.tapers,
            widths=self.averaging.widths,
            durations=self.averaging.durations,
            sweeps=self.averaging.sweeps,
            unit=self.unit,
            first=span.start,
            last=span.stop,
            is_rough=is_rough,
            values=values,
            sums=sums,
        )

    def derivative_factors(self) -> Array:
        """Return the six factors that turn the sums of `correlate` into a value and its derivatives."""
        turn = 2 * np.pi * self.unit
        return np.array([1, turn, turn, -(turn**2) / 2, -(turn**2), -(turn**2) / 2])


@dataclass(frozen=True, eq=False)
class DirectSum:
    """V = Σ_k S_k · exp(+2πi(u·l_k + v·m_k + w(n_k − 1)) − 2π²·bᵀC_k·b), with b = (u − wl/n, v − wm/n).

    `places` (source, 2) holds l and m, and `spreads` (source, 3) holds C_ll, C_lm and C_mm in radians². `uvw` is
    (row, 3) in metres and `frequencies` is in Hz. A term is right to about 2·10⁻⁷, and costs about a nanosecond.

    Given the image's `noise` in Jy/beam, sources that are faint enough are computed roughly, in a third of the time.
    The adjoint is then meant for a residual: it is as rough, and leaves out the derivatives by a point's spread.
    If `by_channel`, the sources have a flux in each channel, and else one for all.
    """

    uvw: Array
    frequencies: Array
    places: Array
    spreads: Array
    nthreads: int = 1
    noise: float = 0.0
    averaging: Averaging | None = None
    by_channel: bool = False

    def forward(self, fluxes: Array) -> Array:
        """Predict the visibilities (plane, row, channel) from `fluxes` (plane, channel or 1, source), both in Jy."""
        geometry = self._geometry()
        by_group = np.broadcast_to(fluxes.swapaxes(0, 1), (self._groups, len(fluxes), len(self.places)))
        single_fluxes = np.array(by_group, np.float32, order="C")
        is_rough = self._may_be_rough(geometry, np.abs(single_fluxes).max(axis=(0, 1)))
        values = np.zeros((len(fluxes), len(self.uvw) * len(self.frequencies)), np.complex64)
        map_threads(lambda span: geometry.predict(span, single_fluxes, is_rough, values), self._sample_spans())
        return values.reshape(len(fluxes), len(self.uvw), len(self.frequencies))

    def adjoint(self, values: Array) -> Array:
        """Return Re Σ conj(V)·values for a unit flux, then its derivatives by l, m, C_ll, C_lm and C_mm.

        `values` is (plane, row, channel), and the result is (plane, 6·channel or 6, source).
        """
        geometry = self._geometry()
        flat_values = read_only(values, np.complex64).reshape(len(values), -1)
        is_rough = self._may_be_rough(geometry, self.noise)

        def correlate(span: range) -> Array:
            sums = np.zeros((self._groups, len(values), 6, len(self.places)))
            geometry.correlate(span, flat_values, is_rough, sums)
            return sums

        total = np.sum(map_threads(correlate, self._sample_spans()), axis=0)
        scaled = np.moveaxis(total, 0, 2) * geometry.derivative_factors()[:, None, None]
        return scaled.reshape(len(values), 6 * self._groups, len(self.places))

    @property
    def _groups(self) -> int:
        return len(self.frequencies) if self.by_channel else 1

    def _geometry(self) -> _Geometry:
        per_metre = np.asarray(self.frequencies, float) / LIGHT_SPEED
        some_rows = self.uvw[:: len(self.uvw) // _SCALE_ROWS + 1]
        unit = float(np.abs(some_rows).max(initial=0) * per_metre.max()) or 1.0
        squared = np.sum(self.places**2, axis=1)
        directions = np.column_stack([self.places, -squared / (1 + np.sqrt(1 - squared))])
        tapers = self.spreads * np.array([1, 2, 1]) * 2 * (np.pi * unit) ** 2
        widths, durations, sweeps = self.averaging or _INSTANT
        return _Geometry(
            uvw=read_only(self.uvw, float),
            per_metre=per_metre,
            directions=np.ascontiguousarray(directions, float),
            tapers=np.ascontiguousarray(tapers, float),
            averaging=Averaging(*(read_only(array, np.float32) for array in (widths, durations, sweeps * unit))),
            unit=unit,
        )

    def _may_be_rough(self, geometry: _Geometry, fluxes: Array | float) -> Array:
        """Tell for each source whether the error of a rough fringe would be lost in the noise."""
        errors = _ROUGH_ERROR + _ROUGH_ERROR_PER_TURN * geometry.unit * np.abs(self.places).sum(axis=1)
        return errors * np.maximum(fluxes, _LEAST_FLUX * self.noise) < _NEGLIGIBLE * self.noise

    def _sample_spans(self) -> list[range]:
        """Return the samples of a group that each thread takes."""
        samples = len(self.uvw) * len(self.frequencies)
        threads = self.nthreads if samples * len(self.places) > _THREADED_TERMS else 1
        edges = [samples // self._groups * thread // threads for thread in range(threads + 1)]
        return [range(first, last) for first, last in pairwise(edges)]
