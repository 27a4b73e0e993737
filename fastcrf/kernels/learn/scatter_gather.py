"""Copies weights from the optimiser's vector to the kernels' padded table, and gradients back."""

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import get, load, put, store, total, zeros

_BLOCK = 2048  # weights that `gather` sums over all the buffers before it goes on

# A relative row holds its weights as differences from that of one reference label, which then needs
# no column. The columns of `rows` give its first cell in the table, the range of its weights in the
# vector, and the index there of the reference label's weight.
_CELL, _FIRST, _LAST, _REFERENCE = range(4)


@chunked
def scatter(chunk: int, weights: Array, cells_of: Array, table: Array, buffers: Array) -> None:
    """Copy each weight to its cell of the table, and clear the gradient buffers."""
    first, last = chunk_bounds(chunk, len(buffers), len(cells_of))
    for k in range(first, last):
        put(table, get(cells_of, k), get(weights, k))
    for cell in range(buffers.shape[1]):
        put(buffers, (chunk, cell), 0)


@chunked
def gather(chunk: int, buffers: Array, cells_of: Array, gradient: Array) -> None:
    """Sum each weight's cell over the buffers, always in the same order."""
    first, last = chunk_bounds(chunk, len(buffers), len(cells_of))
    for block in range(first, last, _BLOCK):
        stop = min(block + _BLOCK, last)
        for k in range(block, stop):
            put(gradient, k, get(buffers, (0, get(cells_of, k))))
        for b in range(1, len(buffers)):
            for k in range(block, stop):
                put(gradient, k, get(gradient, k) + get(buffers, (b, get(cells_of, k))))


@kernel
def make_relative(rows: Array, width: int, weights: Array, cells_of: Array, table: Array) -> None:
    """Write some rows again, as differences from their reference label's weight."""
    for n in range(len(rows)):
        cell, shift = get(rows, (n, _CELL)), get(weights, get(rows, (n, _REFERENCE)))
        for p in range(cell, cell + width, 8):
            store(table, p, zeros(table, (0,)) - shift)
        for k in range(get(rows, (n, _FIRST)), get(rows, (n, _LAST))):
            put(table, get(cells_of, k), get(weights, k) - shift)


@kernel
def restore_references(rows: Array, width: int, buffers: Array, gradient: Array) -> None:
    """Give those rows' reference weights their gradient: residuals sum to 0 over the labels."""
    for n in range(len(rows)):
        cell, sums = get(rows, (n, _CELL)), zeros(buffers, (0,))
        for b in range(len(buffers)):
            for p in range(cell, cell + width, 8):
                sums += load(buffers, (b, p), (0,))
        put(gradient, get(rows, (n, _REFERENCE)), -total(sums))
