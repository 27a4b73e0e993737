"""Lays a state space out for the kernels.

A cell is the place of one step's score in the flat row of transition scores, as
`kernels.chain.transitions` describes. A slot is a label of the state weights.
"""

from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, round_up, starts_of
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.pairs import Pairs
from fastcrf.jit.primitives import choose_lanes
from fastcrf.kernels.chain.scaled import update_potentials
from fastcrf.kernels.chain.transitions import (
    CELL,
    OTHER,
    OWNER,
    SOURCES,
    TARGETS,
    Edges,
    SharedMatrix,
    SparseEdges,
    StepMatrices,
    Transitions,
)
from fastcrf.kernels.chain.viterbi import LEAD_STATES, Steps
from fastcrf.lattice.state_spaces import NO_WEIGHT, StateSpace

_CELLS_PER_EDGE = 16  # a listed edge costs about as much as this many cells of a dense matrix
_QUICK_MATRIX = 3  # times that, if the matrix is full, stays in the cache and has Viterbi's leads
_STEPS_PER_LISTED = 3  # in lockstep, a listed step costs as much as this many of a full matrix


def _grouped(owners: Array, others: Array, cells: Array, n_states: int) -> Edges:
    """Group steps by their owners. The steps of each owner must be in the order of the others."""
    order = np.argsort(owners.astype(np.min_scalar_type(n_states)), kind="stable")  # by radix
    table = np.empty((len(order), 3), np.int32)
    for column, numbers in ((OWNER, owners), (OTHER, others), (CELL, cells)):
        table[:, column] = numbers[order]
    return Edges(starts_of(np.bincount(owners, minlength=n_states)), table)


def _block_and_listed(
    sources: Array, targets: Array, scores_zero: Array, n_states: int
) -> tuple[Array, Array]:
    """Return the block, as bools by (side, state), and say for each step if it is listed.

    Its targets are the states with the most steps into them. It is empty if it would not pay.
    """
    block, n_into = np.zeros((2, n_states), bool), np.bincount(targets, minlength=n_states)
    block[TARGETS] = n_into == n_into.max()
    n_out = np.bincount(sources[block[TARGETS, targets]], minlength=n_states)
    block[SOURCES] = n_out == np.count_nonzero(block[TARGETS])
    is_listed = ~(scores_zero & block[SOURCES, sources] & block[TARGETS, targets])
    if _STEPS_PER_LISTED * (np.count_nonzero(is_listed) + 2 * n_states) < len(sources):
        return block, is_listed
    return np.zeros_like(block), np.ones_like(is_listed)


class Topology:
    """A lattice's allowed steps and their cells, in one precision. It holds no weights.

    `form` is "dense", "per step", or "any" to list the steps if they are few. With "any",
    `weighted` may name all the chain weights that can be other than 0, so that steps can be free.
    """

    def __init__(
        self,
        space: StateSpace,
        fixed: Array | None,
        n_labels: int,
        dtype: Any,
        form: str = "any",
        weighted: Array | None = None,
    ) -> None:
        self.dtype, self.per_step, self.n_labels = np.dtype(dtype), form == "per step", n_labels
        self.n_states = n_states = len(space.labels)
        self.n_weights = space.n_weights
        self.state_labels = space.labels.astype(np.int32)
        self.slots = None if space.slots is None else space.slots.astype(np.int32)
        self.slot_names = space.slot_names
        self.lanes, self.slot_width = choose_lanes(len(space.slot_names), dtype)
        self.width = round_up(n_states, 8 * len(self.lanes))

        fixed = np.zeros((n_labels + 1, n_labels + 1)) if fixed is None else fixed
        step_scores = fixed[tuple(self.state_labels[space.steps.T])]
        allowed = np.flatnonzero(step_scores > -np.inf)
        narrow = space.steps[allowed].T.astype(np.min_scalar_type(n_states))  # sorts by radix
        allowed = allowed[np.lexsort(narrow)]  # by target, then source
        sources, targets = space.steps[allowed].T.astype(np.int32)

        is_weighted = np.full(space.n_weights + 1, weighted is None or form != "any")
        is_weighted[[] if weighted is None else weighted], is_weighted[NO_WEIGHT] = True, False
        has_weight = is_weighted[space.step_weights[allowed]].any(axis=1) | (form != "any")
        scores_zero = ~has_weight & (step_scores[allowed] == 0)
        self.block, is_listed = _block_and_listed(sources, targets, scores_zero, n_states)
        n_listed, height = int(is_listed.sum()), round_up(n_states, 2)
        has_quick_matrix = self.block.any() and n_states < LEAD_STATES.stop
        cells_per_edge = _CELLS_PER_EDGE * (_QUICK_MATRIX if has_quick_matrix else 1)
        is_sparse = form == "any" and cells_per_edge * n_listed < height * self.width
        # The rows of the dense matrix, or 0 if the steps are listed instead.
        self.height = 0 if is_sparse and n_states > 16 else height
        if self.height:
            cells, self.n_cells = sources * np.int32(self.width) + targets, height * self.width
        else:
            cells = np.where(is_listed, np.cumsum(is_listed, dtype=np.int32) - 1, n_listed)
            self.n_cells = round_up(n_listed + 1, 8 * len(self.lanes))
        self.free_cell = int(cells[np.argmin(is_listed)]) if self.block.any() else -1  # any one's
        self.into = self.listed_into = _grouped(targets, sources, cells, n_states)
        self.out_of = self.listed_out_of = _grouped(sources, targets, cells, n_states)
        if self.block.any():
            allowed, sources, targets, cells = (
                a[is_listed] for a in (allowed, sources, targets, cells)
            )
            self.listed_into = _grouped(targets, sources, cells, n_states)
            self.listed_out_of = _grouped(sources, targets, cells, n_states)

        end_cells = (
            self.n_cells + int64_range(2)[:, np.newaxis] * self.width + int64_range(self.n_states)
        )
        end_scores = np.where(
            space.at_ends, (fixed[-1, space.labels], fixed[space.labels, -1]), -np.inf
        )
        # The score of each cell, start and end when all weights are 0; -inf where it is not
        # allowed.
        self.fixed = np.full(self.n_cells + 2 * self.width, -np.inf)
        self.fixed[self.into.table[:, CELL]] = 0
        self.fixed[cells], self.fixed[end_cells] = step_scores[allowed], end_scores

        # (weight, cell) for each chain weight that is part of a listed cell's score
        parts = (space.step_weights[allowed], cells), (space.end_weights, end_cells)
        links = np.concatenate(
            [
                np.stack(np.broadcast_arrays(ws, cs[..., np.newaxis]), -1).reshape(-1, 2)
                for ws, cs in parts
            ]
        )
        self.links = links[(links[:, 0] != NO_WEIGHT) & (self.fixed[links[:, 1]] > -np.inf)]

    @cached_attribute
    def edge_pairs(self) -> Array:
        """For each edge of `into`: from-label * labels + to-label."""
        labels, table = self.state_labels, self.into.table
        return labels[table[:, OTHER]] * np.int32(self.n_labels) + labels[table[:, OWNER]]

    @cached_attribute
    def steps(self) -> Steps:
        n_rows = 0 if self.height else 2 + self.n_states * (self.free_cell >= 0)
        masks = aligned_zeros((n_rows, self.width), self.dtype)
        if n_rows:
            masks[:2] = np.where(self._padded_block(), 0, -np.inf)
        if n_rows > 2:
            np.add(masks[SOURCES], masks[TARGETS, : self.n_states, np.newaxis], out=masks[2:])
            masks[2 + self.listed_into.table[:, OWNER], self.listed_into.table[:, OTHER]] = -np.inf
        return Steps(self.into, self.height, self.listed_out_of, masks)

    def spare_rows(self, count: int) -> Array:
        """Return Viterbi's scratch for so many threads."""
        return np.empty((count, 0 if self.height else self.width), self.dtype)

    def _padded_block(self) -> Array:
        return np.pad(self.block, ((0, 0), (0, self.width - self.n_states))).astype(self.dtype)

    @cached_attribute
    def block_cells(self) -> Array:
        """The cells of the listed steps within the block."""
        targets, sources, cells = self.listed_into.table.T
        return cells[self.block[SOURCES, sources] & self.block[TARGETS, targets]]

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
        form: SharedMatrix | StepMatrices | SparseEdges
        if self.per_step:
            form = StepMatrices(self.height)
        elif self.height:
            matrix = potentials.reshape(self.height, self.width)
            form = SharedMatrix(matrix, aligned_zeros(matrix.shape, self.dtype))
        else:
            table = self.listed_into.table
            form = SparseEdges(
                self.listed_into,
                self.listed_out_of,
                self._padded_block(),
                np.isin(table[:, CELL], self.block_cells),
                potentials,
                np.zeros(len(table), self.dtype),
                np.zeros(1, bool),
            )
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
        table = self.listed_into.table.astype(np.int64)
        keys = np.append(table[:, OWNER] * self.n_states + table[:, OTHER], -1)
        wanted = targets.astype(np.int64) * self.n_states + sources
        places = np.searchsorted(keys[:-1], wanted)  # which are the cells of listed steps
        return np.where(keys[places] == wanted, places, len(table)).astype(np.int32)

    def state_masks(self, permitted: Array) -> Array:
        """Turn rows of bools per label into rows of 0 or -inf per state."""
        masks = np.full((len(permitted), self.width), -np.inf, self.dtype)
        masks[:, : self.n_states][permitted[:, self.state_labels]] = 0
        return masks
