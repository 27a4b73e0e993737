import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

from fastcrf import CRF, Corpus, scorers


def test_pipeline():
    split = FunctionTransformer(lambda texts: [[[word] for word in text.split()] for text in texts])
    pipeline = make_pipeline(split, CRF(c2=0.01)).fit(["a cat", "cat"], [["D", "N"], ["N"]])
    assert pipeline.predict(["cat a"]) == [["N", "D"]]
    assert pipeline.score(["cat"], [["N"]]) == 1


def test_is_fitted(fitted):
    check_is_fitted(fitted)
    with pytest.raises(NotFittedError):
        check_is_fitted(CRF())
    assert not hasattr(CRF(), "classes_")


@pytest.mark.parametrize("equal_lengths", [False, True])
def test_cross_validation_equals_fitting_each_fold(words, equal_lengths):
    X, y = ([row[:1] for row in part] if equal_lengths else part for part in words)
    predictions, scores = [], []
    for train, test in KFold(3).split(X):
        crf = CRF().fit([X[s] for s in train], [y[s] for s in train])
        predictions += crf.predict([X[s] for s in test])
        scores.append(crf.score([X[s] for s in test], [y[s] for s in test]))
    corpus = Corpus.build(X, y)
    for data in ((X, y), (corpus, y), (corpus,)):
        assert cross_val_predict(CRF(), *data, cv=3).tolist() == predictions
        assert cross_val_score(CRF(), *data, cv=3).tolist() == scores
    by_scorer = cross_val_score(CRF(), corpus, y, cv=3, scoring=scorers.flat_accuracy)
    np.testing.assert_allclose(by_scorer, scores)


def test_train_test_split_cuts_a_corpus(words):
    parts = train_test_split(Corpus.build(*words), words[1], random_state=0)
    assert [parts[0].y, parts[1].y] == parts[2:]


def test_a_search_in_two_processes(words):
    def search(X, n_jobs):
        grid = {"c2": [0.1, 1e4]}
        return GridSearchCV(
            CRF(), grid, cv=2, n_jobs=n_jobs, scoring=scorers.sequence_accuracy
        ).fit(X, words[1])

    serial, parallel = search(words[0], 1), search(Corpus.build(words[0]), 2)
    assert parallel.best_params_ == {"c2": 0.1}
    assert parallel.best_score_ == serial.best_score_
