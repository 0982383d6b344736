"""The gridder of single precision, against a direct sum."""

import numpy as np
import pytest
from truth import LIGHT, fringes

from casapurify.core.grid import Grid
from casapurify.model.measurement import Fourier

FREQUENCIES = np.array([1.1e9, 0.9e9, 1.0e9])


def drawn(seed, shape, cell, cycles=0.4, w=1.0, offset=(0.0, 0.0), **options):
    """An operator and its matrix (row, channel, pixel). The longest baselines have `cycles` fringes to a pixel."""
    grid = Grid(*shape, 1.2 * cell, cell)
    uvw = np.random.default_rng(seed).uniform(-1, 1, (40, 3)) * [1, 1, w] * cycles * LIGHT / 1.1e9 / grid.dx
    y, x = np.indices(shape)
    east, north = offset[0] - (x - grid.nx // 2) * grid.dx, offset[1] + (y - grid.ny // 2) * grid.dy
    return Fourier(grid, uvw, FREQUENCIES, offset=offset, **options), fringes(uvw, FREQUENCIES, east, north)


def assert_is_the_sum(fourier, matrix, tolerance):
    random = np.random.default_rng(0)
    sky, values = random.normal(size=(2, *fourier.grid.shape)), random.normal(size=(2, 40, 3, 2)) @ [1, 1j]
    pairs = (
        (fourier.forward(sky), np.einsum("rcn,sn->src", matrix, sky.reshape(2, -1))),
        (fourier.adjoint(values), np.einsum("rcn,src->sn", matrix.conj(), values).real.reshape(sky.shape)),
    )
    assert fourier._facets
    for found, expected in pairs:
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (33, 20), (64, 64)])
@pytest.mark.parametrize("cell", [1e-11, 1e-5, 1e-3])
@pytest.mark.parametrize("cycles", [0.02, 0.499, 1.7])
def test_any_grid_and_any_sampling(shape, cell, cycles):
    assert_is_the_sum(*drawn(0, shape, cell, cycles), 2e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("accuracy", "nthreads"), [(1.1e-5, 1), (1.1e-5, 2), (2e-3, 3)])
def test_a_wide_field_off_the_phase_centre_is_cut_into_facets(seed, accuracy, nthreads):
    offset = tuple(np.random.default_rng(seed).uniform(-0.3, 0.3, 2))
    fourier, matrix = drawn(seed, (190 + seed, 261), 6e-4, offset=offset, accuracy=accuracy, nthreads=nthreads)
    assert_is_the_sum(fourier, matrix, 2 * accuracy)
    assert len(fourier._facets.windows) > 1


def test_threads_place_their_own_samples(monkeypatch):
    monkeypatch.setattr("casapurify.backends.facets.facet._SORTED_TOGETHER", 1)
    assert_is_the_sum(*drawn(0, (40, 51), 6e-4, nthreads=3), 2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_facets_are_cut_to_their_emission(seed):
    random, (fourier, matrix) = np.random.default_rng(seed), drawn(seed, (201, 230), 6e-4)
    sky, (y, x), (down, along) = np.zeros((2, 201, 230)), random.integers(0, 190, 2), random.integers(1, 90, 2)
    sky[1, y : y + down, x : x + along] = 1
    np.testing.assert_allclose(
        fourier.forward(sky), [0 * matrix[..., 0], matrix @ sky[1].ravel()], atol=2e-5 * sky.sum()
    )
