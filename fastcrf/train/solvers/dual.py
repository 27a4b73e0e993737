"""Dual coordinate ascent over a corpus in memory: its state, and the order of its visits.

Threads take different sequences and a copy of the weights each. They step as if their sequences
weighed as many times more as there are threads, so that the mean of the copies is safe (CoCoA+, Ma
et al., 2015). The same thread count gives the same bits.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, round_up, starts_of
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.workspace import make_workspace
from fastcrf.kernels.learn.dual import (
    GAP,
    LOSS,
    PAIR_STEPS,
    RATE,
    WEIGHT,
    DualWorkspace,
    FixedScores,
    Sequences,
    Sweep,
    sweep,
)
from fastcrf.kernels.learn.dual_change import Distinct, find_distinct
from fastcrf.kernels.learn.dual_tables import BLOCK, ProximalTerm, Tables, merge
from fastcrf.kernels.learn.gradient import Gold
from fastcrf.kernels.learn.scatter_gather import gather
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import in_memory
from fastcrf.train.solvers.conditioning import ConditionEstimate

_BY_GAP = 0.7  # the share of the work that goes where the gap is; the rest goes round
_MOST_VISITS = 8  # to one sequence in one pass
# Less ease gives longer steps and a slower anchor. The best mean rate is about 0.8 * ease^0.35.
_BALANCE, _BALANCE_POWER = 0.8, 0.35


class Estimate(NamedTuple):
    """From each sequence's last visit, so both lag behind the weights."""

    loss: float
    gap: float  # how far that is above the optimum; on text, 3 to 10 times too high
    weight_norm: float


def _distinct(starts: Array, cells: Array, table_size: int) -> Distinct:
    found = Distinct(np.zeros_like(starts), *np.zeros((2, len(cells)), np.uint32))
    find_distinct(starts, cells, np.zeros(table_size, np.uint32), found)
    return found


def _gold_pairs(starts: Array, gold: Gold, n_cells: int) -> tuple[Array, Array]:
    """Return `Sequences.pairs` for these steps, and per cell what its rounding left out."""
    lengths = np.diff(starts)
    places = np.repeat(np.arange(len(lengths)) * n_cells, lengths) + gold.cells
    places, counts = np.unique(np.delete(places, starts[:-1][lengths > 0]), return_counts=True)
    units = lengths[places // n_cells] / PAIR_STEPS**2
    pairs, roots = (
        aligned_zeros((len(lengths), n_cells), np.uint16),
        np.rint(np.sqrt(counts / units)),
    )
    pairs.reshape(-1)[places] = roots
    left_out = gold.weights[places // n_cells] * (counts - units * roots * roots)
    return pairs, np.bincount(places % n_cells, left_out, n_cells)


def _at_the_labels(problem: Problem) -> tuple[Sequences, Array]:
    """Return the first dual point, and its observed minus expected count per cell of the chain."""
    topology, (part,) = problem.shape.topology, problem.parts
    _, (data,), gold = problem.plan.pack(part, in_memory)
    lengths, n_tokens = np.diff(data.starts), len(gold.states)
    marginals = aligned_zeros((n_tokens, topology.width), np.float32)
    marginals.reshape(-1)[np.arange(n_tokens) * topology.width + gold.states] = 1
    pairs, rounding = _gold_pairs(data.starts, gold, topology.n_cells)
    notes = aligned_zeros((len(lengths), 4), np.float64)
    notes[:, WEIGHT] = gold.weights
    notes[:, LOSS] = notes[:, GAP] = gold.weights * lengths * math.log(topology.n_states)
    size = problem.plan.layouts[0].size
    hot = _distinct(data.hot_starts[data.starts], data.hot_cells, size)
    cold = _distinct(data.cold_starts, data.cold_cells, size)
    return Sequences(data, hot, cold, gold.states, marginals, pairs, notes), rounding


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
        aligned_zeros((n_chunks, n_rows, width), np.float32),
        row_cells,
        aligned_zeros((n_chunks, round_up(n_cold, 16)), np.float32),
        np.arange(width, dtype=np.int32),
    )


class DualAscent:
    """Needs c2 > 0, a plain chain in float32, and one part with all its labels known."""

    def __init__(self, problem: Problem, condition: ConditionEstimate, n_chunks: int) -> None:
        topology, (layout,) = problem.shape.topology, problem.plan.layouts
        self._settings, self._lanes, self._n_chunks = problem.settings, topology.lanes, n_chunks
        self._sequences, rounding = _at_the_labels(problem)
        self._lengths = np.diff(self._sequences.data.starts)
        self._scale, self._weights = condition.first_scale(n_chunks), problem.zeros()

        n_chain, width = len(topology.fixed), topology.width
        size = round_up(layout.size + n_chain, BLOCK)
        cell_of_chain = np.zeros(topology.n_weights, np.uint32)
        cell_of_chain[topology.links[:, 0]] = size - n_chain + topology.links[:, 1]
        self._cells_of = np.append(layout.cells_of, cell_of_chain[problem.weight_set.chain])
        self._unshrunk, self._table = aligned_zeros((2, n_chunks, size), np.float32)
        self._unshrunk[0] = np.nan
        self._unshrunk[0][self._cells_of] = 0
        gain = self._scale / (2 * problem.settings.c2)
        self._unshrunk[0, size - n_chain :][: topology.n_cells] += gain * rounding
        self._unshrunk[1:] = self._unshrunk[0]
        self._centre, self._factors = aligned_zeros((size,), np.float32), np.zeros(0, np.float32)
        if condition.factors is not None:
            nonzeros, self._factors = (
                problem.weight_set.states.nonzeros_per_column(),
                np.ones(size, np.float32),
            )
            self._factors[layout.cells_of] = np.repeat(condition.factors, nonzeros)

        transitions = topology.new_transitions()
        self._chain = FixedScores(
            problem.plan.state_bias(), topology.fixed.astype(np.float32), transitions
        )
        longest = [self._lengths.max()] * n_chunks
        self._work = make_workspace(longest, np.zeros(0, np.int64), transitions)
        fixed_rows = np.arange(size - n_chain, size, width), np.arange(layout.n_dense) * width
        self._buffers = _new_workspace(self._sequences, np.concatenate(fixed_rows), n_chunks)

    def weights(self) -> Array:
        """Return the optimiser's vector. The next call overwrites it."""
        gather(1, self._table[:1], self._cells_of, self._weights)
        return self._weights

    def exact_loss(self) -> float:
        """Return the penalised loss of the weights, or NaN if some sequence needs log space."""
        order, weights = np.flatnonzero(self._lengths), self.weights().astype(np.float64)
        self._sweep(
            Sweep(order, balanced_cuts(starts_of(self._lengths[order]), self._n_chunks), 0.0)
        )
        penalty = (
            self._settings.c1 * np.abs(weights).sum() + self._settings.c2 * np.square(weights).sum()
        )
        return float(self._sequences.notes[:, LOSS].sum() + penalty)

    def rounds(self, per_pass: int) -> Iterator[Estimate]:
        """Go on for ever, in rounds that each visit about 1 / per_pass of the tokens."""
        random = np.random.default_rng(0)  # what `lbfgs` gives does not depend on random_state
        counts = np.minimum(self._lengths, 1)
        while True:
            pieces = [np.array_split(order, per_pass) for order in self._assign(counts, random)]
            for orders in zip(*pieces, strict=True):
                yield self._round(orders, 1 / per_pass)
            counts = self._draw_visits(random)

    def _draw_visits(self, random: np.random.Generator) -> Array:
        """Return how often the next pass visits each sequence."""
        lengths, gaps = self._lengths, self._sequences.notes[:, GAP]
        relative = gaps / (gaps.sum() or 1) * (lengths.sum() / np.maximum(lengths, 1))
        means = np.minimum(1 - _BY_GAP + _BY_GAP * relative, _MOST_VISITS) * (lengths > 0)
        return np.asarray(means + random.random(len(means)), np.int64)

    def _assign(self, counts: Array, random: np.random.Generator) -> list[Array]:
        """Return each chunk's order of visits."""
        assignments = [np.arange(len(counts))]
        if self._n_chunks > 1:
            shuffled = random.permutation(len(counts))
            cuts = balanced_cuts(starts_of((counts * self._lengths)[shuffled]), self._n_chunks)
            assignments = np.split(shuffled, cuts[1:-1])
        return [
            random.permutation(np.repeat(assigned, counts[assigned])) for assigned in assignments
        ]

    def _tables(self) -> Tables:
        threshold = self._scale * self._settings.c1 / (2 * self._settings.c2)
        return Tables(self._unshrunk, self._table, self._factors, threshold)

    def _sweep(self, visits: Sweep) -> None:
        scratch = self._chain, self._work, self._buffers
        sweep(self._n_chunks, visits, self._sequences, self._tables(), *scratch, self._lanes)

    def _round(self, orders: Sequence[Array], share: float) -> Estimate:
        c1, c2, scale, n_chunks = self._settings.c1, self._settings.c2, self._scale, self._n_chunks
        order, notes = np.concatenate(orders), self._sequences.notes
        self._sweep(Sweep(order, starts_of(list(map(len, orders))), n_chunks * scale / (2 * c2)))
        tables = self._tables()

        rate = np.average(notes[order, RATE], weights=self._lengths[order]) if len(order) else 1.0
        lead = rate / (_BALANCE * scale**_BALANCE_POWER)
        self._scale = min(1.0, scale * float(np.clip(lead, 0.5, 2)) ** share)
        sums = np.zeros((n_chunks, 8))
        merge(n_chunks, tables, ProximalTerm(self._centre, share, scale, self._scale), sums)
        absolute, square, force = sums.sum(axis=0)[:3].tolist()
        loss, gap = notes[:, LOSS].sum(), notes[:, GAP].sum()
        pulled = c2 * force  # a gradient g that the pull holds back is worth at most |g|^2 / (4 c2)
        penalty = c1 * absolute + c2 * square
        return Estimate(float(loss) + penalty, float(gap) + pulled, math.sqrt(square))
