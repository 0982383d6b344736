"""Both gridders against a direct sum, in single precision."""

import numpy as np
import pytest
from ducc0 import wgridder
from truth import LIGHT, fringes

from casapurify.backends.facets.facet import Facet
from casapurify.backends.facets.gridder import FacetGridder, FacetTransform
from casapurify.backends.gridder import FINEST_SINGLE_ACCURACY
from casapurify.backends.wgridder import WGridder, WTransform
from casapurify.core.grid import Grid

ROWS = 40
FREQUENCIES = np.array([1.1e9, 0.9e9, 1.0e9])
TOLERANCE = 2e-5


@pytest.fixture(params=[FacetGridder(), WGridder()], ids=["facets", "ducc0"])
def gridder(request):
    return request.param


def drawn(gridder, shape, cell, *, seed=0, cycles=0.4, frequencies=FREQUENCIES, centre=(0.0, 0.0), **options):
    """A transform and its matrix (row, channel, pixel). The longest baselines have `cycles` fringes to a pixel."""
    grid = Grid(*shape, 1.2 * cell, cell)
    uvw = np.random.default_rng(seed).uniform(-1, 1, (ROWS, 3)) * cycles * LIGHT / 1.1e9 / grid.dx
    y, x = np.indices(shape)
    east = centre[0] - (x - grid.nx // 2) * grid.dx
    north = centre[1] + (y - grid.ny // 2) * grid.dy
    transform = gridder.transform(grid, uvw, frequencies, centre=centre, **options)
    return transform, fringes(uvw * [1, 1, options.get("w_terms", True)], frequencies, east, north)


def random_pair(shape):
    """An image and visibilities of two planes, which are read-only as a sky's may be."""
    random = np.random.default_rng(0)
    sky = random.normal(size=(2, *shape)).astype(np.float32)
    values = (random.normal(size=(2, ROWS, 3, 2)) @ [1, 1j]).astype(np.complex64)
    sky.flags.writeable = values.flags.writeable = False
    return sky, values


def assert_close(found, expected, tolerance=TOLERANCE):
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def assert_is_the_sum(transform, matrix, tolerance=TOLERANCE):
    sky, values = random_pair(transform.grid.shape)
    predicted = transform.forward(sky)
    dirty = transform.adjoint(values)
    assert (predicted.dtype, dirty.dtype) == (np.complex64, np.float32)
    assert_close(predicted, np.einsum("rcn,sn->src", matrix, sky.reshape(2, -1)), tolerance)
    assert_close(dirty, np.einsum("rcn,src->sn", matrix.conj(), values).real.reshape(sky.shape), tolerance)


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (33, 20), (64, 64)])
@pytest.mark.parametrize("cell", [1e-11, 1e-5, 1e-3])
@pytest.mark.parametrize("cycles", [0.02, 0.499, 1.7])
def test_any_grid_and_any_sampling(gridder, shape, cell, cycles):
    transform, matrix = drawn(gridder, shape, cell, cycles=cycles)
    assert isinstance(transform, FacetTransform) == isinstance(gridder, FacetGridder)
    assert_is_the_sum(transform, matrix)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("accuracy", "nthreads"), [(1.1e-5, 1), (1.1e-5, 2), (2e-3, 3)])
def test_a_wide_field_off_the_phase_centre(gridder, seed, accuracy, nthreads):
    centre = tuple(np.random.default_rng(seed).uniform(-0.3, 0.3, 2))
    options = {"seed": seed, "centre": centre, "accuracy": accuracy, "nthreads": nthreads}
    transform, matrix = drawn(gridder, (190 + seed, 261), 6e-4, **options)
    assert_is_the_sum(transform, matrix, 2 * accuracy)
    assert isinstance(gridder, WGridder) or len(transform.windows) > 1


@pytest.mark.parametrize("frequencies", [np.sort(FREQUENCIES), np.sort(FREQUENCIES)[::-1]], ids=["rising", "falling"])
@pytest.mark.parametrize("w_terms", [True, False])
def test_either_order_of_channels_with_and_without_w_terms(gridder, frequencies, w_terms):
    assert_is_the_sum(*drawn(gridder, (40, 52), 1e-3, frequencies=frequencies, centre=(0.02, -0.05), w_terms=w_terms))


@pytest.mark.parametrize("accuracy", [FINEST_SINGLE_ACCURACY, 2e-3])
def test_the_adjoint_is_exact_to_rounding_at_any_accuracy(gridder, accuracy):
    transform, _ = drawn(gridder, (133, 150), 6e-4, centre=(0.1, -0.05), accuracy=accuracy)
    sky, values = random_pair((133, 150))
    predicted = transform.forward(sky).astype(complex)
    difference = np.vdot(predicted, values).real - np.vdot(sky, transform.adjoint(values).astype(float))
    assert abs(difference) < 1e-6 * np.linalg.norm(predicted) * np.linalg.norm(values)


def test_real_values_are_taken(gridder):
    transform, matrix = drawn(gridder, (33, 20), 1e-3)
    weights = np.random.default_rng(0).random((1, ROWS, 3))
    assert_close(transform.adjoint(weights), np.einsum("rcn,src->sn", matrix.real, weights).reshape(1, 33, 20))


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_inactive_samples_are_skipped(gridder, dtype):
    active = (np.random.default_rng(0).random((ROWS, 3)) < 0.5).astype(dtype)
    transform, matrix = drawn(gridder, (33, 20), 1e-3, active=active)
    assert_is_the_sum(transform, matrix * active[..., None])


def test_a_finer_accuracy_is_in_double_precision(gridder):
    transform, matrix = drawn(gridder, (33, 20), 1e-3, accuracy=1e-9)
    sky, values = random_pair((33, 20))
    assert_close(transform.forward(sky), np.einsum("rcn,sn->src", matrix, sky.reshape(2, -1)), 1e-8)
    assert transform.adjoint(values).dtype == np.float64


def test_the_facet_gridder_leaves_a_field_near_the_horizon_to_ducc0():
    transform, matrix = drawn(FacetGridder(), (32, 32), 1e-3, centre=(0.6, 0.5))
    assert isinstance(transform, WTransform)
    assert_is_the_sum(transform, matrix)


@pytest.mark.parametrize(("shape", "rows"), [((40, 40), 0), ((0, 40), 5), ((0, 0), 5)])
def test_no_rows_or_no_pixels_give_zeros(gridder, shape, rows):
    transform = gridder.transform(Grid(*shape, 1e-4, 1e-4), np.ones((rows, 3)), FREQUENCIES)
    assert np.array_equal(transform.forward(np.ones((2, *shape))), np.zeros((2, rows, 3)))
    assert np.array_equal(transform.adjoint(np.ones((2, rows, 3))), np.zeros((2, *shape)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_samples_must_be_finite(gridder, bad):
    grid = Grid(40, 40, 1e-4, 1e-4)
    with pytest.raises(ValueError, match="must be finite"):
        gridder.transform(grid, np.array([[1, 2, 3], [bad, 2, 3]]), FREQUENCIES)
    with pytest.raises(ValueError, match="must be finite"):
        gridder.transform(grid, np.ones((2, 3)), np.array([1e9, bad]))


def test_threads_place_their_samples_apart(monkeypatch):
    monkeypatch.setattr("casapurify.backends.facets.facet._SORTED_TOGETHER", 1)
    assert_is_the_sum(*drawn(FacetGridder(), (40, 51), 6e-4, nthreads=3))


@pytest.fixture
def transformed_pixels(monkeypatch):
    """A list that gets the size of each image that either gridder transforms."""
    sizes = []
    add_forward = Facet.add_forward
    dirty2vis = wgridder.dirty2vis

    def counted_facet(facet, image, values):
        sizes.append(image[0].size)
        add_forward(facet, image, values)

    def counted_ducc0(dirty, **options):
        sizes.append(dirty.size)
        return dirty2vis(dirty=dirty, **options)

    monkeypatch.setattr(Facet, "add_forward", counted_facet)
    monkeypatch.setattr(wgridder, "dirty2vis", counted_ducc0)
    return sizes


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("cell", "centre"), [(6e-4, (0.0, 0.0)), (6e-4, (0.05, -0.1)), (1e-6, (0.0, 0.0))])
def test_a_mostly_empty_image_is_cut_to_its_emission(gridder, transformed_pixels, seed, cell, centre):
    random = np.random.default_rng(seed)
    transform, matrix = drawn(gridder, (201, 230), cell, seed=seed, centre=centre)
    y, x = random.integers(0, 190, 2)
    height, width = random.integers(1, 90, 2)
    sky = np.zeros((2, 201, 230))
    box = sky[1, y : y + height, x : x + width]
    box[:] = 1
    expected = [np.zeros((ROWS, 3)), matrix @ sky[1].ravel()]
    np.testing.assert_allclose(transform.forward(sky), expected, atol=TOLERANCE * sky.sum())
    if isinstance(gridder, FacetGridder):
        assert sum(transformed_pixels) == box.size
    else:
        assert transformed_pixels == [np.prod([max(32, side + side % 2) for side in box.shape])]


def test_an_image_is_cut_in_double_precision_too(transformed_pixels):
    transform, matrix = drawn(WGridder(), (201, 230), 1.2e-3, accuracy=1e-8)
    sky = np.zeros((1, 201, 230))
    sky[0, 150:191, 7:60] = 1
    np.testing.assert_allclose(transform.forward(sky)[0], matrix @ sky.ravel(), atol=1e-7 * sky.sum())
    assert transformed_pixels == [42 * 54]
