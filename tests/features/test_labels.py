import numpy as np
import pytest

from fastcrf import CRF

X = [[["a"], ["b"], ["c"]]] * 2
ONE_HOT = [np.eye(3, dtype=int).tolist()] * 2


def test_one_hot_rows_are_refused():
    with pytest.warns(UserWarning), pytest.raises(ValueError, match=r"y rules out no .* one-hot"):
        CRF().fit(X, ONE_HOT)
    with pytest.raises(ValueError, match="y rules out no label"):
        CRF().partial_fit(X, [[{"p", "q"}, None, {"p", "q"}]] * 2)
    with pytest.raises(ValueError, match="y_dev rules out no label"):
        CRF().fit(X, [[0, 1, 1]] * 2, X, [[{0, 1}] * 3] * 2)


def test_joint_labels_warn():
    with pytest.warns(UserWarning, match=r"every label in y is a list or tuple.*\{pos\}\|\{ner\}"):
        CRF().fit(X, [[("N", "PER"), ("V", "O"), None]] * 2)


@pytest.mark.filterwarnings("error")
def test_candidates_still_work():
    crf = CRF(c2=0.01).fit(X, [[["p", "q"], "q", "r"], ["p", ("q", "r"), "r"]])
    assert crf.predict(X[:1]) == [["p", "q", "r"]]
    assert crf.predict(X[:1], known=[[["q"], ["q", "r"], ["r"]]]) == [["q", "q", "r"]]
    CRF().fit(X, [[{"p", "q"}, {"q", "r"}, {"p", "r"}]] * 2)


def test_unlabelled_held_out_sequences_are_not_counted_as_right():
    y_dev = [["p", "q", "r"], ["p", "p", None], None, [None] * 3, []]
    crf = CRF(c2=0.01).fit(X, [["p", "q", "r"]] * 2, [*X, *X, []], y_dev)
    assert crf.history_[-1]["dev_sequence_accuracy"] == 0.5
