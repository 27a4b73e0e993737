"""Rewrites CSR tokens in the dense, hot and cold arrays that `potentials` describes."""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import Tokens
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import get, put
from fastcrf.kernels.csr import value_of
from fastcrf.kernels.learn.potentials import Packed


class Placement(NamedTuple):
    """Where each column (attribute) has its weights in the flat table, which cells index."""

    first_cell: Array  # per column
    starts: Array  # column c has weights for labels[starts[c] : starts[c + 1]]
    labels: Array
    dense_end: int  # cells before this belong to dense rows
    hot_end: int  # and before this, to hot rows
    width: int


@chunked
def pack(
    chunk: int, cuts: Array, tokens: Tokens, order: Array, placement: Placement, out: Packed
) -> None:
    """Fill the dense, hot and cold arrays of `out`, which have the right sizes.

    Token t of `out` is token order[t] of `tokens`. The caller must already have set the hot and
    cold starts of each chunk's first sequence.
    """
    width = placement.width
    hot, cold = out.hot_starts[out.starts[cuts[chunk]]], out.cold_starts[cuts[chunk]]
    for s in range(cuts[chunk], cuts[chunk + 1]):
        for t in range(out.starts[s], out.starts[s + 1]):
            for k in range(tokens.token_starts[order[t]], tokens.token_starts[order[t] + 1]):
                column = get(tokens.columns, k)
                if column < 0:
                    continue
                cell, value = get(placement.first_cell, column), value_of(tokens, k)
                if cell < placement.dense_end:
                    out.dense[t, cell // width] += value
                elif cell < placement.hot_end:
                    put(out.hot_cells, hot, cell)
                    if len(tokens.values):
                        put(out.hot_values, hot, value)
                    hot += 1
                else:
                    first = get(placement.starts, column)
                    for pair in range(first, get(placement.starts, column + 1)):
                        put(out.cold_cells, cold, cell + pair - first)
                        target = (t - out.starts[s]) * width + get(placement.labels, pair)
                        put(out.cold_targets, cold, target)
                        if len(tokens.values):
                            put(out.cold_values, cold, value)
                        cold += 1
            out.hot_starts[t + 1] = hot
        out.cold_starts[s + 1] = cold
