"""Sorts sequences into bundles of like length, and packs their tokens and labels to match."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of, take_runs
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.lockstep import Groups
from fastcrf.kernels.chain.tiles import BUNDLE, PAIR_LANES
from fastcrf.kernels.learn.bundle_gradient import Bundles, Observed
from fastcrf.kernels.learn.potentials import Packed
from fastcrf.train.problem.gold import Part, gold_of
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.table_layout import Allocator, TableLayout

_MOST_CELLS = 1 << 22  # of one bundle's scores, or of its pair sums
_FREE_SLOTS = 4096  # padding that costs too little to count
_WEIGHT_RANGE = 1e9  # of sequences, either way from 1: beta times more could leave float32


class Columns(NamedTuple):
    """The weights of states or of edges, as bundles hold them."""

    layout: TableLayout
    panel: int
    picked: Groups  # the columns that each state, or the edge with each cell, takes its score from


class BundledPart(NamedTuple):
    bundles: Bundles
    channels: list[tuple[Packed, Observed]]  # for each kind of `Columns`


def _by_length(part: Part) -> tuple[Array, Array, int]:
    """Return the non-empty sequences, their lengths as (bundles, 16), and the first partial bundle.

    Fully labelled sequences come first, longest first, and then the others, shortest first.
    """
    starts = part.tokens.sequence_starts
    filled = np.flatnonzero(np.diff(starts))
    lengths = np.diff(starts)[filled]
    is_partial = np.minimum.reduceat(part.labels, starts[filled]) < 0
    order = np.argsort(np.where(is_partial, lengths, -lengths), kind="stable")
    lengths = np.pad(lengths[order], (0, -len(order) % BUNDLE)).reshape(-1, BUNDLE)
    n_full = int(np.count_nonzero(~is_partial))
    return filled[order], lengths, n_full // BUNDLE if is_partial.any() else len(lengths)


def suits_bundles(plan: PackingPlan, parts: list[Part]) -> bool:
    """Say if float32 will do, the lanes would be half full, and a bundle is of modest size."""
    topology = plan.shape.topology
    if topology.dtype != np.float32 or not any(len(part.labels) for part in parts):
        return False
    weights = np.concatenate([part.weights[part.weights > 0] for part in parts])
    if (np.abs(np.log(weights)) > np.log(_WEIGHT_RANGE)).any():
        return False
    steps = np.concatenate([_by_length(part)[1].max(axis=1) for part in parts])
    cells = max(
        steps.max(initial=0) * BUNDLE * topology.cells_per_token,
        len(topology.into.table) * PAIR_LANES,
    )
    n_tokens = sum(len(part.labels) for part in parts)
    return bool(cells <= _MOST_CELLS and BUNDLE * steps.sum() <= 2 * n_tokens + _FREE_SLOTS)


def _observed(
    columns: Columns, keys: Array, rows: Array, weights: Array, starts: Array
) -> Observed:
    """Return what tokens pick that are in these states, or came by the edges with these cells."""
    token_starts, picks = take_runs(columns.picked.starts, keys)
    counts = np.diff(token_starts)
    cells = np.repeat(rows * columns.layout.width, counts) + columns.picked.members[picks]
    return Observed(token_starts[starts], cells.astype(np.uint32), np.repeat(weights, counts))


def _kept(arrays: list[Array], allocate: Allocator) -> list[Array]:
    """Return copies in the allocator's memory."""
    copies = allocate([(array.size, array.dtype) for array in arrays])
    for copy, array in zip(copies, arrays, strict=True):
        copy[:] = array.ravel()
    return [copy.reshape(array.shape) for copy, array in zip(copies, arrays, strict=True)]


def bundled(
    part: Part,
    plan: PackingPlan,
    kinds: list[Columns],
    allocate: Allocator,
    n_chunks: int,
    transitions: Array,
) -> BundledPart:
    """Pack a part, and add to `transitions` the count of each cell that its full labels take."""
    order, lengths, first_partial = _by_length(part)
    starts, tokens = take_runs(part.tokens.sequence_starts, order)
    step_starts, token_starts = starts_of(lengths.max(axis=1)), starts_of(lengths.sum(axis=1))
    weights = np.zeros(lengths.shape, np.float32)
    weights.flat[: len(order)] = part.weights[order]
    sizes, bundle_sizes = np.diff(starts), np.diff(token_starts)
    bundle, lane = np.divmod(np.arange(len(order)), BUNDLE)
    slots = np.repeat((step_starts[bundle] - starts[:-1]) * BUNDLE + lane, sizes)
    slots += np.arange(0, len(tokens) * BUNDLE, BUNDLE)

    # Loops over a token's attributes end where the processor expects if like counts come together.
    merged = [columns.layout.merges.apply(part.tokens, n_chunks) for columns in kinds]
    counts = merged[0].counts[0][tokens].astype(np.int64)
    counts += np.repeat(np.arange(len(lengths)) * (counts.max(initial=0) + 1), bundle_sizes)
    by_count = np.argsort(counts.astype(np.min_scalar_type(counts.max(initial=0))), kind="stable")
    rows = np.zeros(int(step_starts[-1]) * BUNDLE, np.int32)
    rows[slots[by_count]] = np.arange(1, len(tokens) + 1) - np.repeat(
        token_starts[:-1], bundle_sizes
    )

    n_full, masked = token_starts[first_partial], step_starts[first_partial] * BUNDLE
    n_kinds = len(plan.shape.labels.entries())
    mask_rows = np.full(len(rows) - masked, n_kinds - 1, np.int32)  # the last kind is "unknown"
    mask_rows[slots[n_full:] - masked] = part.labels[tokens[n_full:]] % n_kinds

    topology, gold, full = plan.shape.topology, gold_of(part, plan.shape), tokens[:n_full]
    shares = np.repeat(weights.flat[: len(order)], sizes)[:n_full]
    own_starts = starts[: min(first_partial * BUNDLE, len(order)) + 1]
    states, cells = gold.states[full], gold.cells[full]
    cells[own_starts[:-1]] = topology.n_cells + states[own_starts[:-1]]
    ends = topology.n_cells + topology.width + states[own_starts[1:] - 1]
    transitions += np.bincount(cells, shares, len(transitions))
    transitions += np.bincount(ends, shares[own_starts[:-1]], len(transitions))

    observed = [
        _observed(columns, keys, rows[slots[:n_full]], shares, np.minimum(token_starts, n_full))
        for columns, keys in zip(kinds, (states, cells), strict=False)
    ]
    passes = 1 + (np.arange(len(lengths)) >= first_partial)
    cuts = balanced_cuts(starts_of(bundle_sizes + passes * BUNDLE * np.diff(step_starts)), n_chunks)
    token_starts, *kept = _kept(
        [
            token_starts,
            step_starts,
            rows.reshape(-1, BUNDLE),
            lengths.astype(np.float32),
            np.stack((weights, -weights)),
            mask_rows.reshape(-1, BUNDLE),
            *(array for own in observed for array in own),
        ],
        allocate,
    )
    channels = [
        (
            columns.layout.pack_merged(own, tokens[by_count], token_starts, allocate, n_chunks),
            Observed(*kept[5 + 3 * k : 8 + 3 * k]),
        )
        for k, (columns, own) in enumerate(zip(kinds, merged, strict=True))
    ]
    return BundledPart(Bundles(cuts, *kept[:4], first_partial, kept[4]), channels)
