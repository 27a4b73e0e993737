import numpy as np
import pytest
import seqeval.metrics
import seqeval.scheme
import sklearn_crfsuite.metrics
from hypothesis import given, settings
from hypothesis import strategies as st

from fastcrf import metrics

pytestmark = pytest.mark.filterwarnings("ignore")

LETTERS = {"IOB1": "IB", "IOB2": "IB", "IOBES": "IBES", "BILOU": "IBLU"}


@st.composite
def label_pairs(draw, letters):
    """Draw (y_true, y_pred), with at least one span that every scheme accepts."""
    label = st.sampled_from(["O", *(f"{letter}-{kind}" for letter in letters for kind in "XY")])
    rows = draw(st.lists(st.lists(st.tuples(label, label), min_size=1, max_size=8), max_size=4))
    rows.append([(f"{letter}-Z",) * 2 for letter in ("B", letters[2 % len(letters)])])
    return [[[pair[side] for pair in row] for row in rows] for side in (0, 1)]


@pytest.mark.parametrize("scheme", LETTERS)
@pytest.mark.parametrize("strict", [False, True])
@settings(max_examples=150)
@given(data=st.data())
def test_span_scores_agree_with_seqeval(scheme, strict, data):
    ours = theirs = data.draw(label_pairs(LETTERS[scheme]))
    options = {"mode": "strict", "scheme": getattr(seqeval.scheme, scheme)} if strict else {}
    if scheme == "BILOU" and not strict:  # seqeval's default mode does not know L and U
        as_iobes = str.maketrans("LU", "ES")
        theirs = [[[label.translate(as_iobes) for label in row] for row in y] for y in ours]
    own = {"scheme": scheme} if strict else {}
    expected = seqeval.metrics.classification_report(*theirs, output_dict=True, **options)
    report = metrics.span_classification_report(*ours, output_dict=True, **own)
    assert report == {name: pytest.approx(row) for name, row in expected.items()}
    for name in ("precision_score", "recall_score", "f1_score"):
        score = getattr(metrics, f"span_{name}")(*ours, **own)
        assert score == pytest.approx(getattr(seqeval.metrics, name)(*theirs, **options))


def test_the_report_is_laid_out_like_seqevals():
    y = [["B-PER", "I-PER", "O", "B-LOC"]], [["B-PER", "I-PER", "B-LOC", "I-LOC"]]
    assert metrics.span_classification_report(*y) == seqeval.metrics.classification_report(*y)


def test_no_spans_score_zero():
    assert metrics.span_f1_score([["O"]], [["O"]]) == 0
    assert metrics.span_f1_score([], [], average="weighted") == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("flat_accuracy_score", {}),
        ("flat_precision_score", {"average": "macro"}),
        ("flat_recall_score", {"average": None}),
        ("flat_f1_score", {"average": "weighted", "labels": ["a", "b"]}),
        ("flat_fbeta_score", {"average": "macro", "beta": 2}),
        ("flat_classification_report", {"labels": ["b", "a"], "digits": 3}),
        ("sequence_accuracy_score", {}),
    ],
)
def test_flat_scores_are_sklearn_crfsuites(name, options):
    y = [["a", "b", "c"], ["a"], ["b", "b"]], [["a", "c", "c"], ["a"], ["a", "b"]]
    expected = getattr(sklearn_crfsuite.metrics, name)(*y, **options)
    assert np.array_equal(getattr(metrics, name)(*y, **options), expected)


def test_sequence_accuracy_with_sequences_of_one_length():
    assert (
        metrics.sequence_accuracy_score([["a", "b"], ["a", "a"]], [["a", "b"], ["a", "b"]]) == 0.5
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="sequence 1 has 1 labels in y_true, 2 in y_pred"):
        metrics.flat_accuracy_score([["a"], ["a"]], [["a"], ["a", "a"]])
    with pytest.raises(ValueError, match="sequence 0, token 1: 'NOUN' is not a label"):
        metrics.span_f1_score([["O", "NOUN"]], [["O", "O"]])
    with pytest.raises(ValueError, match="'S-X' is not a label of IOB2"):
        metrics.span_f1_score([["S-X"]], [["O"]], scheme="BIO")
