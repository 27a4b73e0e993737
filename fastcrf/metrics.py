"""Scores for predicted label sequences, by token, by sequence and by span.

Every function takes `y_true` and `y_pred`, each with a list of labels per sequence. The ``flat_``
ones pass further keywords to the scikit-learn function of the same name.

The ``span_`` ones agree with seqeval. They read IOB1, IOB2, IOBES and BILOU labels as conlleval
does, where a stray ``I-`` starts a span. Given a `scheme` by name, they are strict instead: a span
that breaks it does not count. `average` is "micro", "macro", "weighted", or None for an array with
a score per kind of span, in sorted order. A score with nothing to divide by is 0.
"""

from collections import Counter
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.spans import find_spans, scheme_name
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

_AVERAGES = ("micro", "macro", "weighted")
_COLUMNS = ("precision", "recall", "f1-score", "support")


def _aligned(y_true: Any, y_pred: Any) -> tuple[list[list[Any]], list[list[Any]]]:
    true, predicted = list(map(list, y_true)), list(map(list, y_pred))
    if len(true) != len(predicted):
        raise ValueError(f"y_true has {len(true)} sequences but y_pred has {len(predicted)}")
    for s, (gold, guess) in enumerate(zip(true, predicted, strict=True)):
        if len(gold) != len(guess):
            raise ValueError(
                f"sequence {s} has {len(gold)} labels in y_true, {len(guess)} in y_pred"
            )
    return true, predicted


def _flat(name: str, y_true: Any, y_pred: Any, **options: Any) -> Any:
    import sklearn.metrics  # slow to import, and the span scores do without it

    return getattr(sklearn.metrics, name)(*map(flatten, _aligned(y_true, y_pred)), **options)


def flat_accuracy_score(y_true: Any, y_pred: Any) -> float:
    """Return the share of tokens with the right label."""
    return _flat("accuracy_score", y_true, y_pred)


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
    """Return the share of sequences with every label right."""
    true, predicted = _aligned(y_true, y_pred)
    return sum(map(list.__eq__, true, predicted)) / max(len(true), 1)


def _span_counts(y_true: Any, y_pred: Any, scheme: Any) -> tuple[list[str], Array]:
    """Return the kinds of span, and for each how many are right, predicted and true."""
    name = None if scheme is None else scheme_name(scheme)
    right, predicted, true = (Counter[str]() for _ in range(3))
    for s, pair in enumerate(zip(*_aligned(y_true, y_pred), strict=True)):
        try:
            gold, guess = (set(find_spans(labels, name)) for labels in pair)
        except ValueError as error:
            raise ValueError(f"sequence {s}, {error}") from None
        for counter, spans in ((right, gold & guess), (predicted, guess), (true, gold)):
            counter.update(kind for _, _, kind in spans)
    kinds = sorted(predicted | true)
    return kinds, np.array([[count[kind] for kind in kinds] for count in (right, predicted, true)])


def _span_scores(counts: Array, average: str | None) -> Any:
    """Return precision, recall and F1."""
    if average not in (None, *_AVERAGES):
        raise ValueError(f"average must be None or one of {_AVERAGES}, not {average!r}")
    right, predicted, true = counts.sum(axis=1, keepdims=True) if average == "micro" else counts
    scores = right / np.maximum([predicted, true, (predicted + true) / 2], 0.5)
    if average is None:
        return scores
    weights = true if average == "weighted" else np.ones(len(true))
    return (scores @ weights / max(weights.sum(), 1)).tolist()


def span_precision_score(
    y_true: Any, y_pred: Any, *, average: str | None = "micro", scheme: Any = None
) -> Any:
    """Return the share of predicted spans that are right in extent and kind."""
    return _span_scores(_span_counts(y_true, y_pred, scheme)[1], average)[0]


def span_recall_score(
    y_true: Any, y_pred: Any, *, average: str | None = "micro", scheme: Any = None
) -> Any:
    """Return the share of true spans that are predicted."""
    return _span_scores(_span_counts(y_true, y_pred, scheme)[1], average)[1]


def span_f1_score(
    y_true: Any, y_pred: Any, *, average: str | None = "micro", scheme: Any = None
) -> Any:
    """Return the harmonic mean of span precision and recall."""
    return _span_scores(_span_counts(y_true, y_pred, scheme)[1], average)[2]


def span_classification_report(
    y_true: Any, y_pred: Any, *, digits: int = 2, output_dict: bool = False, scheme: Any = None
) -> Any:
    """Return precision, recall, F1 and support per kind of span, and their averages.

    Returns
    -------
    str, or with `output_dict` a dict of dicts
    """
    kinds, counts = _span_counts(y_true, y_pred, scheme)
    by_kind = zip(kinds, _span_scores(counts, None).T.tolist(), counts[2].tolist(), strict=True)
    support = int(counts[2].sum())
    averages = [(f"{name} avg", _span_scores(counts, name), support) for name in _AVERAGES]
    blocks = list(by_kind), averages
    if output_dict:
        rows = flatten(blocks)
        return {name: dict(zip(_COLUMNS, [*row, n], strict=True)) for name, row, n in rows}
    width = max(map(len, [*kinds, "weighted avg"]))
    text = " " * (width + 1) + "".join(f"{title:>10}" for title in _COLUMNS) + "\n"
    for block in blocks:
        text += "\n"
        for name, row, n in block:
            text += f"{name:>{width}} " + "".join(f"{x:10.{digits}f}" for x in row) + f"{n:10}\n"
    return text
