"""partial_fit, and SGD with L1 and on threads."""

import pickle

import pytest

from fastcrf import CRF
from tests.support import tagged_words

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
