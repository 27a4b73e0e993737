"""What projects do with sklearn-crfsuite's estimator, beyond fit and predict."""

import enum
import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pycrfsuite
import pytest
import sklearn_crfsuite
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut, cross_val_predict

import fastcrf
import fastcrf.pycrfsuite
from tests.support import run_python

both = pytest.mark.parametrize("module", [sklearn_crfsuite, fastcrf], ids=["theirs", "ours"])
X, Y = [[{"w": "a"}, {"w": "b"}], [{"w": "b"}, {"w": "a"}]], [["A", "B"], ["B", "A"]]


@pytest.fixture(scope="module")
def pair(words, tmp_path_factory):
    """Both estimators, over one model."""
    path = str(tmp_path_factory.mktemp("models") / "model")
    theirs = sklearn_crfsuite.CRF(c1=0.2, model_filename=path).fit(*words)
    return theirs, fastcrf.CRF(model_filename=path)


@both
def test_equal_lengths_make_a_matrix(module):
    crf = module.CRF().fit(X, Y)
    predicted = crf.predict(X)
    assert np.mean(np.array(predicted) == np.array(Y)) == np.mean(predicted == np.array(Y)) == 1
    assert predicted.shape == np.array(crf.predict_marginals(X)).shape == (2, 2)
    assert list(predicted[:, 0]) == ["A", "B"] and predicted[[1]].tolist() == Y[1:]
    assert list(np.concatenate(predicted)) == list(np.ravel(predicted)) == list("ABBA")
    assert np.array(crf.predict([X[0], X[0][:1]])).shape == (2,)


@pytest.mark.parametrize("folds", [LeaveOneOut(), KFold(2), KFold(3)])
@pytest.mark.parametrize("lengths", [(2, 2, 2, 1, 1, 1), (2, 1, 2, 2, 0, 1), (2,) * 6])
def test_cross_val_predict_with_any_folds(folds, lengths):
    x, y = ([part[s % 2][:n] for s, n in enumerate(lengths)] for part in (X, Y))
    predicted = cross_val_predict(fastcrf.CRF(), x, y, cv=folds)
    assert predicted.tolist() == y and predicted.shape == np.array(y, object).shape


@pytest.mark.parametrize(
    "use",
    [
        lambda crf, X, y: crf.predict_single(X[-1]),
        lambda crf, X, y: crf.predict_marginals_single(X[-1]),
        lambda crf, X, y: crf.predict(X),
        lambda crf, X, y: crf.predict_marginals(tuple(X)),
        lambda crf, X, y: crf.score(X, y),
    ],
)
def test_the_tagger_answers_for_the_last_sequence(use, pair, words):
    answers, (X, y) = [], (part[1:4] for part in words)
    for crf in pair:
        crf.tagger_.set(words[0][0])
        crf.tagger_.marginal("L0", 0)
        use(crf, X, y)
        answers.append([crf.tagger_.probability(y[-1]), crf.tagger_.marginal("L0", 0)])
    assert answers[1] == pytest.approx(answers[0], rel=1e-4)


def test_the_tagger_never_answers_for_an_earlier_sequence(pair, words):
    crf, (X, y) = pair[1], words

    def probability(s):
        crf.predict_single(X[s])
        return crf.tagger_.probability(y[s])

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(probability, range(len(X))))
    np.testing.assert_allclose(np.log(found), crf.log_likelihood(X, y), atol=1e-4)
    assert type(crf.tagger_) is fastcrf.pycrfsuite.Tagger
    for unreadable in (iter(X), fastcrf.Corpus.build(X)):
        crf.predict_single(X[0])
        crf.predict(unreadable)
        with pytest.raises(ValueError, match="call set"):
            crf.tagger_.probability(y[0])


def lowering(module):
    class Lowering(module.CRF):
        def __init__(self, lower=True, **kwargs):
            super().__init__(c2=0.01, **kwargs)
            self.lower = lower

        def predict_single(self, xseq):
            labels = super().predict_single([{"w": token["w"].lower()} for token in xseq])
            return [label.lower() for label in labels]

        def predict_marginals_single(self, xseq):
            return [row["A"] for row in super().predict_marginals_single(xseq)]

    return Lowering


def test_a_subclass_keeps_its_settings_and_its_methods():
    theirs, ours = (lowering(m)(c1=0.05).fit(X, Y) for m in (sklearn_crfsuite, fastcrf))
    upper, lower = [[{"w": "B"}, {"w": "A"}]], [["b", "a"]]
    assert ours.predict(upper).tolist() == theirs.predict(upper).tolist() == lower
    assert ours.score(upper, [["b", "b"]]) == theirs.score(upper, [["b", "b"]]) == 0.5
    expected = theirs.predict_marginals(X).astype(float)
    np.testing.assert_allclose(np.array(ours.predict_marginals(X), float), expected, atol=1e-3)
    assert (clone(ours).c1, clone(ours).c2) == (0.05, 0.01)
    with pytest.warns(UserWarning, match="predict_single is bypassed"):
        assert ours.predict(X, decoding="posterior") == Y


def test_a_search_over_a_setting_outside_the_signature():
    class Open(fastcrf.CRF):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)

    search = GridSearchCV(Open(max_iterations=3), {"c1": [100, 0]}, cv=2).fit(X * 2, Y * 2)
    assert (search.best_estimator_.c1, search.best_estimator_.max_iterations) == (0, 3)


def test_an_override_may_call_the_batch_method():
    class Reversing(fastcrf.CRF):
        def predict_single(self, xseq):
            return self.predict([xseq[::-1]])[0]

    assert Reversing().fit(X, Y).predict(X) == Y[::-1]


@both
def test_modelfile(module, tmp_path):
    assert module.CRF().modelfile.name is None
    assert module.CRF(model_filename="absent").modelfile.name == "absent"
    crf = module.CRF().fit(X, Y)
    with pycrfsuite.Tagger().open(path := crf.modelfile.name) as tagger:
        assert tagger.tag(X[0]) == Y[0]
    assert pickle.loads(pickle.dumps(crf)).modelfile.name != path
    del crf
    gc.collect()
    assert not os.path.exists(path)


def test_numbers_as_text_tensors_and_enums(tmp_path):
    import torch

    Tag = enum.Enum("Tag", {"FIRST": "B-X", "LATER": "I-X"}, type=str)
    x = [[{"a": torch.tensor(0.5), "b": {"c": torch.ones(1)}}, {"d": torch.tensor(True)}]]
    params = {"c1": "0.01", "c2": "1e-1", "max_iterations": "99", "all_possible_states": "1"}
    theirs, ours = (m.CRF(**params).fit(x, [list(Tag)]) for m in (sklearn_crfsuite, fastcrf))
    assert ours.state_features_ == pytest.approx(theirs.state_features_, abs=0.01)
    ours.to_crfsuite(tmp_path / "model")
    assert fastcrf.load(tmp_path / "model").classes_ == theirs.classes_ == ["B-X", "I-X"]
    for crf in (fastcrf.CRF(constraints="BIO"), fastcrf.SemiCRF()):
        assert crf.fit(x, [list(Tag)]).predict(x) == [["B-X", "I-X"]]


@pytest.mark.parametrize(
    "options",
    [{}, {"top": (2, 1), "targets": ["L2", "L0"]}, {"top": 3, "feature_re": "^hint"}],
)
def test_eli5_shows_what_it_does_for_theirs(options, pair):
    import eli5

    def text(crf):
        explanation = eli5.explain_weights(crf, **options)
        assert "hint:h2" in eli5.format_as_html(explanation)
        return eli5.format_as_text(explanation)

    assert text(pair[1]) == text(pair[0])


@pytest.mark.parametrize("first", ["", pytest.param("import eli5", marks=pytest.mark.exhaustive)])
def test_eli5_in_either_order_and_without_their_library(first, pair):
    code = f"""
        import sys
        sys.modules["sklearn_crfsuite"] = None
        {first}
        from fastcrf import CRF
        print("eli5" in sys.modules)
        import eli5
        print(eli5.explain_weights(CRF(model_filename={pair[1].model_filename!r})).method)
    """
    assert run_python(code).split() == [str(bool(first)), "CRF"]


def test_importing_the_estimators_changes_no_global_state():
    code = """
        import gc, os, signal, sys, warnings, numpy, sklearn.base
        def state():
            hooks = sys.meta_path, sys.path_hooks, sys.path, warnings.filters, gc.callbacks
            handler = signal.getsignal(signal.SIGINT)
            return *map(list, hooks), dict(os.environ), gc.isenabled(), numpy.geterr(), handler
        before = state()
        from fastcrf import CRF, CRFCV, SemiCRF
        print(state() == before)
    """
    assert run_python(code) == "True"


@pytest.mark.parametrize("params", [{"start_end_weights": True}, {"initial": "L1"}])
def test_the_tagger_of_a_model_that_they_lack(params, words):
    (X, y), crf = words, fastcrf.CRF(**params)
    crf.fit(X, [["L1", *labels[1:]] for labels in y]).tagger_.set(X[0])
    for labels in (["L1", *y[0][1:]], ["L1", None, *y[0][2:]]):
        expected = np.exp(crf.log_likelihood(X[:1], [labels])[0])
        assert crf.tagger_.probability(labels) == pytest.approx(expected, rel=1e-4)
    assert crf.tagger_.info().header == {} and not hasattr(crf, "modelfile")


def test_an_overridden_predict_is_not_scored_on_labels_that_rule_nothing_out():
    class Own(fastcrf.CRF):
        def predict_single(self, xseq):
            return super().predict_single(xseq)

    X, y = [[["a"], ["b"]]], [[0, 1]]
    crf = Own(c2=0.01).fit(X, y)
    assert crf.score(X, y) == 1
    with pytest.raises(ValueError, match="rule"):
        crf.score(X, [[[1, 0], [0, 1]]])
