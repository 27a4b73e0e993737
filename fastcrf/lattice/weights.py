"""All that a trained model knows, as plain data."""

from dataclasses import dataclass, field, replace

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.pairs import Pairs
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.input_columns import InputColumns
from fastcrf.features.labels import Label
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.lattice.state_spaces import StateSpace, Structure, state_space


@dataclass(frozen=True, eq=False)
class Weights:
    classes: tuple[Label, ...]
    columns: Columns
    states: Pairs  # by column and slot (see `StateSpace.slots`); in a chain, the slots are labels
    chain: Array  # float64, as `state_spaces` lays it out
    edges: Pairs | None = None  # by column and from-label * labels + to-label
    structure: Structure = field(default_factory=Structure)
    dtype: str = "float32"  # the precision to predict in
    input_width: int | None = None  # the columns of the matrices or raw tokens it was trained on
    extractor: FeatureExtractor | None = None
    input_scheme: str | None = None  # "IOB1" or "IOE1", if its segments were given in that scheme
    input_columns: InputColumns | None = None  # of the DataFrames it was trained on

    @cached_attribute
    def space(self) -> StateSpace:
        return state_space(self.structure, self.classes)

    @property
    def transitions(self) -> Array:
        """The (labels, labels) transition weights, indexed [from, to]."""
        n_labels = len(self.classes)
        return self.chain[: n_labels**2].reshape(n_labels, n_labels)

    def without_zeros(self) -> "Weights":
        """Drop the weights that are 0, and the named attributes left without any."""
        parts = [pairs.where(pairs.values != 0) for pairs in (self.states, self.edges) if pairs]
        columns = self.columns
        used = np.flatnonzero(sum(pairs.nonzeros_per_column() for pairs in parts))
        if isinstance(columns, Vocabulary) and len(used) < columns.size:
            # A model must go on knowing that it was trained on whole names: see `nul_names`.
            text, starts = columns.names
            if len(nuls := np.flatnonzero(text == 0)):
                used = np.union1d(used, np.searchsorted(starts, nuls[:1], side="right") - 1)
            columns = columns.take(used)
            parts = [
                pairs._replace(starts=starts_of(pairs.nonzeros_per_column()[used]))
                for pairs in parts
            ]
        edges = parts[1] if len(parts) > 1 and parts[1].size else None
        return replace(self, columns=columns, states=parts[0], edges=edges)


def plain_chain(transitions: Array) -> Array:
    """Return the chain weights of a first-order model without start and end weights."""
    return np.concatenate((np.ravel(transitions), np.zeros(2 * len(transitions))))


def check_weights(weights: Weights) -> None:
    """Raise ValueError unless weights read from a file are safe to hand to the kernels."""
    n_labels, structure = len(weights.classes), weights.structure
    if len(set(weights.classes)) != n_labels:
        raise ValueError("a label appears twice")
    _check_structure(structure, n_labels)
    if weights.chain.shape != (weights.space.n_weights,) or not _is_sane(weights.chain):
        raise ValueError("its transition weights are too few, too many, or not finite")
    _check_pairs(weights.states, weights.columns.size, len(weights.space.slot_names))
    if weights.edges is not None:
        if weights.space.slots is not None:
            raise ValueError("it has edge weights, and is no first-order chain")
        _check_pairs(weights.edges, weights.columns.size, n_labels**2)


def _is_sane(values: Array) -> bool:
    return bool(np.all(np.abs(values) <= MAX_VALUE))


def _check_structure(structure: Structure, n_labels: int) -> None:
    fixed, ngrams, max_length = structure.fixed, structure.ngrams, structure.max_length
    if fixed is not None and (
        fixed.shape != (n_labels + 1,) * 2 or not _is_sane(fixed[fixed != -np.inf])
    ):
        raise ValueError("its constraints do not fit its labels")
    if ngrams is not None and not (
        ngrams.ndim == 2
        and ngrams.shape[1] > 2
        and np.all((ngrams >= -1) & (ngrams < n_labels))
        and np.all(ngrams[:, -2:] >= 0)
    ):
        raise ValueError("its label histories do not fit its labels")
    if max_length is not None and not (isinstance(max_length, int) and max_length > 0):
        raise ValueError("its segment length is out of range")
    if (separator := structure.label_parts) is not None and not (
        isinstance(separator, str) and separator
    ):
        raise ValueError("the sign between the parts of its labels is no text")


def _check_pairs(pairs: Pairs, n_columns: int, n_labels: int) -> None:
    starts, labels, values = pairs
    if starts.shape != (n_columns + 1,) or not labels.shape == values.shape == (starts[-1],):
        raise ValueError("the sizes of its arrays disagree")
    if np.any((labels < 0) | (labels >= n_labels)):
        raise ValueError("a weight belongs to a label that does not exist")
    if np.any(np.diff(pairs.columns() * n_labels + labels) <= 0):
        raise ValueError("an attribute's weights are repeated or out of order")
    if not _is_sane(values):
        raise ValueError("a weight is not finite, or is absurdly large")
