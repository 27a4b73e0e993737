"""Counts the (attribute, label) pairs of a corpus."""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import Tokens
from fastcrf.jit.decorators import inline_step, kernel
from fastcrf.jit.primitives import get, prefetch, put
from fastcrf.kernels.csr import value_of

_CACHED_COLUMNS = 50_000  # with fewer, what is kept per column stays in the cache


class Tally(NamedTuple):
    """The pairs seen, by column and then by label."""

    ends: Array  # per column: one past its latest pair
    last_label: Array  # per column: the label of that pair, -1 at first
    labels: Array
    sums: Array  # of token weight * value


class ColumnTotals(NamedTuple):
    """Per column, over its non-zero entries."""

    entries: Array
    squares: Array  # the sum of value^2


class Visits(NamedTuple):
    """Each says that a token was seen with a label, with some weight. A token may have several."""

    tokens: Array
    labels: Array
    weights: Array


@inline_step
def _fetch_ahead(tokens: Tokens, visits: Visits, by_label: Array, n: int, pairs: Tally) -> None:
    """Prefetch for later visits, in stages: each array gives the places to fetch in the next."""
    last = len(by_label) - 1
    t = get(visits.tokens, get(by_label, min(n + 8, last)))
    prefetch(tokens.columns, get(tokens.token_starts, t), (0, 0, 0, 0))
    if len(pairs.ends) < _CACHED_COLUMNS:
        return
    t = get(visits.tokens, get(by_label, min(n + 2, last)))
    for k in range(get(tokens.token_starts, t), get(tokens.token_starts, t + 1)):
        column = max(get(tokens.columns, k), ~get(tokens.columns, k))
        prefetch(pairs.ends, column, (0,))
        prefetch(pairs.last_label, column, (0,))
    t = get(visits.tokens, get(by_label, min(n + 1, last)))
    for k in range(
        get(tokens.token_starts, t), get(tokens.token_starts, t + (len(pairs.sums) > 0))
    ):
        pair = get(pairs.ends, max(get(tokens.columns, k), ~get(tokens.columns, k)))
        prefetch(pairs.labels, pair, (0,))
        prefetch(pairs.sums, pair, (0,))


@kernel
def count_pairs(tokens: Tokens, visits: Visits, by_label: Array, pairs: Tally) -> None:
    """Advance `pairs.ends` by each column's pairs, and record them unless `pairs.labels` is empty.

    Taking visits in order of label makes a column's pairs arrive sorted, so no table of all columns
    by all labels is needed. Call once from zeros to count, then from the starts to record.
    """
    record = len(pairs.labels) > 0
    for n, visit in enumerate(by_label):
        _fetch_ahead(tokens, visits, by_label, n, pairs)
        t, label, weight = visits.tokens[visit], visits.labels[visit], visits.weights[visit]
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


@kernel
def measure_columns(tokens: Tokens, peaks: Array, inverse_roots: Array) -> None:
    """Raise each column's peak to its largest |value|, and add up max(|value|, 1)^-1/2."""
    for k in range(len(tokens.columns)):
        column = get(tokens.columns, k)
        if column >= 0:
            size = abs(value_of(tokens, k))
            put(peaks, column, max(get(peaks, column), size))
            term = 1 / math.sqrt(size) if size > 1 else 1.0
            put(inverse_roots, column, get(inverse_roots, column) + term)


@kernel
def merge_pairs(left: Pairs, right: Pairs, out: Pairs) -> None:
    """Set `out.starts` for the union of two sets of pairs, and fill the rest if it is allocated."""
    n = 0
    for column in range(len(out.starts) - 1):
        a, a_end = left.starts[column], left.starts[column + 1]
        b, b_end = right.starts[column], right.starts[column + 1]
        while a < a_end or b < b_end:
            from_left = b == b_end or (a < a_end and left.labels[a] <= right.labels[b])
            from_right = a == a_end or (b < b_end and right.labels[b] <= left.labels[a])
            if len(out.labels):
                out.labels[n] = left.labels[a] if from_left else right.labels[b]
                out.values[n] = left.values[a] if from_left else 0.0
                out.values[n] += right.values[b] if from_right else 0.0
            a, b, n = a + from_left, b + from_right, n + 1
        out.starts[column + 1] = n


@kernel
def add_pair_sums(tokens: Tokens, rows: Array, pairs: Pairs) -> None:
    """Add sum_t value[t, column] * rows[t, label] to each pair."""
    for t in range(len(rows)):
        for k in range(tokens.token_starts[t], tokens.token_starts[t + 1]):
            column, value = get(tokens.columns, k), value_of(tokens, k)
            if column >= 0:
                for pair in range(get(pairs.starts, column), get(pairs.starts, column + 1)):
                    term = value * get(rows, (t, get(pairs.labels, pair)))
                    put(pairs.values, pair, get(pairs.values, pair) + term)


LATEST_RUN, RUN_SUM, RUN_SQUARES = range(3)  # the columns of what `sum_runs` fills


@kernel
def sum_runs(tokens: Tokens, runs: Array, out: Array) -> None:
    """Sum each column's values within each run of tokens, and add up the squares of those sums.

    `runs` numbers each token's run, from 1 up. `out` has a row of zeros per column.
    """
    for t in range(len(runs)):
        run = float(get(runs, t))
        for k in range(get(tokens.token_starts, t), get(tokens.token_starts, t + 1)):
            column = get(tokens.columns, k)
            if column >= 0:
                value = value_of(tokens, k)
                before = get(out, (column, RUN_SUM)) * (get(out, (column, LATEST_RUN)) == run)
                squares = get(out, (column, RUN_SQUARES)) + value * (2 * before + value)
                put(out, (column, LATEST_RUN), run)
                put(out, (column, RUN_SUM), before + value)
                put(out, (column, RUN_SQUARES), squares)
