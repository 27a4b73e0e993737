"""Sorts sequences into batches of like length, and packs their tokens and labels to match.

A batch is 16 sequences that go through the lattice together, each in one lane of a SIMD vector.
"""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.lockstep import Groups
from fastcrf.kernels.chain.tiles import BATCH_SIZE, PAIR_LANES
from fastcrf.kernels.learn.batch_gradient import Batches
from fastcrf.kernels.learn.batch_layout import BatchLayout, Observed, assign_rows, list_observed
from fastcrf.kernels.learn.potentials import Packed
from fastcrf.train.problem.gold import Part, gold_of
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.table_layout import Allocator, TableLayout

_MOST_CELLS = 1 << 22  # the most numbers in one batch's scores, or in its pair sums
_FREE_PADDING = 4096  # this many tokens of padding cost too little to count
# Higher orders and segments are allowed this many times the size and the padding, because taking
# their sequences one by one is much slower than it is for a plain chain.
_SLACK_FOR_STATES = 2
_MOST_BINS = 64  # tokens with more hot attributes than this are not sorted
# Sequence weights must be within this factor of 1, or beta times a weight could leave the range of
# float32.
_WEIGHT_RANGE = 1e9


class Columns(NamedTuple):
    """The weights of states or of edges, as batches hold them."""

    layout: TableLayout
    panel: int  # how many adjacent scores are held in SIMD registers at once
    picked: Groups  # the columns that each state, or the edge with each cell, takes its score from


class BatchedPart(NamedTuple):
    batches: Batches
    channels: list[tuple[Packed, Observed]]  # for each kind of `Columns`


def _by_length(part: Part) -> tuple[Array, Array, int]:
    """Return the non-empty sequences, their lengths as (batches, 16), and the first partial batch.

    Fully labelled sequences come first, longest first, and then the others, shortest first.
    """
    starts = part.tokens.sequence_starts
    filled = np.flatnonzero(np.diff(starts))
    lengths = np.diff(starts)[filled]
    is_partial = np.minimum.reduceat(part.labels, starts[filled]) < 0
    order = np.argsort(np.where(is_partial, lengths, -lengths), kind="stable")
    lengths = np.pad(lengths[order], (0, -len(order) % BATCH_SIZE)).reshape(-1, BATCH_SIZE)
    n_full = int(np.count_nonzero(~is_partial))
    return filled[order], lengths, n_full // BATCH_SIZE if is_partial.any() else len(lengths)


def suits_batches(plan: PackingPlan, parts: list[Part]) -> bool:
    """Say if float32 will do, the lanes would be half full, and a batch is of modest size."""
    topology = plan.shape.topology
    if topology.dtype != np.float32 or not any(len(part.labels) for part in parts):
        return False
    weights = np.concatenate([part.weights[part.weights > 0] for part in parts])
    if (np.abs(np.log(weights)) > np.log(_WEIGHT_RANGE)).any():
        return False
    steps = np.concatenate([_by_length(part)[1].max(axis=1) for part in parts])
    cells = max(
        steps.max(initial=0) * BATCH_SIZE * topology.cells_per_token,
        len(topology.listed_into.table) * PAIR_LANES,
    )
    n_tokens = sum(len(part.labels) for part in parts)
    slack = 1 if topology.slots is None else _SLACK_FOR_STATES
    is_filled = BATCH_SIZE * steps.sum() <= 2 * slack * n_tokens + _FREE_PADDING
    return bool(is_filled and cells <= slack * _MOST_CELLS)


def _lay_out(part: Part, order: Array, lengths: Array, hot_counts: Array) -> BatchLayout:
    firsts = np.zeros_like(lengths)
    firsts.flat[: len(order)] = part.tokens.sequence_starts[order]
    step_starts, token_starts = starts_of(lengths.max(axis=1)), starts_of(lengths.sum(axis=1))
    rows = np.zeros((step_starts[-1], BATCH_SIZE), np.int32)
    tokens = np.empty(token_starts[-1], np.int64)
    batch_layout = BatchLayout(firsts, lengths, step_starts, token_starts, rows, tokens)
    assign_rows(
        hot_counts, np.zeros(min(hot_counts.max(initial=0) + 1, _MOST_BINS), np.int64), batch_layout
    )
    return batch_layout


def _mask_rows(part: Part, batch_layout: BatchLayout, first_partial: int, n_kinds: int) -> Array:
    """Return the kind of label at each step of the partial batches. The last kind is "unknown"."""
    steps = np.diff(batch_layout.step_starts[first_partial:])
    rows = batch_layout.rows[batch_layout.step_starts[first_partial] :]
    firsts = batch_layout.token_starts[first_partial:-1]
    tokens = batch_layout.tokens[np.repeat(firsts, steps)[:, np.newaxis] + rows - 1]
    return np.where(rows > 0, part.labels[tokens] % n_kinds, n_kinds - 1).astype(np.int32)


def _observed(
    columns: Columns, keys: Array, weights: Array, tokens: Array, starts: Array
) -> Observed:
    """List the scores that the gold labels pick in each batch.

    `keys` has each token's gold state or, for edge weights, the cell of the gold step into it.
    """
    most = starts[-1] * np.diff(columns.picked.starts).max()
    out = Observed(np.zeros_like(starts), np.empty(most, np.uint32), np.empty(most, np.float32))
    list_observed(tokens, starts, keys, weights, columns.picked, columns.layout.width, out)
    return Observed(out.starts, out.cells[: out.starts[-1]], out.weights[: out.starts[-1]])


def _copied(arrays: list[Array], allocate: Allocator) -> list[Array]:
    """Return copies in the allocator's memory."""
    copies = allocate([(array.size, array.dtype) for array in arrays])
    for copy, array in zip(copies, arrays, strict=True):
        copy[:] = array.ravel()
    return [copy.reshape(array.shape) for copy, array in zip(copies, arrays, strict=True)]


def batched(
    part: Part,
    plan: PackingPlan,
    kinds: list[Columns],
    allocate: Allocator,
    n_chunks: int,
    transitions: Array,
) -> BatchedPart:
    """Pack a part in batches.

    Also add to `transitions` the observed count of each step, start and end, in the batches that
    are fully labelled.
    """
    order, lengths, first_partial = _by_length(part)
    merged = [columns.layout.merges.apply(part.tokens, n_chunks) for columns in kinds]
    batch_layout = _lay_out(part, order, lengths, merged[0].counts[0])
    weights = np.zeros(lengths.shape, np.float32)
    weights.flat[: len(order)] = part.weights[order]

    # Observed counts are listed only for fully labelled batches. The others get theirs from a
    # second, masked pass.
    topology = plan.shape.topology
    gold = gold_of(part, plan.shape)
    starts = part.tokens.sequence_starts
    full = order[: first_partial * BATCH_SIZE]
    full_weights = np.zeros(len(part.weights), np.float32)
    full_weights[full] = part.weights[full]
    per_token, cells = np.repeat(full_weights, np.diff(starts)), gold.cells
    cells[starts[full]] = topology.n_cells + gold.states[starts[full]]
    ends = topology.n_cells + topology.width + gold.states[starts[full + 1] - 1]
    transitions += np.bincount(cells, per_token, len(transitions))
    transitions += np.bincount(ends, full_weights[full], len(transitions))
    full_starts = np.minimum(batch_layout.token_starts, batch_layout.token_starts[first_partial])
    observed = [
        _observed(columns, keys, per_token, batch_layout.tokens, full_starts)
        for columns, keys in zip(kinds, (gold.states, cells), strict=False)
    ]

    passes = 1 + (int64_range(len(lengths)) >= first_partial)
    work = starts_of(lengths.sum(axis=1) + passes * BATCH_SIZE * lengths.max(axis=1))
    token_starts, step_starts, rows, sizes, signed_weights, mask_rows, *observed_arrays = _copied(
        [
            batch_layout.token_starts,
            batch_layout.step_starts,
            batch_layout.rows,
            lengths.astype(np.float32),
            np.stack((weights, -weights)),
            _mask_rows(part, batch_layout, first_partial, len(plan.shape.labels.entries())),
            *(array for channel in observed for array in channel),
        ],
        allocate,
    )
    channels = [
        (
            columns.layout.pack_merged(
                tokens, batch_layout.tokens, token_starts, allocate, n_chunks
            ),
            Observed(*observed_arrays[3 * k : 3 * k + 3]),
        )
        for k, (columns, tokens) in enumerate(zip(kinds, merged, strict=True))
    ]
    cuts = balanced_cuts(work, n_chunks)
    batches = Batches(cuts, step_starts, rows, sizes, signed_weights, first_partial, mask_rows)
    return BatchedPart(batches, channels)
