import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastcrf import Corpus, Model
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.table import make_settings
from tests.support import tagged_words


def with_vectors(X):
    random = np.random.default_rng(0)
    return [[token | {"v": random.normal(size=5)} for token in x] for x in X]


def evaluate(problem, vector, n_threads=1):
    vector = vector.astype(problem.shape.dtype)
    gradient = np.empty_like(vector)
    return Likelihood(problem.plan, problem.parts, problem.allocate, n_threads)(
        vector, gradient
    ), gradient


@pytest.mark.parametrize("dense", [False, True])
def test_gradient_matches_finite_differences_of_the_predictors_likelihood(dense):
    X, y = tagged_words(12)
    X, y = [*(with_vectors(X) if dense else X), []], [*y, []]
    random = np.random.default_rng(1)
    sample_weight = random.uniform(0.5, 2, len(X))
    problem = Problem(Corpus.build(X, y), sample_weight, make_settings({"dtype": "float64"}))
    (packed,) = problem.plan.pack(problem.parts[0], problem.allocate).channels
    assert len(packed.hot_cells) and len(packed.cold_cells) and bool(packed.dense.size) == dense

    def loss_at(vector):
        return -Model(problem.weights_of(vector)).log_likelihood(X, y) @ sample_weight

    vector = random.normal(size=problem.weight_set.size)
    loss, gradient = evaluate(problem, vector)
    assert loss == pytest.approx(loss_at(vector), rel=1e-12)
    steps = 1e-5 * np.eye(len(vector))
    differences = [(loss_at(vector + step) - loss_at(vector - step)) / 2e-5 for step in steps]
    assert_allclose(gradient, differences, atol=1e-6)


@pytest.mark.parametrize(
    ("n_labels", "scale"), [(1, 1), (3, 1), (3, 15), (3, 1e4), (22, 1), (22, 15), (70, 1)]
)
@pytest.mark.parametrize("real", [False, True])
def test_fast_gradient_matches_exact_gradient(n_labels, scale, real):
    X, y = tagged_words(300, n_labels, real=real)
    X.append([token for x in X for token in x] * 2)  # one long enough for every kind of blocking
    y.append([label for labels in y for label in labels] * 2)
    corpus = Corpus.build(with_vectors(X) if real else X, y)
    weights = np.linspace(0.5, 2, len(X))
    fast, exact = (
        Problem(corpus, weights, make_settings({"dtype": dtype})) for dtype in ("f4", "f8")
    )
    vector = (np.random.default_rng(0).normal(size=fast.weight_set.size) * scale).astype("f4")
    loss, gradient = evaluate(fast, vector, n_threads=3)
    exact_loss, exact_gradient = evaluate(exact, vector)
    assert loss == pytest.approx(exact_loss, rel=1e-6, abs=1e-3)
    assert_allclose(gradient, exact_gradient, rtol=1e-4, atol=2e-3)
