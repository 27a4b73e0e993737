"""The n best paths, from Viterbi's table.

Read from the end, every path but the best follows a better one, leaves it at one token, and takes
the best way from there (Lawler, 1972). Each path found so far offers only the best of its branches
not yet taken, and a heap picks among the offers. So a path costs tokens x states + log n.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import get, put, view
from fastcrf.kernels.chain.transitions import CELL, OTHER, Scores, row_for, sequence_rows
from fastcrf.kernels.chain.viterbi import Steps, best_source


class Ranking(NamedTuple):
    paths: Array  # an (n, tokens) block per sequence, end to end
    scores: Array  # (sequences, n): comes with the best path's, and -inf for the others


class Offers(NamedTuple):
    """Each found path's best branch not yet taken, by its rank. Kernels take a row per thread."""

    losses: Array  # how much less the branch scores than that path
    # t * states + i, for the branch that has state i at token t - 1 and rejoins the path at token
    # t. For a branch at the last token, t is the number of tokens.
    branches: Array
    reaches: Array  # the highest t at which that path may branch
    heap: Array  # of ranks, with the best offer first


@inline_step
def _entering(delta: Array, transition_scores: Array, steps: Steps, path: Array, t: int) -> float:
    """Return delta[t-1, i] + transition(i, j) for a path that takes the best way into token t."""
    i, j = get(path, t - 1), get(path, t)
    if steps.height:
        return get(delta, (t - 1, i)) + get(
            transition_scores, (row_for(transition_scores, t), i * delta.shape[1] + j)
        )
    return best_source(delta, transition_scores, steps.into, t, j)[1]


@step
def _renew_offer(
    delta: Array, transition_scores: Array, steps: Steps, path: Array, offers: Offers, rank: int
) -> None:
    """Move a path's offer on to the next of its branches, in the order of (loss, branch)."""
    into, n_tokens, n_states = steps.into, len(path), len(steps.into.starts) - 1
    taken, least, best = (offers.losses[rank], offers.branches[rank]), math.inf, -1
    for t in range(1, min(offers.reaches[rank] + 1, n_tokens)):
        j = get(path, t)
        row = row_for(transition_scores, t)
        top = _entering(delta, transition_scores, steps, path, t)
        for e in range(get(into.starts, j), get(into.starts, j + 1)):
            i = get(into.table, (e, OTHER))
            score = get(delta, (t - 1, i)) + get(
                transition_scores, (row, get(into.table, (e, CELL)))
            )
            loss, branch = max(float(top) - score, 0.0), t * n_states + i
            if (loss < least) & (i != get(path, t - 1)) and (loss, branch) > taken:
                least, best = loss, branch
    for i in range(n_states if offers.reaches[rank] == n_tokens else 0):
        loss, branch = float(delta[-1, path[-1]]) - delta[-1, i], n_tokens * n_states + i
        if loss < least and i != path[-1] and (loss, branch) > taken:
            least, best = loss, branch
    offers.losses[rank], offers.branches[rank] = least, best


@inline_step
def _is_better(offers: Offers, scores: Array, rank: int, other: int) -> bool:
    """Say if the offer of path `rank` beats that of `other`. Ties go to the lower rank."""
    offered = get(scores, rank) - get(offers.losses, rank)
    rival = get(scores, other) - get(offers.losses, other)
    return bool(offered > rival or (offered == rival and rank < other))


@step
def _sift(offers: Offers, scores: Array, rank: int, place: int, size: int) -> None:
    """Put `rank` into a heap of this size, whose `place` is vacant."""
    heap = offers.heap
    while place > 0 and _is_better(offers, scores, rank, get(heap, (place - 1) >> 1)):
        put(heap, place, get(heap, (place - 1) >> 1))
        place = (place - 1) >> 1
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _is_better(offers, scores, get(heap, child + 1), get(heap, child)):
            child += 1
        if not _is_better(offers, scores, get(heap, child), rank):
            break
        put(heap, place, get(heap, child))
        place = child
    put(heap, place, rank)


@step
def _rank_paths(
    delta: Array, transition_scores: Array, steps: Steps, out: Ranking, offers: Offers
) -> None:
    """Given one sequence's first path and its score, write the others."""
    paths, scores, n_tokens = out.paths, out.scores, len(delta)
    offers.reaches[0] = n_tokens
    for rank in range(1, len(scores)):
        offers.losses[rank - 1] = -1.0
        _renew_offer(delta, transition_scores, steps, paths[rank - 1], offers, rank - 1)
        _sift(offers, scores, rank - 1, rank - 1, rank)
        parent = offers.heap[0]
        if offers.losses[parent] == math.inf:
            return
        scores[rank] = scores[parent] - offers.losses[parent]
        after, state = divmod(offers.branches[parent], len(steps.into.starts) - 1)
        for t in range(after, n_tokens):
            put(paths, (rank, t), get(paths, (parent, t)))
        paths[rank, after - 1], offers.reaches[rank] = state, after - 1
        for t in range(after - 1, 0, -1):
            state = best_source(delta, transition_scores, steps.into, t, state)[0]
            put(paths, (rank, t - 1), state)
        _renew_offer(delta, transition_scores, steps, paths[parent], offers, parent)
        _sift(offers, scores, parent, 0, rank)


@chunked
def ranked_paths(
    chunk: int,
    cuts: Array,
    tables: Scores,
    steps: Steps,
    best: Array,
    out: Ranking,
    all_offers: Offers,
) -> None:
    """Fill `out`, given what `best_paths` leaves: its tables and the `best` state per token."""
    n = out.scores.shape[1]
    offers = Offers(
        all_offers.losses[chunk],
        all_offers.branches[chunk],
        all_offers.reaches[chunk],
        all_offers.heap[chunk],
    )
    for s in range(cuts[chunk], cuts[chunk + 1]):
        first, last = tables.starts[s], tables.starts[s + 1]
        if first < last:
            ranking = Ranking(view(out.paths, n * first, (n, last - first)), out.scores[s])
            for t in range(last - first):
                put(ranking.paths, (0, t), get(best, first + t))
            transition_scores = sequence_rows(tables.transition_scores, first, last)
            _rank_paths(tables.emissions[first:last], transition_scores, steps, ranking, offers)
