"""The dual variables of the sequences that one process holds, and its visits to them."""

from typing import NamedTuple, Protocol

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, round_up, starts_of
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.workspace import make_workspace
from fastcrf.kernels.learn.dual import (
    GAP,
    LOSS,
    DualWorkspace,
    FixedScores,
    Sequences,
    Sweep,
    start_at_labels,
    sweep,
)
from fastcrf.kernels.learn.dual_tables import BLOCK
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.solvers.dual.packing import draw_windows, has_windows
from fastcrf.train.solvers.dual.weights import DualWeights

ROUNDS_PER_PASS = 3  # the copies of the weights merge after each round. More saves no passes

_BY_GAP = 0.7  # the share of the visits that go where the gap is; the rest go to all alike
_MOST_VISITS = 8  # to one sequence in one pass
_NO_TARGET = np.zeros(0, np.float32)


class Totals(NamedTuple):
    """What a sweep reports. Those of several processes add up."""

    loss: float  # at each sequence's last visit, and so is the gap
    gap: float
    rate_sum: float  # of this sweep's steps, each times its importance
    importance: float


class Variables(Protocol):
    """A corpus's dual variables, in this process or on a cluster. They start at the labels."""

    weights: DualWeights  # which the sweeps update
    is_split: bool  # among processes, which cannot exchange sequences as threads do

    def visit(self, round_number: int) -> Totals:
        """Make one round of a pass. Round 0 draws the pass."""

    def reset(self, model: Array) -> Totals:
        """Set every sequence's marginals to those under some weights."""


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
    windows = draw_windows(starts, random)
    return [order[np.argsort(windows[order], kind="stable")] for order in orders]


def _new_workspace(sequences: Sequences, fixed_rows: Array, n_chunks: int) -> DualWorkspace:
    n_hot, n_cold = (
        int(np.diff(distinct.starts).max()) for distinct in (sequences.hot, sequences.cold)
    )
    n_rows, width = round_up(len(fixed_rows) + n_hot, 16), sequences.marginals.shape[1]
    row_cells = aligned_zeros((n_chunks, n_rows), np.uint32)
    row_cells[:, : len(fixed_rows)] = fixed_rows
    return DualWorkspace(
        aligned_zeros((n_chunks, 4, (width + 2) * width), np.float32),
        aligned_zeros((n_chunks, 8), np.float64),
        aligned_zeros((n_chunks, 8), np.float64),
        aligned_zeros((n_chunks, n_rows, width), np.float32),
        row_cells,
        aligned_zeros((n_chunks, round_up(n_cold, 16)), np.float32),
        np.arange(width, dtype=np.int32),
    )


class DualVariables:
    """`Variables` in this process, for a plain chain in float32 with all its labels known.

    Each of `n_chunks` threads has a copy of the weights. With those of other processes there are
    `n_copies`. A thread steps as if its sequences weighed that many times more, so that the mean
    of the copies is safe (CoCoA+, Ma et al., 2015).
    """

    is_split = False

    def __init__(
        self,
        plan: PackingPlan,
        sequences: Sequences,
        conditions: Array,
        n_chunks: int,
        n_copies: int,
    ) -> None:
        topology, (layout,) = plan.shape.topology, plan.layouts
        self._sequences, self._lanes = sequences, topology.lanes
        self._n_chunks, self.n_copies = n_chunks, n_copies
        self._lengths = np.diff(sequences.data.starts)
        self._random = np.random.default_rng(0)  # `lbfgs` does not depend on random_state
        self._order, self._bounds = np.zeros(0, np.int64), np.zeros((0, n_chunks), np.int64)
        counts, self._rounding = np.zeros((2, topology.n_cells))
        start_at_labels(sequences, counts, self._rounding)

        n_chain, width = len(topology.fixed), topology.width
        size = round_up(layout.size + n_chain, BLOCK)
        self._first_chain_cell = first = size - n_chain
        cell_of_chain = np.zeros(topology.n_weights, np.uint32)
        cell_of_chain[topology.links[:, 0]] = first + topology.links[:, 1]
        cells_of = np.append(layout.cells_of, cell_of_chain[plan.weight_set.chain])
        self.weights = DualWeights(cells_of, size, conditions, n_chunks, plan.shape.settings)

        transitions = topology.new_transitions()
        self._chain = FixedScores(plan.state_bias(), topology.fixed.astype(np.float32), transitions)
        longest = [self._lengths.max()] * n_chunks
        self._work = make_workspace(longest, np.zeros(0, np.int64), transitions)
        fixed_rows = int64_range(first, size, width), int64_range(layout.n_dense) * width
        self._buffers = _new_workspace(sequences, np.concatenate(fixed_rows), n_chunks)

    def visit(self, round_number: int) -> Totals:
        if round_number == 0:
            self._draw_pass()
        firsts, lasts = self._bounds[round_number : round_number + 2]
        return self._sweep(Sweep(self._order, firsts, lasts, self.n_copies, False, _NO_TARGET))

    def reset(self, model: Array) -> Totals:
        table = aligned_zeros(self.weights.tables.scales.shape, np.float32)
        table[self.weights.cells_of] = model
        order = np.flatnonzero(self._lengths)
        cuts = balanced_cuts(starts_of(self._lengths[order]), self._n_chunks)
        return self._sweep(Sweep(order, cuts[:-1], cuts[1:], self.n_copies, True, table))

    def _draw_pass(self) -> None:
        counts = np.minimum(self._lengths, 1)  # the first pass visits each sequence once
        if len(self._bounds):
            counts = visit_counts(self._lengths, self._sequences.notes[:, GAP], self._random)
        orders = visiting_orders(self._sequences.data.starts, counts, self._n_chunks, self._random)
        self._order, sizes = np.concatenate(orders), np.array(list(map(len, orders)), np.int64)
        within = np.outer(int64_range(ROUNDS_PER_PASS + 1), sizes) // ROUNDS_PER_PASS
        self._bounds = starts_of(sizes)[:-1] + within

    def _sweep(self, visits: Sweep) -> Totals:
        tables, notes, rates = self.weights.tables, self._sequences.notes, self._buffers.rates
        if len(self._rounding):  # the first pair counts differ from the observed by so much
            cells = slice(self._first_chain_cell, self._first_chain_cell + len(self._rounding))
            tables.unshrunk[0, cells] += self.n_copies * tables.scales[cells] * self._rounding
            self._rounding = self._rounding[:0]
        rates.fill(0)
        scratch = self._chain, self._work, self._buffers
        sweep(self._n_chunks, visits, self._sequences, tables, *scratch, self._lanes)
        rate_sum, importance = rates.sum(axis=0)[:2].tolist()
        return Totals(float(notes[:, LOSS].sum()), float(notes[:, GAP].sum()), rate_sum, importance)
