"""One pass of the steps that `partial_fit` takes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros
from fastcrf.kernels.learn.online_newton import Cells, Learner, learn_online
from fastcrf.kernels.learn.potentials import Channel
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import per_weight, value_scales
from fastcrf.train.solvers.online_tables import OnlineTables

_WEAKEST_PRIOR = 0.02  # times the mean sample weight: it stands in for a c2 near 0


class OptimiserState(NamedTuple):
    """What is kept of each weight between batches."""

    weights: Array
    precision: Array
    paid: Array  # of the L1 penalty


def pass_once(
    problem: Problem, state: OptimiserState, orders: Iterable[tuple[int, Array]]
) -> tuple[OptimiserState, float]:
    """Return the new belief, and the sum of the losses met.

    Precisions are kept for values of at most 1, and scaled to the batch's largest. So no step takes
    a score further through a large value than through a yes-or-no attribute.
    """
    settings, tables = problem.settings, OnlineTables(problem, problem.parts)
    prior = max(2 * settings.c2, _WEAKEST_PRIOR * problem.mean_weight)
    squares = per_weight(problem, np.maximum(value_scales(problem).peak, 1) ** 2, 1)
    tables.write(state.weights, tables.weights)
    gradients, directions = tables.new_tables(), tables.new_tables()
    precision = tables.tables_of(np.maximum(state.precision, prior) * squares, padding=1)
    owed = np.clip(state.paid, -settings.c1, settings.c1)
    paid = tables.tables_of(np.where(state.weights, settings.c1 * np.sign(state.weights), owed))
    cells = list(map(Cells, tables.weights, gradients, directions, precision, paid))

    def probe(channel: Channel, direction: Array) -> Channel:
        return channel._replace(
            table=direction, bias=aligned_zeros(channel.bias.shape, direction.dtype)
        )

    jobs, lanes, loss = tables.jobs(gradients), problem.shape.topology.lanes, 0.0
    for part, order in orders:
        job = jobs[part]
        probes = probe(job.states, directions[0]), job.edges and probe(job.edges, directions[1])
        learner = Learner(cells[0], cells[1], cells[2], *probes, settings.c1)
        loss += learn_online(job, tables.chain, learner, order, lanes)
    weights, precisions, payments = map(tables.read, (tables.weights, precision, paid))
    return OptimiserState(weights, precisions / squares, payments), loss
