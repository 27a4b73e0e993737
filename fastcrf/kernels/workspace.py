"""The buffers that the recursions work in."""

from typing import Any, NamedTuple

import numpy as np

from fastcrf.kernels.arrays import Array, aligned_zeros, round_up, starts_of
from fastcrf.kernels.jit import inline_step
from fastcrf.kernels.scaled import Transitions, Trellis
from fastcrf.kernels.simd import choose_lanes

# Unused rows after each chunk's: prefetching past the end must not steal a neighbour's cache lines.
_GAP = 32


class Workspace(NamedTuple):
    """Scratch for every chunk. Pages that no sequence touches cost no memory."""

    cuts: Array  # chunk c takes sequences cuts[c]:cuts[c + 1]
    bounds: Array  # and owns rows bounds[c]:bounds[c + 1] of the following
    rows: Array  # (4, rows, width): alpha, carry, marginals and emission scores
    log_rows: Array  # (2, rows, labels) float64: alpha and beta
    per_token: Array  # (rows,) float64: scales, or shifts


class LogTrellis(NamedTuple):
    """Scratch for one sequence in log space."""

    alpha: Array
    beta: Array
    shifts: Array
    terms: Array


def make_workspace(starts: Array, cuts: Array, n_labels: int, dtype: Any) -> Workspace:
    """Give each chunk room for its longest sequence."""
    lengths = np.diff(starts)
    longest = [lengths[cuts[c] : cuts[c + 1]].max(initial=0) for c in range(len(cuts) - 1)]
    bounds = starts_of(np.add(longest, _GAP))
    n_rows, width = int(bounds[-1]), choose_lanes(n_labels, dtype)[1]
    return Workspace(
        cuts,
        bounds,
        aligned_zeros((4, n_rows, width), dtype),
        np.empty((2, n_rows, n_labels)),
        np.empty(n_rows),
    )


def label_padding(n_labels: int, dtype: Any) -> Array:
    """Return a row of scores that is 0 for the labels and -inf beyond them."""
    row = aligned_zeros((choose_lanes(n_labels, dtype)[1],), dtype)
    row[n_labels:] = -np.inf
    return row


def make_transitions(matrices: Array, dtype: Any) -> Transitions:
    """Pad a stack of transition matrices. The scaled recursions also need `update_potentials`."""
    n_matrices, n_labels, _ = matrices.shape
    shape = round_up(n_labels, 2), choose_lanes(n_labels, dtype)[1]
    scores = aligned_zeros((n_matrices, *shape), dtype)
    scores[:] = -np.inf
    scores[:, :n_labels, :n_labels] = matrices
    potentials, transposed = aligned_zeros((2, *shape), dtype)
    return Transitions(scores, potentials, transposed, np.zeros(1), n_labels)


@inline_step
def own_trellis(work: Workspace, chunk: int) -> tuple[Trellis, Array]:
    """Return a chunk's trellis, and its rows for emission scores."""
    own, rows = slice(work.bounds[chunk], work.bounds[chunk + 1]), work.rows
    return Trellis(rows[0][own], rows[1][own], rows[2][own], work.per_token[own]), rows[3][own]


@inline_step
def own_log_trellis(work: Workspace, chunk: int) -> LogTrellis:
    first, last = work.bounds[chunk], work.bounds[chunk + 1] - 1
    alpha, beta = work.log_rows[0], work.log_rows[1]
    own = slice(first, last)
    return LogTrellis(alpha[own], beta[own], work.per_token[own], alpha[last : last + 1])
