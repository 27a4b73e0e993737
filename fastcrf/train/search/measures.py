"""Scores a model on a fold's held-out part. More is better."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.accuracy import Agreement
from fastcrf.core.arrays import Array, split_runs
from fastcrf.core.spans import SpanRules
from fastcrf.core.spelling import are_plain, have_spans
from fastcrf.features.labels import Label, Labels
from fastcrf.lattice.weights import Weights
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.train.search.folds import Annotated, Fold


class Measure(NamedTuple):
    name: str
    score: Callable[[Weights, Fold], float]


class _Decoded(NamedTuple):
    gold: Labels
    classes: Sequence[Label]  # the model's
    predicted: Array  # per token, a number in `classes`
    starts: Array
    weights: Array  # per sequence
    annotated: Annotated | None

    @property
    def agreement(self) -> Agreement:
        return self.gold.compared_with(self.predicted, self.classes, self.starts)


def _accuracy(decoded: _Decoded) -> float:
    return decoded.agreement.token_accuracy(decoded.weights)


def _sequence_accuracy(decoded: _Decoded) -> float:
    return decoded.agreement.sequence_accuracy(decoded.weights)


def _span_f1(decoded: _Decoded) -> float:
    """Micro-averaged, as in `metrics`. A token without one sure label is in no span."""
    gold, starts = decoded.gold, decoded.starts
    classes = list(dict.fromkeys([*gold.classes, *decoded.classes]))
    rules, weights = SpanRules(classes), decoded.weights.tolist()
    # Each unsure token is made a sequence of its own, and its span is then dropped.
    unsure = np.flatnonzero(gold.ids < 0)
    bounds = np.concatenate((starts, unsure, unsure + 1))

    def spans(labels: Array) -> set[tuple[int, int, int, Any]]:
        rows = rules.spans(labels, bounds)
        rows = rows[gold.ids[rows[:, 0]] >= 0]
        sequences = np.searchsorted(starts, rows[:, 0], side="right") - 1
        rows[:, :2] -= starts[sequences, np.newaxis]
        pairs = zip(sequences.tolist(), rows.tolist(), strict=True)
        return {(s, first, end, rules.names[kind]) for s, (first, end, kind) in pairs}

    found = spans(np.array(list(map(classes.index, decoded.classes)))[decoded.predicted])
    true = spans(gold.ids.clip(0))
    if decoded.annotated:
        true = {(s, *span) for s, own in enumerate(decoded.annotated) for span in own}
    n_true, n_found, n_right = (
        math.fsum(weights[span[0]] for span in side) for side in (true, found, true & found)
    )
    return 2 * n_right / (n_true + n_found) if n_right else 0.0


_BUILT_IN = {"span_f1": _span_f1, "accuracy": _accuracy, "sequence_accuracy": _sequence_accuracy}


def built_in_measure(name: Any, classes: Sequence[Label], n_threads: int) -> Measure:
    """Return the measure of this name. None is span F1, or accuracy if there are no spans."""
    has_spans = have_spans(classes)
    name = ("span_f1" if has_spans else "accuracy") if name is None else name
    name = "accuracy" if name == "flat_accuracy" else name  # as `scorers` calls it
    if not isinstance(name, str) or name not in _BUILT_IN:
        raise ValueError(
            f"scoring must be one of {', '.join(map(repr, _BUILT_IN))}, or a scorer such as "
            f"sklearn.metrics.make_scorer makes, not {name!r}"
        )
    if name == "span_f1" and not (has_spans or are_plain(classes)):
        raise ValueError("scoring='span_f1' needs labels such as B-PER, I-PER and O")
    title = name.replace("_", " ").replace("f1", "F1")
    return Measure(title, functools.partial(_score, _BUILT_IN[name], n_threads))


def _score(rule: Callable[[_Decoded], float], n_threads: int, model: Weights, fold: Fold) -> float:
    corpus, gold = fold.held_out, fold.held_out.labels
    assert gold is not None

    def decode(lattice: Any, _: Sequence[int]) -> list[Any]:
        return split_runs(lattice.whole().best_labels(), lattice.starts)

    predicted = np.concatenate(LatticeBuilder(model).run(corpus, decode, n_threads))
    return rule(
        _Decoded(
            gold, model.classes, predicted, corpus.starts, fold.held_out_weights, fold.annotated
        )
    )
