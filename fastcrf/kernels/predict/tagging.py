"""Computes emission scores, and on request goes all the way from attribute names to labels.

Hashing, scoring and Viterbi are one call so that the GIL is needed only before and after it, and
another thread can read dicts meanwhile. Plain scoring uses the same kernel, so that only one
kernel is compiled for each SIMD width (`lanes`).
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import Tokens
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import Lanes, address_of, copy_bytes, get, put
from fastcrf.kernels.chain.viterbi import Steps, best_path_with_leads
from fastcrf.kernels.predict.emissions import ModelTable, score_rows
from fastcrf.kernels.text.hashing import HashIndex, Names, find_range, hash_range


class Emissions(NamedTuple):
    scores: Array  # (tokens, width)
    peaks: Array  # per sequence: the largest |value * weight|, which sets the rounding error


class Tagging(NamedTuple):
    """The rest of a first-order model, and scratch. If `paths` is empty, none of it is read."""

    names: Names  # the attribute name of each CSR entry, from which `tokens.columns` is filled
    hashes: Array  # per entry
    columns_of: HashIndex
    transition_scores: Array
    ends: Array  # (2, width): each state's start score, then its end score
    steps: Steps
    leads: Array  # see `viterbi.leads_of`
    paths: Array  # per token. A sequence without a path gets an infinite peak.
    spare: Array  # a row for Viterbi
    kept_scores: Array  # unless it is empty, it gets the emission scores that decoding overwrites


@chunked
def score_tokens(
    chunk: int,
    cuts: Array,
    tokens: Tokens,
    table: ModelTable,
    out: Emissions,
    tagging: Tagging,
    lanes: Lanes,
) -> None:
    """Fill `out` for the chunk's sequences, and decode them unless `tagging.paths` is empty.

    Decoding overwrites `out.scores` with Viterbi's table.
    """
    starts, wants_paths = tokens.sequence_starts, len(tagging.paths) > 0
    first = tokens.token_starts[starts[cuts[chunk]]]
    end = tokens.token_starts[starts[cuts[chunk + 1]]]
    if wants_paths:
        hash_range(tagging.names, tagging.hashes, first, end)
        find_range(tagging.columns_of, tagging.hashes, tokens.columns, first, end)
    for s in range(cuts[chunk], cuts[chunk + 1]):
        out.peaks[s] = score_rows(tokens, s, end, table, out.scores, lanes)
        if wants_paths and starts[s] < starts[s + 1]:
            scores, path = out.scores[starts[s] : starts[s + 1]], tagging.paths[starts[s] :]
            for side in range(2):
                t = side * (len(scores) - 1)
                for j in range(scores.shape[1]):
                    put(scores, (t, j), get(scores, (t, j)) + get(tagging.ends, (side, j)))
            if len(tagging.kept_scores):
                kept = tagging.kept_scores[starts[s] :]
                copy_bytes(address_of(kept), address_of(scores), scores.size * scores.itemsize)
            score = best_path_with_leads(
                scores,
                tagging.transition_scores,
                tagging.steps,
                tagging.leads,
                path,
                tagging.spare,
                lanes,
            )
            if not score > -math.inf:
                out.peaks[s] = math.inf
