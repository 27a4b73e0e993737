"""The scaled recursions' products with a list of edges. `forms` says what each step does.

The error bound of `scaled` needs every step to have a potential of at least the floor. Adding
floor * (the row's sum) to each product gives the forbidden steps theirs without visiting them.
"""

from typing import Any

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import FLOOR, Lanes, get, load, panel_size, put, store, total, zeros
from fastcrf.kernels.chain.transitions import CELL, OTHER, OWNER, SparseEdges, Transitions
from fastcrf.kernels.chain.workspace import Trellis


@inline_step
def _product(
    edges: Array, potentials: Array, rows: Array, t: int, carry: Array, p: int, lanes: Lanes
) -> Any:
    """Return the panel at column p of the product of rows[t] with the edges' potentials.

    The whole product is worked out when p is 0, and kept in carry's spare last row.
    """
    spare = len(carry) - 1
    if p == 0:
        sums = zeros(rows, lanes)
        for q in range(0, rows.shape[1], panel_size(lanes)):
            sums += load(rows, (t, q), lanes)
        floor = zeros(rows, lanes) + FLOOR * total(sums)
        for q in range(0, rows.shape[1], panel_size(lanes)):
            store(carry, (spare, q), floor)
        for e in range(len(edges)):  # by sender, so that one addition seldom waits for the last
            sent = get(rows, (t, get(edges, (e, OWNER)))) * get(potentials, get(edges, (e, CELL)))
            receiver = spare, get(edges, (e, OTHER))
            put(carry, receiver, get(carry, receiver) + sent)
    return load(carry, (spare, p), lanes)


@inline_step
def incoming(
    form: SparseEdges, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> Any:
    edges = transitions.out_of.table
    return _product(edges, transitions.potentials, trellis.alpha, t - 1, trellis.carry, p, lanes)


@inline_step
def outgoing(
    form: SparseEdges, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> Any:
    edges = transitions.into.table
    return _product(edges, transitions.potentials, trellis.carry, t + 1, trellis.carry, p, lanes)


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
    edges, alpha, carry = transitions.into.table, trellis.alpha, trellis.carry
    for t in range(first, last - 3, 4):  # four tokens share an edge's loads and its store
        for e in range(form.n_edges):
            i, j = get(edges, (e, OTHER)), get(edges, (e, OWNER))
            sums = get(out, (0, e))
            for u in range(t, t + 4):
                sums += get(alpha, (u - 1, i)) * get(carry, (u, j))
            put(out, (0, e), sums)
    for t in range(last - (last - first) % 4, last):
        for e in range(form.n_edges):
            i, j = get(edges, (e, OTHER)), get(edges, (e, OWNER))
            put(out, (0, e), get(out, (0, e)) + get(alpha, (t - 1, i)) * get(carry, (t, j)))
