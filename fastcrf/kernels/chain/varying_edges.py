"""The edges of a batch whose scores differ from token to token, because they have edge features.

They are left out of the tiles (see `tiles`), and each has a SIMD vector of potentials per step, one
for each of the 16 sequences. Where one of them scores above the best shared edge, all the
potentials of that step are scaled down, so that none exceeds 1.
"""

from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step
from fastcrf.jit.primitives import exp, get, load, maximum, store, zeros
from fastcrf.kernels.chain.tiles import VECTOR, to_rows, to_vectors
from fastcrf.kernels.chain.transitions import OTHER, OWNER


class VaryingEdges(NamedTuple):
    table: Array  # as in `Edges`, with the later state as the owner
    offsets: Array  # per edge: its shared score, less the best shared score
    scores: Array  # (chunks, rows, width): what each token's features add to each edge
    residuals: Array  # (chunks, 2, rows, width): pair marginals, of each of two passes
    vectors: Array  # (chunks, steps, width + 1, 16): M, and last the factor on the shared M
    sums: Array  # (chunks, width) float64: of the pair marginals


@step
def exponentiate(edges: VaryingEdges, chunk: int, t: int, picks: Array) -> Any:
    """Make the potentials of the step into token t, and return the score subtracted from all."""
    vectors = edges.vectors[chunk][t]
    to_vectors(edges.scores[chunk], picks, len(edges.table), vectors)
    top = zeros(vectors, VECTOR)
    for e in range(len(edges.table)):
        top = maximum(load(vectors, (e, 0), VECTOR) + get(edges.offsets, e), top)
    for e in range(len(edges.table)):
        store(vectors, (e, 0), exp(load(vectors, (e, 0), VECTOR) + get(edges.offsets, e) - top))
    store(vectors, (len(vectors) - 1, 0), exp(0 - top))
    return top


@step
def complete_product(
    edges: VaryingEdges, chunk: int, t: int, source: Array, sender: int, floor: Any, out: Array
) -> None:
    """Turn a product with the shared M into one with token t's. `sender` is OWNER or OTHER."""
    vectors, table = edges.vectors[chunk][t], edges.table
    factor = load(vectors, (len(vectors) - 1, 0), VECTOR)
    for j in range(len(out)):
        store(out, (j, 0), factor * load(out, (j, 0), VECTOR) + floor)
    for e in range(len(table)):
        i, j = get(table, (e, sender)), get(table, (e, OWNER + OTHER - sender))
        sent = load(source, (i, 0), VECTOR) * load(vectors, (e, 0), VECTOR)
        store(out, (j, 0), load(out, (j, 0), VECTOR) + sent)


@step
def write_pairs(
    edges: VaryingEdges, chunk: int, t: int, alpha: Array, carry: Array, picks: Array, turn: int
) -> None:
    """Write the pair marginals of the varying edges into token t.

    Also multiply `carry` by that step's factor on the shared M, which `tiles.add_pairs` knows
    nothing of.
    """
    vectors, table = edges.vectors[chunk][t], edges.table
    for e in range(len(table)):
        pair = zeros(vectors, VECTOR)
        if t > 0:
            pair = load(vectors, (e, 0), VECTOR) * load(carry, (get(table, (e, OWNER)), 0), VECTOR)
            pair *= load(alpha, (get(table, (e, OTHER)), 0), VECTOR)
        store(vectors, (e, 0), pair)
    store(vectors, (len(table), 0), zeros(vectors, VECTOR))  # the column of forbidden edges
    to_rows(edges.residuals[chunk][turn], picks, len(table), vectors)
    for j in range(len(carry) if t > 0 else 0):
        store(
            carry,
            (j, 0),
            load(carry, (j, 0), VECTOR) * load(vectors, (len(vectors) - 1, 0), VECTOR),
        )
