"""Noisy visibilities of a sky."""

from dataclasses import dataclass, replace

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED, Grid
from casapurify.data.stokes import STOKES, response
from casapurify.data.visibilities import Visibilities
from casapurify.io.images.sky_image import SkyImage
from casapurify.model.measurement import Brightness, Fourier


@dataclass(frozen=True, eq=False)
class Screen:
    """A spectral index and a rotation measure, each one number or (y, x). `width` is that of a lone channel, in Hz."""

    alpha: Array
    rm: Array
    width: float

    def applied(self, planes: Array, frequency: float, width: float, middle: float) -> Array:
        """To IQUV at the `middle` frequency, averaged over a channel."""
        square, planes = (LIGHT_SPEED / frequency) ** 2, planes * (frequency / middle) ** self.alpha
        turn = np.exp(2j * self.rm * (square - (LIGHT_SPEED / middle) ** 2)) * np.sinc(
            self.rm * 2 * square * width / frequency / np.pi
        )
        polarized = (planes[1] + 1j * planes[2]) * turn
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
) -> tuple[list[Visibilities], float]:
    """The chunks with data and weights, and the σ of one real component of one correlation.

    Without `sigma`, it follows from the input SNR of Stokes I, 20·log₁₀(‖signal‖/‖noise‖). Noiseless data
    get unit weights. A sky with several channels gives each data channel its nearest.
    """
    clean, power = [], 0.0
    everything, flat = (
        np.concatenate([chunk.frequencies for chunk in chunks]),
        not (screen.alpha.any() or screen.rm.any()),
    )
    for chunk in chunks:
        width = float(np.abs(np.diff(chunk.frequencies)).min()) if len(chunk.frequencies) > 1 else screen.width
        nearest = np.array([sky.nearest_channel(frequency) for frequency in chunk.frequencies])
        nearest = nearest if flat else np.arange(len(nearest))
        stokes = np.zeros((4, *chunk.data.shape[1:]), complex)
        for channels in (nearest == plane for plane in np.unique(nearest)):
            frequencies = chunk.frequencies[channels]
            planes = sky.planes(STOKES, frequencies[0]) * sky.jansky_per_pixel(frequencies[0])
            planes = screen.applied(planes, frequencies[0], width, (everything.min() + everything.max()) / 2)
            stokes[..., channels] = Fourier(grid, chunk.uvw, frequencies, 1e-9, nthreads).forward(planes)
        power += float(np.sum(np.abs(stokes[0]) ** 2))
        clean.append(Brightness(response(chunk.correlations, STOKES)).forward(stokes))
    if sigma is None:
        sigma = float(np.sqrt(power / sum(chunk.data[0].size for chunk in chunks))) / 10 ** (isnr / 20)
    random, observed = np.random.default_rng(seed), []
    for chunk, signal in zip(chunks, clean, strict=True):
        data = signal + sigma * random.standard_normal((*signal.shape, 2)).view(complex)[..., 0]
        observed.append(
            replace(chunk, data=data.astype(np.complex64), weights=chunk.weights / np.float32(sigma or 1) ** 2)
        )
    return observed, sigma
