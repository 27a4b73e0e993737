"""The sequence that a `Tagger`'s questions are about, in the two forms that it can have."""

import math
from typing import Any

from fastcrf.core.arrays import Array
from fastcrf.features.labels import Label, encode_labels
from fastcrf.model import Model
from fastcrf.predict.known import Known
from fastcrf.predict.quick_tagger import QuickTagger


class UnreadSequence:
    """An X of one sequence, which is read again for each kind of question."""

    def __init__(self, model: Model, X: Any) -> None:
        """X is None if the sequence cannot be had again."""
        self._model, self._X = model, X

    def labels(self) -> list[Label]:
        return list(self._model.predict(self._sequence())[0])

    def marginals(self) -> Array:
        return self._model.predict_proba(self._sequence())[0]

    def probability(self, labels: list[Any]) -> float:
        return math.exp(self._model.log_likelihood(self._sequence(), [labels])[0])

    def _sequence(self) -> Any:
        if self._X is None:
            raise ValueError("the last prediction left no sequence to ask about; call set with one")
        return self._X


class ScoredSequence:
    """The emission scores that the quick tagger found, which answer every question."""

    __slots__ = "_labels", "_quick", "_scores"

    def __init__(self, quick: QuickTagger, labels: list[Label], scores: Array) -> None:
        self._quick, self._labels, self._scores = quick, labels, scores

    def labels(self) -> list[Label]:
        return self._labels.copy()

    def marginals(self) -> Array:
        return self._quick.marginals(self._scores)

    def probability(self, labels: list[Any]) -> float:
        log_likelihood = self._quick.log_likelihood(self._scores, labels)
        if math.isnan(log_likelihood):  # partial labels, or a mistake
            lattice = self._quick.lattice(self._scores)
            given = encode_labels([labels], lattice.starts)
            known = Known(given, lattice.starts, self._quick.classes).check()
            log_likelihood = known.log_likelihoods(lattice, [0])[0]
        return math.exp(log_likelihood)


CurrentSequence = UnreadSequence | ScoredSequence
