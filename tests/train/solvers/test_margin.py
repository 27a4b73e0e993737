import numpy as np
import pytest
import sklearn_crfsuite

from fastcrf import CRF
from tests.support import tagged_words


@pytest.mark.parametrize(
    "params",
    [
        {"algorithm": "ap"},
        {"algorithm": "pa", "pa_type": 0},
        {"algorithm": "pa", "c": 0.01, "averaging": False},
        {"algorithm": "pa", "pa_type": 2, "c": 0.1, "error_sensitive": False},
        {"algorithm": "arow", "variance": 0.5, "gamma": 2.0},
        {"algorithm": "pa", "all_possible_states": True, "all_possible_transitions": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_updates_are_crfsuites(params, dtype):
    # One sequence, so that shuffling cannot differ, and real values, so that no paths tie.
    X, y = ([[item for row in part for item in row]] for part in tagged_words(15))
    random = np.random.default_rng(0)
    X = [[token | {"noise": random.random()} for token in X[0]]]
    ours = CRF(**params, max_iterations=6, dtype=dtype).fit(X, y)
    theirs = sklearn_crfsuite.CRF(**params, max_iterations=6).fit(X, y)
    for name in ("state_features_", "transition_features_"):
        a, b = getattr(ours, name), getattr(theirs, name)
        assert all(abs(a.get(key, 0) - b.get(key, 0)) < 1e-4 for key in a | b)
    losses = [iteration["loss"] for iteration in theirs.training_log_.iterations]
    assert [record["loss"] for record in ours.history_] == pytest.approx(losses, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["ap", "pa", "arow"])
def test_epsilon_stops_once_the_data_is_learnt(algorithm):
    X, y = [[["p"], ["q"]], [], [["q"]]], [[0, 1], [], [1]]
    crf = CRF(algorithm, epsilon=1e-9).fit(X, y)
    assert crf.n_iter_ < 9 and crf.loss_ == 0


def test_contradictory_data_gives_no_nan():
    crf = CRF("pa", pa_type=0, max_iterations=3).fit([[{}], [{}]], [["a"], ["b"]])
    assert crf.predict_proba([[{}]])[0].tolist() == [[0.5, 0.5]]
