"""Dual coordinate ascent over a corpus in memory: its state, and the order of its visits.

Threads take different sequences and a copy of the weights each. They step as if their sequences
weighed as many times more as there are threads, so that the mean of the copies is safe (CoCoA+, Ma
et al., 2015). The same thread count gives the same bits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, round_up, starts_of
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.workspace import make_workspace
from fastcrf.kernels.learn.dual import (
    GAP,
    LOSS,
    WEIGHT,
    DualWorkspace,
    FixedScores,
    Sequences,
    Sweep,
    start_at_labels,
    sweep,
)
from fastcrf.kernels.learn.dual_change import Distinct, find_distinct
from fastcrf.kernels.learn.dual_tables import BLOCK, ProximalTerm, Tables, merge
from fastcrf.kernels.learn.scatter_gather import gather
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import in_memory
from fastcrf.train.solvers.conditioning import condition_estimates, first_strength
from fastcrf.train.solvers.contract import penalty

ROUNDS_PER_PASS = 3  # the copies of the weights merge after each round. More saves no passes

_BY_GAP = 0.7  # the share of the visits that go where the gap is; the rest go to all alike
_MOST_VISITS = 8  # to one sequence in one pass

# The proximal term's strength is steered so that the mean rate of a step is near a target. The
# target falls while the centres, not the dual variables, are what holds the fit back.
_HIGHEST_TARGET, _LOWEST_TARGET, _TARGET_FACTOR = 0.5, 0.1, 0.8
_LEAST_STRENGTH = 1e-6  # of the first. With c2 = 0 it alone keeps the steps finite
_RELAXATION = 2.0  # in one pass, a centre goes this many times the way to its weight
_DRIFT_PASSES = 30  # what is left to gain is taken for at most so many passes of the centres' drift


class Estimate(NamedTuple):
    """From each sequence's last visit, so it lags behind the weights."""

    loss: float
    gap: float  # the duality gap, which bounds what is left to gain. Infinite when c2 is 0
    remaining: float  # a guess at what is left: the gap, or less if the centres hardly move
    drift_left: float  # the part of that which only the centres' drift can gain
    weight_norm: float
    active_weights: int


def _distinct(starts: Array, cells: Array, table_size: int) -> Distinct:
    found = Distinct(np.zeros_like(starts), *np.zeros((2, len(cells)), np.uint32))
    find_distinct(starts, cells, np.zeros(table_size, np.uint32), found)
    return found


def _at_the_labels(problem: Problem) -> tuple[Sequences, Array]:
    """Return the first dual point, and its observed minus expected count per cell of the chain."""
    topology, (part,) = problem.shape.topology, problem.parts
    _, (data,), gold = problem.plan.pack(part, in_memory)
    lengths, n_tokens = np.diff(data.starts), len(gold.states)
    marginals = aligned_zeros((n_tokens, topology.width), np.float32)
    pairs = aligned_zeros((len(lengths), topology.n_cells), np.uint16)
    notes = aligned_zeros((len(lengths), 4), np.float64)
    notes[:, WEIGHT] = gold.weights
    notes[:, LOSS] = notes[:, GAP] = gold.weights * lengths * math.log(topology.n_states)
    size = problem.plan.layouts[0].size
    hot = _distinct(data.hot_starts[data.starts], data.hot_cells, size)
    cold = _distinct(data.cold_starts, data.cold_cells, size)
    sequences = Sequences(data, hot, cold, gold.states, marginals, pairs, notes)
    counts, rounding = np.zeros((2, topology.n_cells))
    start_at_labels(sequences, counts, rounding)
    return sequences, rounding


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


class DualAscent:
    """Needs a plain chain in float32, and one part with all its labels known."""

    def __init__(self, problem: Problem, n_chunks: int) -> None:
        topology, (layout,) = problem.shape.topology, problem.plan.layouts
        self._settings, self._lanes, self._n_chunks = problem.settings, topology.lanes, n_chunks
        self._sequences, rounding = _at_the_labels(problem)
        self._lengths = np.diff(self._sequences.data.starts)
        self._weights, self._counts = problem.zeros(), np.minimum(self._lengths, 1)
        self._random = np.random.default_rng(0)  # `lbfgs` does not depend on random_state
        self._unmerged = 0.0  # the fraction of a pass that was visited since the last merge
        self._strength, self._target_rate = first_strength(problem), _HIGHEST_TARGET
        self._least_strength = _LEAST_STRENGTH * self._strength
        self.first_loss = float(self._sequences.notes[:, LOSS].sum())  # if all paths are alike

        n_chain, width = len(topology.fixed), topology.width
        size = round_up(layout.size + n_chain, BLOCK)
        cell_of_chain = np.zeros(topology.n_weights, np.uint32)
        cell_of_chain[topology.links[:, 0]] = size - n_chain + topology.links[:, 1]
        self._cells_of = np.append(layout.cells_of, cell_of_chain[problem.weight_set.chain])
        self._unshrunk, self._table = aligned_zeros((2, n_chunks, size), np.float32)
        self._unshrunk[0] = np.nan
        self._unshrunk[0][self._cells_of] = 0
        self._centre, self._conditions, self._scales = aligned_zeros((3, size), np.float32)
        self._conditions[:] = 1
        self._conditions[self._cells_of] = condition_estimates(problem)
        self._scales[:] = 1 / (2 * problem.settings.c2 + self._strength * self._conditions)
        pair_cells = slice(size - n_chain, size - n_chain + topology.n_cells)
        self._unshrunk[0, pair_cells] += self._scales[pair_cells] * rounding
        self._unshrunk[1:] = self._unshrunk[0]
        self._tables = Tables(self._unshrunk, self._table, self._scales, float(problem.settings.c1))

        transitions = topology.new_transitions()
        self._chain = FixedScores(
            problem.plan.state_bias(), topology.fixed.astype(np.float32), transitions
        )
        longest = [self._lengths.max()] * n_chunks
        self._work = make_workspace(longest, np.zeros(0, np.int64), transitions)
        fixed_rows = np.arange(size - n_chain, size, width), np.arange(layout.n_dense) * width
        self._buffers = _new_workspace(self._sequences, np.concatenate(fixed_rows), n_chunks)
        self._estimate, self._penalty = (
            Estimate(self.first_loss, math.inf, math.inf, 0.0, 0.0, 0),
            0.0,
        )

    @property
    def weights(self) -> Array:
        """The optimiser's vector at the last merge. The next one overwrites it."""
        return self._weights

    def exact_loss(self) -> float:
        """Return the penalised loss of the weights, or NaN if some sequence needs log space."""
        if self._unmerged:
            self._merge()
        order, notes = np.flatnonzero(self._lengths), self._sequences.notes
        cuts = balanced_cuts(starts_of(self._lengths[order]), self._n_chunks)
        estimates = notes[:, LOSS].copy()
        self._sweep(Sweep(order, cuts[:-1], cuts[1:], 0.0))
        loss, notes[:, LOSS] = float(notes[:, LOSS].sum()), estimates
        return loss + penalty(self._weights, self._settings)

    def estimate(self) -> Estimate:
        """Return the figures of the last merge, with the loss of all visits so far."""
        loss = float(self._sequences.notes[:, LOSS].sum()) + self._penalty
        return self._estimate._replace(loss=loss)

    def one_pass(self, n_stops: int) -> Iterator[None]:
        """Make about one visit per sequence, and stop so many times on the way.

        `n_stops` is 1, or a multiple of the number of rounds.
        """
        assignments, n_slices = self._assign(), max(n_stops, ROUNDS_PER_PASS)
        order, sizes = np.concatenate(assignments), np.array(list(map(len, assignments)), np.int64)
        bounds = starts_of(sizes)[:-1] + np.outer(np.arange(n_slices + 1), sizes) // n_slices
        for k in range(1, n_slices + 1):
            self._sweep(Sweep(order, bounds[k - 1], bounds[k], float(self._n_chunks)))
            self._unmerged += 1 / n_slices
            if k * ROUNDS_PER_PASS % n_slices == 0:
                self._merge()
            if k * n_stops % n_slices == 0:
                yield
        self._counts = self._draw_visits()

    def _draw_visits(self) -> Array:
        """Return how often the next pass visits each sequence."""
        lengths, gaps = self._lengths, self._sequences.notes[:, GAP]
        relative = gaps / (gaps.sum() or 1) * (lengths.sum() / np.maximum(lengths, 1))
        means = np.minimum(1 - _BY_GAP + _BY_GAP * relative, _MOST_VISITS) * (lengths > 0)
        return np.asarray(means + self._random.random(len(means)), np.int64)

    def _assign(self) -> list[Array]:
        """Return each chunk's order of visits."""
        counts, random = self._counts, self._random
        assignments = [np.arange(len(counts))]
        if self._n_chunks > 1:
            shuffled = random.permutation(len(counts))
            cuts = balanced_cuts(starts_of((counts * self._lengths)[shuffled]), self._n_chunks)
            assignments = np.split(shuffled, cuts[1:-1])
        return [random.permutation(np.repeat(picks, counts[picks])) for picks in assignments]

    def _sweep(self, visits: Sweep) -> None:
        scratch = self._chain, self._work, self._buffers
        sweep(self._n_chunks, visits, self._sequences, self._tables, *scratch, self._lanes)

    def _merge(self) -> None:
        """Average the copies of the weights, and adapt the proximal term."""
        c1, c2, n_chunks = self._settings.c1, float(self._settings.c2), self._n_chunks
        of_pass, self._unmerged = self._unmerged, 0.0
        rate_sum, importance = self._buffers.rates.sum(axis=0)[:2].tolist()
        self._buffers.rates.fill(0)
        if importance:
            excess = min(max(rate_sum / importance / self._target_rate, 0.5), 2)
            self._strength = max(self._strength / excess**of_pass, self._least_strength)

        sums = np.zeros((n_chunks, 8))  # a cache line for each
        relaxation = min(_RELAXATION * of_pass, 1.0)
        proximal = ProximalTerm(self._centre, self._conditions, self._strength, relaxation, c2)
        merge(n_chunks, self._tables, proximal, sums)
        absolute, square, n_active, drift, gradient_square = sums.sum(axis=0)[:5].tolist()
        gather(1, self._table[:1], self._cells_of, self._weights)
        dual_gap = float(self._sequences.notes[:, GAP].sum())

        target = self._target_rate * _TARGET_FACTOR ** (of_pass if dual_gap < drift else -of_pass)
        self._target_rate = min(max(target, _LOWEST_TARGET), _HIGHEST_TARGET)
        # A gradient g that the proximal term holds back is worth at most |g|^2 / (4 c2).
        held_back = gradient_square / (4 * c2) if c2 else math.inf
        drift_left = min(held_back, _DRIFT_PASSES * drift)
        self._penalty = c1 * absolute + c2 * square
        self._estimate = self._estimate._replace(
            gap=dual_gap + held_back,
            remaining=dual_gap + drift_left,
            drift_left=drift_left,
            weight_norm=math.sqrt(square),
            active_weights=int(n_active),
        )
