"""Labels that are given for X, as masks on its lattices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.features.labels import Label, Labels, place
from fastcrf.kernels.arrays import Array, take_runs
from fastcrf.lattice import Lattice
from fastcrf.long_lattice import LongLattice
from fastcrf.topology import Topology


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
        return np.minimum(self.mask(lattice, indices).log_z() - lattice.posterior().log_z, 0)

    def right(self, predicted: Array) -> tuple[Array, Array]:
        """Say for each token if its prediction fits its label, and if it has a label at all."""
        return self.permitted[self.ids, predicted], self.ids != -1

    def _masks(self, topology: Topology) -> Array:
        return topology.state_masks(self.permitted)
