"""Batches against the float64 path, which other tests hold to finite differences."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastcrf import CRF, Corpus, SemiCRF
from fastcrf.features import building
from fastcrf.train.objective.in_lockstep import InLockstep
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.table import make_settings
from tests.support import tagged_words


def compare(X, y, weights=None, scale=1.0, n_threads=2, path=None, may_batch=True, **params):
    """Check the float32 loss and gradient, and return the objective that gave them."""
    corpus, results = Corpus.build(X, y, path), []
    for dtype in ("f8", "f4"):
        problem = Problem(corpus, weights, make_settings(params | {"dtype": dtype}))
        objective = Likelihood(problem.plan, problem.parts, problem.allocate, n_threads, may_batch)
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
    return objective._data.n_unsafe


@pytest.mark.parametrize("n_labels", [1, 2, 3, 5, 7, 8, 9, 12, 17, 22, 25, 33, 44, 49, 70])
@pytest.mark.parametrize("real", [False, True])
def test_any_number_of_labels(n_labels, real):
    X, y = tagged_words(300, n_labels, real=real)
    y[0] = [f"L{j}" for j in range(n_labels)]
    X[0] = X[0][:1] * n_labels
    assert n_unsafe(compare([*X, []], [*y, []], np.linspace(0.5, 2, 301))) == 0


@pytest.mark.parametrize("n_sequences", [1, 15, 16, 17, 33])
def test_batches_that_are_not_full(n_sequences):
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


def test_a_few_long_sequences_are_not_batched():
    X, y = ([item for row in rows for item in row] for rows in tagged_words(200))
    assert not isinstance(compare([X, X[:9]], [y, y[:9]])._data, InLockstep)


def entities(n_sequences, n_kinds, hidden=0.0):
    """BIO labels, some hidden in every other sequence: wholly, or among a few candidates."""
    X, y = tagged_words(n_sequences, n_kinds + 1)
    kinds = [[None if label == "L0" else label for label in row] for row in y]
    y = [
        [f"{'BI'[a == b]}-{b}" if b else "O" for a, b in itertools.pairwise([None, *row])]
        for row in kinds
    ]
    random = np.random.default_rng(0)
    for row in y[1::2]:
        for t in np.flatnonzero(random.random(len(row)) < hidden):
            row[t] = {row[t], "O", "B-L1"} if t % 2 else None
    return X, y


ENDS_AND_BIO = {"start_end_weights": True, "constraints": "BIO"}
MODELS = {
    "reference label with offsets": (CRF(class_weight="balanced", **ENDS_AND_BIO), 0),
    "partial": (CRF(), 0.4),
    "order 2": (CRF(order=2), 0),
    "order 2, every run": (CRF(order=2, all_possible_transitions=True), 0),
    "order 2, partial": (CRF(order=2, **ENDS_AND_BIO), 0.4),
    "order 3": (CRF(order=3, **ENDS_AND_BIO), 0),
    "label parts with offsets": (CRF(label_parts="-", class_weight="balanced"), 0),
    "label parts, partial": (CRF(label_parts="-"), 0.4),
    "segments": (SemiCRF(start_end_weights=True), 0),
    "edges": (CRF(edge_features=True), 0),
    "some edges, partial": (CRF(edge_features=["hint", "size"], **ENDS_AND_BIO), 0.4),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("scale", [0.5, 12])
def test_every_kind_of_model_is_batched_and_leaves_only_when_unsafe(name, scale):
    estimator, hidden = MODELS[name]
    X, y = entities(150, 4, hidden)
    objective = compare(X, y, np.linspace(0.5, 2, 150), scale, **estimator._params())
    n_passes = 150 * (2 if hidden else 1)
    assert n_unsafe(objective) == 0 if scale < 1 else 0 < n_unsafe(objective) < n_passes


@pytest.mark.parametrize("name", ["order 2, partial", "segments", "some edges, partial"])
@pytest.mark.parametrize("scale", [0.5, 12])
def test_uneven_data_would_get_the_same_one_by_one(name, scale):
    estimator, hidden = MODELS[name]
    compare(*entities(60, 2, hidden), scale=scale, may_batch=False, **estimator._params())


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.data())
def test_odd_corpora(data):
    estimator, hidden = data.draw(st.sampled_from(list(MODELS.values())))
    X, y = entities(data.draw(st.integers(2, 70)), data.draw(st.sampled_from([1, 2, 4, 8])), hidden)
    longest, bare = data.draw(st.sampled_from([1, 2, 11])), data.draw(st.sampled_from([2, 3, 99]))
    X = [[token if s % bare else {} for token in x[:longest]] for s, x in enumerate(X)]
    X, y = [[], *X, []], [[], *(row[:longest] for row in y), []]
    weights = np.resize([1, 3, 0.01, 0, 1], len(X))
    scale = data.draw(st.sampled_from([0, 1, 30]))
    compare(X, y, weights, scale, **estimator._params())


def test_a_reference_label_halves_the_rows_of_nine_labels():
    X, y = entities(100, 4)
    X = [[token | {"v": np.arange(5.0) / (1 + len(x))} for token in x] for x in X]
    (layout,) = compare(X, y, all_possible_states=True)._data.layouts
    assert layout.width == 8 and layout.n_dense


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("values", [[1], [1, 1, 0, 2.5]])
def test_attributes_that_come_together_are_added_as_one(values, n_threads):
    X, y = tagged_words(900, 9, real=False)
    random = np.random.default_rng(0)
    for token in itertools.chain(*X):
        shared = float(random.choice(values))
        token |= {f"{token['hint']} {k}": shared if k < 6 else 1 for k in range(7)}
        token[f"noise {random.integers(99)}"] = float(random.choice(values))
    objective = compare([[], *X, [{}]], [[], *y, ["L0"]], scale=0.5, n_threads=n_threads)
    ((batches, states, _),) = objective._data._parts
    assert len(batches.cuts) == n_threads + 1
    assert states.channel.data.hot_starts[-1] < 6 * sum(map(len, X))  # of 10 or more


def test_what_grows_with_a_corpus_on_disk_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SHARD_BYTES", 1)
    monkeypatch.setattr(building, "_PIECE_TOKENS", 700)
    parts = compare(*entities(300, 2, 0.4), scale=20, path=tmp_path / "corpus")._data._parts
    assert len(parts) > 1
    for batches, states, _ in parts:
        for array in (*batches[1:5], batches.kinds, *states.observed, *states.channel.data):
            owner = array
            while isinstance(owner.base, np.ndarray):
                owner = owner.base
            assert not (array.size and owner.flags.owndata)
