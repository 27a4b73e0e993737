"""The negative log-likelihood of a corpus, summed over threads."""

from collections.abc import Callable

import numpy as np

from fastcrf.kernels.arrays import Array, aligned_zeros
from fastcrf.kernels.gradient import Sums, gather, scatter, sum_gradient
from fastcrf.kernels.scaled import Transitions, update_potentials
from fastcrf.kernels.threads import balanced_cuts
from fastcrf.kernels.workspace import make_transitions, make_workspace
from fastcrf.train.problem import Problem

# objective(weights, gradient) returns the loss without penalties, and fills in its gradient.
Objective = Callable[[Array, Array], float]

_BUFFER_BYTES = 2**30  # of gradient buffers; past it, more threads only wait for memory
_WORK_PER_THREAD = 10_000  # in tokens x padded labels: less is not worth waking a thread for


def make_sums(n_chunks: int, n_cells: int, transitions: Transitions) -> Sums:
    shape, dtype = (n_chunks, *transitions.potentials.shape), transitions.potentials.dtype
    return Sums(
        aligned_zeros((n_chunks, n_cells), dtype),
        aligned_zeros(shape, dtype),
        aligned_zeros(shape, np.float64),
        np.zeros(n_chunks),
    )


def zero_transitions(problem: Problem) -> Transitions:
    n_labels = problem.weight_set.n_labels
    return make_transitions(np.zeros((1, n_labels, n_labels)), problem.layout.dtype)


class Likelihood:
    """An `Objective` over data in this process. The same thread count gives the same bits."""

    def __init__(self, problem: Problem, n_threads: int) -> None:
        self._problem = problem
        layout, data = problem.layout, problem.data
        self._table = layout.new_table()
        self._transitions = zero_transitions(problem)
        by_memory = max(2, _BUFFER_BYTES // max(self._table.cells.nbytes, 1))
        by_work = max(1, len(data.labels) * layout.width // _WORK_PER_THREAD)
        self._n_chunks = min(n_threads, by_memory, by_work, len(data.sequence_weights))
        cuts = balanced_cuts(data.starts, self._n_chunks)
        self._work = make_workspace(data.starts, cuts, layout.n_labels, layout.dtype)
        self._sums = make_sums(self._n_chunks, layout.size, self._transitions)

    def __call__(self, weights: Array, gradient: Array) -> float:
        chosen, layout, data = self._problem.weight_set, self._problem.layout, self._problem.data
        n_chunks, table, transitions, sums = (
            self._n_chunks,
            self._table,
            self._transitions,
            self._sums,
        )
        scatter(n_chunks, n_chunks, weights, layout.cells_of, table.cells)
        transitions.scores[0][chosen.transitions] = weights[chosen.n_states :]
        update_potentials(transitions, layout.lanes)
        sums.transitions.fill(0)
        sum_gradient(n_chunks, data, table, transitions, self._work, sums, layout.lanes)
        gather(n_chunks, n_chunks, sums.cells, layout.cells_of, gradient)
        gradient[chosen.n_states :] = sums.transitions.sum(axis=0)[chosen.transitions]
        return float(sums.loss.sum())
