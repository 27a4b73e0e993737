"""Adds up emission scores from the shares that nearby words have in them."""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel
from fastcrf.jit.primitives import get, load, prefetch, store

REACH = 8  # the furthest offset
_EIGHT_LANES = (0,)  # which divide every width, so that this compiles once
_AHEAD = 8  # tokens


class CachedEmissions(NamedTuple):
    """Token t gets rows[words[t + offsets[g]], g] for each g.

    The first REACH rows stand in for words outside the sequence. They are those of the tokens of a
    sequence of that length.
    """

    rows: Array  # (words, offsets, width)
    offsets: Array
    words: Array  # per token


@kernel
def add_cached_emissions(shares: CachedEmissions, starts: Array, scores: Array) -> None:
    rows, words, size = shares.rows, shares.words, shares.rows.shape[1] * shares.rows.shape[2]
    for s in range(len(starts) - 1):
        first, last = starts[s], starts[s + 1]
        for t in range(first, last):
            for line in range(0, size, 16):
                prefetch(rows, get(words, min(t + _AHEAD, len(words) - 1)) * size + line, (0,))
            for g in range(len(shares.offsets)):
                place = t + get(shares.offsets, g)
                if first <= place < last:
                    row = get(words, place)
                else:
                    row = t - first if place < first else REACH - (last - t)
                for p in range(0, scores.shape[1], 8):
                    share = load(rows, (row, g, p), _EIGHT_LANES)
                    store(scores, (t, p), load(scores, (t, p), _EIGHT_LANES) + share)
