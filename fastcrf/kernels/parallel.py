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
from numba import njit, prange, types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from fastcrf.kernels.jit import cached, inline_step
from fastcrf.kernels.translation import OPTIONS, translate

_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])  # (frame, chunk)
_LAUNCHER = ir.FunctionType(ir.VoidType(), [_WORD, _WORD, _WORD])  # (task, frame, n_chunks)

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
        builder.call(builder.inttoptr(args[0], _TASK.as_pointer()), args[1:])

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


def _emit_task(context: Any, module: Any, body: Any, frame_type: Any) -> Any:
    """Define ``task(frame, chunk)``: call `body` on the frame's arguments and flag an error."""
    task = ir.Function(module, _TASK, module.get_unique_name("task"))
    task.linkage = "internal"
    task.attributes.add("noinline")
    builder = ir.IRBuilder(task.append_basic_block())
    frame = builder.inttoptr(task.args[0], frame_type.as_pointer())
    arguments = cgutils.unpack_tuple(builder, builder.load(cgutils.gep(builder, frame, 0, 0)))
    status, _ = context.call_internal_no_propagate(
        builder, body.fndesc, body.signature, [task.args[1], *arguments]
    )
    with builder.if_then(status.is_error):
        builder.store(_WORD(1), cgutils.gep(builder, frame, 0, 1))
    builder.ret_void()
    return task


def _spread(body: Any, arguments: Any) -> Any:
    """Type and emit a call of ``body(chunk, *arguments)`` per chunk, in turn if `launcher` is 0."""
    compiled = translate(body, (types.int64, *arguments.types))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        launcher, n_chunks, arguments = args
        context.add_linking_libs([compiled.library])
        contents = cgutils.make_anonymous_struct(builder, [arguments, _WORD(0)])
        frame = cgutils.alloca_once_value(builder, contents)
        address = builder.ptrtoint(frame, _WORD)
        task = _emit_task(context, builder.module, compiled, contents.type)
        with builder.if_else(cgutils.is_null(builder, launcher)) as (serial, threaded):
            with serial, cgutils.for_range(builder, n_chunks) as loop:
                builder.call(task, [address, loop.index])
            with threaded:
                launch = builder.inttoptr(launcher, _LAUNCHER.as_pointer())
                builder.call(launch, [builder.ptrtoint(task, _WORD), address, n_chunks])
        return builder.load(cgutils.gep(builder, frame, 0, 1))

    return types.int64(types.int64, types.int64, arguments), emit


def chunked(function: Callable[..., None]) -> Callable[..., None]:
    """Compile ``function(chunk, *arguments)`` into ``run(n_chunks, *arguments)``.

    Each chunk gets a thread. In a forked child, or while another caller has the threads, the same
    chunks run in turn and give the same bits.
    """

    @intrinsic
    def spread(_: Any, launcher: Any, n_chunks: Any, arguments: Any) -> Any:
        return _spread(function, arguments)

    def drive(launcher: int, n_chunks: int, arguments: tuple[Any, ...]) -> Any:
        return spread(launcher, n_chunks, arguments)

    drive.__qualname__ = f"drive_{function.__name__}"  # Numba derives symbol names from it
    driver = cached(njit(nogil=True, **OPTIONS)(drive), function)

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
        if failed:  # only NUMBA_BOUNDSCHECK=1 makes a kernel raise
            raise IndexError(f"kernel {function.__name__} went out of bounds")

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
