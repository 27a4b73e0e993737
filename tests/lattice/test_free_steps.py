"""Many labels, of whose pairs few have a weight: M = 1 + S against enumeration and dense sums."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from fastcrf import CRF, Corpus, Model
from fastcrf.lattice import long_lattice, topology
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.lattice.state_spaces import Structure
from fastcrf.predict.predictor import builder_of, weights_of
from fastcrf.train.objective.in_lockstep import InLockstep
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.table import make_settings
from tests.support import model_with

BIO = ("O", *(f"{place}-{k}" for k in range(10) for place in "BI"))
IOBES = ("O", *(f"{place}-{k}" for k in range(5) for place in "BIES"))
ALL_BUT_A_FEW = [pair for k, pair in enumerate(itertools.product(BIO, BIO)) if k % 97]
CONSTRAINTS = {"none": (BIO, None), "BIO": (BIO, "BIO"), "IOBES": (IOBES, "IOBES")}
CONSTRAINTS["pairs"] = BIO, ALL_BUT_A_FEW


@pytest.fixture(autouse=True)
def listing_pays(monkeypatch):
    """Let 21 labels stand for hundreds."""
    monkeypatch.setattr(topology, "_CELLS_PER_EDGE", 0)
    monkeypatch.setattr(topology, "_STEPS_PER_LISTED", 0)


def sparse_model(random, name, sizes, dtype="float32"):
    """Return a model whose input is its emission scores, and its transition and end scores."""
    (classes, constraints), n = CONSTRAINTS[name], len(BIO)
    transitions = random.choice(sizes, (n, n)) * (random.random((n, n)) < 0.2)
    fixed = fixed_scores(constraints, None, classes)
    weights = weights_of(model_with(transitions, dtype))
    model = Model(replace(weights, classes=classes, structure=Structure(fixed)))
    laid_out = builder_of(model).tables(dtype).topology
    assert laid_out.height == 0 and 2 * len(laid_out.listed_into.table) < 1.3 * len(
        laid_out.into.table
    )
    fixed = np.zeros((n + 1, n + 1)) if fixed is None else fixed
    return model, transitions + fixed[:-1, :-1], (fixed[-1, :-1], fixed[:-1, -1])


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("sizes", [(-1.5, 0.3, 4), (-20, -9, 2), (-50, 1), (-50, 50)], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_inference_matches_enumeration(name, sizes, dtype):
    random = np.random.default_rng(len(name) + len(sizes))
    model, steps, (first, last) = sparse_model(random, name, sizes, dtype)
    classes = np.array(model.classes_)
    for turn in range(12):
        # Sharp emissions force paths through the very negative steps, where the sums cancel.
        x = random.normal(0, random.choice([1, 8, 14]), (3, len(classes))).clip(-60, 60)
        fits = np.zeros_like(x)
        known = [None, {"O", *random.choice(classes, 5).tolist()}, None] if turn % 2 else None
        if known:
            fits[1, ~np.isin(classes, list(known[1]))] = -np.inf
        a, b, c = x + fits
        scores = (a + first)[:, None, None] + (steps + b)[:, :, None] + (steps + c + last)
        p, batch = np.exp(scores - logsumexp(scores)), ([x], known and [known])

        expected = [p.sum(axis=(1, 2)), p.sum(axis=(0, 2)), p.sum(axis=(0, 1))]
        assert_allclose(model.predict_proba(*batch)[0], expected, atol=2e-5)
        pairs = model.predict_pairwise(*batch)[0]
        assert_allclose(pairs, [p.sum(axis=2), p.sum(axis=0)], atol=2e-5)
        best = classes[list(np.unravel_index(scores.argmax(), p.shape))].tolist()
        assert model.predict(*batch)[0] == best
        ranked = [q for _, q in model.predict_nbest([x], 5, batch[1])[0]]
        assert_allclose(ranked, np.sort(p.ravel())[:-6:-1], atol=5e-5)
        if known:
            free = logsumexp(
                (x[0] + first)[:, None, None] + (steps + x[1])[..., None] + (steps + c + last)
            )
            assert model.log_likelihood([x], [known])[0] == pytest.approx(
                logsumexp(scores) - free, abs=1e-4
            )
        else:
            tokens = [dict(zip(map(str, range(len(classes))), row, strict=True)) for row in x]
            assert model.predict_single(tokens) == best


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_viterbi_breaks_ties_as_the_dense_matrix_does(name, monkeypatch):
    random = np.random.default_rng(0)
    model = sparse_model(random, name, (-2, -1, 1))[0]
    X = list(random.integers(3, size=(200, 9, len(BIO))).astype(float))
    listed = model.predict(X)
    monkeypatch.setattr(topology, "_CELLS_PER_EDGE", 10**6)
    dense = Model(weights_of(model))
    assert dense.predict(X) == listed and builder_of(dense).tables("float32").topology.height


def cycling_labels(n_sequences=70):
    """Return sequences in BIO in which each label has only a few successors."""
    random, X, y = np.random.default_rng(0), [], []
    for length in random.integers(1, 9, n_sequences):
        kinds = np.cumsum(random.choice([0, 1, 3], length)) + random.integers(11)
        row = ["O" if k % 11 == 10 else f"B-{k % 11}" for k in kinds]
        y.append([b.replace("B", "I") if a == b else b for a, b in itertools.pairwise(["", *row])])
        X.append([{"bias": 1.0, f"w{(k + random.integers(2)) % 11}": 1.0} for k in kinds])
    return X, y


@pytest.mark.parametrize("layout", ["listed", "listed, one by one", "listed, long", "matrix"])
@pytest.mark.parametrize("params", [{}, {"constraints": "BIO", "start_end_weights": True}], ids=str)
@pytest.mark.parametrize("sizes", [(-1.5, 0.3, 4), (-20, -9, 2), (-50, 1), (-50, 50)], ids=str)
def test_the_gradient_is_that_of_the_full_matrix(layout, params, sizes, monkeypatch):
    corpus, random = Corpus.build(*cycling_labels()), np.random.default_rng(0)

    def evaluate(dtype):
        problem = Problem(corpus, None, make_settings(params | {"dtype": dtype}))
        objective = Likelihood(
            problem.plan, problem.parts, problem.allocate, 2, "one" not in layout
        )
        gradient = problem.zeros()
        return objective(vector.astype(dtype), gradient), gradient, problem, objective

    chosen = Problem(corpus, None, make_settings(params)).weight_set
    states, chain = random.normal(0, 6, chosen.states.size), random.choice(sizes, len(chosen.chain))
    vector = np.append(states, chain).astype(np.float32)
    with monkeypatch.context() as patch:
        patch.setattr(topology, "_STEPS_PER_LISTED", 10**6)
        exact_loss, exact_gradient, problem, _ = evaluate("float64")
        assert not problem.shape.topology.block.any()
    if layout == "matrix":
        monkeypatch.setattr(topology, "_CELLS_PER_EDGE", 10**6)
    if layout == "listed, long":
        monkeypatch.setattr(long_lattice, "LONG_CELLS", 100)
        monkeypatch.setattr(long_lattice, "_SHORTEST_BLOCK", 1)
    loss, gradient, problem, objective = evaluate("float32")
    assert problem.shape.topology.block.any()
    assert bool(problem.shape.topology.height) == (layout == "matrix")
    assert loss == pytest.approx(exact_loss, rel=2e-6)
    assert_allclose(gradient, exact_gradient, rtol=1e-4, atol=1e-3)
    if layout == "listed" and sizes == (-20, -9, 2):  # cancellation alone needs no log space
        assert isinstance(objective._data, InLockstep) and objective._data.n_unsafe < 10


@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd"])
def test_a_fit_reaches_the_loss_of_crfsuite(algorithm, tmp_path):
    sklearn_crfsuite, (X, y) = pytest.importorskip("sklearn_crfsuite"), cycling_labels(200)
    peer = sklearn_crfsuite.CRF(c2=0.1).fit(X, y)
    for data in (X, y), (Corpus.build(X, y, tmp_path / "corpus"),):
        crf = CRF(algorithm, c2=0.1).fit(*data)
        assert crf.loss_ == pytest.approx(peer.training_log_.last_iteration["loss"], rel=1e-3)
        assert crf.transition_features_.keys() == peer.transition_features_.keys()
    assert crf.explain(X[0]).tokens[0].label == crf.predict_single(X[0])[0]
