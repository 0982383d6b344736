"""Noisy visibilities of a sky."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casapurify.backends.wgridder import WGridder
from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.products import mix_planes
from casapurify.data.stokes import STOKES, response
from casapurify.data.visibilities import Visibilities
from casapurify.io.images.sky_image import SkyImage
from casapurify.simulate.gain_errors import GainErrors

ThroughBeam = Callable[[Array, float, float], Array]
"""Takes IQUV (4, y, x) to what the dishes see of them at a frequency and a time."""


@dataclass(frozen=True, eq=False)
class Screen:
    """A spectral index and Faraday depths, each one number or (y, x). `width` is that of a lone channel, in Hz."""

    alpha: Array
    rm: Array
    width: float
    second_rm: Array | float = 0.0
    second_share: Array | float = 0.0
    """Of Q and U."""
    thickness: Array | float = 0.0
    dispersion: Array | float = 0.0

    @property
    def is_flat(self) -> bool:
        """Whether it leaves the sky the same at every frequency."""
        return not any(map(np.any, (self.alpha, self.rm, self.second_rm, self.thickness, self.dispersion)))

    def applied(self, planes: Array, frequency: float, width: float, middle: float) -> Array:
        """Take IQUV (4, y, x) at the `middle` frequency ν₀ to their mean over a channel at ν, of width Δν.

        All are scaled by (ν/ν₀)^α. Q + iU is also multiplied by exp(2i·RM·(λ² − λ₀²)), and by sin(x)/x for its turn
        of 2x across the channel, where x = 2·RM·λ²·Δν/ν. A share of it has the second RM instead. A thickness and a
        dispersion depolarize all of it, from zero wavelength on.
        """
        planes = planes * (frequency / middle) ** self.alpha
        square = (LIGHT_SPEED / frequency) ** 2

        def rotation(rm: Array | float) -> Array:
            loss = np.sinc(rm * 2 * square * width / frequency / np.pi)
            return np.exp(2j * rm * (square - (LIGHT_SPEED / middle) ** 2)) * loss

        screens = (1 - self.second_share) * rotation(self.rm) + self.second_share * rotation(self.second_rm)
        left = np.sinc(self.thickness * square / np.pi) * np.exp(-2 * (self.dispersion * square) ** 2)
        polarized = (planes[1] + 1j * planes[2]) * screens * left
        return np.array([planes[0], polarized.real, polarized.imag, planes[3]])


def observe(
    sky: SkyImage,
    grid: Grid,
    chunks: list[Visibilities],
    sigma: float | None,
    isnr: float,
    seed: int,
    nthreads: int,
    screen: Screen,
    beam: ThroughBeam | None = None,
    errors: GainErrors | None = None,
) -> tuple[list[Visibilities], float]:
    """Return the chunks with data and weights, and the σ of one real component of one correlation.

    Without `sigma`, it follows from the input SNR of Stokes I, 20·log₁₀(‖signal‖/‖noise‖). Noiseless data
    get unit weights. A sky with several channels gives each data channel its nearest.
    """
    all_frequencies = np.concatenate([chunk.frequencies for chunk in chunks])
    middle = (all_frequencies.min() + all_frequencies.max()) / 2
    signals = []
    power = 0.0
    for chunk in chunks:
        width = float(np.abs(np.diff(chunk.frequencies)).min()) if len(chunk.frequencies) > 1 else screen.width
        stokes = np.zeros((4, *chunk.data.shape[1:]), complex)
        for channels in _channels_with_one_sky(sky, screen.is_flat and not beam, chunk.frequencies):
            frequencies = chunk.frequencies[channels]
            planes = sky.planes(STOKES, frequencies[0]) * sky.jansky_per_pixel(frequencies[0])
            planes = screen.applied(planes, frequencies[0], width, middle)
            for rows in (chunk.time == time for time in np.unique(chunk.time)) if beam else [np.isfinite(chunk.time)]:
                seen = beam(planes, frequencies[0], chunk.time[rows][0]) if beam else planes
                fourier = WGridder().transform(grid, chunk.uvw[rows], frequencies, accuracy=1e-9, nthreads=nthreads)
                stokes[:, np.flatnonzero(rows)[:, None], np.flatnonzero(channels)] = fourier.forward(seen)
        power += float(np.sum(np.abs(stokes[0]) ** 2))
        signals.append(mix_planes(response(chunk.correlations, STOKES), stokes))
    if errors:
        signals = [signal * factors for signal, factors in zip(signals, errors.factors(chunks, seed), strict=True)]
    if sigma is None:
        sample_count = sum(chunk.data[0].size for chunk in chunks)
        sigma = float(np.sqrt(power / sample_count)) / 10 ** (isnr / 20)

    random = np.random.default_rng(seed)
    observed = []
    for chunk, signal in zip(chunks, signals, strict=True):
        noise = random.standard_normal((*signal.shape, 2)).view(complex)[..., 0]
        data = (signal + sigma * noise).astype(np.complex64)
        observed.append(replace(chunk, data=data, weights=chunk.weights / np.float32(sigma or 1) ** 2))
    return observed, sigma


def _channels_with_one_sky(sky: SkyImage, is_flat: bool, frequencies: Array) -> list[Array]:
    """Return a mask for each group of channels that see the same sky, and so can share one transform."""
    if is_flat:
        groups = np.array([sky.nearest_channel(frequency) for frequency in frequencies])
    else:
        groups = np.arange(len(frequencies))
    return [groups == group for group in np.unique(groups)]
