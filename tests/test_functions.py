import itertools
import pickle

import numpy as np
import pytest
from scipy.special import logsumexp

from fastcrf import CRF, functions, load
from tests.support import GOLDEN

X, Y = [[0.5, 2.0, -1.0], [1.5], [2.0, 0.5]], [["a", "b", "a"], ["b"], ["b", "b"]]


def rising(y_prev, y, x, t):
    return (x[t] - x[t - 1]) * (y_prev != y) if t else 0.5 * (y == "a")


FUNCTIONS = [
    rising,
    functions.state("a"),
    functions.transition(None, "b"),
    functions.transition("b", "a"),
    functions.observation("b", 2.0),
    functions.transition_observation("a", "a", 0.5),  # never on in the gold labels
    *functions.gaussian("ab"),
]


def feature_sums(x, y):
    return np.array([sum(map(f, [None, *y], y, [x] * len(x), range(len(x)))) for f in FUNCTIONS])


def log_probability(weights, x, y):
    scores = [weights @ feature_sums(x, other) for other in itertools.product("ab", repeat=len(x))]
    return weights @ feature_sums(x, y) - logsumexp(scores)


@pytest.fixture(scope="module")
def crf():
    return CRF(features=FUNCTIONS, c2=0.1, dtype="float64", delta=0, epsilon=1e-9).fit(X, Y)


def test_helpers_mean_what_they_say():
    sums = feature_sums([2.0, 0.5, 0.5], ["b", "a", "a"])[1:]
    assert sums.tolist() == [2, 1, 1, 1, 1, 2, 1, 0.5, 1, 2, 4]
    assert functions.gaussian([0], column=1)[2](None, 0, [(5, 3)], 0) == 9


def test_one_weight_each_at_the_optimum_of_the_textbook_loss(crf):
    weights = crf.function_weights_
    assert crf.n_weights_ == len(weights) == len(FUNCTIONS)

    def loss(w):
        return 0.1 * w @ w - sum(log_probability(w, x, y) for x, y in zip(X, Y, strict=True))

    assert crf.loss_ == pytest.approx(loss(weights), rel=1e-9)
    for step in 1e-5 * np.eye(len(weights)):
        assert abs(loss(weights + step) - loss(weights - step)) / 2e-5 < 1e-5
    new = [3.0, 0.5, 0.5, -2.0], ["a", "a", "b", "a"]
    assert crf.log_likelihood(*zip(new))[0] == pytest.approx(log_probability(weights, *new))


def test_functions_are_called_once_and_not_by_the_optimiser():
    calls = []

    def counted(y_prev, y, x, t):
        calls.append((y_prev, y, id(x), t))
        return x[t] * (y == "b")

    assert CRF(features=[counted]).fit(X, Y).n_iter_ > 1
    assert len(calls) == len(set(calls)) == 3 * 2 + 3 * 4


def test_load_asks_for_the_functions_and_checks_their_names(crf, tmp_path):
    crf.save(tmp_path / "model")
    assert b"x[t]" not in (tmp_path / "model").read_bytes()
    with pytest.raises(ValueError, match=r"needs its 12 functions again.*features=\[rising, state"):
        load(tmp_path / "model")
    with pytest.raises(ValueError, match=r"got gaussian\(b, x\^2\) for rising"):
        load(tmp_path / "model", FUNCTIONS[::-1])
    for other in (load(tmp_path / "model", features=FUNCTIONS), pickle.loads(pickle.dumps(crf))):
        assert other.predict_marginals(X) == crf.predict_marginals(X)


@pytest.mark.parametrize("value", [float("nan"), None, "text"])
def test_a_bad_value_is_named(value):
    def odd(y_prev, y, x, t):
        return value if x[t] == 1.5 else 0

    with pytest.raises((TypeError, ValueError), match="sequence 1, token 0: feature '0 odd'"):
        CRF(features=[odd]).fit(X, Y)


def test_golden_files_open():
    crf = pickle.loads((GOLDEN / "functions-1.pickle").read_bytes())
    model = load(
        GOLDEN / "functions-1.model",
        [functions.observation("a", 1), functions.transition("a", "b")],
    )
    assert crf.predict([[1, 2]]) == model.predict([[1, 2]]) == [["a", "b"]]


def test_a_sample_weight_of_zero_keeps_the_labels_apart():
    weighted = CRF(features=FUNCTIONS).fit(X, Y, sample_weight=[0, 1, 1])
    never_a = [[1.5], [2.0, 0.5]], [["b"], ["b", "b"]]
    expected = sum(map(log_probability, [weighted.function_weights_] * 2, *never_a))
    assert weighted.log_likelihood(*never_a).sum() == pytest.approx(expected, abs=1e-5)
    assert weighted.function_weights_[1] < 0  # state("a")
