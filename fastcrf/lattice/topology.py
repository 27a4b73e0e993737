"""Lays a state space out for the kernels.

A cell is the place of one step's score in the flat row of transition scores, as
`kernels.chain.transitions` describes. A slot is a label of the state weights.
"""

from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, round_up, starts_of
from fastcrf.core.pairs import Pairs
from fastcrf.jit.primitives import choose_lanes
from fastcrf.kernels.chain.scaled import update_potentials
from fastcrf.kernels.chain.transitions import (
    CELL,
    OTHER,
    OWNER,
    Edges,
    SharedMatrix,
    SparseEdges,
    StepMatrices,
    Transitions,
)
from fastcrf.kernels.chain.viterbi import Steps
from fastcrf.lattice.state_spaces import NO_WEIGHT, StateSpace

_CELLS_PER_EDGE = 16  # a listed edge costs about as much as this many cells of a dense matrix


def _grouped(owners: Array, others: Array, cells: Array, n_states: int) -> Edges:
    order = np.lexsort((others, owners))
    table = np.column_stack((owners, others, cells))[order].astype(np.int32)
    return Edges(starts_of(np.bincount(owners, minlength=n_states)), table)


class Topology:
    """A lattice's allowed steps and their cells, in one precision. It holds no weights.

    `form` is "dense", "per step", or "any" to list the steps if they are few.
    """

    def __init__(
        self, space: StateSpace, fixed: Array | None, n_labels: int, dtype: Any, form: str = "any"
    ) -> None:
        self.dtype, self.per_step, self.n_labels = np.dtype(dtype), form == "per step", n_labels
        self.n_states, self.n_weights = len(space.labels), space.n_weights
        self.state_labels = space.labels.astype(np.int32)
        self.slots = None if space.slots is None else space.slots.astype(np.int32)
        self.slot_names = space.slot_names
        self.lanes, self.slot_width = choose_lanes(len(space.slot_names), dtype)
        self.width = round_up(self.n_states, 8 * len(self.lanes))

        fixed = np.zeros((n_labels + 1, n_labels + 1)) if fixed is None else fixed
        step_scores = fixed[tuple(space.labels[space.steps.T])]
        allowed = np.flatnonzero(step_scores > -np.inf)
        allowed = allowed[np.lexsort(space.steps[allowed].T)]  # by target, then source
        sources, targets = space.steps[allowed].T.astype(np.int64)
        height = round_up(self.n_states, 2)
        is_sparse = form == "any" and _CELLS_PER_EDGE * len(allowed) < height * self.width
        # The rows of the dense matrix, or 0 if the steps are listed instead.
        self.height = 0 if is_sparse and self.n_states > 16 else height
        if self.height:
            cells, self.n_cells = sources * self.width + targets, height * self.width
        else:
            cells = int64_range(len(allowed))
            self.n_cells = round_up(len(allowed) + 1, 8 * len(self.lanes))
        self.into = _grouped(targets, sources, cells, self.n_states)
        self.out_of = _grouped(sources, targets, cells, self.n_states)
        self.steps = Steps(self.into, self.height)

        end_cells = (
            self.n_cells + int64_range(2)[:, np.newaxis] * self.width + int64_range(self.n_states)
        )
        end_scores = np.where(
            space.at_ends, (fixed[-1, space.labels], fixed[space.labels, -1]), -np.inf
        )
        # The score of each cell, start and end when all weights are 0; -inf where it is not
        # allowed.
        self.fixed = np.full(self.n_cells + 2 * self.width, -np.inf)
        self.fixed[cells], self.fixed[end_cells] = step_scores[allowed], end_scores

        # (weight, cell) for each chain weight that is part of an allowed cell's score
        parts = (space.step_weights[allowed], cells), (space.end_weights, end_cells)
        links = np.concatenate(
            [
                np.stack(np.broadcast_arrays(ws, cs[..., np.newaxis]), -1).reshape(-1, 2)
                for ws, cs in parts
            ]
        )
        self.links = links[(links[:, 0] != NO_WEIGHT) & (self.fixed[links[:, 1]] > -np.inf)]

        self.cell_pairs = np.zeros(self.n_cells, np.int32)  # from-label * labels + to-label
        self.cell_pairs[cells] = space.labels[sources] * n_labels + space.labels[targets]

    @property
    def cells_per_token(self) -> int:
        """The scores that a lattice holds for each token."""
        return self.width + (self.n_cells if self.per_step else 0)

    def slot_padding(self) -> Array:
        """Return a row of emission scores that is 0 for the slots and -inf beyond them."""
        row = aligned_zeros((self.slot_width,), self.dtype)
        row[len(self.slot_names) :] = -np.inf
        return row

    def by_cell(self, edges: Pairs) -> Pairs:
        """Turn the label pairs of edge weights into cells."""
        return edges._replace(labels=self.cells_of(*np.divmod(edges.labels, self.n_labels)))

    def new_transitions(self) -> Transitions:
        """Return transitions whose scores `set_weights` has yet to fill."""
        scores = aligned_zeros(self.fixed.shape, self.dtype)
        potentials = aligned_zeros((self.n_cells,), self.dtype)
        form: SharedMatrix | StepMatrices | SparseEdges = SparseEdges(len(self.into.table))
        if self.per_step:
            form = StepMatrices(self.height)
        elif self.height:
            matrix = potentials.reshape(self.height, self.width)
            form = SharedMatrix(matrix, aligned_zeros(matrix.shape, self.dtype))
        return Transitions(form, self.into, self.out_of, scores, potentials, np.zeros(1))

    def scores_of(self, chain_weights: Array) -> Array:
        """Return the score of each cell, start and end."""
        weights, cells = self.links.T
        return self.fixed + np.bincount(cells, chain_weights[weights], len(self.fixed))

    def set_weights(self, transitions: Transitions, chain_weights: Array) -> Transitions:
        transitions.scores[:] = self.scores_of(chain_weights)
        if self.dtype == np.float32:
            update_potentials(transitions, self.lanes)
        return transitions

    def per_weight(self, per_cell: Array) -> Array:
        """Sum a number per cell, such as a count, over the cells of each chain weight."""
        return np.bincount(self.links[:, 0], per_cell[self.links[:, 1]], self.n_weights)

    def cells_of(self, sources: Array, targets: Array) -> Array:
        """Return the cells of allowed steps."""
        if self.height:
            return sources * np.int32(self.width) + targets
        table = self.into.table.astype(np.int64)
        keys = table[:, OWNER] * self.n_states + table[:, OTHER]
        places = np.searchsorted(keys, targets.astype(np.int64) * self.n_states + sources)
        return np.append(self.into.table[:, CELL], np.int32(0))[places]

    def state_masks(self, permitted: Array) -> Array:
        """Turn rows of bools per label into rows of 0 or -inf per state."""
        masks = np.full((len(permitted), self.width), -np.inf, self.dtype)
        masks[:, : self.n_states][permitted[:, self.state_labels]] = 0
        return masks
