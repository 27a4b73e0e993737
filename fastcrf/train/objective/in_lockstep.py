"""The likelihood of sequences that go through the lattice in batches of 16.

This module lays out the data and the scratch arrays for `kernels.learn.batch_gradient`.
"""

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, round_up, starts_of
from fastcrf.core.tokens import Tokens, concatenated
from fastcrf.jit.primitives import choose_lanes
from fastcrf.kernels.chain.lockstep import N_SPARES, BatchTrellis, Groups
from fastcrf.kernels.chain.tiles import BATCH_SIZE, PAIR_LANES, TILE
from fastcrf.kernels.chain.transitions import CELL, OTHER, OWNER
from fastcrf.kernels.chain.varying_edges import VaryingEdges
from fastcrf.kernels.learn.batch_gradient import LOSS, N_UNSAFE, Features, Sums, sum_batches
from fastcrf.kernels.learn.potentials import Channel
from fastcrf.kernels.learn.unsafe_lane import LogSpace
from fastcrf.train.objective.batching import Columns, batched
from fastcrf.train.objective.block_products import BlockProducts
from fastcrf.train.objective.tiling import (
    has_one_slot_each,
    slots_of_states,
    tiled_chain,
    with_potentials,
)
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan, Store
from fastcrf.train.problem.samples import runs_of_tokens
from fastcrf.train.problem.table_layout import Allocator

# The sample of tokens from which merged attributes are chosen is made of runs of this size and
# number.
_RUN_TOKENS, _FEWEST_RUNS, _MOST_RUNS = 1024, 4, 32


def _sample(parts: list[Part]) -> Tokens:
    """Return about an eighth of the tokens, in runs from all over the data."""
    n_runs = sum(-(-len(part.labels) // _RUN_TOKENS) for part in parts)
    count = min(max(n_runs // 8, _FEWEST_RUNS), _MOST_RUNS)
    return concatenated([run.sparse for run in runs_of_tokens(parts, _RUN_TOKENS, count)])


def _state_columns(plan: PackingPlan, sample: Tokens) -> tuple[Columns, Array]:
    """Lay out the state weights. Also return each slot's column.

    BIO and BIOES labels often number one more than a multiple of 8. Then the label with the fewest
    weights becomes the reference: rows hold differences from its weight, so it needs no column.
    """
    topology, pairs = plan.shape.topology, plan.weight_set.states
    columns = np.arange(len(topology.slot_names), dtype=np.int32)
    lanes, width = choose_lanes(max(len(columns) - has_one_slot_each(topology), 1), np.float32)
    if width < len(columns):
        reference = int(np.bincount(pairs.labels, minlength=len(columns)).argmin())
        columns[[reference, width]] = width, reference
        pairs = pairs._replace(labels=columns[pairs.labels])
    starts, slots = slots_of_states(topology)
    is_held = columns[slots] < width
    picked = Groups(starts_of(is_held)[starts], columns[slots][is_held])
    return Columns(plan.layout_of(pairs, width, sample), 8 * len(lanes), picked), columns


def _edge_columns(plan: PackingPlan, sample: Tokens) -> tuple[Columns, Array]:
    """Give a column to each allowed edge that has weights. Also return those edges."""
    topology, pairs = plan.shape.topology, plan.shape.topology.by_cell(plan.weight_set.edges)
    table = topology.into.table[np.isin(topology.into.table[:, CELL], pairs.labels)]
    # Sort the edges by diagonal of the matrix. Neighbours then seldom share a state at either end,
    # so that in neither direction does an addition wait for the one before.
    table = table[
        np.argsort((table[:, OWNER] - table[:, OTHER]) % topology.n_states, kind="stable")
    ]
    lanes, width = choose_lanes(len(table) + 1, np.float32)
    columns = np.full(len(topology.fixed), len(table), np.int32)  # a spare one, for forbidden edges
    columns[table[:, CELL]] = int64_range(len(table))
    layout = plan.layout_of(pairs._replace(labels=columns[pairs.labels]), width, sample, True)
    varies = columns < len(table)
    return Columns(layout, 8 * len(lanes), Groups(starts_of(varies), columns[varies])), table


class InLockstep:
    """The loss and gradient of some parts, packed in batches, with weight tables to match."""

    def __init__(
        self, plan: PackingPlan, parts: list[Part], allocate: Allocator, n_chunks: int
    ) -> None:
        self._topology = topology = plan.shape.topology
        sample = _sample(parts)
        states, columns = _state_columns(plan, sample)
        kinds, varying = [states], topology.into.table[:0]
        if topology.per_step:
            edges, varying = _edge_columns(plan, sample)
            kinds.append(edges)
        labels = plan.shape.labels
        self.layouts = [kind.layout for kind in kinds]
        self.stores = [
            Store(layout.new_tables(1)[0], layout.new_tables(n_chunks)) for layout in self.layouts
        ]
        self._observed = np.zeros(len(topology.fixed))
        data = [batched(part, plan, kinds, allocate, n_chunks, self._observed) for part in parts]
        self._blocks = BlockProducts(parts, self.layouts[0], self.stores[0])
        n_steps = max(int(np.diff(part.batches.starts).max(initial=0)) for part in data)
        permitted, width = labels.permitted(labels.classes), states.layout.width
        self._chain = tiled_chain(topology, columns, width, permitted, varying[:, CELL])

        # Each chunk has scratch for the longest batch. Pages that it never touches cost no memory.
        def per_chunk(*shape: int) -> Array:
            return aligned_zeros((n_chunks, *shape), np.float32)

        def features(k: int) -> list[Features]:
            row_width = kinds[k].layout.width
            rows = n_steps * BATCH_SIZE + 2, row_width
            bias = np.zeros(row_width + 1, np.float32)
            if k == 0 and plan.shape.offsets.any():
                bias[columns[: topology.n_labels]] = plan.shape.offsets
            bias = bias[:-1] - bias[-1]  # relative to the reference label, if there is one
            scratch = per_chunk(*rows), per_chunk(2, *rows)
            return [
                Features(
                    Channel(self._blocks.attached(packed), bias, *self.stores[k]),
                    kinds[k].panel,
                    observed,
                    *scratch,
                )
                for packed, observed in (part.channels[k] for part in data)
            ]

        edge_features = features(1) if topology.per_step else [None] * len(data)
        self._parts = list(
            zip((part.batches for part in data), features(0), edge_features, strict=True)
        )
        self._edges = None
        if (first := edge_features[0]) is not None:
            edge_width = first.scores.shape[2]
            self._edges = VaryingEdges(
                varying,
                np.zeros(len(varying), np.float32),
                first.scores,
                first.residuals,
                per_chunk(n_steps, edge_width + 1, BATCH_SIZE),
                np.zeros((n_chunks, edge_width)),
            )
        # Each step has an odd number of SIMD vectors, so that one state's vectors at successive
        # steps fall in different cache sets.
        n_states, n_emitters = topology.n_states, len(self._chain.slots.starts) - 1
        self._trellises = BatchTrellis(
            per_chunk(n_steps, n_states + 2 | 1, BATCH_SIZE),
            per_chunk(n_steps, n_states + 2 | 1, BATCH_SIZE),
            per_chunk(n_steps, round_up(n_emitters, 8) + 1, BATCH_SIZE),
            per_chunk(N_SPARES, max(n_states, width) + 2, BATCH_SIZE),
        )
        self._logs = LogSpace(
            topology.into,
            topology.out_of,
            np.zeros(len(topology.fixed)),
            np.zeros((n_chunks, 3, n_steps + 3, n_states)),
            np.zeros((n_chunks, n_steps)),
            np.zeros((n_chunks, topology.n_cells + 1)),
            np.zeros((n_chunks, 2, n_steps * topology.per_step, topology.n_cells)),
        )
        weights, cells = topology.links.T
        self._sums = Sums(
            np.zeros((n_chunks, 2)),
            plan.new_sums(n_chunks),
            per_chunk(len(self._chain.into.senders) + 1, TILE, PAIR_LANES),
            bool(np.isin(weights[cells >= topology.n_cells], plan.weight_set.chain).any()),
        )

    @property
    def n_unsafe(self) -> int:
        """How many passes over a sequence the last evaluation made again in log space."""
        return int(self._sums.totals[:, N_UNSAFE].sum())

    def add_gradient(self, chain_weights: Array) -> tuple[float, Array]:
        """Add to the stores' buffers. Return the loss, and the gradient of each cell's score."""
        edges, sums, scores = self._edges, self._sums, self._logs.scores
        scores[:] = self._topology.scores_of(chain_weights)
        chain = with_potentials(self._chain, scores, self._topology)
        sums.totals.fill(0)
        sums.cells.fill(0)
        if edges is not None:
            edges.offsets[:] = scores[edges.table[:, CELL]] - chain.tops[2]
            edges.sums.fill(0)
        for number, part in enumerate(self._parts):
            with self._blocks.around(number):
                sum_batches(len(sums.cells), *part, chain, edges, self._trellises, self._logs, sums)
        gradient, taken = sums.cells.sum(axis=0) - self._observed, self._observed != 0
        if edges is not None:
            gradient[edges.table[:, CELL]] += edges.sums.sum(axis=0)[: len(edges.table)]
        loss = sums.totals[:, LOSS].sum() - np.sum(self._observed[taken] * scores[taken])
        return float(loss), gradient
