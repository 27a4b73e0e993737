"""A fit on working sets has the optimum of the whole problem."""

import pickle
from unittest import mock

import numpy as np
import pytest

from fastcrf import CRF, Corpus
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers import working_set
from fastcrf.train.solvers.dual import choice
from tests.support import GOLDEN, tagged_words
from tests.train.solvers.test_dual import EVERY_WEIGHT, Textbook, random_problem
from tests.train.test_checkpoint import interrupted_at

SPARSE = {"c1": 0.5, "c2": 0.01, **EVERY_WEIGHT}


@pytest.fixture(autouse=True)
def sizes(monkeypatch):
    """Let a small problem stand for a large one. Return the size of each set that is made."""
    monkeypatch.setattr(working_set, "_LEAST_WEIGHTS", 0)
    monkeypatch.setattr(working_set, "_ENTRIES_PER_WEIGHT", 1e9)
    made, restricted_to = [], Problem.restricted_to
    monkeypatch.setattr(
        Problem, "restricted_to", lambda p, m: made.append(len(m)) or restricted_to(p, m)
    )
    return made


def on_all_weights(params, *data):
    with mock.patch.object(working_set, "pays", lambda _: False):
        return CRF(**params).fit(*data)


@pytest.mark.parametrize("has_passes", [False, True])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("renews", [False, True])
def test_it_reaches_the_loss_of_an_independent_optimiser(
    has_passes, real, renews, sizes, monkeypatch
):
    monkeypatch.setattr(choice, "pays", lambda *_: has_passes)
    monkeypatch.setattr(working_set, "_FREQUENT", 10**6)
    if not renews:  # only the last check can then find the weights that are missing
        monkeypatch.setattr(working_set, "_FIRST_RENEWAL", 10**6)
    X, y = random_problem(3, 80, real=real)
    crf = CRF(**SPARSE, delta=1e-8, epsilon=1e-8).fit(X, y)
    assert crf.loss_ == pytest.approx(Textbook(X, y, SPARSE).lowest_loss(), rel=1e-6)
    assert len(set(sizes)) > 1 and sizes[0] < crf.n_weights_
    evaluations = [record["evaluations"] for record in crf.history_]
    assert evaluations == sorted(evaluations)


@pytest.mark.parametrize("has_passes", [False, True])
def test_a_fit_ends_wherever_a_renewal_falls(has_passes, monkeypatch):
    """One of these falls on the method's last step, after which it yields nothing."""
    monkeypatch.setattr(choice, "pays", lambda *_: has_passes)
    corpus, renewed = Corpus.build(*tagged_words(60)), working_set._renewed
    monkeypatch.setattr(working_set, "_FIRST_RENEWAL", 10**6)
    unrenewed = CRF(**SPARSE).fit(corpus)
    for first in range(1, unrenewed.n_iter_ + 1):
        monkeypatch.setattr(working_set, "_FIRST_RENEWAL", first)
        turns = [mock.DEFAULT] * 20 + [AssertionError("the fit goes round in circles")]
        monkeypatch.setattr(working_set, "_renewed", mock.Mock(wraps=renewed, side_effect=turns))
        assert CRF(**SPARSE).fit(corpus).loss_ == pytest.approx(unrenewed.loss_, rel=1e-4)


@pytest.mark.parametrize(
    "params",
    [
        {"edge_features": True},
        {"order": 2},
        {"label_parts": "L"},
        {"dtype": "float64"},
        {"c1": 1e6},
    ],
    ids=str,
)
def test_other_models_have_the_same_optimum(params, sizes):
    data = tagged_words(300)
    crf, whole = CRF(**SPARSE | params).fit(*data), on_all_weights(SPARSE | params, *data)
    assert crf.loss_ == pytest.approx(whole.loss_, rel=2e-4) and sizes[-1] < crf.n_weights_
    assert crf.log_likelihood(*data).sum() == pytest.approx(
        whole.log_likelihood(*data).sum(), rel=0.01
    )


def test_held_out_scores_and_a_warm_start(sizes):
    data, dev = tagged_words(300), tagged_words(50, seed=1)
    crf = CRF(**SPARSE, early_stopping=3).fit(*data, *dev)
    assert crf.history_[crf.best_iteration_ - 1]["dev_accuracy"] == crf.score(*dev) and sizes
    crf.set_params(early_stopping=False, warm_start=True, c1=0.1).fit(*data)
    assert crf.loss_ == pytest.approx(on_all_weights(SPARSE | {"c1": 0.1}, *data).loss_, rel=2e-4)


@pytest.mark.parametrize("has_passes", [False, True])
@pytest.mark.parametrize("limit", [None, 1000])
def test_it_resumes_anywhere(has_passes, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "pays", lambda *_: has_passes)
    corpus, crf = Corpus.build(*tagged_words(600)), CRF(**SPARSE, max_iterations=limit)
    unbroken = pickle.loads(pickle.dumps(crf.fit(corpus)))
    crf.set_params(checkpoint=tmp_path / "checkpoint")
    for iteration in (6, 12, 13) if has_passes else (6, 12, 13, unbroken.n_iter_ - 1):
        interrupted_at(iteration, crf, corpus)
    assert crf.fit(corpus).loss_ == pytest.approx(unbroken.loss_, rel=1e-4)
    assert has_passes or pickle.dumps(crf.model_) == pickle.dumps(unbroken.model_)


def test_a_low_limit_or_no_l1_gets_all_the_weights(sizes):
    for params in ({"max_iterations": 100}, {"c1": 0}):
        CRF(**SPARSE | params).fit(*tagged_words(100))
    assert not sizes


def test_the_golden_checkpoint_resumes(tmp_path):
    X, y = [[["a"], ["b"], ["a", "c"]], [["b"], ["c"]]] * 3, [["p", "q", "q"], ["p", "q"]] * 3
    (tmp_path / "file").write_bytes((GOLDEN / "checkpoint-working-set-4").read_bytes())
    crf = CRF(**SPARSE, checkpoint=tmp_path / "file").fit(X, y)
    assert crf.history_[0]["seconds"] == 1234
    assert np.isclose(crf.loss_, on_all_weights(SPARSE, X, y).loss_, rtol=1e-5)
