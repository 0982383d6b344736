"""The fused convolutions against SciPy's, on lengths with every radix."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter
from scipy.signal import fftconvolve

from casapurify.backends.convolution.fourier_filter import FourierFilter
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.core.maxima import highest_in, local_maxima
from casapurify.optim.operators.toeplitz import Toeplitz, kernel_grid

SHAPES = [(1, 1), (5, 3), (16, 32), (37, 115), (72, 200), (128, 41)]


def drawn(shape):
    random = np.random.default_rng(shape)
    return random.standard_normal(kernel_grid(Grid(*shape, 1e-5, 1e-5)).shape), *random.standard_normal((2, *shape))


def applied(own, image, nthreads=1):
    own.apply(image, out := np.empty_like(image), nthreads)
    return out


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("real", "nthreads"), [(np.float32, 1), (np.float64, 3)])
def test_the_convolution_is_linear(shape, real, nthreads):
    kernel, image, other = (own.astype(real) for own in drawn(shape))
    own, before = FourierFilter.of(kernel, shape, wraps=False, even=False), image.copy()
    truth = fftconvolve(image, kernel)[len(kernel) // 2 :, kernel.shape[1] // 2 :][: shape[0], : shape[1]]
    np.testing.assert_allclose(applied(own, image, nthreads), truth, atol=2e-6 * np.abs(truth).max())
    assert np.sum(applied(own.transposed, other) * image) == pytest.approx(np.sum(other * truth), rel=1e-3)
    assert np.array_equal(image, before)


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_the_preconditioner_is_symmetric_and_near_the_inverse(shape):
    kernel, *images = drawn(shape)
    y, x = (np.arange(size) - size // 2 for size in kernel.shape)
    normal = Toeplitz(Grid(*shape, 1e-5, 1e-5), {(0, 0): np.exp(-(y[:, None] ** 2 + y[:, None] * x + x**2))})
    first, second = (own[None].astype(np.float32) for own in images)
    solved = normal.precondition(first, 0.1)
    assert np.sum(solved * second) == pytest.approx(np.sum(first * normal.precondition(second, 0.1)), rel=1e-3)
    error = np.linalg.norm(normal.forward(solved) + 0.1 * solved - first) / np.linalg.norm(first)
    assert error < 1.5 / np.sqrt(min(shape))


@pytest.mark.parametrize("shape", SHAPES)
def test_restoring_by_bands_of_rows_leaves_no_seam(shape, monkeypatch):
    monkeypatch.setattr("casapurify.core.beam._BAND_PIXELS", 1)
    grid, beam, image = Grid(*shape, 1e-5, 1e-5), Beam(2.1e-5, 1.3e-5, 0.7), drawn(shape)[1]
    around = grid.resized(31, 31)
    truth = fftconvolve(image, beam.sample(around.east, around.north), "same")
    np.testing.assert_allclose(convolve(image[None], beam, grid)[0], truth, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_peaks_and_the_highest_values_in_boxes(seed):
    random = np.random.default_rng(seed)
    image = random.integers(0, 9, random.integers(1, 40, 2)).astype(np.float32)
    found = local_maxima(image, 4.5)
    peaks = (image > 4.5) & (image == maximum_filter(image, 3, mode="nearest"))
    assert sorted(found.tolist()) == np.argwhere(peaks).tolist() and (np.diff(image[*found.T]) <= 0).all()
    low = random.integers(-5, 40, (30, 2))
    high = low + random.integers(0, 20, (30, 2))
    boxes = [image[*map(slice, np.maximum(a, 0), np.maximum(b, 0))] for a, b in zip(low, high, strict=True)]
    assert highest_in(image, low, high).tolist() == [own.max(initial=-np.inf) for own in boxes]
