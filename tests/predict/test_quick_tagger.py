import copy
import gc
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

from fastcrf import CRF, Corpus, Model, chain
from fastcrf.compat.tagger import tagger_of
from fastcrf.core.arrays import split_runs
from fastcrf.features import cpython
from fastcrf.lattice.answers import Answers
from fastcrf.lattice.state_spaces import Structure
from fastcrf.predict import quick_tagger, quick_workspace
from fastcrf.predict.predictor import weights_of
from tests.support import Enumeration, model_with, tagged_words


@pytest.fixture
def crf(words, monkeypatch):
    """A model that takes a few sequences per batch, on three threads."""
    monkeypatch.setattr(quick_workspace, "_ENTRIES", 256)
    monkeypatch.setattr(quick_tagger, "_CELLS_PER_READ", 1)
    monkeypatch.setattr(quick_tagger, "thread_count", lambda _: 3)
    return CRF(start_end_weights=True, max_iterations=10).fit(*words)


@pytest.mark.parametrize("odd", [[], [{"size": 1e30}], [{"hint": {"h1"}}], [{"hint": "h1"}] * 99])
@pytest.mark.parametrize("place", [0, 150, 300])
def test_threads_give_the_labels_of_the_general_way(crf, odd, place):
    X, n_threads = tagged_words(300, seed=1)[0], threading.active_count()
    X.insert(place, odd)
    assert crf.predict(X) == crf.predict(Corpus.build(X))
    assert threading.active_count() == n_threads


def test_errors_name_the_sequence_after_any_batches(crf):
    X = tagged_words(200, seed=1)[0]
    with pytest.raises(TypeError, match="sequence 200, token 1"):
        crf.predict([*X, [{}, {"f": None}], *X])
    stuck = CRF(constraints={("a", "b")}).fit([[[], []]], ["ab"])
    with pytest.raises(ValueError, match="sequence 500, token 2: no path"):
        stuck.predict([[[], []]] * 500 + [[[], [], []]] + [[[]]] * 500)


def test_it_works_where_no_thread_can_be_started(crf, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    X = tagged_words(100, seed=1)[0]
    expected = crf.predict(Corpus.build(X))
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert crf.predict(X) == expected


@pytest.mark.parametrize("is_compiled", [True, False])
def test_answers_are_ordinary_objects_with_exact_reference_counts(is_compiled, monkeypatch):
    monkeypatch.setattr(cpython, "AVAILABLE", is_compiled)
    classes = [f"label {len(sys.argv)}", 10**20 + len(sys.argv)]  # made here, so not immortal
    answers, starts = copy.deepcopy(Answers(classes)), np.array([0, 2, 2, 3])
    (a, b), rows = classes, np.arange(6.0).reshape(3, 2)
    before = sys.getrefcount(a), sys.getrefcount(b)
    labels = answers.labels(np.array([1, 0, 1], np.int32), starts)
    dicts = split_runs(answers.dicts(rows), starts)
    assert labels == [[b, a], [], [b]]
    assert dicts == [[{a: 0, b: 1}, {a: 2, b: 3}], [], [{a: 4, b: 5}]]
    plain = [[{a: float(rows[0, 0])}]]
    assert sys.getrefcount(dicts[0][0][a]) == sys.getrefcount(plain[0][0][a])
    assert sys.getrefcount(dicts[0][0]) == sys.getrefcount(plain[0][0])
    del labels, dicts, plain
    after = sys.getrefcount(a), sys.getrefcount(b)
    assert after == before and gc.isenabled()


@pytest.mark.parametrize("forbidden", [0, 0.3])
@pytest.mark.parametrize("n_labels", [31, 70])
def test_skipping_states_that_cannot_lead_changes_no_path(n_labels, forbidden):
    random = np.random.default_rng(n_labels)
    transitions = random.integers(-2, 3, (n_labels, n_labels)).astype(float)  # with many ties
    fixed = np.where(random.random((n_labels + 1,) * 2) < forbidden, -np.inf, 0)
    model = Model(replace(weights_of(model_with(transitions)), structure=Structure(fixed)))
    X = random.integers(0, 2, (60, 12, n_labels)).astype(float)
    np.put_along_axis(
        X, random.integers(n_labels, size=(60, 12, 1)), random.integers(9, size=(60, 12, 1)), 2
    )
    for x, path in zip(X, model.predict(X.tolist()), strict=True):
        scores = x.copy()
        scores[0] += fixed[-1, :-1]
        scores[-1] += fixed[:-1, -1]
        assert path == chain.viterbi(scores, transitions + fixed[:-1, :-1])[0].tolist()


@pytest.mark.parametrize("scale", [1, 60, 1000], ids=["scaled", "log space", "float64"])
@pytest.mark.parametrize("n_tokens", [1, 4])
def test_one_sequences_confidence_is_that_of_enumeration(scale, n_tokens):
    random = np.random.default_rng(scale)
    transitions = random.uniform(-1, 1, (3, 3)) * min(scale, 60)
    emissions = random.uniform(-1, 1, (n_tokens, 3)) * scale
    model, truth, x = (
        model_with(transitions),
        Enumeration(emissions, transitions),
        emissions.tolist(),
    )
    tagger, marginals = tagger_of(model), model.predict_marginals_single(x)
    assert [list(row.values()) for row in marginals] == pytest.approx(truth.marginals(), abs=1e-5)
    tagger.tag(x).clear()
    x[0][0] += 5  # the tagger has its own copy of both
    assert tagger.tag() == list(truth.paths[truth.scores.argmax()])
    assert list(map(tagger.probability, truth.paths)) == pytest.approx(
        truth.probabilities, abs=1e-5
    )
    first_is_two = tagger.marginal(2, 0), tagger.probability([2] + [None] * (n_tokens - 1))
    assert first_is_two == pytest.approx([truth.marginals()[0, 2]] * 2, abs=1e-5)
