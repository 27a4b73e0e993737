"""The buffers that the recursions work in."""

from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, starts_of
from fastcrf.jit.decorators import inline_step, view_step
from fastcrf.jit.primitives import view
from fastcrf.kernels.chain.transitions import StepMatrices, Transitions

# Unused rows after each chunk's: prefetching past the end must not steal a neighbour's cache lines.
_GAP = 32

ALPHA, CARRY, MARGINALS, SCORES, SAVED = range(5)  # in `rows`
STEP_POTENTIALS, STEP_SCORES, STEP_RESIDUALS = range(3)  # in `steps`


class Workspace(NamedTuple):
    """Scratch for every chunk, which is one thread's portion of the sequences.

    Pages that no sequence touches cost no memory.
    """

    cuts: Array  # chunk c takes sequences cuts[c]:cuts[c + 1]
    bounds: Array  # and owns rows bounds[c]:bounds[c + 1] of the following
    rows: Array  # (5, rows, width)
    steps: Array  # (3, rows, cells), with no cells unless each token has its own transitions
    slot_rows: Array  # (1, rows, slot width): emission scores, where they differ from the states'
    log_rows: Array  # (2, rows, states) float64: alpha and beta
    per_token: Array  # (rows,) float64: scales, or shifts
    log_potentials: Array  # (chunks, cells + 1) float64
    pending: Array  # (chunks, cells): sum_t alpha[t-1, i] * carry[t, j], not yet times M


class Trellis(NamedTuple):
    """Scratch for one sequence, in the symbols of `scaled`."""

    alpha: Array
    carry: Array  # E, until `backward`; its last row is spare
    marginals: Array  # prior, until `backward`
    scales: Array  # 1 / m[t-1]
    steps: Array  # M per token


class LogTrellis(NamedTuple):
    """Scratch for one sequence in log space."""

    alpha: Array
    beta: Array
    shifts: Array  # per token: what was subtracted from its row in the latest pass
    spare: Array  # three rows, which `logspace` describes
    potentials: Array  # exp(shared score - top) per cell, then top


def make_workspace(
    longest: Any, cuts: Array, transitions: Transitions, slot_width: int = 0
) -> Workspace:
    """Allocate a workspace in which chunk c can hold a sequence of longest[c] tokens."""
    bounds = starts_of(np.add(longest, _GAP))
    n_rows, n_cells, dtype = int(bounds[-1]), len(transitions.potentials), transitions.scores.dtype
    has_step_matrices = isinstance(transitions.form, StepMatrices)
    step_cells = n_cells if has_step_matrices else 0
    return Workspace(
        cuts,
        bounds,
        aligned_zeros((5, n_rows, (len(transitions.scores) - n_cells) // 2), dtype),
        aligned_zeros((3, n_rows, step_cells), dtype),
        aligned_zeros((1, n_rows, slot_width), dtype),
        np.empty((2, n_rows, len(transitions.into.starts) - 1)),
        np.empty(n_rows),
        np.empty((len(longest), n_cells + 1)),
        aligned_zeros((len(longest), n_cells), dtype),
    )


def longest_per_chunk(starts: Array, cuts: Array) -> list[int]:
    lengths = np.diff(starts)
    return [int(lengths[cuts[c] : cuts[c + 1]].max(initial=0)) for c in range(len(cuts) - 1)]


@view_step
def scratch(arrays: Array, which: int, first: int, n_rows: int) -> tuple[Array]:
    """Return ``arrays[which, first : first + n_rows]``."""
    _, all_rows, width = arrays.shape
    return (view(arrays, (which * all_rows + first) * width, (n_rows, width)),)


@inline_step
def chunk_trellis(work: Workspace, chunk: int, n_tokens: int) -> Trellis:
    """Return views of the chunk's workspace for a sequence of this length."""
    first = work.bounds[chunk]
    return Trellis(
        scratch(work.rows, ALPHA, first, n_tokens),
        scratch(work.rows, CARRY, first, n_tokens + 1),
        scratch(work.rows, MARGINALS, first, n_tokens),
        view(work.per_token, first, (n_tokens,)),
        scratch(work.steps, STEP_POTENTIALS, first, n_tokens),
    )


@inline_step
def chunk_log_trellis(work: Workspace, chunk: int, n_tokens: int) -> LogTrellis:
    """Return log-space views of the chunk's workspace for a sequence of this length."""
    first, n_cells = work.bounds[chunk], work.log_potentials.shape[1]
    return LogTrellis(
        scratch(work.log_rows, 0, first, n_tokens),
        scratch(work.log_rows, 1, first, n_tokens),
        view(work.per_token, first, (n_tokens,)),
        scratch(work.log_rows, 0, first + n_tokens, 3),
        view(work.log_potentials, chunk * n_cells, (n_cells,)),
    )
