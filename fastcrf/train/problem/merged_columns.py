"""Chooses, from a sample of tokens, the pairs of hot attributes that are packed as one.

`kernels.learn.merging` explains the method.
"""

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.tokens import Tokens
from fastcrf.kernels.learn.merging import (
    HOT,
    LEFT,
    MERGED,
    RIGHT,
    VOTES,
    Merged,
    Round,
    count_unmerged,
    merge,
)

_MOST_ROUNDS = 2  # a third would take about 75 evaluations to repay
_MOST_SLOTS = 1 << 14  # so that the tables stay in cache
# Keeping a merged row up to date costs about as much as three uses of it, and the row takes space
# in the cache.
_FEWEST_VOTES = 6
# A round repays its time only if it merges more than this fraction of the hot entries and cold
# weights in the sample.
_LEAST_GAIN = 0.18


def _one_round(tokens: Tokens, pairs: Round, in_place: bool, n_threads: int = 1) -> Merged:
    out = tokens._replace(token_starts=np.empty(len(tokens.token_starts), np.int64))
    if not in_place:
        columns, values = np.empty(len(out.columns), np.int32), np.empty(len(out.values))
        out = out._replace(columns=columns, values=values)
    merged = Merged(out, np.empty((2, len(out.token_starts) - 1), np.int32))
    merge(n_threads, n_threads, tokens, pairs, merged)
    return merged


class Merges:
    """New columns, numbered after the given ones. Each stands for two earlier columns.

    `costs` are as in `Round`. Without a sample there are no merges.
    """

    def __init__(self, costs: Array, sample: Tokens | None) -> None:
        self._costs, self._tables, self.parts = costs, list[Array](), np.zeros((0, 2), np.int32)
        while sample is not None and len(self._tables) < _MOST_ROUNDS:
            if self._tables:
                last = Round(self._costs, self._tables[-1], False)
                sample = _one_round(sample, last, False).tokens
            n_slots = min(1 << len(sample.token_starts).bit_length(), _MOST_SLOTS)
            table = np.zeros((n_slots, 4), np.int32)
            n_added = _one_round(sample, Round(self._costs, table, True), False).counts.sum()
            chosen = np.flatnonzero(table[:, VOTES] >= _FEWEST_VOTES)
            chosen = chosen[np.argsort(-table[chosen, VOTES], kind="stable")]
            if table[chosen, VOTES].sum() <= _LEAST_GAIN * n_added:
                break
            table[chosen, MERGED] = len(self._costs) + int64_range(len(chosen))
            self.parts = np.concatenate((self.parts, table[chosen][:, [LEFT, RIGHT]]))
            self._costs = np.pad(self._costs, (0, len(chosen)), constant_values=HOT)
            self._tables.append(table)

    def apply(self, tokens: Tokens, n_threads: int) -> Merged:
        """Return the tokens with their pairs merged, and the sizes that packing them takes."""
        dense, tokens = tokens.dense, tokens.sparse
        merged = Merged(tokens, np.empty((2, len(tokens.token_starts) - 1), np.int32))
        if not self._tables:
            count_unmerged(n_threads, n_threads, tokens, self._costs, merged.counts)
        for turn, table in enumerate(self._tables):
            merged = _one_round(
                merged.tokens, Round(self._costs, table, False), turn > 0, n_threads
            )
        return merged._replace(tokens=merged.tokens._replace(dense=dense))
