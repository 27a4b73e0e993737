"""partial_fit, and SGD with L1 and on threads."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest

from bench.workloads import WORKLOADS, held_out_score
from fastcrf import CRF, Corpus
from tests.support import GOLDEN, tagged_words

SLOW = pytest.mark.exhaustive
TEST = tagged_words(500, seed=99)


@pytest.mark.parametrize("n_features", [None, 256])
def test_a_stream_learns_about_as_well_as_one_fit(n_features):
    X, y = tagged_words(3000)
    crf = CRF(n_features=n_features)
    for first in range(0, 3000, 100):
        crf = pickle.loads(
            pickle.dumps(crf.partial_fit(X[first : first + 100], y[first : first + 100]))
        )
    assert crf.n_iter_ == 30 and crf.history_[-1]["sequences"] == 3000
    assert crf.score(*TEST) > CRF(n_features=n_features).fit(X, y).score(*TEST) - 0.015
    assert n_features is None or crf.n_weights_ <= 4 * n_features + 16


@pytest.mark.parametrize("params", [{}, {"edge_features": True}, {"template": "U:%x[0,0]\nB"}])
def test_later_batches_bring_attributes_and_labels(params):
    def batch(*words):
        return [[word if "template" in params else [word] for word in words]] * 30, [
            [w.upper() for w in words]
        ] * 30

    crf = CRF(**params).partial_fit(*batch("a", "b"))
    before = crf.model_
    crf.partial_fit(*batch("c", "a"))
    assert crf.classes_ == ["A", "B", "C"]
    assert crf.score(*batch("a", "b")) == crf.score(*batch("c", "a")) == 1
    assert before.classes_ == ["A", "B"] and before.score(*batch("a", "b")) == 1


def test_sgd_with_l1_nears_the_optimum_and_is_sparse():
    data = tagged_words(400)
    best, sgd = (
        CRF(name, c1=1, c2=0.5, period=0, max_iterations=300).fit(*data)
        for name in ("lbfgs", "l2sgd")
    )
    assert sgd.loss_ == pytest.approx(best.loss_, rel=0.01)
    assert len(sgd.state_features_) < 1.5 * len(best.state_features_) < sgd.n_weights_ / 2


def test_sgd_on_threads_nears_the_optimum():
    data = tagged_words(3000)
    threaded = CRF("l2sgd", c2=5, hogwild=True, n_jobs=2, max_iterations=40).fit(*data)
    assert threaded.loss_ == pytest.approx(CRF(c2=5).fit(*data).loss_, rel=0.01)


@pytest.mark.parametrize("n_features", [None, 4096])
def test_a_small_batch_does_not_undo_a_fit(n_features):
    crf, (X, y) = CRF(n_features=n_features).fit(*tagged_words(2000)), tagged_words(2, seed=5)
    before = crf.classes_, crf.log_likelihood(*TEST).sum()
    crf.partial_fit([X[0], X[1][:1]], [y[0], y[1][:1]], sample_weight=[0, 1])
    assert (crf.classes_, crf.log_likelihood(*TEST).sum()) == (
        before[0],
        pytest.approx(before[1], rel=0.03),
    )


def streamed(crf, X, y, size):
    for first in range(0, len(X), size):
        crf.partial_fit(X[first : first + size], y[first : first + size])
    return crf


@SLOW
@pytest.mark.parametrize("params", [{}, {"c1": 0.1, "c2": 0.1}, {"all_possible_states": True}])
def test_spanish_entities_survive_any_batch(data_folder, params, tmp_path):
    workload = WORKLOADS["ner"]
    (X, y), (X_test, y_test) = (workload.load(data_folder, is_train) for is_train in (True, False))
    test = Corpus.build(X_test)

    def f1(crf):
        return held_out_score(workload.metric, y_test, crf.predict(test))

    path = tmp_path / "model"
    fitted = CRF(**params, max_iterations=100, model_filename=path).fit(X[:2000], y[:2000])
    before, saved = f1(fitted), path.read_bytes()
    for s in range(2000, 2040):
        path.write_bytes(saved)
        crf = CRF(**params, model_filename=path) if s % 4 == 0 else copy.copy(fitted)
        one = [X[s]], [y[s]]
        crf.set_params(model_filename=None if s % 4 else path).partial_fit(*one)
        assert f1(crf) == pytest.approx(before, abs=0.01)
        if fitted.predict(one[0]) != one[1]:
            assert crf.log_likelihood(*one) > fitted.log_likelihood(*one) + 0.1

    scores = [f1(streamed(CRF(**params), X[:2000], y[:2000], n)) for n in (10, 100, 1000)]
    assert max(scores) - min(scores) < 0.02 and min(scores) > before - 0.08
    easy = [s for s in range(2000, len(y)) if set(y[s]) == {"O"}][:1000]
    opened = streamed(CRF(**params), [X[s] for s in easy], [y[s] for s in easy], 100)
    assert f1(streamed(opened, X[:2000], y[:2000], 100)) > scores[1] - 0.02


@pytest.mark.parametrize("value", [1.0, 40.0, pytest.param(1.7e9, marks=SLOW)])
def test_each_sentence_becomes_likelier_and_spoils_nothing(value):
    def data(*arguments, **keywords):
        X, y = tagged_words(*arguments, **keywords)
        return [[token | {"large": value} for token in x] for x in X], y

    fitted, test = CRF().fit(*data(500)), data(300, seed=99)
    before = fitted.log_likelihood(*test).sum()
    for x, labels in zip(*data(10, seed=5), strict=True):
        crf = copy.copy(fitted).partial_fit([x], [labels])
        assert crf.log_likelihood([x], [labels]) > fitted.log_likelihood([x], [labels])
        assert crf.log_likelihood(*test).sum() == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize("params", [{"c2": 0}, {"c2": 1e-4}, {"c1": 1}])
def test_batch_size_and_an_easy_opening_do_not_matter(params):
    X, y = tagged_words(600)
    opened = CRF(**params).partial_fit([[{"bias": 1.0}]] * 500, [["L0"]] * 500)
    runs = (CRF(**params), 10), (CRF(**params), 600), (opened, 100)
    scores = [streamed(crf, X, y, size).score(*TEST) for crf, size in runs]
    assert min(scores) > CRF().fit(X, y).score(*TEST) - 0.03


def test_l1_makes_a_stream_sparse(words):
    dense, sparse = (streamed(CRF(c1=c1), *words, 10) for c1 in (0, 1))
    assert len(sparse.state_features_) < len(dense.state_features_) / 2
    weights = [*sparse.state_features_.values(), *sparse.transition_features_.values()]
    assert sparse.history_[-1]["active_weights"] == len(weights)
    assert sparse.history_[-1]["weight_norm"] == pytest.approx(np.linalg.norm(weights))


@pytest.mark.parametrize("n_features", [None, 2**20])
def test_a_call_allocates_for_the_batch_and_not_for_the_model(words, n_features):
    X = [[[f"w{s}-{k}" for k in range(100)], ["end"]] for s in range(3000)]
    crf = CRF(n_features=n_features).partial_fit(X, [["L0", "L1"]] * 3000)
    peaks = []
    for x, labels in list(zip(*words, strict=True))[:7]:
        tracemalloc.start()
        crf.partial_fit([x], [labels])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert crf.n_weights_ > 250_000 > np.median(peaks)  # under a byte per weight


def test_class_weight_and_initial_may_name_later_labels():
    crf = CRF(class_weight={"B": 5, "C": 2}, initial={"A": 1, "C": 3})
    crf.partial_fit([[["a"]]], [["A"]]).partial_fit([[["c"], ["b"]]] * 9, [["C", "B"]] * 9)
    assert crf.predict([[["c"], ["b"]]]) == [["C", "B"]]
    assert crf.predict_marginals_single([["b"]])[0]["B"] == 0


@pytest.mark.parametrize("params", [{"c1": 0.5}, {"n_features": 64}])
def test_pickles_predictions_and_errors_between_batches_change_nothing(words, params):
    (X, y), disturbed = words, CRF(**params)
    for first in range(0, 60, 5):
        disturbed.partial_fit(X[first : first + 5], y[first : first + 5]).predict(X[:1])
        with pytest.raises(ValueError, match="rules out no label"):
            disturbed.partial_fit([[["new"]]], [[{"L0", "L1", "L2", "L3", "other"}]])
        disturbed = pickle.loads(pickle.dumps(disturbed))
    plain = streamed(CRF(**params), X, y, 5)
    assert disturbed.state_features_ == pytest.approx(plain.state_features_, abs=1e-5)
    assert disturbed.n_weights_ == plain.n_weights_


def test_a_fit_or_another_model_ends_the_stream(words, fitted):
    one = words[0][:1], words[1][:1]
    expected = CRF(c2=0.1).fit(*words).partial_fit(*one).state_features_
    refitted, assigned = (CRF(c2=0.1).partial_fit([[["z"]]], [["Z"]]) for _ in range(2))
    assigned.model_, assigned.history_ = fitted.model_, fitted.history_
    for crf in (refitted.fit(*words), assigned):
        assert crf.partial_fit(*one).state_features_ == expected


def test_a_golden_stream_goes_on():
    X, y = [[["a"], ["b"], ["a", "c"]]], [["p", "q", "q"]]
    stored = pickle.loads((GOLDEN / "stream-1.pickle").read_bytes()).partial_fit(X, y)
    unbroken = streamed(CRF(c1=0.1), X * 4, y * 4, 1)
    assert stored.state_features_ == pytest.approx(unbroken.state_features_, abs=1e-3)
