"""Labels that are given for X, as masks on its lattices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, split_runs, take_runs
from fastcrf.core.spans import SegmentLabels, are_span_labels, relabel
from fastcrf.features.labels import Label, Labels, number_labels, place
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.long_lattice import LongLattice
from fastcrf.lattice.topology import Topology
from fastcrf.utils import flatten


def as_segments_write_them(labels: Labels, starts: Array, classes: Sequence[Label]) -> Labels:
    """Convert span labels to the scheme and spelling of a semi-Markov model with these classes."""
    if labels.ids.min(initial=0) < 0 or not are_span_labels([*labels.classes, *classes]):
        return labels
    spelling = {label.replace("_", "-", label[1:2] == "_"): label for label in map(str, classes)}
    y = relabel(split_runs(labels.per_token(), starts), SegmentLabels(classes).scheme)
    return number_labels([spelling.get(label, label) for label in flatten(y)])


class Known:
    def __init__(self, labels: Labels, starts: Array, classes: Sequence[Label]) -> None:
        self.ids, self.starts = labels.ids, starts
        self._labels, self.permitted = labels, labels.permitted(classes)

    def check(self) -> "Known":
        """Refuse labels that the model lacks."""
        strange = (self.permitted.sum(axis=1) == 0)[self.ids]
        if strange.any():
            token = int(strange.argmax())
            raise ValueError(
                f"{place(self.starts, token)}: the model has no label "
                f"{self._labels.entries()[self.ids[token]]!r}; its labels are in classes_"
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
            lattice.posterior()  # says where
        return np.minimum(self.mask(lattice, indices).log_z() - log_z, 0)

    def right(self, predicted: Array) -> tuple[Array, Array]:
        """Say for each token if its prediction fits its label, and if it has a label at all."""
        return self.permitted[self.ids, predicted], self.ids != -1

    def _masks(self, topology: Topology) -> Array:
        return topology.state_masks(self.permitted)
