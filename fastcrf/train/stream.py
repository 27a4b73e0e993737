"""partial_fit: one pass over a batch, going on from the model so far.

A batch becomes a small problem of its own, in only the columns that it has. So a call costs what
the batch touches, and the whole model is put together only when it is asked for.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import used_columns
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.extractors.token_table import padded_text
from fastcrf.features.input_columns import united, warn_of_other_columns
from fastcrf.features.labels import LabelNumbering
from fastcrf.features.vocabulary import Columns, FoldedColumns, Vocabulary
from fastcrf.lattice.weights import Weights
from fastcrf.train.problem.counts import Counts, count_here, union
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.problem.value_scales import ILL_SCALED_VALUE
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, State, shuffled
from fastcrf.train.solvers.online_newton import OptimiserState, pass_once
from fastcrf.train.stream_store import StreamStore

_STATE_VERSION = 1
_PAIR_BASE = 4096  # an edge's label here is from * this + to, so that new labels do not move it
# A weight's precision says how small its steps are. A model from `fit` stores none, so they are
# guessed from these: see `_with_guessed_precisions`.
_PRECISION_PER_LABEL, _PRECISION_PER_SEQUENCE, _MOST_SEQUENCES = 4.0, 0.5, 1000
_FEW_ATTRIBUTES = 100  # so few may well all have been seen with every label
_FIRST_ORDER = "partial_fit needs a first-order chain without label parts; use fit, with warm_start"


class Stream:
    """All that `partial_fit` has learnt. It starts from nothing, or from a trained model.

    Each weight has a row of (weight, precision, L1 penalty paid): see `solvers.online_newton`.
    """

    def __init__(self, earlier: Weights | None, n_sequences: int | None = None) -> None:
        """`n_sequences` is how many the earlier model was trained on, if that is known."""
        if earlier is not None and earlier.space.slots is not None:
            raise ValueError(_FIRST_ORDER)
        self.weights_if_made = earlier  # the whole model, or None if a batch has changed it since
        self._outline = earlier  # gives the labels, the structure and the extractor, but no weights
        self._columns: Columns = Vocabulary()
        states, edges, chain = Pairs.none(0), Pairs.none(0), np.zeros(0)
        if earlier is not None:
            self._columns, states, chain = _unshared(earlier.columns), earlier.states, earlier.chain
            edges = _rebased(earlier.edges or edges, len(earlier.classes), _PAIR_BASE)
        of_common = _PRECISION_PER_SEQUENCE * min(n_sequences or _MOST_SEQUENCES, _MOST_SEQUENCES)
        n_labels = len(earlier.classes) if earlier else 0
        self._states = _with_guessed_precisions(states, n_labels, of_common)
        self._edges = _with_guessed_precisions(edges, n_labels**2, of_common)
        self._chain = np.column_stack((chain, of_common / 2 * (chain != 0), 0 * chain))
        self._sums = _sums(np.concatenate((states.values, edges.values, chain)))
        self._n_chain_weights = int(np.count_nonzero(chain))

    @property
    def n_weights(self) -> int:
        return self._states.size + self._edges.size + self._n_chain_weights

    def weights(self) -> Weights:
        """Put the model together. It shares nothing that a later batch changes."""
        if self.weights_if_made is None:
            assert self._outline is not None
            states, edges = (p._replace(values=p.values[:, 0]) for p in self._all_pairs())
            edges = _rebased(edges, _PAIR_BASE, len(self._outline.classes))
            whole = replace(self._outline, columns=self._columns, states=states, edges=edges)
            whole = replace(whole, chain=self._chain[:, 0].copy()).without_zeros()
            if whole.columns is self._columns:
                whole = replace(whole, columns=_unshared(self._columns))
            self.weights_if_made = whole
        return self.weights_if_made

    def learn(
        self,
        batch: EncodedCorpus,
        sample_weight: Any,
        settings: Settings,
        check: Callable[[Problem], None],
        seed: int,
        number: int,
    ) -> tuple["Stream", Iteration]:
        """Return the stream that has also learnt the batch with this number.

        Until that one is used, this one stays as it is, whatever breaks the call off. Its
        vocabulary may gain names, but they have no weights.
        """
        outline, whole = self._outline, self._columns
        if outline is None:
            batch_columns = batch.schema.columns
            whole = Vocabulary() if isinstance(batch_columns, Vocabulary) else batch_columns
        else:
            batch = _in_labels_of(outline, batch)
        batch, columns = _in_used_columns(batch, whole)
        old_states, old_edges = self._states.take(columns), self._edges.take(columns)

        def count(parts: list[Part], shape: ModelShape) -> Counts:
            """Count the batch, and count the model's weights as seen too."""
            if self._edges.size and shape.edge_columns is None:
                raise ValueError("the model has edge weights; pass the edge_features it had")
            counts, n_labels = count_here(parts, shape), len(shape.labels.classes)
            seen = old_states, _rebased(old_edges, _PAIR_BASE, n_labels)
            states, edges = (pairs._replace(values=np.ones(pairs.size)) for pairs in seen)
            return counts._replace(
                states=union(states, counts.states), edges=union(edges, counts.edges)
            )

        batch_settings = _settings_for(batch, settings)
        problem = Problem(batch, sample_weight, batch_settings, count, outline is not None)
        check(problem)
        chosen, n_labels = problem.weight_set, len(problem.shape.labels.classes)
        new_edges = _rebased(chosen.edges, n_labels, _PAIR_BASE)
        chain = _widened_chain(self._chain, len(outline.classes) if outline else 0, n_labels)
        parts = _rows_at(old_states, chosen.states), _rows_at(old_edges, new_edges)
        before = np.concatenate((*parts, chain[chosen.chain]))
        orders = shuffled([len(part.weights) for part in problem.parts], seed, number)
        state, loss = pass_once(problem, OptimiserState(*before.T), orders)
        if not (
            np.isfinite(loss) and np.isfinite(after := np.column_stack(state).astype(float)).all()
        ):
            raise ValueError(
                "the batch's feature values are too large to learn from; scale them down"
            )

        states, edges, chain[chosen.chain] = chosen.sections(after)
        width = batch.schema.input_width or (outline.input_width if outline else None)
        titles = united(outline.input_columns if outline else None, batch.schema.input_columns)
        shaped = replace(
            problem.weights_of(state.weights),
            dtype=settings.dtype,
            input_width=width,
            input_columns=titles,
        )
        sums = self._sums + _sums(after[:, 0]) - _sums(before[:, 0])
        learnt = copy.copy(self)
        vars(learnt).update(
            weights_if_made=None,
            _outline=shaped,
            _columns=whole,
            _states=self._states.with_columns(columns, chosen.states._replace(values=states)),
            _edges=self._edges.with_columns(columns, new_edges._replace(values=edges)),
            _chain=chain,
            _n_chain_weights=len(chosen.chain),
            _sums=sums,
        )
        square, active = np.maximum(sums, 0).tolist()
        norm, no_state = square**0.5, State("", {})
        return learnt, Iteration(state.weights, loss, number, norm, int(active), no_state)

    def state(self) -> dict[str, Any]:
        """Return what a pickle needs beside the model, as plain arrays."""
        columns = self._columns
        names = tuple(columns.names) if isinstance(columns, Vocabulary) else None
        pairs = list(map(tuple, self._all_pairs()))
        return {"version": _STATE_VERSION, "names": names, "pairs": pairs, "chain": self._chain}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up the state that was saved with the model that this stream was made from."""
        if state["version"] > _STATE_VERSION:
            raise ValueError("this estimator was pickled by a newer fastcrf; upgrade to read it")
        if state["names"] is not None:
            self._columns = Vocabulary(*map(np.array, state["names"]))
        self._states, self._edges = (StreamStore(Pairs(*arrays)) for arrays in state["pairs"])
        self._chain = np.array(state["chain"])

    def _all_pairs(self) -> list[Pairs]:
        return [
            store.take(int64_range(self._columns.size)) for store in (self._states, self._edges)
        ]


def _unshared(columns: Columns) -> Columns:
    return columns.copy() if isinstance(columns, Vocabulary) else columns


def _sums(weights: Array) -> Array:
    """Return the sum of squares and the number of non-zeros, which `history_` reports."""
    return np.array([np.square(weights).sum(), np.count_nonzero(weights)])


def _with_guessed_precisions(pairs: Pairs, n_labels: int, of_common: float) -> StreamStore:
    """Give a trained model's weights the precisions that they would have earned in a stream.

    The model has no counts, but an attribute with weights for many labels must have been frequent.
    With `all_possible_states` every attribute has all labels, so the positive weights are counted.
    """
    n_seen = nonzeros = pairs.nonzeros_per_column()
    if np.count_nonzero(nonzeros) > _FEW_ATTRIBUTES and np.all(nonzeros % n_labels == 0):
        n_positive = np.diff(starts_of(pairs.values > 0)[pairs.starts])
        n_seen = np.clip(2 * n_positive, 1, n_labels)
    n_further = np.repeat(n_seen - 1, nonzeros)
    share = n_further / max(n_labels - 1, 3)  # two labels are too few to tell by
    precision = _PRECISION_PER_LABEL * n_further**2 + of_common * share**4
    return StreamStore(
        pairs._replace(values=np.column_stack((pairs.values, precision, 0 * precision)))
    )


def _rebased(edges: Pairs, old: int, new: int) -> Pairs:
    """Renumber pairs of labels from `from * old + to` to `from * new + to`."""
    return edges._replace(labels=edges.labels // old * new + edges.labels % old)


def _rows_at(old: Pairs, new: Pairs) -> Array:
    """Return the old rows at their places among the new pairs, and zeros elsewhere."""
    rows, places = np.zeros((new.size, 3)), new.find(old.columns(), old.labels)
    rows[places[places >= 0]] = old.values[places >= 0]
    return rows


def _widened_chain(chain: Array, n_old: int, n_new: int) -> Array:
    """Add labels to rows that lie as transitions by [from, to], then starts, then ends."""
    wider, old = np.zeros((n_new + 2, n_new, 3)), chain.reshape(n_old + 2, n_old, 3)
    wider[:n_old, :n_old], wider[n_new:, :n_old] = old[:n_old], old[n_old:]
    return wider.reshape(-1, 3)


def _in_labels_of(model: Weights, batch: EncodedCorpus) -> EncodedCorpus:
    """Check the batch against the model, and number its new labels after the model's."""
    batch.check_extractor(model.extractor)
    if model.input_width not in (None, width := batch.schema.input_width or model.input_width):
        raise ValueError(f"the batch has {width} input columns, and the model {model.input_width}")
    warn_of_other_columns(model, batch.schema)
    numbering, labels = LabelNumbering(model.classes), batch.labels
    return batch if labels is None else batch.with_labels(numbering.labels(numbering.merge(labels)))


def _in_used_columns(batch: EncodedCorpus, whole: Columns) -> tuple[EncodedCorpus, Array]:
    """Return the batch in only the columns that it has, and their numbers in the whole model."""
    batch_columns = batch.schema.columns
    if isinstance(batch_columns, Vocabulary) and isinstance(whole, Vocabulary):
        return batch, whole.add(
            batch_columns.names._replace(text=padded_text(batch_columns.names.text))
        )
    batch = batch.in_columns(whole)
    signed = [shard.tokens.columns for shard in batch.shards]
    used = np.unique(np.concatenate([used_columns(shard.tokens) for shard in batch.shards]))
    shards = []
    for shard, columns in zip(batch.shards, signed, strict=True):
        places = np.searchsorted(used, np.maximum(columns, ~columns)).astype(np.int32)
        tokens = shard.tokens._replace(columns=np.where(columns < 0, ~places, places))
        if (block := tokens.dense) is not None:
            places = np.searchsorted(used, block.columns).astype(np.int32)
            tokens = tokens._replace(dense=block._replace(columns=places))
        shards.append(shard._replace(tokens=tokens))
    schema = batch.schema._replace(columns=FoldedColumns(len(used)))
    return replace(batch, shards=shards, schema=schema), used


def _settings_for(batch: EncodedCorpus, settings: Settings) -> Settings:
    """What one batch lacks, the next may have: keep all it brings, and learn every transition."""
    if settings.order > 1 or settings.label_parts:
        raise ValueError(_FIRST_ORDER)
    if isinstance(settings.class_weight, str):
        raise ValueError("partial_fit cannot balance labels that it has yet to see; pass a dict")
    is_large = any(shard.tokens.largest_value() >= ILL_SCALED_VALUE for shard in batch.shards)
    return replace(
        settings, min_freq=0.0, is_stream=True, dtype="float64" if is_large else settings.dtype
    )
