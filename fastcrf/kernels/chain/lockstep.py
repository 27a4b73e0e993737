"""The recursion of `scaled` on a bundle of 16 sequences, one in each lane of a vector.

The symbols, the floors and the error bound are those of `scaled`. It is written again because
here no step waits for the one before, no lane is padding for labels, and no sum crosses lanes.
docs/performance.md has what that gains. A line is one label's numbers in all 16 sequences.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step, view_step
from fastcrf.jit.primitives import (
    above,
    exp,
    get,
    lines_to_rows,
    load,
    maximum,
    rows_to_lines,
    store,
    view,
    zeros,
)

BUNDLE = 16  # sequences
TILE = 4  # labels whose sums are in registers together
PAIR_LANES = 8  # partial sums kept for each pair of labels
SPARE_STEPS = 3

_LINE, _HALF = (0, 0), (0,)  # panel sizes


class Lines(NamedTuple):
    """Scratch for one bundle."""

    n_labels: int
    # Both are (steps, width + 1, 16). `forward` leaves prior and E in them, and `backward` makes
    # alpha and carry of those. Their last lines hold m and the largest score.
    alpha: Array
    carry: Array
    spare: Array  # (SPARE_STEPS, width + 1, 16): the steps in hand. spare[0, -1] gets the risk


@view_step
def _at(lines: Array, t: int) -> tuple[Array]:
    return (view(lines, t * lines.shape[1] * BUNDLE, (lines.shape[1], BUNDLE)),)


@step
def _product(source: Array, n_labels: int, matrix: Array, out: Array) -> None:
    """Set out[j] = sum_i source[i] * matrix[i, j]."""
    for j in range(0, n_labels, TILE):
        first = second = third = fourth = zeros(out, _LINE)
        for i in range(n_labels):
            line = load(source, (i, 0), _LINE)
            first += get(matrix, (i, j)) * line
            second += get(matrix, (i, j + 1)) * line
            third += get(matrix, (i, j + 2)) * line
            fourth += get(matrix, (i, j + 3)) * line
        store(out, (j, 0), first)
        store(out, (j + 1, 0), second)
        store(out, (j + 2, 0), third)
        store(out, (j + 3, 0), fourth)


@step
def forward(scores: Array, rows: Array, matrix: Array, lines: Lines) -> None:
    """Fill prior, E, m and the maxima. Token t of a lane has the scores[rows[t, lane]]."""
    n_labels, last, latest = lines.n_labels, scores.shape[1], _at(lines.spare, 0)
    zero = zeros(scores, _LINE)
    scale = zero + 1
    for t in range(len(rows)):
        prior, emitted, picks = _at(lines.alpha, t), _at(lines.carry, t), rows[t]
        for block in range(2 * ((n_labels + 7) >> 3)):
            rows_to_lines(scores, picks, emitted, (8 * (block >> 1), 8 * (block & 1)))
        top = load(emitted, (0, 0), _LINE)
        for j in range(1, n_labels):
            top = maximum(top, load(emitted, (j, 0), _LINE))
        if t > 0:
            _product(latest, n_labels, matrix, prior)
        mass = zero
        for j in range(n_labels):
            incoming = scale * load(prior, (j, 0), _LINE) if t > 0 else scale
            potential = exp(load(emitted, (j, 0), _LINE) - top)
            store(prior, (j, 0), incoming)
            store(emitted, (j, 0), potential)
            store(latest, (j, 0), incoming * potential)  # alpha[t]
            mass += incoming * potential
        store(prior, (last, 0), mass)
        store(emitted, (last, 0), top)
        scale = 1 / mass


@step
def backward(
    out: Array, rows: Array, lengths: Array, weights: Array, transposed: Array, lines: Lines
) -> None:
    """Fill carry and the risk. Make alpha, and the marginals in `out`, both times the weights.

    Past a sequence's end, beta is 0.
    """
    n_labels, last = lines.n_labels, out.shape[1]
    outgoing, marginals = _at(lines.spare, 1), _at(lines.spare, 2)
    length, weight, zero = load(lengths, 0, _LINE), load(weights, 0, _LINE), zeros(out, _LINE)
    risk = correction = was_live = zero
    for j in range(n_labels):
        store(outgoing, (j, 0), zero)
    for back in range(len(rows)):
        t = len(rows) - 1 - back
        alpha, carry, picks = _at(lines.alpha, t), _at(lines.carry, t), rows[t]
        if back > 0:
            _product(_at(lines.carry, t + 1), n_labels, transposed, outgoing)
        is_live = above(length, t)
        at_end = (is_live - was_live) / load(alpha, (last, 0), _LINE)
        scale, sums = 1 / load(lines.alpha, (max(t - 1, 0), last, 0), _LINE), 1 - is_live
        for j in range(n_labels):
            beta = correction * load(outgoing, (j, 0), _LINE) + at_end
            prior, emitted = load(alpha, (j, 0), _LINE), load(carry, (j, 0), _LINE)
            forward = prior * emitted
            store(alpha, (j, 0), forward * weight)
            store(carry, (j, 0), beta * (emitted * scale))
            store(marginals, (j, 0), beta * (forward * weight))
            sums += beta * forward
            risk += beta * (prior + emitted)
        correction, was_live = 1 / sums, is_live  # rounding would make the sums drift from 1
        for block in range(2 * (last >> 3)):
            lines_to_rows(out, picks, marginals, (8 * (block >> 1), 8 * (block & 1)))
    store(lines.spare, (0, last, 0), risk)


@step
def add_pairs(n_steps: int, lines: Lines, out: Array) -> None:
    """Add sum_t alpha[t-1, i] * carry[t, j] to out[i, j], as 8 partial sums.

    Cells beyond the labels get anything.
    """
    alpha, carry = lines.alpha, lines.carry
    for j in range(0, lines.n_labels, TILE):
        for i in range(0, lines.n_labels, 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(out, _HALF)
            for t in range(1, n_steps):
                for lane in range(0, BUNDLE, PAIR_LANES):
                    a = load(alpha, (t - 1, i, lane), _HALF)
                    b = load(alpha, (t - 1, i + 1, lane), _HALF)
                    c0 = load(carry, (t, j, lane), _HALF)
                    c1 = load(carry, (t, j + 1, lane), _HALF)
                    c2 = load(carry, (t, j + 2, lane), _HALF)
                    c3 = load(carry, (t, j + 3, lane), _HALF)
                    a0, a1, a2, a3 = a0 + a * c0, a1 + a * c1, a2 + a * c2, a3 + a * c3
                    b0, b1, b2, b3 = b0 + b * c0, b1 + b * c1, b2 + b * c2, b3 + b * c3
            for k, sums in enumerate((a0, a1, a2, a3, b0, b1, b2, b3)):
                cell = i + (k >> 2), j + (k & 3), 0
                store(out, cell, load(out, cell, _HALF) + sums)
