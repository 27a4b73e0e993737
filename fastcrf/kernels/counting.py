"""Counts the (attribute, label) pairs of a corpus."""

from typing import NamedTuple

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import kernel
from fastcrf.kernels.simd import get, put
from fastcrf.kernels.tokens import Tokens, value_of


class Pairs(NamedTuple):
    """The pairs seen, by column and then by label."""

    ends: Array  # per column: one past its latest pair
    last_label: Array  # per column: the label of that pair, -1 at first
    labels: Array
    sums: Array  # of token weight * value


class ColumnTotals(NamedTuple):
    """Per column, over its non-zero entries."""

    entries: Array
    squares: Array  # the sum of value^2


@kernel
def count_pairs(
    tokens: Tokens, by_label: Array, labels: Array, token_weights: Array, pairs: Pairs
) -> None:
    """Advance `pairs.ends` by each column's pairs, and record them if `pairs` has room.

    Visiting tokens in order of label makes a column's pairs arrive sorted, so no table of all
    columns by all labels is needed. Call once from zeros to count, then from the starts to record.
    """
    record = len(pairs.labels) > 0
    for t in by_label:
        label, weight = labels[t], token_weights[t]
        for k in range(tokens.token_starts[t], tokens.token_starts[t + 1]):
            signed = get(tokens.columns, k)
            column = max(signed, ~signed)
            pair = get(pairs.ends, column) - (get(pairs.last_label, column) == label)
            put(pairs.ends, column, pair + 1)
            put(pairs.last_label, column, label)
            if record:
                put(pairs.labels, pair, label)
                amount = weight * value_of(tokens, k) if signed >= 0 else 0.0
                put(pairs.sums, pair, get(pairs.sums, pair) + amount)


@kernel
def total_columns(tokens: Tokens, totals: ColumnTotals) -> None:
    for k in range(len(tokens.columns)):
        column = get(tokens.columns, k)
        if column >= 0:
            value = value_of(tokens, k)
            put(totals.entries, column, get(totals.entries, column) + 1)
            put(totals.squares, column, get(totals.squares, column) + value * value)
