import warnings

import cvxpy as cp
import numpy as np
import pytest
import pywt
from test_model import data_term
from truth import ARCSEC, fringes

from casapurify.backends.facets.gridder import FacetGridder
from casapurify.core.grid import Grid
from casapurify.data.products import Products
from casapurify.imaging.paths.few_beams import factorise
from casapurify.imaging.paths.whitened import Whitened, compact_blocks
from casapurify.model.fast_normal import plain_convolution
from casapurify.optim.proximal.ellipsoid import Ellipsoid
from casapurify.optim.solvers.problem import Blocks
from casapurify.optim.solvers.quadratic import Quadratic, conjugate_gradients
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.optim.solvers.solver import iterate
from casapurify.priors.regulariser import Regulariser
from casapurify.sky.sky import Sky

N, ROWS, SIGMA = 16, 300, 0.1
GRID = Grid(N, N, ARCSEC, ARCSEC)


def small_problem(planes):
    random = np.random.default_rng(0)
    y, x = np.indices(GRID.shape) - N // 2
    sky = np.exp(-((x - 1) ** 2 + (y + 2) ** 2) / 6) + 2.0 * ((x == -4) & (y == 3))
    sky = np.array([sky, 0.8 * sky * np.cos(x), 0.6 * sky * np.sin(x)])[:planes]
    uvw = random.uniform(-0.5, 0.5, (ROWS, 3)) * [1, 1, 0] * 0.299792458 / ARCSEC
    phi = fringes(uvw, [1e9], -x * ARCSEC, y * ARCSEC)[:, 0]
    data = sky.reshape(planes, -1) @ phi.T + SIGMA * random.standard_normal((planes, ROWS, 2)).view(complex)[..., 0]
    chunk = Products(
        uvw=uvw,
        frequencies=np.array([1e9]),
        time=np.zeros(ROWS),
        antenna1=np.zeros(ROWS, int),
        antenna2=np.ones(ROWS, int),
        response=np.eye(planes),
        data=data[..., None].astype("c8"),
        weights=np.ones((planes, ROWS, 1), "f4"),
        unit=1.0,
    )
    return data_term(GRID, [chunk], gridder=FacetGridder()), phi / ROWS**0.5, data / ROWS**0.5


def penalty(prior, x):
    """Of x (plane, pixel), from PyWavelets and from differences."""
    units = np.eye(N * N).reshape(-1, N, N)
    if prior == "tv":
        steps = [np.diff(units, axis=axis, append=units.take([-1], axis)).reshape(N * N, -1) for axis in (1, 2)]
        return sum(cp.sum(cp.norm(cp.vstack([plane @ step for step in steps]), axis=0)) for plane in x)
    if prior == "dirac":
        return cp.sum(cp.abs(x))
    with warnings.catch_warnings(action="ignore"):
        analysis = [pywt.coeffs_to_array(pywt.wavedec2(unit, prior, "periodization", 4))[0].ravel() for unit in units]
    return cp.sum(cp.abs(x @ np.array(analysis)))


def assert_reaches(expected, solver, regulariser, data):
    chosen = SOLVERS[solver](regulariser.problem(data, 0.01))
    iterate(chosen, 4000, tolerance=1e-7)
    assert np.linalg.norm(chosen.image.reshape(expected.shape) - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.fixture(scope="module", params=[("db2", "none"), ("tv", "none"), ("dirac", "epigraph")], ids=str)
def constrained(request):
    """Four balls, and the minimiser by CVXPY."""
    prior, constraint = request.param
    planes = 1 if constraint == "none" else 3
    visibilities, phi, data = small_problem(planes)
    whitened = Whitened.of(visibilities)
    balls, x = whitened.balls(2.2 * planes * SIGMA**2, blocks=4), cp.Variable((planes, N * N))
    parts = [cp.vec(x @ part(phi).T - part(data), order="C") for part in (np.real, np.imag)]
    inside = [cp.norm(cp.hstack([part[balls.labels == j] for part in parts])) <= balls.radii[j] for j in range(4)]
    physical = x >= 0 if planes == 1 else cp.norm(x[1:], axis=0) <= x[0]
    cp.Problem(cp.Minimize(penalty(prior, x)), [*inside, physical]).solve(cp.CLARABEL)
    blocks = Blocks(whitened, balls, plain_convolution(visibilities), 100.0)
    return x.value, (prior, constraint), blocks


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_reaches_the_constrained_minimiser(constrained, solver):
    expected, method, blocks = constrained
    assert_reaches(expected, solver, Regulariser(*method, "IQU"[: len(expected)], GRID.shape, None), blocks)


@pytest.mark.parametrize("form", ["penalised", "ellipsoid"])
def test_the_fast_forms_have_the_same_minimisers(form):
    visibilities, phi, data = small_problem(1)
    x, empty = cp.Variable((1, N * N)), visibilities.fit(Sky.empty((1, N, N)))
    chi2, bound = sum(cp.sum_squares(x @ part(phi).T - part(data)) for part in (np.real, np.imag)), 2.2 * SIGMA**2
    objective = penalty("db2", x) + (50 * chi2 if form == "penalised" else 0)
    cp.Problem(cp.Minimize(objective), [x >= 0] + [chi2 <= bound] * (form == "ellipsoid")).solve(cp.CLARABEL)
    factor = factorise(visibilities)
    centre = factor.analyse(empty.residual) / np.sqrt(factor.eigenvalues)
    for solver in sorted(set(SOLVERS) - {"rpd"}):
        if form == "penalised":
            term = Quadratic(plain_convolution(visibilities), np.zeros((1, N, N)), empty.residual, 100.0)
        else:
            term = Ellipsoid(
                factor.analyse, factor.synthesise, factor.eigenvalues, centre, bound - empty.chi2 + centre @ centre
            )
        assert_reaches(x.value, solver, Regulariser("db2", "none", "I", GRID.shape, None), term)


@pytest.mark.parametrize("scale", [0.0, 1e-25, 1e25])
def test_conjugate_gradients_survive_any_scale(scale):
    normal = plain_convolution(small_problem(1)[0])
    right = np.random.default_rng(0).standard_normal((1, N, N)).astype(np.float32)
    solution, response = conjugate_gradients(normal, 2.0, right * np.float32(scale), 50)
    np.testing.assert_allclose(response + 2 * solution, right * scale, atol=0.5 * scale)


@pytest.mark.parametrize("count", [1, 5, 16])
def test_blocks_are_equal_and_compact(count):
    u, v = np.random.default_rng(0).uniform([-1, 0], 1, (1600, 2)).T
    labels = compact_blocks(u, v, count)
    assert set(np.bincount(labels)) == {1600 // count}
    assert sum(np.ptp(u[labels == j]) * np.ptp(v[labels == j]) for j in range(count)) <= 2
