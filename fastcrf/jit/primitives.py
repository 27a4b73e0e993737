"""The operations that kernels have beyond Python's own. `compiler/` defines and describes them."""

import math
from typing import Any

import numpy as np

from fastcrf.core.arrays import round_up
from fastcrf.jit.steps import CFunction, Primitive

# A panel is a run of adjacent numbers held in SIMD registers, one in each lane. Its size is passed
# as a tuple with one item per 8 lanes, so that it is known when compiling: (0, 0) means 16.
Lanes = tuple[int, ...]

# `exp` goes no lower than e^-40, so that a product of two potentials is still a normal float32.
LOG_FLOOR = -40.0
FLOOR = math.exp(LOG_FLOOR)

BLOCK_BYTES = 32  # of `copy_block`


def choose_lanes(n_labels: int, dtype: Any) -> tuple[Lanes, int]:
    """Return the panel size for this many labels, and the padded width of a row."""
    if np.dtype(dtype) == np.float64:
        size = 8
    elif n_labels <= 48:
        size = next(size for size in (8, 16, 24, 32, 48) if size >= n_labels)
    else:
        size = min((48, 32), key=lambda size: round_up(n_labels, size))
    return (0,) * (size // 8), round_up(n_labels, size)


def c_function(name: str, signature: str) -> Any:
    """Let kernels call a function of CPython or libc, such as ("PyList_Size", "intp(intp)")."""
    return CFunction(name, signature)


def _defined_in(module: str, names: str) -> list[Any]:
    return [Primitive(module, name) for name in names.split()]


get, put, view, as_item = _defined_in("access", "get put view as_item")

address_of, copy_bytes, copy_block = _defined_in("memory", "address_of copy_bytes copy_block")
word_at, uint64_at, uint8_at = _defined_in("memory", "word_at uint64_at uint8_at")
float32_at, float64_at = _defined_in("memory", "float32_at float64_at")

panel_size, narrowed, zeros = _defined_in("simd", "panel_size narrowed zeros")
load, store, prefetch = _defined_in("simd", "load store prefetch")
maximum, above, exp, total, largest = _defined_in("simd", "maximum above exp total largest")

rows_to_vectors, vectors_to_rows = _defined_in("transpose", "rows_to_vectors vectors_to_rows")
