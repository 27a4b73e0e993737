"""Stochastic gradient descent, at the cost of only the weights touched.

Update n has the rate eta / (1 + eta * shrinkage * n), and L2 shrinks all weights by
1 - rate * shrinkage. Those factors multiply out to scale = 1 / (1 + eta * shrinkage * n). So the
weights are kept as scale * table, and an update is just table -= eta * gradient.

L1 is the cumulative penalty of Tsuruoka et al. (2009). `owed` is the total penalty that any weight
could have had so far, and a weight catches up with it whenever a sequence touches that weight.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel, step
from fastcrf.jit.primitives import Lanes, as_item, get, put
from fastcrf.kernels.chain.scaled import derive_potentials
from fastcrf.kernels.learn.gradient import GradientJob, add_sequence, flush_pairs
from fastcrf.kernels.learn.potentials import Channel
from fastcrf.kernels.linear import clear


class Schedule(NamedTuple):
    eta: float
    shrinkage: float  # 2 * c2 / sequences
    sparsity: float  # c1 / sequences
    updates_done: int
    stride: int  # updates per step of this thread: the number of threads


class ChainWeights(NamedTuple):
    """The weights of transitions, starts and ends, and the cells whose scores they are part of."""

    table: Array
    links: Array  # (links, 2): (weight, cell)
    fixed: Array  # per cell: its score when all weights are 0


class Paid(NamedTuple):
    """The L1 penalty that each cell of each table has had. Without L1 they are empty."""

    states: Array
    edges: Array
    chain: Array


@step
def _pay(table: Array, paid: Array, first: int, last: int, owed: float) -> None:
    """Move each weight towards 0, but not past it, by the L1 penalty that it has not yet had."""
    due, zero = as_item(table, owed), as_item(table, 0)
    for cell in range(first, last):
        weight, paid_before = get(table, cell), get(paid, cell)
        down, up = max(zero, weight - (due + paid_before)), min(zero, weight + (due - paid_before))
        moved = down if weight > 0 else up if weight < 0 else zero
        put(table, cell, moved)
        put(paid, cell, paid_before + (moved - weight))


pay_penalty = kernel(_pay)


@inline_step
def _pay_touched(channel: Channel | None, s: int, paid: Array, owed: float) -> None:
    if channel is not None:
        data, table, width = channel.data, channel.table, len(channel.bias)
        _pay(table, paid, 0, data.dense.shape[1] * width, owed)
        for k in range(data.hot_starts[data.starts[s]], data.hot_starts[data.starts[s + 1]]):
            _pay(table, paid, data.hot_cells[k] + 0, data.hot_cells[k] + width, owed)
        for k in range(data.cold_starts[s], data.cold_starts[s + 1]):
            _pay(table, paid, data.cold_cells[k] + 0, data.cold_cells[k] + 1, owed)


@step
def set_transitions(job: GradientJob, chain: ChainWeights, scale: float, lanes: Lanes) -> None:
    """Make the job's transitions those of scale * the chain's table."""
    scores, links = job.transitions.scores, chain.links
    for cell in range(len(scores)):
        put(scores, cell, get(chain.fixed, cell))
    for k in range(len(links)):
        weight, cell = get(links, (k, 0)), get(links, (k, 1))
        put(scores, cell, get(scores, cell) + scale * get(chain.table, weight))
    derive_potentials(job.transitions, lanes)


@step
def add_chain_sums(job: GradientJob, chain: ChainWeights, out: Array) -> None:
    """Add the job's sum for each cell to the weights that are part of that cell."""
    for k in range(len(chain.links)):
        weight, cell = get(chain.links, (k, 0)), get(chain.links, (k, 1))
        put(out, weight, get(out, weight) + get(job.chain_sums, (0, cell)))


@kernel
def descend(
    job: GradientJob,
    chain: ChainWeights,
    paid: Paid,
    order: Array,
    schedule: Schedule,
    lanes: Lanes,
) -> float:
    """Update the tables once per sequence in `order`. Return the sum of the losses met."""
    eta, loss = schedule.eta, 0.0
    for n in range(len(order)):
        s, age = order[n], schedule.updates_done + n * schedule.stride
        scale = 1 / (1 + eta * schedule.shrinkage * age)
        set_transitions(job, chain, scale, lanes)
        clear(job.chain_sums)
        loss += add_sequence(job, 0, s, scale, -eta, lanes)
        flush_pairs(job, 0)
        add_chain_sums(job, chain, chain.table)
        if schedule.sparsity > 0:
            owed = eta * schedule.sparsity * (age + 1)
            _pay_touched(job.states, s, paid.states, owed)
            _pay_touched(job.edges, s, paid.edges, owed)
            _pay(chain.table, paid.chain, 0, len(chain.table), owed)
    return loss
