"""Scores a model on a fold's held-out part. More is better."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.accuracy import Agreement
from fastcrf.core.arrays import Array, split_runs
from fastcrf.core.spans import span_rules
from fastcrf.core.spelling import are_plain, have_spans
from fastcrf.features.labels import Label, Labels
from fastcrf.lattice.weights import Weights
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.train.search.folds import Fold


class Measure(NamedTuple):
    name: str
    score: Callable[[Weights, Fold], float]


class _Decoded(NamedTuple):
    gold: Labels
    classes: Sequence[Label]  # the model's
    predicted: Array  # per token, a number in `classes`
    starts: Array
    weights: Array  # per sequence

    @property
    def token_weights(self) -> Array:
        return np.repeat(self.weights, np.diff(self.starts))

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
    names, continues = span_rules(classes)
    kinds = np.array([-1 if name is None else names.index(name) for name in names] + [-1])
    joins = np.pad(np.array(continues), (0, 1))

    def spans(labels: Array) -> Array:
        """Return, at each span's first token, a number above 0 for its end and its kind."""
        labels = np.where(gold.ids >= 0, labels, -1)
        is_bound = np.concatenate(([True], ~joins[labels[:-1], labels[1:]], [True]))
        is_bound[starts] = True
        bounds, codes = np.flatnonzero(is_bound), np.zeros(len(labels), np.int64)
        kind = kinds[labels[bounds[:-1]]]
        codes[bounds[:-1]] = np.where(kind >= 0, bounds[1:] * len(kinds) + kind, 0)
        return codes

    places = np.array([classes.index(label) for label in decoded.classes])
    true, found, weights = spans(gold.ids), spans(places[decoded.predicted]), decoded.token_weights
    total = weights[true > 0].sum() + weights[found > 0].sum()
    return float(2 * weights[(true > 0) & (true == found)].sum() / total) if total else 0.0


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
    return rule(_Decoded(gold, model.classes, predicted, corpus.starts, fold.held_out_weights))
