"""All that a trained model knows, as plain data."""

from dataclasses import dataclass, replace

import numpy as np

from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.labels import Label
from fastcrf.features.recipe import Recipe
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.kernels.arrays import Array, starts_of


@dataclass(frozen=True, eq=False)
class Weights:
    """State weights in CSR by column, and the transition matrix."""

    classes: tuple[Label, ...]
    columns: Columns
    starts: Array  # int64: column c has the pairs starts[c]:starts[c + 1]
    labels: Array  # int32 per pair, rising within a column
    values: Array  # float64 per pair
    transitions: Array  # float64, [from, to]
    dtype: str = "float32"  # the precision to predict in
    input_width: int | None = None  # the columns of the matrices or raw tokens it was trained on
    recipe: Recipe | None = None

    def pair_columns(self) -> Array:
        """Return each pair's column."""
        return np.repeat(np.arange(self.columns.size), np.diff(self.starts))

    def without_zeros(self) -> "Weights":
        """Drop the weights that are 0, and the named attributes left without any."""
        kept = self.values != 0
        counts = np.diff(starts_of(kept)[self.starts])
        columns = self.columns
        if isinstance(columns, Vocabulary) and not counts.all():
            columns, counts = columns.take(np.flatnonzero(counts)), counts[counts > 0]
        return replace(
            self,
            columns=columns,
            starts=starts_of(counts),
            labels=self.labels[kept],
            values=self.values[kept],
        )


def check_weights(weights: Weights) -> None:
    """Raise ValueError unless weights read from a file are safe to hand to the kernels."""
    n_labels, labels = len(weights.classes), weights.labels
    if len(set(weights.classes)) != n_labels:
        raise ValueError("a label appears twice")
    if (
        weights.starts.shape != (weights.columns.size + 1,)
        or not labels.shape == weights.values.shape == (weights.starts[-1],)
        or weights.transitions.shape != (n_labels, n_labels)
    ):
        raise ValueError("the sizes of its arrays disagree")
    if np.any((labels < 0) | (labels >= n_labels)):
        raise ValueError("a weight belongs to a label that does not exist")
    if np.any(np.diff(weights.pair_columns() * n_labels + labels) <= 0):
        raise ValueError("an attribute's weights are repeated or out of order")
    if not all(np.all(np.abs(part) <= MAX_VALUE) for part in (weights.values, weights.transitions)):
        raise ValueError("a weight is not finite, or is absurdly large")
