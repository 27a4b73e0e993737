"""What a fit promises on any data: no worse than L-BFGS, and the optimum or a warning."""

import contextlib
import math
import pickle
import random
import shutil
import warnings
from typing import ClassVar
from unittest import mock

import numpy as np
import pytest
import sklearn_crfsuite

from fastcrf import CRF, Corpus
from fastcrf.train.solvers import contract, table
from fastcrf.train.solvers.dual import ascent, choice
from tests.support import tagged_words
from tests.train.solvers.synthetic import draw_corpus, draw_kind, draw_settings
from tests.train.test_checkpoint import at_iterations, interrupted_at, press_ctrl_c, without_times

# `make test` takes the first few, and `make test-all` all.
SEEDS = [
    seed if seed < 8 else pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(120)
]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_worse_than_plain_lbfgs(seed):
    draw = np.random.default_rng(seed)
    shape = draw_kind(draw, 20_000)._replace(n_labels=draw.choice([2, 3, 5, 12]))
    params = draw_settings(draw) | {"max_iterations": draw.choice([None, None, 20, 50, 100, 200])}
    corpus = Corpus.build(*draw_corpus(draw, shape))
    plain = CRF(**params, dtype="float64", n_jobs=1).fit(corpus)
    assert "dual" not in {record["solver"] for record in plain.history_}
    tolerance = 1.02 if params["max_iterations"] else 1.005
    assert CRF(**params, n_jobs=1).fit(corpus).loss_ <= tolerance * plain.loss_, (shape, params)


# The optima are those of float64 with delta=1e-10. CRFsuite is at 412 after 1,500 iterations.
@pytest.mark.parametrize(("seed", "optimum"), [(0, 163.26), (1, 170.45), (3, 157.53)])
def test_one_label_per_sequence_reaches_the_optimum(seed, optimum):
    draw = np.random.default_rng(seed)
    X = [[{"bias": 1.0, "doc": str(k % 140)}] * 250 for k in range(280)]
    y = [[str(draw.integers(3))] * 250 for _ in X]
    assert CRF(c1=0.01, c2=0.1, n_jobs=1).fit(X, y).loss_ < 1.002 * optimum


@pytest.mark.parametrize("c2", [0, pytest.param(0.01, marks=pytest.mark.exhaustive)])
def test_a_tight_tolerance_is_met_with_l1(c2):
    draw = random.Random(0)
    labels = ["in" if t % 100 < 15 else "out" for t in range(500)]
    n_words = [50 if label == "in" and draw.random() < 0.5 else 400 for label in labels]
    tokens = [[f"w{draw.randrange(n)}" for _ in range(draw.randint(0, 3))] for n in n_words]
    X, y = ([items[t : t + 20] for t in range(480)] for items in (tokens, labels))
    params = {"c1": 0.4, "c2": c2, "delta": 1e-9, "epsilon": 1e-9}
    peer = sklearn_crfsuite.CRF(**params).fit(X, y).training_log_.last_iteration["loss"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert CRF(**params).fit(X, y).loss_ <= peer * (1 + 1e-6)


def lbfgs_alone(corpus, **params):
    with mock.patch.object(choice, "pays", lambda *_: False):
        return CRF(**params).fit(corpus)


@pytest.fixture(scope="module")
def corpus():
    return Corpus.build(*tagged_words(2000))


@pytest.mark.parametrize("limit", [20, 33, None])
@pytest.mark.parametrize("factor", [0.0, 0.7, 50.0])
def test_a_false_claim_costs_lbfgs_nothing(factor, limit, corpus, monkeypatch):
    def with_wrong_weights(phase):
        claim = yield from run(phase)
        return ascent.Claim(factor * claim.weights, claim.n_passes, True, True, True)

    run, params = ascent.DualPhase.run, {"c1": 0.1, "c2": 0.01, "max_iterations": limit}
    monkeypatch.setattr(ascent.DualPhase, "run", with_wrong_weights)
    crf, alone = CRF(**params).fit(corpus), lbfgs_alone(corpus, **params)
    assert crf.history_[0]["solver"] == "dual" and crf.n_iter_ <= (limit or crf.n_iter_)
    # The check's own step can end lower than a short L-BFGS from 0, and is then the result.
    checked = next(record["loss"] for record in crf.history_ if record["solver"] == "lbfgs")
    assert crf.history_[-1]["loss"] == min(alone.loss_, checked) == crf.loss_


def test_unproved_weights_are_kept_if_they_are_the_better(corpus, monkeypatch):
    monkeypatch.setattr(ascent, "_NEAR", 0)
    params = {"c1": 0.1, "c2": 0.01, "max_iterations": 20}
    crf, alone = CRF(**params).fit(corpus), lbfgs_alone(corpus, **params)
    assert crf.history_[-2]["loss"] > alone.loss_ > crf.loss_ == crf.history_[10]["loss"]
    assert crf.n_iter_ == crf.best_iteration_ == 20
    assert crf.training_log_.last_iteration["loss"] == crf.loss_


@pytest.mark.parametrize("limit", [21, 22])
def test_a_lowered_limit_keeps_the_passes_made(limit, corpus, tmp_path):
    crf = CRF(c1=0.1, c2=1e-3, max_iterations=400, checkpoint=tmp_path / "checkpoint")
    interrupted_at(20, crf, corpus)
    shutil.copy(tmp_path / "checkpoint", tmp_path / "copy")
    as_it_was = crf.set_params(max_iterations=20).fit(corpus).loss_
    crf.set_params(max_iterations=limit, checkpoint=tmp_path / "copy").fit(corpus)
    assert crf.n_iter_ <= limit and crf.history_[-1]["loss"] == crf.loss_ <= as_it_was * (1 + 1e-6)


def test_a_fit_that_is_always_interrupted_still_ends(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(ascent, "_MOST_REPEATED_TOKENS", 0)
    monkeypatch.setattr(ascent, "_is_safe_to_reset", lambda *_: False)
    crf = CRF(checkpoint=tmp_path / "checkpoint")
    with at_iterations(range(3, 300, 3), press_ctrl_c):
        for _ in range(100):
            with contextlib.suppress(KeyboardInterrupt):
                crf.fit(corpus)
                break
    assert crf.n_iter_ < 200 and crf.loss_ == pytest.approx(CRF().fit(corpus).loss_, rel=1e-5)


@pytest.mark.parametrize("stops", [(3, 10), (11,), (12, 19)], ids=str)
def test_a_rejected_fit_resumes_with_the_same_bits(stops, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(ascent, "_NEAR", 0)
    crf = CRF(c1=0.1, c2=0.01, max_iterations=20)
    unbroken = without_times(crf.fit(corpus))
    for iteration in stops:
        interrupted_at(iteration, crf.set_params(checkpoint=tmp_path / "checkpoint"), corpus)
    assert without_times(crf.fit(corpus)) == unbroken


def test_passes_that_overflow_leave_the_fit_to_lbfgs(corpus, monkeypatch):
    monkeypatch.setattr(ascent.DualAscent, "one_pass", lambda _: ascent.Estimate(*[math.nan] * 5))
    assert CRF(max_iterations=30).fit(corpus).loss_ == lbfgs_alone(corpus, max_iterations=30).loss_


def test_from_a_limit_of_20_an_iteration_has_two_steps_while_the_loss_falls_fast(corpus):
    params = {"c1": 0.1, "c2": 0.01, "num_memories": 6, "period": 0, "epsilon": 1e-3}
    steps, short, long = (
        [record["loss"] for record in lbfgs_alone(corpus, **params, max_iterations=n).history_]
        for n in (None, 19, 100)
    )
    assert short == steps[:19] and long[:20] == steps[1:40:2] and len(long) == 100
    last = steps.index(long[-1])
    assert long[-10:] == steps[last - 9 : last + 1]


class GradientDescent(contract.Solver):
    name, title = "descent", "Gradient descent"
    parameters = ("c2", "max_iterations")
    defaults: ClassVar = {"max_iterations": 300}
    state_arrays: ClassVar = {"": ("weights",)}

    def iterations(self, problem, start, state, resources):
        objective, c2 = resources.objective_in(start.dtype.name), problem.settings.c2
        weights = (start if state is None else state.arrays["weights"]).copy()
        gradient = np.empty_like(weights)
        objective(weights, gradient)
        while True:
            weights -= 0.005 * (gradient + 2 * c2 * weights)
            loss = objective(weights, gradient) + contract.penalty(weights, problem.settings)
            yield contract.measured(weights, loss, 0, contract.State("", {"weights": weights}))


def test_a_new_solver_is_one_class_and_one_row(words, tmp_path, monkeypatch):
    monkeypatch.setitem(table.SOLVERS, "descent", GradientDescent())
    unbroken = CRF("descent").fit(*words)
    assert unbroken.n_iter_ == 300
    assert unbroken.loss_ == pytest.approx(CRF().fit(*words).loss_, rel=0.01)

    crf = CRF("descent", checkpoint=tmp_path / "checkpoint")
    interrupted_at(7, crf, *words)
    assert pickle.dumps(crf.fit(*words).model_) == pickle.dumps(unbroken.model_)
    with pytest.warns(UserWarning, match="c1 has no effect with algorithm='descent'"):
        CRF("descent", c1=1, max_iterations=1).fit(*words)
    with pytest.raises(ValueError, match=r"edge features need algorithm='lbfgs'.* not 'descent'"):
        CRF("descent", edge_features=True).fit(*words)
