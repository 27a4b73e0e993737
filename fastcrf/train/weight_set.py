"""Which weights a model has: CRFsuite's feature generation."""

from dataclasses import dataclass

import numpy as np

from fastcrf.kernels.arrays import Array, starts_of
from fastcrf.kernels.counting import ColumnTotals, Pairs, count_pairs, total_columns
from fastcrf.kernels.tokens import Tokens
from fastcrf.train.settings import Settings


@dataclass(frozen=True)
class WeightSet:
    """The layout of the optimiser's vector: state weights by column, then transition weights."""

    n_labels: int
    starts: Array  # column c has the state weights starts[c]:starts[c + 1]
    labels: Array  # per state weight
    transitions: tuple[Array, Array]  # from and to, per transition weight
    observed: Array  # per weight: the weighted sum of its feature's values in the data
    totals: ColumnTotals

    @property
    def n_states(self) -> int:
        return len(self.labels)

    @property
    def size(self) -> int:
        return len(self.observed)

    def transition_matrix(self, vector: Array) -> Array:
        matrix = np.zeros((self.n_labels, self.n_labels))
        matrix[self.transitions] = vector[self.n_states :]
        return matrix


def choose_weights(
    tokens: Tokens,
    labels: Array,
    sequence_weights: Array,
    shape: tuple[int, int],
    settings: Settings,
) -> WeightSet:
    """Give a weight to each pair seen, or to all, that `min_freq` lets through.

    `shape` is (columns, labels). Unlike CRFsuite, this compares the size of a feature's sum with
    `min_freq`, so that features with negative values are not lost.
    """
    n_columns, n_labels = shape
    token_weights = np.repeat(sequence_weights, np.diff(tokens.sequence_starts))
    starts, pair_labels, sums = _seen_pairs(tokens, labels, token_weights, n_columns)
    if settings.all_possible_states and settings.min_freq <= 0:
        starts, pair_labels, sums = _with_all_labels(starts, pair_labels, sums, n_labels)
    if settings.min_freq > 0:
        kept = np.abs(sums) >= settings.min_freq
        starts, pair_labels, sums = starts_of(kept)[starts], pair_labels[kept], sums[kept]

    follows = np.ones(len(labels) + 1, bool)
    follows[tokens.sequence_starts] = False
    later = np.flatnonzero(follows)
    moves = labels[later - 1].astype(np.int64) * n_labels + labels[later]
    counts = np.bincount(moves, token_weights[later], n_labels**2)
    kept = (counts >= settings.min_freq) & ((counts > 0) | settings.all_possible_transitions)
    kept &= settings.has_transitions
    sources, targets = np.divmod(np.flatnonzero(kept), n_labels)

    totals = ColumnTotals(np.zeros(n_columns, np.int64), np.zeros(n_columns))
    total_columns(tokens, totals)
    observed = np.concatenate((sums, counts[kept]))
    return WeightSet(n_labels, starts, pair_labels, (sources, targets), observed, totals)


def _seen_pairs(
    tokens: Tokens, labels: Array, token_weights: Array, n_columns: int
) -> tuple[Array, Array, Array]:
    by_label = np.argsort(labels.astype(np.int16), kind="stable")  # 16 bits get a radix sort

    def count(ends: Array, n_pairs: int) -> Pairs:
        unseen = np.full(n_columns, -1, np.int32)
        pairs = Pairs(ends, unseen, np.zeros(n_pairs, np.int32), np.zeros(n_pairs))
        count_pairs(tokens, by_label, labels, token_weights, pairs)
        return pairs

    starts = starts_of(count(np.zeros(n_columns, np.int64), 0).ends)
    pairs = count(starts[:-1].copy(), starts[-1])
    return starts, pairs.labels, pairs.sums


def _with_all_labels(
    starts: Array, labels: Array, sums: Array, n_labels: int
) -> tuple[Array, Array, Array]:
    spread = np.diff(starts)
    full_starts = starts_of((spread > 0) * n_labels)
    full_sums = np.zeros(full_starts[-1])
    full_sums[np.repeat(full_starts[:-1], spread) + labels] = sums
    full_labels = np.tile(np.arange(n_labels, dtype=np.int32), np.count_nonzero(spread))
    return full_starts, full_labels, full_sums
