"""Computes the empirical feature counts of a corpus, a part at a time."""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of, take_runs
from fastcrf.core.concurrency import map_on_threads
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import DenseBlock, Tokens
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels import dense
from fastcrf.kernels.learn.counting import (
    RUN_SQUARES,
    ColumnTotals,
    Tally,
    Visits,
    count_pairs,
    merge_pairs,
    sum_runs,
    total_columns,
)
from fastcrf.lattice.state_spaces import parts_of_labels
from fastcrf.train.problem.gold import Part, gold_of
from fastcrf.train.problem.shape import ModelShape

Sum = TypeVar("Sum")

# A piece's counts have a row for every column, so it needs many more entries than there are those.
_LEAST_ENTRIES, _ENTRIES_PER_COLUMN = 1 << 19, 4
_ROUNDED_PIECES = 8  # of a part whose sums are rounded, whatever the threads


class Counts(NamedTuple):
    """Sums of sequence weight * feature value."""

    states: Pairs  # per (attribute, label)
    edges: Pairs  # per (attribute, pair of labels)
    chain: Array  # per weight that has no attribute: a transition, a start or an end
    totals: ColumnTotals
    n_tokens: int


def _pieces(part: Part, n_columns: int, n_threads: int) -> list[Part]:
    """Cut a part for threads, in such a way that their number changes no bit of a sum."""
    is_whole = not part.tokens.has_values and (part.weights == 1).all() and (part.labels >= 0).all()
    useful = part.tokens.size // max(_LEAST_ENTRIES, _ENTRIES_PER_COLUMN * n_columns)
    n_pieces = min(n_threads if is_whole else _ROUNDED_PIECES, useful)
    if n_pieces < 2:
        return [part]
    cuts = balanced_cuts(part.tokens.sequence_starts, n_pieces).tolist()
    return [part.cut(first, last) for first, last in pairwise(cuts) if first < last]


def _summed(
    work: Callable[[Part], Sum],
    add: Callable[[Sum, Sum], Sum],
    parts: list[Part],
    n_columns: int,
    n_threads: int,
) -> Sum:
    """Add up `work` over the parts, on threads. The pieces of each are added in pairs."""

    def of_part(part: Part) -> Sum:
        pieces = _pieces(part, n_columns, n_threads)
        sums = list(map_on_threads(work, pieces, min(n_threads, len(pieces))))
        while len(sums) > 1:
            pairs = [sums[k : k + 2] for k in range(0, len(sums), 2)]
            add_pair = functools.partial(functools.reduce, add)
            sums = list(map_on_threads(add_pair, pairs, min(n_threads, len(pairs))))
        return sums[0]

    return functools.reduce(add, map(of_part, parts))


def count_here(parts: list[Part], shape: ModelShape, n_threads: int = 1) -> Counts:
    _ = shape.topology  # once, and not on every thread
    count = functools.partial(_count_part, shape=shape)
    return _summed(count, add_counts, parts, shape.n_columns, n_threads)


def union(left: Pairs, right: Pairs) -> Pairs:
    """Return the pairs that are in either, with the sums of their values."""
    out = Pairs.none(len(left.starts) - 1)
    merge_pairs(left, right, out)
    out = Pairs(out.starts, np.empty(out.starts[-1], np.int32), np.empty(out.starts[-1]))
    merge_pairs(left, right, out)
    return out


def add_counts(left: Counts, right: Counts) -> Counts:
    return Counts(
        union(left.states, right.states),
        union(left.edges, right.edges),
        left.chain + right.chain,
        ColumnTotals(*map(np.add, left.totals, right.totals)),
        left.n_tokens + right.n_tokens,
    )


def column_totals(pieces: list[Tokens], n_columns: int) -> ColumnTotals:
    totals = ColumnTotals(np.zeros(n_columns, np.int64), np.zeros(n_columns))
    for tokens in pieces:
        total_columns(tokens.sparse, totals)
        if tokens.dense is not None:
            measures = block_measures(tokens.dense)
            np.add.at(
                totals.entries, tokens.dense.columns, measures[dense.ENTRIES].astype(np.int64)
            )
            np.add.at(totals.squares, tokens.dense.columns, measures[dense.SQUARES])
    return totals


def block_measures(block: DenseBlock) -> Array:
    measures = np.zeros((4, len(block.columns)))
    dense.measure_block(block.values, measures)
    return measures


class RunSums(NamedTuple):
    """How attributes fall in runs, which are neighbouring tokens with one label."""

    squares: Array  # per column: the sum over the runs of (the sum of its values there)^2
    n_runs: int


def add_run_sums(left: RunSums, right: RunSums) -> RunSums:
    return RunSums(left.squares + right.squares, left.n_runs + right.n_runs)


def run_sums(parts: list[Part], n_columns: int, n_threads: int = 1) -> RunSums:
    def of_piece(part: Part) -> RunSums:
        starts_run = np.ones(len(part.labels) + 1, bool)
        starts_run[1:-1] = part.labels[1:] != part.labels[:-1]
        starts_run[part.tokens.sequence_starts] = True
        runs, sums = np.cumsum(starts_run[:-1], dtype=np.int64), np.zeros((n_columns, 3))
        sum_runs(part.tokens.sparse, runs, sums)
        if (block := part.tokens.dense) is not None and len(runs):
            of_runs = np.add.reduceat(block.values, np.flatnonzero(starts_run[:-1]), dtype=float)
            np.add.at(sums[:, RUN_SQUARES], block.columns, np.square(of_runs).sum(axis=0))
        return RunSums(sums[:, RUN_SQUARES].copy(), int(runs.max(initial=0)))

    return _summed(of_piece, add_run_sums, parts, n_columns, n_threads)


def _count_part(part: Part, shape: ModelShape) -> Counts:
    topology, starts, ids = shape.topology, part.tokens.sequence_starts, part.labels
    gold, weights = gold_of(part, shape), np.repeat(part.weights, np.diff(starts))
    follows = np.ones(len(ids) + 1, bool)
    follows[starts] = False
    steps = np.flatnonzero(follows)  # the tokens that have a predecessor

    # Count transitions, then starts and ends, in the fully labelled sequences only. In the
    # others, every gold state is negative.
    whole = steps[gold.states[steps] >= 0] if shape.is_partial else steps
    cells = np.bincount(gold.cells[whole], weights[whole], len(topology.fixed)).astype(float)
    filled = starts[1:] > starts[:-1]
    for side, tokens in enumerate((starts[:-1][filled], starts[1:][filled] - 1)):
        tokens = tokens[gold.states[tokens] >= 0]
        np.add.at(
            cells, topology.n_cells + side * topology.width + gold.states[tokens], weights[tokens]
        )

    edges = Pairs.none(shape.n_columns)
    if shape.edge_columns is not None:
        steps = steps[(ids[steps - 1] >= 0) & (ids[steps] >= 0)]
        pairs = ids[steps - 1] * np.int32(topology.n_labels) + ids[steps]
        edges = _count(part.tokens, Visits(steps, pairs, weights[steps]), shape.edge_columns, shape)
    visits = _state_visits(ids, gold.states, weights, shape)
    states = _count(part.tokens, visits, shape.state_columns, shape)
    totals = column_totals([part.tokens], shape.n_columns)
    return Counts(states, edges, topology.per_weight(cells), totals, len(ids))


def _state_visits(ids: Array, states: Array, weights: Array, shape: ModelShape) -> Visits:
    """Return the (token, label, weight) triples that the state features are counted over.

    Candidate labels share their token's weight equally, and an unlabelled token has no triple.
    A label's parts, and in a segment model each slot (see `Topology`) of the gold state, count it
    in full.
    """
    topology, labels, separator = shape.topology, shape.labels, shape.structure.label_parts
    is_segmented = shape.structure.max_length is not None
    if not (is_segmented or shape.is_partial or separator):
        return Visits(int64_range(len(ids)), ids, weights)
    if is_segmented and topology.slots is not None:
        rows, (owners, slots), shares = states, topology.slots.T, np.ones(len(topology.slots))
    else:
        permitted = labels.permitted(labels.classes)
        by_slot = permitted[:-1] / permitted[:-1].sum(axis=1, keepdims=True)
        if separator:
            has_part = parts_of_labels(labels.classes, separator)[1]
            of_sets = [row[row > 0] @ has_part[row > 0] for row in by_slot[len(has_part) :]]
            by_slot = np.hstack((by_slot, np.vstack((has_part, *of_sets))))
        rows, (owners, slots) = ids % len(permitted), np.nonzero(by_slot)
        shares = by_slot[owners, slots]
    per_row = np.bincount(owners, minlength=rows.max(initial=0) + 1)
    _, picks = take_runs(starts_of(per_row), rows)
    tokens = np.repeat(int64_range(len(ids)), per_row[rows])
    return Visits(tokens, slots[picks].astype(np.int32), weights[tokens] * shares[picks])


def _count(tokens: Tokens, visits: Visits, wanted: Array | None, shape: ModelShape) -> Pairs:
    """Sum weight * value for each (column, label) visited, in the `wanted` columns or in all."""
    narrow = visits.labels.astype(np.min_scalar_type(visits.labels.max(initial=0)))
    by_label, n_columns = np.argsort(narrow, kind="stable"), shape.n_columns  # a radix sort

    def count(ends: Array, n_pairs: int) -> Tally:
        unseen = np.full(n_columns, -1, np.int32)
        tally = Tally(ends, unseen, np.zeros(n_pairs, np.int32), np.zeros(n_pairs))
        count_pairs(tokens.sparse, visits, by_label, tally)
        return tally

    starts = starts_of(count(np.zeros(n_columns, np.int64), 0).ends)
    tally = count(starts[:-1].copy(), starts[-1])
    pairs = Pairs(starts, tally.labels, tally.sums)
    if tokens.dense is not None:
        pairs = union(pairs, _count_block(tokens.dense, visits, n_columns))
    return pairs if wanted is None else pairs.where(np.repeat(wanted, pairs.nonzeros_per_column()))


def _count_block(block: DenseBlock, visits: Visits, n_columns: int) -> Pairs:
    labels, rows = np.unique(visits.labels, return_inverse=True)
    sums = np.zeros((len(labels), len(block.columns)))
    is_seen = np.zeros(sums.shape, np.uint8)
    dense.count_block(block.values, visits.tokens, rows, visits.weights, sums, is_seen)
    rows, places = np.nonzero(is_seen)
    # Folding may have given several of the block's attributes one column.
    keys = block.columns[places].astype(np.int64) * len(labels) + rows
    keys, owners = np.unique(keys, return_inverse=True)
    columns, own_rows = np.divmod(keys, max(len(labels), 1))
    totals = np.bincount(owners, sums[rows, places], len(keys))
    return Pairs.of(n_columns, columns, labels[own_rows], totals)
