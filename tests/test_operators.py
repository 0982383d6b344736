import warnings

import numpy as np
import pytest
import pywt
from scipy.ndimage import correlate1d
from truth import ARCSEC

from casapurify.core.grid import Grid
from casapurify.optim.operators.gradient import Gradient
from casapurify.optim.operators.lowrank import ProlateBasis
from casapurify.optim.operators.operator import Identity, largest_eigenvalue
from casapurify.optim.operators.starlet import Starlet, StarletSynthesis
from casapurify.optim.operators.wavelets import Wavelet

RANDOM = np.random.default_rng(0)
GRID = Grid(21, 34, 600 * ARCSEC, 600 * ARCSEC)
TRANSFORMS = {
    "identity": Identity(), "gradient": Gradient(), "starlet": Starlet(GRID.shape),
    "synthesis": StarletSynthesis(Starlet(GRID.shape, levels=1)),
    **{f"db{order}": Wavelet(GRID.shape, order) for order in range(1, 9)},
}  # fmt: skip
OTHERS = {"prolates": ProlateBasis(GRID, (30, 30))}


@pytest.mark.parametrize("name", [*TRANSFORMS, *OTHERS])
def test_adjoint(name):
    operator, x = {**TRANSFORMS, **OTHERS}[name], RANDOM.standard_normal((3, *GRID.shape))
    kept, mapped = x.copy(), operator.forward(x)
    y = RANDOM.standard_normal(mapped.shape)
    assert np.vdot(mapped, y).real == pytest.approx(np.vdot(x, operator.adjoint(y)), rel=1e-5)
    np.testing.assert_array_equal(x, kept)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_declared_norm_is_a_close_bound(name):
    operator = TRANSFORMS[name]
    found = largest_eigenvalue(lambda x: operator.adjoint(operator.forward(x)), (3, *GRID.shape), 40) / 1.02
    assert 0.95 * operator.squared_norm < found < 1.001 * operator.squared_norm


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize("shape", [(64, 48), (16, 16), (37, 9)])
def test_wavelets_are_pywavelets(order, shape):
    image = RANDOM.standard_normal((2, *shape)).astype(np.float32)
    padded = np.pad(image[1], [(0, -size % 16) for size in shape])
    with warnings.catch_warnings(action="ignore"):
        expected = pywt.coeffs_to_array(pywt.wavedec2(padded, f"db{order}", "periodization", 4))[0]
    wavelet = Wavelet(shape, order)
    np.testing.assert_allclose(wavelet.forward(image)[1], expected, atol=2e-5)
    np.testing.assert_allclose(wavelet.adjoint(wavelet.forward(image)), image, atol=2e-5)


def test_starlet_is_the_a_trous_algorithm():
    smooth = RANDOM.standard_normal((40, 48))
    bands = Starlet(smooth.shape).forward(smooth[None])[0]
    for level in range(4):
        taps = np.zeros(4 * 2**level + 1)
        taps[:: 2**level] = np.array([1, 4, 6, 4, 1]) / 16
        smoother = correlate1d(correlate1d(smooth, taps, 0, mode="wrap"), taps, 1, mode="wrap")
        np.testing.assert_allclose(bands[level], smooth - smoother, atol=1e-6)
        smooth = smoother
    np.testing.assert_allclose(bands[4], smooth, atol=1e-6)
