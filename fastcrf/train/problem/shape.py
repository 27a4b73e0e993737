"""A model's shape, settled from the settings and the labels before any feature is counted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.concurrency import cached_attribute
from fastcrf.features.encoded import EncodedCorpus, Schema
from fastcrf.features.labels import Labels
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.lattice.state_spaces import Structure, check_size, state_space
from fastcrf.lattice.topology import Topology
from fastcrf.train.problem.class_weight import label_offsets
from fastcrf.train.problem.ties import function_attributes
from fastcrf.train.settings import Settings

# Gradients grow with feature values, sample weights and penalties, and are squared. Outside this
# range float32 could overflow, so training runs in float64.
_FLOAT32_RANGE = 1e-10, 1e10
_TOKENS_AT_ONCE = 1 << 20  # so that memory does not grow with the corpus


@dataclass(frozen=True)
class ModelShape:
    """Small enough to send to every worker."""

    settings: Settings
    labels: Labels  # without ids
    structure: Structure
    dtype: str
    n_columns: int
    state_columns: Array | None  # bools: which columns get a weight per label; None for all
    edge_columns: Array | None  # and per pair of labels; None for none
    has_transitions: bool
    is_partial: bool
    offsets: Array  # per label: added to its score in training
    seen_pairs: Array | None  # of labels, as chain weights, if no other pair can have a weight
    block_columns: Array  # those that are in some shard's dense block

    @cached_attribute
    def topology(self) -> Topology:
        space = state_space(self.structure, self.labels.classes)
        form = "dense" if self.settings.needs_dense_transitions and space.slots is None else "any"
        form = form if self.edge_columns is None else "per step"
        return Topology(
            space, self.structure.fixed, len(self.labels.classes), self.dtype, form, self.seen_pairs
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "topology"}


def model_shape(
    corpus: EncodedCorpus, weights: Array, settings: Settings, max_length: int | None
) -> ModelShape:
    labels, schema = corpus.labels, corpus.schema
    assert labels is not None
    labels.check_informative(labels.classes)
    is_partial, extractor = bool(labels.ids.min() < 0), schema.extractor
    initial, class_weight = settings.initial, settings.class_weight
    if settings.is_stream or settings.is_trial:  # a batch or a fold may lack a label they name
        initial, class_weight = (_of_labels(part, labels) for part in (initial, class_weight))
    structure = Structure(
        fixed_scores(settings.constraints, initial, labels.classes),
        _ngrams(labels, corpus.starts, settings, is_partial) if settings.order > 1 else None,
        max_length,
        scores_segments=extractor is not None and extractor.spec["kind"] == "segments",
        label_parts=settings.label_parts,
    )
    state_columns, edge_columns = _column_roles(schema, settings)
    if edge_columns is not None and not (structure.ngrams is None and max_length is None):
        raise ValueError(
            "edge features need a first-order chain; drop them, or the order or segments"
        )
    if settings.label_parts is not None:
        _check_label_parts(labels, settings, state_columns is None and edge_columns is None)
    largest = max(shard.tokens.largest_value() for shard in corpus.shards)
    blocks = [shard.tokens.dense.columns for shard in corpus.shards if shard.tokens.dense]
    scale = max(largest * weights.max(), settings.c1, settings.c2)
    fits_float32 = _FLOAT32_RANGE[0] < weights.max() and scale < _FLOAT32_RANGE[1]
    takes_all = settings.all_possible_transitions or is_partial or settings.is_stream
    learns_seen_pairs = not takes_all and settings.order == 1 and max_length is None
    return ModelShape(
        settings,
        labels.without_ids(),
        structure,
        settings.dtype if fits_float32 else "float64",
        schema.columns.size,
        state_columns,
        edge_columns,
        extractor is None or extractor.has_transitions,
        is_partial,
        label_offsets(class_weight, labels),
        _seen_pairs(labels, corpus.starts) if learns_seen_pairs else None,
        np.unique(np.concatenate([np.zeros(0, np.int32), *blocks])),
    )


def _check_label_parts(labels: Labels, settings: Settings, has_plain_features: bool) -> None:
    separator, classes = str(settings.label_parts), labels.classes
    if not has_plain_features:
        raise ValueError("label_parts cannot go with edge features or feature functions; drop one")
    if not (settings.is_trial or any(separator in str(label) for label in classes)):
        raise ValueError(
            f"label_parts is {separator!r}, and no label has that sign: one is {classes[0]!r}. "
            "Give the sign that joins their parts, or leave label_parts out"
        )


def _of_labels(by_label: Any, labels: Labels) -> Any:
    if not isinstance(by_label, Mapping):
        return by_label
    return {label: value for label, value in by_label.items() if label in labels.classes}


def _column_roles(schema: Schema, settings: Settings) -> tuple[Array | None, Array | None]:
    columns, extractor, edge_features = schema.columns, schema.extractor, settings.edge_features
    if (
        extractor is not None and extractor.spec["kind"] == "functions"
    ):  # their weights are not counted
        none = np.zeros(columns.size, bool)
        return none, none if function_attributes(extractor)[1] else None
    from_template = extractor.edge_prefixes if extractor else ()
    asked = () if isinstance(edge_features, bool) else tuple(edge_features)
    if not from_template and not asked:
        return None, np.ones(columns.size, bool) if edge_features is True else None
    if not isinstance(columns, Vocabulary):
        raise ValueError(
            "edge features are chosen by name, and n_features keeps no names; drop it, or "
            "pass edge_features=True"
        )
    for prefix in asked:
        if not (settings.is_stream or columns.has_prefix([prefix]).any()):
            raise ValueError(
                f"edge_features has {prefix!r}, and no attribute's name starts with that"
            )
    states = (
        ~columns.has_prefix(extractor.stateless_prefixes) if extractor and from_template else None
    )
    return states, columns.has_prefix([*from_template, *asked]) | (edge_features is True)


def _seen_pairs(labels: Labels, starts: Array) -> Array:
    n_labels, ids = len(labels.classes), labels.ids
    is_seen = np.zeros(n_labels * n_labels + 1, bool)
    for first in range(1, len(ids), _TOKENS_AT_ONCE):
        later = ids[first : first + _TOKENS_AT_ONCE]
        pairs = ids[first - 1 :][: len(later)] * np.int32(n_labels) + later
        own = slice(*np.searchsorted(starts, [first, first + len(later)]))
        pairs[starts[own] - first] = -1  # no step leads into a sequence
        is_seen[pairs] = True
    return np.flatnonzero(is_seen[:-1])


def _ngrams(labels: Labels, starts: Array, settings: Settings, is_partial: bool) -> Array:
    """Return the runs of 2 to order + 1 labels that get weights: those seen, or all."""
    n_labels, order, found = len(labels.classes), settings.order, []
    takes_all = settings.all_possible_transitions or is_partial
    if order > 64 or takes_all:
        n_states = sum(n_labels**length for length in range(1, min(order, 64) + 1))
        check_size(n_states, n_states * max(n_labels, order), "lower the order")
    position = int64_range(len(labels.ids)) - np.repeat(starts[:-1], np.diff(starts))
    # The runs of one length are numbered, so a run one longer is a number and a label.
    runs, numbers = int64_range(n_labels)[:, np.newaxis], labels.ids.astype(np.int64)
    for length in range(2, order + 2):
        if takes_all:
            codes = int64_range(len(runs) * n_labels)
        else:
            ends = np.flatnonzero(position >= length - 1)
            codes, numbers[ends] = np.unique(
                numbers[ends - 1] * n_labels + labels.ids[ends], return_inverse=True
            )
        runs = np.column_stack((runs[codes // n_labels], codes % n_labels))
        found.append(np.pad(runs, ((0, 0), (order + 1 - length, 0)), constant_values=-1))
        n_states = n_labels + sum(map(len, found[: order - 1]))
        check_size(n_states, n_states * n_labels, "lower the order")
    return np.concatenate(found).astype(np.int32)
