import cvxpy as cp
import numpy as np
import pytest

from casapurify.optim.proximal.balls import Balls, Origin
from casapurify.optim.proximal.cone import Cone, Epigraphs, HalfSpace
from casapurify.optim.proximal.ellipsoid import Ellipsoid
from casapurify.optim.proximal.function import Function
from casapurify.optim.proximal.l1 import L1, L21
from casapurify.optim.proximal.pixelwise import Positive, Signed

RANDOM = np.random.default_rng(0)
PIXELS, STEP = 30, 0.7
WEIGHTS, CHARGE, SUPPORT = RANDOM.random((5, 1, PIXELS)), RANDOM.random(PIXELS), RANDOM.random(PIXELS) < 0.8
CENTRE, LABELS = RANDOM.standard_normal((5, PIXELS)), RANDOM.integers(0, 2, (5, PIXELS))
BASIS, EIGENVALUES = np.linalg.qr(RANDOM.standard_normal((5 * PIXELS, 6)))[0], np.logspace(-3, 2, 6)


def weighted(function, weights):
    function.weights = weights
    return function


def charged(kind):
    function = kind(SUPPORT[None])
    function.charge = CHARGE[None]
    return function


def ellipsoid(weight):
    function = Ellipsoid(
        lambda x: x.ravel() @ BASIS, lambda c: (BASIS @ c).reshape(5, 1, -1), EIGENVALUES, CENTRE[0, :6], 2.0
    )
    function.weight = weight
    return function


def misfit(x):
    return cp.sum_squares(cp.multiply(np.sqrt(EIGENVALUES), BASIS.T @ cp.vec(x, order="C")) - CENTRE[0, :6])


def elastic(norm, knee):
    norm.knee = knee
    return norm


def outside(x):
    return x[:, ~SUPPORT] == 0


# Each function, the shape it takes, and its penalty and constraints on x (5, PIXELS) for CVXPY.
FLAT = (5, 1, PIXELS)
CASES = {
    "l1": (weighted(L1(0.8), WEIGHTS), FLAT, lambda x: (0.8 * cp.sum(cp.multiply(WEIGHTS[:, 0], cp.abs(x))), [])),
    "l21": (weighted(L21(), CHARGE), (1, *FLAT), lambda x: (CHARGE @ cp.norm(x, axis=0), [])),
    "elastic l21": (
        elastic(weighted(L21(), CHARGE), 1.5),
        (1, *FLAT),
        lambda x: (CHARGE @ (cp.norm(x, axis=0) + cp.sum(cp.square(x), axis=0) / 3), []),
    ),
    "positive": (charged(Positive), FLAT, lambda x: (cp.sum(cp.abs(x) @ CHARGE), [x[0] >= 0, outside(x)])),
    "signed": (charged(Signed), FLAT, lambda x: (cp.sum(cp.abs(x) @ CHARGE), [outside(x)])),
    "cone": (charged(Cone), FLAT, lambda x: (x[0] @ CHARGE, [cp.norm(x[1:], axis=0) <= x[0], outside(x)])),
    "epigraphs": (
        charged(Epigraphs),
        FLAT,
        lambda x: (x[0] @ CHARGE, [-x[0] <= x[3], x[0] >= 0, cp.norm(x[1:3], axis=0) <= x[4], outside(x)]),
    ),
    "half-space": (HalfSpace(), (2, 1, PIXELS), lambda x: (0, [x[0] + x[1] <= 0])),
    "origin": (Origin(), FLAT, lambda x: (0, [x == 0])),
    "balls": (
        Balls(CENTRE, np.array([3.0, 40.0]), LABELS),
        (5, PIXELS),
        lambda x: (0, [cp.norm((x - CENTRE)[label == LABELS]) <= radius for label, radius in enumerate((3, 40))]),
    ),
    "ellipsoid": (ellipsoid(np.inf), FLAT, lambda x: (0, [misfit(x) <= 2])),
    "soft ellipsoid": (ellipsoid(0.02), FLAT, lambda x: (0.01 * cp.pos(misfit(x) - 2), [])),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CASES)
def test_prox_is_the_minimiser(name, seed):
    function, shape, describe = CASES[name]
    point = 2 * np.random.default_rng(seed).standard_normal(shape)
    x = cp.Variable((point.size // PIXELS, PIXELS))
    penalty, constraints = describe(x)
    cp.Problem(cp.Minimize(STEP * penalty + cp.sum_squares(x - point.reshape(x.shape)) / 2), constraints).solve(
        cp.CLARABEL
    )
    np.testing.assert_allclose(function.prox(point, STEP).reshape(x.shape), x.value, atol=2e-3)


@pytest.mark.parametrize("planes", [1, 3])
def test_the_fused_update_of_the_cone_is_the_generic_one(planes):
    random = np.random.default_rng(planes)
    function = Cone(random.random((5, 7)) > 0.2)
    function.charge = random.random((5, 7)).astype(np.float32)
    state, mapped = random.standard_normal((2, planes, 5, 7)).astype(np.float32)
    fused, generic = state.copy(), state.copy()
    np.testing.assert_allclose(
        function.reflect(fused, mapped, 1.6, STEP), Function.reflect(function, generic, mapped, 1.6, STEP), atol=1e-5
    )
    np.testing.assert_allclose(fused, generic, atol=1e-5)


def test_fused_l1_updates_are_the_generic_ones():
    function = weighted(L1(0.8), WEIGHTS.astype(np.float32))
    state, mapped = RANDOM.standard_normal((2, *FLAT)).astype(np.float32)
    fused, generic = state.copy(), state.copy()
    np.testing.assert_allclose(
        function.reflect(fused, mapped, 1.6, STEP), Function.reflect(function, generic, mapped, 1.6, STEP), atol=1e-5
    )
    function.ascend(fused, mapped, STEP)
    Function.ascend(function, generic, mapped, STEP)
    np.testing.assert_allclose(fused, generic, atol=1e-5)


@pytest.mark.parametrize("planes", [3, 4])
def test_epigraph_split_projects_as_the_cone_does(planes):
    point = RANDOM.standard_normal((planes, 8, 8))
    state = np.zeros((planes + 2, 8, 8))
    # Douglas–Rachford on ½‖S − point‖² + half-space(Z) and the epigraphs.
    for _ in range(500):
        x = Epigraphs().prox(state, 1)
        reflected = 2 * x - state
        state += np.concatenate([(reflected[:planes] + point) / 2, HalfSpace().prox(reflected[planes:], 1)]) - x
    np.testing.assert_allclose(x[:planes], Cone().prox(point, 1), atol=1e-6)
