"""Both kinds of convolution against SciPy's and each other, on lengths with every radix."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter
from scipy.signal import fftconvolve

from casapurify.backends.convolution.fourier_filter import periods
from casapurify.backends.convolution.fused_filter import FusedFilter
from casapurify.backends.convolution.library_filter import LibraryFilter
from casapurify.core.beam import Beam, convolve
from casapurify.core.grid import Grid
from casapurify.core.maxima import highest_in, local_maxima
from casapurify.optim.operators import toeplitz
from casapurify.optim.operators.toeplitz import Toeplitz, kernel_grid
from casapurify.parallel.threads import map_threads

SHAPES = [(1, 1), (5, 3), (16, 32), (37, 115), (72, 200), (128, 41)]


@pytest.fixture(params=[FusedFilter, LibraryFilter])
def filter_type(request, monkeypatch):
    monkeypatch.setattr(toeplitz, "FILTER", request.param)
    # Small strips, so that the library's filter takes several.
    monkeypatch.setattr("casapurify.backends.convolution.library_filter._STRIP_VALUES", 1)
    return request.param


def drawn(shape):
    """A kernel and two images."""
    random = np.random.default_rng(shape)
    return random.standard_normal(kernel_grid(Grid(*shape, 1e-5, 1e-5)).shape), *random.standard_normal((2, *shape))


def applied(convolution, image, nthreads=1):
    out = np.empty_like(image)
    convolution.apply(image, out, nthreads)
    return out


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("real", "nthreads"), [(np.float32, 1), (np.float64, 3)])
def test_the_convolution_is_linear(filter_type, shape, real, nthreads):
    kernel, image, other = (array.astype(real) for array in drawn(shape))
    convolution = filter_type.of(kernel, shape, wraps=False, symmetric=False)
    before = image.copy()
    truth = fftconvolve(image, kernel)[len(kernel) // 2 :, kernel.shape[1] // 2 :][: shape[0], : shape[1]]
    np.testing.assert_allclose(applied(convolution, image, nthreads), truth, atol=2e-6 * np.abs(truth).max())
    assert np.sum(applied(convolution.transposed, other) * image) == pytest.approx(np.sum(other * truth), rel=1e-3)
    assert np.array_equal(image, before)


@pytest.mark.parametrize("shape", SHAPES[:4])
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_wrapped_convolution_changes_sign_along_y(filter_type, shape, symmetric):
    kernel, image, _ = drawn(shape)
    ny, nx = shape
    middle_y, middle_x = np.array(kernel.shape) // 2
    offsets = kernel[middle_y - ny + 1 : middle_y + ny, middle_x - nx + 1 : middle_x + nx]
    linear = fftconvolve(image, (offsets + offsets[::-1, ::-1]) / 2 if symmetric else offsets)
    period_y, period_x = periods(shape, wraps=True)
    y, x = np.indices(linear.shape) - np.array([ny - 1, nx - 1])[:, None, None]
    truth = np.zeros((period_y, period_x))
    np.add.at(truth, (y % period_y, x % period_x), linear * (-1.0) ** (y // period_y))
    found = applied(filter_type.of(kernel, shape, wraps=True, symmetric=symmetric), image)
    np.testing.assert_allclose(found, truth[:ny, :nx], atol=2e-6 * np.abs(truth).max())


@pytest.mark.parametrize("shape", SHAPES)
def test_both_filters_make_the_same_normal_operator_and_preconditioner(shape, monkeypatch):
    kernel, *planes = drawn(shape)
    image = np.array(planes, np.float32)
    # These have negative eigenvalues, which the preconditioner clips.
    kernels = {(0, 0): kernel, (0, 1): kernel[::-1], (1, 1): kernel[:, ::-1]}
    results = []
    for filter_type in (FusedFilter, LibraryFilter):
        monkeypatch.setattr(toeplitz, "FILTER", filter_type)
        normal = Toeplitz(Grid(*shape, 1e-5, 1e-5), kernels)
        results.append([normal.forward(image), normal.precondition(image, 2.0), normal.precondition(image, 30.0)])
    for fused, library in zip(*results, strict=True):
        np.testing.assert_allclose(library, fused, atol=1e-5 * np.abs(fused).max())


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_the_preconditioner_is_symmetric_and_near_the_inverse(filter_type, shape):
    kernel, *images = drawn(shape)
    y, x = (np.arange(size) - size // 2 for size in kernel.shape)
    normal = Toeplitz(Grid(*shape, 1e-5, 1e-5), {(0, 0): np.exp(-(y[:, None] ** 2 + y[:, None] * x + x**2))})
    first, second = (image[None].astype(np.float32) for image in images)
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
    assert highest_in(image, low, high).tolist() == [box.max(initial=-np.inf) for box in boxes]


def test_threads_may_share_one_operator(filter_type):
    kernel, *images = drawn((200, 200))
    normal = Toeplitz(Grid(200, 200, 1e-5, 1e-5), {(0, 0): kernel})
    together = map_threads(lambda image: [normal.first_plane(image) for _ in range(10)], images)
    for image, results in zip(images, together, strict=True):
        assert np.array_equal(results, [normal.first_plane(image)] * 10)
