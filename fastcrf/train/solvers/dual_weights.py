"""The copies of the weights that dual ascent updates. `dual_tables` has the formulas."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, round_up
from fastcrf.kernels.learn.dual_tables import BLOCK, ProximalTerm, Tables, fill_copy, merge
from fastcrf.kernels.learn.scatter_gather import gather
from fastcrf.train.settings import Settings


class Merged(NamedTuple):
    """Sums over the weights w, after a merge."""

    absolute: float  # sum(|w|)
    square: float  # sum(w^2)
    n_active: float  # the number of non-zero weights
    drift: float  # sum((w - centre)^2 / scale): about what moving the centres to w would gain
    gradient_square: float  # of the proximal term


class DualWeights:
    """A table for each thread, in which weight k has the cell cells_of[k]. Call `load` first.

    Vectors that go in and out have one number per weight. `unshrunk` is u, the weights before
    soft-thresholding. Weight k's proximal coefficient is rho = strength * conditions[k].
    """

    def __init__(
        self, cells_of: Array, n_cells: int, conditions: Array, n_copies: int, settings: Settings
    ) -> None:
        self.cells_of, self.strength, self._c2 = cells_of, 0.0, float(settings.c2)
        size = round_up(n_cells, BLOCK)
        unshrunk, weights = aligned_zeros((2, n_copies, size), np.float32)
        self._centre, self._conditions, scales = aligned_zeros((3, size), np.float32)
        unshrunk[:], scales[:], self._conditions[:] = np.nan, 1, 1
        self._conditions[cells_of] = conditions
        self.tables = Tables(unshrunk, weights, scales, float(settings.c1))

    def load(self, unshrunk: Array, strength: float) -> None:
        """Set u in every copy, and the strength of the proximal term."""
        self.strength = strength
        fill_copy(len(self.tables.weights), self.tables, self._proximal(0), self.cells_of, unshrunk)

    def centre_at(self, centre: Array, strength: float) -> None:
        """Move the centres, and set u as if the expected counts equalled the observed (v = 0)."""
        self._centre[self.cells_of] = centre
        rho = strength * self._conditions[self.cells_of].astype(np.float64)
        self.load(centre * (rho / (2 * self._c2 + rho)), strength)

    def merge(self, strength: float, relaxation: float) -> Merged:
        """Average the copies, move the centres part of the way, and go over to a new strength."""
        self.strength, n_copies = strength, len(self.tables.weights)
        sums = np.zeros((n_copies, 8))  # a cache line for each
        merge(n_copies, self.tables, self._proximal(relaxation), sums)
        return Merged(*sums.sum(axis=0)[: len(Merged._fields)].tolist())

    def read_weights(self, out: Array) -> None:
        gather(1, self.tables.weights[:1], self.cells_of, out)

    def unshrunk_sum(self) -> Array:
        """Return the sum of the copies' u."""
        out = np.empty(len(self.cells_of), np.float32)
        gather(len(self.tables.unshrunk), self.tables.unshrunk, self.cells_of, out)
        return out

    def _proximal(self, relaxation: float) -> ProximalTerm:
        return ProximalTerm(
            self._centre, self._conditions, float(self.strength), float(relaxation), self._c2
        )
