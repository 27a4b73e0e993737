"""Weights laid out for scoring tokens that are read once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, take_runs
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import DenseBlock, Tokens
from fastcrf.jit.threads import balanced_cuts, threads_for
from fastcrf.kernels.dense import add_product
from fastcrf.kernels.learn.slots import spread_to_states
from fastcrf.kernels.predict.cached_emissions import CachedEmissions, add_cached_emissions
from fastcrf.kernels.predict.emissions import PAIRS, ModelTable
from fastcrf.kernels.predict.tagging import Emissions, Tagging, score_tokens
from fastcrf.kernels.text.hashing import HashIndex, Names
from fastcrf.lattice.lattice import Lattice, add_ends
from fastcrf.lattice.topology import Topology

# A float32 term of this size is off by up to 4e-6. Sequences with larger ones go to float64.
FLOAT32_REACH = 64.0
_MOST_ROWS = 2**24  # a float32 holds a row's number


class Ends(NamedTuple):
    """Whether some tokens hold the start, and the end, of their sequences."""

    start: bool = True
    end: bool = True


_WHOLE = Ends()


def _model_table(pairs: Pairs, padding: Array) -> ModelTable:
    nonzeros = pairs.nonzeros_per_column()
    wide = np.flatnonzero((nonzeros > 1) & (16 * nonzeros >= len(padding)))[:_MOST_ROWS]
    single = np.flatnonzero(nonzeros == 1)
    heads = np.zeros((len(nonzeros), 2), padding.dtype)
    heads[:, 0], heads[wide, 0] = PAIRS, int64_range(len(wide))
    heads[single, 0] = -2 - pairs.labels[pairs.starts[single]]
    heads[single, 1] = pairs.values[pairs.starts[single]]
    rows = aligned_zeros((len(wide), len(padding)), padding.dtype)
    _, picks = take_runs(pairs.starts, wide)
    rows[np.repeat(int64_range(len(wide)), nonzeros[wide]), pairs.labels[picks]] = pairs.values[
        picks
    ]
    return ModelTable(heads, rows, padding, *pairs)


def _block_weights(table: ModelTable, columns: Array) -> tuple[Array, Array]:
    """Return a padded row of weights for each of a block's columns, and its largest size."""
    known = np.flatnonzero(columns >= 0)
    starts, picks = take_runs(table.starts, columns[known])
    rows = aligned_zeros((len(columns), len(table.padding)), table.padding.dtype)
    rows[np.repeat(known, np.diff(starts)), table.labels[picks]] = table.weights[picks]
    # Never 0, so that a value beyond float32 shows in its term.
    return rows, np.maximum(np.abs(rows).max(axis=1), rows.dtype.type(1e-30))


class WeightTables:
    """Makes lattices under one model's weights, in one precision. Threads may share it."""

    def __init__(
        self, topology: Topology, states: Pairs, edges: Pairs | None, chain: Array
    ) -> None:
        self.topology = topology
        self.transitions = topology.set_weights(topology.new_transitions(), chain)
        shared, ends = np.split(self.transitions.scores, [topology.n_cells])
        self.transition_scores, self.ends = shared[np.newaxis], ends.reshape(2, -1)
        self._has_ends = bool(self.ends[:, : topology.n_states].any())
        self.states = _model_table(states, topology.slot_padding())
        self._edges = edges and _model_table(topology.by_cell(edges), shared)
        self._of_block: dict[int, tuple[bytes, Array, Array]] = {}  # per table, for the latest
        hashes, numbers = np.zeros(0, np.uint64), np.zeros(0, np.int32)
        no_names = Names(np.zeros(0, np.uint8), np.zeros(0, np.int64))
        self.tagging = Tagging(  # its empty `paths` asks the kernel for scores alone
            no_names,
            hashes,
            HashIndex(numbers, hashes),
            self.transition_scores,
            self.ends,
            topology.steps,
            self.transition_scores[:0],
            numbers,
            topology.spare_rows(1)[0],
            self.transition_scores[:0],
        )

    def lattice(
        self,
        tokens: Tokens,
        n_jobs: int | None,
        ends: Ends = _WHOLE,
        cached: Sequence[CachedEmissions] = (),
    ) -> tuple[Lattice, Array]:
        """Return the lattice, and the size of the largest term in each sequence."""
        starts, topology = tokens.sequence_starts, self.topology
        work = 8 * len(tokens.columns) + (len(tokens.token_starts) - 1) * topology.n_cells // 8
        cuts = balanced_cuts(starts, threads_for(work, n_jobs))
        scores, peaks = self._score(tokens, self.states, cuts, n_jobs)
        for emissions in cached:
            add_cached_emissions(emissions, starts, scores)
        if topology.slots is not None:
            slot_scores, scores = scores, np.empty((len(scores), topology.width), scores.dtype)
            spread_to_states(slot_scores, topology.slots, scores)
        if self._has_ends:
            add_ends(scores, starts, np.where(np.array(ends)[:, np.newaxis], self.ends, 0))
        transition_scores = self.transition_scores
        if self._edges is not None and len(scores):
            transition_scores, edge_peaks = self._score(tokens, self._edges, cuts, n_jobs)
            peaks = np.maximum(peaks, edge_peaks)
        return Lattice(starts, scores, transition_scores, self.transitions, topology, cuts), peaks

    def slot_scores(self, tokens: Tokens) -> Array:
        return self._score(tokens, self.states, balanced_cuts(tokens.sequence_starts, 1), 1)[0]

    def _score(
        self, tokens: Tokens, table: ModelTable, cuts: Array, n_jobs: int | None
    ) -> tuple[Array, Array]:
        scores = np.empty((len(tokens.token_starts) - 1, len(table.padding)), table.rows.dtype)
        out = Emissions(scores, np.empty(len(tokens.sequence_starts) - 1))
        score_tokens(
            len(cuts) - 1, cuts, tokens.sparse, table, out, self.tagging, self.topology.lanes
        )
        if tokens.dense is not None and len(scores):
            starts = tokens.sequence_starts
            norms, filled = (
                self._add_block(tokens.dense, table, scores, n_jobs),
                np.diff(starts) > 0,
            )
            peaks = np.maximum.reduceat(norms, starts[:-1][filled])
            out.peaks[filled] = np.maximum(out.peaks[filled], peaks)
        return out

    def _add_block(
        self, block: DenseBlock, table: ModelTable, scores: Array, n_jobs: int | None
    ) -> Array:
        """Add the block's scores. Return for each token a bound on the size of its terms."""
        key, found = block.columns.tobytes(), self._of_block.get(id(table))
        if found is None or found[0] != key:
            found = self._of_block[id(table)] = key, *_block_weights(table, block.columns)
        (_, weights, sizes), norms = found, np.empty(len(scores), scores.dtype)
        n_chunks = threads_for(len(scores) * weights.size // 64, n_jobs)
        add_product(n_chunks, n_chunks, block.values, weights, scores, sizes, norms)
        return norms
