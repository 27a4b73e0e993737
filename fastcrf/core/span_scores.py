"""Precision, recall and F1 of spans, whether their bounds count tokens or characters."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array

_AVERAGES = ("micro", "macro", "weighted")
_COLUMNS = ("precision", "recall", "f1-score", "support")

_Spans = Iterable[Iterable[tuple[int, int, str]]]  # per sequence
_Row = tuple[str, list[float], int]  # a name, its three scores, and its support


class SpanCounts(NamedTuple):
    kinds: list[str]
    counts: Array  # (3, kinds): how many are right, predicted and true

    def scores(self, average: str | None) -> Any:
        """Return precision, recall and F1."""
        if average not in (None, *_AVERAGES):
            raise ValueError(f"average must be None or one of {_AVERAGES}, not {average!r}")
        counts = self.counts.sum(axis=1, keepdims=True) if average == "micro" else self.counts
        right, predicted, true = counts
        # F1 is right / mean(predicted, true). The floor of 0.5 only turns 0 / 0 into 0.
        scores = right / np.maximum([predicted, true, (predicted + true) / 2], 0.5)
        if average is None:
            return scores
        weights = true if average == "weighted" else np.ones(len(true))
        return (scores @ weights / max(weights.sum(), 1)).tolist()

    def as_dict(self) -> dict[str, dict[str, float]]:
        rows = (row for block in self._blocks() for row in block)
        return {name: dict(zip(_COLUMNS, [*row, n], strict=True)) for name, row, n in rows}

    def as_text(self, digits: int) -> str:
        width = max(map(len, [*self.kinds, "weighted avg"]))
        text = " " * (width + 1) + "".join(f"{title:>10}" for title in _COLUMNS) + "\n"
        for block in self._blocks():
            text += "\n"
            for name, row, n in block:
                scores = "".join(f"{score:10.{digits}f}" for score in row)
                text += f"{name:>{width}} {scores}{n:10}\n"
        return text

    def _blocks(self) -> tuple[list[_Row], list[_Row]]:
        """Return the rows of the report: one for each kind of span, and one for each average."""
        supports = self.counts[2].tolist()
        by_kind = zip(self.kinds, self.scores(None).T.tolist(), supports, strict=True)
        return list(by_kind), [(f"{a} avg", self.scores(a), sum(supports)) for a in _AVERAGES]


def count_spans(true_spans: _Spans, predicted_spans: _Spans) -> SpanCounts:
    right, predicted, true = (Counter[str]() for _ in range(3))
    for gold, guess in zip(map(set, true_spans), map(set, predicted_spans), strict=True):
        for counter, spans in ((right, gold & guess), (predicted, guess), (true, gold)):
            counter.update(kind for _, _, kind in spans)
    kinds = sorted(predicted | true)
    rows = [[count[kind] for kind in kinds] for count in (right, predicted, true)]
    return SpanCounts(kinds, np.array(rows))
