import pickle

import numpy as np
import pandas as pd
import pytest

from fastcrf import CRF, Corpus
from tests.support import GOLDEN, tagged_words


def model_bytes(crf):
    return pickle.dumps(crf.model_)


@pytest.mark.parametrize("wrap", [tuple, iter, lambda items: pd.Series(items, range(99, 39, -1))])
def test_any_collection_gives_the_same_model(wrap, words, fitted):
    X, y = words
    crf = CRF(c2=0.1).fit(wrap([tuple(x) for x in X]), wrap([np.array(labels) for labels in y]))
    assert model_bytes(crf) == model_bytes(fitted)


@pytest.mark.parametrize("key", [slice(10, 40), [50, 3, 3, 17], np.arange(60) % 3 == 1])
@pytest.mark.parametrize("n_features", [None, 64])
def test_a_slice_trains_as_its_sequences_alone(key, n_features, words):
    X, y = ([part[s] for s in np.arange(60)[key]] for part in words)
    part = Corpus.build(*words, n_features=n_features)[key]
    assert (len(part), part.y) == (len(X), y)
    assert model_bytes(CRF().fit(part)) == model_bytes(CRF(n_features=n_features).fit(X, y))


def test_folding_early_or_late_is_the_same(words):
    early = CRF().fit(Corpus.build(*words, n_features=32))
    late = CRF(n_features=32).fit(Corpus.build(*words))
    assert model_bytes(early) == model_bytes(late)
    assert early.predict(Corpus.build(words[0])) == early.predict(words[0])
    with pytest.raises(ValueError, match="folded with n_features=16"):
        early.predict(Corpus.build(words[0], n_features=16))


def test_folding_without_collisions_changes_nothing(words, fitted):
    folded = CRF(c2=0.1, n_features=2**20).fit(*words)
    assert folded.n_weights_ == fitted.n_weights_
    assert folded.loss_ == pytest.approx(fitted.loss_, rel=1e-5)


def test_values_are_kept_only_from_the_first_real_one():
    X, _ = tagged_words(6000, real=False)
    assert len(Corpus.build(X)._encoded.shards[0].tokens.values) == 0
    tokens = Corpus.build([*X, [{"real": 2.5}]])._encoded.shards[0].tokens
    assert len(tokens.values) == len(tokens.columns)
    assert set(tokens.values[:-1][tokens.columns[:-1] >= 0]) == {1}
    assert tokens.values[-1] == 2.5


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        ([["a"]], ValueError, "X has 2 sequences but y has 1"),
        ([["a"], ["b", "c"], ["d"]], ValueError, "X has 2 sequences but y has 3"),
        ([["a"], ["b"]], ValueError, "sequence 1 has 2 tokens but 1 labels"),
        ([["a"], ["b", 1.5]], TypeError, "sequence 1, token 1: the label is 1.5"),
        ([1, 2], TypeError, "sequence 0 of y is a int"),
    ],
)
def test_bad_labels_are_named(y, error, message):
    with pytest.raises(error, match=message):
        Corpus.build([[{}], [{}, {}]], y)


def test_golden_pickle_opens():
    corpus = pickle.loads((GOLDEN / "corpus-1.pickle").read_bytes())
    assert corpus.y == [["DET", "NOUN", 7], ["NOUN"]]
    assert CRF(c2=0.01).fit(corpus).predict([[{"w": "the"}, {"w": "café"}]]) == [["DET", "NOUN"]]
