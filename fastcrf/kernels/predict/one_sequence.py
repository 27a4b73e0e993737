"""From names to labels for one short sequence."""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import Tokens
from fastcrf.jit.decorators import step
from fastcrf.jit.primitives import Lanes, address_of, get, put, view
from fastcrf.kernels.chain.viterbi import Steps, best_path
from fastcrf.kernels.predict.emissions import ModelTable, score_rows
from fastcrf.kernels.text.entries import Entries
from fastcrf.kernels.text.hashing import HashIndex, murmur64, slot_of


class Tagger(NamedTuple):
    """A first-order model, and room to work in."""

    columns_of: HashIndex
    table: ModelTable
    moves: Array
    ends: Array
    steps: Steps
    largest_peak: float
    columns: Array
    scores: Array
    path: Array


@step
def tag_one(entries: Entries, tagger: Tagger, lanes: Lanes) -> int:
    """Empty `entries` of its one sequence, and fill the path. Return its length, or else -1."""
    n_tokens, index, starts = entries.counts[1], tagger.columns_of, entries.name_starts
    entries.counts[0] = entries.counts[1] = 0
    if n_tokens == 0:
        return 0
    for k in range(entries.token_starts[n_tokens]):
        key = murmur64(
            address_of(entries.text) + get(starts, k), get(starts, k + 1) - get(starts, k)
        )
        put(tagger.columns, k, get(index.slots, slot_of(index, key)))
    columns = tagger.columns[: entries.token_starts[n_tokens]]
    tokens = Tokens(entries.sequence_starts, entries.token_starts, columns, entries.values)
    scores = view(tagger.scores, 0, (n_tokens, tagger.scores.shape[1]))
    if score_rows(tokens, 0, tagger.table, scores, lanes) > tagger.largest_peak:
        return -1
    for j in range(scores.shape[1]):
        scores[0, j] += tagger.ends[0, j]
        scores[-1, j] += tagger.ends[1, j]
    found = best_path(scores, tagger.moves, tagger.steps, tagger.path, lanes) > -math.inf
    return n_tokens if found else -1
