"""Priors as objects: the sparse ones, and one that is only a denoiser."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from casapurify.optim.operators.normal import Normal
from casapurify.optim.proximal.balls import Balls
from casapurify.optim.proximal.function import Function
from casapurify.optim.solvers.problem import Blocks, Term
from casapurify.optim.solvers.quadratic import Quadratic
from casapurify.optim.solvers.registry import SOLVERS
from casapurify.optim.solvers.solver import iterate
from casapurify.priors.catalogue import PRIORS
from casapurify.priors.prior import Prior
from casapurify.priors.regulariser import Regulariser
from casapurify.priors.reweighting import Reweighting

SHAPE = (16, 20)
DATA = np.random.default_rng(0).standard_normal((1, *SHAPE)).astype(np.float32)


class Shrinking(Function):
    """The denoiser that is the proximal map of ½·strength·‖x‖², so that minimisers have a closed form."""

    strength = 1.0

    def prox(self, point, step):
        return point / (1 + step * self.strength)


class Denoised(Prior):
    def __init__(self, layout):
        super().__init__(layout)
        self.denoiser = Shrinking()
        self.terms = [Term(self.denoiser, layout.image)]


class AdaptiveDenoised(Denoised):
    def adapt(self, x, level):
        self.denoiser.strength = 1 / float(level[0])


class Unit(Normal):
    def forward(self, image):
        return image.copy()

    def precondition(self, image, shift):
        return image / np.float32(1 + shift)


class Sampling:
    """A measurement of some pixels themselves."""

    def __init__(self, measured):
        self.measured = measured

    def forward(self, image):
        return image.ravel() * self.measured

    def adjoint(self, values):
        return (values * self.measured).reshape(DATA.shape)

    def restricted(self, keep):
        return Sampling(self.measured & keep)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_takes_a_prior_that_is_only_a_denoiser(name):
    regulariser = Regulariser(Denoised, "signed", "I", SHAPE, None)
    balls = Balls(DATA.ravel(), np.linalg.norm(DATA) / 4)
    data = Blocks(Sampling(np.ones(DATA.size, bool)), balls, Unit(), weight=1.0)
    solver = SOLVERS[name](regulariser.problem(data, threshold=1.0))
    reweighting = Reweighting(regulariser, None, SimpleNamespace(reweightings=0, delta=None), shrink=0.5)
    while not reweighting.finished:
        iterate(solver, 100)
        reweighting.advance(solver.x, floor=0.1)
    # This is the point of the ball that is nearest to zero.
    np.testing.assert_allclose(solver.image, 0.75 * DATA, atol=1e-3)


@pytest.mark.parametrize("name", sorted(set(SOLVERS) - {"rpd"}))
def test_a_prior_adapts_to_a_level_that_falls_from_the_peak_to_the_floor(name):
    regulariser = Regulariser(AdaptiveDenoised, "none", "I", SHAPE, None)
    data = Quadratic(Unit(), np.zeros_like(DATA), DATA, weight=1.0)
    solver = SOLVERS[name](regulariser.problem(data, threshold=1.0))
    progress = SimpleNamespace(reweightings=0, delta=None)
    reweighting = Reweighting(regulariser, None, progress, shrink=0.5)
    levels = []
    while not reweighting.finished:
        iterate(solver, 100)
        reweighting.advance(solver.x, floor=0.25)
        levels.append(progress.delta[0])
    assert levels[0] == pytest.approx(DATA.max() / 4, rel=1e-3) and levels[-1] == 0.25
    np.testing.assert_allclose(solver.image, np.maximum(DATA, 0) / 5, atol=1e-3)


def test_the_default_scale_leaves_out_auxiliary_planes():
    regulariser = Regulariser(Denoised, "epigraph", "IQ", SHAPE, None)
    x = np.array([1, -2, 9, 9], np.float32)[:, None, None] * np.ones(SHAPE)
    assert regulariser.largest(x).tolist() == [1, 2] and not regulariser.has_gradient


@pytest.mark.parametrize("name", PRIORS)
def test_sparse_weights_follow_the_rms_of_the_neighbourhood(name):
    regulariser = Regulariser(name, "none", "IQ", SHAPE, None, neighbourhood=3)
    problem = regulariser.problem(Shrinking(), threshold=1.0)
    x = np.random.default_rng(0).standard_normal(problem.shape).astype(np.float32)
    delta = np.array([0.5, 2.0])
    regulariser.reweight(x, delta)
    term = problem.priors[0]
    magnitudes = term.function.magnitude(term.map(x))
    by_plane = magnitudes.reshape(2, -1, *magnitudes.shape[-2:]).astype(float)
    rms = np.sqrt(uniform_filter(by_plane**2, (1, 1, 3, 3), mode="constant").clip(0))
    expected = 1 / (1 + rms / delta[:, None, None, None])
    np.testing.assert_allclose(term.function.weights.reshape(expected.shape), expected, rtol=1e-4)
    assert (regulariser.largest(x) >= by_plane.max(axis=(1, 2, 3))).all()
    assert regulariser.has_gradient == ("tv" in name)


@pytest.mark.parametrize("name", ["tv", "l1+tv"])
def test_total_variation_takes_the_slope_of_its_ramps(name):
    regulariser = Regulariser(name, "none", "I", SHAPE, None)
    regulariser.prefer_ramps(0.3)
    assert regulariser.prior.terms[-1].function.knee == 0.3


def test_duals_can_be_sent_to_another_process():
    def sdmm(start):
        data = Quadratic(Unit(), np.zeros_like(DATA), DATA, weight=3.0)
        return SOLVERS["sdmm"](Regulariser("sara", "none", "I", SHAPE, None).problem(data, threshold=0.5), start)

    first = sdmm(None)
    iterate(first, 20)
    second = sdmm(first.image)
    second.take_over(pickle.loads(pickle.dumps(first.duals())), (slice(None), slice(None)))
    iterate(first, 3)
    iterate(second, 3)
    np.testing.assert_allclose(second.x, first.x, atol=1e-5)
