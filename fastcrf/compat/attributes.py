"""What exists only so that scripts written for sklearn-crfsuite run unchanged."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.features.labels import Label
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.io import model_file
from fastcrf.lattice.weights import Weights
from fastcrf.model import Model
from fastcrf.predict.predictor import corpus_for, weights_of

_LINE_SEARCHES = ("MoreThuente", "Backtracking", "StrongBacktracking")


def check_parameters(params: dict[str, Any]) -> None:
    """Check the parameters that fastcrf has no use for."""
    if params["trainer_cls"] is not None:
        raise ValueError(
            "trainer_cls cannot be honoured: there is no pycrfsuite.Trainer here. "
            "Use verbose for progress, and history_ or training_log_ for the figures"
        )
    if params["linesearch"] not in (None, *_LINE_SEARCHES):
        raise ValueError(
            f"linesearch must be one of {_LINE_SEARCHES}, not {params['linesearch']!r}"
        )


class Tagger:
    """The stateful interface of ``pycrfsuite.Tagger``."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sequence: Any = []
        self._marginals: Array | None = None

    def labels(self) -> list[Label]:
        """Return the model's labels."""
        return self._model.classes_

    def set(self, xseq: Any) -> None:
        """Set the sequence that the other methods are about."""
        self._sequence, self._marginals = corpus_for(self._model, [xseq]), None

    def tag(self, xseq: Any = None) -> list[Label]:
        """Return the most probable labels of `xseq`, or of the sequence that was set."""
        if xseq is not None:
            self.set(xseq)
        return self._model.predict(self._current())[0]

    def probability(self, yseq: Any) -> float:
        """Return the probability of these labels for the sequence."""
        return math.exp(self._model.log_likelihood(self._current(), [yseq])[0])

    def marginal(self, y: Label, pos: int) -> float:
        """Return the probability of label `y` at position `pos` of the sequence."""
        if self._marginals is None:
            self._marginals = self._model.predict_proba(self._current())[0]
        if y not in self.labels() or not 0 <= pos < len(self._marginals):
            raise ValueError(f"there is no label {y!r} or no position {pos} in the sequence")
        return float(self._marginals[pos, self.labels().index(y)])

    def _current(self) -> Any:
        if not self._sequence:
            raise ValueError("the tagger has no sequence yet; call set or tag with one")
        return self._sequence


class LabelScore(NamedTuple):
    match: int
    model: int
    ref: int
    precision: float | None
    recall: float | None
    f1: float | None


def _label_score(match: int, model: int, ref: int) -> LabelScore:
    if ref == 0:
        return LabelScore(0, 0, 0, None, None, None)
    return LabelScore(
        match, model, ref, match / max(model, 1), match / ref, 2 * match / (model + ref)
    )


class TrainingLog:
    """``history_`` under the names of pycrfsuite's log parser."""

    def __init__(self, history: list[dict[str, Any]], n_weights: int, classes: list[Label]) -> None:
        self._classes = classes
        befores = [{"seconds": 0.0, "evaluations": 1}, *history]
        self.iterations = list(map(self._iteration, befores, history))
        self.last_iteration = self.iterations[-1] if history else None
        self.featgen_num_features = n_weights
        self.training_seconds = befores[-1]["seconds"]

    def _iteration(self, before: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
        counts = zip(self._classes, record.get("dev_counts", []), strict=False)
        scores = {label: _label_score(*three) for label, three in counts}
        entry = {
            "num": record["iteration"],
            "loss": record["loss"],
            "feature_norm": record["weight_norm"],
            "active_features": record["active_weights"],
            "linesearch_trials": max(record["evaluations"] - before["evaluations"], 1),
            "time": record["seconds"] - before["seconds"],
            "scores": scores,
        }
        if scores:
            for name in ("precision", "recall", "f1"):
                values = [getattr(score, name) or 0 for score in scores.values()]
                entry[f"avg_{name}"] = sum(values) / len(values)
            entry["item_accuracy"] = entry["item_accuracy_float"] = record["dev_accuracy"]
            entry["instance_accuracy"] = record["dev_sequence_accuracy"]
            entry["instance_accuracy_float"] = record["dev_sequence_accuracy"]
        return entry


class _Views:
    """A model's weights as Python objects, each made once."""

    def __init__(self, weights: Weights, n_jobs: int | None) -> None:
        self.weights = weights
        self.tagger = Tagger(Model(weights, n_jobs))

    @functools.cached_property
    def names(self) -> dict[int, str]:
        columns = self.weights.columns
        if isinstance(columns, Vocabulary):
            return dict(enumerate(columns.strings()))
        return {c: columns.name(c) for c in np.flatnonzero(self.weights.states.spread()).tolist()}

    @functools.cached_property
    def state_features(self) -> dict[tuple[str, Label], float]:
        weights, names = self.weights, self.names
        columns = (part.tolist() for part in (weights.states.columns(), *weights.states[1:]))
        return {
            (names[c], weights.space.slot_names[j]): w for c, j, w in zip(*columns, strict=True)
        }

    @functools.cached_property
    def transition_features(self) -> dict[tuple[Label, Label], float]:
        classes, matrix = self.weights.classes, self.weights.transitions
        return {(classes[i], classes[j]): float(matrix[i, j]) for i, j in np.argwhere(matrix)}


_views: "weakref.WeakKeyDictionary[Model, _Views]" = weakref.WeakKeyDictionary()


class CrfsuiteAttributes:
    """The fitted attributes of ``sklearn_crfsuite.CRF``."""

    model_: Model
    history_: list[dict[str, Any]]
    n_weights_: int

    @property
    def _views(self) -> _Views:
        model = self.model_
        if model not in _views:
            _views[model] = _Views(weights_of(model), model.n_jobs)
        return _views[model]

    @property
    def tagger_(self) -> Tagger:
        """An object with ``labels``, ``set``, ``tag``, ``marginal`` and ``probability``."""
        return self._views.tagger

    @property
    def state_features_(self) -> dict[tuple[str, Label], float]:
        """The non-zero weights, as ``{(attribute, label): weight}``."""
        return self._views.state_features

    @property
    def transition_features_(self) -> dict[tuple[Label, Label], float]:
        """The non-zero transition weights, as ``{(from, to): weight}``."""
        return self._views.transition_features

    @property
    def attributes_(self) -> list[str]:
        """The attributes that have a non-zero weight."""
        return list(self._views.names.values())

    @property
    def num_attributes_(self) -> int:
        """The length of `attributes_`."""
        return len(self._views.names)

    @property
    def size_(self) -> int:
        """The size in bytes of the file that `save` writes."""
        return len(model_file.encode(self._views.weights))

    @property
    def training_log_(self) -> TrainingLog | None:
        """The history, with ``iterations`` and ``last_iteration``; None before a fit."""
        if not hasattr(self, "history_"):
            return None
        return TrainingLog(self.history_, self.n_weights_, self.model_.classes_)
