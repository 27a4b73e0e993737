"""Emission scores for prediction, which reads each token once, straight from CSR."""

from typing import NamedTuple

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import step
from fastcrf.kernels.parallel import chunked
from fastcrf.kernels.simd import (
    Lanes,
    get,
    largest,
    load,
    maximum,
    panel_size,
    put,
    store,
    zeros,
)
from fastcrf.kernels.tokens import Tokens, value_of


class ModelTable(NamedTuple):
    """State weights by column: a padded row for those with many labels, pairs for the rest."""

    row_of: Array  # per column: its row, or -1
    rows: Array
    padding: Array  # (width,): 0 for labels, -inf beyond
    starts: Array  # per column: its pairs in `labels` and `weights`
    labels: Array
    weights: Array


@step
def score_rows(tokens: Tokens, s: int, table: ModelTable, scores: Array, lanes: Lanes) -> float:
    """Set scores[t, j] = sum_a value[t, a] * weight[a, j] for the tokens of sequence s.

    Returns the square of the largest term, which sets the rounding error.
    """
    width = scores.shape[1]
    row_peak, pair_peak = zeros(scores, lanes), 0.0
    for t in range(tokens.sequence_starts[s], tokens.sequence_starts[s + 1]):
        for p in range(0, width, panel_size(lanes)):
            store(scores, (t, p), load(table.padding, p, lanes))
        for p in range(0, width, panel_size(lanes)):
            panel = zeros(scores, lanes)
            for k in range(get(tokens.token_starts, t), get(tokens.token_starts, t + 1)):
                column = get(tokens.columns, k)
                if column < 0:
                    continue
                row, value = get(table.row_of, column), value_of(tokens, k)
                if row >= 0:
                    terms = value * load(table.rows, (row, p), lanes)
                    row_peak = maximum(terms * terms, row_peak)
                    panel += terms
                elif p == 0:
                    for pair in range(get(table.starts, column), get(table.starts, column + 1)):
                        cell = t, get(table.labels, pair)
                        term = value * get(table.weights, pair)
                        pair_peak = max(pair_peak, term * term)
                        put(scores, cell, get(scores, cell) + term)
            store(scores, (t, p), panel + load(scores, (t, p), lanes))
    return max(largest(row_peak), pair_peak)


@chunked
def score_tokens(
    chunk: int,
    cuts: Array,
    tokens: Tokens,
    table: ModelTable,
    scores: Array,
    peaks: Array,
    lanes: Lanes,
) -> None:
    for s in range(cuts[chunk], cuts[chunk + 1]):
        peaks[s] = score_rows(tokens, s, table, scores, lanes)
