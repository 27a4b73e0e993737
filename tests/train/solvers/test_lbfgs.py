import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

from fastcrf.train.settings import Settings
from fastcrf.train.solvers.lbfgs.diagonal_phase import minimise
from fastcrf.train.solvers.lbfgs.preconditioner import Preconditioner


def solve(objective, size, diagonal=None, **settings):
    settings = Settings(**{"num_memories": 6, "delta": 0, "epsilon": 1e-8} | settings)
    diagonal = np.ones(size) if diagonal is None else diagonal
    return list(minimise(objective, np.zeros(size), [Preconditioner(diagonal)], settings, 2))


@pytest.mark.parametrize("memories", [1, 6, 20])
def test_logistic_regression_matches_scipy(memories):
    random = np.random.default_rng(0)
    A = random.normal(size=(200, 30)) * np.logspace(-1, 1, 30)

    def objective(w, gradient):
        gradient[:] = A.T @ scipy.special.expit(A @ w)
        return np.logaddexp(0, A @ w).sum()

    def penalised(w):
        gradient = np.empty(30)
        return objective(w, gradient) + 0.3 * w @ w, gradient + 0.6 * w

    options = {"gtol": 1e-10, "ftol": 1e-15}
    theirs = scipy.optimize.minimize(penalised, np.zeros(30), (), "L-BFGS-B", True, options=options)
    steps = solve(objective, 30, 1 / A.var(axis=0), c2=0.3, num_memories=memories)
    assert steps[-1].loss == pytest.approx(theirs.fun, rel=1e-10)
    assert_allclose(steps[-1].weights, theirs.x, atol=1e-4)
    assert np.all(np.diff([step.loss for step in steps]) < 0)


def test_elastic_net_matches_scikit_learn():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(50, 40)), random.normal(size=50)

    def objective(w, gradient):
        gradient[:] = A.T @ (A @ w - b) / 50
        return np.sum((A @ w - b) ** 2) / 100

    theirs = ElasticNet(0.1, l1_ratio=0.6, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    ours = solve(objective, 40, c1=0.06, c2=0.02)[-1].weights
    assert np.array_equal(ours == 0, theirs == 0) and 0 < np.count_nonzero(ours) < 40
    assert_allclose(ours, theirs, atol=1e-6)


def test_a_vector_long_enough_for_threads():
    target = np.random.default_rng(0).normal(size=50_001)
    curvature = np.linspace(1, 9, len(target))

    def objective(w, gradient):
        gradient[:] = curvature * (w - target)
        return np.sum(gradient * (w - target)) / 2

    ours = solve(objective, len(target), c2=0.5)[-1].weights
    assert_allclose(ours, target * curvature / (curvature + 1), atol=1e-5)


@pytest.mark.parametrize("c1", [0, 0.5])
def test_the_bound_stops_sooner_and_at_the_optimum(c1):
    random = np.random.default_rng(0)
    target, curvature = random.normal(size=300), np.linspace(1, 30, 300)

    def objective(w, gradient):
        gradient[:] = curvature * (w - target)
        return np.sum(gradient * (w - target)) / 2

    best = np.sign(target) * np.maximum(curvature * abs(target) - c1, 0) / (curvature + 2)
    lowest = objective(best, np.empty(300)) + c1 * abs(best).sum() + best @ best
    by_delta, by_bound = (
        solve(objective, 300, c1=c1, delta=1e-5, stops_on_bound=flag) for flag in (False, True)
    )
    assert len(by_bound) <= len(by_delta) - 5
    assert by_bound[-1].loss == pytest.approx(lowest, rel=2e-6)
    settings = Settings(c1=c1, num_memories=6, epsilon=0, stops_on_bound=True)
    assert len(list(minimise(objective, best, [Preconditioner(np.ones(300))], settings, 1))) == 1


def test_on_a_quadratic_the_stored_steps_are_conjugate():
    curvature = np.linspace(1, 30, 200)

    def objective(w, gradient):
        gradient[:] = curvature * (w - 0.1)
        return 1e6 + np.sum(gradient * (w - 0.1)) / 2

    settings = Settings(num_memories=5, c2=0)
    iterations = minimise(objective, np.zeros(200), [Preconditioner(np.ones(200))], settings, 1)
    steps = [next(iterations) for _ in range(9)][-1].state.arrays["steps"]
    products = steps * curvature @ steps.T
    sizes = np.sqrt(np.diag(products))
    assert_allclose(products / np.outer(sizes, sizes), np.eye(5), atol=1e-6)
