"""Labels that are given for X, as masks on its lattices."""

import functools
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fastcrf.core.accuracy import Agreement
from fastcrf.core.arrays import Array, locate, take_runs
from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.core.spans import SegmentLabels, continues
from fastcrf.core.spelling import OUTSIDE, Tag, are_span_labels, letter_spelling
from fastcrf.features.labels import Label, Labels, number_labels
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.long_lattice import LongLattice
from fastcrf.lattice.topology import Topology
from fastcrf.lattice.weights import Weights


class _Writer:
    """Writes span labels, given in any scheme and with gaps, as a semi-Markov model does."""

    def __init__(self, given: Sequence[Label], classes: Sequence[Label], loose_i: bool) -> None:
        self._segments, self._loose_i = SegmentLabels(classes), loose_i
        self.spelling = letter_spelling([*classes, *given])
        self._by_place = functools.cache(self._span_labels)

    def entry(self, before: Any, entry: Any, after: Any) -> frozenset[Label] | None:
        """Rewrite a token's label, set of labels or None, given the same of its neighbours."""
        if entry is None:
            return None
        if not isinstance(entry, frozenset):
            return frozenset(self._labels(self._tag(before), entry, self._tag(after)))
        # Candidates are rewritten without their neighbours: one that they rule out is just
        # impossible, and must not be corrected into a label that fits.
        return frozenset(new for label in entry for new in self._labels(None, label, None))

    def _tag(self, entry: Any) -> Tag | None:
        return None if entry is None or isinstance(entry, frozenset) else self.spelling.tag(entry)

    def _span_labels(self, kind: str) -> dict[tuple[bool, bool], Label]:
        """Return the model's label for a token, by whether it is its span's first, and last."""
        (labels,) = self._segments.rewritten([[self.spelling.label(c, kind) for c in "BBII"]])
        places = (True, True), (True, False), (False, False), (False, True)
        return dict(zip(places, labels, strict=True))

    def _labels(self, before: Tag | None, label: Label, after: Tag | None) -> list[Label]:
        tag = self._tag(label)
        if tag is None or tag == OUTSIDE:
            return [label]
        firsts = [True, tag.role in "BS"] if before is None else [not continues(before, tag)]
        lasts = [True, tag.role in "ES"] if after is None else [not continues(tag, after)]
        fitting = [self._by_place(tag.kind)[place] for place in product(firsts, lasts)]
        literal = [new for new in fitting if self._tag(new) == tag]
        return literal if literal and not (self._loose_i and tag.role == "I") else fitting


def as_segments_write_them(
    labels: Labels, starts: Array, classes: Sequence[Label], input_scheme: str | None = None
) -> Labels:
    """Convert span labels to the scheme and spelling of a semi-Markov model with these classes.

    Next to a token that is not known a label means what it says. But if the model learnt from
    IOB1 or IOE1, as `input_scheme` tells, an I stands for any place in a span.
    """
    if not are_span_labels(both := [*labels.classes, *classes], letter_spelling(both)):
        return labels
    writer = _Writer(labels.classes, classes, loose_i=input_scheme is not None)
    entries = [*labels.entries(), writer.spelling.outside]  # which stands around each sequence
    size, current = len(entries), labels.ids.astype(np.int64) % (len(entries) - 1)
    before, after, filled = np.roll(current, 1), np.roll(current, -1), np.diff(starts) > 0
    before[starts[:-1][filled]] = after[starts[1:][filled] - 1] = size - 1
    _, firsts, contexts = np.unique(
        (before * size + current) * size + after, return_index=True, return_inverse=True
    )
    order = np.argsort(firsts)  # so that classes come in the order of their first appearance
    written = number_labels(
        [
            writer.entry(*(entries[ids[t]] for ids in (before, current, after)))
            for t in firsts[order]
        ]
    )
    return written._replace(ids=written.ids[np.argsort(order)][contexts])


def as_the_model_writes_them(labels: Labels, starts: Array, model: Weights) -> Labels:
    """Convert labels for a semi-Markov model. For any other they stay as they are."""
    if model.structure.max_length is None:
        return labels
    return as_segments_write_them(labels, starts, model.classes, model.input_scheme)


class Known:
    """The labels, or sets of candidates, that a caller gives for the tokens of X."""

    def __init__(self, labels: Labels, starts: Array, classes: Sequence[Label]) -> None:
        self.ids, self.starts, self._classes = labels.ids, starts, classes
        self._labels, self.permitted = labels, labels.permitted(classes)

    def check(self) -> "Known":
        """Refuse labels that the model lacks."""
        strange = (self.permitted.sum(axis=1) == 0)[self.ids]
        if strange.any():
            token = int(strange.argmax())
            raise SequenceValueError(
                *locate(self.starts, token),
                "the model has no label "
                f"{self._labels.entries()[self.ids[token]]!r}; its labels are in classes_",
            )
        return self

    def mask(self, lattice: Lattice | LongLattice, indices: Sequence[int]) -> Any:
        """Return the lattice of these sequences with only the paths that fit their labels."""
        if len(indices) == 1:
            rows = self.ids[self.starts[indices[0]] : self.starts[indices[0] + 1]]
        else:
            rows = self.ids[take_runs(self.starts, np.asarray(indices, np.int64))[1]]
        return lattice.masked(self._masks, rows)

    def log_likelihoods(self, lattice: Lattice | LongLattice, indices: Sequence[int]) -> Array:
        if np.isneginf(log_z := lattice.log_z()).any():
            lattice.posterior()  # raises NoPathError, which names the token
        return np.minimum(self.mask(lattice, indices).log_z() - log_z, 0)

    def compared_with(self, predicted: Array) -> Agreement:
        """Compare the labels with each token's predicted label, a number in the model's classes."""
        return self._labels.compared_with(predicted, self._classes, self.starts)

    def _masks(self, topology: Topology) -> Array:
        return topology.state_masks(self.permitted)
