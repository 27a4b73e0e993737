"""Best paths for a batch of sequences. The emission scores are overwritten by Viterbi's table."""

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.parallel import chunked
from fastcrf.kernels.simd import Lanes, view
from fastcrf.kernels.transitions import own_rows
from fastcrf.kernels.viterbi import Ranking, Steps, best_path, next_best_paths


@chunked
def best_paths(
    chunk: int,
    cuts: Array,
    starts: Array,
    scores: Array,
    moves: Array,
    steps: Steps,
    paths: Array,
    totals: Array,
    lanes: Lanes,
) -> None:
    for s in range(cuts[chunk], cuts[chunk + 1]):
        first, last = starts[s], starts[s + 1]
        own_moves = own_rows(moves, first, last)
        totals[s] = best_path(scores[first:last], own_moves, steps, paths[first:last], lanes)


@chunked
def ranked_paths(
    chunk: int,
    cuts: Array,
    starts: Array,
    scores: Array,
    moves: Array,
    steps: Steps,
    out: Ranking,
    lanes: Lanes,
) -> None:
    """Fill a flat array of (n, tokens) blocks of paths, and (sequences, n) scores from -inf."""
    n = out.scores.shape[1]
    for s in range(cuts[chunk], cuts[chunk + 1]):
        first, last = starts[s], starts[s + 1]
        own = Ranking(
            view(out.paths, n * first, (n, last - first)), out.scores[s], out.origins[chunk]
        )
        delta, own_moves = scores[first:last], own_rows(moves, first, last)
        own.scores[0] = best_path(delta, own_moves, steps, own.paths[0], lanes)
        next_best_paths(delta, own_moves, steps.into, own)
