"""Stochastic gradient descent with L2 shrinkage, at the cost of only the weights touched."""

from typing import NamedTuple

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.gradient import Sums, flush_pairs, residuals
from fastcrf.kernels.jit import kernel, step
from fastcrf.kernels.potentials import Packed, Table, add_expected_counts, emission_scores
from fastcrf.kernels.scaled import Transitions, derive_potentials
from fastcrf.kernels.simd import Lanes, as_item, get, put
from fastcrf.kernels.workspace import Workspace, own_trellis

_SMALLEST_SCALE = 1e-6


class Learner(NamedTuple):
    """Weights being updated in place, with 1 wherever a cell is a weight and 0 elsewhere."""

    table: Table
    state_exists: Table
    transitions: Transitions
    transition_exists: Array


class Schedule(NamedTuple):
    """The n-th update has the rate eta / (1 + eta * shrinkage * n)."""

    eta: float
    shrinkage: float  # 2 * c2 / sequences
    updates_done: int


@step
def _rescale(values: Array, factor: float) -> None:
    for k in range(len(values)):
        put(values, k, get(values, k) * as_item(values, factor))


@kernel
def descend(
    data: Packed,
    order: Array,
    schedule: Schedule,
    learner: Learner,
    work: Workspace,
    sums: Sums,
    lanes: Lanes,
) -> float:
    """Update the weights once per sequence in `order`. Return the sum of the losses met.

    State weights are kept as scale * table, so that shrinking them all is one multiplication.
    """
    table, transitions = learner.table, learner.transitions
    trellis, scores = own_trellis(work, 0)
    loss, scale = 0.0, 1.0
    for n in range(len(order)):
        s = order[n]
        labels, weight = data.labels[data.starts[s] : data.starts[s + 1]], data.sequence_weights[s]
        age = schedule.updates_done + n + 1
        rate = schedule.eta / (1 + schedule.eta * schedule.shrinkage * age)
        decay = 1 - rate * schedule.shrinkage
        if len(labels):
            derive_potentials(transitions, lanes)
            emission_scores(data, s, table, scale, scores[: len(labels)], lanes)
            loss += weight * residuals(labels, weight, transitions, work, sums, 0, lanes)
            flush_pairs(transitions, sums, 0)
            change = trellis.marginals[: len(labels)]
            _rescale(change.reshape(change.size), -rate / (scale * decay))
            add_expected_counts(data, s, change, table, learner.state_exists, lanes)
        for i in range(transitions.n_labels):
            for j in range(transitions.n_labels):
                slope = get(sums.transitions, (0, i, j)) * get(learner.transition_exists, (i, j))
                moved = decay * get(transitions.scores, (0, i, j)) - rate * slope
                put(transitions.scores, (0, i, j), moved)
                put(sums.transitions, (0, i, j), 0)
        scale *= decay
        if scale < _SMALLEST_SCALE or n == len(order) - 1:
            _rescale(table.cells, scale)
            scale = 1.0
    return loss
