"""Adds to each token's emission scores the cached contributions of the words around it."""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel
from fastcrf.jit.primitives import get, load, prefetch, store

REACH = 8  # the furthest that a cached word may be from the token
_EIGHT_LANES = (0,)  # 8 divides every padded width, so this kernel is compiled only once
_AHEAD = 8  # rows are prefetched this many tokens ahead


class CachedEmissions(NamedTuple):
    """Token t gets rows[words[t + offsets[g]], g] for each g.

    The first REACH rows are used where t + offsets[g] is outside the sequence. They hold what the
    tokens of a sequence of REACH tokens get from beyond its ends, so a token finds its row by its
    distance from the start or from the end.
    """

    rows: Array  # (words, offsets, width)
    offsets: Array
    words: Array  # per token


@kernel
def add_cached_emissions(cached: CachedEmissions, starts: Array, scores: Array) -> None:
    rows, words, size = cached.rows, cached.words, cached.rows.shape[1] * cached.rows.shape[2]
    for s in range(len(starts) - 1):
        first, last = starts[s], starts[s + 1]
        for t in range(first, last):
            for cache_line in range(0, size, 16):
                prefetch(
                    rows, get(words, min(t + _AHEAD, len(words) - 1)) * size + cache_line, (0,)
                )
            for g in range(len(cached.offsets)):
                place = t + get(cached.offsets, g)
                if first <= place < last:
                    row = get(words, place)
                else:
                    row = t - first if place < first else REACH - (last - t)
                for p in range(0, scores.shape[1], 8):
                    contribution = load(rows, (row, g, p), _EIGHT_LANES)
                    store(scores, (t, p), load(scores, (t, p), _EIGHT_LANES) + contribution)
