import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastcrf import CRF, Corpus, chain
from tests.strategies import chains
from tests.support import Enumeration, model_with, tagged_words


@given(chains(forbid=False, per_step=False), st.sampled_from(["float32", "float64"]))
def test_predictions_match_enumeration(scores, dtype):
    emissions, transitions = scores
    model, truth = model_with(transitions, dtype), Enumeration(*scores)
    tolerance = 2e-5 if dtype == "float32" else 1e-9
    assert_allclose(model.predict_proba([emissions])[0], truth.marginals(), atol=tolerance)
    assert_allclose(model.predict_pairwise([emissions])[0], truth.pairwise(), atol=tolerance)
    assert truth.score(model.predict_single(emissions)) >= truth.scores.max() - tolerance
    path = truth.paths[len(truth.paths) // 2]
    expected = truth.score(path) - truth.log_z
    assert_allclose(model.log_likelihood([emissions], [path]), [expected], 1e-6, tolerance)


@pytest.mark.parametrize("n_labels", [1, 2, 9, 22, 31, 44, 70, 1000])
def test_fast_path_matches_exact_path_at_every_width(n_labels):
    random = np.random.default_rng(n_labels)
    transitions = random.normal(size=(n_labels, n_labels)) * 3
    X = [random.normal(size=(n, n_labels)) * 4 for n in (1, 0, 2, 7 if n_labels > 99 else 70)]
    model = model_with(transitions)
    for x, marginals, path in zip(X, model.predict_proba(X), model.predict(X), strict=True):
        assert_allclose(marginals, chain.marginals(x, transitions), atol=1e-5)
        assert path == chain.viterbi(x, transitions)[0].tolist()


def test_transitions_that_rule_out_the_best_looking_label():
    # Staying is free and switching costs 120, so the floors of the fast path would decide.
    transitions = np.array([[60.0, -60], [-60, 60]])
    emissions = np.array([[60.0, 0], [0, 61], [0.5, 0]])
    marginals = model_with(transitions).predict_proba([emissions])[0]
    assert_allclose(marginals, Enumeration(emissions, transitions).marginals(), atol=1e-6)


def test_a_million_tokens():
    random = np.random.default_rng(0)
    emissions, transitions = random.normal(size=(1_000_000, 3)), random.normal(size=(3, 3))
    model = model_with(transitions)
    marginals = model.predict_proba([emissions])[0]
    assert np.abs(marginals - chain.marginals(emissions, transitions)).max() < 1e-5
    exact_path, _ = chain.viterbi(emissions, transitions)
    assert np.mean(model.predict_single(emissions) == exact_path) > 0.99999


def test_a_huge_value_gives_right_marginals_beside_ordinary_sequences(words):
    crf = CRF(max_iterations=20).fit(*words)
    weights = crf.model_._builder.weights
    state = np.zeros((weights.columns.size, 4))
    state[weights.states.columns(), weights.states.labels] = weights.states.values
    size = state[weights.columns.strings().index("size")]
    values = [[0.5, 1], [1e4, 0.1, -1e4], [2], [1e60]]
    X = [[{"size": value} for value in sequence] for sequence in values]
    for sequence, marginals in zip(values, crf.predict_proba(X), strict=True):
        truth = Enumeration(np.outer(sequence, size), weights.transitions)
        assert_allclose(marginals, truth.marginals(), atol=1e-6)


def test_every_view_of_the_posterior_agrees(fitted, words):
    x = max(words[0], key=len)
    proba, pairwise = fitted.predict_proba([x])[0], fitted.predict_pairwise([x])[0]
    assert_allclose(pairwise.sum(axis=2), proba[:-1], atol=1e-6)
    assert_allclose(pairwise.sum(axis=1), proba[1:], atol=1e-6)
    expected = [dict(zip(fitted.classes_, row, strict=True)) for row in proba]
    assert fitted.predict_marginals_single(x) == expected


def test_empty_input_and_unseen_attributes(fitted):
    assert fitted.predict([]) == []
    assert fitted.predict([[]]) == fitted.predict_marginals([[]]) == [[]]
    assert fitted.predict_pairwise([[]])[0].shape == (0, 4, 4)
    assert fitted.log_likelihood([[]], [[]]).tolist() == [0]
    plain, extra = fitted.predict_marginals([[{"hint": "h1"}], [{"hint": "h1", "new": 7}]])
    assert plain == extra


def test_results_do_not_depend_on_batches_threads_or_form(fitted):
    X, y = tagged_words(7000, seed=1)
    together = fitted.predict_proba(X)
    for index in (0, 3500, 6999):
        assert np.array_equal(together[index], fitted.predict_proba([X[index]])[0])
    assert fitted.predict(iter(X)) == fitted.predict(Corpus.build(X)) == fitted.predict(X)
    assert fitted.log_likelihood(X, y)[-1] == fitted.log_likelihood(X[-1:], y[-1:])[0]


def test_one_sequence_at_a_time_gives_the_same_labels(words):
    crf = CRF(start_end_weights=True).fit(*words)
    unusual = [[], [{"size": 1e30}], [{"hint": {"h1"}}], words[0][0] * 500]
    X = [*words[0][:30], *unusual, *words[0][30:]]
    assert list(map(crf.predict_single, X)) == crf.predict(X)
    with pytest.raises(TypeError, match="sequence 0, token 1"):
        crf.predict_single([{}, {"f": None}])


def test_predictions_act_as_a_list_and_as_an_array(fitted, words):
    predicted = fitted.predict(words[0])
    assert json.loads(json.dumps(predicted)) == predicted == predicted.tolist()
    assert np.asarray(predicted).shape == predicted.shape == (60,)
    assert predicted[np.array([2, 0])] == [predicted[2], predicted[0]]


def test_score_is_token_accuracy(fitted, words):
    X, y = words
    right = [np.equal(*pair) for pair in zip(fitted.predict(X), y, strict=True)]
    assert fitted.score(X, y) == pytest.approx(np.concatenate(right).mean())
    assert fitted.score(X, y, sample_weight=np.eye(60)[1]) == pytest.approx(right[1].mean())
    assert fitted.score([X[0][:1]], [["unheard of"]]) == 0


def test_log_likelihood_names_an_unknown_label(fitted):
    with pytest.raises(ValueError, match="sequence 1, token 0: the model has no label 'Q'"):
        fitted.log_likelihood([[{}], [{}]], [["L0"], ["Q"]])
