"""Replaces two attributes that often stand side by side with one, whose row is the sum of theirs.

A word's tag, its prefix and its case come together, so two rounds of this leave a token with far
fewer rows to add up. Only hot attributes, those with a row of weights (see `potentials`), merge.

Each round has a hash table with one pair per slot. Pairs compete for a slot by majority vote: the
pair there gains a vote when it is seen, and loses one when a rival is. A pair that loses its slot,
or whose two values differ, is just not merged.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import Tokens
from fastcrf.jit.decorators import inline_step, kernel
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import get, load, put, store
from fastcrf.kernels.csr import value_of

LEFT, RIGHT, VOTES, MERGED = range(4)
HOT = -1


class Round(NamedTuple):
    costs: Array  # int32, per column: HOT, or how many cold weights it has
    table: Array  # int32 (2^n, 4): the LEFT and RIGHT columns, VOTES, and the MERGED column or 0
    is_learning: bool  # if so, each slot goes to the pair that outvotes the others there


class Merged(NamedTuple):
    tokens: Tokens
    counts: Array  # int32 (2, tokens): of hot entries, and of cold weights


@inline_step
def _merged_column(pairs: Round, left: int, right: int) -> int:
    """Return the column that stands for a pair, or 0."""
    table = pairs.table
    slot = ((left * 0x2545F4914F6CDD1D + right * 0x1E3779B97F4A7C15) >> 40) & (len(table) - 1)
    is_there = (get(table, (slot, LEFT)) == left) & (get(table, (slot, RIGHT)) == right)
    if pairs.is_learning:
        votes = get(table, (slot, VOTES)) + (1 if is_there else -1)
        put(table, (slot, VOTES), abs(votes))
        if votes < 0:
            put(table, (slot, LEFT), left)
            put(table, (slot, RIGHT), right)
    return int(get(table, (slot, MERGED)) * is_there)


@chunked
def merge(chunk: int, n_chunks: int, tokens: Tokens, pairs: Round, merged: Merged) -> None:
    """Take each token's hot entries two by two. Write its non-zero entries, and count them.

    The columns and values may be written in place.
    """
    out, counts = merged
    first, last = chunk_bounds(chunk, n_chunks, counts.shape[1])
    size = get(tokens.token_starts, first)
    for t in range(first, last):
        put(out.token_starts, t, size)
        waiting, n_hot, n_cold = -1, 0, 0
        for k in range(get(tokens.token_starts, t), get(tokens.token_starts, t + 1)):
            column, value = get(tokens.columns, k), value_of(tokens, k)
            if column < 0:
                continue
            if get(pairs.costs, column) != HOT:
                n_cold += get(pairs.costs, column)
            elif waiting < 0:
                waiting, n_hot = size, n_hot + 1
            else:
                place, waiting, both = waiting, -1, 0
                if value == value_of(out, place):
                    both = _merged_column(pairs, get(out.columns, place), column)
                if both:
                    put(out.columns, place, both)
                    continue
                n_hot += 1
            put(out.columns, size, column)
            if len(out.values):
                put(out.values, size, value)
            size += 1
        put(counts, (0, t), n_hot)
        put(counts, (1, t), n_cold)
    if chunk + 1 == n_chunks:
        put(out.token_starts, last, size)
    else:  # the next chunk starts where its input does; entries that add nothing fill the gap
        for k in range(size, get(tokens.token_starts, last)):
            put(out.columns, k, -1)


@chunked
def count_unmerged(chunk: int, n_chunks: int, tokens: Tokens, costs: Array, counts: Array) -> None:
    """Count as `merge` does, where there is nothing to merge."""
    first, last = chunk_bounds(chunk, n_chunks, counts.shape[1])
    for t in range(first, last):
        n_hot = n_cold = 0
        for k in range(get(tokens.token_starts, t), get(tokens.token_starts, t + 1)):
            column = get(tokens.columns, k)
            cost = get(costs, max(column, ~column)) * (column >= 0)
            n_hot, n_cold = n_hot + (cost == HOT), n_cold + max(cost, 0)
        put(counts, (0, t), n_hot)
        put(counts, (1, t), n_cold)


@kernel
def add_merged_rows(merged: Array, width: int, table: Array) -> None:
    """Fill the row of each merged attribute with the sum of the rows of its two parts.

    merged[n] holds the first cells of those three rows, the merged one's first.
    """
    for n in range(len(merged)):
        for p in range(0, width, 8):
            left = load(table, get(merged, (n, 1)) + p, (0,))
            store(table, get(merged, (n, 0)) + p, left + load(table, get(merged, (n, 2)) + p, (0,)))


@chunked
def share_out_merged_rows(chunk: int, merged: Array, width: int, buffers: Array) -> None:
    """Add the gradient of each merged attribute to those of its parts."""
    for n in range(len(merged) - 1, -1, -1):
        for p in range(0, width, 8):
            whole = load(buffers, (chunk, get(merged, (n, 0)) + p), (0,))
            for side in range(1, 3):
                cell = chunk, get(merged, (n, side)) + p
                store(buffers, cell, load(buffers, cell, (0,)) + whole)
