"""The steps that a path may take, and where their scores are.

The transition scores between two tokens are a flat row, and a place in that row is called a cell.
`transition_scores` is one such row for all tokens, or one per token, for the step into that token.
In the dense forms, the step from i to j is the cell ``i * width + j``, where `width` is the number
of states, padded for SIMD.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, view_step

OWNER, OTHER, CELL = range(3)  # the columns of `Edges.table`


class Edges(NamedTuple):
    """The allowed steps, grouped by the state at one end: their owner."""

    starts: Array  # state s owns table[starts[s]:starts[s + 1]]
    table: Array  # int32 (edges, 3): OWNER, the OTHER end, and the CELL of the score


class SharedMatrix(NamedTuple):
    """The usual form: one dense matrix, padded to (even height, width)."""

    matrix: Array  # a view of the potentials
    transposed: Array


class StepMatrices(NamedTuple):
    """A dense matrix per token."""

    height: int


class SparseEdges(NamedTuple):
    """Few steps among many states. A step's cell is its place in `Transitions.into`."""

    n_edges: int


class Transitions(NamedTuple):
    """The allowed steps of a lattice, with the scores that all tokens share."""

    form: SharedMatrix | StepMatrices | SparseEdges
    into: Edges  # grouped by the later state
    out_of: Edges  # grouped by the earlier state
    scores: Array  # the shared cells, then the start and the end score of each state; -inf pads
    potentials: Array  # per cell: M = exp(score - top), floored
    top: Array  # (1,): the highest of the shared cells' scores


class Scores(NamedTuple):
    """A batch of sequences."""

    starts: Array  # of sequences, in tokens
    emissions: Array  # (tokens, width), with the start and end scores added in
    transition_scores: Array  # (1 or tokens, cells)


@inline_step
def row_for(rows: Array, t: int) -> int:
    """Return token t's row in an array with one row per token, or one for all."""
    return min(t, len(rows) - 1)


@view_step
def sequence_rows(rows: Array, first: int, last: int) -> tuple[Array]:
    """Return a sequence's part of an array with one row per token, or one for all."""
    return (rows[first:last] if len(rows) > 1 else rows,)
