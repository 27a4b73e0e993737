"""The scaled recursions' products with a matrix per token. `forms` says what each step does."""

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step, view_step
from fastcrf.jit.primitives import (
    FLOOR,
    Lanes,
    get,
    load,
    panel_size,
    put,
    store,
    total,
    view,
    zeros,
)
from fastcrf.kernels.chain.transitions import StepMatrices, Transitions
from fastcrf.kernels.chain.workspace import Trellis
from fastcrf.kernels.linear import exponentiate, row_times_matrix


@view_step
def _matrix_into(form: StepMatrices, trellis: Trellis, t: int) -> tuple[Array]:
    return (view(trellis.steps, t * trellis.steps.shape[1], (form.height, trellis.alpha.shape[1])),)


@inline_step
def prepare(
    form: StepMatrices,
    transitions: Transitions,
    transition_scores: Array,
    trellis: Trellis,
    lanes: Lanes,
) -> float:
    return exponentiate(transition_scores[1:], trellis.steps[1:], FLOOR, lanes)


@inline_step
def incoming(
    form: StepMatrices, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> object:
    return row_times_matrix(trellis.alpha, t - 1, _matrix_into(form, trellis, t), p, lanes)


@inline_step
def outgoing(
    form: StepMatrices, transitions: Transitions, trellis: Trellis, t: int, p: int, lanes: Lanes
) -> object:
    carry, spare = trellis.carry, len(trellis.alpha)
    if p == 0:  # a dot product per row is cheaper than transposing a matrix that is used once
        matrix = _matrix_into(form, trellis, t + 1)
        for i in range(carry.shape[1]):
            sums = zeros(carry, lanes)
            for q in range(0, carry.shape[1] if i < form.height else 0, panel_size(lanes)):
                sums += load(matrix, (i, q), lanes) * load(carry, (t + 1, q), lanes)
            put(carry, (spare, i), total(sums))
    return load(carry, (spare, p), lanes)


@step
def add_pairs(
    form: StepMatrices,
    transitions: Transitions,
    trellis: Trellis,
    first: int,
    last: int,
    out: Array,
    lanes: Lanes,
) -> None:
    width = trellis.alpha.shape[1]
    for t in range(first, last):
        for p in range(0, width, panel_size(lanes)):
            carry = load(trellis.carry, (t, p), lanes)
            for i in range(form.height):
                cell = t, i * width + p
                pairs = get(trellis.alpha, (t - 1, i)) * carry * load(trellis.steps, cell, lanes)
                store(out, cell, pairs + load(out, cell, lanes))
