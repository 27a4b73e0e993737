"""The scaled recursions' products with one dense matrix. `forms` says what each step does."""

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import Lanes, get, put, view
from fastcrf.kernels.chain.transitions import SharedMatrix, Transitions
from fastcrf.kernels.chain.workspace import Trellis
from fastcrf.kernels.linear import add_outer_products, row_times_matrix


@step
def derive(form: SharedMatrix) -> None:
    for i in range(len(form.matrix)):
        for j in range(len(form.matrix)):
            put(form.transposed, (j, i), get(form.matrix, (i, j)))


@inline_step
def prepare(
    form: object, transitions: Transitions, transition_scores: Array, trellis: Trellis, lanes: Lanes
) -> float:
    return (len(trellis.alpha) - 1) * get(transitions.top, 0)


@inline_step
def incoming(
    form: SharedMatrix, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> object:
    return row_times_matrix(trellis.alpha, t - 1, form.matrix, p, lanes)


@inline_step
def outgoing(
    form: SharedMatrix, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> object:
    return row_times_matrix(trellis.carry, t + 1, form.transposed, p, lanes)


@inline_step
def add_pairs(
    form: SharedMatrix,
    transitions: Transitions,
    trellis: Trellis,
    first: int,
    last: int,
    out: Array,
    lanes: Lanes,
) -> None:
    sums = view(out, 0, form.matrix.shape)
    add_outer_products(trellis.alpha[first - 1 : last - 1], trellis.carry[first:last], sums, lanes)
