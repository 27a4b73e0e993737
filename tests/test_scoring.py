"""Every way to an accuracy gives the same figure."""

import pytest
import sklearn_crfsuite.metrics
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import CRF, CRFCV, metrics, scorers

X, Y = [[{"w": "a"}, {"w": "b"}]] * 20, [["A", "B"]] * 20


class OneAtATime(CRF):
    def predict_single(self, xseq):
        return super().predict_single(xseq)


def test_unlabelled_held_out_sequences_do_not_count_as_right():
    dev = X[:10], [["B", "B"]] + [[None, None]] * 9
    crf = CRF().fit(X, Y, *dev)
    search = CRFCV(c1=0, c2=1, scoring="sequence_accuracy").fit(X, Y, *dev)
    assert crf.history_[-1]["dev_sequence_accuracy"] == search.best_score_ == 0
    assert scorers.sequence_accuracy(crf, *dev) == 0


labels = st.sampled_from(["A", "B", None, frozenset("AB"), frozenset("BC")])


@given(st.lists(st.lists(labels, min_size=1, max_size=2), max_size=5))
def test_all_scorers_agree_with_counting(rows):
    y_dev = [["A", "A"], *rows]
    X_dev, predicted = ([whole[0][: len(row)] for row in y_dev] for whole in (X, Y))
    verdicts = [
        [guess in true for true, guess in zip(*pair, strict=True) if true is not None]
        for pair in zip(y_dev, predicted, strict=True)
    ]
    by_token = sum(map(sum, verdicts)) / sum(map(len, verdicts))
    scored = list(filter(None, verdicts))
    by_sequence = sum(map(all, scored)) / len(scored)

    def searched(scoring):
        return CRFCV(c1=0, c2=1, scoring=scoring).fit(X, Y, X_dev, y_dev).best_score_

    crf = CRF().fit(X, Y, X_dev, y_dev)
    assert crf.predict(X_dev) == predicted
    assert [
        crf.history_[-1]["dev_accuracy"],
        crf.score(X_dev, y_dev),
        OneAtATime().fit(X, Y).score(X_dev, y_dev),
        metrics.flat_accuracy_score(y_dev, predicted),
        searched("accuracy"),
    ] == pytest.approx([by_token] * 5)
    assert [
        crf.history_[-1]["dev_sequence_accuracy"],
        metrics.sequence_accuracy_score(y_dev, predicted),
        searched("sequence_accuracy"),
    ] == pytest.approx([by_sequence] * 3)


def test_an_empty_sequence_is_right_as_for_sklearn_crfsuite():
    pair = [["A"], [], ["B"]], [["A"], [], ["A"]]
    theirs = sklearn_crfsuite.metrics.sequence_accuracy_score(*pair)
    assert metrics.sequence_accuracy_score(*pair) == theirs == 2 / 3


def test_numbers_are_not_compared_with_their_text():
    with pytest.raises(ValueError, match="strings"):
        metrics.flat_accuracy_score([[0, 1]], [["0", "1"]])
