"""The weights to learn and their places in the kernels' tables."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import Tokens
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.transitions import Transitions
from fastcrf.kernels.chain.workspace import longest_per_chunk, make_workspace
from fastcrf.kernels.learn.gradient import Gold, GradientJob
from fastcrf.kernels.learn.potentials import Channel, Packed
from fastcrf.lattice import long_lattice
from fastcrf.train.problem.counts import column_totals
from fastcrf.train.problem.gold import Part, gold_of
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.problem.table_layout import LEAST_WIDE, Allocator, TableLayout
from fastcrf.train.problem.weight_set import WeightSet


class Ready(NamedTuple):
    """A part, packed."""

    part: Part
    channels: list[Packed]  # as `PackingPlan.layouts`
    gold: Gold


class Store(NamedTuple):
    """The arrays of a `Channel` that do not depend on the data."""

    table: Array
    buffers: Array
    exists: Array | None = None


class PackingPlan:
    """Packs parts of the corpus for the kernels. It holds no data, so it can be sent to workers."""

    def __init__(
        self, shape: ModelShape, weight_set: WeightSet, leaves_blocks: bool = False
    ) -> None:
        self.shape, self.weight_set, self._leaves_blocks = shape, weight_set, leaves_blocks

    @property
    def has_wide_block(self) -> bool:
        """Say if the dense block has many columns, and more than a token has scores."""
        least = max(LEAST_WIDE, self.shape.topology.slot_width)
        return len(self.shape.block_columns) >= least

    def for_whole_passes(self) -> "PackingPlan":
        """Return the plan for weights that hold still for a pass. A wide block is not packed."""
        return PackingPlan(self.shape, self.weight_set, True) if self.has_wide_block else self

    @cached_attribute
    def layouts(self) -> list[TableLayout]:
        """Of the state weights and any edge weights, for kernels that take a sequence at a time."""
        chosen, topology = self.weight_set, self.shape.topology
        layouts = [self.layout_of(chosen.states, topology.slot_width)]
        if topology.per_step:
            edges = topology.by_cell(chosen.edges)
            layouts.append(self.layout_of(edges, topology.n_cells, is_of_edges=True))
        return layouts

    def layout_of(
        self, pairs: Pairs, width: int, sample: Tokens | None = None, is_of_edges: bool = False
    ) -> TableLayout:
        chosen, shape = self.weight_set, self.shape
        blocks = shape.block_columns, self._leaves_blocks and not is_of_edges
        return TableLayout(
            pairs, chosen.totals.entries, chosen.n_tokens, width, shape.dtype, *blocks, sample
        )

    def unpack(self, vector: Array) -> tuple[Pairs, Pairs | None, Array]:
        """Return the state, edge and chain weights that a vector stands for."""
        chosen, topology = self.weight_set, self.shape.topology
        states, edges, _ = chosen.sections(vector)
        return (
            chosen.states._replace(values=states.astype(np.float64)),
            chosen.edges._replace(values=edges.astype(np.float64)) if topology.per_step else None,
            chosen.all_chain_weights(vector, topology.n_weights),
        )

    def split_off_long_sequences(self, parts: list[Part]) -> tuple[list[Part], list[Part]]:
        """Return the ordinary runs of sequences, and each sequence too long to hold whole."""
        longest = long_lattice.LONG_CELLS // self.shape.topology.cells_per_token
        ordinary, long = list[Part](), list[Part]()
        for part in parts:
            apart = np.flatnonzero(np.diff(part.tokens.sequence_starts) > longest).tolist()
            cuts = sorted({0, *apart, *(s + 1 for s in apart), len(part.weights)})
            for first, last in pairwise(cuts):
                piece = part.cut(first, last) if apart else part
                if first in apart:
                    long.append(piece)
                else:
                    ordinary.append(piece)
        return ordinary, long

    def entries_in(self, parts: list[Part]) -> Array:
        """Return the number of non-zero entries in each column."""
        entries = self.weight_set.totals.entries
        if sum(len(part.labels) for part in parts) == self.weight_set.n_tokens:
            return entries
        return column_totals([part.tokens for part in parts], len(entries)).entries

    def state_bias(self) -> Array:
        """Return what is added to every token's scores: class offsets, and -inf in the padding."""
        topology, offsets = self.shape.topology, self.shape.offsets
        bias = topology.slot_padding()
        if offsets.any():
            bias[: topology.n_labels] = offsets
        return bias

    def new_sums(self, n_chunks: int) -> Array:
        """Return zeros for each chunk's gradient of the transitions' scores."""
        return aligned_zeros((n_chunks, len(self.shape.topology.fixed)), np.float64)

    def pack(self, part: Part, allocate: Allocator, n_threads: int = 1) -> Ready:
        channels = [layout.pack(part.tokens, allocate, n_threads) for layout in self.layouts]
        gold = gold_of(part, self.shape)
        (cells,) = allocate([(len(gold.cells), np.int32)])
        cells[:] = gold.cells
        return Ready(part, channels, gold._replace(cells=cells))

    def jobs(
        self, data: list[Ready], stores: list[Store], transitions: Transitions, sums: Array
    ) -> list[GradientJob]:
        """Return a job for each part, with a chunk for each row of `sums`.

        They share the sums and a workspace, so run one at a time.
        """
        topology, n_chunks = self.shape.topology, len(sums)
        starts = [ready.part.tokens.sequence_starts for ready in data]
        cuts = [balanced_cuts(part_starts, n_chunks) for part_starts in starts]
        longest = np.max([[0] * n_chunks, *map(longest_per_chunk, starts, cuts)], axis=0)
        slot_width = 0 if topology.slots is None else topology.slot_width
        work = make_workspace(longest, np.zeros(0, np.int64), transitions, slot_width)
        biases = self.state_bias(), transitions.scores[: topology.n_cells]

        def job(ready: Ready, part_cuts: Array) -> GradientJob:
            kinds = zip(ready.channels, biases, stores, strict=False)
            states, *edges = (Channel(packed, bias, *store) for packed, bias, store in kinds)
            part_work = work._replace(cuts=part_cuts)
            return GradientJob(
                states,
                edges[0] if edges else None,
                topology.slots,
                ready.gold,
                transitions,
                part_work,
                sums,
            )

        return list(map(job, data, cuts))
