"""Runs a kernel over chunks of work, on a loop of `compiler/launcher.py`.

A chunk is the portion of the work that one thread does.
"""

import functools
from collections.abc import Callable
from typing import Any

from fastcrf.jit import pool
from fastcrf.jit.decorators import inline_step
from fastcrf.jit.dispatch import Kernel
from fastcrf.jit.signatures import Mode


def chunked(function: Callable[..., None]) -> Callable[..., None]:
    """Compile ``function(chunk, *arguments)`` into ``run(n_chunks, *arguments)``.

    Each chunk gets a thread. On busy cores, or while another caller has the threads, the same
    chunks run in turn and give the same bits.
    """
    kernel = Kernel(function, Mode.CHUNKED)

    @functools.wraps(function)
    def run(n_chunks: int, *arguments: Any) -> None:
        if n_chunks > 1:
            pool.run(kernel, arguments, n_chunks)
        else:
            kernel.run(arguments, 0, n_chunks)

    return run


@inline_step
def chunk_bounds(chunk: int, n_chunks: int, size: int) -> tuple[int, int]:
    """Return the bounds of a chunk's even share of `size` items."""
    return size * chunk // n_chunks, size * (chunk + 1) // n_chunks
