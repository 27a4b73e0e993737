"""Best paths for a batch of sequences. The emission scores are overwritten by Viterbi's table."""

from fastcrf.core.arrays import Array
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import Lanes
from fastcrf.kernels.chain.transitions import Scores, sequence_rows
from fastcrf.kernels.chain.viterbi import Steps, best_path


@chunked
def best_paths(
    chunk: int,
    cuts: Array,
    scores: Scores,
    steps: Steps,
    out: tuple[Array, Array, Array],
    lanes: Lanes,
) -> None:
    """Fill each token's state, and each path's score. The last of `out` is a row per chunk."""
    paths, totals, spare = out
    for s in range(cuts[chunk], cuts[chunk + 1]):
        first, last = scores.starts[s], scores.starts[s + 1]
        delta = scores.emissions[first:last]
        transition_scores = sequence_rows(scores.transition_scores, first, last)
        totals[s] = best_path(
            delta, transition_scores, steps, paths[first:last], spare[chunk], lanes
        )
