"""What a fit promises on any data: no worse than L-BFGS, and the optimum or a warning."""

import pickle
import random
import warnings
from typing import ClassVar

import numpy as np
import pytest
import sklearn_crfsuite

from fastcrf import CRF, Corpus
from fastcrf.train.solvers import contract, dual_choice, dual_phase, table
from tests.support import tagged_words
from tests.train.solvers.synthetic import draw_corpus, draw_settings
from tests.train.test_checkpoint import interrupted_at

# `make test` takes the first few, and `make test-all` all.
SEEDS = [
    seed if seed < 16 else pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(120)
]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_worse_than_plain_lbfgs(seed):
    draw = np.random.default_rng(seed)
    (X, y, shape), params = draw_corpus(draw), draw_settings(draw)
    corpus = Corpus.build(X, y)
    plain = CRF(**params, dtype="float64", n_jobs=1).fit(corpus)
    assert "dual" not in {record["solver"] for record in plain.history_}
    tolerance = 1.02 if params["max_iterations"] else 1.005
    assert CRF(**params, n_jobs=1).fit(corpus).loss_ <= tolerance * plain.loss_, (shape, params)


def test_one_label_per_sequence_reaches_the_optimum():
    draw = np.random.default_rng(0)
    X = [[{"bias": 1.0, "doc": str(k % 140)}] * 250 for k in range(280)]
    y = [[str(draw.integers(3))] * 250 for _ in X]
    # The lowest loss seen is 163.35. CRFsuite is at 412 after 1,500 iterations.
    assert CRF(c1=0.01, c2=0.1, n_jobs=1).fit(X, y).loss_ < 163.6


@pytest.mark.parametrize("penalties", [{"c1": 0.4, "c2": 0}, {"c1": 0.4, "c2": 0.01}], ids=str)
def test_a_tight_tolerance_is_met_with_l1(penalties):
    draw = random.Random(0)
    labels = ["in" if t % 100 < 15 else "out" for t in range(500)]
    n_words = [50 if label == "in" and draw.random() < 0.5 else 400 for label in labels]
    tokens = [[f"w{draw.randrange(n)}" for _ in range(draw.randint(0, 3))] for n in n_words]
    X, y = ([items[t : t + 20] for t in range(480)] for items in (tokens, labels))
    params = penalties | {"delta": 1e-9, "epsilon": 1e-9}
    peer = sklearn_crfsuite.CRF(**params).fit(X, y).training_log_.last_iteration["loss"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert CRF(**params).fit(X, y).loss_ <= peer * (1 + 1e-6)


def test_a_phase_that_goes_astray_hands_over_its_best_weights(monkeypatch):
    corpus, exact_loss = Corpus.build(*tagged_words(2000)), dual_phase.DualAscent.exact_loss
    found = []

    def ruined_after_the_first(ascent):
        found.append(exact_loss(ascent))
        if len(found) > 1:
            ascent.weights[:] = 50
            return 1e9
        return found[0]

    monkeypatch.setattr(dual_phase, "_is_safe", lambda _: False)
    monkeypatch.setattr(dual_phase.DualAscent, "exact_loss", ruined_after_the_first)
    crf = CRF(c1=0.1, c2=0.01, max_iterations=100).fit(corpus)
    n_dual = [record["solver"] for record in crf.history_].count("dual")
    assert n_dual < 50 and crf.history_[n_dual]["loss"] < found[0]

    found.clear()
    monkeypatch.setattr(dual_choice, "pays", lambda *_: True)  # even under so low a limit
    cut = CRF(c1=0.1, c2=0.01, max_iterations=n_dual).fit(corpus)
    assert cut.loss_ == found[0] and max(cut.state_features_.values()) < 50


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
    interrupted_at(7, crf, monkeypatch, *words)
    assert pickle.dumps(crf.fit(*words).model_) == pickle.dumps(unbroken.model_)
    with pytest.warns(UserWarning, match="c1 has no effect with algorithm='descent'"):
        CRF("descent", c1=1, max_iterations=1).fit(*words)
    with pytest.raises(ValueError, match=r"edge features need algorithm='lbfgs'.* not 'descent'"):
        CRF("descent", edge_features=True).fit(*words)
