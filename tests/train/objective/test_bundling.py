"""Bundles against the float64 path, which other tests hold to finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastcrf import Corpus
from fastcrf.features import building
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import make_settings
from tests.support import tagged_words


def compare(X, y, weights=None, scale=1.0, n_threads=2, path=None, **params):
    """Check the float32 loss and gradient, and return the objective that gave them."""
    corpus, results = Corpus.build(X, y, path), []
    for dtype in ("f8", "f4"):
        problem = Problem(corpus, weights, make_settings({"dtype": dtype, **params}))
        objective = Likelihood(problem.plan, problem.parts, problem.allocate, n_threads)
        vector = np.random.default_rng(0).normal(0, scale, problem.n_parameters).astype("f4")
        gradient = problem.zeros()
        with np.errstate(all="ignore"):  # what one evaluation leaves must not reach the next
            if dtype == "f4":
                objective(vector * np.float32(1e4), gradient)
        results.append((objective(vector.astype(dtype), gradient), gradient))
    (exact_loss, exact_gradient), (loss, gradient) = results
    unit = 1 if weights is None else np.max(weights)
    assert loss / unit == pytest.approx(exact_loss / unit, rel=1e-6, abs=1e-3)
    assert_allclose(gradient / unit, exact_gradient / unit, rtol=1e-4, atol=2e-3)
    return objective


def n_unsafe(objective):
    return sum(map(len, objective._bundled.add_gradient()[1].values()))


@pytest.mark.parametrize("n_labels", [1, 2, 3, 5, 7, 8, 17, 22, 24, 70])
@pytest.mark.parametrize("real", [False, True])
def test_any_number_of_labels(n_labels, real):
    X, y = tagged_words(300, n_labels, real=real)
    y[0] = [f"L{j}" for j in range(n_labels)]
    X[0] = X[0][:1] * n_labels
    assert n_unsafe(compare([*X, []], [*y, []], np.linspace(0.5, 2, 301))) == 0


@pytest.mark.parametrize("n_sequences", [1, 15, 16, 17, 33])
def test_bundles_that_are_not_full(n_sequences):
    assert n_unsafe(compare(*tagged_words(n_sequences))) == 0


def test_long_sequences_do_not_drift():
    X, y = ([item for row in rows for item in row] for rows in tagged_words(400))
    cuts = range(0, 1600, 100)
    assert n_unsafe(compare([X[cut:] for cut in cuts], [y[cut:] for cut in cuts])) == 0


@pytest.mark.parametrize(
    "params",
    [{"start_end_weights": True}, {"constraints": "BIO"}, {"class_weight": "balanced"}],
    ids=str,
)
def test_ends_constraints_and_offsets(params):
    X, y = tagged_words(200)
    y = [["B-X" if t % 3 == 0 else "I-X" if t < 3 else "O" for t in range(len(row))] for row in y]
    assert n_unsafe(compare(X, y, **params)) == 0


def test_unsafe_sequences_are_done_alone():
    X, y = tagged_words(300, 3)
    objective = compare(X, y, np.linspace(0.5, 2, 300), scale=20, start_end_weights=True)
    assert 0 < n_unsafe(objective) < 300


@pytest.mark.parametrize("weight", [1e-20, 1e-8, 1e8, 1e20])
def test_extreme_sample_weights(weight):
    compare(*tagged_words(100, 3), np.full(100, weight), scale=8)


def test_a_few_long_sequences_are_not_bundled():
    X, y = ([item for row in rows for item in row] for rows in tagged_words(200))
    assert compare([X, X[:9]], [y, y[:9]])._bundled is None


def test_unsafe_sequences_on_disk_are_packed_once_and_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SHARD_BYTES", 1)
    monkeypatch.setattr(building, "_PIECE_TOKENS", 700)
    X, y = tagged_words(300, 3)
    objective = compare(X, y, scale=20, path=tmp_path / "corpus")
    jobs = dict(objective._jobs)
    assert len(jobs) > 1 and not any(
        job.states.data.hot_cells.flags.owndata for job in jobs.values()
    )
    vector = np.random.default_rng(1).normal(0, 1e3, objective._plan.weight_set.size).astype("f4")
    objective(vector, vector.copy())
    assert all(objective._jobs[number] is job for number, job in jobs.items())
