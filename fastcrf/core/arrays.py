"""Array helpers shared by the kernels' callers.

Lists of lists are stored flat, as in a CSR matrix. Each inner list is called a run, and `starts`
holds the offset of each run, and then the total length.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

CACHE_LINE = 64  # bytes


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def int64_range(*bounds: Any) -> Array:
    """Use this for `np.arange`. With NumPy 1 on Windows that has 32 bits, and products overflow."""
    return np.arange(*bounds, dtype=np.int64)


def starts_of(lengths: Any) -> Array:
    """Return CSR offsets: run i spans ``starts[i]:starts[i + 1]``."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def take_runs(starts: Array, picks: Array) -> tuple[Array, Array]:
    """Return the offsets of the picked runs laid end to end, and where their items come from."""
    lengths = starts[picks + 1] - starts[picks]
    new_starts = starts_of(lengths)
    sources = np.repeat(starts[picks] - new_starts[:-1], lengths)
    sources += int64_range(len(sources))
    return new_starts, sources


def split_runs(items: Any, starts: Array) -> list[Any]:
    """Cut a flat list or array into its runs."""
    bounds = starts.tolist()
    return [items[bounds[i] : bounds[i + 1]] for i in range(len(bounds) - 1)]


def locate(starts: Array, index: int) -> tuple[int, int]:
    """Return the run that holds a flat index, and the position within it."""
    run = int(np.searchsorted(starts, index, side="right")) - 1
    return run, int(index - starts[run])


def grown(array: Array, size: int) -> Array:
    """Return `array`, or a longer copy of at least `size` items, the new ones uninitialised."""
    if size <= len(array):
        return array
    larger = np.empty(max(size, 2 * len(array)), array.dtype)
    larger[: len(array)] = array
    return larger
