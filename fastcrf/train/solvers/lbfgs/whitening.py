"""A preconditioner for columns of numbers that are correlated, or have offsets.

For the weights of one label, the Hessian is about 2 * c2 * I + variance * X'X. An offset or a
shared signal gives X'X a few eigenvalues that are thousands of times the rest, and L-BFGS would
spend hundreds of steps on finding their directions. So the weights of these columns get a power of
that matrix's inverse as H0. It changes only the way to the optimum.

It is not used with L1, because OWL-QN drops parts of a step, which ruins a whitened one.
"""

import math
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, round_up, take_runs
from fastcrf.core.concurrency import no_fork
from fastcrf.core.tokens import concatenated
from fastcrf.kernels.dense import add_product
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.samples import runs_of_tokens, values_in
from fastcrf.train.solvers.lbfgs.preconditioner import (
    COUNT_POWER,
    Preconditioner,
    diagonal_preconditioners,
    prior_curvature,
)

# Measured on transformers' vectors, sensors and synthetic tables. The whole inverse is slower,
# since the curvature comes from the tokens in doubt alone, and X'X is that of all.
_POWER, _VARIANCE = 0.75, 0.01
# The eigenvectors take columns^3, and a fit about this times tokens * columns.
_WORK_OF_A_FIT, _MOST_COLUMNS = 1000, 4096
_TOKENS_PER_COLUMN, _LEAST_SAMPLE, _RUN_TOKENS = 8, 8192, 256  # of the sample that gives X'X
_RUNS_AT_ONCE = 4


def whitened_columns(problem: Problem) -> Array:
    """Return the columns that most tokens have, if some of them hold real numbers."""
    chosen, (entries, squares) = problem.weight_set, problem.weight_set.totals
    columns = np.flatnonzero(2 * entries > chosen.n_tokens)
    columns = columns[chosen.states.starts[columns + 1] > chosen.states.starts[columns]]
    is_cheap = len(columns) <= min(_MOST_COLUMNS, math.sqrt(_WORK_OF_A_FIT * chosen.n_tokens))
    has_numbers = bool(np.any(squares[columns] != entries[columns]))
    is_plain = problem.settings.c1 == 0 and chosen.ties is None
    return columns if is_cheap and has_numbers and is_plain else columns[:0]


def _gram_matrix(problem: Problem, columns: Array) -> Array:
    gram, n_tokens = np.zeros((len(columns), len(columns))), 0
    n_runs = max(_TOKENS_PER_COLUMN * len(columns), _LEAST_SAMPLE) // _RUN_TOKENS
    runs = runs_of_tokens(problem.parts, _RUN_TOKENS, n_runs)
    for first in range(0, len(runs), _RUNS_AT_ONCE):
        tokens = concatenated(runs[first : first + _RUNS_AT_ONCE])
        values = values_in(tokens, columns, problem.shape.n_columns)
        gram += values.T @ values
        n_tokens += len(values)
    return gram * (problem.mean_weight * problem.weight_set.n_tokens / n_tokens)


class Whitening(Preconditioner):
    """Its block is one matrix for all labels, and shares the diagonal's gamma."""

    def __init__(self, diagonal: Array, problem: Problem, columns: Array) -> None:
        super().__init__(diagonal)
        states, n_slots = problem.weight_set.states, len(problem.shape.topology.slot_names)
        starts, self.places = take_runs(states.starts, columns)
        owners = np.repeat(int64_range(len(columns)), np.diff(starts))
        self._cells, self._width = (owners, states.labels[self.places]), round_up(n_slots, 8)
        self.diagonal[self.places], self._gamma = 0, 1.0

        with no_fork:
            eigenvalues, vectors = np.linalg.eigh(_gram_matrix(problem, columns))
        prior, n_labels = prior_curvature(problem.settings), len(problem.shape.labels.classes)
        curvatures = 1 + _VARIANCE / (n_labels * prior) * np.maximum(eigenvalues, 0)
        # A direction without data gets what the diagonal gives a rare attribute. H0 is kept as
        # U diag(factors) U', since rounding the product could make it indefinite.
        self._factors = (prior**-COUNT_POWER * curvatures**-_POWER).astype(diagonal.dtype)
        self._turns = [np.ascontiguousarray(m, diagonal.dtype) for m in (vectors.T, vectors)]

    def _turned(self, rows: Array, side: int) -> Array:
        out, none = np.zeros_like(rows), self.diagonal[:0]
        add_product(1, 1, self._turns[side], rows, out, none, none)
        return out

    def _by_eigenvector(self, vector: Array) -> Array:
        rows = aligned_zeros((len(self._factors), self._width), self.diagonal.dtype)
        rows[self._cells] = vector
        return self._turned(rows, 0)

    def _square(self, vector: Array) -> float:
        """Return the block's part of v.H0.v, without gamma."""
        turned = self._by_eigenvector(vector[self.places])
        return float(np.einsum("aj,aj,a", turned, turned, self._factors, dtype=np.float64))

    def times_block(self, vector: Array) -> Array:
        turned = self._by_eigenvector(vector) * self._factors[:, np.newaxis]
        return self._gamma * self._turned(turned, 1)[self._cells]

    def fit_scale(self, s: Array, y: Array, s_y: float, y_y: float) -> bool:
        return bool(0 < y_y + self._square(y) < math.inf)

    def scale(self, y: Array, s_y: float, y_y: float) -> float:
        self._gamma = float(s_y / (y_y + self._square(y)))
        return self._gamma

    def first_scale(self, gradient: Array) -> float:
        exact = gradient.astype(np.float64)
        self._gamma = 1 / math.sqrt(np.sum(exact * exact * self.diagonal) + self._square(gradient))
        return self._gamma


def preconditioners(problem: Problem, dtype: Any) -> list[Preconditioner]:
    """Return the usual phase's preconditioner, or with L1 its two."""
    diagonals = diagonal_preconditioners(problem.weight_set, problem.settings).astype(dtype)
    if len(columns := whitened_columns(problem)):
        return [Whitening(diagonals[0], problem, columns)]
    return list(map(Preconditioner, diagonals))
