"""Runs a kernel over chunks of work with `prange`.

All kernels share one `prange` loop, which calls them through a function pointer. A
``parallel=True`` function per kernel would compile its body several times over, and would need a
serial twin for the cases where Numba's threads must not be entered.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from fastcrf.jit.decorators import cached, inline_step
from fastcrf.jit.tasks import TASK, WORD, driver_for, emit_task, out_of_bounds

_LAUNCHER = ir.FunctionType(ir.VoidType(), [WORD, WORD, WORD])  # (task, frame, n_chunks)

# Held while Numba's threads run: its workqueue layer aborts if two callers enter at once.
_pool = threading.Lock()


def _close_pool() -> None:
    """Keep a forked child serial: GNU OpenMP does not survive a fork."""
    global _pool
    _pool = threading.Lock()
    _pool.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_pool)


@intrinsic
def _run_task(_: Any, task: Any, frame: Any, chunk: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], TASK.as_pointer()), args[1:])

    return types.none(types.int64, types.int64, types.int64), emit


def _launch(task: int, frame: int, n_chunks: int) -> None:
    for chunk in prange(n_chunks):
        _run_task(task, frame, chunk)


@functools.cache
def threads_launcher() -> Any:
    signature = ((types.int64,) * 3, types.none)
    launcher = cached(CFunc(_launch, signature, locals={}, options={"parallel": True}), _launch)
    launcher.compile()
    return launcher


def _spreading(body: Any) -> Any:
    """Emit a call of ``body(chunk, *arguments)`` per chunk, in turn if `launcher` is 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        launcher, n_chunks, arguments = args
        task, contents = emit_task(context, builder, body, arguments)
        frame = cgutils.alloca_once_value(builder, contents)
        address = builder.ptrtoint(frame, WORD)
        with builder.if_else(cgutils.is_null(builder, launcher)) as (serial, threaded):
            with serial, cgutils.for_range(builder, n_chunks) as loop:
                builder.call(task, [address, loop.index])
            with threaded:
                launch = builder.inttoptr(launcher, _LAUNCHER.as_pointer())
                builder.call(launch, [builder.ptrtoint(task, WORD), address, n_chunks])
        return builder.load(cgutils.gep(builder, frame, 0, 0))

    return emit


def chunked(function: Callable[..., None]) -> Callable[..., None]:
    """Compile ``function(chunk, *arguments)`` into ``run(n_chunks, *arguments)``.

    Each chunk gets a thread. In a forked child, or while another caller has the threads, the same
    chunks run in turn and give the same bits.
    """
    driver = driver_for(function, _spreading)

    @functools.wraps(function)
    def run(n_chunks: int, *arguments: Any) -> None:
        pool = _pool
        if n_chunks > 1 and pool.acquire(blocking=False):
            try:
                failed = _on_threads(driver, n_chunks, arguments)
            finally:
                pool.release()
        else:
            failed = driver(0, n_chunks, arguments)
        if failed:
            raise out_of_bounds(function)

    return run


def _on_threads(driver: Any, n_chunks: int, arguments: tuple[Any, ...]) -> Any:
    callers_setting = numba.get_num_threads()
    numba.set_num_threads(min(n_chunks, numba.config.NUMBA_NUM_THREADS))
    try:
        return driver(threads_launcher().address, n_chunks, arguments)
    finally:
        numba.set_num_threads(callers_setting)


@inline_step
def share(chunk: int, n_chunks: int, size: int) -> tuple[int, int]:
    """Return the bounds of a chunk's even share of `size` items."""
    return size * chunk // n_chunks, size * (chunk + 1) // n_chunks
