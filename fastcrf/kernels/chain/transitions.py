"""The steps that a path may take, and where their scores are.

The transition scores between two tokens are a flat row, and a place in that row is called a cell.
`transition_scores` is one such row for all tokens, or one per token, for the step into that token.
In the dense forms, the step from i to j is the cell ``i * width + j``, where `width` is the number
of states, padded for SIMD.

Among hundreds of labels, most pairs have no weight. Such steps score 0, and are called free if they
lie in the block: a set of sources that may all step to each of a set of targets. Without
constraints, both are all the states. The recursions then need to visit only the other steps, which
are called listed. `sparse_edges` has the formula.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, view_step

OWNER, OTHER, CELL = range(3)  # the columns of `Edges.table`
SOURCES, TARGETS = range(2)  # the two sides of the block

MOST_CANCELLATION = 32.0  # see `sparse_edges`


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
    """Few listed steps among many states.

    A listed step's cell is its place in `into`. The free steps share the cell after the last.
    """

    into: Edges
    out_of: Edges
    block: Array  # (2, width): 1 for the block's SOURCES and TARGETS, and 0 for other states
    is_in_block: Array  # per listed step
    potentials: Array  # the same array as in `Transitions`
    excess: Array  # per listed step: its potential, less that of the free steps within the block
    may_cancel: Array  # (1,): is some potential in the block far below theirs?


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
