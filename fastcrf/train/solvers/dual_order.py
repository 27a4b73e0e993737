"""The order in which a pass of dual ascent visits the sequences."""

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.jit.threads import balanced_cuts

_BY_GAP = 0.7  # the share of the visits that go where the gap is; the rest go to all alike
_MOST_VISITS = 8  # to one sequence in one pass

# A pass works on one window of a few blocks at a time, so that only so much of a scratch file need
# be in memory. The windows are drawn anew for each pass. Fixed ones would each pull the frequent
# attributes their own way, and take three times the passes.
_BLOCK_TOKENS, _BLOCKS_PER_WINDOW = 1 << 15, 8


def has_windows(n_tokens: int) -> bool:
    return n_tokens >= 2 * _BLOCKS_PER_WINDOW * _BLOCK_TOKENS


def visit_counts(lengths: Array, gaps: Array, random: np.random.Generator) -> Array:
    """Return how often to visit each sequence, for about as much work as one visit to all."""
    relative = gaps / (gaps.sum() or 1) * (lengths.sum() / np.maximum(lengths, 1))
    means = np.minimum(1 - _BY_GAP + _BY_GAP * relative, _MOST_VISITS) * (lengths > 0)
    return np.asarray(means + random.random(len(means)), np.int64)


def visiting_orders(
    starts: Array, counts: Array, n_chunks: int, random: np.random.Generator
) -> list[Array]:
    """Return each chunk's visits. All the visits to one sequence are in one chunk."""
    assignments = [int64_range(len(counts))]
    if n_chunks > 1:
        shuffled = random.permutation(len(counts))
        cuts = balanced_cuts(starts_of((counts * np.diff(starts))[shuffled]), n_chunks)
        assignments = np.split(shuffled, cuts[1:-1])
    orders = [random.permutation(np.repeat(picks, counts[picks])) for picks in assignments]
    if not has_windows(starts[-1]):
        return orders
    n_blocks = int(starts[-1]) // _BLOCK_TOKENS + 1
    n_windows = n_blocks // _BLOCKS_PER_WINDOW
    by_block = random.permutation(int64_range(n_blocks) % n_windows)
    windows = by_block.astype(np.min_scalar_type(n_windows))[starts[:-1] // _BLOCK_TOKENS]
    return [order[np.argsort(windows[order], kind="stable")] for order in orders]  # a radix sort
