"""Scores for predicted label sequences, by token, by sequence and by span.

Every function takes `y_true` and `y_pred`, each with a list of labels per sequence. The ``flat_``
ones pass further keywords to the scikit-learn function of the same name.

The ``span_`` ones agree with seqeval. They read IOB1, IOB2, IOE1, IOE2, IOBES, BILOU and BMES
labels as conlleval does, where a stray ``I-`` starts a span. Labels may be spelt as ``PER-B``, and
one other label may stand for ``O``. They also read a bare ``I``, GROBID's labels, and plain runs
such as ``PER PER O``. Given a `scheme` by name, they are strict instead: a span that breaks it does
not count. `average` is "micro", "macro", "weighted", or None for an array with a score per kind of
span, in sorted order. A score with nothing to divide by is 0.
"""

from itertools import chain
from typing import Any

from fastcrf.core.accuracy import Agreement
from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.core.span_scores import SpanCounts, count_spans
from fastcrf.core.spans import scheme_name, spans_in
from fastcrf.core.spelling import spelling_of, spelling_with_runs
from fastcrf.utils import flatten

__all__ = [
    "flat_accuracy_score",
    "flat_classification_report",
    "flat_f1_score",
    "flat_fbeta_score",
    "flat_precision_score",
    "flat_recall_score",
    "sequence_accuracy_score",
    "span_classification_report",
    "span_f1_score",
    "span_precision_score",
    "span_recall_score",
]


def _aligned(y_true: Any, y_pred: Any) -> tuple[list[list[Any]], list[list[Any]]]:
    true, predicted = list(map(list, y_true)), list(map(list, y_pred))
    if len(true) != len(predicted):
        raise ValueError(f"y_true has {len(true)} sequences but y_pred has {len(predicted)}")
    for s, (gold, guess) in enumerate(zip(true, predicted, strict=True)):
        if len(gold) != len(guess):
            problem = f"has {len(gold)} labels in y_true, {len(guess)} in y_pred"
            raise SequenceValueError(s, None, problem, separator=" ")
    return true, predicted


def _flat(name: str, y_true: Any, y_pred: Any, **options: Any) -> Any:
    import sklearn.metrics  # slow to import, and the span scores do without it

    return getattr(sklearn.metrics, name)(*map(flatten, _aligned(y_true, y_pred)), **options)


def flat_accuracy_score(y_true: Any, y_pred: Any) -> float:
    """Return the share of tokens with the right label.

    As in `CRF.score`, a true label of None is left out, and a set stands for any of its labels.
    """
    true, predicted = _aligned(y_true, y_pred)
    true_kinds, predicted_kinds = (_are_strings(y) for y in (true, predicted))
    if true_kinds and predicted_kinds and true_kinds.isdisjoint(predicted_kinds):
        raise ValueError(
            "one of y_true and y_pred holds strings, and the other numbers; convert one"
        )
    return Agreement.of_lists(true, predicted).token_accuracy()


def _are_strings(y: list[list[Any]]) -> set[bool]:
    """Return {True} if all labels are strings, {False} if none is, and both for a mixture."""
    types = set(map(type, chain.from_iterable(y))) - {type(None), set, frozenset}
    return {issubclass(kind, str) for kind in types}


def flat_precision_score(y_true: Any, y_pred: Any, **kwargs: Any) -> Any:
    """Return precision over tokens."""
    return _flat("precision_score", y_true, y_pred, **kwargs)


def flat_recall_score(y_true: Any, y_pred: Any, **kwargs: Any) -> Any:
    """Return recall over tokens."""
    return _flat("recall_score", y_true, y_pred, **kwargs)


def flat_f1_score(y_true: Any, y_pred: Any, **kwargs: Any) -> Any:
    """Return F1 over tokens."""
    return _flat("f1_score", y_true, y_pred, **kwargs)


def flat_fbeta_score(y_true: Any, y_pred: Any, beta: float, **kwargs: Any) -> Any:
    """Return F-beta over tokens."""
    return _flat("fbeta_score", y_true, y_pred, beta=beta, **kwargs)


def flat_classification_report(y_true: Any, y_pred: Any, labels: Any = None, **kwargs: Any) -> Any:
    """Return a table of precision, recall and F1 per label, over tokens."""
    return _flat("classification_report", y_true, y_pred, labels=labels, **kwargs)


def sequence_accuracy_score(y_true: Any, y_pred: Any) -> float:
    """Return the share of sequences with every label right.

    A sequence whose true labels are all None is left out. An empty one counts as right.
    """
    return Agreement.of_lists(*_aligned(y_true, y_pred)).sequence_accuracy(counts_empty=True)


def _span_counts(y_true: Any, y_pred: Any, scheme: Any) -> SpanCounts:
    name = None if scheme is None else scheme_name(scheme)
    true, predicted = _aligned(y_true, y_pred)
    spelling = (spelling_of if name else spelling_with_runs)(chain(*true, *predicted))
    return count_spans(spans_in(true, name, spelling), spans_in(predicted, name, spelling))


def span_precision_score(
    y_true: Any, y_pred: Any, *, average: str | None = "micro", scheme: Any = None
) -> Any:
    """Return the share of predicted spans that are right in extent and kind."""
    return _span_counts(y_true, y_pred, scheme).scores(average)[0]


def span_recall_score(
    y_true: Any, y_pred: Any, *, average: str | None = "micro", scheme: Any = None
) -> Any:
    """Return the share of true spans that are predicted."""
    return _span_counts(y_true, y_pred, scheme).scores(average)[1]


def span_f1_score(
    y_true: Any, y_pred: Any, *, average: str | None = "micro", scheme: Any = None
) -> Any:
    """Return the harmonic mean of span precision and recall."""
    return _span_counts(y_true, y_pred, scheme).scores(average)[2]


def span_classification_report(
    y_true: Any, y_pred: Any, *, digits: int = 2, output_dict: bool = False, scheme: Any = None
) -> Any:
    """Return precision, recall, F1 and support per kind of span, and their averages.

    Returns
    -------
    str, or with `output_dict` a dict of dicts
    """
    counts = _span_counts(y_true, y_pred, scheme)
    return counts.as_dict() if output_dict else counts.as_text(digits)
