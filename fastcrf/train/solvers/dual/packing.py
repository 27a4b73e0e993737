"""Packs a corpus for dual ascent: as one set of arrays, so that visits may go in any order."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.core.tokens import concatenated
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.learn.dual import GAP, LOSS, WEIGHT, Sequences
from fastcrf.kernels.learn.dual_change import Distinct, find_distinct
from fastcrf.kernels.learn.potentials import Packed
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.table_layout import Allocator, in_memory

# A large corpus is packed as runs of about so many tokens, in a random order. Then every stretch of
# it is a fair sample, even if it was sorted. So many runs are packed in memory at a time.
_RUN_TOKENS, _RUNS_PER_PIECE = 1 << 10, 256
_ENTRIES_PER_THREAD = 1 << 16

# A pass works on one window of a few blocks at a time, so that only so much of a scratch file need
# be in memory. The windows are drawn anew for each pass. Fixed ones would each pull the frequent
# attributes their own way, and take three times the passes.
_BLOCK_TOKENS, _BLOCKS_PER_WINDOW = 1 << 15, 8


def has_windows(n_tokens: int) -> bool:
    return n_tokens >= 2 * _BLOCKS_PER_WINDOW * _BLOCK_TOKENS


def draw_windows(starts: Array, random: np.random.Generator) -> Array:
    """Return each sequence's window, in the narrowest type, which NumPy sorts by radix."""
    n_blocks = int(starts[-1]) // _BLOCK_TOKENS + 1
    n_windows = n_blocks // _BLOCKS_PER_WINDOW
    by_block = random.permutation(int64_range(n_blocks) % n_windows)
    return by_block.astype(np.min_scalar_type(n_windows))[starts[:-1] // _BLOCK_TOKENS]


def _pieces(parts: list[Part], starts: Array) -> Iterator[Part]:
    """Yield all the sequences in the order of packing, which does not depend on the shards."""
    places = int64_range(int(starts[-1]) // _RUN_TOKENS + 1)
    if has_windows(starts[-1]):
        np.random.default_rng(0).shuffle(places)
    runs, first = list[tuple[int, Part, int, int]](), 0
    for part in parts:
        own = places[starts[first : first + len(part.weights)] // _RUN_TOKENS]
        bounds = np.flatnonzero(np.diff(own, prepend=-1, append=-1)).tolist()
        runs += [(int(own[start]), part, start, stop) for start, stop in pairwise(bounds)]
        first += len(own)
    runs.sort(key=lambda run: run[0])
    for k in range(0, len(runs), _RUNS_PER_PIECE):
        cuts = [part.cut(start, stop) for _, part, start, stop in runs[k : k + _RUNS_PER_PIECE]]
        tokens, labels, weights, _ = zip(*cuts, strict=True)
        yield Part(concatenated(tokens), np.concatenate(labels), np.concatenate(weights), 0)


def _copy_into(whole: Packed, piece: Packed, first: int) -> None:
    """Copy a piece whose first sequence has this number. Those before it are there already."""
    token = whole.starts[first]
    whole.starts[first:][: len(piece.starts)] = token + piece.starts
    hot, cold = whole.hot_starts[token], whole.cold_starts[first]
    n_hot, n_cold = piece.hot_starts[-1], piece.cold_starts[-1]
    whole.dense[token:][: len(piece.dense)] = piece.dense
    whole.hot_starts[token:][: len(piece.hot_starts)] = hot + piece.hot_starts
    whole.cold_starts[first:][: len(piece.cold_starts)] = cold + piece.cold_starts
    whole.hot_cells[hot : hot + n_hot] = piece.hot_cells[:n_hot]
    whole.cold_cells[cold : cold + n_cold] = piece.cold_cells[:n_cold]
    whole.cold_targets[cold : cold + n_cold] = piece.cold_targets
    whole.hot_values[hot : hot + n_hot] = piece.hot_values if len(piece.hot_values) else 1
    whole.cold_values[cold : cold + n_cold] = piece.cold_values if len(piece.cold_values) else 1


def _packed(
    plan: PackingPlan, parts: list[Part], allocate: Allocator, n_threads: int
) -> tuple[Packed, Array, Array]:
    """Return the packed tokens, with their labels and their sequences' weights."""
    (layout,) = plan.layouts
    starts = starts_of(np.concatenate([np.diff(part.tokens.sequence_starts) for part in parts]))
    if len(parts) == 1 and not has_windows(starts[-1]):
        return layout.pack(parts[0].tokens, allocate, n_threads), parts[0].labels, parts[0].weights
    has_values = any(len(part.tokens.values) for part in parts)
    whole = layout.allocate_packed(
        starts.copy(), *layout.packed_sizes(plan.entries_in(parts)), has_values, allocate
    )
    labels, weights = allocate([(starts[-1], np.int32), (len(starts) - 1, np.float64)])
    first = 0
    for piece in _pieces(parts, starts):
        _copy_into(whole, layout.pack(piece.tokens, in_memory, n_threads), first)
        labels[whole.starts[first] :][: len(piece.labels)] = piece.labels
        weights[first:][: len(piece.weights)] = piece.weights
        first += len(piece.weights)
    return whole, labels, weights


def _distinct(
    starts: Array, cells: Array, table_size: int, allocate: Allocator, n_threads: int
) -> Distinct:
    found = Distinct(*allocate([(len(starts), np.int64), *[(len(cells), np.uint32)] * 2]))
    # A thread has a number for each cell of the table, which must not outweigh its own entries.
    n_chunks = max(1, min(n_threads, len(cells) // table_size)) if table_size else 1
    latest = np.zeros((n_chunks, table_size), np.uint32 if len(cells) < 2**32 else np.int64)
    cuts = balanced_cuts(starts, n_chunks)
    find_distinct(n_chunks, cuts, starts, cells, latest, found)
    for first, last in pairwise(cuts[1:].tolist()):  # close the gaps between the chunks
        if first < last:
            source, target = starts[first], found.starts[first]
            size = found.starts[last] - source
            found.cells[target : target + size] = found.cells[source : source + size]
            found.starts[first + 1 : last + 1] -= source - target
    return found


def packed_sequences(
    plan: PackingPlan,
    parts: list[Part],
    allocate: Allocator,
    allocate_variables: Allocator,
    n_threads: int = 1,
) -> Sequences:
    """Return the parts with room for their dual variables, which are all 0."""
    n_entries, topology = sum(part.tokens.size for part in parts), plan.shape.topology
    n_threads = max(1, min(n_threads, n_entries // _ENTRIES_PER_THREAD))
    data, labels, weights = _packed(plan, parts, allocate, n_threads)
    n_sequences, n_tokens, table_size = len(data.starts) - 1, len(data.dense), plan.layouts[0].size
    marginals, pairs = allocate_variables(
        [(n_tokens * topology.width, np.float32), (n_sequences * topology.n_cells, np.uint16)]
    )
    notes = allocate([(4 * n_sequences, np.float64)])[0].reshape(-1, 4)
    notes[:, WEIGHT] = weights
    notes[:, LOSS] = notes[:, GAP] = weights * np.diff(data.starts) * math.log(topology.n_states)
    return Sequences(
        data,
        _distinct(data.hot_starts[data.starts], data.hot_cells, table_size, allocate, n_threads),
        _distinct(data.cold_starts, data.cold_cells, table_size, allocate, n_threads),
        labels,
        marginals.reshape(n_tokens, -1),
        pairs.reshape(n_sequences, -1),
        notes,
    )
