"""Between the optimiser's vector and the padded tables."""

from fastcrf.core.arrays import Array
from fastcrf.jit.parallel import chunked, share
from fastcrf.jit.primitives import get, put

_BLOCK = 2048


@chunked
def scatter(chunk: int, weights: Array, cells_of: Array, table: Array, buffers: Array) -> None:
    """Copy each weight to its cell of the table, and clear the gradient buffers."""
    first, last = share(chunk, len(buffers), len(cells_of))
    for k in range(first, last):
        put(table, get(cells_of, k), get(weights, k))
    for cell in range(buffers.shape[1]):
        put(buffers, (chunk, cell), 0)


@chunked
def gather(chunk: int, buffers: Array, cells_of: Array, gradient: Array) -> None:
    """Sum each weight's cell over the buffers, always in the same order."""
    first, last = share(chunk, len(buffers), len(cells_of))
    for block in range(first, last, _BLOCK):
        stop = min(block + _BLOCK, last)
        for k in range(block, stop):
            put(gradient, k, get(buffers, (0, get(cells_of, k))))
        for b in range(1, len(buffers)):
            for k in range(block, stop):
                put(gradient, k, get(gradient, k) + get(buffers, (b, get(cells_of, k))))
