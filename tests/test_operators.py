import warnings

import numpy as np
import pytest
import pywt
from scipy.ndimage import correlate1d
from truth import ARCSEC, RESPONSE, fringes

from casapurify.core.grid import Grid
from casapurify.core.ranks import ALONE
from casapurify.core.timing import Stopwatch
from casapurify.data.stokes import Products, response
from casapurify.imaging.few_beams import factorise
from casapurify.likelihood.convolution import completed, convolution
from casapurify.likelihood.data_statistics import gather_statistics
from casapurify.likelihood.likelihood import Likelihood
from casapurify.model.jones import JonesFourier
from casapurify.model.measurement import Brightness, Fourier, Measurement, Mueller, Whitened
from casapurify.optim.operators.gradient import Gradient
from casapurify.optim.operators.lowrank import Band
from casapurify.optim.operators.operator import Identity, largest_eigenvalue
from casapurify.optim.operators.starlet import Starlet, StarletSynthesis
from casapurify.optim.operators.wavelets import Wavelet

RANDOM = np.random.default_rng(0)
FREQUENCIES = np.array([1.0e9, 1.1e9])
CIRCULAR = ("RR", "RL", "LR", "LL")


def baselines(grid, w=1.0, cycles=0.3, rows=150):
    return np.random.default_rng(1).uniform(-cycles, cycles, (rows, 3)) * 0.27 / grid.dx * [1, 1, w]


def matrix(grid, uvw):
    """(row, channel, pixel), by the formula."""
    y, x = np.indices(grid.shape)
    return fringes(uvw, FREQUENCIES, -(x - grid.nx // 2) * grid.dx, (y - grid.ny // 2) * grid.dy)


@pytest.mark.parametrize("shape", [(32, 32), (33, 20), (9, 47)])
@pytest.mark.parametrize("cell", [1e-6 * ARCSEC, ARCSEC, 900 * ARCSEC])
@pytest.mark.parametrize("names", [CIRCULAR, ("YY", "XY", "XX", "YX")])
def test_phi_is_the_direct_fourier_sum(shape, cell, names):
    grid = Grid(*shape, 1.2 * cell, cell)
    uvw, sky = baselines(grid), RANDOM.random((4, *shape))
    phi = Measurement(Fourier(grid, uvw, FREQUENCIES, 1e-8), Brightness(response(names, "IQUV")))
    expected = np.einsum("ps,rcn,sn->prc", [RESPONSE[name] for name in names], matrix(grid, uvw), sky.reshape(4, -1))
    np.testing.assert_allclose(phi.forward(sky), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(4))
def test_a_mostly_empty_image_is_cut_to_its_emission(seed):
    random = np.random.default_rng(seed)
    grid, (y, x) = Grid(201, 230, 300 * ARCSEC, 250 * ARCSEC), random.integers(0, 190, 2)
    uvw, sky = baselines(grid, rows=40), np.zeros((1, *grid.shape))
    sky[0, y : y + random.integers(1, 60), x : x + random.integers(1, 60)] = 1
    expected = matrix(grid, uvw) @ sky.ravel()
    np.testing.assert_allclose(Fourier(grid, uvw, FREQUENCIES, 1e-8).forward(sky)[0], expected, atol=1e-6 * sky.sum())


GRID = Grid(21, 34, 600 * ARCSEC, 600 * ARCSEC)
MUELLER = Mueller(np.eye(3)[..., None, None] + 0.1 * RANDOM.standard_normal((3, 3, *GRID.shape)))
PHI = Measurement(Fourier(GRID, baselines(GRID), FREQUENCIES, 1e-10), Brightness(response(CIRCULAR, "IQU")), MUELLER)
WHITENED = Whitened([PHI, PHI], RANDOM.random((2, 4, 150, 2)))
TRANSFORMS = {
    "identity": Identity(), "gradient": Gradient(), "starlet": Starlet(GRID.shape),
    "synthesis": StarletSynthesis(Starlet(GRID.shape, levels=1)),
    **{f"db{order}": Wavelet(GRID.shape, order) for order in range(1, 9)},
}  # fmt: skip
OTHERS = {
    "fourier": PHI.fourier, "mueller": MUELLER, "phi": PHI, "whitened": WHITENED, "band": Band(GRID, (30, 30)),
    "jones": JonesFourier(
        GRID, baselines(GRID), FREQUENCIES, 1e-10, ends=RANDOM.integers(3, size=(150, 2)),
        matrices=RANDOM.standard_normal((3, 2, 2, *GRID.shape, 2)).view(complex)[..., 0],
        basis=response(CIRCULAR, "IQU").T.reshape(3, 2, 2),
    ),
    "restricted": WHITENED.restricted(RANDOM.random(2400) < 0.1),
}  # fmt: skip


@pytest.mark.parametrize("name", [*TRANSFORMS, *OTHERS])
def test_adjoint(name):
    operator, x = {**TRANSFORMS, **OTHERS}[name], RANDOM.standard_normal((3, *GRID.shape))
    kept, mapped = x.copy(), operator.forward(x)
    y = RANDOM.standard_normal(mapped.shape) * (
        np.exp(6j * RANDOM.random(mapped.shape)) if np.iscomplexobj(mapped) else 1
    )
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


@pytest.mark.parametrize("names", [CIRCULAR, ("XX", "XY", "YX", "YY")])
@pytest.mark.parametrize(
    ("form", "w", "with_mueller"),
    [("toeplitz", 0, False), ("toeplitz", 0, True), ("lowrank", 0, False), ("lowrank", 0, True), ("lowrank", 1, False)],
)
def test_normal_forms_keep_the_cross_terms_of_unequal_hands(names, form, w, with_mueller):
    grid = Grid(11, 14, 600 * ARCSEC, 600 * ARCSEC) if w else GRID
    uvw, weights = baselines(grid, w, cycles=0.06), RANDOM.random((4, 150, 2)).astype(np.float32)
    chunks = [Products(uvw, FREQUENCIES, response(names, "IQU"), np.ones(weights.shape, "c8"), weights, 1.0)]
    mueller = MUELLER if with_mueller else None
    likelihood = Likelihood(grid, lambda: chunks, gather_statistics(chunks, 3, ALONE), Stopwatch(), mueller=mueller)
    normal = factorise(likelihood) if form == "lowrank" else completed(convolution(likelihood), likelihood)
    phi = np.einsum("ps,rcn->prcsn", [RESPONSE[name][:3] for name in names], matrix(grid, uvw))
    if mueller:
        phi = np.einsum("prcsn,stn->prctn", phi, mueller.matrix.reshape(3, 3, -1))
    phi, x = phi.reshape(1200, -1), RANDOM.standard_normal((3, *grid.shape)).astype(np.float32)
    expected = (phi.conj().T @ (weights.ravel() * (phi @ x.ravel()))).real / likelihood.statistics.weight
    np.testing.assert_allclose(normal.forward(x).ravel(), expected, atol=1e-4 * np.abs(expected).max())
