"""Trained models against CRFsuite's."""

import numpy as np
import pytest
import sklearn_crfsuite

from bench.workloads import WORKLOADS, held_out_score
from fastcrf import CRF
from tests.support import tagged_words

TIGHT = {"delta": 1e-9, "epsilon": 1e-7}


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"dtype": "float64"},
        {"c1": 0.5, "c2": 0.05},
        {"min_freq": 2},
        {"all_possible_states": True},
        {"all_possible_transitions": True},
        {"all_possible_states": True, "all_possible_transitions": True, "min_freq": 1.5},
    ],
    ids=str,
)
def test_the_model_is_crfsuites(params):
    X, y = tagged_words(80, n_labels=5)
    ours = CRF(**params, **TIGHT).fit(X, y)
    shared = {name: value for name, value in params.items() if name != "dtype"}
    theirs = sklearn_crfsuite.CRF(**shared, **TIGHT).fit(X, y)
    assert ours.classes_ == theirs.classes_
    assert ours.n_weights_ == theirs.training_log_.featgen_num_features
    assert ours.loss_ == pytest.approx(theirs.training_log_.last_iteration["loss"], rel=2e-6)
    for x in tagged_words(5, n_labels=5, seed=1)[0]:
        expected = [pytest.approx(token, abs=3e-3) for token in theirs.predict_marginals_single(x)]
        assert ours.predict_marginals_single(x) == expected


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("c2", [0.1, 1, 300])
def test_sgd_nears_the_optimum(dtype, c2):
    X, y = tagged_words(200)
    X = [[token | {"v": [0.5, -token["size"], 1, 0.1]} for token in x] for x in X]
    weights = np.linspace(0.5, 2, len(X))
    best = CRF(c2=c2, **TIGHT).fit(X, y, sample_weight=weights).loss_
    sgd = CRF("l2sgd", c2=c2, dtype=dtype, max_iterations=1500, period=0)
    assert best * (1 - 1e-6) < sgd.fit(X, y, sample_weight=weights).loss_ < best * 1.01


def test_sample_weight_repeats_or_removes_sequences(words):
    X, y = words
    counts = np.arange(60) % 3
    picks = np.repeat(np.arange(60), counts)
    weighted = CRF(min_freq=2, **TIGHT).fit(X, y, sample_weight=counts)
    repeated = CRF(min_freq=2, **TIGHT).fit([X[s] for s in picks], [y[s] for s in picks])
    assert weighted.classes_ == repeated.classes_
    assert weighted.n_weights_ == repeated.n_weights_
    assert weighted.loss_ == pytest.approx(repeated.loss_, rel=1e-6)


@pytest.mark.parametrize("scale", [1e4, 1e9, 1e30])
def test_large_values_train_to_the_optimum(scale):
    def scaled(factor):
        X, y = tagged_words(100)
        return [[token | {"size": token["size"] * factor} for token in x] for x in X], y

    # Past 1e3 the penalty on the feature's weights is nil, so the optimum is the same.
    best = CRF(dtype="float64", **TIGHT).fit(*scaled(1e3)).loss_
    assert CRF().fit(*scaled(scale)).loss_ == pytest.approx(best, rel=1e-4)


def test_stopping_rules(words):
    assert CRF(max_iterations=3).fit(*words).n_iter_ == 3
    assert CRF(period=4, delta=1e9).fit(*words).n_iter_ == 4
    assert CRF("l2sgd", period=4, delta=1e9).fit(*words).n_iter_ == 5


def test_degenerate_data_trains():
    assert CRF().fit([[{"a": 1}]], [["only"]]).predict([[{}, {}]]) == [["only", "only"]]
    assert CRF().fit([[{}], [{}]], [["a"], ["b"]]).n_weights_ == 0
    assert CRF(c2=0).fit([[["p"], ["q"]], []], [[0, 1], []]).loss_ < 1e-3
    assert CRF(c1=1e6).fit([[["p"], ["q"]]], [[0, 1]]).predict_proba([[["p"]]])[0][0, 0] == 0.5


def test_a_thousand_labels():
    X = [[[f"w{j}"] for j in range(first, first + 5)] for first in range(0, 1000, 5)]
    y = np.arange(1000).reshape(-1, 5).tolist()
    assert CRF(c2=0.01, max_iterations=4).fit(X, y).predict(X) == y


@pytest.mark.parametrize(
    ("name", "n_weights", "loss", "score"),
    [  # sklearn-crfsuite 0.5.0's figures
        ("chunk", 456_468, 12887.223, 0.9356),
        ("pos", 118_357, 31894.839, 0.9663),
        ("ner", 96_120, 7166.546, 0.7860),
    ],
)
def test_public_corpora(data_folder, name, n_weights, loss, score):
    workload = WORKLOADS[name]
    crf = CRF(**workload.params).fit(*workload.load(data_folder, True))
    X_test, y_test = workload.load(data_folder, False)
    assert crf.n_weights_ == n_weights
    if name == "ner":  # stopped at 100 iterations, short of the optimum
        assert crf.loss_ <= loss * 1.001
    else:
        assert crf.loss_ == pytest.approx(loss, rel=1e-4)
    ours = held_out_score(workload.metric, y_test, crf.predict(X_test))
    assert ours == pytest.approx(score, abs=0.003)
