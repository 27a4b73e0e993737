"""Which weights a model has: CRFsuite's feature generation, and its extensions."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.core.pairs import Pairs
from fastcrf.features.encoded import Schema
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.kernels.learn.counting import ColumnTotals
from fastcrf.train.problem.counts import Counts
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.problem.ties import tie_functions, tie_segments


class Sections(NamedTuple):
    """Views of a vector with one number per weight."""

    states: Array
    edges: Array
    chain: Array


@dataclass(frozen=True)
class WeightSet:
    """The optimiser's vector: state weights by column, edge weights by column, chain weights.

    The chain weights are those of transitions, starts and ends, as `lattice.state_spaces` lays them
    out.
    """

    states: Pairs  # with their counts as values
    edges: Pairs
    chain: Array  # which of the chain weights are learnt
    chain_counts: Array
    totals: ColumnTotals
    n_tokens: int
    ties: Array | None  # per weight, its parameter, if some share one

    @property
    def size(self) -> int:
        return self.states.size + self.edges.size + len(self.chain)

    def sections(self, vector: Array) -> Sections:
        first, second = self.states.size, self.states.size + self.edges.size
        return Sections(vector[:first], vector[first:second], vector[second:])

    def only(self, members: Array) -> "WeightSet":
        """Keep the weights at these rising places of the vector. None may be tied."""
        kinds, first = [], 0
        for pairs in (self.states, self.edges):
            own = members[slice(*np.searchsorted(members, [first, first + pairs.size]))] - first
            starts = np.searchsorted(own, pairs.starts).astype(np.int64)
            kinds.append(Pairs(starts, pairs.labels[own], pairs.values[own]))
            first += pairs.size
        own = members[np.searchsorted(members, first) :] - first
        chain, counts = self.chain[own], self.chain_counts[own]
        return replace(self, states=kinds[0], edges=kinds[1], chain=chain, chain_counts=counts)

    def all_chain_weights(self, vector: Array, n_weights: int) -> Array:
        chain = np.zeros(n_weights)
        chain[self.chain] = self.sections(vector).chain
        return chain


def choose_weights(counts: Counts, shape: ModelShape, schema: Schema) -> tuple[WeightSet, Columns]:
    """Give a weight to each pair seen, or to all, that `min_freq` lets through.

    Unlike CRFsuite, this compares the size of a feature's sum with `min_freq`, so that features
    with negative values are not lost. Also returns the columns, to which tied weights may add.
    """
    settings, topology, columns = shape.settings, shape.topology, schema.columns
    states, edges, totals, keys = counts.states, counts.edges, counts.totals, None
    if settings.min_freq > 0:
        states, edges = (p.where(np.abs(p.values) >= settings.min_freq) for p in (states, edges))
    # From here on the counts are only a guide to scale.
    states = states._replace(values=states.values.astype(shape.dtype, copy=False))
    if settings.min_freq <= 0:
        if settings.all_possible_states:
            wanted = True if shape.state_columns is None else shape.state_columns
            used = (states.nonzeros_per_column() > 0) | ((totals.entries > 0) & wanted)
            states = _with_all_labels(states, used, int64_range(len(topology.slot_names)))
        if settings.all_possible_transitions and edges.size:
            allowed = np.unique(topology.edge_pairs)
            edges = _with_all_labels(edges, edges.nonzeros_per_column() > 0, allowed)
    if schema.extractor is not None and schema.extractor.functions:
        assert isinstance(columns, Vocabulary)
        if shape.structure.max_length is None:
            columns, states, edges, keys = tie_functions(schema.extractor, columns, totals)
        else:
            columns, states, edges, keys = tie_segments(
                states, columns, topology, shape.structure.max_length
            )
        totals = ColumnTotals(*(np.pad(part, (0, columns.size - len(part))) for part in totals))

    chain = _learnt_chain_weights(counts.chain, shape)
    if keys is not None:
        keys = np.append(keys, keys.max(initial=-1) + 1 + int64_range(len(chain)))
    chosen = WeightSet(states, edges, chain, counts.chain[chain], totals, counts.n_tokens, keys)
    return chosen, columns


def _learnt_chain_weights(counts: Array, shape: ModelShape) -> Array:
    settings, n = shape.settings, len(shape.labels.classes)
    # With labels missing or still to come, a transition may be there and never be seen.
    takes_all = settings.all_possible_transitions or shape.is_partial or settings.is_stream
    learnt = ((counts > 0) | takes_all) & ((counts >= settings.min_freq) | shape.is_partial)
    learnt &= shape.has_transitions
    learnt[n * n : n * (n + 2)] = settings.start_end_weights
    learnt[n * (n + 2) :] |= shape.structure.max_length is not None  # every length
    return np.intersect1d(np.flatnonzero(learnt), shape.topology.links[:, 0])


def _with_all_labels(pairs: Pairs, columns: Array, labels: Array) -> Pairs:
    """Give each column marked in `columns` a pair for every label. New pairs have the value 0."""
    nonzeros = pairs.nonzeros_per_column()
    starts = starts_of(columns * len(labels))
    values = np.zeros(starts[-1], pairs.values.dtype)
    values[np.repeat(starts[:-1], nonzeros) + np.searchsorted(labels, pairs.labels)] = pairs.values
    return Pairs(starts, np.tile(labels.astype(np.int32), np.count_nonzero(columns)), values)
