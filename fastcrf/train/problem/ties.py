"""Weights that share one parameter: those of a feature function, or of a segment's feature."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.pairs import Pairs
from fastcrf.features.extractors.callables import SEGMENT_PREFIX
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.kernels.learn.counting import ColumnTotals
from fastcrf.lattice.state_spaces import segment_slot
from fastcrf.lattice.topology import Topology

Attributes = list[tuple[bytes, int, int]]  # name, label or pair of labels, parameter


class Tied(NamedTuple):
    """Weights, with their counts as values, and a key for each: equal keys share a parameter."""

    columns: Vocabulary  # the corpus's, and after them those that only new data may have
    states: Pairs
    edges: Pairs
    keys: Array


def function_attributes(extractor: Any) -> tuple[Attributes, Attributes]:
    """Return every state and edge attribute that some feature functions can make."""
    labels = range(len(extractor.spec["classes"]))
    states, edges = [], []
    for k, function in enumerate(extractor.functions):
        states += [(extractor.attribute(k, None, j), j, k) for j in labels]
        pairs = () if getattr(function, "state_only", False) else itertools.product(labels, labels)
        edges += [(extractor.attribute(k, i, j), i * len(labels) + j, k) for i, j in pairs]
    return states, edges


def _columns_of(attributes: Attributes, columns: Vocabulary) -> tuple[Array, Array, Array]:
    """Add the attributes to `columns`. Return the column, label and parameter of each."""
    table = np.array([row[1:] for row in attributes], np.int64).reshape(-1, 2)
    return columns.add(names_of([row[0] for row in attributes])), table[:, 0], table[:, 1]


def tie_functions(extractor: Any, seen: Vocabulary, totals: ColumnTotals) -> Tied:
    """Give all the attributes of each feature function one parameter."""
    columns = seen.copy()
    found = [_columns_of(attributes, columns) for attributes in function_attributes(extractor)]
    # About 1 / labels of an attribute's occurrences are on the gold path.
    sizes = np.sqrt(totals.entries * totals.squares) / len(extractor.spec["classes"])
    counts = np.pad(sizes, (0, columns.size - seen.size))
    states, edges = (
        Pairs.of(columns.size, attribute_columns, labels, counts[attribute_columns])
        for attribute_columns, labels, _ in found
    )
    return Tied(
        columns,
        states,
        edges,
        np.concatenate(
            [keys[np.argsort(attribute_columns)] for attribute_columns, _, keys in found]
        ),
    )


def tie_segments(counted: Pairs, seen: Vocabulary, topology: Topology, max_length: int) -> Tied:
    """Give each feature seen on a segment of some kind one parameter for all lengths."""
    slot_numbers = {name: number for number, name in enumerate(topology.slot_names)}
    lengths = range(1, max_length + 1)
    whole = {  # slot: kind, length
        slot_numbers[name]: (kind, length)
        for kind, length in itertools.product(topology.slot_names, lengths)
        if (name := segment_slot(kind, length)) in slot_numbers
    }
    pair_columns, is_whole = counted.columns(), np.isin(counted.labels, list(whole))
    of_segment = seen.has_prefix([SEGMENT_PREFIX.decode()])[pair_columns]
    text, starts = seen.names
    counts: dict[tuple[bytes, Any], float] = {}
    for k in np.flatnonzero(of_segment & is_whole):
        rest = text[starts[pair_columns[k]] + len(SEGMENT_PREFIX) : starts[pair_columns[k] + 1]]
        length, _, feature = rest.tobytes().partition(b":")
        kind, gold_length = whole[counted.labels[k]]
        if length == b"%d" % gold_length:
            counts[feature, kind] = counts.get((feature, kind), 0) + counted.values[k]

    attributes = [
        (b"%s%d:%s" % (SEGMENT_PREFIX, length, feature), slot_numbers[name], key)
        for key, (feature, kind) in enumerate(counts)
        for length in lengths
        if (name := segment_slot(kind, length)) in slot_numbers
    ]
    columns = seen.copy()
    tied_columns, slots, keys = _columns_of(attributes, columns)
    plain = np.flatnonzero(~of_segment & ~is_whole)
    count_per_weight = (np.array(list(counts.values())) / np.bincount(keys))[keys]
    all_columns = np.append(pair_columns[plain], tied_columns)
    slots = np.append(counted.labels[plain], slots)
    states = Pairs.of(
        columns.size, all_columns, slots, np.append(counted.values[plain], count_per_weight)
    )
    keys = np.append(len(counts) + int64_range(len(plain)), keys)[np.lexsort((slots, all_columns))]
    return Tied(columns, states, Pairs.none(columns.size), keys)
