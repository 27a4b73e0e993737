"""Learning from one sequence at a time, with no learning rate.

Each weight has a precision h: 2 * c2 at first, plus a fraction of each squared gradient so far.
That is the diagonal of a Laplace approximation to all the sequences so far. A sequence with the
gradient g then minimises  loss(w + d) + sum h d^2 / 2  along d = -t g / h, by one step of Newton:

    t = q / (q + C),    q = sum g^2 / h,    C = sum |residual| * (change of its score)^2.

A residual is a marginal less its gold value. Its size bounds the label's variance, and is near 1
where the model is sure and wrong, so that no score moves by much more than 1.

L1 is paid once for the whole stream, as in FTRL-Proximal (McMahan, 2011): a weight stays at 0 until
its gradients sum to more than c1. With z = w h / t + paid - g, it is soft_threshold(z, c1) t / h.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel, step, step_by_type, summing_step
from fastcrf.jit.primitives import Lanes, as_item, get, put
from fastcrf.kernels.chain.workspace import MARGINALS, SCORES, STEP_RESIDUALS, STEP_SCORES, scratch
from fastcrf.kernels.learn.gradient import GradientJob, add_sequence, flush_pairs
from fastcrf.kernels.learn.potentials import Channel, emission_scores
from fastcrf.kernels.learn.sgd import ChainWeights, add_chain_sums, set_transitions
from fastcrf.kernels.linear import clear

# The fraction of a squared gradient that is added to the precision. The square estimates the
# curvature only near the optimum, and early ones are far larger.
_PRECISION_GAIN = 0.1


class Cells(NamedTuple):
    """Tables of one layout. `gradient` and `direction` are 0 between sequences."""

    weights: Array
    gradient: Array
    direction: Array  # g / h
    precision: Array
    paid: Array  # the part of the L1 penalty that each weight has absorbed, from -c1 to c1


class Learner(NamedTuple):
    states: Cells
    edges: Cells
    chain: Cells
    # The job's channels with `direction` as their table and no bias: they score the direction.
    state_probe: Channel
    edge_probe: Channel | None
    c1: float


class _SetDirection(NamedTuple):
    sample_weight: float


class _TakeStep(NamedTuple):
    length: float  # t
    c1: float


@summing_step
def _set_direction(task: _SetDirection, cells: Cells, first: int, last: int) -> float:
    """Turn the gradient into the direction, and return its part of q.

    It clears the gradient, so a second visit to a cell adds nothing.
    """
    gain, q = (
        as_item(cells.weights, _PRECISION_GAIN / task.sample_weight),
        as_item(cells.weights, 0),
    )
    for cell in range(first, last):
        g = get(cells.gradient, cell)
        precision = get(cells.precision, cell) + g * gain * g
        put(cells.precision, cell, precision)
        put(cells.direction, cell, get(cells.direction, cell) + g / precision)
        put(cells.gradient, cell, 0)
        q += g / precision * g
    return float(q)


@step
def _take_step(task: _TakeStep, cells: Cells, first: int, last: int) -> float:
    """Move the weights by -t * direction, apply the L1 penalty, and clear the direction."""
    length, c1 = as_item(cells.weights, task.length), as_item(cells.weights, task.c1)
    for cell in range(first, last):
        direction, precision = get(cells.direction, cell), get(cells.precision, cell) / length
        weight, paid_before = get(cells.weights, cell), get(cells.paid, cell)
        unpenalised = weight - length * direction
        paid = min(max(precision * unpenalised + paid_before, -c1), c1)
        moved = (
            unpenalised + (paid_before - paid) / precision
            if abs(paid) == c1
            else as_item(cells.weights, 0)
        )
        put(cells.weights, cell, moved if direction != 0 else weight)
        put(cells.paid, cell, paid if direction != 0 else paid_before)
        put(cells.direction, cell, 0)
    return 0.0


_visit = step_by_type({_SetDirection: _set_direction, _TakeStep: _take_step})


@step
def _visit_channel(
    task: _SetDirection | _TakeStep, cells: Cells, channel: Channel | None, s: int
) -> float:
    total = 0.0
    if channel is not None:
        data, width = channel.data, len(channel.bias)
        total += _visit(task, cells, 0, data.dense.shape[1] * width)
        for k in range(data.hot_starts[data.starts[s]], data.hot_starts[data.starts[s + 1]]):
            total += _visit(task, cells, data.hot_cells[k] + 0, data.hot_cells[k] + width)
        for k in range(data.cold_starts[s], data.cold_starts[s + 1]):
            total += _visit(task, cells, data.cold_cells[k] + 0, data.cold_cells[k] + 1)
    return total


@inline_step
def _visit_touched(task: _SetDirection | _TakeStep, learner: Learner, s: int) -> float:
    """Do a task on every weight that sequence s touches, and return the sum of its results."""
    total = _visit(task, learner.chain, 0, len(learner.chain.weights))
    total += _visit_channel(task, learner.states, learner.state_probe, s)
    return total + _visit_channel(task, learner.edges, learner.edge_probe, s)


@step
def _curvature(
    probe: Channel | None, s: int, rows: Array, changed: int, residual: int, lanes: Lanes
) -> float:
    """Return a channel's part of C. `rows` has the residuals, and scratch for the changes."""
    total = 0.0
    if probe is not None:
        n_tokens = probe.data.starts[s + 1] - probe.data.starts[s]
        changes = scratch(rows, changed, 0, n_tokens)
        residuals = scratch(rows, residual, 0, n_tokens)
        emission_scores(probe, s, 1.0, changes, lanes)
        for t in range(n_tokens):
            for j in range(changes.shape[1]):
                change = get(changes, (t, j))
                total += abs(get(residuals, (t, j))) * change * change
    return total


@kernel
def learn_online(
    job: GradientJob, chain: ChainWeights, learner: Learner, order: Array, lanes: Lanes
) -> float:
    """Take a step for each sequence in `order`. Return the sum of the losses met."""
    work, starts, loss = job.work, job.states.data.starts, 0.0
    for s in order:
        if starts[s] == starts[s + 1] or job.gold.weights[s] == 0:
            continue
        set_transitions(job, chain, 1.0, lanes)
        clear(job.chain_sums)
        loss += add_sequence(job, 0, s, 1.0, 1.0, lanes)
        flush_pairs(job, 0)
        add_chain_sums(job, chain, learner.chain.gradient)

        q = _visit_touched(_SetDirection(job.gold.weights[s]), learner, s)
        curvature = _curvature(learner.state_probe, s, work.rows, SCORES, MARGINALS, lanes)
        curvature += _curvature(
            learner.edge_probe, s, work.steps, STEP_SCORES, STEP_RESIDUALS, lanes
        )
        for k in range(len(chain.links)):
            change = get(learner.chain.direction, get(chain.links, (k, 0)))
            curvature += abs(get(job.chain_sums, (0, get(chain.links, (k, 1))))) * change * change
        _visit_touched(_TakeStep(q / (q + curvature) if q > 0 else 1.0, learner.c1), learner, s)
    return loss
