"""Emission scores for prediction, which reads each token once, straight from CSR."""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import Tokens
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import (
    Lanes,
    get,
    largest,
    load,
    maximum,
    panel_size,
    prefetch,
    put,
    store,
    zeros,
)
from fastcrf.kernels.csr import value_of

PAIRS = -1  # in `ModelTable.heads`: the column's weights are listed as (label, weight) pairs
_AHEAD = 12  # entries: the table is larger than the cache, so what they need is fetched early


class ModelTable(NamedTuple):
    """Weights by column: a padded row for those with many labels, pairs for the rest."""

    # (columns, 2), so that one read from memory is enough for most columns. An item is (row, 0) for
    # a column with a row, (-2 - label, weight) for one with a single weight, and else (PAIRS, 0).
    heads: Array
    rows: Array
    padding: Array  # (width,): 0 for labels, -inf beyond
    starts: Array  # per column: its pairs in `labels` and `weights`
    labels: Array
    weights: Array


@inline_step
def _fetch_ahead(columns: Array, k: int, table: ModelTable, p: int, lanes: Lanes) -> None:
    if k + 2 * _AHEAD < len(columns) and len(table.heads):
        prefetch(table.heads, 2 * get(columns, k + 2 * _AHEAD), (0,))
        row = int(get(table.heads, (max(get(columns, k + _AHEAD), 0), 0)))
        prefetch(table.rows, max(row, 0) * table.rows.shape[1] + p, lanes)


@step
def score_rows(
    tokens: Tokens, s: int, end: int, table: ModelTable, scores: Array, lanes: Lanes
) -> float:
    """Set scores[t, j] = sum_a value[t, a] * weight[a, j] for the tokens of sequence s.

    Returns the size of the largest term. Columns up to entry `end` are read ahead.
    """
    width, columns = scores.shape[1], tokens.columns[:end]
    row_peak, pair_peak = zeros(scores, lanes), 0.0
    for t in range(tokens.sequence_starts[s], tokens.sequence_starts[s + 1]):
        for p in range(0, width, panel_size(lanes)):
            store(scores, (t, p), load(table.padding, p, lanes))
        for p in range(0, width, panel_size(lanes)):
            panel = zeros(scores, lanes)
            for k in range(get(tokens.token_starts, t), get(tokens.token_starts, t + 1)):
                _fetch_ahead(columns, k, table, p, lanes)
                column = get(columns, k)
                if column < 0:
                    continue
                row, value = int(get(table.heads, (column, 0))), value_of(tokens, k)
                if row >= 0:
                    terms = value * load(table.rows, (row, p), lanes)
                    row_peak = maximum(terms * terms, row_peak)
                    panel += terms
                elif p == 0 and row != PAIRS:
                    term = value * get(table.heads, (column, 1))
                    pair_peak = max(pair_peak, term * term)
                    put(scores, (t, -2 - row), get(scores, (t, -2 - row)) + term)
                elif p == 0:
                    for pair in range(get(table.starts, column), get(table.starts, column + 1)):
                        cell = t, get(table.labels, pair)
                        term = value * get(table.weights, pair)
                        pair_peak = max(pair_peak, term * term)
                        put(scores, cell, get(scores, cell) + term)
            store(scores, (t, p), panel + load(scores, (t, p), lanes))
    return math.sqrt(max(largest(row_peak), pair_peak))
