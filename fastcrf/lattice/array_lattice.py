"""Checks plain arrays of scores and makes a lattice of them."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastcrf.core.arrays import Array, int64_range
from fastcrf.kernels.chain.transitions import Transitions
from fastcrf.lattice import long_lattice
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.long_lattice import LongLattice
from fastcrf.lattice.state_spaces import Structure, state_space
from fastcrf.lattice.topology import Topology

_MAX_SCORE = 1e290  # so that the score of a whole path is finite


@functools.lru_cache(8)
def complete_topology(n_labels: int, dtype: str) -> Topology:
    """Return the first-order lattice in which every step has a cell."""
    return Topology(state_space(Structure(), range(n_labels)), None, n_labels, dtype, "dense")


def _real(values: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def _checked(array: Array, name: str, first_row: int = 0) -> Array:
    scores = array.astype(np.float64)
    unfit = np.argwhere(~((np.abs(scores) <= _MAX_SCORE) | (scores == -np.inf)))
    if len(unfit):
        index = unfit[0].tolist()
        raise ValueError(
            f"{name}{[index[0] + first_row, *index[1:]]} is {scores[tuple(index)]}; "
            f"scores must be finite and at most {_MAX_SCORE:g} in size, or -inf"
        )
    return scores


def lattice_of(
    emissions: ArrayLike, transitions: ArrayLike, start: Any, end: Any
) -> Lattice | LongLattice:
    """Return the float64 lattice of one sequence. A very long one is made a block at a time."""
    emitted, transition_scores = _real(emissions, "emissions"), _real(transitions, "transitions")
    if emitted.ndim != 2 or emitted.shape[1] == 0:
        raise ValueError(f"emissions must have the shape (T, L) with L >= 1, not {emitted.shape}")
    n_tokens, n_labels = emitted.shape
    shared, per_step = (n_labels, n_labels), (max(n_tokens - 1, 0), n_labels, n_labels)
    if transition_scores.shape not in (shared, per_step):
        raise ValueError(
            f"transitions must have the shape {shared} or {per_step}, not {transition_scores.shape}"
        )
    ends = np.zeros((2, n_labels))
    for row, name, values in zip(ends, ("start", "end"), (start, end), strict=True):
        if values is not None:
            if (extra := _real(values, name)).shape != (n_labels,):
                raise ValueError(f"{name} must have the shape ({n_labels},), not {extra.shape}")
            row[:] = _checked(extra, name)
    topology = complete_topology(n_labels, "float64")
    graph: Transitions = topology.new_transitions()

    def block(first: int, last: int) -> Lattice:
        scores = np.full((last - first, topology.width), -np.inf)
        scores[:, :n_labels] = _checked(emitted[first:last], "emissions", first)
        if first == 0:
            scores[:1, :n_labels] += ends[0]
        # no rows, unless this block is the last
        scores[n_tokens - 1 - first :, :n_labels] += ends[1]
        n_rows = 1 if transition_scores.ndim == 2 else max(last - first, 1)
        rows = np.full((n_rows, topology.height, topology.width), -np.inf)
        if transition_scores.ndim == 2:
            rows[0, :n_labels, :n_labels] = _checked(transition_scores, "transitions")
        else:
            rows[1:, :n_labels, :n_labels] = _checked(
                transition_scores[first : last - 1], "transitions", first
            )
        starts, cuts = np.array([0, last - first], np.int64), int64_range(2)
        return Lattice(starts, scores, rows.reshape(n_rows, -1), graph, topology, cuts)

    cells_per_token = topology.width if transition_scores.ndim == 2 else topology.n_cells
    is_long = n_tokens * cells_per_token > long_lattice.LONG_CELLS
    return LongLattice(n_tokens, block) if is_long else block(0, n_tokens)
