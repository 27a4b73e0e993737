"""Gives the tokens of each batch their rows, and lists the scores that their labels pick.

A batch is 16 sequences that go through the lattice together, each in one lane of a SIMD vector.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel
from fastcrf.jit.primitives import get, put
from fastcrf.kernels.chain.lockstep import Groups
from fastcrf.kernels.chain.tiles import BATCH_SIZE


class BatchLayout(NamedTuple):
    """Where the tokens of a part are in its batches."""

    firsts: Array  # (batches, 16): the first token of each lane's sequence
    lengths: Array  # (batches, 16)
    step_starts: Array  # per batch
    token_starts: Array  # per batch
    rows: Array  # int32 (steps, 16): 1 + a token's place in its batch, or 0 past the end
    tokens: Array  # batch by batch, in the order of their rows


class Observed(NamedTuple):
    """The places in a batch's scores that the gold labels pick, each with its sequence's weight."""

    starts: Array  # per batch
    cells: Array  # uint32: row * width + column
    weights: Array


@kernel
def assign_rows(counts: Array, places: Array, batch_layout: BatchLayout) -> None:
    """Fill the rows and tokens, sorting each batch's tokens by their `counts` of attributes.

    The processor predicts the end of a loop over a token's attributes better when equal counts come
    together. This is a counting sort, and `places` is zeroed scratch for its bins.
    """
    firsts, lengths, step_starts, token_starts, rows, tokens = batch_layout
    for b in range(len(firsts)):
        for lane in range(BATCH_SIZE):
            for t in range(get(lengths, (b, lane))):
                bin_ = min(get(counts, get(firsts, (b, lane)) + t), len(places) - 1)
                put(places, bin_, get(places, bin_) + 1)
        size = 0
        for bin_ in range(len(places)):
            size += get(places, bin_)
            put(places, bin_, size - get(places, bin_))
        for lane in range(BATCH_SIZE):
            for t in range(get(lengths, (b, lane))):
                token = get(firsts, (b, lane)) + t
                bin_ = min(get(counts, token), len(places) - 1)
                put(tokens, get(token_starts, b) + get(places, bin_), token)
                put(places, bin_, get(places, bin_) + 1)
                put(rows, (get(step_starts, b) + t, lane), get(places, bin_))
        for bin_ in range(len(places)):
            put(places, bin_, 0)


@kernel
def list_observed(
    tokens: Array,
    starts: Array,
    keys: Array,
    weights: Array,
    picked: Groups,
    width: int,
    out: Observed,
) -> None:
    """List, for the batches that `starts` cuts `tokens` into, the columns picked[keys[token]]."""
    size = 0
    for b in range(len(starts) - 1):
        for place in range(get(starts, b), get(starts, b + 1)):
            token, row = get(tokens, place), 1 + place - get(starts, b)
            key = get(keys, token)
            for k in range(get(picked.starts, key), get(picked.starts, key + 1)):
                put(out.cells, size, row * width + get(picked.members, k))
                put(out.weights, size, get(weights, token))
                size += 1
        put(out.starts, b + 1, size)
