"""Every kind of model, alone and combined, against enumeration and finite differences."""

import itertools
import pickle
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from seqeval.metrics.sequence_labeling import get_entities

from fastcrf import CRF, Model, SemiCRF, load
from fastcrf.lattice import long_lattice
from fastcrf.train.fitter import Fitter
from fastcrf.train.objective.likelihood import Likelihood, tied
from fastcrf.train.problem.problem import Problem
from tests.reference import Reference

Y = [
    ["B-X", "I-X", "O", "B-Y"],
    ["O", "O", "B-X", "I-X", "I-X"],
    ["B-Y"],
    ["B-Y", "I-Y", "B-X"],
    ["O", "B-Y", "B-Y", "O"],
]
PARTIAL = [["B-X", None, "O", {"B-Y", "O"}], [None, "O", None, "I-X", None], [None], *Y[3:]]
INITIAL = {"O": 0.5, "B-X": 0.2, "B-Y": 0.3}
PAIRS = {pair for y in Y for pair in itertools.pairwise(y)}

_random = np.random.default_rng(0)
X = [[{"bias": 1, f"w{_random.integers(3)}": 1, "e": _random.normal()} for _ in y] for y in Y]


def is_bio(y):
    return all(b[0] != "I" or a[2:] == b[2:] for a, b in itertools.pairwise(["O", *y]))


def in_pairs(y):
    return set(itertools.pairwise(y)) <= PAIRS


def phrase(x, start, end):
    return {"sum": sum(token["e"] for token in x[start:end]), "odd": start % 2}


# name: (estimator, labels, what the reference must be told)
KINDS = {
    "ends": (CRF(start_end_weights=True, initial=INITIAL), Y, {"initial": INITIAL}),
    "edges": (CRF(edge_features=True), Y, {}),
    "constraints": (CRF(constraints="BIO", all_possible_transitions=True), Y, {"allowed": is_bio}),
    "partial": (CRF(), PARTIAL, {}),
    "first order, all at once": (
        CRF(
            edge_features=["e", "w"],
            constraints=PAIRS,
            start_end_weights=True,
            all_possible_transitions=True,
        ),
        PARTIAL,
        {"allowed": in_pairs},
    ),
    "order 2": (CRF(order=2, start_end_weights=True), Y, {}),
    "order 3, constrained": (CRF(order=3, constraints="BIO"), Y, {"allowed": is_bio}),
    "order 2, partial": (
        CRF(order=2, constraints="BIO", initial=INITIAL),
        PARTIAL,
        {"allowed": is_bio, "initial": INITIAL},
    ),
    "label parts": (CRF(label_parts="-"), Y, {}),
    "label parts, order 2, partial": (
        CRF(label_parts="-", order=2, constraints="BIO"),
        PARTIAL,
        {"allowed": is_bio},
    ),
    "segments": (SemiCRF(4, start_end_weights=True), Y, {}),
    "segments with a function": (SemiCRF(segment_features=phrase), Y, {"segment_features": phrase}),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def short_is_long(monkeypatch):
    monkeypatch.setattr(long_lattice, "LONG_CELLS", 20)
    monkeypatch.setattr(long_lattice, "_SHORTEST_BLOCK", 1)


def random_problem(kind, dtype, scale=1):
    estimator, y, _ = kind
    fitter = Fitter(estimator._params() | {"dtype": dtype})
    problem = Problem(fitter.corpus(X, y), [1, 2, 0.5, 1, 1], fitter.settings)
    vector = np.random.default_rng(1).normal(size=problem.n_parameters) * scale
    return problem, vector.astype(np.float32).astype(dtype)


def loss_and_gradient(problem, vector):
    likelihood = Likelihood(problem.plan, problem.parts, problem.allocate, 1)
    gradient = np.empty_like(vector)
    return tied(likelihood, problem.weight_set.ties)(vector, gradient), gradient


def marginals_of(truth, classes, width):
    """Return the probability of each run of `width` labels at each place."""
    n_tokens = len(next(iter(truth)))
    out = np.zeros((n_tokens - width + 1, *[len(classes)] * width))
    for y, p in truth.items():
        for t in range(len(out)):
            out[(t, *map(classes.index, y[t : t + width]))] += p
    return out


@pytest.mark.parametrize(("dtype", "scale"), [("float64", 1), ("float32", 1), ("float32", 14)])
def test_inference_matches_enumeration(kind, dtype, scale):
    problem, vector = random_problem(kind, dtype, scale)
    weights = problem.weights_of(vector)
    model, reference = Model(weights), Reference(weights, **kind[2])
    classes, atol = model.classes_, 1e-9 if dtype == "float64" else 1e-4
    for x, known in [(X[0], None), (X[2], None), (X[1], [None, {"O", "B-Y"}, "B-X", None, None])]:
        truth, batch = reference.probabilities(x, known), ([[], x], known and [None, known])
        expected = marginals_of(truth, classes, 1)
        assert_allclose(model.predict_proba(*batch)[1], expected, atol=atol)
        assert_allclose(
            model.predict_pairwise(*batch)[1], marginals_of(truth, classes, 2), atol=atol
        )
        assert tuple(model.predict(*batch)[1]) == max(truth, key=truth.get)

        def gain(y, expected=expected):
            return expected[np.arange(len(y)), list(map(classes.index, y))].sum()

        decoded = tuple(model.predict(*batch, decoding="posterior")[1])
        assert decoded in truth and gain(decoded) > max(map(gain, truth)) - 10 * atol
        entropy = -sum(p * np.log(p) for p in truth.values() if p > 0)
        assert_allclose(model.entropy(*batch), [0, entropy], atol=10 * atol)

        for n in (7, 10**9):
            ranked = model.predict_nbest(batch[0], n, batch[1])[1]
            assert len({tuple(y) for y, _ in ranked}) == len(ranked) == min(n, len(truth))
            assert_allclose([p for _, p in ranked], sorted(truth.values())[::-1][:n], atol=atol)
            assert_allclose([p for _, p in ranked], [truth[tuple(y)] for y, _ in ranked], atol=atol)

        spans = model.predict_spans(*batch)[1]
        assert [(s.label, s.start, s.end - 1) for s in spans] == get_entities(list(ranked[0][0]))
        for start, end, label, p in spans:
            having = (
                q for y, q in truth.items() if (label, start, end - 1) in get_entities(list(y))
            )
            assert p == pytest.approx(sum(having), abs=atol)

        drawn = Counter(map(tuple, model.sample(batch[0], 20_000, 0, batch[1])[1]))
        assert set(drawn) <= set(truth)
        assert max(abs(drawn[y] / 20_000 - p) for y, p in truth.items()) < 0.015

    expected = [reference.log_z(x, y) - reference.log_z(x) for x, y in zip(X, kind[1], strict=True)]
    assert_allclose(model.log_likelihood(X, kind[1]), expected, atol=10 * atol)
    assert_allclose(
        loss_and_gradient(problem, vector)[0], -problem.parts[0].weights @ expected, atol=30 * atol
    )


def test_contributions_add_up_to_the_margin_over_the_runner_up(kind):
    problem, vector = random_problem(kind, "float32")
    weights = problem.weights_of(vector)
    scores = Reference(weights, **kind[2]).scores(X[0])
    best = max(scores, key=scores.get)
    for t, token in enumerate(Model(weights).explain(X[0]).tokens):
        other = max((y for y in scores if y[t] != best[t]), key=scores.get)
        assert (token.label, token.runner_up) == (best[t], other[t])
        total = sum(amount for _, amount in token.contributions)
        assert_allclose([token.margin, total], scores[best] - scores[other], atol=1e-9)


def test_gradient_matches_finite_differences(kind):
    problem, vector = random_problem(kind, "float64")
    _, gradient = loss_and_gradient(problem, vector)
    likelihood = tied(
        Likelihood(problem.plan, problem.parts, problem.allocate, 1), problem.weight_set.ties
    )
    differences = [
        (likelihood(vector + step, step.copy()) - likelihood(vector - step, step.copy())) / 2e-5
        for step in 1e-5 * np.eye(len(vector))
    ]
    assert_allclose(gradient, differences, atol=1e-6)


@pytest.mark.parametrize("scale", [1, 30])
def test_fast_gradient_matches_exact_gradient(kind, scale):
    fast, exact = (
        loss_and_gradient(*random_problem(kind, t, scale)) for t in ("float32", "float64")
    )
    assert_allclose(fast[1], exact[1], atol=2e-4)


def test_checkpointed_passes_match_whole_ones(kind, request):
    problem, vector = random_problem(kind, "float32")

    def results():
        model = Model(problem.weights_of(vector))
        arrays = [
            *model.predict_proba(X),
            *model.predict_pairwise(X),
            model.log_likelihood(X, kind[1]),
        ]
        flat = [np.ravel(array) for array in (*arrays, *loss_and_gradient(problem, vector))]
        return np.concatenate(flat), model.predict(X)

    whole = results()
    request.getfixturevalue("short_is_long")
    assert problem.plan.split_off_long_sequences(problem.parts)[1]
    assert_allclose(results()[0], whole[0], atol=1e-4)
    assert results()[1] == whole[1]


def test_trained_models_survive_saving_pickling_and_a_warm_start(kind, tmp_path):
    estimator = (
        pickle.loads(pickle.dumps(kind[0])).set_params(c1=0.01, c2=0.01).fit(X, kind[1], X, Y)
    )
    assert estimator.history_[-1]["dev_accuracy"] == estimator.score(X, Y) > 0.7
    estimator.save(tmp_path / "model")
    loaded = load(tmp_path / "model", kind[2].get("segment_features"))
    for other in (loaded, pickle.loads(pickle.dumps(estimator))):
        assert other.predict_marginals(X) == estimator.predict_marginals(X)
    loss = estimator.loss_
    assert estimator.set_params(warm_start=True, epsilon=1e9).fit(
        X, kind[1]
    ).loss_ == pytest.approx(loss, rel=1e-5)


@pytest.mark.parametrize("name", ["first order, all at once", "order 3, constrained", "segments"])
@pytest.mark.parametrize("c1", [0, 0.2])
def test_sgd_nears_the_optimum(name, c1):
    estimator, y, _ = pickle.loads(pickle.dumps(KINDS[name]))
    best = estimator.set_params(c1=c1).fit(X, y).loss_
    estimator.set_params(algorithm="l2sgd", max_iterations=500, period=0)
    assert estimator.fit(X, y).loss_ == pytest.approx(best, rel=2e-3)


def test_a_part_carries_over_to_a_label_that_a_word_was_never_seen_with():
    # Endings tell the case, and stems the kind. No verb has been seen with the ending of "b".
    X = [[[stem, end]] for stem, end in ["na", "nb", "va", "wb", "wb"]] * 3
    y = [[label] for label in ["N|a", "N|b", "V|a", "V|b", "V|b"]] * 3
    parts, whole = (CRF(c2=0.01, label_parts=sign).fit(X, y) for sign in ("|", None))
    expected = {
        (name, f"{part}, part")
        for (x,), (label,) in zip(X, y, strict=True)
        for name in x
        for part in label.split("|")
    }
    assert parts.state_features_.keys() == whole.state_features_.keys() | expected
    assert parts.predict_single([["v", "b"]]) == ["V|b"] != whole.predict_single([["v", "b"]])
