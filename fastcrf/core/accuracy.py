"""Token and sequence accuracy. Every such figure that fastcrf reports is worked out here."""

from collections.abc import Sequence, Set
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of


class Agreement(NamedTuple):
    """How predicted labels compare with the true ones, token by token.

    A token whose true label is unknown counts neither as right nor as wrong. One with several
    candidates is right if any of them was predicted.
    """

    is_labelled: Array  # per token
    is_wrong: Array  # per token; never where it is not labelled
    starts: Array  # of the sequences, in tokens

    @classmethod
    def of_lists(
        cls, y_true: Sequence[Sequence[Any]], y_pred: Sequence[Sequence[Any]]
    ) -> "Agreement":
        """Compare a list of labels per sequence. A true label may be None, or a set."""
        true, predicted = list(chain.from_iterable(y_true)), chain.from_iterable(y_pred)
        return cls(
            np.fromiter((label is not None for label in true), bool, len(true)),
            np.fromiter(map(_is_wrong, true, predicted), bool, len(true)),
            starts_of(list(map(len, y_true))),
        )

    def token_accuracy(self, sequence_weights: Array | None = None) -> float:
        """Return the share of the labelled tokens that are right."""
        labelled, wrong = self._per_sequence(self.is_labelled), self._per_sequence(self.is_wrong)
        weights = np.ones(len(labelled)) if sequence_weights is None else sequence_weights
        if not (total := np.sum(weights * labelled)):
            raise ValueError("there are no labelled tokens to score")
        return float(np.sum(weights * (labelled - wrong)) / total)

    def sequence_accuracy(
        self, sequence_weights: Array | None = None, *, counts_empty: bool = False
    ) -> float:
        """Return the share of the sequences without a wrong token, or 0 if there are none.

        A sequence without any labelled token is left out. With `counts_empty`, one that has no
        tokens at all counts as right, as it does in sklearn-crfsuite's metrics.
        """
        is_scored = self._per_sequence(self.is_labelled) > 0
        if counts_empty:
            is_scored |= np.diff(self.starts) == 0
        weights = is_scored * (1.0 if sequence_weights is None else sequence_weights)
        right = np.sum(weights * (self._per_sequence(self.is_wrong) == 0))
        return float(right / weights.sum()) if weights.any() else 0.0

    def _per_sequence(self, flags: Array) -> Array:
        """Count each sequence's tokens that have a flag set."""
        return np.diff(starts_of(flags)[self.starts])


def _is_wrong(true: Any, predicted: Any) -> bool:
    if isinstance(true, Set):
        return predicted not in true
    return true is not None and bool(true != predicted)
