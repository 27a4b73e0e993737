"""The scaled recursions' products with a list of edges. `forms` says what each step does.

Two kinds of step are not listed. The error bound of `scaled` needs every step to have a potential
of at least the floor, so floor * (the row's sum) is added to each product for the forbidden ones.
The free steps of `transitions` all have one potential b. So within their block M = b + S, where S
is 0 but for the listed steps, and

    alpha @ M = b * sum(alpha) + alpha @ S.

A listed step with a potential far below b cancels most of its part of the first term, and leaves
the rounding error. A product that is under 1 / MOST_CANCELLATION of that term is therefore summed
again over all its steps, so no result loses more than five bits.
"""

from typing import Any

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import FLOOR, Lanes, get, load, panel_size, put, store, total, zeros
from fastcrf.kernels.chain.transitions import (
    CELL,
    MOST_CANCELLATION,
    OTHER,
    OWNER,
    SOURCES,
    TARGETS,
    Edges,
    SparseEdges,
    Transitions,
)
from fastcrf.kernels.chain.workspace import Trellis


@step
def derive(form: SparseEdges) -> None:
    base, least = get(form.potentials, len(form.into.table)), 1.0
    for cell in range(len(form.into.table)):
        potential, is_inside = get(form.potentials, cell), form.is_in_block[cell]
        put(form.excess, cell, potential - base if is_inside else potential)
        least = min(least, potential if is_inside else 1.0)
    form.may_cancel[0] = least * MOST_CANCELLATION < base


@step
def _sum_again(
    form: SparseEdges, side: int, steps: Edges, row: Array, least: float, floor: float, out: Array
) -> None:
    """Sum each product of the block that is under `least` again. `steps` are by receiver."""
    for j in range(len(steps.starts) - 1):
        if get(form.block, (1 - side, j)) > 0 and abs(get(out, j)) < least:
            sums = floor
            for e in range(get(steps.starts, j), get(steps.starts, j + 1)):
                potential = get(form.potentials, get(steps.table, (e, CELL)))
                sums += get(row, get(steps.table, (e, OTHER))) * potential
            put(out, j, sums)


@step
def _product(
    form: SparseEdges, transitions: Transitions, side: int, row: Array, out: Array, lanes: Lanes
) -> None:
    """Set `out` to the product of a row with M, whose SOURCES or TARGETS are the senders."""
    sums = of_block = zeros(row, lanes)
    for p in range(0, len(row), panel_size(lanes)):
        sums += load(row, p, lanes)
        of_block += load(row, p, lanes) * load(form.block, (side, p), lanes)
    floor, shared = (
        FLOOR * total(sums),
        get(form.potentials, len(form.into.table)) * total(of_block),
    )
    for p in range(0, len(row), panel_size(lanes)):
        store(out, p, floor + shared * load(form.block, (1 - side, p), lanes))

    edges = form.out_of.table if side == SOURCES else form.into.table
    for e in range(len(edges)):  # by sender, so that one addition seldom waits for the last
        sent = get(row, get(edges, (e, OWNER))) * get(form.excess, get(edges, (e, CELL)))
        put(out, get(edges, (e, OTHER)), get(out, get(edges, (e, OTHER))) + sent)
    if form.may_cancel[0]:
        steps = transitions.into if side == SOURCES else transitions.out_of
        _sum_again(form, side, steps, row, abs(shared) / MOST_CANCELLATION, floor, out)


@inline_step
def incoming(
    form: SparseEdges, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> Any:
    """The whole product is worked out when p is 0, and kept in carry's spare last row."""
    spare = len(trellis.carry) - 1
    if p == 0:
        _product(form, transitions, SOURCES, trellis.alpha[t - 1], trellis.carry[spare], lanes)
    return load(trellis.carry, (spare, p), lanes)


@inline_step
def outgoing(
    form: SparseEdges, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> Any:
    spare = len(trellis.carry) - 1
    if p == 0:
        _product(form, transitions, TARGETS, trellis.carry[t + 1], trellis.carry[spare], lanes)
    return load(trellis.carry, (spare, p), lanes)


@step
def add_pairs(
    form: SparseEdges,
    transitions: Transitions,
    trellis: Trellis,
    first: int,
    last: int,
    out: Array,
    lanes: Lanes,
) -> None:
    edges, alpha, carry = form.into.table, trellis.alpha, trellis.carry
    for t in range(first, last - 3, 4):  # four tokens share an edge's loads and its store
        for e in range(len(edges)):
            i, j = get(edges, (e, OTHER)), get(edges, (e, OWNER))
            sums = get(out, (0, e))
            for u in range(t, t + 4):
                sums += get(alpha, (u - 1, i)) * get(carry, (u, j))
            put(out, (0, e), sums)
    for t in range(last - (last - first) % 4, last):
        for e in range(len(edges)):
            i, j = get(edges, (e, OTHER)), get(edges, (e, OWNER))
            put(out, (0, e), get(out, (0, e)) + get(alpha, (t - 1, i)) * get(carry, (t, j)))
