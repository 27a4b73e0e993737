"""warm_start, early_stopping, class_weight, and vectors as features."""

import numpy as np
import pytest

from fastcrf import CRF, metrics
from tests.support import tagged_words


@pytest.mark.parametrize("n_features", [None, 4096])
def test_warm_start_begins_at_the_optimum_whatever_the_order(n_features, words):
    crf = CRF(warm_start=True, n_features=n_features).fit(*words)
    optimum = crf.loss_
    crf.set_params(epsilon=1e9).fit(words[0][::-1], words[1][::-1])
    assert crf.n_iter_ == 0 and crf.loss_ == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd", "pa"])
def test_warm_start_takes_new_labels_and_attributes(algorithm):
    more = tagged_words(100, n_labels=5)
    warm = CRF(algorithm, warm_start=True, max_iterations=20).fit(*tagged_words(300, seed=1))
    cold = CRF(algorithm, max_iterations=1).fit(*more)
    assert warm.set_params(max_iterations=1).fit(*more).classes_ == cold.classes_
    assert warm.history_[0]["loss"] != cold.history_[0]["loss"]
    assert warm.score(*more) > 0.55


@pytest.mark.parametrize("params", [{"c2": 1e-4}, {"algorithm": "arow"}])
def test_early_stopping_keeps_the_best_weights(params, words):
    dev = tagged_words(100, seed=1)
    crf = CRF(**params, early_stopping=3, max_iterations=100).fit(*words, *dev)
    accuracies = [record["dev_accuracy"] for record in crf.history_]
    assert crf.best_iteration_ == np.argmax(accuracies) + 1 < crf.n_iter_ < 100
    assert crf.score(*dev) == max(accuracies)
    best = crf.history_[crf.best_iteration_ - 1]
    assert best["dev_loss"] == pytest.approx(-crf.log_likelihood(*dev).sum())


def test_held_out_data_is_checked_and_may_have_new_labels(words):
    with pytest.raises(ValueError, match="both X_dev and y_dev"):
        CRF().fit(*words, words[0])
    with pytest.raises(ValueError, match="in X_dev and y_dev, sequence 0 has 1 tokens"):
        CRF().fit(*words, [[{}]], [[]])
    with pytest.raises(ValueError, match="none of the training labels"):
        CRF().fit(*words, [[{}]], [["new"]])
    crf = CRF().fit(*words, [[{}], [{"hint": "h1"}]], [["new"], ["L1"]])
    assert crf.history_[-1]["dev_accuracy"] == 0.5


@pytest.mark.parametrize(
    ("class_weight", "odds"), [(None, 1 / 9), ({1: 3}, 1 / 3), ("balanced", 1)]
)
def test_class_weight_multiplies_the_odds(class_weight, odds):
    crf = CRF(c2=0, class_weight=class_weight).fit([[["bias"]]] * 10, [[0]] * 9 + [[1]])
    common, rare = crf.predict_proba([[["bias"]]])[0][0]
    assert rare / common == pytest.approx(odds, rel=1e-2)


def test_class_weight_trades_precision_for_recall():
    train, (X, y) = tagged_words(300), tagged_words(300, seed=1)
    plain, weighted = (CRF(class_weight=w).fit(*train).predict(X) for w in (None, {"L2": 8}))
    options = {"labels": ["L2"], "average": "micro"}
    recalls = [metrics.flat_recall_score(y, guess, **options) for guess in (plain, weighted)]
    assert recalls[1] > recalls[0] + 0.05


def test_vectors_are_dense_named_by_index_and_keep_negative_weights():
    random = np.random.default_rng(0)
    y = random.integers(0, 3, (50, 6))
    vectors = random.normal(-1, 1, (50, 6, 7)) - np.eye(3, 7)[y] * 3
    forms = np.asarray, list, lambda v: {str(i): x for i, x in enumerate(v)}
    fits = [CRF().fit([[{"e": form(v)} for v in x] for x in vectors], y) for form in forms]
    assert fits[0].state_features_ == fits[1].state_features_ == fits[2].state_features_
    assert len(fits[0].state_features_) == 21 and ("e:6", 2) in fits[0].state_features_


def test_zero_weights_are_not_saved(words, fitted):
    sparse = CRF(c1=3).fit(*words)
    assert len(sparse.state_features_) + len(sparse.transition_features_) < sparse.n_weights_ / 3
    assert 0 not in sparse.state_features_.values() and sparse.size_ < fitted.size_ / 2
